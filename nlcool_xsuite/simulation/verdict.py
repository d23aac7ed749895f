"""Whether to believe a result."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..beams.fate import Collimation, Fate
from ..tracking.model import COLLIMATOR
from .probe import Finding
from .result import Result

_AGREEMENT = 0.01


def judge(
    result: Result,
    *,
    expected: Fate | None = None,
    found: Finding | None = None,
    no_model: str = "",
    left_out: Sequence[str] = (),
) -> dict[str, Any]:
    """The `verdict` and its `verdict_reason`.

    Args:
        expected: For a result of the line itself, what the model makes of the same particles.
        found: For a result of a model, what a probe of the line ran into.
        no_model: Why nothing was expected.
    """
    details: dict[str, Any] = {}
    if found:
        details["probe"] = {"action": found.obstacle.action, "undriven": found.is_undriven}
    if expected is not None:
        name, details["expected"] = figure_of_merit(expected, result.collimation)
    if found:
        verdict, reason = "fails", f"{found}; {found.obstacle.remedy}"
    elif fault := _losses(result) or _missed_goal(result):
        verdict, reason = "fails", fault
    elif no_model:
        verdict, reason = "unverified", f"tracking lost nothing, but no model checks it: {no_model}"
    elif expected is None:
        verdict = "unverified"
        reason = (
            f"the figures are the {result.model} model's. A short probe of the line met no harm"
        )
    else:
        difference, noise = gap(result.fate, expected, result.collimation)
        own_error = 0.0 if result.collimation else result.standard_error
        allowed = np.nanmax([_AGREEMENT, 2 * own_error, 3 * noise])
        values = f"{name} is {details['expected'] + difference:.3f} in tracking"
        values += f" and {details['expected']:.3f} in the model"
        if abs(difference) <= allowed:
            verdict, reason = "verified", "element-by-element tracking lost nothing unasked"
            reason += f", and the {values}" * bool(difference)
        elif difference < 0:
            verdict, reason = "unverified", f"the {values}, which is better than can be explained"
        else:
            cause = " and ".join(left_out) or "the ring's own resonances"
            remedy = "shorten the schedule" if left_out else "move the tunes, or lower the detuning"
            verdict, reason = "fails", f"the {values}, which leaves out {cause}; {remedy}"
    return details | {"verdict": verdict, "verdict_reason": reason}


def figure_of_merit(fate: Fate, collimation: Collimation | None) -> tuple[str, float]:
    if collimation:
        return "halo left", collimation.figures(fate)["halo_left"].value
    return "ratio", fate.cooling_ratio


def gap(first: Fate, second: Fate, collimation: Collimation | None) -> tuple[float, float]:
    """The difference in that figure for the same particles, and its standard error."""
    difference = figure_of_merit(first, collimation)[1] - figure_of_merit(second, collimation)[1]
    if not collimation:
        return difference, first.error_of(first.after - second.after)
    edge = collimation.action(collimation.halo)
    changed = 1.0 * (first.after > edge) - (second.after > edge)
    return difference, first.share(changed, 1.0 * (first.before > edge)).error


def _losses(result: Result) -> str:
    if not result.lost:
        return ""
    some = f"{result.lost} of {len(result.points_before):,} particles"
    if not result.details["sees_losses"]:
        return f"{some} leave the range of the {result.model} model; take a weaker drive"
    unasked = [i for i, name in enumerate(result.losses.element) if name != COLLIMATOR]
    ((place, _),) = Counter(result.losses.element[i] for i in unasked).most_common(1)
    return (
        f"{some} are lost, from turn {result.losses.turn[unasked].min():,}, most at {place}; take "
        "a smaller max_kick or action, or weaker sextupoles or octupoles"
    )


def _missed_goal(result: Result) -> str:
    if not (limits := result.collimation):
        if result.cooling_ratio < 1:
            return ""
        return (
            f"the ratio is {result.cooling_ratio:.3f}, so the beam is not cooled; take "
            "more turns, or a design"
        )
    figures = limits.figures(result.fate)
    for name in ("core_lost", "core_growth"):
        (value, error), limit = figures[name], getattr(limits, f"max_{name}")
        if value - error > limit:
            return f"{name} is {value:.2g}, above its limit of {limit:g}; take a weaker drive"
    if (left := figures["halo_left"].value) >= 1:
        return f"the halo left is {left:.3f}, so none is cleaned; take more turns, or a design"
    # The peak of a sample's rates lies above the beam's, by its noise.
    if limits.max_loss_rate and result.peak_loss_rate > 1.2 * limits.max_loss_rate:
        return (
            f"the loss rate peaks at {result.peak_loss_rate:.2g} of the beam a second, above its "
            f"limit of {limits.max_loss_rate:g}; take more turns"
        )
    return ""
