"""How a line's knobs reach the fields of its elements, read from the graph of its expressions."""

import re
from collections.abc import Collection, Iterator, Mapping
from math import factorial
from typing import Any, NamedTuple

import xtrack as xt

from . import lines

# Keys in a line's metadata.
FIXED_KNOBS = "knobs_that_need_a_new_load"
"""The variables that its elements do not wholly follow."""
CONSTANTS = "nlcool_constants"
"""The variables that describe the hardware, or nature, and so are no settings."""
UNSLICED = "nlcool_knobs_lost_in_slicing"
"""The variables that reached something of a thick magnet that its slices do not follow."""

_ERROR, _RADIUS = 0.2, 0.02
"""A term is an error of a magnet below this share of its main field, at this radius [m]."""
_FIELD = re.compile(r"""element_refs\[(['"])(.*)\1\]\.([\w.]+?)(?:\[(\d+)\])?""")
_VARIABLE = re.compile(r"""vars\[(['"])(.*)\1\]""")


class Field(NamedTuple):
    element: str
    name: str
    order: int | None = None
    """In an array such as `knl`."""


class KnobSetter:
    """Turns the knobs of a private line. Those that a call does not name are turned back."""

    def __init__(self, line: xt.Line) -> None:
        self.line, self._before = line, dict[str, Any]()

    def turn(self, settings: Mapping[str, float]) -> xt.Line:
        for knob in self._before.keys() - settings.keys():
            self.line.vars[knob] = self._before.pop(knob)
        for knob, value in settings.items():
            formula = self.line.vars[knob]._expr
            self._before.setdefault(knob, value_of(self.line, knob) if formula is None else formula)
            self.line.vars[knob] = value
        return self.line


def follows(line: xt.Line, knob: str) -> bool:
    """Whether turning this knob of the line gives the ring that a new load with it would."""
    is_fixed = any(knob in line.metadata.get(key, ()) for key in (FIXED_KNOBS, UNSLICED))
    return not is_fixed and has(line, knob) and lines.knob_reaches(line, knob)


def has(line: xt.Line, knob: str) -> bool:
    return lines.has_knobs(line) and knob in line.vars


def names(line: xt.Line) -> list[str]:
    values = _values(line) if lines.has_knobs(line) else {}
    return [name for name, value in values.items() if isinstance(value, int | float)]


def value_of(line: xt.Line, knob: str) -> float:
    return float(_values(line)[knob])


def changes(line: xt.Line, knob: str, step: float) -> dict[Field, float]:
    """What this step of a knob would add to each field that it changes. It is taken back."""
    values, tasks = _values(line), line.env.ref_manager.find_tasks([line.vars[knob]])
    tasks = [task for task in tasks if hasattr(task, "expr")]
    read = {str(each) for task in tasks for each in task.dependencies}
    before, found = [task.expr._get_value() for task in tasks], {}
    own, saved = values[knob], []
    try:
        values[knob] += step
        for task, old in zip(tasks, before, strict=True):
            new, target = task.expr._get_value(), str(task.taskid)
            if target in read:  # Writing to an element is slow, and most are read by none.
                saved.append((task.taskid, task.taskid._get_value()))
                task.taskid._set_value(new)
            if new != old and (field := _field(target)):
                found[field] = new - old
    finally:
        values[knob] = own
        for reference, value in reversed(saved):
            reference._set_value(value)
    return found


def governors(line: xt.Line, knob: str) -> set[str]:
    """The knobs that it follows, as a member follows its family's."""
    formula = line.vars[knob]._expr
    return set() if formula is None else sources(line, [formula])


def main_changes(line: xt.Line, knob: str, step: float) -> dict[Field, float]:
    """Without the errors that come with a thin magnet's field, as from a roll or a shift."""
    found, sizes, mains = changes(line, knob, step), {}, dict[str, float]()
    for field, change in found.items():
        if field.order is not None:
            sizes[field] = abs(change) * _RADIUS**field.order / factorial(field.order)
            mains[field.element] = max(mains.get(field.element, 0), sizes[field])
    errors = {field for field, size in sizes.items() if size < _ERROR * mains[field.element]}
    return {field: change for field, change in found.items() if field not in errors}


def formulas(line: xt.Line) -> dict[Field, Any]:
    """The expression of each field that has one."""
    found = ((_field(str(target)), task) for target, task in _tasks(line))
    return {field: task.expr for field, task in found if field and hasattr(task, "expr")}


def drive(line: xt.Line, field: Field, formula: Any) -> None:
    element = line.element_refs[field.element]
    if field.order is None:
        setattr(element, field.name, formula)
    else:
        getattr(element, field.name)[field.order] = formula


def sources(line: xt.Line, expressions: Collection[Any]) -> set[str]:
    """The variables that these follow, directly or not."""
    found, pending = set[str](), list(expressions)
    while pending:
        for each in pending.pop()._get_dependencies():
            if str(each) not in found:
                found.add(str(each))
                pending += [] if each._expr is None else [each._expr]
    return {variable[2] for each in found if (variable := _VARIABLE.fullmatch(each))}


def drop_unused(line: xt.Line) -> None:
    """Empty an environment of the elements that its one line and its expressions do not use."""
    used = lines.owners(line)
    for _, task in _tasks(line):
        used.update(field.element for each in task.dependencies if (field := _field(str(each))))
    for target, _ in _tasks(line):
        if (field := _field(str(target))) and field.element not in used:
            line.env.ref_manager.unregister(target)
    for name in line.element_dict.keys() - used:
        del line.element_dict[name]
    line.env._drift_cache.clear()


def _tasks(line: xt.Line) -> Iterator[tuple[Any, Any]]:
    yield from list(line.env.ref_manager.tasks.items()) if lines.has_knobs(line) else ()


def _values(line: xt.Line) -> dict[str, Any]:
    return line.env._xdeps_vref._owner


def _field(target: str) -> Field | None:
    match = _FIELD.fullmatch(target)
    return match and Field(match[2], match[3], int(match[4]) if match[4] else None)
