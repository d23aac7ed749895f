"""Whether two lines are one ring, element by element and strength by strength."""

from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from . import lines

_RELATIVE, _ABSOLUTE = 1e-9, 1e-13


def difference(line: xt.Line, meant: xt.Line) -> str:
    """The first, in words, or "" if there is none. Names and models of tracking do not count."""
    if len(line.element_names) != len(meant.element_names):
        return (
            f"there are {len(line.element_names):,} elements and not {len(meant.element_names):,}"
        )
    if line.particle_ref is not None and meant.particle_ref is not None:
        own, other = (float(each.particle_ref.p0c[0]) for each in (line, meant))
        if not _is_close(own, other):
            return f"p0c is {own:.6g} eV and not {other:.6g}"
    for names in dict.fromkeys(zip(line.element_names, meant.element_names, strict=True)):
        while all(names):  # A slice takes its strengths from its parent.
            element, wanted = lines.element(line, names[0]), lines.element(meant, names[1])
            if found := _between(element, wanted, names[1]):
                return found
            names = getattr(element, "parent_name", ""), getattr(wanted, "parent_name", "")
    return ""


def _between(element: Any, meant: Any, name: str) -> str:
    if type(element) is not type(meant):
        return f"{name!r} is a {type(element).__name__} and not a {type(meant).__name__}"
    if not isinstance(element, xo.HybridClass) or _bytes(element) == _bytes(meant):
        return ""
    for field in element._xobject._fields:
        own, other = (getattr(each._xobject, field.name) for each in (element, meant))
        own, other = (x.to_nparray() if hasattr(x, "to_nparray") else x for x in (own, other))
        if field.name.endswith("model") or not isinstance(own, np.ndarray | np.number | float):
            continue
        size = max(np.size(own), np.size(other))
        own, other = (np.pad(np.ravel(x), (0, size - np.size(x))) for x in (own, other))
        for index in np.flatnonzero(~_is_close(own, other)):
            what = field.name.lstrip("_") + (f"[{index}]" if size > 1 else "")
            return f"{what} of {name!r} is {own[index]:.8g} and not {other[index]:.8g}"
    return ""


def _is_close(own: Any, other: Any) -> Any:
    return np.isclose(own, other, _RELATIVE, _ABSOLUTE, equal_nan=True)


def _bytes(element: Any) -> bytearray:
    held = element._xobject
    return held._buffer.to_bytearray(held._offset, held._size)
