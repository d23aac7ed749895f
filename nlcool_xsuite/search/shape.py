"""Smooth schedules from a short vector of numbers, always within the hardware's limits."""

from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..drive.schedule import Knots, Schedule, schedules_from_rows
from ..simulation.goal import Seed
from .room import Room

_SPANS = 10
_ALONG = np.arange(24) / 24
"""The knots within a span."""
_POWERS = _ALONG ** np.c_[0:4]
_HERMITE = np.array([[1, 0, -3, 2], [0, 0, 3, -2], [0, 1, -2, 1], [0, 0, -1, 1]]) @ _POWERS
_TIME_STEP, _MU_STEP = 0.4, 0.1
"""A typical first step of the optimiser in each log duration, and in μ over its unit."""
_REACH = 24
"""How far λ may leave the range of the seed, in such steps."""


class Shape:
    """Monotone cubics through control points (t, λ, μ), which stretch to any length."""

    def __init__(self, action: float, room: Room, seed: Seed) -> None:
        self._action, self._room, self._seed = action, room, seed
        self._mu_unit = min(seed.mu_unit or action**1.5, room.max_mu)
        steps = [_TIME_STEP, seed.lambda_step * action, _MU_STEP * self._mu_unit]
        # Further from the seed, the model's step would no longer follow the drive.
        lambdas, reach = seed.lambdas, _REACH * seed.lambda_step * action
        self._window = np.clip([lambdas.min() - reach, lambdas.max() + reach], *room.lambdas)
        self._steps = np.repeat(steps, [_SPANS, _SPANS + 1, _SPANS - 1])

    def start(self) -> Floats:
        """The vector that follows the seed."""
        lambdas, mus = self._seed[:2]
        spans = np.diff(self._seed.times)
        lambdas = np.clip(lambdas, *self._room.lambdas)
        mus = mus[1:-1] * min(1.0, self._room.max_mu / mus.max())
        return np.concatenate([np.log(spans / spans.mean()), lambdas, mus]) / self._steps

    def schedules(self, vectors: Floats, num_turns: int) -> list[Schedule]:
        """One for each row."""
        room, passes = self._room, self._seed.passes
        durations, lambdas, mus = np.hsplit(vectors * self._steps, [_SPANS, 2 * _SPANS + 1])
        lambdas = np.clip(lambdas, *self._window)
        mus = np.pad(np.minimum(np.abs(mus), room.max_mu), ((0, 0), (1, 1)))
        # Between passes λ goes back with the dipole off: in a turn, or as fast as it may.
        period = num_turns / passes
        way_back = np.ptp(lambdas, axis=1, keepdims=True) / room.max_rate
        length = period - np.clip(way_back, min(1.0, period / 4), period / 2) * (passes > 1)
        spans = np.exp(np.clip(durations, -6, 6))
        spans *= length / spans.sum(axis=1, keepdims=True)
        starts = np.pad(np.cumsum(spans[:, :-1], axis=1), ((0, 0), (1, 0)))
        inside = starts[..., None] + spans[..., None] * _ALONG
        turns = np.hstack([inside.reshape(len(vectors), -1), length])
        lambdas, mus = monotone_cubics(spans, np.array([lambdas, mus]))
        mus = room.envelope(turns, mus)
        origin: dict[str, Any] = {"kind": "designed"}
        if passes > 1:
            later = [turns + period * number for number in range(passes)]
            turns = np.hstack([*later, np.full_like(length, num_turns)])
            lambdas, mus = (np.hstack([*[each] * passes, each[:, -1:]]) for each in (lambdas, mus))
            origin["passes"] = passes
        rows = Knots(turns, room.sweep(turns, lambdas), mus)
        return schedules_from_rows(rows, self._action, origin)


def monotone_cubics(spans: Floats, points: Floats) -> Floats:
    """At every knot, along the last axis. SciPy's PCHIP cannot give each row its own spans."""
    chords = np.diff(points) / spans
    before, after = chords[..., :-1], chords[..., 1:]
    near, far = 2 * spans[..., 1:] + spans[..., :-1], spans[..., 1:] + 2 * spans[..., :-1]
    agree = before * after > 0
    slopes = np.empty_like(points)
    blend = np.where(agree, near * after + far * before, 1)
    slopes[..., 1:-1] = agree * (near + far) * before * after / blend
    end, inner = (..., [0, -1]), (..., [1, -2])
    own = chords[end]
    outer = own + (own - chords[inner]) * spans[end] / (spans[end] + spans[inner])
    slopes[end] = np.clip(outer, np.minimum(0, 3 * own), np.maximum(0, 3 * own))
    parts = points[..., :-1], points[..., 1:], slopes[..., :-1] * spans, slopes[..., 1:] * spans
    inside = (np.stack(parts, axis=-1) @ _HERMITE).reshape(*points.shape[:-1], -1)
    return np.concatenate([inside, points[..., -1:]], axis=-1)
