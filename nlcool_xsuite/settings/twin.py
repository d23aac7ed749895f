"""Quick designs for a simple ring that has another ring's numbers."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.exceptions import CoolingError
from ..beams.given import GivenBeam
from ..elements import simple_ring
from ..ring.optics import Optics
from ..search.ladder import Search
from ..search.locking import search_for
from ..simulation.goal import Score
from ..simulation.limits import Limits
from ..simulation.simulation import Simulation
from .aim import Aim
from .numbers import Numbers
from .sidebands import in_band

_EFFORT = 0.15


def quick_search(simulation: Simulation, limits: Limits, seed: int, effort: float) -> Search:
    """With a length that is only bounded."""
    longest = limits.num_turns or limits.max_turns
    limits = replace(limits, num_turns=None, max_turns=longest)
    simulation.goal.check(simulation)
    effort = _EFFORT * min(effort, 1)
    return search_for(simulation, limits.for_ring(simulation.ring), seed, effort).run()


def twin_score(numbers: Numbers, aim: Aim, seed: int, effort: float) -> Score:
    try:
        with warnings.catch_warnings(action="ignore"):  # The real ring will say what holds for it.
            return quick_search(_twin(numbers, aim), aim.limits, seed, effort).score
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
    simulation = Simulation(line, given, model="resonant", collimation=aim.collimation, **how)
    return in_band(simulation, aim.limits.band)
