"""Private copies of a line. All measuring and simulating happens on those made here."""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import xobjects as xo
import xtrack as xt

from ..base.exceptions import one_line
from . import lines, ratings

_STAND_IN = "nlcool_stand_in"


def copy_line(
    line: xt.Line,
    context: Any = None,
    *,
    without: Callable[[Any], bool] = lambda element: False,
    instead: Callable[[Any], Any] = lambda element: None,
    insert: Mapping[str, Any] | None = None,
    index: int = 0,
    with_knobs: bool = False,
) -> xt.Line:
    """A copy with an environment of its own and no replicas, on the serial CPU by default.

    Args:
        without: Elements to leave out. A marker or a drift keeps the place of each.
        instead: Gives what takes the place of one that is left out, if not that.
        insert, index: Thin elements by name, to go before the one at this index.
        with_knobs: Otherwise every element keeps its present values.
    """
    context = context or xo.context_default
    buffer, own = context.new_buffer(), lines.elements_of(line)
    needed = dict(line.element_dict) if with_knobs else own | _parents(line, own)
    elements = {name: _copy_element(name, each, buffer) for name, each in needed.items()}
    stand_ins = {name: f"{_STAND_IN}_{name}" for name, each in own.items() if without(each)}
    for name, stand_in in stand_ins.items():
        is_thick = getattr(own[name], "isthick", False)
        passive = xt.Drift(length=own[name].length) if is_thick else xt.Marker()
        elements[stand_in] = instead(own[name]) or passive
    names = [stand_ins.get(name, name) for name in line.element_names]
    names[index:index] = insert or ()
    elements |= {name: each.copy(_buffer=buffer) for name, each in (insert or {}).items()}
    twin = lines.assemble(line, elements, names, context, with_knobs)
    if rated := ratings.of(line):
        twin.metadata[ratings.RATINGS] = rated
    twin.reset_s_at_end_turn, twin.skip_end_turn_actions = True, False
    twin.enable_time_dependent_vars = with_knobs and line.enable_time_dependent_vars
    for flag in lines.track_flags(line):
        lines.ensure_tracker(twin)
        setattr(twin.tracker.track_flags, flag, True)
    return twin


def _parents(line: xt.Line, own: dict[str, Any]) -> dict[str, Any]:
    """The magnets that slices take their strengths from."""
    names = {each.parent_name for each in own.values() if hasattr(each, "parent_name")}
    return {name: lines.element(line, name) for name in names}


def _copy_element(name: str, element: Any, buffer: Any) -> Any:
    if isinstance(element, xo.HybridClass):
        return element.copy(_buffer=buffer)
    if isinstance(element, xt.Replica | xt.EnergyProgram):
        return element.copy()
    try:
        return copy.deepcopy(element)
    except Exception as error:  # An element in Python may hold anything.
        message = f"{name!r} cannot be copied ({one_line(error)}), so runs use the element itself"
        warnings.warn(message, stacklevel=2)
        return element
