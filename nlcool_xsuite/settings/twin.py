"""Quick designs for a simple ring that has another ring's numbers."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.exceptions import CoolingError
from ..beams.given import GivenBeam
from ..drive.schedule import Schedule
from ..elements import simple_ring
from ..ring.optics import Optics
from ..search.ladder import Search
from ..search.locking import search_for
from ..simulation.goal import FAILURE, Score
from ..simulation.holding import lasting
from ..simulation.limits import Limits
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from .aim import Aim
from .numbers import Numbers
from .sidebands import in_band

_EFFORT = 0.15
_SWAMPED = 6
_TRACKED, _SEED = 4096, 2**51 + 13


def quick_search(simulation: Simulation, limits: Limits, seed: int, effort: float) -> Search:
    """With a length that is only bounded."""
    longest = limits.num_turns or limits.max_turns
    limits = replace(limits, num_turns=None, max_turns=longest)
    simulation.goal.check(simulation)
    effort = _EFFORT * min(effort, 1)
    return search_for(simulation, limits.for_ring(simulation.ring), seed, effort).run()


def quick_score(simulation: Simulation, search: Search) -> Score:
    """A search knows only the beam that the charge leaves, so its pulse is tracked with that."""
    if not simulation.inputs.charge or search.score.cost >= FAILURE:
        return search.score
    result = tracked(simulation, search.best)
    score = simulation.goal.guarded(search.limits).rated([result.outcome], result.seconds)
    score = score._replace(error=float(np.nan_to_num(result.goal.figure(result.outcome).error)))
    harm = next((each.complaint for each in lasting(result) if each.is_broken()), "")
    return score._replace(cost=score.cost + FAILURE, harm=harm) if harm else score


def tracked(simulation: Simulation, pulse: Schedule) -> Result:
    """On a few small bunches."""
    return simulation.track(pulse, simulation.particles(_TRACKED, _SEED), stride=2**26, holds=True)


def twin_score(numbers: Numbers, aim: Aim, seed: int, effort: float) -> Score:
    shift = abs(numbers.detuning * aim.action)
    if aim.charge and np.abs(aim.charge.shifts).max() > _SWAMPED * shift:
        return Score(harm="the bunch's charge shifts the tune far more than its amplitude does")
    try:
        with warnings.catch_warnings(action="ignore"):  # The real ring will say what holds for it.
            twin = _twin(numbers, aim)
            return quick_score(twin, quick_search(twin, aim.limits, seed, effort))
    except CoolingError as refusal:
        return Score(harm=str(refusal))


def _twin(numbers: Numbers, aim: Aim) -> Simulation:
    knobs = numbers.named("x") | {"betx": aim.beta, "circumference": aim.optics.circumference}
    knobs["qs"] = abs(knobs["qs"]) * bool(knobs["slip_factor"])
    knobs["slip_factor"] = float(np.clip(knobs["slip_factor"], -1, 1))
    line, beam, setup = simple_ring(p0c=1e9, particle="proton", **knobs), aim.beam, aim.setup
    line.particle_ref = aim.optics.line.particle_ref.copy()
    given = Optics.of(line).particles(beam.normalised) if isinstance(beam, GivenBeam) else beam
    how: dict[str, Any] = {"sideband": setup.sideband, "threads": setup.threads}
    how["delay"] = setup.delay
    model = "line" if aim.charge else "resonant"
    simulation = Simulation(line, given, model=model, collimation=aim.collimation, **how)
    return in_band(
        simulation.with_charge(aim.charge) if aim.charge else simulation, aim.limits.band
    )
