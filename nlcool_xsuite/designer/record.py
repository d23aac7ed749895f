"""The ring before and after a choice, and the beam's tunes in it, as `machine` in a summary."""

from typing import Any

import numpy as np

from ..ring.coordinates import linear_action
from ..settings.aim import Settings
from ..settings.numbers import Numbers, Reading
from ..simulation.simulation import Simulation
from .choosing import Choice

_POINTS = 200


def ring_record(simulation: Simulation) -> dict[str, Any]:
    """Of a ring whose knobs stay as they are."""
    return _after(simulation, Reading(simulation.optics).numbers(simulation.ring.action))


def choice_record(simulation: Simulation, choice: Choice, settings: Settings) -> dict[str, Any]:
    option, before, plane = choice.option(settings), choice.machine.as_given, simulation.ring.plane
    record = {"knobs": choice.knobs(option), "before": before and before.named(plane)}
    return record | _after(simulation, option.draft.numbers)


def _after(simulation: Simulation, numbers: Numbers) -> dict[str, Any]:
    after = numbers.named(simulation.ring.plane)
    return {"after": after, "footprint": _footprint(simulation, numbers)}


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
