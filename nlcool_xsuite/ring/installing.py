"""Putting a dipole into a line."""

import warnings

import xtrack as xt

from ..backend import lines
from ..base import checks
from ..base.exceptions import InputError
from ..drive.protocols import PaperProtocol, is_hopeless, too_little_detuning
from ..drive.schedule import Schedule, check_schedule
from ..elements import CoolingDipole
from .optics import Optics, check_line
from .places import Place, locate
from .tori import survey

_NO_DETUNING = 1e-10
"""An |Ω₂|J below this [rad/turn] is rounding noise, or as good as."""


def install(
    line: xt.Line,
    schedule: Schedule,
    *,
    at: Place = None,
    plane: str = "x",
    name: str | None = None,
    omega2: float | None = None,
    sideband: int = 0,
    start_turn: int = 0,
) -> CoolingDipole:
    """Measure the line and insert a `CoolingDipole` that plays the schedule.

    Args:
        at: An element's name (the dipole goes at its entry) or a position [m]. By default
            the start of the line.
        plane: "x" or "y".
        name: By default "cooling_dipole_x" or "cooling_dipole_y". A cooling dipole that
            already has this name is replaced.
        omega2: Ω₂ [rad/turn/m], in place of the one measured at the schedule's action.
        sideband, start_turn: As for `CoolingDipole`.
    """
    check_line(line)
    check_schedule(schedule)
    name = name or f"cooling_dipole_{checks.plane(plane)}"
    if not isinstance(lines.named(line, name), CoolingDipole | None):
        raise InputError(f"the line already uses the name {name!r}; give the dipole another")
    index = locate(line, at)
    optics = Optics(line, plane)
    measured = omega2 is None
    if omega2 is None:
        if schedule.action is None:
            raise InputError("the schedule is zero throughout, so sets no action; give omega2=")
        omega2 = survey(optics.orbits, optics.tune, schedule.action).secant_detuning(
            schedule.action
        )
        if abs(omega2) * schedule.action < _NO_DETUNING:
            raise too_little_detuning(omega2, schedule.action)
    if isinstance(schedule, PaperProtocol):
        schedule.time_for(checks.non_zero("omega2", omega2))
    if measured and schedule.action and is_hopeless(omega2, schedule.action, schedule.num_turns):
        warnings.warn(str(too_little_detuning(omega2, schedule.action)), stacklevel=2)
    dipole = CoolingDipole(
        schedule,
        tune=optics.tune,
        omega2=omega2,
        beta=optics.beta(index),
        circumference=optics.circumference,
        plane=plane,
        sideband=sideband,
        start_turn=start_turn,
    )
    lines.put_element(line, name, dipole, index)
    return dipole
