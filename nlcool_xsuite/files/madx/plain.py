"""xtrack's own parser, for the text that it is known to read as MAD-X does."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import xobjects as xo
import xtrack as xt

from ...base.exceptions import FileError, one_line
from .source import NAME, Source, Statement

_SILENT = ("title", "set", "value", "show", "print", "select", "twiss", "survey", "use")
_QUIET_OPTIONS = re.compile(r"option([ ,]+-?(echo|info|warn|verbose|debug)( ?= ?(true|false))?)*")
_CLASSES = {
    *("drift", "marker", "monitor", "hmonitor", "vmonitor", "instrument", "placeholder", "line"),
    *("sbend", "rbend", "quadrupole", "sextupole", "octupole", "multipole", "solenoid", "rfcavity"),
    *("kicker", "hkicker", "vkicker", "tkicker", "collimator", "ecollimator", "rcollimator"),
    "sequence",
}
_MISREAD = re.compile(
    r"[ ,](bv|radiate|range|deltap|ktap|h1|h2|ksi|d[xys]|dphi|dpsi|dtheta"
    r"|kill_\w+|charge|mass|brho|gamma|beta)\b ?(:?=|,|$)"
    r"|->|\b(ranf|gauss|tgauss|table)\b|\d[dD][-+]?\d"
)
_SPECIES = re.compile(r"""particle ?= ?["']?(proton|antiproton|electron|positron)\b""")


def first_doubt(source: Source, also: frozenset[str] = frozenset()) -> str | None:
    """Where the text has something that the parser is not known to read right."""
    if source.flat is None:
        return f"{source.paths[0]}, with its conditional return,"
    known = {*_CLASSES, *also}
    for path, statement in source.flat:
        code = statement.code
        if statement.in_macro or not code or (_is_silent(statement) and not _MISREAD.search(code)):
            continue
        is_assignment = re.match(rf"{NAME} ?:?=", code) is not None
        is_beam = statement.verb == "beam" and _SPECIES.search(code) and "sequence" not in code
        is_known = is_assignment or is_beam or statement.verb in (*known, "endsequence")
        if statement.end != ";" or not is_known or _MISREAD.search(code):
            return f"{path}, line {statement.line} ({code[:30]!r})"
        known.add(statement.label)
    return None


def parse(source: Source, knobs: Mapping[str, float]) -> xt.Environment:
    kept = [(p, s) for p, s in source.flat or () if s.code and not (s.in_macro or _is_silent(s))]
    preset = "".join(f"{knob} = {value!r};" for knob, value in knobs.items())
    text = preset + "".join(f"{statement.code};\n" for _, statement in kept)
    try:
        with xo.settings.override(print_mode="suppress"), warnings.catch_warnings(action="ignore"):
            return xt.load(string=text, format="madx")
    except Exception as error:  # The parser and each element refuse in their own ways.
        number = getattr(error, "line", None)
        if isinstance(number, int) and 0 < number <= len(kept):
            raise _unparsed(*kept[number - 1]) from None
        raise FileError(
            f"cannot load {source.paths[0]} ({type(error).__name__}: {one_line(error)}); check it, "
            "and set any variable that it needs but does not define"
        ) from None


def _is_silent(statement: Statement) -> bool:
    if "=" in statement.code.split(",")[0]:
        return False
    return statement.verb in _SILENT or bool(_QUIET_OPTIONS.fullmatch(statement.code))


def _unparsed(path: Path, statement: Statement) -> FileError:
    return FileError(
        f"{path}, line {statement.line}: cannot parse {statement.code[:60]!r}; check it"
    )
