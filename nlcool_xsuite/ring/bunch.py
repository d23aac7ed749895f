"""A bunch that is stationary in a sinusoidal RF bucket.

Its density falls with the energy h of synchrotron motion as (1 − h/h₀)^μ, the usual form for
protons. The edge h₀ is fixed, and μ gives the rms momentum spread. So a small bunch is Gaussian,
and one that fills the bucket has lighter tails. Energies are over that of the separatrix.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipe, ellipj, ellipk

from ..base.arrays import Floats

_EDGE = 0.9
_GRID = 4000


def stationary_bunch(spread: float, normal: Floats) -> tuple[Floats, float]:
    """Rows of half the RF phase and of the momentum, and the rms momentum that the bucket holds.

    Args:
        spread: The rms momentum that is asked for. Momenta are over the bucket's half height.
        normal: Two rows of normal deviates, of which a small bunch is a multiple.
    """
    edges = np.linspace(0, min(_EDGE, 40 * spread**2), _GRID + 1)
    energies = (edges[1:] + edges[:-1]) / 2
    periods = ellipk(energies)
    squares = np.where(energies < 1e-5, energies / 2, ellipe(energies) / periods - 1 + energies)

    def shares(power: float) -> Floats:
        density = periods * np.exp(power * np.log1p(-energies / _EDGE))
        return density / density.sum()

    def excess(power: float) -> float:
        return float(shares(power) @ squares) / spread**2 - 1

    power = brentq(excess, 0, 2 / spread**2) if excess(0) > 0 else 0.0
    below = -np.expm1(-np.sum(normal**2, axis=0) / 2)
    energy = np.interp(below, np.append(0, np.cumsum(shares(power))), edges)
    sine, cosine, _, _ = ellipj(np.arctan2(*normal) * 2 / np.pi * ellipk(energy), energy)
    points = np.array([np.arcsin(energy**0.5 * sine), energy**0.5 * cosine])
    return points, spread * (1 + excess(power)) ** 0.5
