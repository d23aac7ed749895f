"""Smooth schedules from a short vector of numbers, always within the hardware's limits."""

from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..drive.mapping import Drive
from ..drive.schedule import Schedule
from ..ring.measuring import Ring
from ..simulation.goal import Seed
from .problem import Limits

_SPANS = 10
_ALONG = np.arange(24) / 24
"""The knots within a span."""
_HERMITE = (
    np.array([[1, 0, -3, 2], [0, 0, 3, -2], [0, 1, -2, 1], [0, 0, -1, 1]]) @ _ALONG ** np.c_[0:4]
)
_TIME_STEP, _MU_STEP = 0.4, 0.1
"""A typical first step of the optimiser in each log duration, and in μ over its unit."""


class Shape:
    """Monotone cubics through control points (t, λ, μ), with μ = 0 at both ends.

    Such cubics never overshoot their control points, so clipping those enforces the limits.
    """

    def __init__(self, ring: Ring, limits: Limits, seed: Seed) -> None:
        self._action, self._num_turns = ring.action, limits.turns
        self.seed, (self._passes, mu_unit, lambda_step) = seed, seed[2:]
        self._steps = np.repeat(
            [_TIME_STEP, lambda_step, _MU_STEP], [_SPANS, _SPANS + 1, _SPANS - 1]
        )
        unit = Drive(Schedule(0.0, 0.0, 1), ring.tune, ring.omega2, ring.beta)
        sweep, slew = _left_by_tune_curve(ring, limits)
        # A hair inside, so that rounding cannot put a result past a limit.
        per_mu, per_lambda = (abs(x) * (1 + 1e-9) for x in (unit.kick_per_mu, unit.tune_per_lambda))
        self._max_mu = (limits.max_kick or np.inf) / per_mu
        self._max_lambda, self._max_rate = sweep / per_lambda, slew / per_lambda
        self._mu_unit = min(mu_unit or self._action**1.5, self._max_mu)

    def schedule(self, vector: Floats) -> Schedule:
        durations, lambdas, mus = np.split(vector * self._steps, [_SPANS, 2 * _SPANS + 1])
        lambdas = np.clip(lambdas * self._action, -self._max_lambda, self._max_lambda)
        mus = np.concatenate([[0], np.minimum(np.abs(mus) * self._mu_unit, self._max_mu), [0]])
        # Between passes λ goes back with the dipole off: in a turn, or as fast as it may.
        period = self._num_turns / self._passes
        pause = max(min(1.0, period / 4), min(period / 2, np.ptp(lambdas) / self._max_rate))
        length = period - pause if self._passes > 1 else period
        spans = np.exp(np.clip(durations, -6, 6))
        times = np.append(0, np.cumsum(spans)) * (length / spans.sum())
        turns = np.append(times[:-1, None] + np.diff(times)[:, None] * _ALONG, length)
        lambdas, mus = monotone_cubics(np.diff(times), np.array([lambdas, mus]))
        if np.isfinite(self._max_rate):
            room = self._max_rate * np.diff(turns)
            lambdas = lambdas[0] + np.append(0, np.cumsum(np.clip(np.diff(lambdas), -room, room)))
            reach = self._max_rate * pause if self._passes > 1 else np.inf
            lambdas = np.clip(lambdas, lambdas[0] - reach, lambdas[0] + reach)
            lambdas = np.clip(lambdas, -self._max_lambda, self._max_lambda)
        origin: dict[str, Any] = {"kind": "designed"}
        if self._passes > 1:
            turns = np.append(period * np.arange(self._passes)[:, None] + turns, self._num_turns)
            lambdas, mus = (np.append(np.tile(a, self._passes), a[-1]) for a in (lambdas, mus))
            origin["passes"] = self._passes
        return Schedule(lambdas, mus, turns=turns, action=self._action, origin=origin)

    def weakened(self, vector: Floats, share: float) -> Floats:
        """With this share of the kick."""
        return np.append(vector[: 2 * _SPANS + 1], share * vector[2 * _SPANS + 1 :])

    def vector(self) -> Floats:
        """Control points that follow the seed."""
        schedule, times = self.seed[:2]
        lambdas, mus = schedule(times)
        spans = np.diff(times)
        mus = mus[1:-1] * min(1.0, self._max_mu / mus.max())
        parts = [np.log(spans / spans.mean()), lambdas / self._action, mus / self._mu_unit]
        return np.concatenate(parts) / self._steps


def monotone_cubics(spans: Floats, points: Floats) -> Floats:
    """Rows of control points, at every knot. SciPy's PCHIP gives the same in six times as long."""
    chords = np.diff(points) / spans
    before, after = chords[:, :-1], chords[:, 1:]
    near, far = 2 * spans[1:] + spans[:-1], spans[1:] + 2 * spans[:-1]
    agree = before * after > 0
    slopes = np.empty_like(points)
    slopes[:, 1:-1] = (
        agree * (near + far) * before * after / np.where(agree, near * after + far * before, 1)
    )
    end, inner = [0, -1], [1, -2]
    own = chords[:, end]
    outer = own + (own - chords[:, inner]) * spans[end] / (spans[end] + spans[inner])
    slopes[:, end] = np.clip(outer, np.minimum(0, 3 * own), np.maximum(0, 3 * own))
    parts = points[:, :-1], points[:, 1:], slopes[:, :-1] * spans, slopes[:, 1:] * spans
    inside = (np.stack(parts, axis=-1) @ _HERMITE).reshape(len(points), -1)
    return np.column_stack([inside, points[:, -1]])


def _left_by_tune_curve(ring: Ring, limits: Limits) -> tuple[float, float]:
    """`max_sweep` and `max_slew`, less what following the ring's tune takes of them."""
    left = {"max_sweep": limits.max_sweep or np.inf, "max_slew": limits.max_slew or np.inf}
    if (curve := ring.tune_curve) and curve.follow:
        slopes = np.diff(curve.shifts) / np.diff(curve.turns)
        for name, taken in zip(list(left), (curve.shifts, slopes), strict=True):
            left[name] -= np.abs(taken).max()
            if left[name] <= 0:
                raise InputError(f"following the tune curve takes all of {name}; raise that limit")
    return left["max_sweep"], left["max_slew"]
