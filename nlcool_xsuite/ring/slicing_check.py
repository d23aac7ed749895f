"""What slicing must keep and no trim can mend: the orbit, β all round, Qs and who survives."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import xtrack as xt

from ..backend import lines
from ..base.arrays import Floats, Integers
from . import likeness
from .measurement_copy import measurement_copy
from .optics import Optics

ORBIT, BEATING, SYNCHROTRON, SURVIVORS = "the orbit", "β all round", "Qs", "the survivors"

_LEAST_DRIFT = 0.02
"""[m]. In a shorter one, a displaced magnet may stand on the other side of the middle."""


class StaticCopy:
    """A measurement copy with its cavities switched off, so that the momentum never changes."""

    def __init__(self, line: xt.Line) -> None:
        self.line = measurement_copy(line, static=True)
        cavities = (each for each in self.line.element_dict.values() if isinstance(each, xt.Cavity))
        self._voltages = [(each, each.voltage) for each in cavities if each.voltage]
        for cavity, _ in self._voltages:
            cavity.voltage = 0.0

    def synchrotron_tune(self, orbit: xt.Particles) -> float:
        if not self._voltages:
            return 0.0
        with self._powered(), lines.flag_raised(self.line, "XS_FLAG_IGNORE_LOCAL_APERTURE"):
            return likeness.synchrotron_tune(likeness.one_turn_matrix(self.line, orbit))

    @contextmanager
    def _powered(self) -> Iterator[None]:
        for cavity, voltage in self._voltages:
            cavity.voltage = voltage
        try:
            yield
        finally:
            for cavity, _ in self._voltages:
                cavity.voltage = 0.0


class Observables(NamedTuple):
    positions: Floats
    """The middles of the thick ring's drifts [m], where the orbit and β are compared."""
    probes: Floats | None
    """The particles whose survival is compared. None if the ring has no aperture."""
    orbit: Floats
    betas: Floats
    synchrotron_tune: float
    survivors: Integers

    @staticmethod
    def of(copy: StaticCopy, optics: Optics, like: "Observables | None" = None) -> "Observables":
        """At the places and with the probes of `like`, if that is given."""
        line, twiss, closed = copy.line, optics.twiss, optics.twiss.particle_on_co
        if like:
            positions, probes = like.positions, like.probes
        else:
            is_drift = [isinstance(lines.element(line, n), xt.Drift) for n in line.element_names]
            lengths = np.diff(twiss.s) * is_drift
            positions = (twiss.s[:-1] + lengths / 2)[lengths > _LEAST_DRIFT]
            probes = likeness.rays(line, closed)
        survivors = np.zeros(1, int) if probes is None else likeness.survivors(line, probes)
        optical = likeness.optics_at(twiss, positions)
        return Observables(positions, probes, *optical, copy.synchrotron_tune(closed), survivors)

    def misses(self, other: "Observables", has_equal_tunes: bool) -> dict[str, tuple[float, float]]:
        """By name, how far the other is off, and the bound on that."""
        peak, tune = np.abs(self.orbit).max(initial=0), self.synchrotron_tune
        # At equal tunes any mixture of the planes is a mode, so β is not defined.
        beating = np.abs(other.betas / self.betas - 1).max(initial=0) * (not has_equal_tunes)
        return {
            ORBIT: (np.abs(other.orbit - self.orbit).max(initial=0), 2e-6 + 0.02 * peak),
            BEATING: (beating, 0.03),
            SYNCHROTRON: (other.synchrotron_tune - tune, 1e-5 + 0.01 * abs(tune)),
            SURVIVORS: (np.abs(other.survivors - self.survivors).max(), 1),
        }
