"""Smooth schedules from a short vector of numbers, always within the hardware's limits."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..drive.schedule import Schedule
from ..ring.measuring import Ring

_SPANS = 10
_KNOTS_PER_SPAN = 24
_STEPS = np.concatenate([np.full(_SPANS, 0.4), np.full(_SPANS + 1, 0.15), np.full(_SPANS - 1, 0.1)])
"""A typical first step of the optimiser in each log duration, λ/J₀ and μ/J₀^1.5."""


@dataclass(frozen=True)
class Budget:
    """What the machine allows.

    Args:
        num_turns: The schedule's length.
        max_kick: The peak kick [rad].
        max_sweep: The furthest that the drive's tune may go from the ring's.
        max_slew: The fastest that the drive's tune may change, per turn.
    """

    num_turns: int
    max_kick: float | None = None
    max_sweep: float | None = None
    max_slew: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "num_turns", checks.count("turns", self.num_turns, limits.MAX_TURNS)
        )
        if self.num_turns < _SPANS:
            raise InputError(f"turns must be at least {_SPANS} for a design, not {self.num_turns}")
        for name in ("max_kick", "max_sweep", "max_slew"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))

    def usage(self, ring: Ring, schedule: Schedule) -> dict[str, float]:
        """The share of each limit that was set which a schedule takes up."""
        drive, turns = ring.drive(schedule), schedule.knots.turns
        offsets = drive.drive_tune(turns) - ring.tune
        used = {
            "max_kick": drive.peak_kick,
            "max_sweep": np.abs(offsets).max(),
            "max_slew": np.abs(np.diff(offsets) / np.diff(turns)).max(),
        }
        return {
            name: float(used[name] / getattr(self, name)) for name in used if getattr(self, name)
        }


class Shape:
    """Monotone cubics through control points (t, λ, μ), with μ = 0 at both ends.

    Such cubics never overshoot their control points, so clipping those enforces the limits.
    """

    def __init__(self, ring: Ring, budget: Budget) -> None:
        self._action, self._num_turns = ring.action, budget.num_turns
        unit = ring.drive(Schedule(0.0, 0.0, 1))
        # A hair inside, so that rounding cannot put a result past a limit.
        per_mu, per_lambda = (abs(x) * (1 + 1e-9) for x in (unit.kick_per_mu, unit.tune_per_lambda))
        self._max_mu = (budget.max_kick or np.inf) / per_mu
        self._max_lambda = (budget.max_sweep or np.inf) / per_lambda
        self._max_rate = (budget.max_slew or np.inf) / per_lambda
        self._mu_unit = min(self._action**1.5, self._max_mu)

    def schedule(self, vector: Floats) -> Schedule:
        durations, lambdas, mus = np.split(vector * _STEPS, [_SPANS, 2 * _SPANS + 1])
        spans = np.exp(np.clip(durations, -6, 6))
        times = np.append(0, np.cumsum(spans)) * (self._num_turns / spans.sum())
        lambdas = np.clip(lambdas * self._action, -self._max_lambda, self._max_lambda)
        mus = np.pad(np.minimum(np.abs(mus) * self._mu_unit, self._max_mu), 1)
        along = np.arange(_SPANS * _KNOTS_PER_SPAN + 1) / _KNOTS_PER_SPAN
        turns = np.interp(along, np.arange(_SPANS + 1), times)
        lambdas, mus = PchipInterpolator(times, np.column_stack([lambdas, mus]))(turns).T
        turns[-1], mus[-1] = self._num_turns, 0.0
        if np.isfinite(self._max_rate):
            room = self._max_rate * np.diff(turns)
            lambdas = lambdas[0] + np.append(0, np.cumsum(np.clip(np.diff(lambdas), -room, room)))
            lambdas = np.clip(lambdas, -self._max_lambda, self._max_lambda)
        return Schedule(lambdas, mus, turns=turns, action=self._action, origin={"kind": "designed"})

    def vector(self, schedule: Schedule) -> Floats:
        """Control points that follow a protocol, with one at each end of its phases."""
        lengths = [turns for name, turns in schedule.origin.items() if name[0] == "t"]
        ends = np.cumsum([0, *lengths])
        shares = {2: (0, 2, _SPANS), 3: (0, 4, 6, _SPANS)}[len(lengths)]
        times = np.interp(np.arange(_SPANS + 1), shares, ends)
        lambdas, mus = schedule(times)
        spans = np.diff(times)
        mus = mus[1:-1] * min(1.0, self._max_mu / mus.max())
        parts = [np.log(spans / spans.mean()), lambdas / self._action, mus / self._mu_unit]
        return np.concatenate(parts) / _STEPS
