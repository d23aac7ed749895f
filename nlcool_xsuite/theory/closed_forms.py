"""Closed forms for the paper's Protocols A (vary λ), B (vary μ) and C (vary both)."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from .crossing import capture_probabilities
from .separatrix import CRITICAL_CHI, area_derivatives, areas, critical_mu


class ProtocolCParameters(NamedTuple):
    lambda_star: Floats
    slope: Floats
    """μ′ = dμ/dλ, which is negative."""
    mu_max: Floats
    lambda_max: Floats


def capture_lambda(action: ArrayLike, mu_star: ArrayLike) -> Floats:
    """The detuning λ* at which the growing separatrix reaches a particle: A₃(λ*, μ*) = 2πJ.

    Args:
        action: The particle's action J [m] before the protocol.
        mu_star: The strength μ* [m^1.5] at the moment of capture.

    Returns:
        λ* [m].
    """
    actions, mus = np.broadcast_arrays(np.asarray(action, float), np.asarray(mu_star, float))
    valid = (mus > 0) & (mus < critical_mu(2 * actions))
    if not valid.all():
        first = actions[~valid].flat[0]
        raise CoolingError(
            f"no separatrix reaches the action {first:g} at mu_star = {mus[~valid].flat[0]:g}; "
            f"take mu_star between 0 and (4J/3)^1.5 = {critical_mu(2 * first):.4g}"
        )
    chi, targets = np.zeros(actions.shape), mus / actions**1.5
    for step in CRITICAL_CHI / 2.0 ** np.arange(1, 80):  # Bisection, of all at once.
        tried = chi + step
        chi = np.where(tried * _lambda_per_action(tried) ** 1.5 < targets, tried, chi)
    return actions * _lambda_per_action(chi)


def protocol_a_action(action: ArrayLike, mu_star: ArrayLike) -> Floats:
    """The mean action after Protocol A, (P₁A₁ + P₂A₂)/2π, if λ is swept far enough to capture.

    Args:
        action: The particle's action J [m] before the protocol.
        mu_star: The strength μ* [m^1.5] at the moment of capture.

    Returns:
        The final action [m], averaged over the two regions that can capture the particle.
    """
    lambda_star = capture_lambda(action, mu_star)
    p1, p2 = capture_probabilities(lambda_star, mu_star)
    a1, a2, _ = areas(lambda_star, mu_star)
    return (p1 * a1 + p2 * a2) / (2 * np.pi)


@cache
def protocol_a_optimum() -> tuple[float, float]:
    """The best that Protocol A can do.

    Returns:
        The cooling ratio, and the dimensionless χ = μ*/λ*^1.5 that gives it.
    """

    def ratio(chi: float) -> float:
        action = 1 / _lambda_per_action(chi)
        return float(protocol_a_action(action, chi) / action)

    best = minimize_scalar(ratio, bounds=(0.01, 0.5), options={"xatol": 1e-9})
    return float(best.fun), float(best.x)


def protocol_b_action(action: ArrayLike, lambda_star: ArrayLike) -> Floats:
    """The action after Protocol B, abs(2J − λ*/2), if μ rises far enough to capture.

    No separatrix reaches a particle above λ*/2, so such a particle keeps its action.

    Args:
        action: The particle's action J [m] before the protocol.
        lambda_star: The detuning λ* [m] at the moment of capture.

    Returns:
        The final action [m].
    """
    actions, half = np.asarray(action, float), np.divide(lambda_star, 2)
    return np.where(actions <= half, np.abs(2 * actions - half), actions)


def protocol_b_range(lambda_star: ArrayLike) -> tuple[Floats, Floats]:
    """The actions that Protocol B cools.

    Args:
        lambda_star: The detuning λ* [m] at the moment of capture.

    Returns:
        The least and the greatest [m], which are λ*/6 and λ*/2.
    """
    return np.divide(lambda_star, 6), np.divide(lambda_star, 2)


def protocol_b_transport(
    lambda_star: float, mu1: float, num_points: int = 256
) -> tuple[Floats, Floats]:
    """The path of Protocol B's second phase, which moves the island G2 inwards at a fixed area.

    It ends where G1 vanishes, at λ = A₂/π.

    Args:
        lambda_star: The detuning λ* [m] at the moment of capture.
        mu1: The strength μ₁ [m^1.5] at the end of the first phase.
        num_points: Along the path. By default 256.

    Returns:
        λ [m] and μ [m^1.5] at each point.
    """
    if not 0 < mu1 < critical_mu(lambda_star):
        raise CoolingError(
            f"no separatrix at lambda_star = {lambda_star:g} with mu1 = {mu1:g}; "
            f"take mu1 between 0 and (2λ*/3)^1.5 = {critical_mu(lambda_star):.4g}"
        )
    first = mu1 / lambda_star**1.5
    chi = first * (CRITICAL_CHI / first) ** np.linspace(0, 1, num_points)
    lambdas = areas(lambda_star, mu1).a2 / areas(1.0, chi).a2
    return lambdas, chi * lambdas**1.5


def protocol_c_action(action: ArrayLike, mu_star: ArrayLike) -> Floats:
    """The action after Protocol C, (λ* − 2J)/2, of the particle that the protocol is made for.

    Args:
        action: The particle's action J [m] before the protocol.
        mu_star: The strength μ* [m^1.5] at the moment of capture.

    Returns:
        The final action [m].
    """
    return capture_lambda(action, mu_star) / 2 - np.asarray(action)


def protocol_c_parameters(action: ArrayLike, mu_star: ArrayLike) -> ProtocolCParameters:
    """Protocol C's straight path through (λ*, μ*), along which A₂ stands still at the capture.

    Args:
        action: The particle's action J [m] before the protocol.
        mu_star: The strength μ* [m^1.5] at the moment of capture.

    Returns:
        A named tuple of `lambda_star` [m], the `slope` dμ/dλ [√m], and the path's ends
        `mu_max` [m^1.5] and `lambda_max` [m].
    """
    lambda_star = capture_lambda(action, mu_star)
    by_lambda, by_mu = area_derivatives(lambda_star, mu_star)
    slope = -by_lambda.a2 / by_mu.a2
    mu_max = np.asarray(mu_star) - slope * lambda_star
    return ProtocolCParameters(lambda_star, slope, mu_max, -mu_max / slope)


def _lambda_per_action(chi: ArrayLike) -> Floats:
    return 2 * np.pi / areas(1.0, chi).a3
