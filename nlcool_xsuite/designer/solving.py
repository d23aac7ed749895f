"""The one way from a problem to a design: propose, track, judge and learn."""

from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from ..base.exceptions import CoolingError
from ..base.progress import Progress, reporting, silent
from ..beams.kinds import Beam
from ..simulation.limits import Limits
from ..simulation.playing import Scenario
from ..simulation.probe import probe
from ..simulation.safety import with_safety
from ..simulation.simulation import Simulation
from ..simulation.verdict import Fault, Status
from ..simulation.verifying import Trial
from ..tracking.recording import Store
from .attempts import Attempt, Design, Proposal, best_of, design_of
from .choosing import Choice
from .limiting import limiting_factors, trade
from .problem import Problem
from .record import choice_record, ring_record
from .remarks import Notify, remarks, tell, unheard
from .shortening import shortened
from .steadying import steadier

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
    loop, interrupted = _Loop(problem, choice, progress, notify, checkpoint), False
    try:
        loop.run()
        if explain:
            loop.explain()
    except KeyboardInterrupt:
        if not loop.attempts:
            raise
        loop.messages.insert(0, "The design was interrupted; this is its best so far.")
        interrupted = True
    best = best_of(loop.attempts)
    details = loop.details | remarks(best.simulation, None, best.result.schedule.num_turns)
    if choice := loop.choice:
        details["machine"] = choice_record(best.simulation, choice, best.settings)
        loop.messages.insert(0, choice.story(best.result.goal.figure_name, best.settings))
        details["tried"] = choice.ranking.curves(best.settings)
    return design_of(loop.attempts, loop.messages, interrupted, **details)


@dataclass
class _Loop:
    """It keeps each finding as it comes, so that Ctrl-C loses none that is finished."""

    problem: Problem
    choice: Choice | None
    progress: Progress
    notify: Notify
    checkpoint: Store | None
    attempts: list[Attempt] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    aimed: Problem | None = None
    """What is designed for, if that asks more than the user has."""

    def run(self) -> None:
        """Once something has been tracked, a refusal only ends it."""
        limits = None
        try:
            for number in count(1):
                problem, choice = self.aimed or self.problem, self.choice
                if not limits:
                    knobs, simulation = choice.taken() if choice else ({}, problem.simulation({}))
                    limits = problem.limits_in(simulation.ring).for_ring(simulation.ring)
                    simulation.goal.check(simulation)
                self._attempt(Proposal.of(self.problem, knobs, simulation, limits, number - 1))
                lesson = number < _MOST_ATTEMPTS and _learn(self.attempts[-1], self.choice)
                if not lesson:
                    return
                (limits, change), cause = lesson, self.attempts[-1].result.judgement.cause
                self.messages.append(f"Attempt {number} was not verified, since {cause}. {change}.")
        except CoolingError as refusal:
            if not self.attempts:
                raise
            self.messages.append(f"No further attempt came of that, since {refusal}.")

    def explain(self) -> None:
        best = best_of(self.attempts)
        known = best._replace(result=with_safety(best.trial, best.result))
        known.result.safety()
        self.attempts = [known if each is best else each for each in self.attempts]
        self.details["trade"] = trade(best.search)
        self.details |= {"by_delay": curve} if (curve := best.search.by_delay()) else {}
        self.messages += limiting_factors(self.problem, best.search)
        try:  # A choice has measured the ring already.
            self.details |= {} if self.choice else {"machine": ring_record(best.simulation)}
        except CoolingError as refusal:
            self.messages.append(f"There is no tune diagram, since {refusal}.")

    def _attempt(self, proposal: Proposal) -> None:
        """Search and track. If Ctrl-C comes before the first verdict, the model gives one."""
        problem, progress, number, cut = self.problem, self.progress, len(self.attempts), ""
        try:
            proposal.search.run(progress)
            choice = None if number else self.choice
            if choice and (found := steadier(problem, choice, proposal.search, progress)):
                self.aimed, self.choice, proposal = found
            settings, simulation, unseen, search = proposal
            if problem.setup and (gap := problem.setup.gap(settings)):
                simulation.source = unseen.source = simulation.source._replace(gap=gap)
            tell(remarks(unseen, None, search.best.num_turns), unheard if number else self.notify)
            if problem.verify:
                search, cut = shortened(search, problem.halves(simulation, number)[0], progress)
                proposal = proposal._replace(search=search)
            self._track(proposal, unseen if problem.verify else unseen.modelled(), cut)
        except KeyboardInterrupt:
            if proposal.search.pulses and len(self.attempts) == number:
                self._track(proposal, proposal.unseen.modelled(), cut)
            raise

    def _track(self, proposal: Proposal, subject: Simulation, cut: str) -> None:
        (settings, simulation, _, search), problem = proposal, self.problem
        number, ring, size = len(self.attempts), simulation.ring, problem.num_particles
        options: dict[str, Any] = {"stride": problem.stride, "progress": self.progress}
        options["checkpoint"] = self.checkpoint and self.checkpoint.part("attempt", number)
        plan, seed = subject.plan(search.best.marked(ring.terms)), problem.seed_of(number)
        trial, given = Trial(subject, plan, problem.limits_in(ring)), None
        if size:
            given = subject.particles(size, seed)
        elif not subject.is_element_by_element:  # A model can afford more, and the map most.
            size = _MODEL_PARTICLES // (1 if subject.engine.sees_losses else 4)
            size = (
                max(size, subject.goal.usual_particles) if isinstance(subject.beam, Beam) else None
            )
        for result in trial.looks(given, seed, size, **options):
            result = replace(result, settings=settings)
            self.attempts[number:] = [Attempt(simulation, search, seed, result, trial, cut)]


def _learn(attempt: Attempt, choice: Choice | None) -> tuple[Limits | None, str] | None:
    """Tighter limits that could mend its fault, or else none for other settings, and the change.

    It also needs mending if it is so near a limit on the core that the largest sample cannot tell.
    """
    simulation, limits, failed = attempt.search.simulation, attempt.search.limits, attempt.result
    fault, fails = failed.judgement.fault, failed.judgement.status == Status.FAILS
    if fault in _OF_THE_CORE and (fails or failed.grew):
        return replace(limits, margin=limits.margin + 1), "The next keeps further from the core"
    if not (fails and fault in (Fault.DRIVEN_LOSSES, Fault.DRIVEN_PROBE)):
        has_other = fails and choice and choice.move_on()
        return (None, "The next has other settings") if has_other else None
    if simulation.reduced.takes_ceiling and not simulation.inputs.cut:
        met = probe(failed.plan, Scenario(simulation, failed.before))
        top = _SAFETY * met.obstacle.action if met else 0
        if 1.05 * simulation.true_actions[-1] < top < (limits.ceiling or np.inf):
            return replace(limits, ceiling=top), f"The next stays below the action {top:.3g} m"
    kick = _WEAKER * failed.drive.peak_kick
    return replace(limits, max_kick=kick), f"The next kicks by at most {kick:.2g} rad"
