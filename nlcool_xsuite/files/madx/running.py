"""Running MAD-X itself, in a child process and a scratch folder."""

import json
import os
import re
import select
import signal
import socket
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...base.exceptions import FileError
from ...base.progress import stage
from . import safety
from .child.confinement import trespass
from .script import PLACE, Overrides, write_script
from .source import Source

SECONDS = 120.0
"""After so long a job is stopped, unless the user allows more."""

_CHILD = Path(__file__).with_name("child")
_SYNTAX = (
    "statement not recognised|illegal (?:exp|key|format)|invalid expression|syntax error|"
    "unknown (?:command|class)|undefined class|skipped, command or element"
)
_SKIPPED = re.compile(r"skipped, command or element unknown: *(\S+)")
_FAULT = re.compile(
    rf"\+=\+=\+= fatal: *(.*)|\+{{6}} warning: *((?:{_SYNTAX}|unknown sequence|"
    r"cannot open (?:input )?file).*)|(\+{3} memory access outside.*)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class MadxPermissions:
    """What the user allows a job, and who is told which other files it has read."""

    is_trusted: bool = False
    seconds: float = SECONDS
    opened: set[Path | None] = field(default_factory=set, compare=False)
    """It grows with each run. None stands for files that nobody saw."""


def is_available() -> bool:
    try:
        return find_spec("cpymad") is not None
    except (ImportError, ValueError):
        return False


@stage("Running MAD-X")
def run(
    source: Source,
    name: str | None,
    overrides: Overrides,
    permissions: MadxPermissions,
    with_behaviour: bool = True,
) -> dict[str, Any]:
    """What child/ring.py finds. A job that is not trusted is confined, or else must be harmless."""
    seconds, is_confined = permissions.seconds, not permissions.is_trusted
    job = source, name, overrides, seconds, with_behaviour
    answer = _run(*job, is_confined=is_confined, with_macros=True)
    permissions.opened.update(opened := answer.pop("opened", {None}))
    if is_confined and None in opened and "is_unconfined" not in answer:
        safety.check_unwatched(source)
    if "is_unconfined" in answer:
        nothing = Source(source.paths[:1], [[]], [])  # An empty job tells which commands MAD-X has.
        idle = _run(
            nothing, None, Overrides(), seconds, False, is_confined=False, with_macros=False
        )
        safety.check(source, idle["commands"])
        answer = _run(*job, is_confined=False, with_macros=False)
    return answer


def _run(
    source: Source,
    name: str | None,
    overrides: Overrides,
    seconds: float,
    with_behaviour: bool,
    is_confined: bool,
    with_macros: bool,
) -> dict[str, Any]:
    with TemporaryDirectory(prefix="nlcool-") as scratch:
        folder = Path(scratch)
        (folder / "job").mkdir()
        order = {
            "job": write_script(source, overrides, folder / "job", with_macros),
            "afterwards": overrides.ending,
            "name": name and name.lower(),
            "lines": source.lines,
            "solenoids": {} if overrides.afterwards else _deferred_solenoids(source),
            "keeps_orbit_kicks": _has_option(source, "bborbit"),
            "with_behaviour": with_behaviour,
            "in_use": source.in_use,
            "seconds": seconds,
            "is_confined": is_confined,
        }
        (folder / "order.json").write_text(json.dumps(order))
        ending = _execute(folder, seconds, opened := set[Path | None]())
        answer: dict[str, Any] = {"opened": opened}
        with suppress(FileNotFoundError, json.JSONDecodeError):  # It may have been cut short.
            for row in (folder / "answers.jsonl").read_text().splitlines():
                answer |= json.loads(row)
        where, last = _check_log(source, folder / "log", answer.get("log_size", -1))
    if ending:
        raise FileError(f"{where}: {ending}")
    if "is_cut" in answer:
        raise FileError(
            f"{source.paths[0]} puts only a range of its sequence in use, which is no ring; "
            "take the range out of its last use"
        )
    if not answer.keys() & {"ring", "is_unconfined", "names"}:
        raise FileError(f"{where}: MAD-X ended before the job did ({last[:120]!r}); check the job")
    return answer


def _deferred_solenoids(source: Source) -> dict[str, str]:
    """Their formulas for ks by name. None are given if a match has relied on MAD-X's values."""
    formulas: dict[str, str] = {}
    for _, each in source.flat or ():
        if each.verb == "match":
            return {}
        if each.in_macro or each.depth or not (each.verb == "solenoid" or each.verb in formulas):
            continue
        name, own = each.label or each.verb, re.search(r"\bks ?(:?)=([^,]*)", each.code)
        formulas[name] = (own[1] and own[2]) if own else formulas.get(each.verb, "")
    return {name: formula for name, formula in formulas.items() if formula}


def _has_option(source: Source, name: str) -> bool:
    """From the text, since MAD-X's own list of options is spoilt once a job has stopped."""
    said = " ".join(each.code for _, each in source.statements() if each.verb == "option")
    found = re.findall(rf"(-?) ?\b{name}\b( ?= ?false)?", said)
    return bool(found) and not any(found[-1])


def _execute(folder: Path, seconds: float, opened: set[Path | None]) -> str:
    """Returns why it had to be ended, if it had. Whatever happens, nothing of it lives on."""
    ours, theirs = socket.socketpair()
    # A call that waits on a listener goes on when that closes, so the job is killed first.
    with ours, theirs, (folder / "log").open("wb") as log, ExitStack() as listeners:
        child = subprocess.Popen(
            [sys.executable, "-B", str(_CHILD), str(theirs.fileno())],
            cwd=folder / "job",
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
        try:
            theirs.close()
            return _watch(ours, folder / "job", seconds, listeners, opened)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()


def _watch(
    child: socket.socket,
    folder: Path,
    seconds: float,
    listeners: ExitStack,
    opened: set[Path | None],
) -> str:
    """Until the child's end of the socket closes. A confined one first sends its listener."""
    deadline, poll = time.monotonic() + seconds, select.poll()
    poll.register(child, select.POLLIN)
    unseen = {None}
    while (left := deadline - time.monotonic()) > 0:
        for handle, event in poll.poll(1000 * min(left, 60)):
            if handle == child.fileno():
                if not (sent := socket.recv_fds(child, 16, 1)[1]):
                    opened |= unseen
                    return ""
                unseen.clear()
                listeners.callback(os.close, sent[0])
                poll.register(sent[0], select.POLLIN)
            elif event & select.POLLIN and (deed := trespass(handle, folder, opened)):
                return (
                    f"the job {deed}, but it may only write in its scratch folder. If you "
                    "trust it, give --run-madx (run_madx=True in Python)"
                )
    return (
        f"the job was stopped at the limit of {seconds:g} s; end its loop, or allow more with "
        "--madx-seconds"
    )


def _check_log(source: Source, path: Path, size: int) -> tuple[str, str]:
    """Refuse a job of which MAD-X complains. Returns its last place, and the log's last line."""
    where, last, echo, skipped = str(source.paths[0]), "", "", list[tuple[str, str]]()
    with path.open("rb") as log:
        rows = log.read(size).decode(errors="replace").splitlines()
    for row in rows:
        last = row.strip() or last
        if place := PLACE.search(row):
            with suppress(IndexError):  # The job may print what it likes.
                where, echo = f"{source.paths[int(place[1])]}, line {place[2]}", row
        elif (unknown := _SKIPPED.search(row)) and "=" in echo:
            skipped.append((where, unknown[1]))
        elif fault := _FAULT.search(row):
            said = " ".join(next(filter(None, fault.groups()), "").split())
            is_syntax = re.search(_SYNTAX, said, re.IGNORECASE)
            what = "cannot parse this, a syntax error" if is_syntax else "cannot run this"
            raise FileError(f"{where}: {what}; MAD-X says {said[:120]!r}")
    if skipped:
        first, name = skipped[0]
        others = f", and {len(skipped) - 1:,} like it" if len(skipped) > 1 else ""
        message = f"{first}: MAD-X skips a change to the unknown element {name!r}{others}"
        warnings.warn(message, stacklevel=2)
    return where, last
