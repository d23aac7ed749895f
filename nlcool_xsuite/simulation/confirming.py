"""Confirming a reduced model's answer at half its step."""

import warnings
from typing import Any

import numpy as np

from ..beams.outcome import Outcome
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates
from ..tracking.evaluator import outcome_of
from ..tracking.model import Model, ModelInputs
from ..tracking.reduced import ReducedModel
from ..tracking.trials import ends
from .goal import Goal

_MOST_PARTICLES = 16384
_MOST_HALVINGS = 4


def _outcome(
    model: ReducedModel, inputs: ModelInputs, schedule: Schedule, start: Coordinates
) -> Outcome:
    case = inputs.ring.felt_drive(schedule), start, model.enter(start)
    (end,) = ends(model, [case], context=inputs.context, threads=inputs.threads)
    return outcome_of(start, end, schedule.num_turns, inputs)


def confirmed(
    model: Model,
    inputs: ModelInputs,
    schedule: Schedule,
    start: Coordinates,
    goal: Goal,
) -> tuple[Model, dict[str, Any]]:
    """The model at a step whose half gives the same answer, and that answer."""
    if not isinstance(model, ReducedModel):
        return model, {}
    model = model.suited_to(inputs.ring.felt_drive(schedule))
    if not (finer := model.refined()):
        return model, {}
    some = start.take(np.arange(start.size) // 2 % -(-start.size // _MOST_PARTICLES) == 0)
    coarse = _outcome(model, inputs, schedule, some)
    for _ in range(_MOST_HALVINGS):
        fine = _outcome(finer, inputs, schedule, some)
        difference, noise = goal.change(coarse, fine)
        name, value = goal.figure_name, goal.figure(fine).value
        if not abs(difference) > max(2 * noise, 0.02 * min(value, 0.1), 1e-4):
            break
        model, finer, coarse = finer, finer.refined() or finer, fine
    else:
        message = (
            f"the {model.name} model's {name} still moves by {difference:.2g} at half its step"
        )
        warnings.warn(message, stacklevel=3)
    return model, {"at_half_step": value}
