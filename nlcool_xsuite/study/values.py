"""The kinds of value that a study's keys have, and how text becomes them.

A unit that needs the ring, such as seconds for turns, stays as text until `in_ring`.
"""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from ..base import checks, limits, units
from ..base.exceptions import InputError, suggest
from ..base.numerals import to_number
from ..ring import known

_LENGTH_KNOBS = ("betx", "bety", "circumference")


def _in(*now: str, later: tuple[str, ...] = (), bare: bool = True) -> Callable[[Any], Any]:
    """Reads a number, bare or in one of the units `now`. One in a `later` unit stays as text."""
    allowed = " or ".join((*now, *later))

    def read(given: Any) -> Any:
        if isinstance(given, bool):
            raise ValueError("it must be a number")
        quantity = units.parse(given) if isinstance(given, str) else None
        if quantity is None and isinstance(given, str) and later:
            raise ValueError("it must be a number, with or without a unit")
        if not (quantity and quantity.unit):
            if not bare:
                raise ValueError(f"it needs a unit: {allowed}, with any prefix")
            return given if quantity is None else quantity.value
        if quantity.unit not in (*now, *later):
            raise ValueError(f"its unit must be {allowed}" if allowed else "it takes no unit")
        return str(quantity) if quantity.unit in later else quantity.value

    return read


def _above_zero(given: Any, or_zero: bool = False) -> Any:
    quantity = units.parse(given) if isinstance(given, str) else None
    value = quantity.value if quantity else given
    if not (0 <= value < np.inf and (value or or_zero)):
        raise ValueError("it must not be negative" if or_zero else "it must be above zero")
    return given


def _turns(given: Any, *, minimum: int = 1) -> Any:
    if isinstance(given := _in("turns", later=("s",))(given), str):
        return _above_zero(given, or_zero=not minimum)
    if isinstance(given, float) and not given.is_integer():
        raise ValueError(f"it must be a whole number of turns; for a time write {given:g}s")
    try:
        return checks.count("it", given, limits.MAX_TURNS, minimum)
    except InputError as error:
        raise ValueError(str(error)) from None


def _place(given: Any) -> Any:
    with suppress(ValueError):
        if (
            isinstance(given, str)
            and (quantity := units.parse(given))
            and quantity.unit in ("", "m")
        ):
            return quantity.value
    return given if isinstance(given, str) else _in()(given)


def _table(given: Any) -> Any:
    """A table, from itself or from the command line's list of KEY=VALUE."""
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, list | tuple):
        return given
    if malformed := [each for each in given if "=" not in str(each)]:
        raise ValueError(f"{malformed[0]!r} is not of the form KEY=VALUE")
    return {key.strip(): value.strip() for key, value in (each.split("=", 1) for each in given)}


def _knobs(given: Any) -> Any:
    if not isinstance(table := _table(given), Mapping):
        return table
    return {k: _in("m")(each) if k in _LENGTH_KNOBS else each for k, each in table.items()}


def _sizes(readers: Mapping[str, Callable[[Any], Any]]) -> BeforeValidator:
    """For a table of errors, each of one of these kinds."""

    def read(given: Any) -> Any:
        given = [given] if isinstance(given, str) else given
        if isinstance(given, list | tuple):
            given = [x for each in given for x in str(each).split(",")]
        if not isinstance(table := _table(given), Mapping):
            return table
        table = {str(kind).lower().replace("-", "_"): size for kind, size in table.items()}
        for kind in table.keys() - readers.keys():
            raise ValueError(f"there is no error {kind!r}; {suggest(kind, readers)}")
        return {kind: readers[kind](size) for kind, size in table.items()}

    return BeforeValidator(read)


_KNOWN_ERRORS = dict.fromkeys(known.KINDS, _in()) | {"kick": _in("%"), "phase": _in("rad")}
_RING_ERRORS = {"tune": _in(later=("Hz",)), "omega2": _in("%"), "kick": _in("%")}
_RING_ERRORS |= {"chromaticity": _in(), "ripple": _in(later=("Hz",)), "ripple_phase": _in("rad")}
_RING_ERRORS |= {"first_kick": _in("%"), "phase": _in("rad")}


def _range(*allowed: str) -> Callable[[Any], Any]:
    def read(given: Any) -> Any:
        ends = given.split(":") if isinstance(given, str) else given
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ValueError("it must be of the form LOW:HIGH")
        low, high = map(_in(*allowed), ends)
        if not all(isinstance(end, int | float) for end in (low, high)) or low >= high:
            raise ValueError("it must be two numbers, from low to high")
        has_unit = [bool(getattr(units.parse(str(end)), "unit", "")) for end in ends]
        if low and has_unit[0] != has_unit[1]:
            read_as = " to ".join(units.show(end, allowed[0]) for end in (low, high))
            warnings.warn(f"Only one end of {given!r} has a unit, so it is {read_as}", stacklevel=1)
        return [low, high]

    return read


def _free(given: Any) -> Any:
    """Ranges by "set.KNOB", and "auto" as True."""
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple):
        others = [each for each in given if str(each).strip().lower() != "auto"]
        given = ({"auto": True} if len(others) < len(given) else {}) | _table(others)
    if not isinstance(given, Mapping):
        return given
    for key, value in given.items():
        if key == "auto" and not isinstance(value, bool):
            raise ValueError("auto takes no range; it is true or false")
        if key != "auto" and not str(key).startswith("set."):
            raise ValueError(f"only a knob can be free; write set.{key}=LOW:HIGH")
    return {k: x if k == "auto" else _range()(x) for k, x in given.items() if k != "auto" or x}


def _axis(given: Any) -> Any:
    """The values of one axis: a list, "a,b,c", "start:stop:num", or a table of those three."""
    if isinstance(given, str) and given.count(":") == 2 and "," not in given:
        given = dict(zip(("start", "stop", "num"), given.split(":"), strict=True))
    if isinstance(given, Mapping):
        if not {"start", "stop", "num"} <= given.keys() <= {"start", "stop", "num", "log"}:
            raise ValueError("a range has start, stop and num, and may have log")
        start, stop = (units.parse(str(given[key])) for key in ("start", "stop"))
        if not (start and stop) or start.unit != stop.unit:
            raise ValueError("start and stop must be finite numbers, in the same kind of unit")
        num = checks.count("num", _in()(given["num"]), limits.MAX_CASES)
        if given.get("log") and start.value * stop.value <= 0:
            raise ValueError("a log range cannot hold zero")
        spaced = (np.geomspace if given.get("log") else np.linspace)(start.value, stop.value, num)
        is_plain = start.unit not in ("s", "Hz", "Hz/s", "sigma", "m", "rad")
        return [float(f"{x:.12g}") if is_plain else f"{x:.12g}{start.unit}" for x in spaced]
    if isinstance(given, str):
        cells = [cell.strip() for cell in given.split(",")]
        return [cell if (number := to_number(cell)) is None else number for cell in cells]
    return given if isinstance(given, list) else [given]


def without_paths(given: Any) -> Any:
    """With text in place of each path, however deep it lies."""
    if isinstance(given, Mapping):
        return {key: without_paths(each) for key, each in given.items()}
    if isinstance(given, list | tuple):
        return list(map(without_paths, given))
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def cased(change: Callable[[str], str]) -> BeforeValidator:
    return BeforeValidator(lambda given: change(given.strip()) if isinstance(given, str) else given)


_POSITIVE = AfterValidator(_above_zero)

Number = Annotated[float, BeforeValidator(_in())]
Whole = Annotated[int, BeforeValidator(_in())]
Length = Annotated[float, BeforeValidator(_in("m"))]
Emittance = Length
Angle = Annotated[float, BeforeValidator(_in("rad"))]
Momentum = Annotated[float, BeforeValidator(_in("eV"))]
Seconds = Annotated[float, BeforeValidator(_in("s"))]
Share = Annotated[float, BeforeValidator(_in("%"))]
Sigmas = Annotated[float, BeforeValidator(_in("sigma"))]
Kick = Annotated[str, BeforeValidator(_in(later=("sigma", "m", "rad"), bare=False)), _POSITIVE]
Turns = Annotated[int | str, BeforeValidator(lambda given: _turns(given))]
Delay = Annotated[int | str, BeforeValidator(lambda given: _turns(given, minimum=0))]
Period = Annotated[float | str, BeforeValidator(_in("turns", later=("s", "Hz"))), _POSITIVE]
Tune = Annotated[float | str, BeforeValidator(_in(later=("Hz",))), _POSITIVE]
Slew = Annotated[float | str, BeforeValidator(_in(later=("Hz/s",))), _POSITIVE]
TuneError = Annotated[
    float | str, BeforeValidator(_in(later=("Hz",))), AfterValidator(lambda x: _above_zero(x, True))
]
Place = Annotated[str | float | None, BeforeValidator(_place)]
Files = Annotated[
    list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]
Knobs = Annotated[dict[str, Number], BeforeValidator(_knobs)]
RingError = Annotated[dict[str, float | str], _sizes(_RING_ERRORS)]
KnownError = Annotated[dict[str, float], _sizes(_KNOWN_ERRORS)]
Band = Annotated[list[Annotated[float, Field(ge=0)]], BeforeValidator(_range("Hz"))]
Free = Annotated[dict[str, bool | list[float]], BeforeValidator(_free)]
Axes = Annotated[
    dict[str, Annotated[list[Any], Field(min_length=1), BeforeValidator(_axis)]],
    BeforeValidator(_table),
]
