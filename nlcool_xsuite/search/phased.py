"""A locked pulse as its phase and its strength at even knots.

A change of λ would move the phase of all that follows it, and a descent could hardly take a step.
"""

from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..drive.schedule import Schedule
from ..ring.measuring import Ring
from ..tracking.adjoint import Gradient
from .room import Room

_SPACING, _CLOSEST_KNOTS = 0.5, 8
"""Of the knots: in natural times, and the least in turns."""
_CARRIER, _WIDEST = 2.8, 16.0
"""λ/J₀ of the frame of the phases, and the furthest from it that the model's step follows."""
_STRONGEST = 6.0
"""μ/J₀^1.5, likewise."""
_PER_PHASE = 0.25
"""[rad] for a unit of a descent's variable."""
_FIRST_PHASE = _PER_PHASE * np.array([1.5, -0.5])
_ROUGHNESS, _STRENGTH, _JITTER = 3e-5, 2e-5, 3e-5
"""The share of the cost that it takes to move μ from knot to knot, to kick, and to move λ."""
_STIFFNESS, _INSIDE = 0.3, 0.85
"""That of passing a limit of the kicker by all of it, which counts from this share of it on."""


class Phased:
    """A pulse has two rows: the phase midway after each knot but the last, and μ at those knots.

    That μ is in J₀^1.5, before a sine bends it within the peak.
    """

    def __init__(self, ring: Ring, room: Room) -> None:
        self._ring, self._room, self._unit = ring, room, ring.action**1.5
        spacing = max(_CLOSEST_KNOTS, round(_SPACING * ring.natural_time))
        self._spacing = min(spacing, max(room.longest // 8, 2))
        self._peak = min(room.max_mu / self._unit, _STRONGEST)
        self._per_lambda = self._spacing * ring.omega2 / 4 / _PER_PHASE
        self._ends = np.clip((_CARRIER + np.array([-1, 1]) * _WIDEST) * ring.action, *room.lambdas)
        self._carrier = float(np.clip(_CARRIER * ring.action, *self._ends))

    @property
    def shortest(self) -> float:
        """[turns]. The strongest drive must at least be able to bring a rigid bunch back."""
        rigid = 8 * 2**0.5 / self._peak * self._ring.natural_time
        return max(rigid, 4 * self._room.rise_time, 4 * self._spacing)

    def knots(self, turns: int) -> Floats:
        return self._spacing * np.arange(turns // self._spacing + 1.0)

    def start(self, turns: int, random: np.random.Generator) -> Floats:
        """A drive of any phase and nearly any tune, which rises and fades at random."""
        along, times = self.knots(turns)[:-1] / turns, np.linspace(0, random.uniform(0.5, 1), 4)
        lambdas = np.interp(along, times, random.uniform(-1, 6, 4)) * self._ring.action
        moves = (
            self._room.sweep(self.knots(turns)[:-1], lambdas) - self._carrier
        ) * self._per_lambda
        mus = np.interp(along, times, [*random.uniform(0.2, 1.2, 3), 0]) * min(self._peak, 3.5)
        return np.array([random.uniform(0, 2 * np.pi) / _PER_PHASE + np.cumsum(moves), mus])

    def carried(self, pulse: Floats, turns: int, later: int) -> Floats:
        """With idle time up to this length, and in step with a beam that is so much older."""
        more = len(self.knots(turns)) - 1 - pulse.shape[1]
        phases = np.pad(pulse[0], (0, more), mode="edge")
        phases += 2 * np.pi * self._ring.tune_shift * later / _PER_PHASE
        return np.array([phases, np.pad(pulse[1], (0, more))])

    def costs(self, gradient: Gradient, pulses: Floats) -> tuple[Floats, Floats]:
        """With the prices of roughness and of passing a limit, and their slopes."""
        room, (lambdas, mus, phases) = self._room, self._curves(pulses)
        costs, slopes = gradient(np.hstack([lambdas, mus * self._unit, phases[:, None]]), 0)
        bends, moves, rows = np.diff(lambdas), np.diff(mus), np.arange(len(mus))
        tops = rows, np.abs(mus).argmax(axis=1)
        peaks = np.where(mus[tops], mus[tops], 1)
        steepest = np.abs(peaks)[:, None] * self._spacing / (room.rise_time or 1e-9)
        widest = max(np.ptp(self._ends) / 2, 1e-3 * self._ring.action)
        jitter = _JITTER * (self._per_lambda * _PER_PHASE) ** 2
        prices, pulls = zip(
            _price(lambdas - self._ends.mean(), widest, 0.0),
            _price(bends, room.max_rate * self._spacing, jitter),
            _price(mus, np.inf, _STRENGTH),
            _price(moves, steepest, _ROUGHNESS),
            strict=True,
        )
        factors = 1 + np.sum(prices, axis=0)
        slopes, own = slopes * factors[:, None], costs[:, None]
        by_lambda, by_mu = slopes[:, : mus.shape[1]], slopes[:, mus.shape[1] : -1] * self._unit
        by_lambda += own * (pulls[0] + _undiff(pulls[1]))
        by_mu += own * (pulls[2] + _undiff(pulls[3]))
        # A higher peak allows steeper slopes.
        by_mu[tops] -= costs * ((pulls[3] - 2 * _ROUGHNESS * moves) * moves).sum(axis=1) / peaks
        by_lambda[:, [1, -2]] += by_lambda[:, [0, -1]]
        found = np.zeros_like(pulses)
        found[:, 0] = _undiff(by_lambda[:, 1:-1]) / self._per_lambda
        found[:, 0, :2] += slopes[:, -1:] * _FIRST_PHASE
        found[:, 1, 1:] = by_mu[:, 1:-1] * np.cos(pulses[:, 1, 1:] / self._peak)
        return costs * factors, found

    def schedule(self, pulse: Floats) -> Schedule:
        """Exactly within the limits."""
        (lambdas,), (mus,), (phase,) = self._curves(pulse[None])
        turns, room = self._spacing * np.arange(len(mus) + 0.0), self._room
        curves = room.sweep(turns, lambdas), room.envelope(turns, mus * self._unit)
        made = Schedule(*curves, turns=turns, action=self._ring.action, origin={"kind": "designed"})
        return made.turned(phase)

    def _curves(self, pulses: Floats) -> tuple[Floats, Floats, Floats]:
        """λ and μ/J₀^1.5 at every knot, and the phase at the first."""
        lambdas, mus = np.zeros((2, len(pulses), pulses.shape[2] + 1))
        lambdas[:, 1:-1] = self._carrier + np.diff(pulses[:, 0]) / self._per_lambda
        lambdas[:, [0, -1]] = lambdas[:, [1, -2]]
        mus[:, 1:-1] = self._peak * np.sin(pulses[:, 1, 1:] / self._peak)
        return lambdas, mus, pulses[:, 0, :2] @ _FIRST_PHASE


def _price(values: Floats, limit: Any, weight: float) -> tuple[Any, Any]:
    """Of each row's squares, and of what passes ± the limit. And the slopes."""
    past = np.maximum(np.abs(values) / limit - _INSIDE, 0)
    prices = (weight * values**2 + _STIFFNESS * past**2).sum(axis=1)
    return prices, 2 * (weight * values + np.copysign(_STIFFNESS * past / limit, values))


def _undiff(slopes: Floats) -> Floats:
    """From those by the differences of some values, to those by the values."""
    found = np.zeros((len(slopes), slopes.shape[1] + 1))
    found[:, 1:] = slopes
    found[:, :-1] -= slopes
    return found
