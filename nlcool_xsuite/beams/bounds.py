"""A figure from a sample, and what that sample shows of the whole beam."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.arrays import Floats

CONFIDENCE = 0.95
"""One-sided."""


class Measured(NamedTuple):
    """A mean with its standard error, or a share of the beam if it has a `grain`."""

    value: float
    error: float
    grain: float = 0.0
    """What one more particle would add to the share."""
    size: float = np.inf
    """The independent replicas behind a mean."""

    def upper(self, confidence: float = CONFIDENCE, growth: float = 1.0) -> float:
        """The upper bound, if a sample `growth` times as large gave the same value.

        For a share of equal weights it is Clopper and Pearson's. Other weights count as so many
        equal ones as give the same mean and variance, after Fay and Feuer.
        """
        if not self.grain:
            return self.value + self._margin(confidence, growth)
        grain = self.grain / growth
        mean, variance = self.value + grain, self.error**2 / growth + grain**2
        rest = mean / variance * (1 - self.value)
        return (
            float(special.betaincinv(mean**2 / variance, rest, confidence)) if rest > 1e-9 else 1.0
        )

    def lower(self, confidence: float = CONFIDENCE, growth: float = 1.0) -> float:
        if not self.grain:
            return self.value - self._margin(confidence, growth)
        if not self.value:
            return 0.0
        size = growth * self.value / self.error**2
        return float(
            special.betaincinv(size * self.value, size * (1 - self.value) + 1, 1 - confidence)
        )

    def _margin(self, confidence: float, growth: float) -> float:
        freedom = min(self.size * growth, 1e9) - 1
        return float(special.stdtrit(freedom, confidence)) * self.error / growth**0.5


def chance(hit: np.ndarray, among: np.ndarray, weights: Floats, actions: Floats) -> Measured:
    """The share of these particles that something befalls.

    A weighted sample cannot exclude much where it has few particles. The bound takes it that a
    particle is in no more danger than one further out, which lets a sample crowd at an edge.
    """
    starts = np.arange(len(weights))
    if np.ptp(weights):
        # Mirror images share their weight and may share their end, so they count as one.
        starts = starts[(starts % 2 == 0) | (weights != np.roll(weights, 1))]
    whole, part = (np.add.reduceat(weights * each, starts) for each in (among, hit & among))
    if not (total := whole.sum()):
        return Measured(np.nan, np.nan)
    inwards = whole[whole > 0][np.argsort(-actions[starts][whole > 0])]
    grain = np.max(np.cumsum(inwards) / np.arange(1, len(inwards) + 1))
    return Measured(
        min(part.sum() / total, 1.0), float(np.linalg.norm(part) / total), grain / total
    )
