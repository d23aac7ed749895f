"""Checks of a reduced model: against itself at half the step, and against tracking."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.exceptions import NlcoolError
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates
from ..tracking.evaluator import Evaluator
from ..tracking.model import Model
from ..tracking.reduced import ReducedModel
from .result import Result

if TYPE_CHECKING:
    from .simulation import Simulation

_MOST_PARTICLES, _MOST_HALVINGS = 16384, 4
_NOTICEABLE_GAP = 0.002


def confirmed(
    subject: "Simulation", model: Model, schedule: Schedule, start: Coordinates
) -> tuple[Model, dict[str, Any]]:
    """The model at a step whose half gives the same answer, and that answer."""
    if not (isinstance(model, ReducedModel) and model.refined()):
        return model, {}
    goal, chosen = subject.goal, model.suited_to(subject.ring.felt_drive(schedule))
    some = start.take(np.arange(start.size) // 2 % -(-start.size // _MOST_PARTICLES) == 0)
    (coarse,) = Evaluator(subject, some, model=chosen).outcomes(schedule)
    for _ in range(_MOST_HALVINGS):
        (fine,) = Evaluator(subject, some, model=chosen.refined()).outcomes(schedule)
        (difference, noise), value = goal.change(coarse, fine), goal.figure(fine).value
        if not abs(difference) > max(2 * noise, 0.02 * min(value, 0.1), 1e-4):
            break
        chosen, coarse = chosen.refined() or chosen, fine
    else:
        what = f"the {model.name} model's {goal.figure_name}"
        warnings.warn(f"{what} still moves by {difference:.2g} at half its step", stacklevel=3)
    return chosen, {"at_half_step": value}


def model_gap(subject: "Simulation", result: Result) -> dict[str, Any]:
    """What the reduced model makes of the same particles, if there is one."""
    goal, start = subject.goal, subject.optics.normalise(result.before)
    try:
        subject.reduced.check_beam(result.before, start)
        (expected,) = Evaluator(subject, start).outcomes(result.schedule, real=result.ring_error)
    except NlcoolError as error:
        return {"model_gap": f"No model checks the tracking, since {error}."}
    own, theirs = (goal.figure(each).value for each in (result.outcome, expected))
    gap, noise = own - theirs, goal.change(result.outcome, expected).error
    text = f"The {goal.figure_name} is {own:.3f} in tracking and {theirs:.3f} in the model, a gap "
    text += f"of {gap:+.3f} ± {noise:.3f}."
    text += f" The model leaves out {subject.reduced.leaves_out}." if abs(gap) > 2 * noise else ""
    found = {"expected": theirs, "expected_ratio": expected.cooling_ratio}
    return found | {"model_gap": text} if abs(gap) > _NOTICEABLE_GAP else found
