"""From what was tracked to what the judge needs. The same beam with no drive is the control."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..beams.bounds import Measured
from ..beams.outcome import Outcome
from ..tracking.errors import Errors
from .goal import Goal
from .verdict import Check, Evidence, Fault, Loss

_LEAST_GAIN, _USELESS_GAIN = 1e-3, 0.01
"""A gain must be shown to pass the first. One that is not, and cannot pass the second, is none."""
_CONTROL_STRIDE, _FEWEST_CONTROLS = 16, 64
_MOST_RETRACKED = 256
_EDGE = 0.9
"""Particles beyond this quantile of the swing in momentum are at the beam's edge."""

Undriven = Callable[[np.ndarray, Errors], Outcome]
"""Tracks the particles of a mask with the dipole off, in a ring that is off by so much."""


class Case(NamedTuple):
    """One run of the sample."""

    outcome: Outcome
    seconds: float
    errors: Errors = Errors()
    where_lost: str = ""
    other: Outcome | None = None
    """With the actions of the other plane."""


def of_tracking(
    goal: Goal,
    cases: Sequence[Case],
    undriven: Undriven,
    swings: Floats,
    has_control: bool = True,
    is_whole: bool = False,
) -> Evidence:
    """`swings` is the largest |δ| of each particle. A bunch `is_whole` if it acts on itself."""
    losses = [_loss(case, undriven, swings, is_whole) for case in cases]
    checks = _checks(goal, cases)
    size = int(np.isfinite(cases[0].outcome.before).sum())
    return Evidence(
        size, losses, checks + ([_controlled(goal, cases[0], undriven)] if has_control else [])
    )


def _controlled(goal: Goal, case: Case, undriven: Undriven) -> Check:
    outcome, pairs = case.outcome, np.arange(len(case.outcome.before)) // 2
    # A few controls show a large gain. Only a doubtful one takes them all.
    for stride in sorted({np.clip(len(pairs) // _FEWEST_CONTROLS, 1, _CONTROL_STRIDE), 1})[::-1]:
        some = (pairs % stride == 0) & np.isfinite(outcome.before)
        gain = _gain(goal, outcome.take(some), undriven(some, case.errors), "with no drive")
        if gain.holds():
            break
    return gain


def of_model(goal: Goal, cases: Sequence[Case], model: str) -> Evidence:
    losses = []
    for outcome, _, errors, *_ in cases:
        count, size = int(outcome.is_lost.sum()), len(outcome.before)
        text = f"{errors.condition}{count} of {size:,} particles leave the {model} model's range"
        losses.append(Loss(outcome.chance(outcome.is_lost), count, 0, text, "take a weaker drive"))
    return Evidence(size, losses, _checks(goal, cases), model=model)


def _checks(goal: Goal, cases: Sequence[Case]) -> list[Check]:
    return [
        check._replace(name=off.condition + check.name, complaint=off.condition + check.complaint)
        for outcome, seconds, off, _, other in cases
        for check in (
            *goal.checks(outcome, seconds),
            *(goal.other_plane_checks(outcome, other) if other else ()),
            _gain(goal, outcome, outcome._replace(after=outcome.before)),
        )
    ]


def _gain(goal: Goal, outcome: Outcome, other: Outcome, against: str = "") -> Check:
    name, value = goal.figure_name, goal.figure(outcome).value
    beside = f" against {goal.figure(other).value:.3f} {against}" if against else ""
    complaint = f"the {name} is {value:.3f}{beside}, so {goal.no_gain}"
    change = Measured(*goal.change(outcome, other), size=outcome.count(np.isfinite(outcome.after)))
    name, slack = f"the drive's change of the {name}", _USELESS_GAIN - _LEAST_GAIN
    remedy = "take more turns, or a design"
    return Check(name, change, -_LEAST_GAIN, Fault.NO_GAIN, complaint, slack, remedy)


def _loss(case: Case, undriven: Undriven, swings: Floats, is_whole: bool) -> Loss:
    lost = case.outcome.is_lost
    if not (count := int(lost.sum())):
        return Loss(case.outcome.chance(lost), 0, 0, "")
    again = lost & (np.cumsum(lost) % -(-count // _MOST_RETRACKED) == 0)
    if is_whole:  # Other particles may be lost in their place.
        own = min(count, int(undriven(np.ones_like(lost), case.errors).is_lost.sum()))
    else:
        own = int(count * undriven(again, case.errors).is_lost.sum() // again.sum())
    facts = [f"{'They' if own == count else own} are lost with no drive too"] if own else []
    remedy = "action, or weaker sextupoles or octupoles"
    if (typical := np.median(swings[lost])) > max(np.nanquantile(swings, _EDGE), 1e-9):
        verb = "are" if facts else "They are"
        facts.append(f"{verb} far off momentum, at |δ| of about {typical:.1e}")
        remedy = "momentum spread, less chromaticity, or other tunes"
    remedy = f"take a smaller {'max_kick or ' * (2 * own <= count)}{remedy}"
    told = ". ".join(filter(None, [case.where_lost, " and ".join(facts)]))
    text = f"{case.errors.condition}{count} of {len(lost):,} particles are lost"
    text += told and f", {told}"
    return Loss(case.outcome.chance(lost), count, own, text, remedy)
