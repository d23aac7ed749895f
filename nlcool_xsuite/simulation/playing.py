"""Playing a plan in a scenario: the one way in which a beam is tracked and recorded."""

import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xtrack as xt

from ..backend import raw
from ..base.exceptions import CoolingError
from ..base.progress import Progress, silent
from ..drive.plan import Plan
from ..lattice.operations import Unmapped
from ..ring.coordinates import linear_action
from ..ring.measurement_copy import collimators
from ..tracking.charge import scaled
from ..tracking.errors import Errors
from ..tracking.line import LineModel
from ..tracking.line_run import LineRun
from ..tracking.recording import KEPT_PARTICLES, Store, empty_history, record
from ..tracking.run_key import run_key
from .confirming import confirmed
from .result import Held, Result, find_losses

if TYPE_CHECKING:
    from .simulation import Simulation

_HELD = 20
"""Natural times for which a bunch with collective forces is tracked on after the pulse."""


class Scenario(NamedTuple):
    """A ring as it really is, and the beam in it."""

    simulation: "Simulation"
    """The ring as it was measured, and the model that moves the particles."""
    particles: xt.Particles
    errors: Errors = Errors()
    """By how much the real ring differs from that."""
    charge: float | None = None
    """The particles that the bunch holds, however few stand for it. By default its intensity."""


def play(plan: Plan, scenario: Scenario, *, needs_maps: bool = False, **options: Any) -> Result:
    """With no verdict yet. The options are those of `Simulation.run`, and whether it `holds` on.

    Where maps fail the elements take over, unless the sample is so large that it `needs_maps`.
    """
    try:
        return _played(plan, scenario, **options)
    except Unmapped as cause:
        if needs_maps:
            raise
        scenario = scenario._replace(simulation=scenario.simulation.by_elements(cause))
    return _played(plan, scenario, **afresh(options))


def afresh(options: dict[str, Any]) -> dict[str, Any]:
    """For the elements, once maps have failed. Their checkpoint stays, so a job resumes alike."""
    store = options.get("checkpoint")
    return options | {"checkpoint": store and store.part("elements", 1)}


def _played(
    plan: Plan,
    scenario: Scenario,
    *,
    stride: int | None = None,
    kept_particles: int = KEPT_PARTICLES,
    progress: Progress = silent,
    checkpoint: Store | None = None,
    refuse_unfitted: bool = False,
    holds: bool = False,
) -> Result:
    simulation, particles, errors, charge = scenario
    inputs, before = simulation.inputs, simulation.checked(particles)
    schedule, kicked = inputs.ring.schedule_of(plan), before
    if errors.first_kick and inputs.kick:
        kicked = inputs.kick.stronger_for(simulation.optics, before, errors.first_kick)
    start, delay = simulation.optics.normalise(kicked), simulation.wait
    model, felt = simulation.engine.meeting(replace(errors, first_kick=0.0), schedule, inputs.ring)
    model, details = confirmed(simulation, model, felt, start)
    history = empty_history(before, felt.num_turns, stride, kept_particles, delay)
    checkpoint = checkpoint if simulation.is_element_by_element else None
    bunch = scaled(kicked, factor := simulation.source.weighing(before, charge))
    labels = simulation.labels(start.size)
    model = model.bunched(labels) if isinstance(model, LineModel) else model
    cause = simulation.why_no_maps(start.size, delay + felt.num_turns)
    if isinstance(model, LineModel) and not cause:
        model = model.mapping(inputs.ring, bunch, delay + felt.num_turns)
    elif simulation.is_element_by_element:
        details |= {"maps_note": f"No maps were used, since {cause}."}
    key = run_key(inputs, schedule, errors, bunch, history, not cause) if checkpoint else ""
    launch = partial(model.launch, inputs, felt)
    run, waited = record(launch, bunch, history, progress, checkpoint, key)
    # Those that the delay has lost must count as lost.
    first = np.where(np.isfinite(waited.driven), waited.driven, start.driven) if waited else None
    by_element, doubt = run.checked() if isinstance(run, LineRun) else (None, "")
    after = scaled(run.particles(), 1 / factor)
    _warn_of_acceleration(before, after)
    own = collimators(inputs.line) if simulation.collimation else []
    details |= run.details | {"measured_omega2": simulation.measured_omega2, "collimators": own}
    instruments = simulation.instruments
    details |= {"pickup_at": instruments.pickup.name, "profile_at": instruments.monitor.name}
    if inputs.kick and inputs.kick.angle:
        details["first_kick_rad"] = inputs.kick.angle
    result = Result(
        model=simulation.model,
        ring=inputs.ring,
        schedule=schedule if model.takes_errors else felt,
        sideband=inputs.sideband,
        before=before,
        after=after,
        points_before=start.driven if first is None else first,
        points_after=run.normalised().driven,
        history=history,
        losses=find_losses(before, after, run.element_names),
        theory_actions=simulation.theory_actions,
        liouville_floor=simulation.liouville_floor,
        details=details | {"emittance": simulation.emittance, "sees_losses": model.sees_losses},
        collimation=simulation.collimation,
        ring_error=errors,
        replicas=labels,
        own_collimators=own,
        mapped=0 if by_element is None else start.size - by_element,
        doubt_of_maps=doubt,
        mixed_floor=simulation.mixed_floor,
        maps_failed=simulation.maps and bool(simulation.unmapped),
    )
    if holds and inputs.charge:
        run.advance(turns := int(np.ceil(_HELD * inputs.ring.natural_time)))
        later, outcome = run.normalised(), result.outcome
        other = outcome._replace(
            before=linear_action(start.other), after=linear_action(later.other)
        )
        result = replace(result, held=Held(turns, outcome._replace(after=later.actions), other))
    if result.lost and model.needs_fit and refuse_unfitted:
        raise CoolingError(
            f"{result.lost} particles pass the action {details['model_reach']:.3g} m, beyond "
            f"which the {model.name} model does not fit; use the model 'line'"
        )
    return result


def _warn_of_acceleration(before: xt.Particles, after: xt.Particles) -> None:
    first, last = (raw.living(each, "p0c") for each in (before, after))
    if len(last) and abs(gain := last[0] / first[0] - 1) > 1e-6:
        warnings.warn(
            f"the acceleration changed the momentum by {gain:+.2%}. Its adiabatic damping is no "
            "cooling, so the actions are those that the beam would have at its first momentum",
            stacklevel=3,
        )
