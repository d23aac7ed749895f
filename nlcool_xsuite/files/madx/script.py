"""What MAD-X is given: the user's statements as written, one to a line.

No string or formula is touched. A file that is read comes from our copy of it. Warnings and the
echo stay on, since they tell of errors. A `beam` is followed by the user's particle or momentum.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ...base.exceptions import FileError
from .source import ENDINGS, Source, Statement

PLACE = re.compile(r"!@(\d+):(\d+)")
"""Each line ends in the number of its file and its line there, which MAD-X echoes."""

REACHED = "nlcool_reached"
"""The number of the last of the user's files that was begun."""

_IDLE = "nlcool_idle = 0;"
"""After a `stop`, MAD-X runs one more statement of each block around it. That is this one."""
_SILENCE = re.compile(r"(?i)-\s*(echo|warn)\b|\b(echo|warn)\s*=\s*false")
_SEQUENCE = re.compile(r"(?i)\bsequence\s*=\s*[^,\s]+")


@dataclass(frozen=True)
class Overrides:
    """What the user says in place of the files."""

    knobs: Mapping[str, float] = field(default_factory=dict)
    beam: str = ""
    """Attributes of a `beam` statement."""
    afterwards: str = ""
    """A strength file without its comments. The ring is then left just as MAD-X has it."""

    @property
    def ending(self) -> str:
        pins = (f"{knob} = {value!r};" for knob, value in self.knobs.items())
        return "".join(pins) + self.afterwards


def write_script(source: Source, overrides: Overrides, folder: Path, with_macros: bool) -> str:
    """Write the files into the job's folder, and return the input that runs them."""
    can_stop = any(each.verb in ENDINGS[1:] for _, each in source.statements())
    for number, statements in enumerate(source.files):
        rows = []
        for index, each in enumerate(statements):
            if each.in_macro and not with_macros:
                continue
            own = _rows(each, overrides, folder / f"nlcool_{number}_{index}.tfs")
            if can_stop and _is_in_block(each):
                own.insert(0, _IDLE)
            rows += [f"{row} !@{number}:{each.line}\n" for row in own]
        (folder / _name(number)).write_text("".join(rows), encoding="utf-8")
    calls = (f'{_IDLE} {REACHED} = {n}; call, file="{_name(n)}";\n' for n in source.given)
    (folder / "nlcool.madx").write_text("".join(calls))
    # MAD-X passes over the files' own assignments to a constant. A match needs a variable.
    pins = (
        f"{'' if knob in source.varied else 'const '}{knob} = {value!r};"
        for knob, value in overrides.knobs.items()
    )
    beam = overrides.beam and f"beam, {overrides.beam};"
    return f'option, echo, warn; {"".join(pins)} {beam} call, file="nlcool.madx";'


def _is_in_block(statement: Statement) -> bool:
    return bool(statement.depth and statement.code) and statement.verb not in ("else", "elseif")


def _name(number: int) -> str:
    return f"nlcool_{number}.madx"


def _rows(statement: Statement, overrides: Overrides, spare: Path) -> list[str]:
    """`spare` is a free name in the job's folder."""
    text, more = statement.text, []
    if not statement.code:
        return [statement.end] if statement.end != ";" else []
    if statement.called is not None:
        text = statement.with_file(_name(statement.called))
    elif statement.verb == "chdir":
        raise FileError("a job runs in a scratch folder, and cannot leave it; take out its chdir")
    elif statement.verb == "option":
        text = _SILENCE.sub("echo", text)
    elif statement.verb in ("beam", "resbeam") and overrides.beam:
        more = [", ".join(["beam", *_SEQUENCE.findall(text)[:1], overrides.beam]) + ";"]
    elif statement.table is not None:
        spare.write_bytes(statement.table)
        text = statement.with_file(spare.name)
    elif statement.file_name:  # A job expects the folders that it writes into.
        output = (spare.parent / statement.file_name).resolve()
        if output.is_relative_to(spare.parent.resolve()):
            output.parent.mkdir(parents=True, exist_ok=True)
    return [text.strip().replace("\n", " ") + statement.end, *more]
