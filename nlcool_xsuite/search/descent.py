"""Gradient descent over free pulses. It serves while they are too short for chaos to set in."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.optimize import Bounds, minimize

from ..base.arrays import Floats
from ..drive.schedule import Schedule
from ..tracking.adjoint import Adjoint
from .ranking import Ranking

_KNOTS = 2
"""In a natural time."""
_CLOSEST_KNOTS = 8
"""[turns]. The model knows nothing of single turns."""
_BOUNDS = np.array([[-4, -6], [12, 6]])[..., None]
"""The least and the most of λ/J₀ and μ/J₀^1.5. Within them the model's step follows the drive.
With μ of one sign only, a descent gets stuck far more often."""
_STARTS, _KEPT = 8, 2
_STEPS = 240
_RATE = 0.3
"""Adam's first step, for a pulse of ten natural times. A longer pulse is more sensitive."""
_ROUGHNESS, _STRENGTH = 3e-5, 4e-5
"""The share of the cost that it takes to move from knot to knot, and to kick."""
_SAMPLES = 16
_TUNES = 61
"""The particles are shared out among them, so they cost nothing."""
_FIXED_SAMPLE = 576
"""So many that a pulse has too few knots to learn them by heart."""


class Descent:
    """Pulses are arrays by start, λ or μ, and knot, in units of J₀ and J₀^1.5.

    Each length goes on from the last one's best, with idle time added before, after, or both.
    """

    def __init__(self, ranking: Ranking, random: np.random.Generator, effort: float) -> None:
        self._ranking, self._random, simulation = ranking, random, ranking.simulation
        self._ring, self._steps = simulation.ring, max(6, round(effort * _STEPS))
        self._is_exact = simulation.goal.is_sampled_exactly(simulation)
        self._units = np.array([[self._ring.action], [self._ring.action**1.5]])
        samples = [ranking.sample(number) for number in range(min(_SAMPLES, self._steps // 3))]
        if self._is_exact:
            samples = [simulation.sample(_FIXED_SAMPLE, int(random.integers(2**40, 2**50)))]
        rings = ranking.errors.spanned(_TUNES)
        self._adjoint = Adjoint(simulation, samples, rings, self._is_exact)
        self._knots, self._pulses = np.zeros(0), np.zeros(0)

    def climb(self, turns: int) -> Iterator[float]:
        """Yields the cost of each pulse that is entered."""
        if not Adjoint.reaches(self._adjoint.model, turns):
            return
        length = turns / self._ring.natural_time
        spans = 2 * max(2, round(min(_KNOTS * length, turns / _CLOSEST_KNOTS) / 2))
        knots = np.linspace(0, turns, spans + 1)
        pulses = self._padded(knots) if self._pulses.size else self._first(knots)
        self._knots, self._gradient = knots, self._adjoint.at(knots)
        rate = _RATE * min(1.0, 10 / length) ** 1.5
        if self._is_exact:
            pulses = self._quasi_newton(pulses, self._steps // 3)
            pulses = self._quasi_newton(pulses[:_KEPT], 3 * self._steps // 2)
        else:
            pulses = self._adam(self._bent(pulses), rate, self._steps // 3, 0.5)
            pulses = self._adam(pulses[:_KEPT], 0.7 * rate, self._steps, 0.03)
        costs = [self._ranking.enter(self._schedule(pulse)) for pulse in pulses]
        self._pulses = pulses[np.argsort(costs)]
        yield min(costs)

    def _first(self, knots: Floats) -> Floats:
        """Like Protocol B: the kick rises near the beam's own tune, and fades as it sweeps in."""
        pulses, along = np.empty((_STARTS, 2, len(knots))), knots / knots[-1]
        for pulse in pulses:
            times = [0, self._random.uniform(0.15, 0.5), 1]
            pulse[0] = np.interp(along, times, self._random.uniform([3.5, 3.5, -1], [7, 7, 2]))
            pulse[1] = np.interp(along, times, [0, self._random.uniform(1, 3.5), 0])
        return pulses

    def _padded(self, knots: Floats) -> Floats:
        """Stretching would destroy a pulse that is not adiabatic."""
        spare = len(knots) - round(self._knots[-1] / knots[1]) - 1
        cases = product(self._pulses, knots - knots[1] * np.c_[sorted({0, spare // 2, spare})])
        return np.array([[np.interp(at, self._knots, x) for x in pulse] for pulse, at in cases])

    def _adam(self, pulses: Floats, rate: float, steps: int, last_share: float) -> Floats:
        """On another sample at each step. Returns the best pulse first."""
        drift, power, costs = np.zeros_like(pulses), np.zeros_like(pulses), np.zeros(len(pulses))
        for step, fading in enumerate((1 + np.cos(np.linspace(0, np.pi, steps))) / 2):
            found, slopes = self._costs(pulses, step)
            costs = 0.9 * costs + found
            # A running mean that is unbiased from its first term on.
            drift += (slopes - drift) * 0.15 / (1 - 0.85 ** (step + 1))
            power += (slopes**2 - power) * 0.03 / (1 - 0.97 ** (step + 1))
            scale = np.sqrt((power + power.mean(axis=2, keepdims=True)) / 2) + 1e-12
            size = rate * (last_share + (1 - last_share) * fading)
            pulses = self._bent(pulses - size * drift / scale)
        return pulses[np.argsort(costs)]

    def _quasi_newton(self, pulses: Floats, steps: int) -> Floats:
        """Likewise by L-BFGS, which gets far further than Adam where the cost has no noise."""
        shape, room = pulses.shape[1:], self._ranking.room

        def logarithm(flat: Floats) -> tuple[float, Floats]:
            (cost,), slopes = self._costs(self._bent(flat.reshape(1, *shape)), 0)
            return np.log(cost), slopes.ravel() / cost

        ends = np.transpose([room.lambdas, [-room.max_mu, room.max_mu]])[..., None] / self._units
        ends = np.clip(_BOUNDS, *ends).repeat(shape[1], axis=2)
        ends[:, 1, [0, -1]] = 0
        bounds, options = Bounds(*ends.reshape(2, -1)), {"maxfun": steps, "maxcor": 20}
        found = [
            minimize(logarithm, flat, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            for flat in self._bent(pulses).reshape(len(pulses), -1)
        ]
        found.sort(key=lambda each: each.fun)
        return self._bent(np.reshape([each.x for each in found], pulses.shape))

    def _costs(self, pulses: Floats, sample: int) -> tuple[Floats, Floats]:
        self._ranking.evaluations += len(pulses)
        costs, slopes = self._gradient(pulses * self._units, sample)
        moves, pulls = np.diff(pulses), np.zeros_like(pulses)
        pulls[..., 1:] += _ROUGHNESS * moves
        pulls[..., :-1] -= _ROUGHNESS * moves
        pulls[:, 1] += _STRENGTH * pulses[:, 1]
        factors = 1 + np.sum(pulls * pulses, axis=(1, 2), keepdims=True)
        slopes = slopes * self._units * factors + 2 * costs[:, None, None] * pulls
        return costs * factors.ravel(), slopes

    def _bent(self, pulses: Floats) -> Floats:
        room, curves = self._ranking.room, np.clip(pulses, *_BOUNDS) * self._units
        curves[:, 0] = room.sweep(self._knots, curves[:, 0])
        curves[:, 1] = room.envelope(self._knots, curves[:, 1])
        return curves / self._units

    def _schedule(self, pulse: Floats) -> Schedule:
        origin, action = {"kind": "designed"}, self._ring.action
        return Schedule(*pulse * self._units, turns=self._knots, action=action, origin=origin)
