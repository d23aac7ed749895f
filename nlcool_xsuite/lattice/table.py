"""A line as the table of records that walk.h reads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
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
_TIMED = Code.CAVITY, Code.DIPOLE, Code.MODULATOR, Code.TROMBONE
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
    saved: int = 0
    """What its maps take off the cost."""

    @property
    def size(self) -> int:
        """The records before the last, which is always an end."""
        return len(self.operations) - 1

    @cached_property
    def cost(self) -> int:
        """Of a particle-turn, in plain records. A rare operation is worth many."""
        is_rare = (self.codes >= Code.CAVITY) & ~np.isin(self.codes, (Code.MAP, Code.END))
        return len(self.operations) + _RARE_COST * int(is_rare.sum()) - self.saved

    @cached_property
    def is_wide(self) -> bool:
        """Whether maps or rare operations take most of its time. They gain by wider blocks."""
        return self.saved > 0 or self.cost > 2 * len(self.operations)

    @property
    def codes(self) -> Integers:
        return self.operations & _CODE

    def has(self, *codes: Code) -> bool:
        return bool(np.isin(self.codes, codes).any())

    def open(self) -> "FusedLattice":
        """With no apertures but the global one."""
        return self.without(Code.APERTURE)

    def steady(self) -> "FusedLattice":
        """With nothing that depends on time."""
        return self.without(*_TIMED)

    def without(self, *codes: Code) -> "FusedLattice":
        return replace(self, operations=self.operations * ~np.isin(self.codes, codes))

    def with_rf_stations(self, longest: int) -> "FusedLattice":
        """Cavities of one frequency, fewer than so many records apart, kick in the middle one."""
        operations, records = self.operations.copy(), self.records.reshape(-1, WIDTH).copy()
        cavities = np.flatnonzero(self.codes == Code.CAVITY)
        for frequency in np.unique(records[cavities, 3:5], axis=0):
            alike = cavities[(records[cavities, 3:5] == frequency).all(axis=1)]
            for station in np.split(alike, np.flatnonzero(np.diff(alike) >= longest) + 1):
                wave = records[station, 1] @ np.exp(2j * np.pi * records[station, 2])
                operations[station], middle = Code.NOTHING, station[len(station) // 2]
                operations[middle] = Code.CAVITY
                records[middle, 1:3] = abs(wave), np.angle(wave) / (2 * np.pi)
        is_kept = (operations != Code.NOTHING) | (self.codes != Code.CAVITY)
        ends = np.flatnonzero(is_kept)
        records[ends, 0] = np.add.reduceat(records[:, 0], np.r_[0, ends[:-1] + 1])
        kept = operations[is_kept], records[is_kept].ravel(), self.extra, self.limit
        return FusedLattice(*kept, self.places[np.repeat(is_kept, 2)])

    def spans(self) -> Iterator[tuple["FusedLattice", bool]]:
        """The table in parts, each with whether it is steady. A drift ends the part before."""
        is_cut = np.isin(self.codes, (*_TIMED, Code.END)) & (self.records[::WIDTH] != 0)
        rows = np.repeat(np.arange(len(is_cut)), 1 + is_cut)
        operations, records = self.operations[rows], self.records.reshape(-1, WIDTH)[rows]
        drifts = np.flatnonzero(np.diff(rows) == 0)
        operations[drifts], records[drifts + 1, 0] = Code.NOTHING, 0
        places = self.places.reshape(-1, 2, 3)[rows].reshape(-1, 3)
        whole = FusedLattice(operations, records.ravel(), self.extra, self.limit, places)
        is_steady = ~np.isin(whole.codes[:-1], _TIMED)
        edges = [0, *np.flatnonzero(np.diff(is_steady)) + 1, whole.size]
        for first, end in pairwise(edges if whole.size else ()):
            yield whole.part(first, end), bool(is_steady[first])

    def part(self, first: int, end: int) -> "FusedLattice":
        """These records, with an end of their own."""
        operations = np.append(self.operations[first:end], Code.END)
        records = np.append(self.records[WIDTH * first : WIDTH * end], np.zeros(WIDTH))
        places = np.vstack([self.places[2 * first : 2 * end], self.places[[2 * end - 1] * 2]])
        return FusedLattice(operations, records, self.extra, self.limit, places)

    def behind(self, own: Operation, cost: int) -> "FusedLattice":
        """With a map of that cost, which leaves the elements only to its strays."""
        operations = np.r_[own.code | len(self.extra) << 8, self.operations, Code.END]
        head = np.r_[0, len(self.operations), np.zeros(WIDTH - 2)]
        records, extra = np.r_[head, self.records, np.zeros(WIDTH)], np.r_[self.extra, own.extra]
        places = np.vstack([self.places[:2], self.places, self.places[-2:]])
        return FusedLattice(operations, records, extra, self.limit, places, self.cost - cost)

    @staticmethod
    def joined(parts: Sequence["FusedLattice"]) -> "FusedLattice":
        """Of parts of one table. Only their maps have added to its `extra`."""
        shared = min(int(x.operations[0] >> 8) if x.has(Code.MAP) else len(x.extra) for x in parts)
        operations, extra = [], parts[0].extra[:shared]
        for each in parts:
            moved = (each.codes == Code.MAP) * (len(extra) - shared << 8)
            operations.append((each.operations + moved)[:-1])
            extra = np.r_[extra, each.extra[shared:]]
        records = np.concatenate([*(each.records[:-WIDTH] for each in parts), np.zeros(WIDTH)])
        places = np.vstack([*(each.places[:-2] for each in parts), parts[-1].places[-2:]])
        rest = records, extra, parts[0].limit, places, sum(each.saved for each in parts)
        return FusedLattice(np.concatenate([*operations, [Code.END]]), *rest)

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
