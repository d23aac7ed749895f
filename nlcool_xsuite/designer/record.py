"""The ring before and after a choice, and the beam's tunes in it, as `machine` in a summary."""

from typing import Any

import numpy as np

from ..ring.coordinates import linear_action
from ..settings.aim import Settings
from ..settings.numbers import Numbers, Reading
from ..simulation.simulation import Simulation
from .choosing import Choice

_POINTS = 200


def machine_record(
    simulation: Simulation, choice: Choice | None, settings: Settings
) -> dict[str, Any]:
    plane, record = simulation.ring.plane, dict[str, Any]()
    if choice:
        option, before = choice.option(settings), choice.machine.as_given
        numbers = option.plan.numbers
        record = {"knobs": choice.knobs(option), "before": before and before.named(plane)}
    else:
        numbers = Reading(simulation.optics).numbers(simulation.ring.action)
    return record | {"after": numbers.named(plane), "footprint": _footprint(simulation, numbers)}


def _footprint(simulation: Simulation, numbers: Numbers) -> dict[str, list[float]]:
    tori, beam = simulation.ring.tori, simulation.inputs.beam
    normalised = beam.take(slice(None, None, -(-beam.size // _POINTS)))
    own, other = (np.nan_to_num(linear_action(mode)) for mode in tori.split(normalised))
    own = np.minimum(own, tori.reach)
    driven = tori.tune_shift(own) + numbers.cross_detuning * other
    idle = numbers.cross_detuning * own + numbers.other_detuning * other
    driven += numbers.tune + numbers.chromaticity * normalised.pzeta
    idle += numbers.other_tune + numbers.other_chromaticity * normalised.pzeta
    names = [f"q{plane}" for plane in "xy"[:: 1 if simulation.ring.plane == "x" else -1]]
    return dict(zip(names, np.round([driven, idle], 6).tolist(), strict=True))
