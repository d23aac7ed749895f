"""Fixed points, the separatrix and the areas that it encloses.

Everything is a power of λ times a function of χ = μ/λ^1.5, so no step or tolerance
depends on the size of the beam.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Complexes, Floats
from ..base.exceptions import CoolingError

CRITICAL_CHI = (2 / 3) ** 1.5


class FixedPoints(NamedTuple):
    """Positions on the X axis [√m]."""

    saddle: Floats
    centre1: Floats
    centre2: Floats


class Areas(NamedTuple):
    """Of the inner region G1, the crescent G2, and their union G3."""

    a1: Floats
    a2: Floats
    a3: Floats


class AreaDerivatives(NamedTuple):
    by_lambda: Areas
    by_mu: Areas


def critical_mu(lambda_: ArrayLike) -> Floats:
    """The strength below which the drive has a separatrix.

    Args:
        lambda_: The drive's detuning λ [m].

    Returns:
        (2λ/3)^1.5 [m^1.5], and zero for negative λ.
    """
    return CRITICAL_CHI * np.maximum(lambda_, 0.0) ** 1.5


def fixed_points(lambda_: ArrayLike, mu: ArrayLike) -> FixedPoints:
    """The three fixed points of the averaged motion, which are the roots of 4X³ − 2λX + μ = 0.

    Args:
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].

    Returns:
        A named tuple of X [√m] at the `saddle`, and at `centre1` of G1 and `centre2` of G2.
    """
    alpha = np.arcsin(_fraction_of_critical(lambda_, mu)) / 3
    radius = np.sqrt(2 / 3 * np.asarray(lambda_, dtype=float))
    return FixedPoints(
        saddle=radius * np.cos(np.pi / 6 + alpha),
        centre1=radius * np.sin(alpha),
        centre2=-radius * np.cos(np.pi / 6 - alpha),
    )


def areas(lambda_: ArrayLike, mu: ArrayLike) -> Areas:
    """The areas that the separatrix encloses. An orbit of the area A has the action A/2π.

    Args:
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].

    Returns:
        A named tuple of `a1` for G1, `a2` for G2, and their sum `a3` [m].
    """
    _, root_a, root_b = _saddle_terms(lambda_, mu)
    k = np.multiply(lambda_, np.arctan2(root_a, root_b)) + 1.5 * root_a * root_b
    half = np.multiply(lambda_, np.pi / 2)
    return Areas(np.maximum(half - k, 0.0), 2 * k, half + k)


def area_derivatives(lambda_: ArrayLike, mu: ArrayLike) -> AreaDerivatives:
    """How the three `areas` change with the drive.

    Args:
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].

    Returns:
        A named tuple of `by_lambda` (dimensionless) and `by_mu` [1/√m], each with `a1`, `a2` and
        `a3`. Those by μ are infinite at μ = 0.
    """
    saddle, root_a, root_b = _saddle_terms(lambda_, mu)
    theta = 2 * np.arctan2(root_b, root_a)
    with np.errstate(divide="ignore"):
        slope = root_b / (root_a * saddle)
    return AreaDerivatives(
        by_lambda=Areas(theta / 2, np.pi - theta, np.pi - theta / 2),
        by_mu=Areas(-slope / 2, slope, slope / 2),
    )


def separatrix(lambda_: float, mu: float, num_points: int = 400) -> Complexes:
    """Both loops of the separatrix, as one closed curve.

    Args:
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].
        num_points: Along the curve. By default 400.

    Returns:
        The points X + iY [√m].
    """
    saddle, root_a, _ = _saddle_terms(lambda_, mu)
    # Seen from the saddle, the curve is a limaçon.
    angle = np.linspace(0, 2 * np.pi, num_points)
    return saddle + (root_a - 2 * saddle * np.cos(angle)) * np.exp(1j * angle)


def _fraction_of_critical(lambda_: ArrayLike, mu: ArrayLike) -> Floats:
    lambdas, mus = np.broadcast_arrays(np.asarray(lambda_, float), np.asarray(mu, float))
    limit = critical_mu(lambdas)
    valid = (lambdas > 0) & (mus >= 0) & (mus <= limit * (1 + 1e-12))
    if not valid.all():
        raise CoolingError(
            f"no separatrix at λ = {lambdas[~valid].flat[0]:g}, μ = {mus[~valid].flat[0]:g}; "
            "it needs λ > 0 and μ from 0 to (2λ/3)^1.5"
        )
    return np.minimum(mus / limit, 1.0)


def _saddle_terms(lambda_: ArrayLike, mu: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """x_c, √(λ − 2x_c²) and √(6x_c² − λ), in forms free of cancellation."""
    saddle = fixed_points(lambda_, mu).saddle
    fraction = _fraction_of_critical(lambda_, mu)
    a = np.divide(mu, 2 * saddle)
    b = np.multiply(lambda_, np.sqrt(1 - fraction**2)) / np.sin(np.pi / 6 + np.arcsin(fraction) / 3)
    return saddle, np.sqrt(a), np.sqrt(b)
