"""A history as the averaged theory sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import theory
from ..base.arrays import Complexes, Floats, Integers
from ..drive.mapping import Drive
from ..drive.schedule import Schedule
from .tori import Tori


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Arrays by sample and particle, worked out when first asked for."""

    turns: Integers
    points: Complexes
    """x̂ − i p̂ [√m]."""
    drive: Drive
    tori: Tori
    phase_advance: float = 0.0
    """From where the points are taken to the dipole [rad]."""
    felt: Schedule | None = None
    """The schedule against the ring's tune, if that moves."""

    @cached_property
    def rotating(self) -> Complexes:
        """X + iY [√m]: the true action and angle, in the frame that turns with the drive."""
        frame = self.drive.phase(self.turns) - self.phase_advance
        return self.tori.straighten(self.points) * np.exp(-1j * frame)[:, None]

    @cached_property
    def region(self) -> Integers:
        """Each particle's `theory.Region`. A lost one counts as outside."""
        return np.where(
            np.isfinite(self.rotating),
            theory.region(self.rotating, *self._parameters),
            theory.Region.OUTSIDE,
        )

    @cached_property
    def invariant(self) -> Floats:
        """The adiabatic invariant [m]: the area of each particle's frozen orbit, over 2π."""
        return theory.adiabatic_invariant(self.rotating, *self._parameters)

    @cached_property
    def capture_turn(self) -> Integers:
        """For each particle, the first sampled turn after it crossed into G1 or G2, or −1."""
        return np.where(
            self._captures.any(axis=0), self.turns[1:][self._captures.argmax(axis=0)], -1
        )

    @property
    def _captures(self) -> np.ndarray:
        lambdas, mus = self._parameters
        has_separatrix = np.abs(mus) < theory.critical_mu(lambdas)
        moved = (self.region[1:] != self.region[:-1]) & (self.region[1:] != theory.Region.OUTSIDE)
        return moved & has_separatrix[:-1]

    @property
    def _parameters(self) -> tuple[Floats, Floats]:
        return (self.felt or self.drive.schedule)(self.turns[:, None])
