"""The search for a pulse that starts a known time after the kick."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, takewhile

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.progress import Progress, silent, stage
from ..simulation.limits import Limits
from ..simulation.simulation import Simulation
from ..tracking.resonant import WOUND
from .ladder import Search, slack
from .unwinding import Unwinding

_GROWTH = 1.3
"""From one length to the next."""
_SURVEYED, _QUICK = (0, 1, 2, 4, 6, 8), 0.15
"""The windings [rad] of `by_delay`, and its effort."""
_PHASES = 2 * np.pi * np.arange(6) / 6


def search_for(simulation: Simulation, limits: Limits, seed: int, effort: float) -> Search:
    """Whichever suits the beam. It has not yet run."""
    kind = Search if simulation.ring.delay is None else LockedSearch
    return kind(simulation, limits, seed, effort)


class LockedSearch(Search):
    """Unless it gets below the floor of a mixed beam, the search for such a beam takes part."""

    @property
    def is_wound(self) -> bool:
        return self.simulation.resonant.winding_rate * (self.simulation.ring.delay or 0) > WOUND

    @threadpool_limits.wrap(1, "blas")
    def run(self, progress: Progress = silent) -> "Search":
        simulation, limits, ranking = self.simulation, self.limits, self.ranking
        is_wound = self.is_wound
        if ranking.goal.has_gradient and not is_wound:
            for number, effort in enumerate(self._efforts):
                for done, total in self._unwind(
                    np.random.default_rng([self._seed, number]), effort
                ):
                    progress("Designing", done, total, self._standing)
            if self.pulses and self.score.cost < simulation.mixed_floor - slack(self.score.cost):
                progress("Designing", 1, 1, self._standing)
                return self
        plain = replace(limits, errors=replace(limits.errors, first_kick=0.0, phase=0.0))
        mixed = Search(simulation.mixed(), plain, self._seed, self._effort)
        try:
            mixed.run(progress)
        finally:  # Ctrl-C keeps what it has found.
            ranking.evaluations += mixed.ranking.evaluations
            if is_wound:
                ranking.pulses = mixed.ranking.pulses
            for pulse, _ in () if is_wound else mixed.pulses:
                turned = [pulse.turned(phase) for phase in _PHASES]
                ranking.enter(turned[ranking.costs(turned, ranking.model_for(pulse), 0).argmin()])
        return self

    def _unwind(self, random: np.random.Generator, effort: float) -> Iterator[tuple[int, int]]:
        """Yields the lengths that are done and those in all, whenever a pulse has been entered."""
        unwinding, bound = Unwinding(self.ranking, random, effort), self.limits.longest
        first = unwinding.first_length(self.simulation.ring.delay or 0)
        rising = takewhile(lambda turns: turns < bound, (int(first * _GROWTH**n) for n in count()))
        lengths, costs = [*rising, bound], [np.inf]
        unwinding.approach()
        for rung, turns in enumerate(lengths):
            for cost in unwinding.climb(turns, rung):
                costs.append(cost)
                yield rung, len(lengths)
            if len(costs) < rung + 2 or (rung > 1 and costs[-2] - costs[-1] < slack(costs[-1])):
                return

    @stage("Trying other delays")
    @threadpool_limits.wrap(1, "blas")
    def by_delay(self) -> list[dict[str, float]]:
        """What quick searches find at delays from none on, until the lock gains nothing."""
        simulation, found = self.simulation, []
        if self.ranking.goal.has_gradient:
            random, effort = np.random.default_rng(self._seed), _QUICK * min(self._effort, 1)
            for delay, figure in Unwinding(self.ranking, random, effort).survey(_SURVEYED):
                found.append({"delay_turns": delay, "figure": figure})
                if figure > simulation.mixed_floor and found[2:]:
                    break
        return found
