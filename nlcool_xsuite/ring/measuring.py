"""What the dipole needs to know about a ring, measured by tracking it."""

from dataclasses import dataclass, field

import numpy as np
import xobjects as xo
import xtrack as xt
from scipy.constants import speed_of_light

from ..backend import lines
from ..base import checks
from ..drive.mapping import Drive
from ..drive.schedule import Schedule
from .optics import Optics, check_line
from .places import Place, locate
from .tori import Tori, survey


@dataclass(frozen=True)
class Ring:
    """A ring as seen from the dipole, by a beam of a given action."""

    tune: float
    """The fractional tune at zero amplitude."""
    omega2: float
    """The secant (ω(J) − ω₀)/J at `action` [rad/turn/m]."""
    beta: float
    """[m]"""
    action: float
    """[m]"""
    plane: str
    phase_advance: float
    """From the start of the line to the dipole [rad]."""
    circumference: float
    """[m]"""
    revolution_frequency: float
    """[Hz]"""
    rigidity: float
    """p/q [T·m], which is negative for a negative charge."""
    tori: Tori = field(repr=False, compare=False)
    """At the start of the line."""

    @property
    def tune_shift(self) -> float:
        """Of the beam. Tune errors count against this."""
        return self.omega2 * self.action / (2 * np.pi)

    @property
    def natural_time(self) -> float:
        """1/(|Ω₂|J) [turns]."""
        return 1 / abs(self.omega2 * self.action) if self.omega2 else np.inf

    def drive(self, schedule: Schedule) -> Drive:
        return Drive(schedule, self.tune, self.omega2, self.beta)


def characterize(line: xt.Line, action: float, *, at: Place = None, plane: str = "x") -> Ring:
    """Measure the tune, Ω₂ and β by tracking this very line, which is left as it was.

    Args:
        action: The beam's action [m], at which Ω₂ is taken.
        at: The dipole's place: an element's name or a position [m]. By default the start.
        plane: "x" or "y".
    """
    action = checks.positive("action", action)
    check_line(line)
    if at is not None and not isinstance(at, str):  # A position may have to cut an element.
        line = lines.copy_line(line, xo.context_default)
    index = locate(line, at)
    optics = Optics(line, plane)
    return measure(optics, index, action, survey(optics.orbits, optics.tune, action))


def measure(optics: Optics, index: int, action: float, tori: Tori) -> Ring:
    """The ring at the entry of an element."""
    return Ring(
        tune=optics.tune,
        omega2=tori.secant_detuning(action),
        beta=optics.beta(index),
        action=action,
        plane=optics.plane,
        phase_advance=optics.phase_advance(index),
        circumference=optics.circumference,
        revolution_frequency=reference_speed(optics.line) / optics.circumference,
        rigidity=rigidity(optics.line),
        tori=tori,
    )


def reference_speed(line: xt.Line) -> float:
    """[m/s]"""
    return float(line.particle_ref.beta0[0]) * speed_of_light


def rigidity(line: xt.Line) -> float:
    """p/q [T·m]"""
    return float(line.particle_ref.p0c[0] / line.particle_ref.q0) / speed_of_light
