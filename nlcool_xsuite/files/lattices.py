"""Lines from MAD-X files, Xsuite JSON and the built-in rings."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from ..base import checks
from ..base.exceptions import FileError, InputError, NlcoolError, one_line, suggest
from ..elements import one_turn_map
from .text import is_json, parse_json, read_text, refuse_if_large

BUILT_IN_ACTIONS = {"map": 0.05, "fodo": 1e-5}
"""The built-in rings, and the action [m] of a beam that suits each."""

_FODO = Path(__file__).with_name("fodo.madx")
_MAP_KNOBS = ("tune", "k3", "k4", "tune_y")
_COMMENT = re.compile(
    r"""("[^"\n]*")|/\*.*?\*/|(?:!|//|^[ \t]*#)[^\n]*""", re.DOTALL | re.MULTILINE
)
_CALL = re.compile(r"""\bcall\s*,\s*file\s*=\s*["']?([^"';]+?)["']?\s*;""", re.IGNORECASE)
_FORTRAN_EXPONENT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD]([-+]?\d+)(?![\w.])")
_DECIMAL_COMMA = re.compile(r"(=\s*[-+]?\d+),(\d+(?:[eEdD][-+]?\d+)?\s*[;,*/])")
_HOUSEKEEPING = re.compile(
    r"(^|(?<=;))\s*(title|option|set|value|show|print)\s*,[^;]*;", re.IGNORECASE | re.MULTILINE
)
_TITLE = re.compile(r"\A\s*[^\n;:=]+\n(?=\s*[\w.]+\s*[:=,])")
_DEEPEST_CALL = 20
_STRENGTHS = ("k0l", "k1l", "k2l", "k3l", "k0sl", "k1sl", "ks")


@dataclass(frozen=True)
class LatticeText:
    """Lattice files as one text, with no reference to any other file."""

    format: str
    """"map", "madx" or "json"."""
    text: str = ""
    pieces: tuple[tuple[Path, int, int], ...] = ()
    """Each stretch's file, its first line there, and its first line in the text."""

    def where(self, line_number: int) -> str:
        path, there, here = [piece for piece in self.pieces if piece[2] <= line_number][-1]
        return f"{path}, line {there + line_number - here}"

    def save_in(self, folder: Path) -> str:
        """Write the text there, and return what a study in that folder gives as its lattice."""
        if self.format == "map":
            return "map"
        (folder / f"lattice.{self.format}").write_text(self.text, encoding="utf-8")
        return f"lattice.{self.format}"

    @property
    def name(self) -> str:
        return ", ".join(dict.fromkeys(str(path) for path, _, _ in self.pieces))


def load_line(
    files: str | Path | Sequence[str | Path],
    name: str | None = None,
    *,
    knobs: Mapping[str, float] | None = None,
    particle: str | None = None,
    p0c: float | None = None,
) -> xt.Line:
    """A line from MAD-X files in order, from one Xsuite JSON file, or "map" or "fodo".

    Args:
        name: The line or sequence, if there are several.
        knobs: Values for the lattice's variables. MAD-X files see them before they load too.
            Those of "map" are tune, tune_y, k3 and k4.
        particle, p0c: The reference particle's name and its momentum [eV], in place of the file's.
    """
    return build_line(read_lattice(files), name, knobs or {}, particle, p0c)


def built_in_name(files: Sequence[str]) -> str:
    """The built-in ring that these lattice files name, or "" if they name none."""
    return files[0].lower() if len(files) == 1 and files[0].lower() in BUILT_IN_ACTIONS else ""


def read_lattice(files: str | Path | Sequence[str | Path]) -> LatticeText:
    given = [files] if isinstance(files, str | Path) else list(files)
    if [str(each).lower() for each in given] in ([], ["map"]):
        return LatticeText("map")
    stretches: list[tuple[Path, int, str]] = []
    for each in given:
        path = _FODO if str(each).lower() == "fodo" else Path(each)
        if path.suffix.lower() == ".py":
            raise FileError(f"{path} is a program, which is not run; save its line with to_json")
        if not path.exists() and not path.suffix:
            raise FileError(
                f"no lattice file {path}; check the path, or {suggest(str(each), BUILT_IN_ACTIONS)}"
            )
        if is_json(text := read_text(path)):
            if len(given) > 1:
                raise InputError(f"{path} is JSON, which cannot be joined to other lattice files")
            return LatticeText("json", text, ((path, 1, 1),))
        _add_madx(text, path, stretches, depth=0)
    pieces, here = [], 1
    for path, there, text in stretches:
        pieces.append((path, there, here))
        here += text.count("\n") + 1
    return LatticeText("madx", "\n".join(text for _, _, text in stretches), tuple(pieces))


def _add_madx(text: str, path: Path, stretches: list[tuple[Path, int, str]], depth: int) -> None:
    """Append the text with its calls followed, in the dialect that xtrack's parser takes."""

    def blank(match: re.Match[str]) -> str:
        return "\n" * match[0].count("\n")

    if depth > _DEEPEST_CALL:
        raise FileError(f"{path} is called in a circle; remove the call that repeats")
    text = _COMMENT.sub(lambda match: match[1] or blank(match), text)
    text = _TITLE.sub(blank, _HOUSEKEEPING.sub(blank, text))
    if re.search(r"(^|;)\s*if\s*\(", text, re.IGNORECASE | re.MULTILINE):
        warnings.warn(f"{path} has an if statement, which xtrack skips", stacklevel=1)
    there = 1
    for index, part in enumerate(_CALL.split(text)):
        if index % 2:
            called = path.parent / part
            _add_madx(read_text(called), called, stretches, depth + 1)
        else:
            part = _FORTRAN_EXPONENT.sub(r"\1e\2", _DECIMAL_COMMA.sub(r"\1.\2", part))
            stretches.append((path, there, part))
            there += part.count("\n")
    refuse_if_large(path, sum(len(text) + 4096 for _, _, text in stretches))


def build_line(
    lattice: LatticeText,
    name: str | None,
    knobs: Mapping[str, float],
    particle: str | None,
    p0c: float | None,
) -> xt.Line:
    knobs = {knob: checks.finite(knob, value) for knob, value in knobs.items()}
    if lattice.format != "json":
        knobs = {knob.lower(): value for knob, value in knobs.items()}
    if lattice.format == "map":
        _check_knobs(knobs, _MAP_KNOBS)
        line = one_turn_map(**knobs)
    else:
        loaded = _load(lattice, knobs)
        line = loaded if isinstance(loaded, xt.Line) else _choose_line(loaded, name, lattice)
        if line.mode == "compose":
            line.end_compose()
        _check_knobs(knobs, list(line.vars.keys()))
        for knob, value in knobs.items():
            line.vars[knob] = value
        if lattice.format == "madx":
            _check_defined(line, lattice, knobs)
    _set_reference(line, particle, p0c)
    return line


def _load(lattice: LatticeText, knobs: Mapping[str, float]) -> Any:
    try:
        with xo.settings.override(print_mode="suppress"), warnings.catch_warnings(action="ignore"):
            if lattice.format == "json":
                return _from_json(parse_json(lattice.text, Path(lattice.name)), lattice)
            _check_knobs(knobs, sorted(set(re.findall(r"[a-z_][\w.]*", lattice.text.lower()))))
            # On the first line, so that line numbers stay as they are.
            preset = "".join(f"{knob} = {value!r};" for knob, value in knobs.items())
            return xt.load(string=preset + lattice.text + "\n", format="madx")
    except NlcoolError:
        raise
    except Exception as error:  # The parser and each element refuse in their own ways.
        number = getattr(error, "line", None)
        if isinstance(number, int) and number > 0:
            statement = lattice.text.split("\n")[number - 1 : number]
            raise FileError(
                f"{lattice.where(number)}: cannot parse {''.join(statement).strip()[:60]!r}; "
                "check it and the line above, or save the sequence from MAD-X first"
            ) from None
        raise FileError(
            f"cannot load {lattice.name} ({type(error).__name__}: {one_line(error)}); check it, "
            "and set any variable that it needs but does not define"
        ) from None


def _from_json(stored: dict[str, Any], lattice: LatticeText) -> Any:
    stored = stored.get("line", stored)
    if "lines" in stored:
        return xt.Environment.from_dict(stored, with_progress=False)
    if "element_names" in stored:
        return xt.Line.from_dict(stored, verbose=False, with_progress=False)
    raise FileError(f"{lattice.name} holds no Xsuite line or environment; save one with to_json")


def _choose_line(environment: xt.Environment, name: str | None, lattice: LatticeText) -> xt.Line:
    names = list(environment.lines.keys())
    if not names:
        raise FileError(f"{lattice.name} defines no sequence or line; add the file that does")
    if name is None and len(names) > 1:
        raise InputError(f"the lattice has {len(names)} lines; with --line, {suggest('', names)}")
    for spelling in (name, name.lower()) if name else names:
        if spelling in names:
            return environment.lines[spelling]
    raise InputError(f"the lattice has no line {name!r}; {suggest(str(name), names)}")


def _check_knobs(knobs: Mapping[str, float], known: Sequence[str]) -> None:
    for knob in knobs:
        if knob not in known:
            raise InputError(f"the lattice has no knob {knob!r}; {suggest(knob, known)}")


def _check_defined(line: xt.Line, lattice: LatticeText, knobs: Mapping[str, float]) -> None:
    """MAD-X takes an undefined variable for zero, which shows only when something divides by it."""
    values = {name: line.vars.val[name] for name in list(line.vars.keys())}
    broken = [name for name, x in values.items() if isinstance(x, float) and not np.isfinite(x)]
    if not broken:
        return
    table = line.get_table(attr=True)
    if all(np.isfinite(table[column]).all() for column in _STRENGTHS):
        return
    expressions = " ".join(str(line.ref[name].xdeps.expr) for name in broken)
    assigned = {*re.findall(r"([\w.]+)\s*:?=", lattice.text.lower()), *knobs}
    unset = sorted((values.keys() - assigned) & set(re.findall(r"[a-z_][\w.]*", expressions)))
    remedy = ", ".join(unset) or "what it depends on"
    raise InputError(f"the lattice's {broken[0]} is not finite; give {remedy} a value with --set")


def _set_reference(line: xt.Line, particle: str | None, p0c: float | None) -> None:
    stored = line.particle_ref
    if p0c is None and stored is None:
        raise InputError("the lattice has no reference particle; give --particle and --p0c (in eV)")
    if particle is None and p0c is None:
        return
    p0c = float(stored.p0c[0]) if p0c is None else checks.positive("p0c", p0c)
    if particle is None and stored is not None:
        line.particle_ref = xt.Particles(mass0=stored.mass0, q0=stored.q0, p0c=p0c)
        return
    name = particle or "proton"
    for spelling in (name, name.lower(), name.capitalize()):
        try:
            line.particle_ref = xt.Particles(spelling, p0c=p0c)
        except (ValueError, KeyError, NotImplementedError):
            continue
        return
    raise InputError(f"unknown particle {name!r}; use a name such as proton, antiproton or Pb208")
