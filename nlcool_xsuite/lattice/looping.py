"""Turns that begin after the line's first map, so that one map can span the line's end."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from .frames import Frame
from .kernel import Batch, Flight, fly
from .table import FusedLattice


class Loop(NamedTuple):
    entry: FusedLattice
    """From the start of the line to that of the loop."""
    table: FusedLattice
    way_out: FusedLattice
    """From the start of the loop to the end of the line."""
    wrapped: int
    """The first record of `table` that belongs to the next turn."""
    elements: FusedLattice
    """The loop with no map."""
    frame: Frame
    """At the start of the loop."""

    @property
    def places(self) -> Floats:
        return np.vstack([each.places for each in self[:3]])


class Looping:
    """A beam in a loop. It is only looked at on its way out, so no stop changes its bits."""

    def __init__(self, loop: Loop, threads: int | None) -> None:
        self._loop, self._threads = loop, threads
        self._seen: Batch | None = None
        self._within: Flight

    def fly(self, batch: Batch, num_turns: int) -> Flight:
        """As `kernel.fly`, with the losses at the loop's `places`."""
        (entry, table, way_out, wrapped, *_), seen = self._loop, self._seen
        first, last = batch.turn, batch.turn + num_turns - 1
        if seen and seen.turn == first and np.array_equal(seen.states, batch.states):
            within, first = self._within, first - 1
        else:
            within = fly(entry, batch, 1, self._threads)
        offset = len(entry.places)
        within = self._on(within, table, batch._replace(turn=first), last - first, offset)
        within.lost_turn[within.is_lost & (within.lost_place >= offset + 2 * wrapped)] += 1
        out = self._on(within, way_out, batch._replace(turn=last), 1, offset + len(table.places))
        left = ~out.is_lost
        self._within = Flight._make(each[..., left] for each in within)
        self._seen = batch._replace(states=out.states[:, left], turn=last + 1)
        return out

    def _on(
        self, so_far: Flight, table: FusedLattice, like: Batch, num_turns: int, offset: int
    ) -> Flight:
        left = ~so_far.is_lost
        more = fly(table, like._replace(states=so_far.states[:, left]), num_turns, self._threads)
        more = more._replace(lost_place=more.lost_place + offset)
        gone = Flight._make(each[..., ~left] for each in so_far)
        return Flight.merged([more, gone], [np.flatnonzero(left), np.flatnonzero(~left)])
