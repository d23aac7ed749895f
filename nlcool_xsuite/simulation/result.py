"""What a run gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from .. import theory
from ..backend import raw
from ..base.arrays import Complexes, Floats, Integers
from ..drive.mapping import Drive
from ..drive.protocols import PROTOCOLS
from ..drive.schedule import Schedule
from ..ring.cloud import linear_action
from ..ring.measuring import Ring
from ..ring.optics import by_id, surviving_mean
from .diagnostics import Diagnostics
from .waveform import Waveform


class History(NamedTuple):
    """The beam at the start of the line on the sampled turns, the first and last among them."""

    turns: Integers
    mean_action: Floats
    """Of all survivors [m]."""
    lost: Integers
    particle_id: Integers
    """The particles that are kept in `points`."""
    points: Complexes
    """x̂ − i p̂ [√m] by sample and particle. NaN once lost."""


class Losses(NamedTuple):
    particle_id: Integers
    turn: Integers
    element: list[str]


@dataclass(frozen=True, eq=False)
class Result:
    model: str
    ring: Ring
    schedule: Schedule
    sideband: int
    before: xt.Particles
    after: xt.Particles
    points_before: Complexes
    """x̂ − i p̂ [√m] of every particle, by rising `particle_id`."""
    points_after: Complexes
    history: History
    losses: Losses
    theory_actions: Floats
    """An even sample of the actions [m] that the theory is worked out for."""
    liouville_floor: float
    details: dict[str, Any] = field(default_factory=dict)
    """Whatever else the summary holds: the inputs, the fit, the design, warnings."""

    @property
    def drive(self) -> Drive:
        return self.ring.drive(self.schedule)

    @property
    def waveform(self) -> Waveform:
        return Waveform.in_ring(self.ring, self.schedule, self.sideband)

    @property
    def cooling_ratio(self) -> float:
        """The survivors' mean linear action over the whole beam's before. NaN if all are lost."""
        return cooling_ratio(linear_action(self.points_before), linear_action(self.points_after))

    @property
    def standard_error(self) -> float:
        """Of the ratio, as for independent particles. An even sample does better than this."""
        before, after = linear_action(self.points_before), linear_action(self.points_after)
        residuals = (after - self.cooling_ratio * before)[np.isfinite(after)]
        if len(residuals) < 2:
            return np.nan
        return float(residuals.std(ddof=1) / len(residuals) ** 0.5 / surviving_mean(before))

    @property
    def lost(self) -> int:
        return len(self.losses.particle_id)

    @cached_property
    def predicted_ratio(self) -> float | None:
        """From adiabatic theory. None unless the schedule is one of the paper's protocols."""
        return predicted_ratio(self.schedule, self.theory_actions)

    def diagnostics(self, max_particles: int | None = None, step: int = 1) -> Diagnostics:
        """The history in the rotating frame.

        Args:
            max_particles: Take an even choice of at most so many. By default all that were kept.
            step: Take every so-manyth sample, and the last.
        """
        turns, points = self.history.turns, self.history.points
        samples = np.union1d(np.arange(0, len(turns), step), len(turns) - 1)
        points = points[samples, :: -(-points.shape[1] // max_particles) if max_particles else 1]
        return Diagnostics(
            turns[samples], points, self.drive, self.ring.tori, self.ring.phase_advance
        )

    def summary(self) -> dict[str, Any]:
        """The figures of summary.json."""
        return {
            "cooling_ratio": self.cooling_ratio,
            "standard_error": self.standard_error,
            "predicted_ratio": self.predicted_ratio,
            "liouville_floor": self.liouville_floor,
            "lost": self.lost,
            "particles": len(self.points_before),
            "turns": self.schedule.num_turns,
            "model": self.model,
            "tune": self.ring.tune,
            "omega2": self.ring.omega2,
            "beta": self.ring.beta,
            "action": self.ring.action,
            "peak_kick_rad": self.drive.peak_kick,
            "schedule": self.schedule.origin,
            **self.details,
        }


def cooling_ratio(actions_before: Floats, actions_after: Floats) -> float:
    return surviving_mean(actions_after) / surviving_mean(actions_before)


def predicted_ratio(schedule: Schedule, theory_actions: Floats) -> float | None:
    if schedule.origin.get("kind") not in tuple(PROTOCOLS):
        return None
    finals = theory.final_action(theory_actions, schedule.knots.lambdas, schedule.knots.mus)
    return float(finals.mean() / theory_actions.mean())


def find_losses(before: xt.Particles, after: xt.Particles, names: list[str]) -> Losses:
    """The particles that were alive before and are not after, at these elements."""
    was_alive = raw.read(before, "particle_id")[raw.read(before, "state") > 0]
    ids, state, turn, element = (
        raw.read(after, name)[by_id(after)]
        for name in ("particle_id", "state", "at_turn", "at_element")
    )
    lost = (state <= 0) & np.isin(ids, was_alive)
    places = [names[index] if index < len(names) else "" for index in element[lost]]
    return Losses(ids[lost], turn[lost], places)
