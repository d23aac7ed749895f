"""What becomes of an orbit when the separatrix sweeps across it, along any path (λ, μ)."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats
from .orbits import Region
from .separatrix import area_derivatives, areas, critical_mu

_PATH_SAMPLES = 8192
_NEGLIGIBLE_PROBABILITY = 1e-6
# G1 and G2 hold the orbits smaller than their area, and the outside those larger than A3.
_INWARD = np.array([-1.0, 1.0, 1.0])


def capture_probabilities(
    lambda_: ArrayLike, mu: ArrayLike, lambda_rate: ArrayLike = 1.0, mu_rate: ArrayLike = 0.0
) -> tuple[Floats, Floats]:
    """The chances that G1 and G2 capture a particle which meets the separatrix from outside.

    Args:
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].
        lambda_rate: dλ/dt [m/turn]. By default 1; only the ratio of the two rates and their signs
            matter.
        mu_rate: dμ/dt [m^1.5/turn]. By default 0.

    Returns:
        P₁ and P₂. Both are zero where the separatrix shrinks, since it then captures nothing.
    """
    by_lambda, by_mu = area_derivatives(lambda_, mu)
    lambda_dot, mu_dot = np.asarray(lambda_rate, float), np.asarray(mu_rate, float)
    with np.errstate(invalid="ignore", divide="ignore"):
        growth1, growth2, growth3 = (
            first * lambda_dot + np.where(mu_dot == 0, 0, second * mu_dot)
            for first, second in zip(by_lambda, by_mu, strict=True)
        )
        p1, p2 = (np.where(growth3 > 0, np.clip(g / growth3, 0, 1), 0) for g in (growth1, growth2))
    return p1, p2


def final_action(action: ArrayLike, lambdas: ArrayLike, mus: ArrayLike) -> Floats:
    """What an infinitely slow drive does to a particle, along any path in (λ, μ).

    An orbit keeps its area until its region can no longer hold it. It then joins each growing
    region with a probability in proportion to that growth, and takes on that region's area.

    Args:
        action: The particle's action [m] at the start.
        lambdas: λ [m] at the corners of the path, which are joined by straight lines.
        mus: μ [m^1.5] at those corners.

    Returns:
        The expected adiabatic invariant [m]. It is the action if the path ends with the dipole off.
    """
    borders = _borders(lambdas, mus)
    growth = np.maximum(np.gradient(borders, axis=1) * _INWARD[:, None], 0.0)

    def follow(area: float, region: int, start: int, weight: float) -> float:
        room = _INWARD[region] * (borders[region, start:] - area)
        step = int(np.argmax(room[1:] < 0)) if len(room) > 1 else 0
        if len(room) < 2 or room[step + 1] >= 0 or weight < _NEGLIGIBLE_PROBABILITY:
            return weight * area
        share = room[step] / (room[step] - room[step + 1]) if room[step] > 0 else 0.0
        around, mix = slice(start + step, start + step + 2), np.array([1 - share, share])
        odds = growth[:, around] @ mix
        odds[region] = 0.0
        if not odds.any():
            return follow(area, region, start + step + 1, weight)
        return sum(
            follow(borders[to, around] @ mix, to, start + step + 1, weight * odds[to] / odds.sum())
            for to in map(int, np.flatnonzero(odds))
        )

    def from_start(area: float) -> float:
        inside = Region.G1 if area < borders[Region.G1, 0] else Region.G2
        return follow(area, Region.OUTSIDE if area >= borders[0, 0] else inside, 0, 1.0)

    distinct, inverse = np.unique(np.asarray(action, float), return_inverse=True)
    finals = np.array([from_start(2 * np.pi * each) for each in distinct]) / (2 * np.pi)
    return finals[inverse]


def cooling_range(lambdas: ArrayLike, mus: ArrayLike) -> tuple[float, float]:
    """The band of actions that an infinitely slow drive cools, around the one that it cools best.

    Args:
        lambdas: λ [m] at the corners of the path, which are joined by straight lines.
        mus: μ [m^1.5] at those corners.

    Returns:
        The least and the greatest action [m], or NaN if the path cools none.
    """
    actions = np.linspace(0, 0.6 * np.max(np.asarray(lambdas)), 1201)[1:]
    ratios = final_action(actions, lambdas, mus) / actions if actions[0] > 0 else np.ones(1)
    best = int(np.argmin(ratios))
    warm = np.concatenate([[-1], np.flatnonzero(ratios >= 1 - 1e-9), [len(ratios)]])
    if best in warm:
        return np.nan, np.nan
    return float(actions[warm[warm < best][-1] + 1]), float(actions[warm[warm > best][0] - 1])


def _borders(lambdas: ArrayLike, mus: ArrayLike) -> Floats:
    """A3, A1 and A2 (the order of `Region`) at close samples along the path."""
    corners = np.arange(np.size(lambdas))
    along = np.linspace(0, corners[-1], corners[-1] * -(-_PATH_SAMPLES // corners[-1]) + 1)
    lambda_ = np.maximum(np.interp(along, corners, np.asarray(lambdas, float)), 1e-100)
    mu = np.abs(np.interp(along, corners, np.asarray(mus, float)))
    # Past the critical μ, G1 is empty and A2 = A3, so a crossing changes nothing.
    a1, a2, a3 = areas(lambda_, np.minimum(mu, critical_mu(lambda_)))
    return np.array([a3, a1, a2])
