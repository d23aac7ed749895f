"""The tune errors within which every limit holds: found in a model, and confirmed by tracking."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.deferred import Deferred
from ..base.exceptions import NlcoolError
from ..base.progress import stage
from ..beams.kinds import Beam
from ..beams.outcome import Outcome
from ..drive.plan import Plan
from ..drive.schedule import Schedule
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator
from .evidence import Case, of_model
from .goal import Goal
from .limits import Limits, Range
from .playing import Scenario, play
from .result import Result
from .verdict import Fault, Status, stands
from .verifying import case_of, gather, looks

if TYPE_CHECKING:
    from .simulation import Simulation

TOLERATED_RISE = 0.05
SEED = 2**51 + 2

_LADDER, _RUNGS = np.geomspace(0.002, 1, 12), np.linspace(0, 1, 6)[1:-1]
"""Sizes as shares of the beam's tune shift, and then as shares of the step in which a side ends."""
_RETREATS = 0.9 * np.array([1, 0.7, 0.45, 0.2])
_FEWEST = 256


def keeps_limits(goal: Goal, outcome: Outcome, seconds: float, max_lost: float | None) -> bool:
    """In a reduced model."""
    return stands(of_model(goal, [Case(outcome, seconds)], "")._replace(max_lost=max_lost), 0)


def modelled_range(
    evaluator: Evaluator, goal: Goal, schedule: Schedule, limits: Limits, rise: float, real: Errors
) -> Range | None:
    """The figure may `rise` by so much within it. None if it does not even hold the ring itself."""
    ring = evaluator.simulation.ring
    (nominal,) = evaluator.outcomes([(schedule, real)])
    seconds, most = (
        schedule.num_turns / ring.revolution_frequency,
        goal.figure(nominal).value + rise,
    )

    def held(tunes: np.ndarray) -> int:
        outcomes = evaluator.outcomes([(schedule, real + Errors(tune)) for tune in tunes])
        good = (
            keeps_limits(goal, x, seconds, limits.max_lost) and goal.figure(x).value <= most
            for x in outcomes
        )
        return [*good, False].index(False)

    def edge(side: int) -> float:
        tunes = side * min(abs(ring.tune_shift), 0.1) * np.r_[0, _LADDER, 1]
        low, high = tunes[(count := held(tunes[1:-1])) : count + 2]
        return float(np.r_[low, (finer := low + (high - low) * _RUNGS)][held(finer)])

    return (edge(-1), edge(1)) if keeps_limits(goal, nominal, seconds, limits.max_lost) else None


@stage("Finding the safe tune error")
def safe_range(subject: "Simulation", result: Result, limits: Limits) -> Range:
    """No model sees the ring's resonances, so an edge retreats until tracking bears it out."""
    goal, real, verdict = subject.goal, result.ring_error, result.judgement
    if verdict.fault == Fault.KICKER or (verdict.status == Status.FAILS and not limits.errors):
        return 0.0, 0.0
    edges, shift = None, min(abs(subject.ring.tune_shift), 0.1)
    with suppress(NlcoolError):
        evaluator = Evaluator(subject, goal.usual_particles // 2, SEED)
        edges = modelled_range(evaluator, goal, result.schedule, limits, goal.safe_rise, real)
    if not result.sees_losses:
        return edges or (0.0, 0.0)
    size = len(result.points_before) // (4 if isinstance(subject.beam, Beam) else 1)
    sample, nominal = subject.particles(max(size, _FEWEST), SEED), goal.figure(result.outcome)
    shown = abs(limits.errors.tune) * (verdict.status == Status.VERIFIED)

    def bears(tune: float) -> bool:
        run = play(result.plan, Scenario(subject, sample, real + Errors(tune)), stride=2**26)
        found = gather(subject, result.plan, run.before, [case_of(subject, run)], limits)
        value, error = goal.figure(run.outcome)
        return (
            stands(found, 2)
            and value - 2 * np.hypot(error, nominal.error) <= nominal.value + goal.safe_rise
        )

    low, high = (
        next((x for x in edge * _RETREATS if abs(x) > shown and bears(x)), np.copysign(shown, side))
        for side, edge in zip((-1, 1), edges or (-shift / 4, shift / 4), strict=True)
    )
    return float(low) + 0.0, float(high)


def with_safety(subject: "Simulation", result: Result, limits: Limits) -> Result:
    return replace(result, safety=Deferred(partial(safe_range, subject, result, limits)))


def verified(
    subject: "Simulation", plan: Plan, limits: Limits, *given: Any, **options: Any
) -> Result:
    """The last of `looks`, which can tell its safe tune error."""
    return with_safety(
        subject, deque(looks(subject, plan, limits, *given, **options), 1)[0], limits
    )
