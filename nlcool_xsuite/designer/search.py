"""CMA-ES over smooth schedules, from the best of Protocols B and C."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..base.progress import Progress
from ..drive.protocols import PROTOCOLS
from ..drive.schedule import Schedule
from ..simulation.simulation import Simulation
from .defaults import candidate_shapes
from .objective import costs
from .shape import Budget, Shape
from .tolerance import Errors, Trial

_POPULATION = 32
_HEAT_SHARE = 0.12
"""The share of the generations that each seed gets before the better one goes on alone."""
_JUDGED_EVERY = 8
_WORK = 1.8e11
"""Arithmetic for a whole search, in particle-turns of the one-turn map. Work and not time sets
the length of a search, so that a seed gives the same design on any machine."""
_GENERATIONS = (100, 300)


class Search:
    """`best` is the best schedule so far, also after `run` has been interrupted.

    Each generation sees a new sample of the beam, so no schedule can learn the particles by
    heart. The population's mean is judged now and then on a larger sample that stays the same.
    """

    def __init__(
        self,
        simulation: Simulation,
        budget: Budget,
        machines: Sequence[Errors],
        random: np.random.Generator,
        effort: float,
    ) -> None:
        self._simulation, self._machines, self._random = simulation, machines, random
        self._shape = Shape(simulation.ring, budget)
        # A thin ring has only its angle to sample. A thick beam needs more particles.
        self._size = 128 if simulation.liouville_floor < 0.02 else 512
        if len(machines) > 1 or simulation.fused.cost > 10:
            self._size //= 2
        work = _POPULATION * len(machines) * self._size * budget.num_turns * simulation.fused.cost
        self._generations = max(3, round(effort * np.clip(_WORK / work, *_GENERATIONS)))
        self._judge = self._trial(16 * self._size)
        # So near the floor there is nothing left to win, unless more effort was asked for.
        self._enough = max(1.003 * simulation.liouville_floor, 0.001) if effort <= 1 else 0.0
        self._done = 0
        self.best: Schedule | None = None
        self.best_cost = np.inf
        self.evaluations = 0

    def run(self, progress: Progress) -> None:
        heats = [self._strategy(self._seed(kind)) for kind in ("C", "B")]
        length = max(1, round(_HEAT_SHARE * self._generations))
        scores = [self._evolve(strategy, length, progress) for strategy in heats]
        self._evolve(heats[int(np.argmin(scores))], self._generations - self._done, progress)
        self._done = self._generations
        self._report(progress)

    def _seed(self, kind: str) -> Floats:
        """The best protocol of this kind on a grid, once it is bent to the shape and the limits."""
        lengths = {"t1": 300, "t2": 700} if kind == "C" else {"t1": 400, "t2": 300, "t3": 300}
        shapes = candidate_shapes(self._simulation, kind)
        vectors = [self._shape.vector(PROTOCOLS[kind](**shape, **lengths)) for shape in shapes]
        seed = vectors[int(np.argmin(self._costs(self._trial(self._size), vectors)))]
        self._consider(seed)
        return seed

    def _strategy(self, start: Floats) -> Any:
        with warnings.catch_warnings(action="ignore"):
            import cma  # Slow to import, and needed only here.

        options = {
            "popsize": _POPULATION,
            "seed": np.nan,  # Leaves NumPy's global generator alone.
            "randn": lambda *shape: self._random.standard_normal(shape),
            "verbose": -9,
            "verb_log": 0,
        }
        return cma.CMAEvolutionStrategy(start, 1.0, options)

    def _evolve(self, strategy: Any, generations: int, progress: Progress) -> float:
        """Go on for so many generations, and return the lowest cost that was judged in them."""
        judged = [np.inf]
        for left in reversed(range(generations)):
            if self.best_cost < self._enough:
                break
            vectors = strategy.ask()
            strategy.tell(vectors, self._costs(self._trial(self._size), vectors).tolist())
            if left % _JUDGED_EVERY == 0:
                judged.append(self._consider(strategy.mean))
            self._done += 1
            self._report(progress)
        return min(judged)

    def _report(self, progress: Progress) -> None:
        progress("Designing", self._done, self._generations, f"best {self.best_cost:.4f}")

    def _consider(self, vector: Floats) -> float:
        cost = float(self._costs(self._judge, [vector])[0])
        if cost < self.best_cost:
            self.best, self.best_cost = self._shape.schedule(vector), cost
        return cost

    def _costs(self, trial: Trial, vectors: Sequence[Floats]) -> Floats:
        self.evaluations += len(vectors)
        return costs(trial, [self._shape.schedule(vector) for vector in vectors], self._machines)

    def _trial(self, size: int) -> Trial:
        return Trial(self._simulation, size, seed=int(self._random.integers(2**40, 2**50)))
