"""What a line and a beam must be before anything is done with them."""

import math
import re

import xtrack as xt

from ..backend import lines, raw
from ..base.exceptions import InputError


def check_line(line: object, needs_particle: bool = True) -> None:
    if not isinstance(line, xt.Line):
        raise InputError(f"line must be an xt.Line, not {type(line).__name__}")
    if line.mode == "compose":
        raise InputError("the line is still being composed; call line.end_compose() first")
    if not line.element_names:
        raise InputError("the line has no elements; load a ring")
    if needs_particle and line.particle_ref is None:
        raise InputError("the line has no reference particle; call line.set_particle_ref(...)")


def check_at_start(particles: object) -> None:
    if not isinstance(particles, xt.Particles):
        raise InputError(f"particles must be xt.Particles, not {type(particles).__name__}")
    if raw.living(particles, "at_element").any():
        raise InputError("the particles are in mid-line; track them to the end of the turn first")


def check_clock(line: xt.Line) -> None:
    """The dipole tells the time by `at_turn` and ζ, and these settings stop both."""
    for setting, usual in (("reset_s_at_end_turn", True), ("skip_end_turn_actions", False)):
        if bool(getattr(line, setting)) != usual:
            raise InputError(
                f"with {setting} = {not usual} the cooling dipole's clock stands still; "
                f"set line.{setting} = {usual}"
            )


def no_length() -> InputError:
    return InputError(
        "the line has no length, so ζ cannot be turned into an arrival time; "
        "give its elements their lengths, or use a beam with ζ = 0"
    )


def bending_turns(line: xt.Line) -> float:
    """What the horizontal bends add up to, in whole circles."""
    angles = {}
    for name, element in lines.elements_of(line).items():
        kind, share = type(element).__name__, 1.0
        if parent := getattr(element, "parent_name", None):
            share = element.weight * (not re.search("^Drift|Entry|Exit", kind))
            element = lines.element(line, parent)
        angle = element.angle if isinstance(element, xt.Bend | xt.RBend) else 0.0
        roll = getattr(element, "rot_s_rad", 0.0)
        angles[name] = share * (angle or getattr(element, "hxl", 0.0)) * math.cos(roll)
    return abs(sum(angles[name] for name in line.element_names)) / (2 * math.pi)


def open_arc(line: xt.Line) -> str:
    """A warning if the bends do not close, as in one cell of a ring, or else ""."""
    turns = bending_turns(line)
    if abs(turns - round(turns)) < 0.01:
        return ""
    return (
        f"The bends add up to {360 * turns:.3g}°, and not to 360°. If this line is only a part of "
        "the ring, its turns, tunes and frequencies are not the ring's: give the whole ring."
    )
