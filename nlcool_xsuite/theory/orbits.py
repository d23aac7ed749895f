"""Where a point X + iY of the rotating frame lies, and the area of its orbit."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats, Integers
from .separatrix import critical_mu, fixed_points


class Region(IntEnum):
    """The parts into which the separatrix divides the rotating frame.

    Attributes:
        OUTSIDE: Beyond both loops. Where there is no separatrix, every point counts as outside.
        G1: Within the inner loop, around the centre of the beam pipe.
        G2: The crescent between the loops, which is the island of the drive's resonance.
    """

    OUTSIDE = 0
    G1 = 1
    G2 = 2


def hamiltonian(point: ArrayLike, lambda_: ArrayLike, mu: ArrayLike) -> Floats:
    """The averaged Hamiltonian H = (X² + Y²)² − λ(X² + Y²) + μX.

    Args:
        point: X + iY [√m], in the frame that rotates with the drive.
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].

    Returns:
        H [m²].
    """
    square = np.abs(point) ** 2
    return square * (square - lambda_) + np.multiply(mu, np.real(np.asarray(point)))


def region(point: ArrayLike, lambda_: ArrayLike, mu: ArrayLike) -> Integers:
    """On which side of the separatrix a point lies.

    Args:
        point: X + iY [√m], in the frame that rotates with the drive.
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].

    Returns:
        The `Region` of each point, as an integer.
    """
    exists = np.abs(mu) < critical_mu(lambda_)
    saddle = fixed_points(np.where(exists, lambda_, 1), np.where(exists, np.abs(mu), 0)).saddle
    level = hamiltonian(np.copysign(saddle, mu), lambda_, mu)
    return np.select(
        [~exists, hamiltonian(point, lambda_, mu) < level, np.abs(point) < saddle],
        [Region.OUTSIDE, Region.G2, Region.G1],
        Region.OUTSIDE,
    )


def adiabatic_invariant(point: ArrayLike, lambda_: ArrayLike, mu: ArrayLike) -> Floats:
    """What a slow drive conserves: the area of the orbit through a point at fixed λ and μ, over 2π.

    Args:
        point: X + iY [√m], in the frame that rotates with the drive.
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].

    Returns:
        The invariant [m]. With the dipole off it is the action. NaN stays NaN.
    """
    points, lambdas, mus = np.broadcast_arrays(np.asarray(point, complex), lambda_, mu)
    invariant = np.array(np.abs(points) ** 2 / 2)
    driven = (mus != 0) & np.isfinite(points)
    points, lambdas, mus = points[driven], lambdas[driven], mus[driven]
    unit = np.abs(points) + np.sqrt(np.abs(lambdas)) + np.cbrt(np.abs(mus))
    area = _orbit_area(np.sign(mus) * points / unit, lambdas / unit**2, np.abs(mus) / unit**3)
    invariant[driven] = area * unit**2 / (2 * np.pi)
    return invariant


def _orbit_area(points: Floats, lambdas: Floats, mus: Floats) -> Floats:
    """|∮ (s/2) dγ| by parts, with s = X² + Y², between the orbit's two crossings of the X axis."""
    level = hamiltonian(points, lambdas, mus)
    left, right = _axis_crossings(level, lambdas, mus, region(points, lambdas, mus) == Region.G1)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    mean_angle = np.zeros_like(level)
    for node, weight in zip(np.pi / 2 * nodes, np.pi / 4 * weights, strict=True):
        # The sine removes the square-root behaviour of γ(s) at both ends.
        s = left**2 + (right**2 - left**2) * (1 + np.sin(node)) / 2
        cosine = (level - s * (s - lambdas)) / (mus * np.sqrt(s) + 1e-300)
        mean_angle += weight * np.cos(node) * np.arccos(np.clip(cosine, -1, 1))
    ends = np.pi * (right**2 * (right < 0) - left**2 * (left < 0))
    return np.abs(ends - (right**2 - left**2) * mean_angle)


def _axis_crossings(
    level: Floats, lambdas: Floats, mus: Floats, inner: Floats
) -> tuple[Floats, Floats]:
    """The inner or the outer pair of real roots of X⁴ − λX² + μX = H."""
    companion = np.zeros((len(level), 4, 4))
    companion[:, 1:, :3] = np.eye(3)
    companion[:, 0, 1:] = np.column_stack([lambdas, -mus, level])
    roots = np.linalg.eigvals(companion)
    # An orbit on a fixed point is a double root, which rounding may push off the real axis.
    real = np.abs(roots.imag) <= np.abs(roots.imag).min(axis=1, keepdims=True) + 1e-7
    ordered = np.sort(roots.real, axis=1)
    left = np.where(inner, ordered[:, 1], np.where(real, roots.real, np.inf).min(axis=1))
    right = np.where(inner, ordered[:, 2], np.where(real, roots.real, -np.inf).max(axis=1))
    return left, right
