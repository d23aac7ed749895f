"""The one way from a problem to a design: propose, track, judge and learn."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..base.exceptions import CoolingError
from ..base.progress import Progress, reporting, silent
from ..beams.kinds import Beam
from ..search.ladder import Search
from ..simulation.limits import Limits
from ..simulation.playing import Scenario
from ..simulation.probe import probe
from ..simulation.safety import with_safety
from ..simulation.simulation import Simulation
from ..simulation.verdict import Fault, Status
from ..simulation.verifying import Trial
from ..tracking.recording import Store
from .attempts import Attempt, Design, best_of, design_of
from .choosing import Choice
from .limiting import limiting_factors
from .problem import Problem
from .record import choice_record, ring_record
from .remarks import Notify, remarks, tell, unheard
from .shortening import shortened
from .trade import trade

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
    attempts, messages, interrupted = list[Attempt](), list[str](), False
    details: dict[str, Any] = {}
    try:
        for number, attempt in _attempts(problem, choice, messages, progress, checkpoint, notify):
            attempts[number:] = [attempt]
        if explain:
            _explain(problem, attempts, details, messages)
    except KeyboardInterrupt:
        if not attempts:
            raise
        messages.insert(0, "The design was interrupted; this is its best so far.")
        interrupted = True
    best = best_of(attempts)
    details |= remarks(best.simulation, None, best.result.schedule.num_turns)
    if choice:
        details["machine"] = choice_record(best.simulation, choice, best.settings)
        messages.insert(0, choice.story(best.result.goal.figure_name, best.settings))
        details["tried"] = choice.ranking.curves(best.settings)
    return design_of(attempts, messages, interrupted, **details)


def _explain(
    problem: Problem, attempts: list[Attempt], details: dict[str, Any], messages: list[str]
) -> None:
    """Adds each finding as it comes, so that Ctrl-C loses none that is finished."""
    best = best_of(attempts)
    known = best._replace(result=with_safety(best.trial, best.result))
    known.result.safety()
    attempts[:] = [known if each is best else each for each in attempts]
    details["trade"] = trade(best.search)
    messages += limiting_factors(problem, best.search)
    if not problem.has_choice:  # A choice has measured the ring already.
        try:
            details["machine"] = ring_record(best.simulation)
        except CoolingError as refusal:
            messages.append(f"There is no tune diagram, since {refusal}.")


def _attempts(
    problem: Problem,
    choice: Choice | None,
    messages: list[str],
    progress: Progress,
    checkpoint: Store | None,
    notify: Notify,
) -> Iterator[tuple[int, Attempt]]:
    """The loop that learns. Once something has been tracked, a refusal only ends it."""
    limits: Limits | None = None
    last: Attempt | None = None
    for number in range(_MOST_ATTEMPTS):
        try:
            if not limits:
                settings, simulation = choice.taken() if choice else ({}, problem.simulation({}))
                limits = problem.limits_in(simulation.ring).for_ring(simulation.ring)
                simulation.goal.check(simulation)
            store, where = checkpoint and checkpoint.part("attempt", number), (simulation, limits)
            for last in _attempt(problem, *where, number, progress, store, notify):
                yield number, last._replace(result=replace(last.result, settings=settings))
            if not last or number + 1 == _MOST_ATTEMPTS or not (lesson := _learn(last, choice)):
                return
        except CoolingError as refusal:
            if not last:
                raise
            messages.append(f"No further attempt came of that, since {refusal}.")
            return
        (limits, change), cause, notify = lesson, last.result.judgement.cause, unheard
        messages.append(f"Attempt {number + 1} was not verified, since {cause}. {change}.")


def _attempt(
    problem: Problem,
    simulation: Simulation,
    limits: Limits,
    number: int,
    progress: Progress,
    store: Store | None,
    notify: Notify,
) -> Iterator[Attempt]:
    """Each verdict on a search's best. If Ctrl-C comes before the first, the model gives one."""
    (seen, unseen), seed = problem.halves(simulation, number), problem.seed_of(number)
    search, cut, ring = Search(seen, limits, seed, problem.effort), "", simulation.ring

    def tracked(subject: Simulation) -> Iterator[Attempt]:
        plan, least = subject.plan(search.best.marked(ring.terms)), subject.goal.usual_particles
        trial = Trial(subject, plan, problem.limits_in(ring))
        given = subject.particles(problem.num_particles, seed) if problem.num_particles else None
        # A model can afford more than the line, and the map's kernel or a halo far more.
        size = max(_MODEL_PARTICLES // (1 if subject.engine.sees_losses else 4), least)
        is_quick = isinstance(subject.beam, Beam) and not subject.is_element_by_element
        options: dict[str, Any] = {"stride": problem.stride, "progress": progress}
        for result in trial.looks(
            given, seed, size if is_quick else None, checkpoint=store, **options
        ):
            yield Attempt(simulation, search, seed, result, trial, cut)

    try:
        tell(remarks(unseen, None, search.run(progress).best.num_turns), notify)
        if problem.verify:
            search, cut = shortened(search, seen, progress)
        first = next(attempts := tracked(unseen if problem.verify else unseen.modelled()))
    except KeyboardInterrupt:
        if search.pulses:
            yield next(tracked(unseen.modelled()))
        raise
    yield from chain([first], attempts)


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
