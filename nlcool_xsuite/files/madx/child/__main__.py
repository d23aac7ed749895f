"""Runs a job in MAD-X, in the current folder. It takes its order and answers in the one above."""

import ctypes
import json
import math
import os
import resource
import socket
import sys
from pathlib import Path
from typing import Any, TextIO

from confinement import confine
from cpymad import libmadx
from ring import findings

_LARGEST_FILE = 2**30


def main() -> None:
    order = json.loads(Path("../order.json").read_text())
    # If the parent is killed, these still end a job that never would.
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(order["seconds"]) + 5,) * 2)
    resource.setrlimit(resource.RLIMIT_FSIZE, (_LARGEST_FILE,) * 2)
    answers = Path("../answers.jsonl").open("w")  # noqa: SIM115
    parent = socket.socket(fileno=int(sys.argv[1]))
    parent.set_inheritable(False)
    libmadx.start()
    if order["is_confined"]:
        try:
            listener = confine(Path.cwd())
        except OSError:
            _tell(answers, {"is_unconfined": True})
            return
        if listener is not None:
            socket.send_fds(parent, [b"listen"], [listener])
            os.close(listener)
    _tell(answers, {"commands": libmadx.get_defined_command_names()})
    libmadx.input(order["job"])
    for found in findings(order):
        if "ring" in found:  # From here on, what MAD-X says is about our checks.
            ctypes.CDLL(None).fflush(None)
            found["log_size"] = os.fstat(sys.stdout.fileno()).st_size
        _tell(answers, found)


def _tell(answers: TextIO, facts: dict[str, Any]) -> None:
    print(json.dumps(facts), file=answers, flush=True)


if __name__ == "__main__":
    main()
