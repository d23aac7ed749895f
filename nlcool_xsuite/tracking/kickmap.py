"""An explicit symplectic map of the plane, and fitting one to pairs of points."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ..base.arrays import Complexes, Floats

STAGES = 7
DEGREE = 5
STAGE_ANGLE = 2 * np.pi * 2 / STAGES


@dataclass(frozen=True, eq=False)
class KickMap:
    """Polynomial kicks at evenly spaced phases that add up to whole turns, then a rotation.

    Powers of x seen from n + 1 directions span all polynomials of degree n in x and p, so seven
    kicks of degree five can stand for any symplectic map to that order. Points are x − ip.
    """

    angle: float
    strengths: Floats
    """By stage, and by power of x from the second."""

    def __call__(self, points: Complexes) -> Complexes:
        for stage in self.strengths:
            points = (points - 1j * _kick(stage, points.real)) * np.exp(1j * STAGE_ANGLE)
        return points * np.exp(1j * self.angle)

    def inverse(self, points: Complexes) -> Complexes:
        points = points * np.exp(-1j * self.angle)
        for stage in self.strengths[::-1]:
            points = points * np.exp(-1j * STAGE_ANGLE)
            points = points + 1j * _kick(stage, points.real)
        return points

    def in_units_of(self, length: float) -> "KickMap":
        return KickMap(self.angle, self.strengths * length ** np.arange(1, DEGREE))

    @staticmethod
    def fit(before: Complexes, after: Complexes, angle: float, weights: Floats) -> "KickMap":
        """The map that best takes `before` to `after`, which should be of order one in size."""
        shape = (STAGES, DEGREE - 1)

        def misses(flat: Floats) -> Floats:
            miss = (weights * (KickMap(angle, flat.reshape(shape))(before) - after)).ravel()
            # Several sets of kicks make the same map. The last terms choose the weakest.
            return np.concatenate([miss.real, miss.imag, 1e-3 * flat])

        with np.errstate(over="ignore", invalid="ignore"):
            best = least_squares(misses, np.zeros(shape).ravel(), max_nfev=30)
        return KickMap(angle, best.x.reshape(shape))


def _kick(strengths: Floats, x: Floats) -> Floats:
    return x * x * np.polynomial.polynomial.polyval(x, strengths)
