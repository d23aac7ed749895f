"""Bunches that each act on themselves, while they go round the ring side by side."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend import raw
from ..backend.contexts import in_threads
from ..backend.kernels import ALIVE
from ..base.arrays import Floats, Integers
from ..base.exceptions import InputError
from ..lattice import kernel
from ..lattice.kernel import STATES, Batch, Flight, Part
from ..lattice.maps import Maps
from ..lattice.table import FusedLattice
from .pushing import ALIGNED, Pusher

_TURNS_PER_ROUND = 256
"""Threads meet so often, so that Ctrl-C is heard."""


class _Layout:
    """Living particles by bunch, each bunch padded to whole blocks."""

    def __init__(self, particles: xt.Particles, labels: Integers) -> None:
        slots = raw.by_id(particles)
        weights, self.alive = raw.read(particles, "weight"), raw.read(particles, "state") > 0
        if np.any(raw.read(particles, "chi")[self.alive] != 1):
            raise InputError("collective forces are tracked for one species, with chi = 1")
        self.slots, self.weights = [], []
        for own in (slots[labels == each] for each in np.unique(labels)):
            if len(living := own[self.alive[own]]):
                self.slots.append(living)
                shares = weights[living] / weights[own].sum()
                self.weights.append(np.pad(shares, (0, -len(living) % ALIGNED)))


class _Crew:
    """The bunches of one thread, in one array. The exposed go through the elements beside it."""

    def __init__(
        self,
        batch: Batch,
        members: Sequence[Integers],
        weights: Sequence[Floats],
        tables: tuple[FusedLattice, FusedLattice],
        is_exposed: np.ndarray,
        pusher: Pusher,
    ) -> None:
        edges = np.cumsum([0, *map(len, weights)])
        self.members = np.concatenate(members)
        self._columns = np.concatenate(
            [a + np.arange(len(x)) for a, x in zip(edges, members, strict=False)]
        )
        filled = np.zeros(edges[-1], int)
        filled[self._columns] = self.members
        self._part = Part(tables[0], batch.take(filled))
        self._states, self._lost_turn, self._lost_place = self._part.views()
        self._lost_turn[np.setdiff1d(np.arange(edges[-1]), self._columns)] = -ALIVE
        self._pushes = [
            pusher.of_bunch(self._states[:, a:b], self._lost_turn[a:b], own)
            for (a, b), own in zip(pairwise(edges), weights, strict=True)
        ]
        self._exposed, self._offset = self._columns[is_exposed[self.members]], len(tables[0].places)
        self._escort = Part(tables[1], batch.take(filled[self._exposed]))

    def walk(self, turn: int, num_turns: int) -> None:
        some, (states, lost_turn, lost_place) = self._exposed, self._escort.views()
        if count := len(some):
            states[:, :count] = self._states[:, some]
            self._escort.walk(turn, num_turns)
        self._part.walk(turn, num_turns)
        if count:
            self._states[:, some], self._lost_turn[some] = states[:, :count], lost_turn[:count]
            self._lost_place[some] = lost_place[:count] + self._offset

    def push(self, turn: int) -> None:
        for push in self._pushes:
            push(turn)

    def read(self) -> Flight:
        return Flight._make(each[..., self._columns] for each in self._part.read())


class FusedBunches:
    """Through the fused kernel, on the host. A bunch has one thread, so none changes its bits."""

    def __init__(
        self,
        particles: xt.Particles,
        labels: Integers,
        pusher: Pusher,
        table: FusedLattice,
        maps: Maps | None,
        threads: int,
    ) -> None:
        self._start, self._pace, layout = particles, pusher.pace, _Layout(particles, labels)
        batch = Batch.of(particles)._replace(context=xo.context_default)
        self._first = self._turn = batch.turn
        ranks, ids = np.cumsum(layout.alive) - 1, raw.living(particles, "particle_id")
        tables = maps.mapped.table if maps else table, table
        self._places = np.vstack([each.places for each in tables])
        is_exposed = np.isin(ids, maps.exposed_ids if maps else ())
        members, count = [ranks[each] for each in layout.slots], min(threads, len(layout.slots))
        self._crews = [
            _Crew(batch, members[n::count], layout.weights[n::count], tables, is_exposed, pusher)
            for n in range(count)
        ]

    def advance(self, num_turns: int) -> None:
        end = self._turn + num_turns

        def work(crew: _Crew) -> None:
            for turn, count, is_due in legs:
                crew.walk(turn, count)
                if is_due:
                    crew.push(turn + count)

        while self._turn < end:
            stop = min(end, self._turn + _TURNS_PER_ROUND)
            legs, self._turn = _legs(self._turn, stop, self._pace.turns), stop
            in_threads(work, self._crews)

    def flight(self) -> Flight:
        """Of the particles that were alive at the start, in their order."""
        return Flight.merged([x.read() for x in self._crews], [x.members for x in self._crews])

    def particles(self) -> xt.Particles:
        landed = raw.on_host(self._start)
        kernel.land(landed, self.flight(), self._places, self._turn - self._first)
        return landed


def track_slowly(
    move: Callable[[int], object],
    particles: xt.Particles,
    labels: Integers,
    pusher: Pusher,
    num_turns: int,
) -> None:
    """Likewise in place, with any other way round the ring."""
    first = int(raw.living(particles, "at_turn").max(initial=0))
    for turn, count, is_due in _legs(first, first + num_turns, pusher.pace.turns):
        move(count)
        if is_due and len(raw.living(particles, "state")):
            layout = _Layout(particles, labels)
            states = np.array([raw.read(particles, name) for name in STATES])
            for slots, weights in zip(layout.slots, layout.weights, strict=True):
                own, lost_turn = np.zeros((len(STATES), len(weights))), np.zeros(len(weights), int)
                own[:, : len(slots)], lost_turn[: len(slots)] = states[:, slots], ALIVE
                pusher.of_bunch(own, lost_turn, weights)(turn + count)
                states[:, slots] = own[:, : len(slots)]
            raw.write(particles, dict(zip(STATES[:5], states, strict=False)))


def _legs(first: int, end: int, interval: int) -> list[tuple[int, int, bool]]:
    """The first turn and the turns of each, and whether a kick follows. Kicks are mid-interval."""
    due = range(first + 1 + (interval // 2 - first - 1) % interval, end + 1, interval)
    return [(a, b - a, b in due) for a, b in pairwise(sorted({first, *due, end}))]
