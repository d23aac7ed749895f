"""What holds a design above its floor, from short designs with each suspect taken away."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..backend import raw
from ..base import limits
from ..base.progress import silent, stage
from ..base.units import show
from ..beams.given import GivenBeam
from ..beams.kinds import Beam
from ..simulation.evaluator import Errors
from ..simulation.simulation import Simulation
from ..tracking.response import has_free_motion, has_spread
from .choosing import Range, best_sideband
from .goal import FAILURE, Start
from .goals import goal_of
from .search import Search
from .shape import Limits

QUICK = 0.1
"""The effort of a short design, against that of the design that it serves."""
_MORE_TURNS = 4
_AMPLE = 1000
"""Natural times."""


@dataclass(frozen=True)
class Task:
    """All that a search is given."""

    simulation: Simulation
    budget: Limits
    errors: Errors
    caution: int = 0
    """How often tracking has found a design too bold."""

    def search(self, random: np.random.Generator, effort: float) -> Search:
        machines = self.errors.spanned(3 if self.errors.omega2 or self.errors.kick else 5)
        goal = goal_of(self.simulation, self.caution)
        return Search(goal, self.budget, machines, random, effort)

    def solved(
        self, effort: float, seed: int, hint: Start | None = None, explore: bool = True
    ) -> Search:
        """With one seed, all tasks are judged on the same sample."""
        search = self.search(np.random.default_rng(seed), effort)
        search.run(silent, hint, explore)
        return search


@stage("Finding what holds the design back")
def limiting_factors(
    task: Task, search: Search, effort: float, band: Range | None, own_limits: Limits
) -> list[str]:
    """A sentence for each suspect whose removal helps, the one that helps most first.

    `own_limits` are the user's. The task's may be tighter, to keep the beam safe.
    """
    goal, hint = goal_of(task.simulation), search.best_start
    if not goal.is_far_from_floor(search.best_cost) or search.best_cost >= FAILURE:
        return []
    usual = task.solved(QUICK * effort, 0, hint, explore=False).best_cost
    costs = {
        text: other.solved(QUICK * effort, 0, hint, explore=False).best_cost
        for text, other in _suspects(task, band, own_limits)
    }
    noticeable = max(0.002, 0.1 * (usual - goal.floor))
    found = [
        f"{text} a short design's {goal.figure_name} is {cost:.3f} in place of {usual:.3f}."
        for text, cost in sorted(costs.items(), key=lambda item: item[1])
        if cost < usual - noticeable
    ]
    return found or [
        f"No one cause holds the {goal.figure_name} above its floor: the turns, the limits, the "
        "errors, the momentum spread and the other plane were each taken away."
    ]


def _suspects(task: Task, band: Range | None, own_limits: Limits) -> Iterator[tuple[str, Task]]:
    simulation, budget = task.simulation, task.budget
    ring, sample = simulation.ring, simulation.inputs.beam
    if has_spread(sample):
        still = simulation.varied(beam=_without(simulation, momentum=True))
        yield "Chromaticity holds it back: with no momentum spread", replace(task, simulation=still)
        ideal = best_sideband(simulation, None)
        if abs(ideal - simulation.sideband) > 1:
            frequency = show(abs(ideal + ring.tune) * ring.revolution_frequency, "Hz")
            lead = "The band binds" if band else "The sideband holds it back"
            moved = replace(task, simulation=simulation.varied(sideband=ideal))
            yield f"{lead}: with a kicker that reaches {frequency}, on sideband {ideal},", moved
    if has_free_motion(simulation.inputs, sample):
        flat = replace(
            task, simulation=simulation.varied(beam=_without(simulation, momentum=False))
        )
        yield "The other plane holds it back: with no emittance there", flat
    more = max(_MORE_TURNS * budget.num_turns, int(round(_AMPLE * ring.natural_time, -2)))
    if more <= limits.MAX_TURNS and not ring.tune_curve:
        longer = replace(task, budget=replace(budget, num_turns=more))
        yield f"The limit turns = {budget.num_turns:,} binds: in {more:,} turns", longer
    for name in ("max_kick", "max_sweep", "max_slew"):
        if limit := getattr(budget, name):
            lifted = replace(task, budget=replace(budget, **{name: None}))  # type: ignore[arg-type]
            if limit == getattr(own_limits, name):
                yield f"The limit {name} = {limit:g} binds: without it", lifted
            else:
                yield "The weaker kick holds it back: in a ring that lost nothing", lifted
    if task.errors != Errors():
        yield "The stated errors hold it back: with none", replace(task, errors=Errors())
    if ring.tune_curve and not ring.tune_curve.follow:
        steady = simulation.varied(ring=replace(ring, tune_curve=None))
        yield (
            "The tune curve holds it back: if the drive followed it",
            replace(task, simulation=steady),
        )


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
