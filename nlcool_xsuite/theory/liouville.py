"""The floor that Liouville's theorem sets under the cooling ratio of a decohered beam."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..base.arrays import Floats
from ..base.exceptions import InputError


def liouville_floor(actions: ArrayLike, num_shells: int | None = None) -> float:
    """The lowest cooling ratio that any drive can give a beam with these true actions [m].

    The beam is cut into shells of equal population, which are stacked from the origin with
    the densest first. Sampling noise makes some shells look too dense, so by default a
    sample of n particles gets only 2n^(1/3) of them.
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


def kicked_actions(action: float, emittance: float, quantiles: ArrayLike) -> Floats:
    """Quantiles of the action [m] of a Gaussian beam of this emittance after a kick to `action`.

    2J/ε follows a non-central χ² law with two degrees of freedom.
    """
    return emittance / 2 * special.chndtrix(quantiles, 2, 2 * action / emittance)


def kicked_floor(num_sigmas: ArrayLike) -> Floats:
    """The floor for a Gaussian beam kicked by `num_sigmas` = √(2J/ε) and fully decohered."""

    def floor(n: float) -> float:
        actions = np.linspace(max(n - 9, 0) ** 2, (n + 9) ** 2, 200_001) / 2
        radius = np.sqrt(2 * actions)
        density = np.sort(np.exp(-((radius - n) ** 2) / 2) * special.i0e(radius * n))[::-1]
        return float(np.average(actions - actions[0], weights=density) / (1 + n**2 / 2))

    return np.vectorize(floor)(num_sigmas)
