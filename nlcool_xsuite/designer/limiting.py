"""What holds a design above its floor: its length, and each suspect that a search does without."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import raw
from ..base.limits import MAX_TURNS
from ..base.progress import stage
from ..base.units import show
from ..beams.given import GivenBeam
from ..beams.kinds import Beam
from ..search.ladder import Search
from ..search.locking import search_for
from ..settings.sidebands import best_sideband
from ..simulation.goal import FAILURE, TOLERATED_RISE
from ..simulation.limits import HARDWARE, Limits
from ..simulation.safety import modelled_range
from ..simulation.simulation import Simulation
from ..simulation.verifying import Trial
from ..tracking.errors import Errors
from ..tracking.response import has_free_motion, has_spread
from .problem import Problem

_QUICK = 0.2
"""The effort of a quick search, against that of the design that it serves."""
_MORE_TURNS = 4
_AMPLE = 1000
"""Natural times."""

Suspect = tuple[str, Simulation, Limits]


def trade(search: Search) -> list[dict[str, Any]]:
    """A row for each length, from the model. A pulse that does harm has no tolerance."""
    simulation, rows = search.simulation, []
    for pulse, score in search.pulses:
        plan = simulation.plan(pulse)
        _, sides = modelled_range(Trial(simulation, plan, search.limits), TOLERATED_RISE)
        row = {"turns": pulse.num_turns, "figure": score.figure, "harm": score.harm}
        row |= {"peak_kick_rad": plan.drive.peak_kick, "chosen": pulse is search.chosen.schedule}
        rows.append(row | {"tune_tolerance": None if score.harm else min(map(abs, sides or [0.0]))})
    return rows


@stage("Finding what holds the design back")
def limiting_factors(problem: Problem, search: Search) -> list[str]:
    """A sentence for each suspect whose removal helps, the one that helps most first."""
    simulation, name = search.simulation, search.simulation.goal.figure_name
    floor = simulation.mixed_floor * simulation.goal.has_floor  # Below it, the delay decides.
    if problem.is_settled or not 1.05 * floor + 0.03 < search.score.cost < FAILURE:
        return []

    effort, usual = _QUICK * min(problem.effort, 1), search.score
    suspects, seed = _suspects(problem, search), problem.seed
    scores = {text: search_for(x, limits, seed, effort).run().score for text, x, limits in suspects}
    found = [
        f"{text} a quick search finds a {name} of {score} in place of {usual}."
        for text, score in sorted(scores.items(), key=lambda item: item[1])
        if score.cost < usual.cost - max(0.005, 0.1 * (usual.figure - floor))
    ]
    return found or [
        f"Quick searches find no one cause that holds the {name} above its floor, among the "
        "turns, the limits, the errors, the momentum spread and the other plane."
    ]


def _suspects(problem: Problem, search: Search) -> Iterator[Suspect]:
    """The search's limits may be tighter than the problem's own, to keep the beam safe."""
    simulation, name = search.simulation, "turns" if search.limits.num_turns else "max_turns"
    limits = replace(search.limits, num_turns=None, max_turns=search.limits.turns)
    ring, sample = simulation.ring, simulation.inputs.beam
    if has_spread(sample):
        still = simulation.varied(beam=_without(simulation, momentum=True))
        yield "Chromaticity holds it back: with no momentum spread", still, limits
        if abs((ideal := best_sideband(simulation, None)) - simulation.sideband) > 1:
            frequency = show(abs(ideal + ring.tune) * ring.revolution_frequency, "Hz")
            lead = "The band binds" if limits.band else "The sideband holds it back"
            text = f"{lead}: with a kicker that reaches {frequency}, on sideband {ideal},"
            yield text, simulation.varied(sideband=ideal), replace(limits, band=None)
    if has_free_motion(simulation.inputs, sample):
        flat = simulation.varied(beam=_without(simulation, momentum=False))
        yield "The other plane holds it back: with no emittance there", flat, limits
    more = max(_MORE_TURNS * limits.turns, int(round(_AMPLE * ring.natural_time, -2)))
    uses_all = 2 * search.chosen.schedule.num_turns > limits.turns
    if uses_all and more <= MAX_TURNS and not ring.tune_curve:
        text = f"The limit {name} = {limits.turns:,} binds: within {more:,} turns"
        yield text, simulation, replace(limits, max_turns=more)
    for name in HARDWARE:
        if limit := getattr(limits, name):
            text = f"The limit {name} = {limit:g} binds: without it"
            if limit != getattr(problem.limits_in(ring), name):
                text = "The weaker kick holds it back: in a ring that lost nothing"
            yield text, simulation, replace(limits, **{name: None})  # type: ignore[arg-type]
    if limits.errors:
        text = "The stated errors hold it back: with none"
        if limits.errors != problem.limits_in(ring).errors:
            text = "Standing a tune error of ±1e-4 holds it back: with no errors"
        yield text, simulation, replace(limits, errors=Errors())
    if ring.tune_curve and not ring.tune_curve.follow:
        steady = simulation.varied(ring=replace(ring, tune_curve=None))
        yield "The tune curve holds it back: if the drive followed it", steady, limits


def _without(simulation: Simulation, momentum: bool) -> Beam | GivenBeam:
    """The beam without its momentum spread, or else without its motion in the other plane."""
    beam, tori = simulation.beam, simulation.ring.tori
    if isinstance(beam, Beam):
        if momentum:
            return replace(beam, momentum_spread=0.0)
        return replace(beam, emittance_other=0.0, action_other=0.0)
    normalised, nothing = beam.normalised, np.zeros(beam.normalised.size)
    if momentum:
        normalised = normalised._replace(zeta=nothing, pzeta=nothing)
    else:
        normalised = tori.join(tori.straighten(normalised.driven), 0j * nothing, normalised)
    particles = raw.on_host(simulation.optics.particles(normalised))
    return GivenBeam(simulation.optics, particles, beam.action, beam.favours_tail)
