"""`design`: a user's line and beam as a `Problem`."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import xtrack as xt

from ..backend import knobs, lines
from ..backend.copies import copy_line
from ..backend.differences import difference
from ..base.exceptions import InputError, suggest
from ..base.progress import progress_bar
from ..beams.kinds import Beam
from ..beams.outcome import Collimation
from ..collective.charge import Forces
from ..drive.schedule import checked_delay
from ..drive.tune_curve import TuneCurve
from ..ring.guards import check_line
from ..ring.places import Place
from ..settings.aim import Settings, Setup
from ..settings.sidebands import in_band
from ..simulation.limits import Limits, Range
from ..simulation.simulation import Simulation
from ..tracking.errors import Errors
from .attempts import Design
from .problem import FIXED_BY_MEASUREMENT, MAX_TUNE_MOVE, Problem
from .solving import solve


def design(
    line: xt.Line,
    beam: Beam | xt.Particles | None = None,
    *,
    action: float | None = None,
    num_turns: int | None = None,
    max_kick: float | None = None,
    max_sweep: float | None = None,
    max_slew: float | None = None,
    errors: Errors | None = None,
    at: Place = None,
    plane: str = "x",
    omega2: float | None = None,
    sideband: int = 0,
    verify: bool = True,
    num_particles: int | None = None,
    seed: int = 0,
    effort: float = 1.0,
    threads: int | None = None,
    with_progress: bool = False,
    goal: str | Collimation = "cool",
    band: Range | None = None,
    free: Mapping[str, Any] | str | None = None,
    tune_curve: TuneCurve | None = None,
    model: str = "line",
    intensity: float | None = None,
    max_lost: float | None = None,
    max_turns: int | None = None,
    rise_time: float | None = None,
    max_tune_move: float = MAX_TUNE_MOVE,
    maps: bool = True,
    delay: int | None = None,
    kick_at: Place = None,
    space_charge: bool = True,
    wake: Any = None,
    damping_time: float | None = None,
    known_error: Mapping[str, float] | None = None,
    pickup_at: Place = None,
    profile_at: Place = None,
) -> Design:
    """Find the pulse that cools a beam furthest, or cleans its halo best, and check it by tracking.

    The line stays as it was. Ctrl-C returns the best attempt so far.

    Args:
        line: The ring, with a reference particle.
        beam: A `Beam`, or your own particles, of which half guide the search and the other half
            judge it. By default a thin annulus at `action`.
        action: The action [m] of a thin annulus. It has no default: give either this or `beam`.
        num_turns: The exact length [turns], with the dipole off for those that do not help. By
            default the designer chooses the shortest pulse within 1 % of the best, or within 0.003
            if that is more.
        max_kick: The largest kick [rad] that the dipole can give. By default there is no limit.
        max_sweep: The furthest that the drive's tune may go from the ring's. By default no limit.
        max_slew: The fastest that the drive's tune may change [1/turn]. By default no limit.
        errors: The pulse must stand every ring within ± these `Errors`. By default there are none.
        at: The dipole's place, as an element's name or a position [m]. By default the start.
        plane: The plane that is driven, "x" (the default) or "y".
        omega2: The detuning Ω₂ = 2π dQ/dJ [rad/turn/m] that the drive assumes. By default measured.
        sideband: The betatron line n + Q that is driven, so −1 selects 1 − Q. By default 0.
        verify: Whether to check the pulse by tracking through the lattice. By default True.
        num_particles: The size of the sample that judges. By default what settles the verdict.
        seed: The seed of the random numbers. By default 0.
        effort: A factor on the length of the search. By default 1.
        threads: How many to use. By default one for each core. The result does not depend on it.
        with_progress: Whether to show a progress bar, also in a notebook. By default False.
        goal: "cool" (the default), "clean", or a `Collimation` for cleaning to your own limits.
        band: The kicker's lowest and highest frequency [Hz], within which the designer chooses the
            sideband. By default `sideband` is taken.
        free: Knobs of the line that the designer may turn, each with its range, or "auto" for
            whichever help. For both, add the item `"auto": True`. By default none is turned. The
            choice is in `result.settings`.
        tune_curve: A known drift or ripple of the ring's tune. By default there is none.
        model: What judges the pulse, as in `Simulation`. By default "line".
        intensity: The population of a bunch [particles], as in `Simulation`. By default none.
        max_lost: The share of the beam that may be lost. By default the drive may lose none.
        max_turns: The longest that the pulse may be [turns]. By default 2,000 natural times.
        rise_time: The least time [turns] from no kick to the peak, or back. By default no limit.
        max_tune_move: The furthest that "auto" may move either tune. By default 0.03.
        maps: Whether most particles go through maps, as in `Simulation`. By default True.
        delay: The time [turns] from the kick to a pulse that is locked to it, as in `Simulation`.
            By default the beam has decohered.
        kick_at: The first kicker's place, as a name or a position [m]. By default the dipole's.
        space_charge: Whether that of the intensity is tracked. By default True.
        wake: One of xwakes' wakes, as in `Simulation`. By default there is none.
        damping_time: That of a damper that stays on [turns], as in `Simulation`. By default none.
        known_error: What the real ring adds to the line, such as to its tune, as in `Simulation`.
            By default nothing.
        pickup_at: The pickup's place, as a name or a position [m]. By default the dipole's.
        profile_at: The profile monitor's, as a name or a position [m]. By default the dipole's.

    Returns:
        The `Design`, with its `schedule`, its `cooling_ratio` and its `verdict`.
    """
    if (beam is None) == (action is None):
        raise InputError("design needs either a beam or the action of a thin annulus")
    if not isinstance(goal, Collimation) and goal not in ("cool", "clean"):
        raise InputError(f"unknown goal {goal!r}; {suggest(str(goal), ['cool', 'clean'])}")
    if band and sideband:
        raise InputError("band chooses the sideband; drop one of the two")
    collimation = {"cool": None, "clean": Collimation()}[goal] if isinstance(goal, str) else goal

    ranges, is_auto = _free_knobs(line, free or {})
    if known_error and (ranges or is_auto):
        raise InputError(FIXED_BY_MEASUREMENT)
    forces = Forces(intensity, space_charge, wake, damping_time).checked()
    given = Beam(action=action) if action is not None else beam

    @cache
    def setter() -> knobs.KnobSetter:
        return knobs.KnobSetter(copy_line(line, with_knobs=True))

    def turned(settings: Settings) -> xt.Line:
        return setter().turn(settings) if settings else line

    def set_up(settings: Settings) -> Simulation:
        place: dict[str, Any] = {"at": at, "plane": plane, "sideband": sideband, "omega2": omega2}
        place |= {"model": model, "threads": threads, "tune_curve": tune_curve, "maps": maps}
        place |= {"collimation": collimation, "max_lost": max_lost, **forces._asdict()}
        place |= {"delay": delay, "kick_at": kick_at, "known_error": known_error}
        place |= {"pickup_at": pickup_at, "profile_at": profile_at}
        return in_band(Simulation(turned(settings), given, **place), band)

    def gap(settings: Settings) -> str:
        if not settings:
            return ""
        fresh = knobs.KnobSetter(copy_line(line, with_knobs=True)).turn(settings)
        return difference(fresh, turned(settings))

    hardware = max_kick, max_sweep, max_slew, rise_time, band
    limits = Limits(num_turns, max_turns, *hardware, errors or Errors(), max_lost)
    setup = Setup(turned, lambda _: (given, collimation), at, plane, sideband, threads, gap=gap)
    setup = setup._replace(delay=checked_delay(delay), forces=forces)
    options = seed, effort, verify, num_particles, None
    problem = Problem(set_up, limits, ranges, *options, setup, is_auto, max_tune_move)
    with progress_bar(with_progress) as progress:
        return solve(problem, progress)


def _free_knobs(line: xt.Line, free: Mapping[str, Any] | str) -> tuple[dict[str, Range], bool]:
    """The ranges, and whether the line's own knobs are free too."""
    check_line(line)
    if isinstance(free, str) and free != "auto":
        raise InputError(f"free must be 'auto', or knobs with their ranges, and not {free!r}")
    ranges = {"auto": True} if isinstance(free, str) else dict(free)
    is_auto = isinstance(ranges.get("auto"), bool) and ranges.pop("auto")
    for knob in ranges:
        if not (knobs.has(line, knob) and lines.knob_reaches(line, knob)):
            raise InputError(f"no element of the line follows a knob {knob!r}; check its name")
        if knob in line.metadata.get(knobs.UNSLICED, ()):
            raise InputError(f"the slices do not wholly follow {knob!r}; design on the thick line")
        if knob in line.metadata.get(knobs.FIXED_KNOBS, ()):
            lack = "sets more in MAD-X than in this line, such as a length; a study would follow it"
            warnings.warn(f"The knob {knob!r} {lack}", stacklevel=3)
    return ranges, is_auto  # type: ignore[return-value]
