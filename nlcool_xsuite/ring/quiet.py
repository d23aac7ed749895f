"""The quiet copy on which a ring is measured, and what it leaves out."""

from typing import Any

import xtrack as xt

from ..backend import lines
from ..backend.copies import copy_line
from ..elements import CoolingDipole, TuneModulator
from .guards import check_line


def quiet_copy(line: xt.Line, *, static: bool = False) -> xt.Line:
    """Without monitors, drives and collective elements, with frozen knobs and mean radiation.

    Args:
        static: Also without cavities and radiation, so that the momentum never changes.
    """
    check_line(line)

    def is_left_out(element: Any) -> bool:
        is_cavity = static and isinstance(element, xt.Cavity)
        return is_idle(element) or _is_drive(element) or lines.is_collective(element) or is_cavity

    quiet = copy_line(line, without=is_left_out)
    if lines.radiation_model(line):
        quiet.configure_radiation(None if static else "mean")
    return quiet


def is_idle(element: Any) -> bool:
    """Whether a simulation does without it too: it only watches, or is a dipole of ours."""
    return lines.is_monitor(element) or isinstance(element, CoolingDipole)


def dynamics(line: xt.Line) -> list[str]:
    """All that acts on a beam in this line, and that a fixed symplectic ring does not have."""
    found = ["radiation"] if lines.radiation_model(line) else []
    if line.enable_time_dependent_vars:
        found.append("an energy ramp" if line.energy_program else "time-dependent knobs")
    acting = {name: each for name, each in lines.elements_of(line).items() if not is_idle(each)}
    for label, test in (("collective element", lines.is_collective), ("drive", _is_drive)):
        if names := [name for name, element in acting.items() if test(element)]:
            found.append(
                f"the {label} {names[0]!r}" + f" and {len(names) - 1} more" * bool(names[1:])
            )
    return found


def _is_drive(element: Any) -> bool:
    return isinstance(element, xt.Exciter | xt.ACDipole | TuneModulator)
