"""What became of a beam, and the figures that follow from it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.arrays import Floats, Integers
from ..base.exceptions import InputError
from ..ring.coordinates import surviving_mean
from .bounds import Measured, chance

LOSS_WINDOWS = 40
"""The loss rate is taken over so many equal parts of the schedule."""


class Estimate(NamedTuple):
    value: float
    error: float


class Outcome(NamedTuple):
    """By particle."""

    before: Floats
    """Linear actions [m]. NaN for one that was lost already."""
    after: Floats
    """NaN for the lost."""
    weights: Floats
    lost_at: Floats
    """As a share of the schedule's length, and NaN for the survivors."""
    is_collimated: np.ndarray
    replicas: Integers
    """Particles with different numbers here are independent of one another."""

    @property
    def cooling_ratio(self) -> float:
        return surviving_mean(self.after, self.weights) / surviving_mean(self.before, self.weights)

    @property
    def standard_error(self) -> float:
        """Of the ratio, from the scatter of the replicas."""
        return self.error_of(self.after - self.cooling_ratio * self.before)

    @property
    def is_lost(self) -> np.ndarray:
        """Anywhere but at the collimator."""
        return np.isfinite(self.lost_at) & ~self.is_collimated

    @property
    def lost_share(self) -> float:
        return float(
            self.weights[self.is_lost].sum() / self.weights[np.isfinite(self.before)].sum()
        )

    def chance(self, hit: np.ndarray, among: np.ndarray | None = None) -> Measured:
        """The share that is hit, by default of the whole beam."""
        among = np.isfinite(self.before) if among is None else among
        return chance(hit, among, self.weights, self.before)

    def take(self, which: np.ndarray) -> "Outcome":
        return Outcome._make(each[which] for each in self)

    def error_of(self, actions: Floats) -> float:
        """The standard error of their mean, over the mean action before."""
        return self.share(actions, np.isfinite(actions)).error / surviving_mean(
            self.before, self.weights
        )

    def share(self, part: np.ndarray, whole: np.ndarray) -> Estimate:
        """The ratio of two weighted sums."""
        part, whole = (np.nan_to_num(each) * self.weights for each in (part, whole))
        if not (total := whole.sum()):
            return Estimate(np.nan, np.nan)
        value, count = part.sum() / total, self.count(whole != 0)
        spread = np.linalg.norm(np.bincount(self.replicas, part - value * whole)) / total
        error = spread * (count / (count - 1)) ** 0.5 if count > 1 else np.nan
        return Estimate(float(value), float(error))

    def counted(self, hits: np.ndarray, among: np.ndarray) -> Estimate:
        """A `share` of particles. Even if all of a few agree, the next one might not."""
        value, error = self.share(1.0 * hits, 1.0 * among)
        weights = self.weights[among]
        grain = weights @ weights / weights.sum() ** 2 if weights.any() else np.nan
        return Estimate(value, float(np.fmax(error, grain)))

    def count(self, among: np.ndarray) -> int:
        """The replicas that have any of these particles."""
        return int(np.count_nonzero(np.bincount(self.replicas, among)))


@dataclass(frozen=True)
class Collimation:
    """The task of cleaning a halo: the collimator, what counts as core and halo, and the limits.

    Args:
        core: The core is within this amplitude [σ]. By default 3.
        halo: The halo is beyond this amplitude [σ]. By default 4.
        collimator: The half gap [σ] of an aperture at the dipole's place, in the driven plane. By
            default 6.
        emittance: The core's geometric emittance [m], which defines σ. By default the `Beam`'s.
        max_core_lost: The share of the core that may reach the collimator. By default 0.001.
        max_core_growth: The relative rise that the mean action of the core's survivors may have. By
            default 0.005.
        max_loss_rate: The share of the beam that the collimator may get in a second [1/s], at the
            peak. By default there is no limit.
    """

    core: float = 3.0
    halo: float = 4.0
    collimator: float = 6.0
    emittance: float | None = None
    max_core_lost: float = 1e-3
    max_core_growth: float = 0.005
    max_loss_rate: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                checks.positive(name, value)
        if self.core >= self.halo:
            raise InputError(
                f"the core, out to {self.core:g} σ, overlaps the halo from {self.halo:g} σ; "
                "leave a gap between them for the drive to end in"
            )
        if self.halo >= self.collimator:
            raise InputError(
                f"the halo, from {self.halo:g} σ, lies beyond the collimator at "
                f"{self.collimator:g} σ, which has removed it already; move one of them"
            )

    def with_emittance(self, emittance: float) -> "Collimation":
        """Internal: with the beam's emittance, unless it has one of its own."""
        if not (self.emittance or emittance):
            raise InputError("cleaning counts in σ, so it needs the core's emittance; give it")
        return replace(self, emittance=self.emittance or emittance)

    def action(self, amplitude: float) -> float:
        """Convert an amplitude to an action, once `emittance` is set.

        Args:
            amplitude: In units of the core's rms size [σ].

        Returns:
            The action [m].
        """
        assert self.emittance
        return amplitude**2 * self.emittance / 2

    @property
    def ceilings(self) -> dict[str, float]:
        """Internal: its limits, by the names that their figures have in a summary."""
        rate = {"peak_loss_rate": self.max_loss_rate} if self.max_loss_rate else {}
        return {"core_lost": self.max_core_lost, "core_growth": self.max_core_growth} | rate

    def figures(self, fate: Outcome) -> dict[str, Estimate]:
        """Internal: `halo_left`, `core_lost` and `core_growth`."""
        edge, core = self.action(self.halo), fate.before < self.action(self.core)
        stays = core & np.isfinite(fate.after)
        return {
            "halo_left": fate.counted(fate.after > edge, fate.before > edge),
            "core_lost": fate.share(1.0 * (core & ~stays), 1.0 * core),
            "core_growth": fate.share(stays * (fate.after - fate.before), stays * fate.before),
        }


def loss_windows(outcome: Outcome) -> Integers:
    """In which of `LOSS_WINDOWS` each particle is collimated, or −1."""
    windows = np.minimum(outcome.lost_at * LOSS_WINDOWS, LOSS_WINDOWS - 1)
    return np.where(outcome.is_collimated, windows, -1).astype(int)


def loss_rates(outcome: Outcome, seconds: float) -> Floats:
    """The share of the beam a second that the collimator gets, in each of `LOSS_WINDOWS`."""
    hit, windows = outcome.is_collimated, loss_windows(outcome)
    shares = np.bincount(windows[hit], outcome.weights[hit], LOSS_WINDOWS)
    return shares / outcome.weights[np.isfinite(outcome.before)].sum() * LOSS_WINDOWS / seconds
