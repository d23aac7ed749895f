"""Free motion in a measurement copy, by the fused kernel where it can stand for the line."""

from functools import cached_property

import numpy as np
import xtrack as xt

from ..backend import lines
from ..base.arrays import Complexes, Floats
from ..lattice import kernel
from ..lattice.checking import Fusion
from ..lattice.kernel import Batch
from ..lattice.maps import Maps, Voyage
from ..lattice.operations import Unmapped
from ..lattice.table import FusedLattice
from .coordinates import Coordinates, linear_action
from .optics import COORDINATES, Optics

_STOCK_COST = 40
"""Of an element in `Line.track`, thick ones included, over that of a record of the kernel."""
_PHASES, _STEP = np.exp(2j * np.pi * np.arange(11) / 11), 1e-3


class Motion:
    def __init__(self, optics: Optics, threads: int | None = None) -> None:
        self.optics, self._threads = optics, threads

    @cached_property
    def _fusion(self) -> Fusion:
        return Fusion(self.optics.line)

    def _table_for(self, particles: xt.Particles) -> FusedLattice | None:
        table = None if kernel.obstacle(particles) else self._fusion.table_for(particles)
        return table if isinstance(table, FusedLattice) else None

    @cached_property
    def table(self) -> FusedLattice | None:
        return self._table_for(self.optics.particles(Coordinates.of([0.0])))

    @property
    def cost(self) -> int:
        """Of a particle-turn, in records of the fused kernel."""
        return self.table.cost if self.table else _STOCK_COST * len(self.optics.line.element_names)

    def orbits(self, start: Coordinates, num_turns: int) -> Coordinates:
        """Arrays of turns by particles that begin with `start`. NaN once lost."""
        particles, line = self.optics.particles(start), self.optics.line
        if table := self._table_for(particles):
            log = kernel.fly(table, Batch.of(particles), num_turns, self._threads, logged=True).log
            coordinates = np.array([log[:, kernel.STATES.index(name)] for name in COORDINATES])
        else:
            with self._fusion.lock:  # A line keeps one record, and threads may share a line.
                line.track(particles, num_turns=num_turns, turn_by_turn_monitor=True)
                record = line.record_last_track
            with np.errstate(invalid="ignore"):
                coordinates = np.array([getattr(record, name).T for name in COORDINATES])
            coordinates[:, record.state.T <= 0] = np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            return self.optics.normalised(coordinates)

    def steady_orbits(self, start: Coordinates, num_turns: int) -> Coordinates:
        """`orbits` at the momenta that make up for their length, so that the RF leaves them be."""
        optics = self.optics
        if optics.bunched and (slip := optics.longitudinal.slip_factor * optics.circumference):
            planes = optics.plane, "xy".replace(optics.plane, "")
            own, other = (optics.chromatic_twiss[f"dq{plane}"] for plane in planes)
            lead = 2 * np.pi * (own * start.actions + other * linear_action(start.other))
            start = start._replace(pzeta=start.pzeta + lead / slip)
            if self._has_rf_lens:
                start = start._replace(zeta=start.zeta + self._steady_zeta(start))
        return self.orbits(start, num_turns)

    @cached_property
    def _has_rf_lens(self) -> bool:
        elements = lines.elements_of(self.optics.line).values()
        return any(isinstance(each, xt.RFMultipole) for each in elements)

    def _steady_zeta(self, start: Coordinates) -> Floats:
        """Where the cavities give back the energy that an RF lens takes from each amplitude."""
        shape = 2, len(_PHASES), start.size
        driven, other, zeta, pzeta, weight = (np.broadcast_to(each, shape) for each in start)
        turned = driven * _PHASES[:, None], other * _PHASES[:, None] ** 3
        probes = *turned, zeta + np.array([0, _STEP])[:, None, None], pzeta, weight
        path = self.orbits(Coordinates._make(map(np.ravel, probes)), 2).pzeta
        here, ahead = (path[1] - path[0]).reshape(shape).mean(axis=1)
        with np.errstate(all="ignore"):
            return np.nan_to_num(_STEP * here / (here - ahead), posinf=0, neginf=0)

    def carry(self, start: Coordinates, num_turns: int, index: int = 0) -> Coordinates:
        """`start` after whole turns, by maps where they pay, and on to an element's entry."""
        particles, line = self.optics.particles(start), self.optics.line
        if table := self._table_for(particles):
            try:
                Maps(table, Voyage(particles, num_turns, care=0), self._threads).track(
                    particles, num_turns
                )
            except Unmapped:
                kernel.track(table, particles, num_turns, self._threads)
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
