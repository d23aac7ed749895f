"""The samples on which a search compares schedules, and the best of each length so far."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates, linear_action
from ..simulation.goal import Score
from ..simulation.limits import Limits
from ..simulation.simulation import Simulation
from ..tracking.evaluator import Evaluator
from ..tracking.reduced import ReducedModel
from .room import Room

_SAMPLES = 16
"""The optimisers take turns with so many, so that no schedule can learn the particles by heart."""
_REFEREE = 24
"""The referee's sample is so many times as large."""
_FINER = 4
"""And it is tried at so many times as many tunes."""
_GOLDEN = (5**0.5 - 1) / 2
_SENTINELS, _FEATHER = 16, 1e-9
"""So many particles of each sample stand at the beam's very edge, and weigh next to nothing."""


class Pulse(NamedTuple):
    schedule: Schedule
    score: Score


class Ranking:
    """An optimiser works with `costs`. Only what it hands to `enter` can become the design."""

    def __init__(self, simulation: Simulation, limits: Limits, seed: int) -> None:
        self.simulation, self.goal = simulation, simulation.goal.guarded(limits)
        self.room = Room(simulation.ring, simulation.sideband, limits)
        self.errors = limits.errors
        self._tunes = 3 if self.errors.omega2 or self.errors.kick else 5
        self.model = self.goal.model(simulation).for_search()
        is_exact = self.goal.is_sampled_exactly(simulation)
        self._roughest = self.model if is_exact else self.model.coarsened()
        self.size = self.goal.sample_size(simulation)
        self.pulses: dict[int, Pulse] = {}
        """The best of each length."""
        self.evaluations = 0
        self._seeds = np.random.default_rng(seed).integers(2**40, 2**50, _SAMPLES + 1).tolist()
        # At half the step, so that nothing is gained by exploiting the step.
        finer = self.model.refined()
        self._referee = Evaluator(simulation, _REFEREE * self.size, self._seeds[-1], finer)
        outermost = np.argsort(np.nan_to_num(self._referee.sample.actions))[-self.size :]
        straight = simulation.ring.tori.straighten(self._referee.sample.driven[outermost])
        self._edge = np.nanmax(linear_action(straight))
        self._samples: dict[int, Coordinates] = {}
        self._evaluators: dict[tuple[int, ReducedModel], Evaluator] = {}

    def sample(self, number: int) -> Coordinates:
        if (number := number % _SAMPLES) not in self._samples:
            self._samples[number] = self._guarded(self._seeds[number])
        return self._samples[number]

    def model_for(self, schedule: Schedule) -> ReducedModel:
        """The quickest that can rank schedules like this one."""
        return self._roughest.suited_to(self.simulation.ring.felt_drive(schedule))

    def costs(self, schedules: Sequence[Schedule], model: ReducedModel, number: int) -> Floats:
        """On the sample of this number."""
        self.evaluations += len(schedules)
        if (key := (number % _SAMPLES, model)) not in self._evaluators:
            self._evaluators[key] = Evaluator(self.simulation, self.sample(number), model=model)
        # A short pulse can learn a few fixed tunes by heart, and fail between them.
        rings = self.errors.spanned(self._tunes, 1.5 * (number * _GOLDEN % 1 - 0.5))
        return self.goal.costs(self._evaluators[key], schedules, rings)

    def enter(self, schedule: Schedule) -> float:
        self.evaluations += 1
        rings = self.errors.spanned(_FINER * self._tunes - 1)
        score, turns = self.goal.score(self._referee, schedule, rings), schedule.num_turns
        if turns not in self.pulses or score.cost < self.pulses[turns].score.cost:
            self.pulses[turns] = Pulse(schedule, score)
        return score.cost

    def _guarded(self, seed: int) -> Coordinates:
        """A small sample would not notice that a drive loses the beam's thin edge."""
        tori = self.simulation.ring.tori
        normalised = self.simulation.sample(self.size - _SENTINELS, seed)
        random = np.random.default_rng(seed)
        like = normalised.take(random.integers(normalised.size, size=_SENTINELS))
        angles = 2 * np.pi * (np.arange(_SENTINELS) + random.random()) / _SENTINELS
        edge = tori.join(np.sqrt(2 * self._edge) * np.exp(1j * angles), tori.split(like)[1], like)
        edge = edge._replace(weight=np.full(_SENTINELS, _FEATHER * normalised.weight.mean()))
        return Coordinates._make(np.append(*pair) for pair in zip(normalised, edge, strict=True))
