"""Choosing the free knobs: plans from rules of thumb, ranked by quick designs, put to the ring."""

import math
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..base.exceptions import CoolingError
from ..base.progress import stage
from ..settings import harms
from ..settings.aim import Settings
from ..settings.machine import Machine, values_of
from ..settings.numbers import Reading
from ..settings.selection import Plan, Selector
from ..settings.twin import quick_search, twin_score
from ..simulation.goal import FAILURE, Score
from ..simulation.probe import probe
from ..simulation.simulation import Simulation
from .problem import Problem

USELESS = 0.95
"""A figure that is not worth the beam time."""

_SHIFTS = 2e-4 * 2.0 ** np.arange(6)
_MOST_RANKED = 5
_CORRECTIONS = 4
_MOST_CHECKED = 3
_WORTHWHILE, _DISAGREEMENT = 0.002, 0.03
_RETREAT = 0.7
"""Once the real ring has objected, the next plan has at most this share of the tune shift."""
_PROBED_PARTICLES, _PROBE_SEED = 1024, 2**51


@dataclass
class Option:
    """Settings at which the real ring has been measured."""

    settings: Settings
    plan: Plan
    reading: Reading
    expected: Score
    """Of a quick design for a simple ring with the plan's numbers."""
    score: Score = field(default_factory=Score)
    """Of one for the real ring."""
    simulation: Simulation | None = None

    @property
    def cost(self) -> float:
        return self.score.cost + self.plan.burden


class _Ranked(NamedTuple):
    plan: Plan
    score: Score

    @property
    def cost(self) -> float:
        return min(self.score.cost, FAILURE + self.plan.estimate) + self.plan.burden


class Choice:
    """The best settings that are known, and on demand the next best."""

    def __init__(self, problem: Problem, machine: Machine) -> None:
        self._problem, self.machine, self._aim = problem, machine, machine.aim
        self._response = machine.response(problem.is_auto)
        self._tune_move = problem.max_tune_move if problem.is_auto else np.inf
        self._ranked: list[_Ranked] = []
        self._options: list[Option] = []
        self._largest = np.inf
        while self._add() and len(self._options) < _MOST_CHECKED:
            if (last := self._options[-1]).score.cost < last.expected.cost + _DISAGREEMENT:
                break

    @property
    def best(self) -> Option:
        """Its `simulation` is None if the real ring refused them all."""
        return min(self._options, key=lambda each: (not each.simulation, each.cost))

    @property
    def is_useful(self) -> bool:
        return self.best.score.cost < USELESS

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

    def curves(self, settings: Settings) -> dict[str, dict[str, list[float]]]:
        """For each knob, the `value`s that were ranked, and as `cost` the figure, or NaN."""
        knobs = self._response.knobs
        shown = [x for x in self._ranked if all(knobs[i].name in settings for i in x.plan.used)]
        figures = [np.nan if score.harm else score.figure for _, score in shown]
        return {
            knob.name: {"value": [float(plan.values[i]) for plan, _ in shown], "cost": figures}
            for i, knob in enumerate(knobs)
            if knob.name in settings
        }

    def story(self, figure_name: str, settings: Settings) -> str:
        if not settings:
            return f"The settings stay as they are: {self.shortfall}."
        others = [each for each in self._options if each.settings != settings and each.score.harm]
        refused = "".join(f" At {named(x.settings)}, {x.score.harm}." for x in others if x.settings)
        own = self.option(settings).score
        return (
            f"Chose {named(settings)}: in a quick design the {figure_name} is {own} there.{refused}"
        )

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
        if not (ranked := self._rank(selector)):
            return False
        option = self._corrected(selector, min(ranked, key=lambda each: each.cost))
        self._largest = _RETREAT * abs(self._shift(option.plan))
        self._options.append(option)
        try:
            self._check(option)
        except CoolingError as refusal:
            option.score = Score(harm=str(refusal))
        return True

    def _shift(self, plan: Plan) -> float:
        return float(harms.tune_shift(plan.numbers, self._aim))

    def _rank(self, selector: Selector) -> list[_Ranked]:
        """The plan that the rules prefer, and its neighbours in tune shift while they gain."""
        ranked: list[_Ranked] = []

        def gains(plan: Plan) -> bool:
            is_old = self._is_tried(plan) or any(self._is_like(x.plan, plan) for x in ranked)
            if is_old or len(ranked) == _MOST_RANKED:
                return False
            least = min((each.cost for each in ranked), default=np.inf)
            known = next((x.score for x in self._ranked if self._is_like(x.plan, plan)), None)
            problem = self._problem
            score = known or twin_score(plan.numbers, self._aim, problem.seed, problem.effort)
            ranked.append(_Ranked(plan, score))
            self._ranked += ranked[-1:] * (not known)
            return ranked[-1].cost < least - _WORTHWHILE

        present = self._shift(unchanged := selector.unchanged())
        shifts = [sign * size for sign, size in product((1, -1), _SHIFTS) if size <= self._largest]
        plans = [selector.shaped(shift) for shift in shifts + [present] * (abs(present) > 1e-5)]
        plans = [
            selector.placed(each) for each in sorted(plans, key=lambda p: p.cost)[:_MOST_RANKED]
        ]
        if plans := [plan for plan in plans if not self._is_tried(plan)]:
            gains(first := min(plans, key=lambda plan: plan.cost))
            for factor in (2**-0.75, 2**0.75) if self._shift(first) else ():
                shift = factor * self._shift(first)
                while abs(shift) <= self._largest and gains(
                    selector.placed(selector.shaped(shift))
                ):
                    shift *= factor
                if shift != factor * self._shift(first):
                    break
        if unchanged.estimate < 1 or not ranked:
            gains(unchanged)
        return ranked

    def _is_like(self, one: Plan, other: Plan) -> bool:
        sizes = np.abs([one.values, other.values] - self._response.starts).max(axis=0, initial=0)
        return bool(np.all(np.abs(one.values - other.values) <= 0.03 * sizes))

    def _is_tried(self, plan: Plan) -> bool:
        return any(self._is_like(plan, each.plan) for each in self._options)

    def _corrected(self, selector: Selector, ranked: _Ranked) -> Option:
        """Newton's method on the real line, until it has the numbers that the plan promised."""
        machine, response, found = self.machine, self._response, list[Option]()
        (wanted, score), plan = ranked, ranked.plan
        for _ in range(_CORRECTIONS):
            values = values_of(response, settings := machine.settings(response, plan))
            is_start = np.array_equal(values, response.starts)
            try:
                reading, numbers = (
                    (machine.reading, machine.numbers) if is_start else machine.read(settings)
                )
            except CoolingError:  # Unstable, so half the way is tried.
                plan = plan._replace(values=(values + response.starts) / 2)
                continue
            local = selector.on(response.about(values, reading.lenses, numbers))
            here, plan = local.judged(values, wanted.used), local.corrected(values, wanted)
            if not local.keeps_the_tunes(here) or machine.overloads(response, reading):
                continue
            found.append(Option(settings, here, reading, score))
            is_near = math.isclose(self._shift(here), self._shift(plan), rel_tol=0.1)
            if is_near and here.cost < plan.cost + _WORTHWHILE / 2:
                break
        unchanged = selector.unchanged()
        spare = Option(machine.settings(response, unchanged), unchanged, machine.reading, score)
        return min(found, key=lambda each: each.plan.cost, default=spare)

    def _check(self, option: Option) -> None:
        """The tori and the dynamic aperture show only in the ring that will be tracked."""
        problem = self._problem
        option.simulation = problem.machine(option.settings)
        seen, _ = problem.halves(option.simulation, 0)
        search = quick_search(seen, problem.limits, problem.seed, problem.effort)
        beam, option.score = seen.particles(_PROBED_PARTICLES, _PROBE_SEED), search.score
        if found := probe(seen.inputs, search.simulation.track(search.best, beam)):
            harm = f"a probe finds that {found.obstacle}"
            option.score = search.score._replace(cost=FAILURE + search.score.cost, harm=harm)


def named(settings: Settings) -> str:
    return ", ".join(f"{knob} = {value:.10g}" for knob, value in settings.items())
