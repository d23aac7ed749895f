"""CMA-ES over smooth schedules, which need no gradient and so may be of any length."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from cmaes import CMA

from ..simulation.goal import Seed
from ..tracking.fused import FusedModel
from .ranking import Ranking
from .shape import Shape

_POPULATION = 32
_TRIAL = 16
"""Generations for each start, before the best goes on alone."""
_JUDGED_EVERY = 12
_GENERATIONS = 90, 45
"""From a seed, and from the last length's population."""


@dataclass
class _Strain:
    shape: Shape
    strategy: CMA
    model: FusedModel
    cost: float = np.inf
    """The least that was judged at the present length."""


class Evolution:
    """Each length goes on from the last one's population, stretched."""

    def __init__(self, ranking: Ranking, random: np.random.Generator, effort: float) -> None:
        self._ranking, self._random, self._effort = ranking, random, effort
        self._best: _Strain | None = None

    def climb(self, turns: int) -> Iterator[float]:
        """Yields the cost of the best so far at this length, each time that one is judged."""
        ranking, goal = self._ranking, self._ranking.goal
        strains = [self._best] if self._best else []
        if not strains or goal.has_many_optima:
            strains += [self._start(each, turns) for each in goal.seeds(ranking.simulation, turns)]
        for strain in strains:
            strain.cost = self._judged(strain, turns)
            yield strain.cost
        for strain in strains if strains[1:] else ():
            yield from self._evolve(strain, turns, _TRIAL)
        best, last = min(strains, key=lambda strain: strain.cost), self._best
        self._best = best
        yield from self._evolve(best, turns, _GENERATIONS[best is last])

    def polish(self, turns: int) -> Iterator[float]:
        """More generations at the last length."""
        assert self._best
        yield from self._evolve(self._best, turns, _GENERATIONS[0])

    def _start(self, family: list[Seed], turns: int) -> _Strain:
        """From the family's best, once each is bent to its shape and the limits."""
        ranking = self._ranking
        shapes = [Shape(ranking.simulation.ring.action, ranking.room, seed) for seed in family]
        plain = [shape.schedules(shape.start()[None], turns)[0] for shape in shapes]
        models = [ranking.model_for(schedule) for schedule in plain]
        best = int(
            np.argmin(ranking.costs(plain, max(models, key=attrgetter("steps_per_turn")), 0))
        )
        start, seed = shapes[best].start(), int(self._random.integers(2**32))
        strategy = CMA(start, 1.0, seed=seed, population_size=_POPULATION)
        return _Strain(shapes[best], strategy, models[best])

    def _evolve(self, strain: _Strain, turns: int, generations: int) -> Iterator[float]:
        for left in reversed(range(max(1, round(self._effort * generations)))):
            vectors = np.array([strain.strategy.ask() for _ in range(_POPULATION)])
            schedules = strain.shape.schedules(vectors, turns)
            costs = self._ranking.costs(schedules, strain.model, strain.strategy.generation)
            strain.strategy.tell(list(zip(vectors, costs, strict=True)))
            if left % _JUDGED_EVERY == 0:
                strain.cost = min(strain.cost, self._judged(strain, turns))
                yield strain.cost

    def _judged(self, strain: _Strain, turns: int) -> float:
        return self._ranking.judge(*strain.shape.schedules(strain.strategy.mean[None], turns))
