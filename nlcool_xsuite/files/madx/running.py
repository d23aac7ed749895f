"""Running MAD-X itself, in a child process and a scratch folder."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import xtrack as xt

from ...base.exceptions import FileError
from ...base.progress import stage
from . import safety
from .source import ENDINGS, Source, Statement

SECONDS = 120.0
"""After so long a job is stopped, unless the user allows more."""

_PLACE = re.compile(r"!@(\d+):(\d+)")
_FAULT = re.compile(
    r"\+=\+=\+= fatal: *(.*)|\+{6} warning: *((?:statement not recognised|illegal (?:exp|key)|"
    r"unknown (?:command|class|sequence)|undefined class|syntax error).*)"
    r"|(\+{3} memory access outside.*)",
    re.IGNORECASE,
)
_STOPPED = "if (nlcool_stopped == 1) { return; }"
_OVERRAN = "nlcool_overran"
"""MAD-X finishes a block before it returns. This is 1 if that ran a statement after a `stop`."""
_CHATTER = ("title", "value", "show", "print", "printf", "help")


def is_available() -> bool:
    try:
        return find_spec("cpymad") is not None
    except (ImportError, ValueError):
        return False


@stage("Running MAD-X")
def run(
    source: Source,
    name: str | None,
    knobs: Mapping[str, float],
    particle: xt.Particles | None,
    is_trusted: bool,
    seconds: float,
) -> dict[str, Any]:
    """What child.py finds. The knobs and the particle are set before the files, and after."""
    if not is_trusted:
        safety.check(source)
    settings = "".join(f"{knob} = {value!r};" for knob, value in knobs.items())
    beam = ""
    if particle is not None:
        numbers = particle.mass0 / 1e9, particle.q0, particle.p0c[0] / 1e9
        beam = "particle=ion, mass={:.17g}, charge={:.17g}, pc={:.17g};".format(*numbers)
    calls = "".join(f"{row}\n" for number in source.given for row in _call(source, number))
    order = {
        "job": (
            f'option, echo, warn; {settings} {beam and "beam, " + beam} call, file="nlcool.madx";'
        ),
        "afterwards": settings + (beam and "beam, sequence={name}, " + beam),
        "name": name and name.lower(),
        "lines": [
            s.label
            for _, s in source.statements()
            if s.verb == "line" and "(" not in s.code.split(":")[0]
        ],
        "solenoids": _deferred_solenoids(source),
        "in_use": source.in_use,
        "seconds": seconds,
    }
    with TemporaryDirectory(prefix="nlcool-") as scratch:
        folder = Path(scratch)
        for number in range(len(source.files)):
            text = _written(source, number, folder, is_trusted)
            (folder / f"nlcool_{number}.madx").write_text(text, encoding="ascii", errors="replace")
        (folder / "nlcool.madx").write_text(calls)
        (folder / "nlcool_order.json").write_text(json.dumps(order))
        has_ended = _execute(folder, seconds)
        _check_log(source, folder, None if has_ended else seconds)
        answer = json.loads((folder / "nlcool_answer.json").read_text())
    if answer.get("ring", {}).get("variables", {}).get(_OVERRAN, [0])[0]:
        raise FileError(
            f"{source.paths[0]}: the job stops in the middle of a block, which cannot be followed "
            "here; make the stop the last statement of every block around it"
        )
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


def _written(source: Source, number: int, folder: Path, is_trusted: bool) -> str:
    """The file as it was understood here, so that MAD-X cannot find more in it.

    Every line ends in its place in the original, which MAD-X echoes.
    """
    rows = (
        f"{row} !@{number}:{each.line}\n"
        for each in source.files[number]
        for row in _rows(source, each, folder, is_trusted)
    )
    return "".join(rows)


def _call(source: Source, number: int) -> list[str]:
    """`stop` would end MAD-X, so it is a `return` that each caller passes on."""
    return [f'call, file="nlcool_{number}.madx";', *[_STOPPED] * source.can_stop]


def _rows(source: Source, statement: Statement, folder: Path, is_trusted: bool) -> list[str]:
    """One statement to a line, since MAD-X runs the rest of a line before a call or a return."""
    if statement.in_macro and not is_trusted:
        return []
    brace = [statement.end] * (statement.end != ";")
    if not statement.code or (
        statement.verb in _CHATTER and "=" not in statement.code.split(",")[0]
    ):
        return brace
    is_watched = source.can_stop and statement.depth > 0 and statement.end == ";"
    watch = [f"{_OVERRAN} = nlcool_stopped;"] * is_watched
    if statement.called is not None:
        return watch + _call(source, statement.called) + brace
    if statement.verb in ENDINGS[1:]:
        return ["nlcool_stopped = 1;", "return;", *brace]
    if statement.verb == "chdir":
        raise FileError("a job runs in a scratch folder, and cannot leave it; take out its chdir")
    text = statement.text if is_trusted else safety.defused(statement.text)
    if statement.verb == "option":
        text = re.sub(r"(?i)-\s*(echo|warn)\b|\b(echo|warn)\s*=\s*false", "echo", text)
    table = source.paths[source.given[0]].parent / (statement.file_name or "")
    if statement.verb.startswith("read") and table.is_file():
        copy = shutil.copy(table, folder / f"nlcool_table_{len(list(folder.iterdir()))}")
        text = statement._replace(text=text).with_file(Path(copy).name)
    return [*watch, text.strip().replace("\n", " ") + statement.end]


def _execute(folder: Path, seconds: float) -> bool:
    """Returns whether it ended in time. Whatever happens, nothing that it started lives on."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("child.py"))]
    with (folder / "nlcool.log").open("wb") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        child = subprocess.Popen(command, cwd=folder, start_new_session=True, **streams)  # type: ignore[call-overload]
        try:
            child.wait(seconds)
        except subprocess.TimeoutExpired:
            return False
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
    return True


def _check_log(source: Source, folder: Path, stopped_after: float | None) -> None:
    where, last = str(source.paths[0]), ""
    with (folder / "nlcool.log").open(errors="replace") as log:
        for row in log:
            last = row.strip() or last
            if place := _PLACE.search(row):
                where = f"{source.paths[int(place[1])]}, line {place[2]}"
            elif fault := _FAULT.search(row):
                if "fatal" in row and _has_ring(folder):  # It came from the Twiss that follows.
                    return
                said = " ".join(next(filter(None, fault.groups()), "").split())
                raise FileError(f"{where}: cannot parse or run this; MAD-X says {said[:120]!r}")
    if stopped_after:
        raise FileError(
            f"{where}: the job was stopped at the limit of {stopped_after:g} s; end its loop, or "
            "allow more with --madx-seconds"
        )
    if not (folder / "nlcool_answer.json").exists():
        raise FileError(f"{where}: MAD-X ended before the job did ({last[:120]!r}); check the job")


def _has_ring(folder: Path) -> bool:
    answer = folder / "nlcool_answer.json"
    return answer.exists() and "ring" in json.loads(answer.read_text())
