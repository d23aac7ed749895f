"""Phase-space displacement: an empty island, swept inwards, moves all that it passes outwards."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from .separatrix import CRITICAL_CHI, areas


def displacement(lambda_: ArrayLike, mu: ArrayLike) -> Floats:
    """How far a particle moves outwards as the empty island G2 is swept inwards past it.

    Args:
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].

    Returns:
        The action [m] that it gains, which is A₂/2π.
    """
    return areas(lambda_, mu).a2 / (2 * np.pi)


def island_mu(lambda_: ArrayLike, step: ArrayLike) -> Floats:
    """The inverse of `displacement`.

    Args:
        lambda_: The drive's detuning λ [m].
        step: The action [m] that a particle is to gain, below λ/2.

    Returns:
        The strength μ [m^1.5].
    """
    shares = np.divide(step, lambda_)
    if np.any((shares < 0) | (shares >= 0.5)):
        raise CoolingError("an island cannot displace by λ/2 or more; take a smaller step")
    roots = np.sqrt(CRITICAL_CHI) * np.linspace(0, 1, 2001)  # The area starts as the root of χ.
    return np.interp(shares, displacement(1.0, roots**2), roots) ** 2 * np.power(lambda_, 1.5)


def displaced_action(
    action: ArrayLike, inner: float, outer: float, step: float, passes: int
) -> Floats:
    """What Protocol H does to a particle.

    Args:
        action: The particle's action J [m] before the protocol.
        inner: The action [m] at which the island's inner side ends each pass.
        outer: The action [m] at which it starts.
        step: The action [m] that a particle between the two gains in a pass.
        passes: How often the island is swept.

    Returns:
        The final action [m].
    """
    actions = np.array(action, float)
    for _ in range(passes):
        actions += step * ((actions > inner) & (actions < outer))
    return actions
