"""xtrack's own parser, for the text that it is known to read as MAD-X does."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import xobjects as xo
import xtrack as xt

from ...base.exceptions import FileError, one_line
from .formulas import bracketed, calls_plain_functions
from .nodes import BOOKKEEPING
from .source import NAME, STRING, Source, Statement

_SILENT = ("title", "set", "value", "show", "print", "select", "twiss", "survey", "use")
_QUIET_OPTIONS = re.compile(r"option([ ,]+-?(echo|info|warn|verbose|debug)( ?= ?(true|false))?)*")
_APERTURE = ("apertype", "aperture")
_BEND = ("angle", "k1", "k2", "e1", "e2", "tilt")
_ATTRIBUTES = {
    **dict.fromkeys(("drift", "marker", "monitor", "hmonitor", "vmonitor", "instrument"), ()),
    **dict.fromkeys(("placeholder", "collimator", "ecollimator", "rcollimator"), ()),
    **dict.fromkeys(("sbend", "rbend"), (*_BEND, "k0", "fint", "fintx", "hgap")),
    "quadrupole": ("k1", "k1s", "tilt"),
    "sextupole": ("k2", "k2s", "tilt"),
    "octupole": ("k3", "k3s", "tilt"),
    "multipole": ("knl", "ksl", "angle", "tilt"),
    "solenoid": ("ks",),
    "rfcavity": ("volt", "lag", "freq", "harmon"),
    **dict.fromkeys(("hkicker", "vkicker"), ("kick", "tilt")),
    **dict.fromkeys(("kicker", "tkicker"), ("hkick", "vkick", "tilt")),
    **{"sequence": ("refer", "refpos"), "endsequence": (), "line": ("line",)},
    "beam": ("particle", "pc", "energy", "npart", "kbunch", "bunched", "sige", "sigt", "et"),
}
"""By class, those that the parser is known to read right."""
_EMITTANCES = ("ex", "ey", "exn", "eyn")
_MISREAD = re.compile(r"->|\d[dD][-+]?\d")
_CHANGES_THE_RING = re.compile(r"[ ,](range|deltap)\b ?:?=")
_ATTRIBUTE = re.compile(rf"(?:,|(?<=\w) (?={NAME} ?:?=)) ?-?({NAME}) ?(?=:?=|,|$)")
_SPECIES = re.compile(r"""particle ?= ?["']?(proton|antiproton|electron|positron)\b""")


def first_doubt(source: Source) -> str | None:
    """Where the text has something that the parser is not known to read right."""
    if source.flat is None:
        return f"{source.paths[0]}, with its conditional return,"
    kinds = {name: name for name in _ATTRIBUTES}
    for path, statement in source.flat:
        code = statement.code
        if statement.in_macro or not code:
            continue
        if _is_silent(statement) and not _CHANGES_THE_RING.search(code):
            continue
        kind = kinds.get(statement.verb)
        is_known = re.match(rf"{NAME} ?:?=", code) or (
            kind and _is_plain(code, kind, _ATTRIBUTES[kind])
        )
        is_exact = not _MISREAD.search(code) and (kind == "line" or calls_plain_functions(code))
        if statement.end != ";" or not (is_known and is_exact):
            return f"{path}, line {statement.line} ({code[:30]!r})"
        if statement.label and kind:
            kinds[statement.label] = "drift" if kind in ("sequence", "line") else kind
    return None


def _is_plain(code: str, kind: str, own: tuple[str, ...]) -> bool:
    if kind == "beam" and not _SPECIES.search(code):
        return False
    named = set(_ATTRIBUTE.findall(re.sub(rf"{STRING.pattern}|\{{[^}}]*\}}|\(.*\)", "0", code)))
    # The parser rolls and moves no aperture, and has no thin solenoid and no vertical thin bend.
    if ("aperture" in named and "tilt" in named) or re.search(
        r"ksl ?:?= ?\{ ?(?!0\.?0* ?[,}])", code
    ):
        return False
    return named <= {*own, *_APERTURE, *BOOKKEEPING, *(_EMITTANCES if kind == "beam" else ())}


def parse(source: Source, knobs: Mapping[str, float], afterwards: str = "") -> xt.Environment:
    """The knobs take the place of the files' own assignments to them."""
    kept = [
        (path, each)
        for path, each in source.flat or ()
        if each.code and not (each.in_macro or _is_silent(each) or _assigns(each, knobs))
    ]
    preset = "".join(f"{knob} = {value!r};" for knob, value in knobs.items())
    text = preset + "".join(f"{bracketed(statement.code)};\n" for _, statement in kept)
    try:
        with xo.settings.override(print_mode="suppress"), warnings.catch_warnings(action="ignore"):
            return xt.load(string=text + afterwards, format="madx")
    except Exception as error:  # The parser and each element refuse in their own ways.
        number = getattr(error, "line", None)
        if isinstance(number, int) and 0 < number <= len(kept):
            raise _unparsed(*kept[number - 1]) from None
        raise FileError(
            f"cannot load {source.paths[0]} ({type(error).__name__}: {one_line(error)}); check it, "
            "and set any variable that it needs but does not define"
        ) from None


def _assigns(statement: Statement, knobs: Mapping[str, float]) -> bool:
    return statement.verb in knobs and bool(re.match(rf"{NAME} ?:?=", statement.code))


def _is_silent(statement: Statement) -> bool:
    if "=" in statement.code.split(",")[0]:
        return False
    return statement.verb in _SILENT or bool(_QUIET_OPTIONS.fullmatch(statement.code))


def _unparsed(path: Path, statement: Statement) -> FileError:
    return FileError(
        f"{path}, line {statement.line}: cannot parse {statement.code[:60]!r}, a syntax error"
    )
