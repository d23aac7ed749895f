"""The one way from a problem to a design: propose, track, judge and learn."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from ..base.exceptions import CoolingError
from ..base.progress import Progress, reporting, silent
from ..beams.kinds import Beam
from ..search.ladder import Search
from ..settings.aim import Settings
from ..simulation.limits import Limits
from ..simulation.playing import Scenario
from ..simulation.probe import probe
from ..simulation.report import STEADY_TUNE
from ..simulation.safety import with_safety
from ..simulation.simulation import Simulation
from ..simulation.verdict import Fault, Status
from ..simulation.verifying import Trial
from ..tracking.recording import Store
from .attempts import Attempt, Design, best_of, design_of
from .choosing import Choice
from .limiting import limiting_factors, trade
from .problem import Problem
from .record import choice_record, ring_record
from .remarks import Notify, remarks, tell, unheard
from .shortening import shortened

_MOST_ATTEMPTS = 4
_OF_THE_CORE = Fault.CORE_LOST, Fault.CORE_GROWTH
_MODEL_PARTICLES = 16384
_SAFETY = 0.9
"""The next design stays within this share of the action at which a probe met harm."""
_WEAKER = 0.6
"""Or else takes this share of the peak kick with which tracking lost particles."""


def solve(
    problem: Problem,
    progress: Progress = silent,
    notify: Notify = unheard,
    checkpoint: Store | None = None,
    explain: bool = True,
) -> Design:
    """The best attempt, also after Ctrl-C. `explain` asks for what holds it above its floor."""
    with reporting(progress):
        choice = Choice(problem, problem.measured()) if problem.has_choice else None
    loop, interrupted = _Loop(problem, progress, notify, checkpoint), False
    try:
        loop.run(problem, choice)
        loop.steady()
        if explain:
            loop.explain()
    except KeyboardInterrupt:
        if not loop.attempts:
            raise
        loop.messages.insert(0, "The design was interrupted; this is its best so far.")
        interrupted = True
    best = best_of(loop.attempts)
    details = loop.details | remarks(best.simulation, None, best.result.schedule.num_turns)
    if choice := best.choice:
        details["machine"] = choice_record(best.simulation, choice, best.settings)
        loop.messages.insert(0, choice.story(best.result.goal.figure_name, best.settings))
        details["tried"] = choice.ranking.curves(best.settings)
    return design_of(loop.attempts, loop.messages, interrupted, **details)


@dataclass
class _Loop:
    """It keeps each finding as it comes, so that Ctrl-C loses none that is finished."""

    problem: Problem
    progress: Progress
    notify: Notify
    checkpoint: Store | None
    attempts: list[Attempt] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    def steady(self) -> None:
        """If `auto`'s plan does not stand a tune's usual wander, it tries for one that does."""
        problem, first, best = self.problem, len(self.attempts), best_of(self.attempts)
        is_open = problem.is_auto and abs(problem.limits.errors.tune) < STEADY_TUNE
        if not is_open or best.result.verdict == "fails" or self._is_steady(best):
            return
        problem = problem.standing(STEADY_TUNE)
        with suppress(CoolingError), reporting(self.progress):
            self.run(problem, Choice(problem, problem.measured()))
        for index in range(first, len(self.attempts)):
            if self._is_steady(self.attempts[index]):
                self.attempts[index] = self.attempts[index]._replace(is_preferred=True)
        found = "is taken" if best_of(self.attempts).is_preferred else "is not within 0.02 of it"
        self.messages.append(
            f"Attempt {first} stands no tune error of ±1e-4. One that does {found}."
        )

    def run(self, problem: Problem, choice: Choice | None) -> None:
        """Once something has been tracked, a refusal only ends it."""
        limits = None
        try:
            for number in count(1):
                if not limits:
                    knobs, simulation = choice.taken() if choice else ({}, problem.simulation({}))
                    limits = problem.limits_in(simulation.ring).for_ring(simulation.ring)
                    simulation.goal.check(simulation)
                self._attempt(choice, knobs, simulation, limits)
                if number == _MOST_ATTEMPTS or not (lesson := _learn(self.attempts[-1])):
                    return
                (limits, change), cause = lesson, self.attempts[-1].result.judgement.cause
                self.messages.append(
                    f"Attempt {len(self.attempts)} was not verified, since {cause}. {change}."
                )
        except CoolingError as refusal:
            if not self.attempts:
                raise
            self.messages.append(f"No further attempt came of that, since {refusal}.")

    def explain(self) -> None:
        best = self._with_safety(best_of(self.attempts))
        self.details["trade"] = trade(best.search)
        self.messages += limiting_factors(self.problem, best.search)
        try:  # A choice has measured the ring already.
            self.details |= {} if best.choice else {"machine": ring_record(best.simulation)}
        except CoolingError as refusal:
            self.messages.append(f"There is no tune diagram, since {refusal}.")

    def _with_safety(self, attempt: Attempt) -> Attempt:
        if attempt.result.safe_tune_error is not None:
            return attempt
        known = attempt._replace(result=with_safety(attempt.trial, attempt.result))
        known.result.safety()
        self.attempts = [known if each is attempt else each for each in self.attempts]
        return known

    def _is_steady(self, attempt: Attempt) -> bool:
        low, high = self._with_safety(attempt).result.safe_tune_error or (0, 0)
        return min(-low, high) >= STEADY_TUNE

    def _attempt(
        self, choice: Choice | None, settings: Settings, simulation: Simulation, limits: Limits
    ) -> None:
        """Search and track. If Ctrl-C comes before the first verdict, the model gives one."""
        problem, progress, number = self.problem, self.progress, len(self.attempts)
        if problem.setup and (gap := problem.setup.gap(settings)):
            simulation.source = simulation.source._replace(gap=gap)
        (seen, unseen), seed = problem.halves(simulation, number), problem.seed_of(number)
        search, cut, ring = Search(seen, limits, seed, problem.effort), "", simulation.ring
        options: dict[str, Any] = {"stride": problem.stride, "progress": progress}
        options["checkpoint"] = self.checkpoint and self.checkpoint.part("attempt", number)

        def track(subject: Simulation) -> None:
            plan, size = subject.plan(search.best.marked(ring.terms)), problem.num_particles
            trial, given = Trial(subject, plan, problem.limits_in(ring)), None
            if size:
                given = subject.particles(size, seed)
            elif not subject.is_element_by_element:  # A model can afford more, and the map most.
                size = _MODEL_PARTICLES // (1 if subject.engine.sees_losses else 4)
                size = max(size, seen.goal.usual_particles) if isinstance(seen.beam, Beam) else None
            for result in trial.looks(given, seed, size, **options):
                result = replace(result, settings=settings)
                self.attempts[number:] = [
                    Attempt(simulation, search, seed, result, trial, cut, choice)
                ]

        try:
            said = remarks(unseen, None, search.run(progress).best.num_turns)
            tell(said, unheard if number else self.notify)
            if problem.verify:
                search, cut = shortened(search, seen, progress)
            track(unseen if problem.verify else unseen.modelled())
        except KeyboardInterrupt:
            if search.pulses and len(self.attempts) == number:
                track(unseen.modelled())
            raise


def _learn(attempt: Attempt) -> tuple[Limits | None, str] | None:
    """Tighter limits that could mend its fault, or else none for other settings, and the change.

    It also needs mending if it is so near a limit on the core that the largest sample cannot tell.
    """
    simulation, limits, failed = attempt.search.simulation, attempt.search.limits, attempt.result
    fault, fails = failed.judgement.fault, failed.judgement.status == Status.FAILS
    if fault in _OF_THE_CORE and (fails or failed.grew):
        return replace(limits, margin=limits.margin + 1), "The next keeps further from the core"
    if not (fails and fault in (Fault.DRIVEN_LOSSES, Fault.DRIVEN_PROBE)):
        has_other = fails and attempt.choice and attempt.choice.move_on()
        return (None, "The next has other settings") if has_other else None
    if simulation.reduced.takes_ceiling and not simulation.inputs.cut:
        met = probe(failed.plan, Scenario(simulation, failed.before))
        top = _SAFETY * met.obstacle.action if met else 0
        if 1.05 * simulation.true_actions[-1] < top < (limits.ceiling or np.inf):
            return replace(limits, ceiling=top), f"The next stays below the action {top:.3g} m"
    kick = _WEAKER * failed.drive.peak_kick
    return replace(limits, max_kick=kick), f"The next kicks by at most {kick:.2g} rad"
