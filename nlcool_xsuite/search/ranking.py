"""The samples on which a search compares schedules, and the best of each length so far."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.spreading import GOLDEN
from ..beams.given import GivenBeam
from ..beams.kinds import Beam
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates, linear_action
from ..simulation.goal import Score
from ..simulation.limits import Limits
from ..simulation.simulation import Simulation
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator
from ..tracking.reduced import ReducedModel
from .room import Room

_SAMPLES = 16
"""The optimisers take turns with so many, so that no schedule can learn the particles by heart."""
_REFEREE = 24
"""The referee's sample is so many times as large."""
_FINER = 4
"""And it is tried at so many times as many tunes."""
_SENTINELS, _FEATHER = 16, 1e-9
"""So many particles of each sample stand at the beam's very edge, and weigh next to nothing."""
_WIDER, _DEEPEST = 2.0, 10.0
"""A bunch is drawn with so many times its emittance, out to this action over its own."""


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
        judged = simulation.sample(_REFEREE * self.size, self._seeds[-1])
        if self._shares_particles:
            judged = self._half(0, _REFEREE * self.size)
        self._referee = Evaluator(simulation, judged, model=finer)
        outermost = np.argsort(np.nan_to_num(self._referee.sample.actions))[-self.size :]
        straight = simulation.ring.tori.straighten(self._referee.sample.driven[outermost])
        self._edge = np.nanmax(linear_action(straight))
        self._samples: dict[int, Coordinates] = {}
        self._evaluators: dict[tuple[int, ReducedModel], Evaluator] = {}

    def sample(self, number: int) -> Coordinates:
        if (number := number % _SAMPLES) not in self._samples:
            self._samples[number] = self._guarded(self._seeds[number])
        return self._samples[number]

    def fixed_sample(self, size: int, number: int = 0) -> Coordinates:
        """For an optimiser that may learn it by heart. The referee has other particles."""
        if self._shares_particles:
            return self._half(1, size)
        # It favours the tails, which a pulse would otherwise be free to fling far out.
        simulation, seed = self.simulation, self._seeds[number % _SAMPLES] + size
        beam, kick = simulation.beam, simulation.inputs.kick
        assert isinstance(beam, Beam) and kick
        wide = replace(beam, emittance=_WIDER * beam.emittance)
        drawn = wide.sample(simulation.optics, simulation.ring.tori, size, seed, kick=kick)
        depths = linear_action(kick.stronger(drawn, -1).driven) / beam.emittance
        return drawn._replace(weight=np.exp(depths / _WIDER - depths)).take(depths < _DEEPEST)

    @property
    def _shares_particles(self) -> bool:
        return (
            isinstance(self.simulation.beam, GivenBeam) and self.simulation.ring.delay is not None
        )

    def _half(self, which: int, size: int) -> Coordinates:
        half = self.simulation.sample(2 * _REFEREE * self.size, self._seeds[-1])
        half = half.take(slice(which, None, 2))
        return half.take(slice(None, None, -(-half.size // size)))

    def model_for(self, schedule: Schedule) -> ReducedModel:
        """The quickest that can rank schedules like this one."""
        return self._roughest.suited_to(self.simulation.ring.felt_drive(schedule))

    def costs(self, schedules: Sequence[Schedule], model: ReducedModel, number: int) -> Floats:
        """On the sample of this number."""
        self.evaluations += len(schedules)
        if (key := (number % _SAMPLES, model)) not in self._evaluators:
            self._evaluators[key] = Evaluator(self.simulation, self.sample(number), model=model)
        # A short pulse can learn a few fixed tunes by heart, and fail between them.
        rings = self.errors.spanned(self._tunes, 1.5 * (number * GOLDEN % 1 - 0.5))
        return self.goal.costs(self._evaluators[key], schedules, rings)

    def enter(self, schedule: Schedule) -> float:
        self.evaluations += 1
        rings = self.errors.spanned(_FINER * self._tunes - 1)
        score, turns = self.goal.score(self._referee, schedule, rings), schedule.num_turns
        if turns not in self.pulses or score.cost < self.pulses[turns].score.cost:
            self.pulses[turns] = Pulse(schedule, score)
        return score.cost

    def figures(self, schedule: Schedule, rings: Sequence[Errors]) -> Floats:
        """The referee's, in each of these rings."""
        return np.array(
            [self.goal.figure(x).value for x in self._referee.outcomes(schedule, rings)]
        )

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
