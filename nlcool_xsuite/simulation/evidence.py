"""What a run shows, as the judge needs it."""

from .losses import LossCause
from .probe import Finding
from .result import Result
from .verdict import Fault


def failure(
    result: Result, found: Finding | None, cause: LossCause | None
) -> tuple[Fault, str] | None:
    if found:
        fault = Fault.UNDRIVEN_PROBE if found.is_undriven else Fault.DRIVEN_PROBE
        return fault, f"{found}; {found.obstacle.remedy}"
    if not result.lost:
        return _missed_goal(result)
    some = f"{result.lost} of {len(result.points_before):,} particles"
    if not cause:
        remedy = "take a weaker drive"
        return Fault.OUT_OF_RANGE, f"{some} leave the range of the {result.model} model; {remedy}"
    fault = Fault.UNDRIVEN_LOSSES if cause.is_undriven else Fault.DRIVEN_LOSSES
    return fault, f"{some} are lost, {result.where_lost}{cause}"


def _missed_goal(result: Result) -> tuple[Fault, str] | None:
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
