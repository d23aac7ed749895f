"""What holds a design above its floor, from short designs with each suspect taken away."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..backend import raw
from ..base.limits import MAX_TURNS
from ..base.progress import stage
from ..base.units import show
from ..beams.given import GivenBeam
from ..beams.kinds import Beam
from ..simulation.goal import FAILURE, Score
from ..simulation.simulation import Simulation
from ..tracking.evaluator import Errors
from ..tracking.response import has_free_motion, has_spread
from .choosing import best_sideband
from .problem import HARDWARE, Limits, Problem
from .search import Search

QUICK = 0.1
"""The effort of a short design, against that of the design that it serves."""
_MORE_TURNS = 4
_AMPLE = 1000
"""Natural times."""


Suspect = tuple[str, Simulation, Limits]


@stage("Finding what holds the design back")
def limiting_factors(problem: Problem, search: Search) -> list[str]:
    """A sentence for each suspect whose removal helps, the one that helps most first."""
    simulation, name = search.simulation, search.simulation.goal.figure_name
    floor = simulation.goal.floor(simulation)
    if not 1.05 * floor + 0.02 < search.score.cost < FAILURE:
        return []

    def short(varied: Simulation, limits: Limits) -> Score:
        """With one seed, all are judged on the same sample."""
        other = Search(varied, limits, np.random.default_rng(0), QUICK * problem.effort)
        return other.run(hint=search.best_start, explore=False).score

    usual = short(simulation, search.limits)
    scores = {text: short(*case) for text, *case in _suspects(problem, simulation, search.limits)}  # type: ignore[arg-type]
    found = [
        f"{text} a short design's {name} is {score} in place of {usual}."
        for text, score in sorted(scores.items(), key=lambda item: item[1])
        if score.cost < usual.cost - max(0.002, 0.1 * (usual.figure - floor))
    ]
    return found or [
        f"No one cause holds the {name} above its floor: the turns, the limits, the "
        "errors, the momentum spread and the other plane were each taken away."
    ]


def _suspects(problem: Problem, simulation: Simulation, limits: Limits) -> Iterator[Suspect]:
    """`limits` may be tighter than the problem's own, to keep the beam safe."""
    ring, sample = simulation.ring, simulation.inputs.beam
    if has_spread(sample):
        still = simulation.varied(beam=_without(simulation, momentum=True))
        yield "Chromaticity holds it back: with no momentum spread", still, limits
        if abs((ideal := best_sideband(simulation, None)) - simulation.sideband) > 1:
            frequency = show(abs(ideal + ring.tune) * ring.revolution_frequency, "Hz")
            lead = "The band binds" if problem.band else "The sideband holds it back"
            text = f"{lead}: with a kicker that reaches {frequency}, on sideband {ideal},"
            yield text, simulation.varied(sideband=ideal), limits
    if has_free_motion(simulation.inputs, sample):
        flat = simulation.varied(beam=_without(simulation, momentum=False))
        yield "The other plane holds it back: with no emittance there", flat, limits
    more = max(_MORE_TURNS * limits.turns, int(round(_AMPLE * ring.natural_time, -2)))
    if more <= MAX_TURNS and not ring.tune_curve:
        text = f"The limit turns = {limits.turns:,} binds: in {more:,} turns"
        yield text, simulation, replace(limits, num_turns=more)
    for name in HARDWARE:
        if limit := getattr(limits, name):
            text = f"The limit {name} = {limit:g} binds: without it"
            if limit != getattr(problem.limits, name):
                text = "The weaker kick holds it back: in a ring that lost nothing"
            yield text, simulation, replace(limits, **{name: None})  # type: ignore[arg-type]
    if limits.errors != Errors():
        text = "The stated errors hold it back: with none"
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
    cloud, nothing = beam.cloud, np.zeros(beam.cloud.size)
    if momentum:
        cloud = cloud._replace(zeta=nothing, pzeta=nothing)
    else:
        cloud = tori.join(tori.straighten(cloud.driven), nothing.astype(complex), cloud)
    particles = raw.on_host(simulation.optics.particles(cloud))
    return GivenBeam(simulation.optics, particles, beam.action, beam.favours_tail)
