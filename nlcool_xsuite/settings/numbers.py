"""The few numbers of a ring that decide how well a drive can work, and measuring them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ..base.arrays import Floats
from ..base.progress import stage
from ..ring.optics import Optics
from ..ring.slicing_check import StaticCopy
from ..ring.trims import Parameters
from .perturbation import Lenses


class Numbers(NamedTuple):
    """The driven plane's come first. Each is a number, or an array over many settings."""

    tune: Any
    other_tune: Any
    chromaticity: Any
    other_chromaticity: Any
    second_chromaticity: Any
    detuning: Any
    """dQ/dJ [1/m], as a secant to the beam's action."""
    cross_detuning: Any
    other_detuning: Any
    synchrotron_tune: Any
    slip_factor: Any

    @property
    def tunes(self) -> Floats:
        return np.array(self[:2])

    def named(self, plane: str) -> dict[str, float]:
        """By the names of a simple ring's knobs."""
        own, other = plane, "xy".replace(plane, "")
        names = [f"q{own}", f"q{other}", f"dq{own}", f"dq{other}", f"ddq{own}", f"det_{own * 2}"]
        names += ["det_xy", f"det_{other * 2}", "qs", "slip_factor"]
        return dict(zip(names, map(float, self), strict=True))


class Reading:
    """A line as it stands, thick or thin. It needs no tori, so any stable ring has one."""

    def __init__(self, optics: Optics, synchrotron_tune: float = 0.0) -> None:
        """Optics with the cavities off do not know the `synchrotron_tune`."""
        self.optics = optics
        self._synchrotron_tune = optics.longitudinal.synchrotron_tune or abs(synchrotron_tune)

    @staticmethod
    @stage("Measuring the ring")
    def of(line: xt.Line, plane: str) -> "Reading":
        optics = Optics((static := StaticCopy(line)).line, plane, chromatic=True)
        return Reading(optics, static.synchrotron_tune(optics.twiss.particle_on_co))

    @cached_property
    def lenses(self) -> Lenses:
        return Lenses(self.optics)

    @stage("Measuring the ring")
    def numbers(self, action: float) -> Numbers:
        """The detunings are from tracking, and from theory where no regular orbit gives them."""
        optics = self.optics
        found, motion = Parameters.of(optics, 0, action), optics.longitudinal
        way = 1 if optics.plane == "x" else -1
        detunings = np.full(3, np.nan) if found.detunings is None else found.detunings
        if np.isnan(detunings).any():
            theory = self.lenses.detunings()[[*[0, 1][::way], 2]]
            detunings = np.where(np.isnan(detunings), theory, detunings)
        chromaticity, other_chromaticity = pair = found.chromaticities[::way]
        if self._synchrotron_tune and (slip := motion.slip_factor * optics.circumference):
            # RF makes up for a longer orbit with momentum, which the chromaticity turns into tune.
            detunings = detunings + 2 * np.pi * np.array([*pair**2, pair.prod()]) / slip
        own, other, cross = detunings
        chromatic = chromaticity, other_chromaticity, motion.second_chromaticity
        bunch = self._synchrotron_tune, motion.slip_factor
        return Numbers(*optics.tunes, *chromatic, own, cross, other, *bunch)
