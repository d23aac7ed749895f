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
from ..settings.aim import Settings
from ..settings.diagnosis import needs
from ..simulation.limits import Limits
from ..simulation.playing import Scenario
from ..simulation.probe import probe
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from ..simulation.verdict import Fault, Status
from ..simulation.verifying import Sample, looks
from ..tracking.recording import Store
from .attempts import Attempt, Design, best_of, design_of
from .choosing import USELESS, Choice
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
    settings, simulation, limits = _start(problem, choice)
    attempts, messages, interrupted = list[Attempt](), list[str](), False
    details: dict[str, Any] = {}
    try:
        for number in range(_MOST_ATTEMPTS):
            store = checkpoint and checkpoint.part("attempt", number)
            for search, cut, result in _attempt(
                problem, simulation, limits, number, progress, store, notify
            ):
                seed = problem.seed_of(number)
                result = replace(result, settings=settings)
                attempts[number:] = [Attempt(settings, simulation, search, seed, result, cut)]
            if not _needs_mending(result) or number + 1 == _MOST_ATTEMPTS:
                break
            notify = unheard
            if lesson := _learn(search, result):
                limits, change = lesson
            elif choice and choice.move_on():
                settings, simulation, limits = _start(problem, choice)
                change = "has other settings"
            else:
                break
            cause = result.judgement.cause
            messages.append(
                f"Attempt {number + 1} was not verified, since {cause}. The next {change}."
            )
        if explain:
            _explain(problem, best_of(attempts), details, messages)
    except KeyboardInterrupt:
        if not attempts:
            raise
        messages = ["The design was interrupted; this is its best so far.", *messages]
        interrupted = True
    best = best_of(attempts)
    details |= remarks(best.simulation, None, best.result.schedule.num_turns)
    if choice:
        details["machine"] = choice_record(best.simulation, choice, best.settings)
        messages.insert(0, choice.story(best.result.goal.figure_name, best.settings))
        details["tried"] = choice.ranking.curves(best.settings)
    return design_of(
        attempts, problem.limits_in(best.simulation.ring), messages, interrupted, **details
    )


def _explain(problem: Problem, best: Attempt, details: dict[str, Any], messages: list[str]) -> None:
    """Adds each finding as it comes, so that Ctrl-C loses none that is finished."""
    details["trade"] = trade(best.search)
    messages += limiting_factors(problem, best.search)
    if not problem.has_choice:  # A choice has measured the ring already.
        try:
            details["machine"] = ring_record(best.simulation)
        except CoolingError as refusal:
            messages.append(f"There is no tune diagram, since {refusal}.")


def _start(problem: Problem, choice: Choice | None) -> tuple[Settings, Simulation, Limits]:
    if not choice:
        settings, simulation = Settings(), problem.simulation({})
    elif choice.best.simulation and (problem.free or choice.best.score.figure < USELESS):
        settings, simulation = choice.best.settings, choice.best.simulation
    else:
        wanted = "; ".join(needs(choice.machine.numbers, choice.machine.aim).phrases)
        cause = choice.best.score.harm or f"a quick design gets no further than {choice.best.score}"
        raise CoolingError(
            f"no setting within reach will do: at the best, {cause}"
            + (f". The ring needs {wanted}" if wanted else "")
        )
    limits = problem.limits_in(simulation.ring).for_ring(simulation.ring)
    simulation.goal.check(simulation)
    return settings, simulation, limits


def _attempt(
    problem: Problem,
    simulation: Simulation,
    limits: Limits,
    number: int,
    progress: Progress,
    store: Store | None,
    notify: Notify,
) -> Iterator[tuple[Search, str, Result]]:
    """Each verdict on a search's best. If Ctrl-C comes before the first, the model gives one."""
    (seen, unseen), seed = problem.halves(simulation, number), problem.seed_of(number)
    search, cut = Search(seen, limits, seed, problem.effort), ""

    def tracked(simulation: Simulation) -> Iterator[Result]:
        size = problem.num_particles
        particles = simulation.particles(size, seed) if size else None
        # A model can afford more than the line, and the map's kernel or a halo far more.
        if isinstance(simulation.beam, Beam) and not simulation.is_element_by_element:
            size = max(
                _MODEL_PARTICLES // (1 if simulation.model_kind.sees_losses else 4),
                simulation.goal.usual_particles,
            )
        pulse = search.best.marked(simulation.ring.drive(search.best).terms)
        plan, sample = simulation.plan(pulse), Sample(particles, seed, size)
        options: dict[str, Any] = {"stride": problem.stride, "progress": progress}
        return looks(
            simulation,
            plan,
            problem.limits_in(simulation.ring),
            sample,
            checkpoint=store,
            **options,
        )

    try:
        tell(remarks(unseen, None, search.run(progress).best.num_turns), notify)
        if problem.verify:
            search, cut = shortened(search, seen, progress)
        first = next(results := tracked(unseen if problem.verify else unseen.modelled()))
    except KeyboardInterrupt:
        if search.pulses:
            yield search, cut, next(tracked(unseen.modelled()))
        raise
    yield from ((search, cut, result) for result in chain([first], results))


def _needs_mending(result: Result) -> bool:
    """Also if it is so near a limit on the core that the largest sample cannot tell."""
    is_marginal = result.judgement.fault in _OF_THE_CORE and result.grew
    return result.judgement.status == Status.FAILS or is_marginal


def _learn(search: Search, failed: Result) -> tuple[Limits, str] | None:
    """Tighter limits that could mend the fault, and what they change."""
    simulation, limits, fault = search.simulation, search.limits, failed.judgement.fault
    if fault in _OF_THE_CORE:
        return replace(limits, margin=limits.margin + 1), "keeps further from the core"
    if fault not in (Fault.DRIVEN_LOSSES, Fault.DRIVEN_PROBE):
        return None
    if simulation.reduced.takes_ceiling and not simulation.inputs.cut:
        met = probe(failed.plan, Scenario(simulation, failed.before))
        ceiling = _SAFETY * met.obstacle.action if met else 0
        if 1.05 * simulation.true_actions[-1] < ceiling < (limits.ceiling or np.inf):
            return replace(limits, ceiling=ceiling), f"stays below the action {ceiling:.3g} m"
    kick = _WEAKER * failed.drive.peak_kick
    return replace(limits, max_kick=kick), f"kicks by at most {kick:.2g} rad"
