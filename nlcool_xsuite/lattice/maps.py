"""A beam that goes through maps, while its most exposed particles go through the elements."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend import raw
from ..base.arrays import Floats, Integers
from ..base.progress import stage
from . import kernel
from .comparing import Fates, check_outcome, compared
from .frames import Frame
from .kernel import Batch, Flight, fly
from .looping import Looping
from .mapping import Mapped, Reach, least_cost, mapped
from .operations import Unmapped
from .table import FusedLattice

MISS = 5e-5
"""The rms by which maps may miss the elements in a turn, as a share of the largest amplitude."""

_FEWEST_EXPOSED, _SHARE_EXPOSED = 16, 1 / 256
_PLAIN_PILOTS, _STOPS, _MOST_POINTS = 16, 64, 2048
_FIT_COST, _FITS = 3e8, 3
"""In records."""
_LEAST_GAIN = 1.5


class Voyage(NamedTuple):
    """What maps are made for."""

    start: xt.Particles
    num_turns: int
    miss: float = MISS
    care: float = 1.0
    """A factor on the number of the most exposed particles, which go through the elements."""


def gain(table: FusedLattice, size: int, num_turns: float, cost: float | None = None) -> float:
    """How many times as fast maps of this `cost` would be, with their fit and their checks."""
    own = size * (cost or least_cost(table)) + _num_exposed(size) * table.cost
    return size * table.cost / (own + _FITS * _FIT_COST / max(num_turns, 1))


def needless(table: FusedLattice, size: int, num_turns: float, cost: float | None = None) -> str:
    """Why maps would save nothing, or ""."""
    if gain(table, size, num_turns, cost) >= _LEAST_GAIN:
        return ""
    is_short = _LEAST_GAIN * (cost or least_cost(table)) < table.cost
    return f"they would save nothing in so {'short a run' if is_short else 'small a ring'}"


def _num_exposed(size: int) -> int:
    return max(_FEWEST_EXPOSED, int(size * _SHARE_EXPOSED))


class Maps:
    """Fitted to one voyage through a table. `Unmapped` says why there are none."""

    def __init__(self, table: FusedLattice, voyage: Voyage, threads: int | None) -> None:
        self._table, self._voyage, self._threads = table, voyage, threads
        batch = Batch.of(voyage.start)._replace(context=xo.context_default)
        if cause := needless(table, batch.states.shape[1], voyage.num_turns):
            raise Unmapped(cause)
        with stage("Fitting the maps"):
            self._frame = Frame.closed(table.steady().open(), batch)
            order = _by_exposure(self._frame.sizes(batch.points), batch.points[4:])
            self._order = raw.living(voyage.start, "particle_id")[order]
            self._exposed = batch.take(order[: _num_exposed(len(order))])
            self.mapped = self._piloted(batch)
            some = self._exposed.take(slice(_FEWEST_EXPOSED)).beside(batch.evenly(_PLAIN_PILOTS))
            self._misses = compared(table, self.mapped.table, self._frame, some, voyage.miss)
            if loop := self.mapped.loop:
                entered = fly(loop.entry, some, 1)
                some = some._replace(states=entered.states[:, ~entered.is_lost])
                self._misses = compared(loop.elements, loop.table, loop.frame, some, voyage.miss)
        self._fly, self._places = self._way()
        self.by_element = int(self._exposed.states.shape[1] * voyage.care)

    @property
    def exposed_ids(self) -> Integers:
        """Those that go through the elements."""
        return self._order[: self.by_element]

    @property
    def summary(self) -> dict[str, Any]:
        maps = self.mapped.maps
        figures = {"number": len(maps), "order": max(each.order for each in maps)}
        figures["terms"] = sum(each.terms for each in maps)
        return figures | {"reach": min(each.reach for each in maps)} | self._misses._asdict()

    def track(self, particles: xt.Particles, num_turns: int) -> None:
        """Move the voyage's particles on, in place, as `kernel.track` does."""
        if not (num_turns and len(ids := raw.living(particles, "particle_id"))):
            return
        sorter = np.argsort(self._order)
        ranks = sorter[np.searchsorted(self._order, ids, sorter=sorter)]
        # Those that may stray share their blocks, so that they hold up no others.
        parts = np.split(np.argsort(ranks), [np.count_nonzero(ranks < self.by_element)])
        batch = Batch.of(particles)
        few = batch.take(parts[0])._replace(context=xo.context_default)
        exposed = fly(self._table, few, num_turns, self._threads)
        exposed = exposed._replace(lost_place=exposed.lost_place + len(self._places))
        rest = self._fly(batch.take(parts[1]), num_turns)
        places = np.vstack([self._places, self._table.places])
        kernel.land(particles, Flight.merged([exposed, rest], parts), places, num_turns)

    def checked(self, ended: xt.Particles, collimators: Collection[int] = ()) -> str:
        """Hold the exposed particles at the voyage's end to what the maps make of them.

        Returns:
            A doubt, if only the elements lost any particles. It may be chance.
        """
        if not self.by_element:
            return ""
        ids, wanted = raw.read(ended, "particle_id"), list(collimators)
        slots = (used := raw.by_id(ended))[np.searchsorted(ids[used], self._order)]
        is_lost = raw.read(ended, "state")[slots] <= 0
        is_unwanted = is_lost & ~np.isin(raw.read(ended, "at_element")[slots], wanted)
        points = np.array([raw.read(ended, name)[slots] for name in kernel.CANONICAL])
        some = slice(self.by_element)
        ours = Fates(
            self._frame.sizes(np.where(is_lost, np.nan, points)[:, some]), is_unwanted[some]
        )
        twins = self._way()[0](self._exposed.take(some), self._voyage.num_turns)
        is_elsewhere = twins.is_lost & ~np.isin(self._places[twins.lost_place, 0], wanted)
        check_outcome(ours, Fates(self._frame.sizes(twins.points), is_elsewhere))
        if is_elsewhere.any() or not 0 < (count := is_unwanted.sum()) == ours.is_unwanted.sum():
            return ""
        return f"they lose no particle, and the elements {count} of the most exposed"

    def _way(self) -> tuple[Callable[[Batch, int], Flight], Floats]:
        """Through the maps, for one beam, and the places of its losses."""
        table, _, loop = self.mapped
        if loop:
            return Looping(loop, self._threads).fly, loop.places
        return partial(fly, table, threads=self._threads), table.places

    def _piloted(self, batch: Batch) -> Mapped:
        """Maps for all that a few particles reach on the voyage, which they scout through maps."""
        plain, turns = batch.evenly(_PLAIN_PILOTS), self._voyage.num_turns
        pilots = plain.beside(self._exposed)
        is_plain = np.arange(pilots.states.shape[1]) < plain.states.shape[1]
        beam = batch.evenly(_MOST_POINTS).points
        typical, extreme = [plain.points], [self._exposed.points]

        def fitted(loops: bool = False) -> Mapped:
            groups = beam, np.hstack(typical), np.hstack(extreme)
            shares = [
                np.full(x.shape[1], w / max(x.shape[1], 1))
                for x, w in zip(groups, (0.5, 0.5, 0), strict=True)
            ]
            reach = Reach(np.hstack(groups), np.concatenate(shares))
            found = mapped(self._table, self._frame, batch, reach, self._voyage.miss, loops)
            if needless(self._table, batch.states.shape[1], turns, found.table.cost):
                raise Unmapped("those that hold this beam are hardly quicker than the elements")
            return found

        maps, wasted, patience = fitted(), 0, _FIT_COST
        for step in np.diff(np.unique(np.linspace(0, turns, _STOPS + 1).astype(int))).tolist():
            flight = fly(maps.table, pilots, step, self._threads)
            left = ~flight.is_lost
            typical.append(flight.points[:, left & is_plain])
            extreme.append(flight.points[:, left & ~is_plain])
            pilots = pilots._replace(states=flight.states[:, left], turn=pilots.turn + step)
            is_plain, wasted = is_plain[left], wasted + flight.strayed.max(initial=0) * len(left)
            if wasted > patience:
                maps, wasted, patience = fitted(), 0, 2 * patience
        return fitted(loops=True)


def _by_exposure(sizes: Floats, longitudinal: Floats) -> Integers:
    """In turn the furthest out in x, in y, along the bunch, and in all three together."""
    offsets = longitudinal - longitudinal.mean(axis=1, keepdims=True)
    swings = np.linalg.norm(offsets / (offsets.std(axis=1, keepdims=True) + 1e-300), axis=0)
    ranks = np.argsort(np.argsort(-np.array([*sizes[:2], swings]), kind="stable"), kind="stable")
    overall = np.argsort(np.argsort(np.log1p(ranks).sum(axis=0), kind="stable"), kind="stable")
    return np.argsort(np.minimum(ranks.min(axis=0), overall), kind="stable")
