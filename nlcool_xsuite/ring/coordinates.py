"""A beam in normalised coordinates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Complexes, Floats, Integers


class Coordinates(NamedTuple):
    """Offsets from the closed orbit. A betatron mode is x̂ − i p̂ [√m], which turns by +ω."""

    driven: Complexes
    """The mode that the dipole drives."""
    other: Complexes
    zeta: Floats
    pzeta: Floats
    """It equals δ to first order."""
    weight: Floats

    @staticmethod
    def of(driven: ArrayLike, other: ArrayLike = 0.0) -> "Coordinates":
        """On-momentum particles that arrive with the reference, and count equally."""
        first, second = np.broadcast_arrays(np.asarray(driven, complex), np.asarray(other, complex))
        shape = first.shape
        return Coordinates(first, second, np.zeros(shape), np.zeros(shape), np.ones(shape))

    @property
    def size(self) -> int:
        return self.driven.size

    @property
    def actions(self) -> Floats:
        """The linear actions [m] of the driven mode."""
        return linear_action(self.driven)

    def take(self, which: Any) -> "Coordinates":
        """The particles that this NumPy index picks."""
        return Coordinates._make(coordinate[which] for coordinate in self)


def linear_action(mode: Complexes) -> Floats:
    return (mode.real**2 + mode.imag**2) / 2


def surviving_mean(values: Floats, weights: Floats | None = None) -> float:
    """Of the values that are not NaN. NaN if there are none."""
    alive = np.isfinite(values)
    weights = np.ones(values.shape) if weights is None else weights
    total = weights[alive].sum()
    return float((values[alive] * weights[alive]).sum() / total) if total else np.nan


def coherent_share(beam: Coordinates, labels: Integers | None) -> float:
    """Of the action, that which each bunch's centroid holds."""
    labels = np.zeros(beam.size, int) if labels is None else labels
    weights, points = beam.weight * np.isfinite(beam.driven), np.nan_to_num(beam.driven)
    totals, *sums = (np.bincount(labels, weights * x) for x in (1, points.real, points.imag))
    coherent = np.sum(np.square(sums) / np.where(totals, totals, 1))
    return float(coherent / 2 / (weights @ linear_action(points) or np.inf))
