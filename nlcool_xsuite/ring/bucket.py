"""The RF bucket of all the cavities together, and a bunch that is stationary in it.

A particle's energy of synchrotron motion is h = pζ²/2 + V(ζ). The bunch's density falls with it
as (1 − h/h₀)^μ, the usual form for protons. The edge h₀ is fixed, and μ gives the rms momentum
spread. So a small bunch is Gaussian in momentum, and one that fills the bucket has lighter tails.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtrit

from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from .rf import Voltage

_EDGE = 0.9
"""Of the bunch, as a share of the separatrix's energy."""
_GRID = 4001
_FLAT = 0.1
"""A bucket whose centre focuses less than this share of its mean is no harmonic one."""


class Bucket(NamedTuple):
    """Its potential V, from one wall to the other. ζ counts from the closed orbit."""

    zetas: Floats
    potentials: Floats
    """Zero at the lowest point."""
    period: float
    """[m]"""

    @staticmethod
    def of(voltage: Voltage, slip: float) -> "Bucket":
        """`slip` is what a turn adds to ζ [m], over pζ."""
        period = 2 * np.pi / voltage.wavenumbers[0]
        zetas = period * np.linspace(-1, 1, _GRID) ** 3  # Fine where a short bunch is.
        potentials = -voltage.integral(zetas) / slip
        left, right = np.split(potentials, [_GRID // 2])
        depth, centre = min(left.max(), right.max()) - potentials.min(), right[0] - potentials.min()
        is_off_centre = abs(voltage.gain(0.0)) > 0.02 * np.abs(voltage.amplitudes).sum()
        if is_off_centre or min(left.max(), right.max()) - right[0] < 0.1 * min(depth, centre):
            raise wrong_phase(slip, is_off_centre)
        inside = slice(left.argmax(), len(left) + right.argmax() + 1)
        return Bucket(zetas[inside], potentials[inside] - potentials[inside].min(), period)

    @property
    def depth(self) -> float:
        """The separatrix's energy."""
        return float(self.potentials[[0, -1]].min())

    @property
    def hump(self) -> float:
        """The potential at the centre, which a strong second harmonic lifts."""
        return float(np.interp(0, self.zetas, self.potentials))

    @property
    def is_harmonic(self) -> bool:
        """Whether small oscillations about the centre are those of a linear map."""
        near = 1e-3 * self.period
        rise = np.interp([-near, near], self.zetas, self.potentials).mean() - self.hump
        return bool(rise / near**2 > _FLAT * self.depth / (np.ptp(self.zetas) / 2) ** 2)

    def energies(self, zeta: Floats, pzeta: Floats) -> Floats:
        return pzeta**2 / 2 + np.interp(zeta - self.whole(zeta), self.zetas, self.potentials)

    def whole(self, zeta: Floats) -> Floats:
        """The part of ζ that the RF cannot see."""
        middle = self.zetas[[0, -1]].mean()
        return self.period * np.round((np.nan_to_num(zeta) - middle) / self.period)

    def bunch(self, spread: float, normal: Floats) -> tuple[Floats, Floats, float]:
        """ζ and pζ from two rows of normal deviates, and the rms pζ that the bucket can hold."""
        edge = _EDGE * self.depth
        held = np.flatnonzero(self.potentials < min(edge, 40 * spread**2))
        first, last = max(held[0] - 1, 0), min(held[-1] + 1, len(self.zetas) - 1)
        edges = np.linspace(self.zetas[first], self.zetas[last], _GRID)

        def room(zeta: Floats) -> Floats:
            return np.maximum(1 - np.interp(zeta, self.zetas, self.potentials) / edge, 0)

        rooms = room((edges[1:] + edges[:-1]) / 2)

        def shares(power: float) -> Floats:
            density = (rooms / rooms.max()) ** (power + 0.5)
            return density / density.sum()

        def excess(power: float) -> float:
            return float(2 * edge * shares(power) @ rooms) / (2 * power + 3) / spread**2 - 1

        power = brentq(excess, 0, 2 * edge / spread**2) if excess(0) > 0 else 0.0
        zeta = np.interp(ndtr(normal[0]), np.append(0, np.cumsum(shares(power))), edges)
        # At each ζ the momentum has a symmetric beta law, which is Student's in disguise.
        student = stdtrit(2 * power + 2, ndtr(normal[1]))
        pzeta = student * np.sqrt(2 * edge * room(zeta) / (2 * power + 2 + student**2))
        return zeta, pzeta, spread * (1 + excess(power)) ** 0.5


def wrong_phase(slip: float, is_off_centre: bool) -> CoolingError:
    side, phase = ("above", "180° (lag = 0.5 in MAD-X)") if slip < 0 else ("below", "0")
    fault = "changes the reference particle's energy" if is_off_centre else "is the unstable one"
    return CoolingError(
        f"the RF phase {fault}: this ring is {side} transition, where a stored beam needs the "
        f"main cavities at a phase of {phase}; change their lag, or switch them off"
    )
