"""What may keep a drive from working, as far as that shows before any run."""

from collections.abc import Callable

import numpy as np

from ..drive.schedule import Schedule
from ..simulation.holding import settling_warnings
from ..simulation.result import predicted_ratio
from ..simulation.simulation import Simulation

Remarks = dict[str, list[str]]
Notify = Callable[[str, str], object]
"""Called with "note" or "warning", and a sentence."""


def unheard(kind: str, text: str) -> None:
    """The `Notify` that shows nothing."""


def remarks(simulation: Simulation, schedule: Schedule | None, num_turns: int) -> Remarks:
    """Notes, and then warnings."""
    neglected = simulation.source.neglected(simulation.inputs, num_turns)
    notes = [*simulation.source.notes, *(each.text for each in neglected if not each.matters)]
    warnings = _warnings(simulation, schedule) + [each.text for each in neglected if each.matters]
    return {"notes": notes, "warnings": warnings}


def tell(said: Remarks, notify: Notify) -> None:
    for kind in ("note", "warning"):
        for text in said[f"{kind}s"]:
            notify(kind, text)


def _warnings(simulation: Simulation, schedule: Schedule | None) -> list[str]:
    """Each with what would help."""
    ring, found = simulation.ring, simulation.goal.warnings(simulation)
    if abs(ring.omega2 - simulation.measured_omega2) > 0.05 * abs(simulation.measured_omega2):
        found.append(
            f"The given Ω₂ = {ring.omega2:.4g} is far from the measured "
            f"{simulation.measured_omega2:.4g}; leave it out to use the measured one."
        )
    # Only a schedule that was not made for this ring relies on the adiabatic theory.
    is_plain = schedule is not None and schedule.origin.get("kind") != "designed"
    if is_plain and (bend := departure(simulation)) > 0.1:
        found.append(
            f"The tune departs from a line in the action by {bend:.0%} of the beam's shift, "
            "which the protocols do not allow for; design a schedule, or add octupoles."
        )
    found += settling_warnings(simulation)
    if ring.tori.gap:
        found.append(f"The models pass over a wide band in which {ring.tori.gap}.")
    if names := resonances(simulation, schedule):
        found.append(f"The swept tunes meet {', '.join(names)}; if that harms, move the tunes.")
    return found + _about_schedule(simulation, schedule) if schedule and is_plain else found


def departure(simulation: Simulation) -> float:
    """The most that the tune leaves the line Ω₂J within the beam, over its tune shift."""
    tori, action = simulation.ring.tori, simulation.ring.action
    actions = np.linspace(0, min(tori.reach, max(action, simulation.true_actions[-1])), 50)
    shift = tori.tune_shift(action)
    return float(np.abs(tori.tune_shift(actions) / shift - actions / action).max()) if shift else 0


def resonances(simulation: Simulation, schedule: Schedule | None) -> list[str]:
    """Those up to fifth order among the tunes of the beam and the drive."""
    ring = simulation.ring
    tunes = ring.tune + ring.tori.tune_shift(np.linspace(0, simulation.true_actions[-1], 9))
    if schedule is not None:
        tunes = np.append(tunes, ring.felt_drive(schedule).drive_tune(schedule.knots.turns))
    # A beam that stays exactly in one plane cannot feel a resonance that involves the other.
    is_coupled = bool(simulation.inputs.beam.other.any())
    return simulation.inputs.site.point.crossed(tunes.min(), tunes.max(), is_coupled)


def _about_schedule(simulation: Simulation, schedule: Schedule) -> list[str]:
    ring, found = simulation.ring, []
    if schedule.num_turns < 100 * ring.natural_time:
        found.append(
            f"The schedule lasts only {schedule.num_turns / ring.natural_time:.2g} natural times "
            f"and is not adiabatic; take {round(1000 * ring.natural_time, -2):,.0f} turns or more."
        )
    if (predicted_ratio(schedule, simulation.theory_actions) or 0) > 0.99:
        found.append(
            "Theory predicts no cooling, since this beam lies outside the protocol's cooling "
            "range; leave the protocol's parameters to their defaults."
        )
    return found
