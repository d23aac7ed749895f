"""The floor that Liouville's theorem sets under the cooling ratio of a decohered beam."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial import KDTree

from ..base.arrays import Complexes, Floats
from ..base.exceptions import InputError

_NEIGHBOURS = 24


def liouville_floor(actions: ArrayLike, num_shells: int | None = None) -> float:
    """The lowest cooling ratio that any drive can give a decohered beam.

    The beam is cut into shells of equal population, which are stacked from the origin with the
    densest first.

    Args:
        actions: The true action [m] of each particle.
        num_shells: By default 2n^(1/3) for n particles. With more, sampling noise makes some shells
            look too dense.

    Returns:
        The mean action of the stacked beam, over that of the given one.
    """
    sample = np.asarray(actions, float).ravel()
    if not (sample.size and np.isfinite(sample).all() and sample.min() >= 0 and sample.any()):
        raise InputError("actions must be finite, not negative, and not all zero")
    num_shells = num_shells or round(2 * sample.size ** (1 / 3))
    shells = np.array_split(np.sort(sample), min(num_shells, sample.size))
    inner = [(below[-1] + above[0]) / 2 for below, above in pairwise(shells)]
    edges = np.array([sample.min(), *inner, sample.max()])
    widths, populations = np.diff(edges), np.array([len(shell) for shell in shells])
    # A shell in a tail is densest at one edge, and is restacked with that edge inwards.
    depths = np.array([shell.mean() for shell in shells]) - edges[:-1]
    depths = np.minimum(depths, widths - depths)
    order = np.argsort(widths / populations)
    stacked = np.cumsum(widths[order]) - widths[order] + depths[order]
    return max(0.0, float(np.average(stacked, weights=populations[order]) / sample.mean()))


def restacked(points: Complexes, weights: Floats) -> float:
    """The floor for any distribution of x̂ − i p̂, from each point's distance to its neighbours."""
    rows, shares = np.array([points.real, points.imag]), weights / weights.sum()
    mean = shares @ np.abs(points) ** 2 / 2
    moments = np.cov(rows, aweights=shares, ddof=0) if len(points) > 2 else np.zeros((2, 2))
    if (emittance := max(np.linalg.det(moments), 0) ** 0.5) < 1e-6 * mean:
        return 0.0
    round_ = np.linalg.solve(np.linalg.cholesky(moments), rows).T * emittance**0.5
    distances, near = KDTree(round_).query(round_, min(_NEIGHBOURS, len(points) - 1) + 1)
    room = distances[:, -1] ** 2 / 2 / (shares[near[:, 1:]].sum(axis=1) + 1e-300)
    order = np.argsort(room)
    widths = (room * shares)[order]
    return float(min(shares[order] @ (np.cumsum(widths) - widths / 2), emittance) / mean)


def kicked_actions(action: float, emittance: float, quantiles: ArrayLike) -> Floats:
    """The distribution of the action in a Gaussian beam that has been kicked.

    2J/ε follows a non-central χ² law with two degrees of freedom.

    Args:
        action: That of the kick [m].
        emittance: The beam's geometric emittance ε [m] before the kick.
        quantiles: Shares of the beam, from 0 to 1.

    Returns:
        The actions [m] below which those shares lie.
    """
    return emittance / 2 * special.chndtrix(quantiles, 2, 2 * action / emittance)


def kicked_floor(num_sigmas: ArrayLike) -> Floats:
    """The Liouville floor of a Gaussian beam that has been kicked and has fully decohered.

    Args:
        num_sigmas: The amplitude of the kick [σ], which is √(2J/ε).

    Returns:
        The lowest cooling ratio that any drive can give.
    """

    def floor(n: float) -> float:
        actions = np.linspace(max(n - 9, 0) ** 2, (n + 9) ** 2, 200_001) / 2
        radius = np.sqrt(2 * actions)
        density = np.sort(np.exp(-((radius - n) ** 2) / 2) * special.i0e(radius * n))[::-1]
        return float(np.average(actions - actions[0], weights=density) / (1 + n**2 / 2))

    return np.vectorize(floor)(num_sigmas)
