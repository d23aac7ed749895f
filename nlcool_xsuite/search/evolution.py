"""CMA-ES over smooth schedules, which need no gradient and so may be of any length."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from cmaes import CMA

from ..simulation.goal import Seed
from ..tracking.reduced import ReducedModel
from .ranking import Ranking
from .shape import Shape

_POPULATION = 32
_TRIAL = 16
"""Generations for each start, before the best goes on alone."""
_ENTERED_EVERY = 12
_GENERATIONS = 90, 45
"""From a seed, and from the last length's population."""


@dataclass
class _Strain:
    shape: Shape
    strategy: CMA
    model: ReducedModel
    turns: int = 0
    cost: float = np.inf
    """The least that was entered at the present length."""


class Evolution:
    """Each length goes on from the last one's population, stretched."""

    def __init__(self, ranking: Ranking, random: np.random.Generator, effort: float) -> None:
        self._ranking, self._random, self._effort = ranking, random, effort
        self._last: _Strain | None = None
        self._reserve: list[_Strain] = []
        self._champion: _Strain | None = None
        """The best of any length, as it was at that length."""

    @property
    def cost(self) -> float:
        return self._champion.cost if self._champion else np.inf

    @property
    def turns(self) -> int:
        return self._champion.turns if self._champion else 0

    def climb(self, turns: int) -> Iterator[float]:
        """Yields the cost of the best so far at this length, each time that one is entered."""
        ranking, goal = self._ranking, self._ranking.goal
        strains = [self._last] if self._last else []
        if not strains or goal.has_many_optima:
            strains += [self._start(each, turns) for each in goal.seeds(ranking.simulation, turns)]
        for strain in strains:
            strain.turns, strain.cost = turns, np.inf
            yield self._entered(strain)
        if strains[1:]:
            for strain in strains:
                yield from self._evolve(strain, _TRIAL)
            strains.sort(key=attrgetter("cost"))
            self._reserve = strains[1:]
        generations, self._last = _GENERATIONS[strains[0] is self._last], strains[0]
        yield from self._evolve(self._last, generations)
        if not self._champion or self._last.cost < self.cost:
            self._champion = replace(self._last, strategy=deepcopy(self._last.strategy))
            self._champion.strategy.reseed_rng(int(self._random.integers(2**32)))  # Not copied.

    def take_runner_up(self) -> None:
        """The next climb goes on from the start that came second."""
        self._last = self._reserve.pop(0) if self._reserve else None

    def polish(self) -> Iterator[float]:
        """More generations for the champion."""
        assert self._champion
        yield from self._evolve(self._champion, _GENERATIONS[0])

    def _start(self, family: list[Seed], turns: int) -> _Strain:
        """From the family's best, once each is bent to its shape and the limits."""
        ranking = self._ranking
        shapes = [Shape(ranking.simulation.ring.action, ranking.room, seed) for seed in family]
        plain = [shape.schedules(shape.start()[None], turns)[0] for shape in shapes]
        models = [ranking.model_for(schedule) for schedule in plain]
        finest = max(models, key=attrgetter("steps_per_turn"))
        best = int(np.argmin(ranking.costs(plain, finest, 0)))
        start, seed = shapes[best].start(), int(self._random.integers(2**32))
        strategy = CMA(start, 1.0, seed=seed, population_size=_POPULATION)
        return _Strain(shapes[best], strategy, models[best])

    def _evolve(self, strain: _Strain, generations: int) -> Iterator[float]:
        for left in reversed(range(max(1, round(self._effort * generations)))):
            vectors = np.array([strain.strategy.ask() for _ in range(_POPULATION)])
            schedules = strain.shape.schedules(vectors, strain.turns)
            costs = self._ranking.costs(schedules, strain.model, strain.strategy.generation)
            strain.strategy.tell(list(zip(vectors, costs, strict=True)))
            if left % _ENTERED_EVERY == 0:
                yield self._entered(strain)

    def _entered(self, strain: _Strain) -> float:
        (schedule,) = strain.shape.schedules(strain.strategy.mean[None], strain.turns)
        strain.cost = min(strain.cost, self._ranking.enter(schedule))
        return strain.cost
