"""The one mapping from a schedule (λ, μ) to a drive. Every model and export reads it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats
from .schedule import Schedule


@dataclass(frozen=True, eq=False)
class Drive:
    """ω = ω₀ + Ω₂λ/4, ε = Ω₂μ/4, ψ = ∫ω dt, and the kick −ε cos ψ / √β.

    Time is in turns from the start of the schedule, and may be fractional.
    """

    schedule: Schedule
    tune: float
    omega2: float
    """[rad/turn/m]"""
    beta: float
    """[m]"""

    @property
    def num_turns(self) -> int:
        return self.schedule.num_turns

    @property
    def delay(self) -> int:
        """From the beam's first turn to the pulse's."""
        return self.schedule.delay or 0

    @property
    def first_phase(self) -> float:
        """ψ on the first turn [cycles]. Through a delay it keeps step with the ring's tune."""
        return (self.schedule.phase / (2 * np.pi) + self.tune * self.delay) % 1

    @property
    def terms(self) -> dict[str, float]:
        """What turns the schedule into a waveform."""
        return {"tune": self.tune, "omega2": self.omega2, "beta": self.beta}

    @property
    def tune_per_lambda(self) -> float:
        return self.omega2 / (8 * np.pi)

    @property
    def kick_per_mu(self) -> float:
        """−ε/√β for μ = 1."""
        return -self.omega2 / (4 * self.beta**0.5)

    @property
    def peak_kick(self) -> float:
        """[rad]"""
        return float(np.abs(self.kick_per_mu * self.schedule.knots.mus).max())

    def drive_tune(self, time: ArrayLike) -> Floats:
        """ω/2π."""
        return self.tune + self.tune_per_lambda * self.schedule(time)[0]

    def amplitude(self, time: ArrayLike) -> Floats:
        """−ε/√β [rad], which has a sign. It is on for `num_turns`, from half a turn before 0."""
        running = np.greater_equal(time, -0.5) & np.less(time, self.num_turns - 0.5)
        return np.where(running, self.kick_per_mu * self.schedule(time)[1], 0.0)

    def phase(self, time: ArrayLike) -> Floats:
        """ψ [rad], give or take whole cycles."""
        rows = self.segments[:-1]
        row = rows[np.maximum(np.searchsorted(rows[:, 0], time, side="right") - 1, 0)]
        elapsed = np.asarray(time) - row[..., 0]
        return 2 * np.pi * ((row[..., 1] + elapsed * (row[..., 2] + elapsed * row[..., 3])) % 1)

    def kick(self, time: ArrayLike, sideband: int = 0) -> Floats:
        """The change of px or py [rad]. On whole turns it is the same for every sideband."""
        carrier = 2 * np.pi * sideband * (np.asarray(time) % 1)
        return self.amplitude(time) * np.cos(self.phase(time) + carrier)

    def in_terms_of(self, other: "Drive") -> "Drive":
        """The same waveform, as a schedule for the tune, Ω₂ and β of another drive."""
        own = self.schedule
        turns, lambdas, mus = own.knots
        lambdas = (self.tune - other.tune + self.tune_per_lambda * lambdas) / other.tune_per_lambda
        mus = mus * self.kick_per_mu / other.kick_per_mu
        moved = Schedule(lambdas, mus, turns=turns, origin=own.origin, phase=own.phase)
        slip = 2 * np.pi * (self.tune - other.tune) * self.delay
        return replace(other, schedule=moved.locked(own.delay).turned(slip))

    def after(self, delay: int | None) -> "Drive":
        """The same waveform, with its first row played so long after the kick."""
        slip = 2 * np.pi * self.tune * (self.delay - (delay or 0))
        return replace(self, schedule=self.schedule.locked(delay).turned(slip))

    @cached_property
    def segments(self) -> Floats:
        """The table that the C code reads: a row for each knot, laid out as in drive.h."""
        return segment_tables([self])


def segment_tables(drives: Sequence[Drive]) -> Floats:
    """The `segments` of these drives, end to end. Those with as many knots are made together."""
    tables = []
    for _, alike in groupby(drives, lambda drive: len(drive.schedule.knots.turns)):
        group = list(alike)
        turns, lambdas, mus = np.swapaxes([drive.schedule.knots for drive in group], 0, 1)
        factors = np.array([[each.tune, each.tune_per_lambda, each.kick_per_mu] for each in group])
        tunes, amplitudes = factors[:, :1] + factors[:, 1:2] * lambdas, factors[:, 2:] * mus
        table, spans = np.zeros((*turns.shape, 6)), np.diff(turns)
        table[..., 0] = turns
        # The trapezium rule is exact, since the tune is linear between knots.
        table[:, 1:, 1] = np.cumsum((spans * (tunes[:, :-1] + tunes[:, 1:]) / 2) % 1, axis=1) % 1
        table[..., 1] += [[each.first_phase] for each in group]
        table[..., 2] = tunes
        table[:, :-1, 3] = np.diff(tunes) / (2 * spans)
        table[..., 4] = amplitudes
        table[:, :-1, 5] = np.diff(amplitudes) / spans
        tables.append(table.reshape(-1, 6))
    return np.concatenate(tables)
