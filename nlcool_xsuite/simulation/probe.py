"""A short tracking of the real beam in the real line, for what a reduced model cannot see."""

from dataclasses import dataclass

import numpy as np

from ..backend import raw
from ..base.progress import stage
from ..drive.plan import Plan
from ..ring.action_scan import Obstacle, irregular
from ..ring.coordinates import Coordinates, linear_action
from ..ring.motion import window
from ..tracking.model import ModelInputs
from .playing import Scenario, play
from .verdict import Fault, Verdict, failure

_WORK = 1.2e10
"""In records of the fused lattice."""
_TURNS = 4096
_WINDOW = 512
_MOST_PARTICLES = 256
_WANDER = 0.1
"""A mean action that moves by this share of the beam's, with no drive, is on no torus."""
_MANY = 0.05
"""So large a share of wanderers changes the answer. A few are in any real beam."""


@dataclass(frozen=True)
class Finding:
    obstacle: Obstacle
    is_undriven: bool
    """If so the beam meets it as it is, and no other drive will help."""
    share: float

    @property
    def failure(self) -> Verdict:
        when = "with no drive" if self.is_undriven else "at the amplitudes that the drive reaches"
        fault = Fault.UNDRIVEN_PROBE if self.is_undriven else Fault.DRIVEN_PROBE
        cause = f"for {self.share:.0%} of a probe {when}, {self.obstacle}"
        return failure(fault, cause, self.obstacle.remedy)


@stage("Probing the real line")
def probe(plan: Plan, scenario: Scenario) -> Finding | None:
    """Track some of the beam as it is, and as far out as a reduced model takes each particle."""
    (simulation, particles, errors, _), inputs = scenario, scenario.simulation.inputs
    if simulation.settled:  # The models take the beam as its charge leaves it.
        particles = (simulation := simulation.uncharged).particles(_MOST_PARTICLES)
    budget = _WORK / inputs.site.motion.cost / 2
    turns = int(np.clip(budget / 64, 128, _TURNS))
    size = int(np.clip(budget / turns, 16, _MOST_PARTICLES))
    alive = np.flatnonzero(raw.read(particles, "state") > 0)
    some = raw.subset(particles, alive[np.unique(np.linspace(0, len(alive) - 1, size).astype(int))])
    points = play(plan, Scenario(simulation.modelled(), some, errors)).history.points
    beam, tori = simulation.optics.normalise(some), inputs.ring.tori
    furthest = points[np.nanargmax(np.abs(points), axis=0), np.arange(beam.size)]
    swung = tori.join(tori.straighten(furthest), tori.split(beam)[1], beam)
    for normalised, is_undriven in ((beam, True), (swung, False)):
        if found := _obstacle(inputs, normalised, turns):
            return Finding(found[0], is_undriven, found[1])
    return None


def _obstacle(inputs: ModelInputs, start: Coordinates, turns: int) -> tuple[Obstacle, float] | None:
    motion, span = inputs.site.motion, min(_WINDOW, turns // 2)
    early = motion.orbits(start, span)
    later = motion.carry(start, turns - span)
    lost = ~np.isfinite(later.driven)
    late = motion.orbits(Coordinates._make(np.nan_to_num(each) for each in later), span)
    lost |= ~np.isfinite(late.driven[-1])
    actions = linear_action(inputs.ring.tori.straighten(start.driven))
    if lost.any():
        return Obstacle(float(actions[lost].min()), is_lost=True), float(lost.mean())
    first, last = (window(span) @ orbits.actions for orbits in (early, late))
    wanders = np.abs(last - first) > _WANDER * inputs.ring.action
    if wanders.mean() < _MANY:
        return None
    modes = np.stack([late.driven, late.other], axis=-1)
    found = [irregular(modes[:, i], inputs.site.point) for i in np.flatnonzero(wanders)]
    names = [each.resonance for each in found if each.resonance] or [""]
    name = max(sorted(set(names)), key=names.count)
    obstacle = Obstacle(float(np.quantile(actions[wanders], 0.1)), resonance=name)
    return obstacle, float(wanders.mean())
