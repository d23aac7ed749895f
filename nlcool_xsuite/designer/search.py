"""CMA-ES over smooth schedules, from the best of the goal's plain protocols."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Floats
from ..base.progress import Progress, silent
from ..drive.schedule import Schedule
from ..simulation.goal import FAILURE, Score
from ..simulation.simulation import Simulation
from ..tracking.evaluator import Evaluator
from ..tracking.fused import FusedModel
from .problem import Limits
from .shape import Shape

_POPULATION = 32
_HEAT_SHARE = 0.12
"""The share of the generations that each seed gets before the better one goes on alone."""
_WEAKER = (0.7, 0.5, 0.25, 0.12, 0.06, 0.03)
"""Shares of their kick at which the starts are tried again if every heat loses particles."""
_JUDGED_EVERY = 8
_SAMPLES = 32
"""The generations take turns with so many samples."""
_CHEAP_SAMPLE = 128
"""Of so few particles, each generation gets a sample of its own."""
_WORK = 1.8e11
"""Arithmetic for a whole search, in particle-turns of the one-turn map. Work and not time sets
the length of a search, so that a seed gives the same design on any machine."""
_GENERATIONS = (100, 300)


Start = tuple[Shape, Floats]


class _Heat(NamedTuple):
    shape: Shape
    strategy: Any


class Search:
    """`best` is the best schedule so far, also after `run` has been interrupted.

    The sample of the beam changes with each generation, so no schedule can learn the particles by
    heart. The population's mean is judged now and then on a larger sample that stays the same, at
    half the model's step, so that nothing is gained by exploiting the step.
    """

    def __init__(
        self, simulation: Simulation, limits: Limits, random: np.random.Generator, effort: float
    ) -> None:
        if limits.ceiling:
            simulation = simulation.varied(ceiling=limits.ceiling)
        self.simulation, self.limits, self._random = simulation.modelled(), limits, random
        self._goal, errors = simulation.goal.guarded(limits.margin), limits.errors
        self._machines = errors.spanned(3 if errors.omega2 or errors.kick else 5)
        self._model = self._goal.model(simulation).for_search()
        is_costly = len(self._machines) > 1 or self._model.cost > 10
        self._size = self._goal.sample_size(simulation) // (2 if is_costly else 1)
        work = _POPULATION * len(self._machines) * self._size * limits.turns * self._model.cost
        self.generations = max(3, round(effort * np.clip(_WORK / work, *_GENERATIONS)))
        self._judge = self._evaluator(16 * self._size, self._model.refined())
        self._samples: list[Evaluator] = []
        # So near the floor there is nothing left to win, unless more effort was asked for.
        self._enough = max(1.003 * self._goal.floor(simulation), 0.001) if effort <= 1 else 0.0
        self._done = 0
        self.best: Schedule | None = None
        self.best_start: Start | None = None
        self.score = Score()
        self.evaluations = 0

    @threadpool_limits.wrap(1, "blas")  # Its idle threads would spin on the kernels' cores.
    def run(
        self, progress: Progress = silent, hint: Start | None = None, explore: bool = True
    ) -> "Search":
        """`hint` is a like search's `best_start`. Unless `explore`, its heat is the only one."""
        ring, seeds = self.simulation.ring, self._goal.seeds(self.simulation, self.limits.turns)
        shapes = [[Shape(ring, self.limits, seed) for seed in family] for family in seeds]
        families = [[(shape, shape.vector()) for shape in family] for family in shapes]
        heats = [self._heat(family, 1.0) for family in families if explore or not hint]
        if hint:
            shape = Shape(ring, self.limits, hint[0].seed)
            rivals = [] if explore else [start for family in families for start in family]
            heats.append(self._heat([(shape, hint[1]), *rivals], 0.5))
        length = max(1, round(_HEAT_SHARE * self.generations))
        scores = [self._evolve(heat, length, progress) for heat in heats]
        if min(scores) >= FAILURE:  # From here the search would only learn to switch off.
            starts = [start for family in families for start in family]
            weaker = [(s, s.weakened(vector, share)) for share in _WEAKER for s, vector in starts]
            heats.append(self._heat(weaker, 1.0))
            scores.append(self._evolve(heats[-1], length, progress))
        self._evolve(heats[int(np.argmin(scores))], self.generations - self._done, progress)
        self._done = self.generations
        self._report(progress)
        return self

    def _heat(self, family: list[Start], spread: float) -> _Heat:
        """From the family's best, once each is bent to its shape and the limits."""
        with warnings.catch_warnings(action="ignore"):
            import cma  # Slow to import, and needed only here.

        shape, vector = family[int(np.argmin(self._costs(self._evaluator(self._size), family)))]
        self._consider((shape, vector))
        options = {
            "popsize": _POPULATION,
            "seed": np.nan,  # Leaves NumPy's global generator alone.
            "randn": lambda *size: self._random.standard_normal(size),
            "verbose": -9,
            "verb_log": 0,
        }
        return _Heat(shape, cma.CMAEvolutionStrategy(vector, spread, options))

    def _evolve(self, heat: _Heat, generations: int, progress: Progress) -> float:
        """Go on for so many generations, and return the lowest cost that was judged in them."""
        judged = [np.inf]
        for left in reversed(range(generations)):
            if self.score.cost < self._enough:
                break
            vectors = heat.strategy.ask()
            if len(self._samples) < _SAMPLES or self._size <= _CHEAP_SAMPLE:
                self._samples.append(self._evaluator(self._size))
            evaluator = self._samples[self._done % len(self._samples)]
            costs = self._costs(evaluator, [(heat.shape, vector) for vector in vectors])
            heat.strategy.tell(vectors, costs.tolist())
            if left % _JUDGED_EVERY == 0:
                judged.append(self._consider((heat.shape, np.array(heat.strategy.mean))))
            self._done += 1
            self._report(progress)
        return min(judged)

    def _report(self, progress: Progress) -> None:
        progress("Designing", self._done, self.generations, f"best {self.score}")

    def _consider(self, start: Start) -> float:
        schedule = start[0].schedule(start[1])
        self.evaluations += 1
        if (
            score := self._goal.score(self._judge, schedule, self._machines)
        ).cost < self.score.cost:
            self.best, self.best_start, self.score = schedule, start, score
        return score.cost

    def _costs(self, evaluator: Evaluator, starts: Sequence[Start]) -> Floats:
        self.evaluations += len(starts)
        schedules = [shape.schedule(vector) for shape, vector in starts]
        return self._goal.costs(evaluator, schedules, self._machines)

    def _evaluator(self, size: int, model: FusedModel | None = None) -> Evaluator:
        seed = int(self._random.integers(2**40, 2**50))
        return Evaluator(self.simulation, size, seed, model or self._model)
