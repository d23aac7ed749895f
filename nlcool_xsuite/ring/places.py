"""From an element's name or a position to an index in a line."""

import numpy as np
import xtrack as xt

from ..base import checks
from ..base.exceptions import InputError, one_line, suggest

Place = str | float | None
"""An element's name (for its entry), a position [m], or None for the start of the line."""

_S_TOLERANCE = 1e-9


def locate(line: xt.Line, at: Place) -> int:
    """The index of the element that follows the place. A position cuts the element across it."""
    if at is None:
        return 0
    if isinstance(at, str):
        return _named(list(line.element_names), at)
    position = checks.non_negative("at", at)
    edges = line.get_table().s
    if position > edges[-1] + _S_TOLERANCE:
        raise InputError(f"at = {position:g} m is past the end of the line, at {edges[-1]:g} m")
    if np.abs(edges - position).min() > _S_TOLERANCE:
        across = line.element_names[np.searchsorted(edges, position) - 1]
        line.discard_tracker()
        try:
            line.cut_at_s([position], s_tol=_S_TOLERANCE, with_progress=False)
        except Exception as error:  # Each kind of element refuses in its own way.
            raise InputError(
                f"at = {position:g} m is inside {across!r}, which cannot be cut "
                f"({one_line(error)}); choose a place in a drift"
            ) from error
        edges = line.get_table().s
    return int(np.argmax(edges >= position - _S_TOLERANCE)) % len(line.element_names)


def locate_within(line: xt.Line, at: str | float, key: str) -> tuple[int, float]:
    """The element at a place, and how deep [m] in it that is. Only a drift has an inside."""
    if isinstance(at, str):
        return _named(list(line.element_names), at), 0.0
    position, table = checks.non_negative(key, at), line.get_table()
    if position > table.s[-1] + _S_TOLERANCE:
        raise InputError(f"{key} = {at:g} m is past the end of the line, at {table.s[-1]:g} m")
    if len(near := np.flatnonzero(np.abs(table.s - position) <= _S_TOLERANCE)):
        return int(near[0]) % len(line.element_names), 0.0
    index = int(np.searchsorted(table.s, position)) - 1
    if not table.element_type[index].startswith("Drift"):
        raise InputError(f"{key} = {at:g} m is inside {table.name[index]!r}; choose a drift")
    return index, position - table.s[index]


def _named(names: list[str], at: str) -> int:
    name, _, repeat = at.partition("::")
    # MAD-X names are loaded in lower case, and slicing leaves a marker at each entry.
    for spelling in (name, name.lower(), f"{name}_entry", f"{name.lower()}_entry"):
        found = [index for index, each in enumerate(names) if each == spelling]
        if repeat.isdecimal() and int(repeat) < len(found):
            return found[int(repeat)]
        if len(found) == 1 and not repeat:
            return found[0]
        if found:
            raise InputError(
                f"the line has {len(found)} elements named {name!r}; "
                f"choose from '{name}::0' to '{name}::{len(found) - 1}'"
            )
    raise InputError(f"the line has no element {at!r}; {suggest(name, names)}")
