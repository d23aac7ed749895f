"""The copy on which a ring is measured, and what it leaves out."""

import math
from typing import Any

import xtrack as xt

from ..backend import lines
from ..backend.copies import copy_line
from ..base.exceptions import InputError
from ..elements import CoolingDipole, TuneModulator
from .guards import check_line


def measurement_copy(line: xt.Line, *, static: bool = False) -> xt.Line:
    """Without monitors, drives, collimators and collective elements, at a constant energy.

    Its knobs are frozen, and its radiation is the mean. Where the reference gains energy the beam
    loses as much instead, which keeps the bucket.

    Args:
        static: Also without that loss and radiation, so that only cavities change the momentum.
    """
    check_line(line)

    def is_left_out(element: Any) -> bool:
        tests = is_idle, _is_drive, _accelerates, lines.is_collective, lines.is_collimator
        return any(test(element) for test in tests)

    def instead(element: Any) -> xt.Cavity | None:
        if static or not isinstance(element, xt.ReferenceEnergyIncrease):
            return None
        particle = line.particle_ref
        loss = element.Delta_p0c * particle.beta0[0] / abs(particle.q0)
        return xt.Cavity(voltage=loss, phase=-math.pi / 2)

    copied = copy_line(line, without=is_left_out, instead=instead)
    if lines.radiation_model(line):
        copied.configure_radiation(None if static else "mean")
    return copied


def tracked_copy(line: xt.Line) -> xt.Line:
    """With all that acts on the beam, and with xcoll's collimators switched on."""
    twin = copy_line(line, without=is_idle, with_knobs=line.enable_time_dependent_vars)
    for name in collimators(line):
        try:
            lines.element(line, name).copy().enable_scattering()
        except ValueError:
            raise InputError(
                f"the collimator {name!r} has a gap in σ and no optics; call "
                "line.xcoll.collimators.assign_optics() first, or give its jaws in metres"
            ) from None
        lines.element(twin, name).enable_scattering()
    return twin


def collimators(line: xt.Line) -> list[str]:
    return [name for name, each in lines.elements_of(line).items() if lines.is_collimator(each)]


def is_idle(element: Any) -> bool:
    """Whether a simulation does without it too: it only watches, or is a dipole of ours."""
    return lines.is_monitor(element) or isinstance(element, CoolingDipole)


def dynamics(line: xt.Line) -> list[str]:
    """All that acts on a beam in this line, and that a fixed symplectic ring does not have."""
    found = ["radiation"] if lines.radiation_model(line) else []
    if line.enable_time_dependent_vars:
        found.append("an energy ramp" if line.energy_program else "time-dependent knobs")
    acting = {name: each for name, each in lines.elements_of(line).items() if not is_idle(each)}
    if any(map(_accelerates, acting.values())):
        found.append("an acceleration")
    for label, test in (("collective element", lines.is_collective), ("drive", _is_drive)):
        if names := [name for name, element in acting.items() if test(element)]:
            more = f" and {len(names) - 1} more" if names[1:] else ""
            found.append(f"the {label} {names[0]!r}{more}")
    return found


def _is_drive(element: Any) -> bool:
    return isinstance(element, xt.Exciter | xt.ACDipole | TuneModulator)


def _accelerates(element: Any) -> bool:
    is_increase = isinstance(element, xt.ReferenceEnergyIncrease) and element.Delta_p0c
    return bool(is_increase) or isinstance(element, xt.ReferenceEnergyChange)
