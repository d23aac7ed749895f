"""What the dipole needs to know about a ring, measured by tracking it."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import xtrack as xt
from scipy.constants import speed_of_light

from ..backend import lines
from ..backend.copies import copy_line
from ..base import checks
from ..drive.mapping import Drive
from ..drive.plan import Plan
from ..drive.schedule import Schedule
from ..drive.tune_curve import TuneCurve
from .action_scan import find_tori
from .guards import check_line
from .measurement_copy import dynamics
from .motion import Motion
from .optics import Optics
from .places import Place, locate
from .resonances import WorkingPoint
from .tori import Tori


@dataclass(frozen=True)
class Ring:
    """A ring as a beam of a given action sees it from the dipole. `characterize` measures one.

    Attributes:
        tune: The fractional tune Q at zero amplitude, in the driven plane.
        omega2: The detuning Ω₂ [rad/turn/m], as the secant 2π(Q(J₀) − Q)/J₀.
        beta: The β function at the dipole [m].
        action: The beam's action J₀ [m].
        plane: The driven plane, "x" or "y".
        phase_advance: From the start of the line to the dipole [rad].
        circumference: The length of the line [m].
        revolution_frequency: Of the reference particle [Hz].
        rigidity: p/q [T·m], which is negative for a negative charge.
        tori: The invariant tori that were measured at the start of the line, with their
            `actions` [m] and `tunes`.
        beta_gamma: The relativistic factor βγ, which is the normalised emittance over the geometric
            one. None in the oldest stored results.
        dispersion: At the dipole, in the driven plane [m].
        tune_offset: What the drive adds to `tune`, for a closed orbit that is not as long as the
            line.
        tune_curve: The drift or ripple of the tune, or None.
        delay: The time [turns] from the beam's kick to the pulse, or None for a mixed beam.
        gain: The kick that the dipole really gives, over the one that is programmed.
        phase: What the trigger is known to add to the programmed phase [rad].
    """

    tune: float
    omega2: float
    beta: float
    action: float
    plane: str
    phase_advance: float
    circumference: float
    revolution_frequency: float
    rigidity: float
    tori: Tori = field(repr=False, compare=False)
    beta_gamma: float | None = None
    dispersion: float = 0.0
    tune_offset: float = 0.0
    tune_curve: TuneCurve | None = field(default=None, repr=False, compare=False)
    delay: int | None = None
    gain: float = 1.0
    phase: float = 0.0

    @property
    def tune_shift(self) -> float:
        """The beam's tune less that at zero amplitude, Ω₂J₀/2π. Tune errors count against this."""
        return self.omega2 * self.action / (2 * np.pi)

    @property
    def natural_time(self) -> float:
        """The time [turns] in which the beam's tune shift amounts to a phase of one radian."""
        return 1 / abs(self.omega2 * self.action) if self.omega2 else np.inf

    @property
    def terms(self) -> dict[str, float]:
        """Internal: what turns a schedule into a waveform here. A gain acts as a larger β would."""
        beta = self.beta * self.gain**2
        return {"tune": self.tune + self.tune_offset, "omega2": self.omega2, "beta": beta}

    def drive(self, schedule: Schedule) -> Drive:
        """What the dipole plays in this ring, with any tune curve that it follows.

        Args:
            schedule: λ(t) and μ(t).

        Returns:
            An object with `drive_tune`, `amplitude` [rad], `phase` [rad] and `kick` [rad] as
            functions of the turn, and with `peak_kick` [rad].
        """
        return self.plan(schedule).drive

    def plan(self, schedule: Schedule, sideband: int = 0) -> Plan:
        """Internal: the schedule as the fixed waveform that it is in this ring."""
        programmed = self._timed(schedule).turned(-self.phase)
        drive, curve = Drive(programmed, **self.terms), self.tune_curve
        return Plan(drive, sideband, curve if curve and curve.follow else None)

    def _timed(self, schedule: Schedule) -> Schedule:
        return schedule if self.delay is None else schedule.locked(self.delay)

    def schedule_of(self, plan: Plan) -> Schedule:
        """Internal: the inverse of `plan`, also for one that was made for another ring."""
        own = self.plan(plan.steady.schedule)
        if own.steady.terms == plan.steady.terms and own.followed is plan.followed:
            return plan.steady.schedule.turned(self.phase)
        drive = plan.drive.in_terms_of(own.steady)
        drive = own.followed.added_to(drive, -1) if own.followed else drive
        return drive.schedule.turned(self.phase)

    def felt_drive(self, schedule: Schedule) -> Drive:
        """Internal: the drive that does the same to a ring whose tune and orbit are nominal."""
        drive = Drive(self._timed(schedule), self.tune, self.omega2, self.beta)
        curve = self.tune_curve
        return curve.added_to(drive, -1) if curve and not curve.follow else drive


class Site:
    """A place in a user's line, as seen on the measurement copy."""

    def __init__(self, line: xt.Line, at: Place, plane: str, threads: int | None = None) -> None:
        check_line(line)
        self.line = line
        """The user's own, or a copy with the cut that a position needs."""
        if at is not None and not isinstance(at, str):
            self.line = copy_line(line, with_knobs=line.enable_time_dependent_vars)
        self.index, self.threads = locate(self.line, at), threads
        self.optics = Optics.of(self.line, plane)
        self.motion = Motion(self.optics, threads)
        elements = lines.elements_of(self.line).items()
        maps = (name for name, each in elements if isinstance(each, xt.SecondOrderTaylorMap))
        self.point = WorkingPoint(self.optics.tunes, plane, next(maps, ""))

    def warn_of_charge(self) -> None:
        if names := [x for x in dynamics(self.line) if "collective" in x]:
            message = f"The tune and Ω₂ are measured without {names[0]}, whose kicks are left out"
            warnings.warn(message, stacklevel=3)

    def ring(self, action: float, tori: Tori, sideband: int = 0) -> Ring:
        optics, particle = self.optics, self.optics.line.particle_ref
        if self.point.equality:
            warnings.warn(
                f"The fractional tunes are equal ({self.point.equality}), so the least coupling "
                "changes the detuning and trades action between the planes; split the tunes by "
                "0.01 or more",
                stacklevel=3,
            )
        return Ring(
            tune=optics.tune,
            omega2=tori.secant_detuning(action),
            beta=optics.beta(self.index),
            action=action,
            plane=optics.plane,
            phase_advance=optics.phase_advance(self.index),
            circumference=optics.circumference,
            revolution_frequency=reference_speed(optics.line) / optics.circumference,
            rigidity=rigidity(optics.line),
            tori=tori,
            tune_offset=optics.tune_offset(sideband),
            dispersion=optics.dispersion(self.index),
            beta_gamma=float(particle.beta0[0] * particle.gamma0[0]),
        )


def characterize(line: xt.Line, action: float, *, at: Place = None, plane: str = "x") -> Ring:
    """Measure a ring's tune, detuning and β by tracking a copy of it. The line stays as it was.

    Args:
        line: The ring, with a reference particle.
        action: The beam's action J₀ [m], at which the detuning is taken.
        at: The dipole's place, as an element's name or a position [m]. By default the start of the
            line.
        plane: The plane that is driven, "x" (the default) or "y".

    Returns:
        The measured `Ring`.
    """
    action = checks.positive("action", action)
    site = Site(line, at, plane)
    site.warn_of_charge()
    return site.ring(action, find_tori(site.motion.steady_orbits, site.point, action))


def reference_speed(line: xt.Line) -> float:
    """[m/s]"""
    return float(line.particle_ref.beta0[0]) * speed_of_light


def rigidity(line: xt.Line) -> float:
    """p/q [T·m]"""
    return float(line.particle_ref.p0c[0] / line.particle_ref.q0) / speed_of_light
