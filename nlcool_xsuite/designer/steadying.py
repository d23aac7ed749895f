"""A plan from `auto` should stand a real tune's wander, unless that costs too much."""

from contextlib import suppress
from dataclasses import replace

from ..base.exceptions import CoolingError
from ..base.progress import Progress, reporting
from ..search.ladder import Search
from ..simulation.limits import Limits
from ..simulation.report import STEADY_TUNE
from ..simulation.safety import RETREATS, modelled_range
from ..simulation.verifying import Trial
from .attempts import Proposal
from .choosing import Choice
from .problem import Problem

_PRICE = 0.02


def steadier(
    problem: Problem, choice: Choice, search: Search, progress: Progress
) -> tuple[Problem, Choice, Proposal] | None:
    """The same with a tune error, if this search's pulse does not stand one and theirs does."""

    def modelled(found: Search) -> tuple[float, bool]:
        subject = found.simulation
        trial = Trial(subject, subject.plan(found.best), found.limits)
        figure, edges = modelled_range(trial, subject.goal.safe_rise, share=1)
        return figure, RETREATS[0] * min(map(abs, edges or [0.0])) >= STEADY_TUNE

    def widened(limits: Limits) -> Limits:
        return replace(limits, errors=replace(limits.errors, tune=STEADY_TUNE))

    if not problem.is_auto or abs(problem.limits.errors.tune) >= STEADY_TUNE:
        return None
    timed = (lambda x, old=problem.retimed: widened(old(x))) if problem.retimed else None
    other = replace(problem, limits=widened(problem.limits), retimed=timed)
    with suppress(CoolingError), reporting(progress):
        figure, stands = modelled(search)
        if stands:
            return None
        choice = Choice(other, choice.machine.within(other.limits))
        settings, simulation = choice.taken()
        limits = other.limits_in(simulation.ring).for_ring(simulation.ring)
        proposal = Proposal.of(other, settings, simulation, limits, 0)
        own, stands = modelled(proposal.search.run(progress))
        return (other, choice, proposal) if stands and own <= figure + _PRICE else None
    return None
