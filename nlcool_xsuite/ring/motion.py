"""Free motion in a quiet line, by the fused kernel where it can stand for the line."""

import threading
from functools import cached_property

import numpy as np

from ..base.arrays import Complexes, Floats
from ..lattice import kernel
from ..lattice.checking import checked_table
from ..lattice.operations import Unfused
from ..lattice.table import Table
from .cloud import Cloud
from .optics import COORDINATES, Optics

_record_lock = threading.Lock()
"""A line keeps one record, and a scan's threads may share a line."""
_STOCK_COST = 40
"""Of an element in `Line.track`, thick ones included, over that of a record of the kernel."""


class Motion:
    def __init__(self, optics: Optics, threads: int | None = None) -> None:
        self.optics, self._threads = optics, threads

    @cached_property
    def fusion(self) -> Table | Unfused:
        """The line's table, or why it has none."""
        try:
            return checked_table(self.optics.line)
        except Unfused as lack:
            return lack

    @property
    def cost(self) -> int:
        """Of a particle-turn, in records of the fused kernel."""
        if isinstance(self.fusion, Table):
            return self.fusion.cost
        return _STOCK_COST * len(self.optics.line.element_names)

    def orbits(self, start: Cloud, num_turns: int) -> Cloud:
        """Arrays of turns by particles that begin with `start`. NaN once lost."""
        particles, line = self.optics.particles(start), self.optics.line
        if isinstance(self.fusion, Table):
            log = kernel.fly(self.fusion, particles, num_turns, self._threads, logged=True).log
            coordinates = np.array([log[:, kernel.STATES.index(name)] for name in COORDINATES])
        else:
            with _record_lock:
                line.track(particles, num_turns=num_turns, turn_by_turn_monitor=True)
                record = line.record_last_track
            with np.errstate(invalid="ignore"):
                coordinates = np.array([getattr(record, name).T for name in COORDINATES])
            coordinates[:, record.state.T <= 0] = np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            return self.optics.cloud(coordinates)

    def carry(self, start: Cloud, num_turns: int, index: int = 0) -> Cloud:
        """`start` after whole turns, and on to the entry of an element."""
        particles, line = self.optics.particles(start), self.optics.line
        if isinstance(self.fusion, Table):
            kernel.track(self.fusion, particles, num_turns, self._threads)
        elif num_turns:
            line.track(particles, num_turns=num_turns)
        if index:
            line.track(particles, ele_start=0, num_elements=index)
        return self.optics.normalise(particles, index)


def orbit_tunes(driven: Complexes, tune: float) -> Floats:
    """The tune of each orbit (a column), within half an integer of `tune`.

    It is the mean phase advance of the complex signal, which can tell Q from 1 − Q. Under a
    smooth window that mean converges faster than any power of the number of turns.
    """
    advances = np.angle(driven[1:] * driven[:-1].conj() * np.exp(-2j * np.pi * tune))
    return tune + window(len(advances)) @ advances / (2 * np.pi)


def window(length: int) -> Floats:
    along = (np.arange(length) + 0.5) / length
    bump = np.exp(-1 / (along * (1 - along)))
    return bump / bump.sum()
