"""A line as the table of records that walk.h reads."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt

from ..backend import lines
from ..base.arrays import Floats, Integers
from .operations import WIDTH, Code, Operation, Unfused, translate

_HARMLESS_SETTINGS = {
    *("XTRACK_GLOBAL_XY_LIMIT", "XTRACK_USE_EXACT_DRIFTS", "XTRACK_MULTIPOLE_NO_SYNRAD"),
    *("XFIELDS_BB3D_NO_BEAMSTR", "XFIELDS_BB3D_NO_BHABHA"),
}
_RARE_COST = 14
_CODE = 0xFF
"""An operation has its code in the low byte, and an offset into `extra` above that."""
_LOST_ON_APERTURE, _LOST_ON_GLOBAL_APERTURE = 0, -1


@dataclass(frozen=True, eq=False)
class FusedLattice:
    operations: Integers
    records: Floats
    extra: Floats
    limit: float
    """The global aperture [m]."""
    places: Floats
    """Two rows to a record: the element, s and state of a loss in its drift, and after it."""

    @property
    def cost(self) -> int:
        """Of a particle-turn, in plain records. A rare operation is worth many."""
        is_rare = (self.operations & _CODE) >= Code.CAVITY
        return len(self.operations) + _RARE_COST * int(is_rare.sum())

    @staticmethod
    def of(line: xt.Line) -> "FusedLattice":
        """The table of a private line on the CPU. `Unfused` says why there is none."""
        for name in sorted(line.config.keys() - _HARMLESS_SETTINGS):
            if line.config[name]:
                raise Unfused(f"the setting {name}")
        for flag in lines.track_flags(line):
            raise Unfused(f"the flag {flag}")
        translated, builder = {}, _Builder()
        for name, operations in _translations(line):
            if isinstance(operations, Unfused):
                raise operations
            translated[name] = operations
        for index, name in enumerate(line.element_names):
            for operation in translated[name]:
                builder.add(operation, index)
        builder.add(Operation(Code.END), 0)
        limit = line.config.get("XTRACK_GLOBAL_XY_LIMIT") or np.inf
        return builder.table(float(limit))


def lacks(line: xt.Line) -> dict[str, str]:
    """By the name of each element that the kernel cannot take, what it lacks for that."""
    return {name: str(each) for name, each in _translations(line) if isinstance(each, Unfused)}


def _translations(line: xt.Line) -> Iterator[tuple[str, list[Operation] | Unfused]]:
    elements: dict[str, Any] = lines.elements_of(line)
    if any(hasattr(each, "parent_name") for each in elements.values()):
        lines.ensure_tracker(line)  # It shows slices their parents.
    config = dict(line.config)
    for name, element in elements.items():
        try:
            yield name, translate(element, config)
        except Unfused as lack:
            yield name, Unfused(f"{lack} ({name!r})")


class _Builder:
    """Joins each drift to the operation after it."""

    def __init__(self) -> None:
        self._codes: list[int] = []
        self._records: list[tuple[float, ...]] = []
        self._places: list[tuple[float, ...]] = []
        self._extra: list[Any] = [np.zeros(1)]
        self._offsets: dict[int, int] = {}
        self._size, self._s = 1, 0.0
        self._drift: tuple[float, int] | None = None

    def add(self, operation: Operation, index: int) -> None:
        if operation.code != Code.NOTHING:
            self._record(operation, index)
        elif operation.length:
            if self._drift:
                self._record(Operation(Code.NOTHING), index)
            self._drift = operation.length, index

    def table(self, limit: float) -> FusedLattice:
        codes, records = np.array(self._codes), np.array(self._records)
        cavities = (codes & _CODE) == Code.CAVITY
        records[cavities, 4] /= self._s or 1.0  # From the harmonic to cycles per metre.
        extra = np.concatenate(self._extra)
        return FusedLattice(codes, records.ravel(), extra, limit, np.array(self._places))

    def _record(self, operation: Operation, index: int) -> None:
        length, drift_index = self._drift or (0.0, index)
        self._drift = None
        if len(operation.extra) and id(operation) not in self._offsets:
            self._offsets[id(operation)] = self._size
            self._extra.append(np.ravel(operation.extra))
            self._size += len(self._extra[-1])
        self._codes.append(operation.code | self._offsets.get(id(operation), 0) << 8)
        numbers = (length, *operation.numbers)
        self._records.append(numbers + (0.0,) * (WIDTH - len(numbers)))
        self._places.append((drift_index, self._s + length, _LOST_ON_GLOBAL_APERTURE))
        self._s += length + operation.length
        state = _LOST_ON_APERTURE if operation.code == Code.APERTURE else _LOST_ON_GLOBAL_APERTURE
        self._places.append((index, self._s, state))
