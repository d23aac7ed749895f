"""From a table's headings to known quantities and their units."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..base.exceptions import FileError, suggest

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}
LENGTH = {f"{prefix}m": factor for prefix, factor in _PREFIXES.items()} | {"cm": 1e-2}
ANGLE = {f"{prefix}rad": factor for prefix, factor in _PREFIXES.items()} | {"1": 1.0, "-": 1.0}
RATIO = {"1": 1.0, "-": 1.0, "%": 1e-2, "permille": 1e-3}
TURNS = {"turn": 1.0, "turns": 1.0, "1": 1.0, "-": 1.0}
MU = {"m^1.5": 1.0, "m^3/2": 1.0, "m1.5": 1.0}

TIME = {f"{prefix}s": factor for prefix, factor in _PREFIXES.items()}
ENERGY = {
    prefix + unit: factor
    for prefix, factor in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}.items()
    for unit in ("ev", "ev/c")
}

_ALL_UNITS = {*TIME, *ENERGY, *LENGTH, *ANGLE, *RATIO, *TURNS, *MU, "deg"}
_HEADING = re.compile(r"(.+?)\s*(?:[\[(]\s*(.*?)\s*[\])]|(?:\s*/\s*|\s+in\s+|[_\s])([^\s_/]+))")


class Column(NamedTuple):
    index: int  # type: ignore[assignment]
    name: str
    factor: float
    """To SI."""


@dataclass(frozen=True)
class Layout:
    """The quantities of one kind of table. A heading without a unit means SI."""

    units: Mapping[str, Mapping[str, float]]
    aliases: Mapping[str, str]
    required: Sequence[set[str]]
    """Any one of these sets of columns will do."""
    remedy: str

    def count_known(self, headings: Sequence[str]) -> int:
        return len(self._known(headings))

    def is_satisfied_by(self, headings: Sequence[str]) -> bool:
        known = self._known(headings)
        return any(needed <= known for needed in self.required)

    def resolve(self, headings: Sequence[str], where: str) -> list[Column]:
        """The known columns. Others are passed over, unless they look like a slip for one."""
        columns: dict[str, Column] = {}
        absent = sorted(self.units.keys() - self._known(headings))
        for index, heading in enumerate(headings):
            name, unit = self._identify(heading)
            if name not in self.units:
                if len(name) > 3 and difflib.get_close_matches(name, absent, cutoff=0.8):
                    raise FileError(f"{where}: unknown column {heading!r}; {suggest(name, absent)}")
                continue
            if name in columns:
                raise FileError(f"{where}: two columns give {name}; remove one")
            if unit and unit not in self.units[name]:
                raise FileError(
                    f"{where}: {unit!r} is no unit for {name}; use {', '.join(self.units[name])}"
                )
            columns[name] = Column(index, name, self.units[name][unit] if unit else 1.0)
        if not self.is_satisfied_by(headings):
            lacking = min((needed - columns.keys() for needed in self.required), key=len)
            raise FileError(f"{where}: no column {min(lacking)!r}; {self.remedy}")
        return list(columns.values())

    def _known(self, headings: Sequence[str]) -> set[str]:
        return {self._identify(heading)[0] for heading in headings} & self.units.keys()

    def _identify(self, heading: str) -> tuple[str, str]:
        whole = heading.strip().lower()
        name, unit = (whole, "") if whole in self.aliases else split_heading(heading)
        return self.aliases.get(name, name), unit


def split_heading(heading: str) -> tuple[str, str]:
    """The name and unit of "x [mm]", "x (mm)", "x / mm" or "x_mm"."""
    plain = heading.strip().lower()
    if match := _HEADING.fullmatch(plain):
        unit = _plain_unit(match[2] if match[3] is None else match[3])
        if match[3] is None or unit in _ALL_UNITS - {"1", "turn"}:
            return match[1], unit
    return plain, ""


def is_unit_row(cells: Sequence[str]) -> bool:
    units = {_plain_unit(cell.lower().strip("[]()")) for cell in cells} - {""}
    return units <= _ALL_UNITS and units != {"1"}


def with_units(headings: Sequence[str], unit_row: Sequence[str], where: str) -> list[str]:
    """The headings, with the units of a row beneath them. A dash there states nothing."""
    joined = list(headings)
    for index, (heading, cell) in enumerate(zip(headings, unit_row, strict=False)):
        stated, unit = split_heading(heading)[1], _plain_unit(cell.lower().strip("[]()"))
        if unit in ("", "-", stated):
            continue
        if stated:
            raise FileError(f"{where}: the unit {cell!r} contradicts {heading!r}; keep one")
        joined[index] = f"{heading} [{unit}]"
    return joined


def _plain_unit(unit: str) -> str:
    return unit.replace("µ", "u").replace("μ", "u").replace(" ", "")
