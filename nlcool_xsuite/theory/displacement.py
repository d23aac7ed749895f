"""Phase-space displacement: an empty island, swept inwards, moves all that it passes outwards."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from .separatrix import CRITICAL_CHI, areas


def displacement(lambda_: ArrayLike, mu: ArrayLike) -> Floats:
    """The action [m] that a particle gains as G2 passes over it: A₂/2π."""
    return areas(lambda_, mu).a2 / (2 * np.pi)


def island_mu(lambda_: ArrayLike, step: ArrayLike) -> Floats:
    """The μ that gives this `displacement`, which must be below λ/2."""
    shares = np.divide(step, lambda_)
    if np.any((shares < 0) | (shares >= 0.5)):
        raise CoolingError("an island cannot displace by λ/2 or more; take a smaller step")
    roots = np.sqrt(CRITICAL_CHI) * np.linspace(0, 1, 2001)  # The area starts as the root of χ.
    return np.interp(shares, displacement(1.0, roots**2), roots) ** 2 * np.power(lambda_, 1.5)


def displaced_action(
    action: ArrayLike, inner: float, outer: float, step: float, passes: int
) -> Floats:
    """The action [m] after passes of an island of this `displacement`.

    In each, the action A₁/2π within the island falls from `outer` to `inner`.
    """
    actions = np.array(action, float)
    for _ in range(passes):
        actions += step * ((actions > inner) & (actions < outer))
    return actions
