"""Putting a dipole into a line."""

import re
import warnings
from itertools import chain, count

import xtrack as xt

from ..backend import lines
from ..base import checks
from ..base.exceptions import InputError
from ..drive.mapping import Drive
from ..drive.plan import Plan
from ..drive.protocols import PaperProtocol, is_hopeless, too_little_detuning
from ..drive.schedule import Schedule, check_schedule
from ..elements import CoolingDipole
from .action_scan import find_tori
from .guards import check_clock, check_line
from .measuring import Site
from .places import Place, locate

_NO_DETUNING = 1e-10
"""An |Ω₂|J below this [rad/turn] is rounding noise, or as good as."""


def install(
    line: xt.Line,
    schedule: Schedule | Plan,
    *,
    at: Place = None,
    plane: str = "x",
    name: str | None = None,
    omega2: float | None = None,
    sideband: int = 0,
    start_turn: int = 0,
) -> CoolingDipole:
    """Measure a ring, and insert a `CoolingDipole` that plays a schedule in it.

    Args:
        line: The ring, which is changed in place. Slice and match it first.
        schedule: A `Schedule`, which follows this ring, or a `Plan`, which is played as it is and
            on its own sideband.
        at: An element's name, for its entry, or a position [m]. By default the start of the line.
        plane: The plane that is driven, "x" (the default) or "y".
        name: By default "cooling_dipole_x" or "cooling_dipole_y". The line's cooling dipole of this
            name is replaced, and a knob on its `scale` is kept. If another line of the environment
            has a dipole of this name, this one's gets a suffix, such as "__2".
        omega2: The detuning Ω₂ [rad/turn/m]. By default it is measured at the schedule's action.
        sideband: The betatron line n + Q on which the dipole drives, so −1 selects 1 − Q. By
            default 0.
        start_turn: The turn on which the schedule begins. By default 0; for a beam that has been
            tracked before, give its `at_turn`. For a pulse that is locked to a kick it is the turn
            of that kick, and the dipole waits for the delay.

    Returns:
        The dipole.
    """
    check_line(line)
    check_clock(line)
    plan = schedule if isinstance(schedule, Plan) else None
    if isinstance(schedule, Plan):
        if omega2 is not None or sideband not in (0, schedule.sideband):
            raise InputError("a Plan is a fixed waveform; drop omega2= and sideband=")
        sideband, omega2 = schedule.sideband, schedule.drive.omega2
        schedule = schedule.drive.schedule
    check_schedule(schedule)
    name = name or f"cooling_dipole_{checks.plane(plane)}"
    if lines.is_taken(line, name) and not _is_dipole(line, name):
        raise InputError(f"the line already uses the name {name!r}; give the dipole another")
    site = Site(line, at, plane)
    site.warn_of_charge()
    measured = omega2 is None
    if omega2 is None:
        if schedule.action is None:
            raise InputError("the schedule is zero throughout, so sets no action; give omega2=")
        tori = find_tori(site.motion.steady_orbits, site.point, schedule.action)
        omega2 = tori.secant_detuning(schedule.action)
        if abs(omega2) * schedule.action < _NO_DETUNING:
            raise too_little_detuning(omega2, schedule.action)
    if isinstance(schedule, PaperProtocol):
        schedule.time_for(checks.non_zero("omega2", omega2))
    if measured and schedule.action and is_hopeless(omega2, schedule.action, schedule.num_turns):
        warnings.warn(str(too_little_detuning(omega2, schedule.action)), stacklevel=2)
    tune = site.optics.tune + site.optics.tune_offset(checks.sideband(sideband))
    drive = plan.drive if plan else Drive(schedule, tune, omega2, site.optics.beta(site.index))
    dipole = CoolingDipole(
        schedule,
        tune=drive.tune,
        omega2=drive.omega2,
        beta=drive.beta,
        circumference=site.optics.circumference,
        plane=plane,
        sideband=sideband,
        start_turn=checks.count("start_turn", start_turn, 2**52, -(2**52)) + drive.delay,
    )
    _put(line, name, dipole, locate(line, at))
    return dipole


def _is_dipole(line: xt.Line, name: str) -> bool:
    return name in line.element_dict and isinstance(lines.element(line, name), CoolingDipole)


def _put(line: xt.Line, stem: str, dipole: CoolingDipole, index: int) -> None:
    """`Line.insert` goes by position, so it cannot choose between elements at the same s."""
    pattern = re.compile(re.escape(stem) + r"(__\d+)?")
    earlier = [n for n in line.element_names if pattern.fullmatch(n) and _is_dipole(line, n)]
    knob = lines.expression_of(line, earlier[0], "scale") if earlier else None
    shared = {name for other in lines.siblings(line) for name in other.element_names}
    name = next(
        name
        for name in chain(earlier, [stem], (f"{stem}__{number}" for number in count(2)))
        if name not in shared and (name in earlier or not lines.is_taken(line, name))
    )
    names = list(line.element_names)
    before, after = (
        [n for n in part if n not in earlier] for part in (names[:index], names[index:])
    )
    line.element_dict[name] = dipole
    lines.rename_all(line, [*before, name, *after])
    if knob is not None:
        line[name].scale = knob
