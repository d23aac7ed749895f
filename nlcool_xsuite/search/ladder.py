"""The search: from short pulses to long ones, until more turns no longer help."""

from collections.abc import Iterator
from itertools import count, takewhile

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.progress import Progress, silent
from ..drive.schedule import Schedule
from ..simulation.goal import Score
from ..simulation.simulation import Simulation
from .descent import Descent
from .evolution import Evolution
from .limits import FEWEST_TURNS, Limits
from .ranking import Pulse, Ranking

_SHORT = (10, 14, 20, 28, 40)
"""The lengths for gradient descent, in natural times."""
_LONGEST_SHORT = 60
_USELESS = 0.99
_ASIDE = 0.3
_POLISHES, _FINER = 3, 8
"""With the length given, differences count that are so many times smaller than the `slack`."""


def slack(cost: float) -> float:
    """What a shorter pulse may give away."""
    return max(0.01 * min(cost, 1.0), 0.003)


class Search:
    """The lengths and their random numbers do not depend on the bound, and the efforts above 1
    build on one another. So a larger bound or effort only adds to the pulses that are tried.
    """

    def __init__(self, simulation: Simulation, limits: Limits, seed: int, effort: float) -> None:
        if limits.ceiling:
            simulation = simulation.varied(ceiling=limits.ceiling)
        self.simulation, self.limits = simulation.modelled(), limits
        self.ranking = Ranking(self.simulation, limits, seed)
        self._seed, self._floor = seed, simulation.goal.floor(simulation)
        doublings = range(int(np.ceil(np.log2(effort))))
        self._efforts = [min(effort, 1.0), *(2.0**n for n in doublings)]

    @property
    def pulses(self) -> list[Pulse]:
        """The best of each length that was tried, from short to long."""
        return [pulse for _, pulse in sorted(self.ranking.pulses.items())]

    @property
    def chosen(self) -> Pulse:
        """The shortest that is nearly the best, or the very best if the length is given."""
        least = min(pulse.score.cost for pulse in self.pulses)
        good = least + (0 if self.limits.num_turns else slack(least))
        return next(pulse for pulse in self.pulses if pulse.score.cost <= good)

    @property
    def score(self) -> Score:
        return self.chosen.score

    @property
    def best(self) -> Schedule:
        """The chosen pulse, and the dipole off for the rest of a length that was given."""
        schedule, end = self.chosen.schedule, self.limits.num_turns
        if not end or end == schedule.num_turns:
            return schedule
        turns, origin = np.append(schedule.knots.turns, end), schedule.origin
        origin["pulse_turns"] = schedule.num_turns
        return Schedule(*schedule(turns), turns=turns, action=schedule.action, origin=origin)

    @threadpool_limits.wrap(1, "blas")  # Its idle threads would spin on the kernels' cores.
    def run(self, progress: Progress = silent) -> "Search":
        total = len(self._efforts) * (rungs := sum(map(len, self._lengths())))
        for number, effort in enumerate(self._efforts):
            for rung in self._climb(np.random.default_rng([self._seed, number]), effort):
                progress("Designing", number * rungs + rung, total, self._standing)
        progress("Designing", total, total, self._standing)
        return self

    @property
    def _standing(self) -> str:
        return f"best {self.score} in {self.chosen.schedule.num_turns:,} turns"

    def _lengths(self) -> tuple[list[int], list[int]]:
        """In turns, for the descent and for the evolution."""
        unit, bound, goal = self.simulation.ring.natural_time, self.limits.turns, self.ranking.goal
        least = max(2 * (self.limits.rise_time or 0), FEWEST_TURNS - 1)
        doubled = takewhile(lambda n: n * unit < bound, (goal.first_length * 2**n for n in count()))
        short, long = (
            [turns for n in lengths if least < (turns := int(n * unit)) < bound]
            for lengths in (_SHORT, doubled)
        )
        short += [bound] if bound <= _LONGEST_SHORT * unit else []
        return short * goal.has_gradient, [*long, bound]

    def _climb(self, random: np.random.Generator, effort: float) -> Iterator[int]:
        """Yields the number of lengths that are done, whenever a pulse has been judged."""
        (short, long), (first, second) = self._lengths(), random.spawn(2)
        yield from self._evolve(long, Evolution(self.ranking, first, effort))
        if short:
            # Next to a long pulse near the floor, short ones serve only to show the trade.
            is_near = short[-1] < self.limits.turns and self.score.cost < 1.05 * self._floor + 0.01
            descent = Descent(self.ranking, second, effort * (_ASIDE if is_near else 1))
            for rung, turns in enumerate(short, len(long)):
                yield from (rung for _ in descent.climb(turns))

    def _evolve(self, lengths: list[int], evolution: Evolution) -> Iterator[int]:
        before = np.inf
        for rung, turns in enumerate(lengths):
            least = np.inf
            for cost in () if self._is_enough else evolution.climb(turns):
                least = min(least, cost)
                yield rung
                if self._is_enough:
                    return
            # A weak kicker gains little at first, but more with each doubling.
            has_stalled = least < _USELESS and before - least < min(
                2 * slack(least), (1 - least) / 10
            )
            if has_stalled and not self.limits.num_turns:
                return
            before = least
        # With the length given, the very best is wanted. It is worked on for as long as it gains.
        for _ in range(_POLISHES if self.limits.num_turns and not self._is_enough else 0):
            for cost in evolution.polish(lengths[-1]):
                least = min(least, cost)
                yield len(lengths) - 1
            if self._is_enough or before - least < slack(least) / _FINER:
                return
            before = least

    @property
    def _is_enough(self) -> bool:
        """Whether the chosen pulse is so near the floor that no other could take its place."""
        margin = slack(self._floor) / (_FINER if self.limits.num_turns else 1)
        return bool(self.pulses) and self.score.cost <= self._floor + margin
