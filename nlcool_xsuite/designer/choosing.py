"""Choosing the free knobs: drafts from rules of thumb, ranked by quick designs, put to the ring."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..base.exceptions import CoolingError
from ..base.progress import stage
from ..settings.aim import Settings
from ..settings.correcting import realised
from ..settings.diagnosis import needs
from ..settings.machine import Machine
from ..settings.numbers import Reading
from ..settings.ranking import DraftRanking
from ..settings.selection import Draft, Selector
from ..settings.twin import quick_score, quick_search, twin_score
from ..simulation.goal import FAILURE, Score
from ..simulation.playing import Scenario
from ..simulation.probe import probe
from ..simulation.simulation import Simulation
from .problem import Problem

USELESS = 0.95
"""A figure that is not worth the beam time."""

_MOST_CHECKED = 3
_DISAGREEMENT = 0.03
"""A real ring that does so much worse than its numbers promise has something that they lack."""
_RETREAT = 0.7
"""Once the real ring has objected, the next draft has at most this share of the tune shift."""
_PROBED_PARTICLES, _PROBE_SEED = 1024, 2**51


@dataclass
class Option:
    """Settings at which the real ring has been measured."""

    settings: Settings
    draft: Draft
    reading: Reading
    expected: Score
    """Of a quick design for a simple ring with the draft's numbers."""
    score: Score = field(default_factory=Score)
    """Of one for the real ring."""
    simulation: Simulation | None = None

    @property
    def cost(self) -> float:
        return self.score.cautious + self.draft.burden

    @property
    def disappoints(self) -> bool:
        """Whether the real ring does clearly worse than its numbers promise."""
        found, expected = self.score, self.expected
        bound = expected.cost + _DISAGREEMENT + 2 * np.hypot(found.error, expected.error)
        return expected.cost < USELESS and not found.cost < bound


class Choice:
    """The best settings that are known, and on demand the next best."""

    def __init__(self, problem: Problem, machine: Machine) -> None:
        self._problem, self.machine, self._aim = problem, machine, machine.aim
        self._response = machine.response(problem.is_auto)
        self._tune_move = problem.max_tune_move if problem.is_auto else np.inf
        score = partial(twin_score, aim=machine.aim, seed=problem.seed, effort=problem.effort)
        self.ranking = DraftRanking(self._response, score)
        self._options: list[Option] = []
        while self._add() and len(self._options) < _MOST_CHECKED:
            if not self._options[-1].disappoints:
                break

    @property
    def best(self) -> Option:
        """Its `simulation` is None if the real ring refused them all."""
        return min(self._options, key=lambda each: (not each.simulation, each.cost))

    def taken(self) -> tuple[Settings, Simulation]:
        """The best, unless it is of no use."""
        best = self.best
        if best.simulation and (self._problem.free or best.score.figure < USELESS):
            return best.settings, best.simulation
        wanted = "; ".join(needs(self.machine.numbers, self._aim).phrases)
        cause = best.score.harm or f"a quick design gets no further than {best.score}"
        advice = f". The ring needs {wanted}" if wanted else ""
        raise CoolingError(f"no setting within reach will do: at the best, {cause}{advice}")

    def move_on(self) -> bool:
        """Once the best has failed in tracking. False if there is no other."""
        failed = self.best
        failed.score = failed.score._replace(cost=failed.score.cost + FAILURE)
        if self.best.cost >= FAILURE and len(self._options) <= _MOST_CHECKED:
            self._add()
        return self.best.cost < FAILURE

    def option(self, settings: Settings) -> Option:
        return next(each for each in self._options if each.settings == settings)

    def knobs(self, option: Option) -> list[dict[str, Any]]:
        return list(self.machine.described(self._response, option.settings, option.reading))

    def story(self, figure_name: str, settings: Settings) -> str:
        if not settings:
            return f"The settings stay as they are: {self.shortfall}."
        others = [each for each in self._options if each.settings != settings and each.score.harm]
        refused = "".join(f" At {named(x.settings)}, {x.score.harm}." for x in others if x.settings)
        own = self.option(settings).score
        chose = f"Chose {named(settings)}: in a quick design the {figure_name}"
        return f"{chose} is {own} there.{refused}"

    @property
    def shortfall(self) -> str:
        """Why no knob is turned."""
        if count := self.machine.screened:
            return f"none of the ring's {count:,} free knobs of lenses helps enough"
        return "the ring has no free knob that reaches only quadrupoles, sextupoles or octupoles"

    @stage("Choosing the settings")
    def _add(self) -> bool:
        """Each call is more cautious than the last. False if that leads to nothing new."""
        selector = Selector(self._response, self._aim, self._tune_move, 3.0 ** len(self._options))
        tried = [each.draft for each in self._options]
        largest = _RETREAT * abs(tried[-1].shift) if tried else np.inf
        if not (ranked := self.ranking.best(selector, largest, tried)):
            return False
        option = Option(*realised(self.machine, selector, ranked.draft), ranked.score)
        self._options.append(option)
        try:
            self._check(option)
        except CoolingError as refusal:
            option.score = Score(harm=str(refusal))
        return True

    def _check(self, option: Option) -> None:
        """The tori and the dynamic aperture show only in the ring that will be tracked."""
        problem = self._problem
        option.simulation = problem.simulation(option.settings)
        seen, _ = problem.halves(option.simulation, 0)
        search = quick_search(seen, problem.limits_in(seen.ring), problem.seed, problem.effort)
        beam = seen.particles(_PROBED_PARTICLES, _PROBE_SEED)
        option.score = quick_score(seen, search)
        if found := probe(seen.plan(search.best), Scenario(seen, beam)):
            harm = f"a probe finds that {found.obstacle}"
            option.score = option.score._replace(cost=FAILURE + option.score.cost, harm=harm)


def named(settings: Settings) -> str:
    return ", ".join(f"{knob} = {value:.10g}" for knob, value in settings.items())
