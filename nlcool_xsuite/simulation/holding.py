"""What a verdict on a charged bunch needs beyond its figure: that it lasts, and has converged."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..beams.bounds import Measured
from ..ring.coordinates import coherent_share
from .result import Result
from .verdict import Check, Evidence, Fault, failure

if TYPE_CHECKING:
    from .simulation import Simulation

_LASTING, _OTHER_PLANE = 0.03, 0.5
"""The most by which the figure may rise after the pulse, and the other plane's action grow."""
_AGREEMENT, _SIGMAS = 0.01, 3.0
_NOISE = 0.7
"""A growth that falls to this share of itself with twice the particles is their noise."""
_COHERENT, _GROWTH = 0.15, 0.1
_REMEDY = "take a lower intensity, a damper, or other tunes, detuning or chromaticity"


def lasting(result: Result) -> list[Check]:
    """Of a run that has been tracked on."""
    if not (held := result.held):
        return []
    goal, (turns, later, others) = result.goal, held
    rise = goal.change(later, result.outcome)
    after = f"in the {turns:,} turns after the pulse"
    name, count = goal.figure_name, later.count(np.isfinite(later.after))
    lost = np.isfinite(result.outcome.after) & ~np.isfinite(later.after) & (not goal.collimation)
    growth = Measured(others.cooling_ratio - 1, others.standard_error, size=count)
    found = [
        (f"the {name}'s rise {after}", Measured(*rise, size=count), _LASTING),
        (f"the share that is lost {after}", later.chance(lost), 0.01),
    ]
    if np.nansum(others.before) > 1e-3 * np.nansum(later.before):
        found.append(("the growth of the other plane's emittance", growth, _OTHER_PLANE))
    cause = "the bunch is unstable, or on a resonance"
    return [
        Check(x, size, limit, Fault.UNSTABLE, f"{cause}: {x} is {size.value:.2g}", 0, _REMEDY)
        for x, size, limit in found
    ]


def weighed(evidence: Evidence, result: Result, finer: Result | None) -> Evidence:
    """An instability comes first, since it is the cause of whatever else fails.

    A sample's own noise heats it, so a finer run must bear that out, as it must the figure.
    """
    checks, doubts = lasting(result), []
    if finer:
        (own, error), (other, its_error) = (x.goal.figure(x.outcome) for x in (result, finer))
        if not abs(own - other) <= _AGREEMENT + _SIGMAS * np.hypot(error, its_error):
            doubts.append(f"gives {other:.3f} and not {own:.3f}")
        for check, again in zip(list(checks), lasting(finer), strict=False):
            if check.is_broken() and again.found.value < _NOISE * check.found.value:
                doubts.append(
                    f"takes {check.name} from {check.found.value:.2g} to {again.found.value:.2g}"
                )
                checks.remove(check)
    doubts = [f"detail, since a finer grid with more particles {each}" for each in doubts]
    broken = (failure(x.fault, x.complaint, x.remedy) for x in checks if x.is_broken())
    return evidence._replace(
        checks=[*evidence.checks, *checks],
        neglected=[*evidence.neglected, *doubts],
        objection=evidence.objection or next(broken, None),
    )


def account(simulation: "Simulation", result: Result, finer: Result | None) -> dict[str, Any]:
    """The summary's `collective`."""
    charge = simulation.inputs.charge
    assert charge
    goal, outcome = result.goal, result.outcome
    found: dict[str, Any] = {"intensity": charge.intensity, "damping_time": charge.damping_time}
    found |= dict(zip(("space_charge", "space_charge_other", "wake"), charge.shifts, strict=True))
    if result.replicas is not None:
        bunches = (outcome.take(result.replicas == each) for each in np.unique(result.replicas))
        found["by_bunch"] = [goal.figure(each).value for each in bunches]
    if simulation.settled and simulation.ring.delay is None:
        found |= {
            "settling_turns": simulation.settled.turns,
            "worst_phase": max(found.get("by_bunch", [np.nan])),
        }
    if result.held:
        found |= {"held_turns": result.held.turns, "held": goal.figure(result.held.outcome).value}
    return found | ({"finer": goal.figure(finer.outcome).value} if finer else {})


def settling_warnings(simulation: "Simulation") -> list[str]:
    if not (settled := simulation.settled):
        return []
    beam, found = settled.beam, []
    first = simulation.inputs.beam
    when = f"{settled.turns:,} turns after the kick"
    share = coherent_share(beam, simulation.labels(beam.size))
    if simulation.ring.delay is None and share > _COHERENT:
        found.append(
            f"Much of the bunch never decoheres: {when}, its centroid holds {share:.0%} of the "
            "action. The ratio then depends on the pulse's phase; give a delay, or more detuning."
        )
    for name, now, then in zip(("its", "the other plane's"), beam[:2], first[:2], strict=True):
        before = np.mean(np.abs(then) ** 2)
        if before and (growth := np.nanmean(np.abs(now) ** 2) / before - 1) > _GROWTH:
            found.append(
                f"The bunch is unstable, or on a resonance: {when}, {name} action has grown "
                f"by {growth:.0%}."
            )
    if not settled.is_steady:
        found.append(f"The bunch has not settled {when}, so the figure holds for that wait only.")
    return found
