"""Gradient descent over pulses that are locked to the kick, and so can unwind its spiral."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..base.arrays import Floats
from ..base.spreading import spread
from ..tracking.adjoint import Adjoint
from ..tracking.evaluator import Evaluator
from .lockstep import minimised
from .phased import Phased
from .ranking import Ranking

_STARTS, _CARRIED, _KEPT = 24, 8, (4, 3, 2, 1)
"""The pulses that start, that go from delay to delay, and that go from length to length."""
_STEPS = 80, 150
"""For each pulse, at each delay and at each length."""
_SAMPLES = 768, 2048, 4096
_EASY, _STRIDE, _MOST_STRIDES = 1.0, 0.5, 10
"""Windings [rad]: one at which any start does well, and the step from there to the real one."""
_LONGEST_STRIDE = 5
"""In natural times, for a beam so thin that it hardly winds."""
_SHORTEST, _PER_WINDING = 8, 4
"""The first length that suits a winding, in natural times."""
_TUNES, _SLOTS, _STERNNESS = 7, 233, 3


class Unwinding:
    """A tight spiral has many poor optima, so pulses are first found for a short delay.

    They follow it as it grows. Each length then goes on from the last one's best.
    """

    def __init__(self, ranking: Ranking, random: np.random.Generator, effort: float) -> None:
        self._ranking, self._random, self._effort = ranking, random, min(effort, 1)
        self._subject, self._ring = ranking.simulation, ranking.simulation.ring
        self._form = Phased(self._ring, ranking.room)
        self._samples = [ranking.fixed_sample(size) for size in _SAMPLES]
        self._rate = self._subject.resonant.winding_rate
        self._pulses: list[Floats] = []
        self._delay, self._rings = 0, ranking.errors.spanned(_TUNES)
        self._weights = np.array(
            [1 + 2 * (x.tune / (ranking.errors.tune or 1)) ** 2 for x in self._rings]
        )
        """The share of the particles that each ring gets. It grows where a pulse does worst."""

    def first_length(self, delay: int) -> int:
        """[turns]"""
        suited = (_SHORTEST + _PER_WINDING * self._rate * delay) * self._ring.natural_time
        return int(min(max(suited, self._form.shortest), self._ranking.room.longest))

    def approach(self) -> None:
        """From easy delays to the real one."""
        delay = self._ring.delay or 0
        strides = np.clip(np.ceil((self._rate * delay - _EASY) / _STRIDE), 0, _MOST_STRIDES)
        delays = np.linspace(_EASY / self._rate, delay, int(strides) + 1) if strides else [delay]
        for number, each in enumerate(map(round, delays)):
            self._samples[0] = self._ranking.fixed_sample(_SAMPLES[0], number)
            self._descend(each, self.first_length(each), 0, _STEPS[0])
            del self._pulses[self._share(_CARRIED) :]

    def climb(self, turns: int, rung: int) -> Iterator[float]:
        """Yields the cost of the best pulse of this length, once it is entered."""
        del self._pulses[self._share(_KEPT[min(rung, len(_KEPT) - 1)]) :]
        sample = 0 if self._effort < 0.5 else 1 if rung < 3 and not self._rings[1:] else 2
        if self._descend(self._ring.delay or 0, turns, sample, _STEPS[1]):
            costs = [self._ranking.enter(self._form.schedule(each)) for each in self._pulses]
            self._pulses = [self._pulses[i] for i in np.argsort(costs)]
            if self._rings[1:]:
                figures = self._ranking.figures(self._form.schedule(self._pulses[0]), self._rings)
                self._weights *= np.nan_to_num(figures / np.nanmax(figures), nan=1) ** _STERNNESS
            yield min(costs)

    def survey(self, windings: Sequence[float]) -> Iterator[tuple[int, float]]:
        """The delay of each of these rising windings [rad], and the ratio there."""
        rate = max(self._rate, _STRIDE / (_LONGEST_STRIDE * self._ring.natural_time))
        for winding in np.union1d(windings, np.arange(_EASY, windings[-1], _STRIDE)):
            turns = self.first_length(delay := round(winding / rate))
            self._pulses = self._pulses if winding > _EASY else []
            if not self._descend(delay, turns, 0, _STEPS[0]):
                return
            carried = self._pulses[: self._share(_CARRIED)]
            if winding in windings:
                del self._pulses[1:]
                self._descend(delay, min(2 * turns, self._ranking.room.longest), 0, _STEPS[1])
                model = self._subject.resonant.refined().after(delay)
                evaluator = Evaluator(self._subject, self._samples[-1], model=model)
                (outcome,) = evaluator.outcomes(self._form.schedule(self._pulses[0]))
                yield delay, outcome.cooling_ratio
            self._pulses = carried

    def _share(self, count: int) -> int:
        return max(1, round(count * self._effort**0.5))

    def _descend(self, delay: int, turns: int, sample: int, steps: int) -> bool:
        """On a fixed sample, to the best pulse first. False if they are too long for that."""
        form, steps = self._form, self._share(steps)
        if not Adjoint.reaches(self._subject.resonant.refined(), turns):
            return False
        pulses = [form.carried(each, turns, delay - self._delay) for each in self._pulses]
        pulses = pulses or [form.start(turns, self._random) for _ in range(self._share(_STARTS))]
        levels = spread(_SLOTS) * self._weights.sum()
        rings = [self._rings[n] for n in np.searchsorted(np.cumsum(self._weights), levels)]
        samples = [self._samples[sample]]
        gradient = Adjoint(self._subject, samples, rings, True, delay).at(form.knots(turns))

        def logarithm(flat: Floats) -> tuple[Floats, Floats]:
            costs, slopes = form.costs(gradient, flat.reshape(len(flat), 2, -1))
            return np.log(costs), slopes.reshape(flat.shape) / costs[:, None]

        found = minimised(logarithm, np.reshape(pulses, (len(pulses), -1)), steps)
        self._pulses, self._delay = list(found.reshape(len(found), 2, -1)), delay
        self._ranking.evaluations += steps * len(pulses)
        return True
