"""A reduced model's answer without a history, and its confirmation at half the step."""

import warnings
from typing import Any

import numpy as np

from ..beams.outcome import Collimation, Outcome
from ..drive.schedule import Schedule
from ..ring.cloud import Cloud
from ..tracking.fused import FusedModel
from ..tracking.model import Model, ModelInputs
from ..tracking.trials import End, ends
from .verdict import figure_of_merit, gap

_MOST_PARTICLES = 16384
_MOST_HALVINGS = 4


def outcome_of(start: Cloud, end: End, num_turns: int, inputs: ModelInputs) -> Outcome:
    """With a collimator, a reduced model loses particles nowhere else."""
    lost = np.isfinite(start.driven) & ~np.isfinite(end.actions)
    lost_at = np.where(lost, end.lost_turn / num_turns, np.nan)
    return Outcome(start.actions, end.actions, start.weight, lost_at, lost & bool(inputs.cut))


def model_outcome(
    model: FusedModel, inputs: ModelInputs, schedule: Schedule, start: Cloud
) -> Outcome:
    case = inputs.ring.felt_drive(schedule), start, model.enter(start)
    (end,) = ends(model, [case], context=inputs.context, threads=inputs.threads)
    return outcome_of(start, end, schedule.num_turns, inputs)


def confirmed(
    model: Model,
    inputs: ModelInputs,
    schedule: Schedule,
    start: Cloud,
    collimation: Collimation | None,
) -> tuple[Model, dict[str, Any]]:
    """The model at a step whose half gives the same answer, and that answer."""
    if not (isinstance(model, FusedModel) and (finer := model.refined())):
        return model, {}
    some = start.take(np.arange(start.size) // 2 % -(-start.size // _MOST_PARTICLES) == 0)
    coarse = model_outcome(model, inputs, schedule, some)
    for _ in range(_MOST_HALVINGS):
        fine = model_outcome(finer, inputs, schedule, some)
        difference, noise = gap(coarse, fine, collimation)
        name, value = figure_of_merit(fine, collimation)
        if not abs(difference) > max(2 * noise, 0.02 * min(value, 0.1), 1e-4):
            break
        model, finer, coarse = finer, finer.refined() or finer, fine
    else:
        message = (
            f"the {model.name} model's {name} still moves by {difference:.2g} at half its step"
        )
        warnings.warn(message, stacklevel=3)
    return model, {"at_half_step": value}
