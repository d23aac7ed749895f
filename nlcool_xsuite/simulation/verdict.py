"""Whether to believe a result."""

from collections.abc import Sequence
from enum import StrEnum, auto
from typing import Any

import numpy as np

from ..beams.outcome import Collimation, Outcome
from .losses import LossCause
from .probe import Finding
from .report import where_lost
from .result import Result

_AGREEMENT = 0.01


class Fault(StrEnum):
    """Why a result fails. An undriven fault is the beam's own, whatever the dipole does."""

    DRIVEN_PROBE = auto()
    UNDRIVEN_PROBE = auto()
    DRIVEN_LOSSES = auto()
    UNDRIVEN_LOSSES = auto()
    OUT_OF_RANGE = auto()
    NO_GAIN = auto()
    CORE_LOST = auto()
    CORE_GROWTH = auto()
    LOSS_RATE = auto()
    WORSE_THAN_MODEL = auto()


Failure = tuple[Fault, str]


def judge(
    result: Result,
    *,
    expected: Outcome | None = None,
    found: Finding | None = None,
    cause: LossCause | None = None,
    no_model: str = "",
    left_out: Sequence[str] = (),
) -> dict[str, Any]:
    """The `verdict`, its `verdict_reason`, and for "fails" the `fault`.

    Args:
        expected: For a result of the line itself, what the model makes of the same particles.
        found: For a result of a model, what a probe of the line ran into.
        cause: Of the losses of the line itself.
        no_model: Why nothing was expected.
    """
    details: dict[str, Any] = {}
    if found:
        details["probe"] = {"action": found.obstacle.action, "undriven": found.is_undriven}
    if expected is not None:
        details["expected"] = figure_of_merit(expected, result.collimation)[1]
    failure = _probed(found) or _losses(result, cause) or _missed_goal(result)
    if failure:
        verdict, reason = "fails", failure[1]
    elif no_model:
        verdict, reason = "unverified", f"tracking lost nothing, but no model checks it: {no_model}"
    elif expected is None:
        verdict = "unverified"
        reason = (
            f"the figures are the {result.model} model's. A short probe of the line met no harm"
        )
    else:
        verdict, reason = _compared(result, expected, left_out)
    if verdict == "fails":
        details["fault"] = str(failure[0] if failure else Fault.WORSE_THAN_MODEL)
    return details | {"verdict": verdict, "verdict_reason": reason}


def figure_of_merit(outcome: Outcome, collimation: Collimation | None) -> tuple[str, float]:
    if collimation:
        return "halo left", collimation.figures(outcome)["halo_left"].value
    return "ratio", outcome.cooling_ratio


def gap(first: Outcome, second: Outcome, collimation: Collimation | None) -> tuple[float, float]:
    """The difference in that figure for the same particles, and its standard error."""
    difference = figure_of_merit(first, collimation)[1] - figure_of_merit(second, collimation)[1]
    if not collimation:
        return difference, first.error_of(first.after - second.after)
    edge = collimation.action(collimation.halo)
    changed = 1.0 * (first.after > edge) - (second.after > edge)
    return difference, first.share(changed, 1.0 * (first.before > edge)).error


def _compared(result: Result, expected: Outcome, left_out: Sequence[str]) -> tuple[str, str]:
    """The verdict and the reason, by how tracking agrees with the model."""
    name, value = figure_of_merit(expected, result.collimation)
    difference, noise = gap(result.outcome, expected, result.collimation)
    own_error = 0.0 if result.collimation else result.standard_error
    values = f"{name} is {value + difference:.3f} in tracking and {value:.3f} in the model"
    if abs(difference) <= np.nanmax([_AGREEMENT, 2 * own_error, 3 * noise]):
        agreement = f", and the {values}" * bool(difference)
        return "verified", f"element-by-element tracking lost nothing unasked{agreement}"
    if difference < 0:
        return "unverified", f"the {values}, which is better than can be explained"
    cause = " and ".join(left_out) or "the ring's own resonances"
    remedy = "shorten the schedule" if left_out else "move the tunes, or lower the detuning"
    return "fails", f"the {values}, which leaves out {cause}; {remedy}"


def _probed(found: Finding | None) -> Failure | None:
    if not found:
        return None
    fault = Fault.UNDRIVEN_PROBE if found.is_undriven else Fault.DRIVEN_PROBE
    return fault, f"{found}; {found.obstacle.remedy}"


def _losses(result: Result, cause: LossCause | None) -> Failure | None:
    if not result.lost:
        return None
    some = f"{result.lost} of {len(result.points_before):,} particles"
    if not cause:
        remedy = "take a weaker drive"
        return Fault.OUT_OF_RANGE, f"{some} leave the range of the {result.model} model; {remedy}"
    fault = Fault.UNDRIVEN_LOSSES if cause.is_undriven else Fault.DRIVEN_LOSSES
    return fault, f"{some} are lost, {where_lost(result)}{cause}"


def _missed_goal(result: Result) -> Failure | None:
    remedy = "take more turns, or a design"
    if not (limits := result.collimation):
        if (ratio := result.cooling_ratio) < 1:
            return None
        return Fault.NO_GAIN, f"the ratio is {ratio:.3f}, so the beam is not cooled; {remedy}"
    figures = limits.figures(result.outcome)
    for name in (Fault.CORE_LOST, Fault.CORE_GROWTH):
        (value, error), limit = figures[name], getattr(limits, f"max_{name}")
        if value > limit:
            excess = f"{name} is {value:.2g} ± {error:.1g}, above its limit of {limit:g}"
            or_more = ", or more particles to be sure" * (value - 2 * error < limit)
            return name, f"{excess}; take a weaker drive{or_more}"
    if (left := figures["halo_left"].value) >= 1:
        return Fault.NO_GAIN, f"the halo left is {left:.3f}, so none is cleaned; {remedy}"
    # The peak of a sample's rates lies above the beam's, by its noise.
    if limits.max_loss_rate and result.peak_loss_rate > 1.2 * limits.max_loss_rate:
        return Fault.LOSS_RATE, (
            f"the loss rate peaks at {result.peak_loss_rate:.2g} of the beam a second, above its "
            f"limit of {limits.max_loss_rate:g}; take more turns"
        )
    return None
