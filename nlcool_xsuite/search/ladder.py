"""The search: from short pulses to long ones, until more turns no longer help."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, takewhile
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.progress import Progress, silent
from ..drive.schedule import Schedule
from ..ring.measuring import Ring
from ..simulation.goal import Score
from ..simulation.limits import FEWEST_TURNS, Limits
from ..simulation.simulation import Simulation
from .descent import Descent
from .evolution import Evolution
from .ranking import Pulse, Ranking
from .room import Room

_SHORT = (10, 14, 20, 28, 40)
"""The lengths for gradient descent, in natural times."""
_LONGEST_SHORT = 60
_CHARGED = 150
"""What a longer pulse gains in a model, which has no charge, a charged bunch does not bear out."""
_USELESS = 0.99
_ASIDE = 0.3
_POLISHES, _FINER = 3, 8
"""For the very best, differences count that are so many times smaller than the `slack`."""


def slack(cost: float) -> float:
    """What a shorter pulse may give away."""
    return max(0.01 * min(cost, 1.0), 0.003)


def brief(limits: Limits, ring: Ring, natural_times: float) -> Limits:
    """With a pulse of at most that length, or as much longer as a weak kicker needs."""
    strongest = Room(ring, 0, replace(limits, band=None)).max_mu / ring.action**1.5
    turns = natural_times * ring.natural_time / min(strongest, 1)
    turns = max(turns, 4 * (limits.rise_time or 0), FEWEST_TURNS)
    return replace(limits, safe_turns=int(min(turns, limits.longest)))


class Search:
    """The lengths and their random numbers do not depend on the bound, and the efforts above 1
    build on one another. So a larger bound or effort only adds to the pulses that are tried.
    """

    def __init__(self, simulation: Simulation, limits: Limits, seed: int, effort: float) -> None:
        simulation.check_errors(limits.errors)
        if simulation.is_charged and simulation.goal.has_gradient:
            limits = brief(limits, simulation.ring, _CHARGED if effort > 0.2 else _CHARGED / 2)
            # The model rates both forms alike, but a sweep from the centre's tune fails on a bunch
            # that its charge or its wake holds together.
            limits = replace(limits, must_trap=True)
        if limits.ceiling:
            simulation = simulation.varied(ceiling=limits.ceiling)
        self.simulation, self.limits = simulation.modelled(), limits
        self.ranking = Ranking(self.simulation, limits, seed)
        self._seed, self._effort, self._floor = seed, effort, simulation.goal.floor(simulation)
        doublings = range(int(np.ceil(np.log2(effort))))
        self._efforts = [min(effort, 1.0), *(2.0**n for n in doublings)]

    def within(self, limits: Limits) -> "Search":
        """The same search, not yet run, with other limits."""
        return type(self)(self.simulation, limits, self._seed, self._effort)

    def by_delay(self) -> list[dict[str, float]]:
        """Only a locked pulse has any."""
        return []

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
        kept: dict[str, Any] = {
            "action": schedule.action,
            "origin": origin,
            "phase": schedule.phase,
        }
        return Schedule(*schedule(turns), turns=turns, **kept)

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
        unit = self.simulation.ring.natural_time
        bound = self.limits.longest
        goal = self.ranking.goal
        doubled = takewhile(lambda n: n * unit < bound, (goal.first_length * 2**n for n in count()))
        short, long = (
            [turns for n in lengths if self._fewest < (turns := int(n * unit)) < bound]
            for lengths in (_SHORT, doubled)
        )
        short += [bound] if bound <= _LONGEST_SHORT * unit else []
        return short * goal.has_gradient, [*long, bound]

    def _climb(self, random: np.random.Generator, effort: float) -> Iterator[int]:
        """Yields the number of lengths that are done, whenever a pulse has been entered."""
        (short, long), (first, second, third) = self._lengths(), random.spawn(3)
        evolutions = (Evolution(self.ranking, each, effort) for each in (first, third))
        for rung in self._evolve(long, *evolutions):
            yield rung
            if self._is_enough:
                break
        if short:
            # Next to a long pulse near the floor, short ones serve only to show the trade.
            is_near = short[-1] < self.limits.longest
            is_near &= self.score.cost < 1.05 * self._floor + 0.01
            descent = Descent(self.ranking, second, effort * (_ASIDE if is_near else 1))
            for rung, turns in enumerate(short, len(long)):
                yield from (rung for _ in descent.climb(turns))

    def _evolve(self, lengths: list[int], rising: Evolution, quick: Evolution) -> Iterator[int]:
        yield from self._ascend(lengths, rising)
        goal, done = self.ranking.goal, len(lengths) - 1
        shorter = int(goal.first_length * self.simulation.ring.natural_time / 2)
        if not goal.has_many_optima and rising.cost > self._floor + 2 * slack(self._floor):
            if rising.turns > lengths[0]:  # Which start was best may depend on the length.
                rising.take_runner_up()
                yield from (done for _ in self._ascend(lengths, rising))
            if self._fewest < shorter < lengths[0]:  # Chaos has less time to act.
                yield from (done for _ in quick.climb(shorter))
        # Where the length is given or binds, the very best is wanted.
        for each in (rising, quick):
            is_wanted = each.turns == lengths[-1] or (each.turns and self.limits.num_turns)
            for _ in range(_POLISHES if is_wanted else 0):
                before = each.cost
                yield from (done for _ in each.polish())
                if before - each.cost < slack(each.cost) / _FINER:
                    break

    def _ascend(self, lengths: list[int], evolution: Evolution) -> Iterator[int]:
        before = np.inf
        for rung, turns in enumerate(lengths):
            least = np.inf
            for cost in evolution.climb(turns):
                least = min(least, cost)
                yield rung
            # A weak kicker gains little at first, but more with each doubling.
            worthwhile = min(2 * slack(least), (1 - least) / 10)
            if least < _USELESS and before - least < worthwhile and not self.limits.num_turns:
                return
            before = least

    @property
    def _fewest(self) -> float:
        """A pulse must be longer than this."""
        return max(2 * (self.limits.rise_time or 0), FEWEST_TURNS - 1)

    @property
    def _is_enough(self) -> bool:
        """Whether the chosen pulse is so near the floor that no other could take its place."""
        margin = slack(self._floor) / (_FINER if self.limits.num_turns else 1)
        return self.score.cost <= self._floor + margin
