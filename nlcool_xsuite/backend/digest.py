"""Digests of a line's contents, elements written in Python among them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from . import lines

_DEEPEST = 6


def feed_line(digest: Any, line: xt.Line) -> None:
    """Add all that the line does to a beam to a hashlib digest."""
    settings = dict(line.config), lines.track_flags(line), line.dt_update_time_dependent_vars
    elements = {name: line.element_dict[name] for name in line.element_dict}
    feed(digest, [list(line.element_names), settings, elements])
    if line.enable_time_dependent_vars:
        feed(digest, line.env._var_management_to_dict())


def feed(digest: Any, value: Any, depth: int = _DEEPEST) -> None:
    """Add a value by its contents, and never by its address."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        digest.update(np.ascontiguousarray(value).tobytes())
    elif isinstance(value, str | bytes | int | float | complex | np.generic | None):
        digest.update(repr(value).encode())
    elif depth and not isinstance(value, xt.Line | xo.context.XContext | xo.context.XBuffer):
        digest.update(type(value).__name__.encode())
        for part in _parts(value):
            feed(digest, part, depth - 1)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for key in sorted(value, key=str) for part in (str(key), value[key])]
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    attributes = {k: v for k, v in getattr(value, "__dict__", {}).items() if k != "_xobject"}
    if isinstance(value, xo.HybridClass):
        return [value._xobject._to_dict(), attributes]
    return [attributes, getattr(getattr(value, "__code__", None), "co_consts", None)]
