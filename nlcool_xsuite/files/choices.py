"""A user's choice of a line and of knobs, checked against what a lattice has."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence

import xtrack as xt

from ..backend import lines
from ..base.exceptions import FileError, InputError, NlcoolError, suggest
from ..ring.guards import bending_turns


def choose_line(environment: xt.Environment, name: str | None, where: str) -> xt.Line:
    names = list(environment.lines.keys())
    spellings = (name, name.lower()) if name else names if len(names) == 1 else ()
    for spelling in spellings:
        if spelling in names:
            return _composed(environment.lines[spelling])
    closed = [
        each for each in names if abs(bending_turns(_composed(environment.lines[each])) - 1) < 0.01
    ]
    raise no_such_line(list(dict.fromkeys(closed + names)), name, where)


def no_such_line(names: list[str], name: str | None, where: str) -> NlcoolError:
    """`names` has the closed rings first."""
    if not names:
        return FileError(f"{where} defines no sequence or line; add the file that does")
    if name is None:
        return InputError(f"the lattice has {len(names)} lines; with --line, {suggest('', names)}")
    return InputError(f"the lattice has no line {name!r}; {suggest(name, names)}")


def check_knobs(knobs: Mapping[str, float], known: Sequence[str]) -> None:
    for knob in knobs:
        if knob not in known:
            raise InputError(f"the lattice has no knob {knob!r}; {suggest(knob, known)}")


def warn_of_idle(
    line: xt.Line, knobs: Iterable[str], acts: Callable[[str], bool] = lambda knob: False
) -> None:
    """`acts` is asked of a knob that no element follows, since the files may have copied it."""
    for knob in knobs:
        if not ((knob in line.vars and lines.knob_reaches(line, knob)) or acts(knob)):
            message = f"the knob {knob!r} changes nothing in this line: no element follows it"
            warnings.warn(message, stacklevel=2)


def _composed(line: xt.Line) -> xt.Line:
    if line.mode == "compose":
        line.end_compose()
    return line
