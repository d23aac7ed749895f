"""From a resolved study to a simulation, and to a schedule or a design."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import xtrack as xt

from ..base import units
from ..base.exceptions import InputError
from ..base.limits import MAX_TURNS
from ..beams.kinds import KINDS, TAILED, Beam
from ..beams.outcome import Collimation
from ..collective.charge import Forces
from ..designer.problem import Problem
from ..drive.mapping import Drive
from ..drive.plan import Plan
from ..drive.protocols import is_hopeless, too_little_detuning
from ..drive.tune_curve import TuneCurve
from ..files.measurements import load_tune_curve
from ..files.particles import is_result, load_particles
from ..files.results import stored_emittance
from ..files.schedules import load_pulse
from ..files.strengths import Handover
from ..files.wakes import load_wake
from ..ring.instruments import Instruments
from ..ring.kicker import Kicker
from ..ring.measuring import Site, reference_speed
from ..ring.optics import mean_action
from ..ring.places import Place, locate
from ..settings.aim import Settings, Setup
from ..settings.machine import first_line
from ..settings.numbers import Reading
from ..settings.sidebands import in_band
from ..simulation.limits import Limits
from ..simulation.simulation import Simulation
from ..tracking.errors import Errors
from .keys import SHAPE_KEYS, Study
from .lines import Lines
from .resolving import collimation_of, protocol_parameters, resolved, with_detuning

_SETUP_KEYS = {
    *(key for key in Study.model_fields if Study.group_of(key) in ("ring", "tracking", "goal")),
    *("beam", "nemitt", "columns", "beam_turn", "intensity", "crowd", "replicas", *SHAPE_KEYS),
    *("delay", "kick_at", "space_charge", "wake", "wake_columns", "damping_time"),
    *("pickup_at", "profile_at"),
} - {"ring_error"}
_TURN_KEYS = ("turns", "max_turns", "rise_time", "t1", "t2", "t3", "stride", "delay")
_PERIODS = ("ripple_period", "damping_time")
_TIMED_KEYS = (*_TURN_KEYS, *_PERIODS, "max_sweep", "max_slew", "tune_error", "ripple_error")
_POWERS = {"s": 1, "Hz": -1, "Hz/s": -2}
"""Of the revolution frequency."""


class Workbench:
    """A study's lattice, which is loaded once and set up at any values of its free knobs.

    Args:
        kept: Simulations that like studies have set up. It is kept up to date.
    """

    def __init__(self, study: Study, kept: dict[str, Simulation] | None = None) -> None:
        study = resolved(study)
        self._key = study.model_dump_json(include=_SETUP_KEYS)
        self._kept = {} if kept is None else kept
        self.study, self.lines = study, Lines(study)
        self.study, self._notes, self._curvatures = with_detuning(study, self._numbers)
        if self.study.set != study.set:
            self.lines = Lines(self.study)

    def simulation(self, settings: Settings | None = None) -> Simulation:
        if settings:
            return self._set_up(settings)
        if self._key not in self._kept:
            self._kept[self._key] = self._set_up({})
        return self._kept[self._key]

    def problem(self) -> Problem:
        study, free = self.study, self.study.ranges
        place = study.at, study.plane, study.sideband, study.threads
        knobs = study.set, self.lines.spelt, self.lines.follows, self._gap
        setup = Setup(self.lines.thick, self._beam, *place, *knobs)
        kept = self._kept.get(self._key)
        line = kept.line if kept else first_line(setup, free)[0]
        plain: Any = in_ring(study, frequency := _frequency(line))
        options = plain.seed, plain.effort, plain.verify, plain.particles, plain.stride
        choice = (
            setup._replace(delay=plain.delay, forces=self._forces(plain)),
            bool(study.free.get("auto")),
            study.max_tune_move,
        )
        timed = self.limits if study.free else None
        return Problem(self.simulation, self.limits(frequency), free, *options, *choice, timed)

    def limits(self, revolution_frequency: float) -> Limits:
        plain: Any = in_ring(self.study, revolution_frequency)
        hardware = plain.max_kick, plain.max_sweep, plain.max_slew, plain.rise_time
        band, errors = plain.band and tuple(plain.band), errors_of(plain)[0]
        return Limits(plain.turns, plain.max_turns, *hardware, band, errors, plain.max_lost)

    def emittances(self, simulation: Simulation) -> dict[str, float | None]:
        """What σ means in each plane."""
        return _View(simulation.line, None, self.study).emittances

    def _numbers(self) -> dict[str, float]:
        action, plane = self._beam_action(thick := self.lines.exact({})), self.study.plane
        if not action:
            beam = _View(thick, self.study.at, self.study, self.study.kick_at).beam()
            action = beam.action if isinstance(beam, Beam) else mean_action(thick, beam, plane)
        return Reading.of(self.lines.tracked({}, action).line, plane).numbers(action).named(plane)

    def _forces(self, plain: Any) -> Forces:
        return Forces(plain.intensity, plain.space_charge, self._wake, plain.damping_time).checked()

    @cached_property
    def _wake(self) -> Any:
        return (
            load_wake(Path(self.study.wake), self.study.wake_columns) if self.study.wake else None
        )

    def _gap(self, settings: Settings) -> str:
        return (self.lines.handover(settings) or Handover()).gap

    def _beam(self, thick: xt.Line) -> tuple[Beam | xt.Particles, Collimation | None]:
        view = _View(thick, self.study.at, self.study, self.study.kick_at)
        return view.beam(), collimation_of(self.study, view.emittance)

    def _set_up(self, settings: Settings) -> Simulation:
        study, thick = self.study, self.lines.exact(settings)
        line, at, notes = self.lines.tracked(settings, self._beam_action(thick))
        plain = cast(Any, in_ring(study, _frequency(line)))
        kick_at = study.kick_at
        if isinstance(kick_at, str) and line is not thick:  # Slicing keeps places, and not names.
            kick_at = float(thick.get_table().s[locate(thick, kick_at)])
        view = _View(line, at, study, kick_at)
        simulation = Simulation(
            line,
            view.beam(),
            action=None if study.beam in KINDS else study.action,
            model=study.model,
            at=at,
            plane=study.plane,
            omega2=study.omega2,
            sideband=study.sideband,
            context=study.context,
            threads=study.threads,
            collimation=collimation_of(study, view.emittance),
            tune_curve=view.tune_curve(),
            max_lost=study.max_lost,
            maps=study.maps,
            delay=plain.delay,
            kick_at=kick_at,
            known_error=study.known_error,
            **self._forces(plain)._asdict(),
        )
        places = study.pickup_at, study.profile_at
        simulation.instruments = Instruments(simulation.inputs.site, thick, *places)
        simulation.emittance = simulation.emittance or view.emittance
        simulation.judged = simulation.judged if study.crowd else None
        is_told = study.beam in KINDS and "replicas" in study.given()
        simulation.replicas = study.replicas if is_told else simulation.replicas
        simulation.source = simulation.source._replace(
            line=thick, curvatures=self._curvatures, notes=self._notes + notes
        )
        return in_band(simulation, (study.band[0], study.band[1]) if study.band else None)

    def _beam_action(self, line: xt.Line) -> float | None:
        """Where slicing should keep Ω₂, if that is known without the optics."""
        study, emittance = self.study, _View(line, None, self.study).emittance
        kick = units.parse(study.kick or "")
        sigmas = (
            kick.value if kick and kick.unit == "sigma" else study.halo * (study.goal == "clean")
        )
        return study.action or (emittance and sigmas**2 * emittance / 2) or None


class _View:
    """A study's beam and tune curve, in the units of one line."""

    def __init__(self, line: xt.Line, at: Place, study: Study, kick_at: Place = None) -> None:
        self._line, self._at, self._study, self._kick_at = line, at, study, kick_at
        self._other_plane = "xy".replace(study.plane, "")
        self._beta_gamma = float(line.particle_ref.beta0[0] * line.particle_ref.gamma0[0])

    @property
    def emittance(self) -> float | None:
        """Geometric, of the σ that is counted in."""
        return self.emittances[self._study.plane]

    @property
    def emittances(self) -> dict[str, float | None]:
        study, path = self._study, Path(self._study.beam)
        own = study.emittance or (study.nemitt or 0.0) / self._beta_gamma
        other = study.emittance_other
        if "emittance_other" not in study.given():
            normalised = study.nemitt if study.nemitt_other is None else study.nemitt_other
            other = (normalised or 0.0) / self._beta_gamma
        return {
            plane: size or (stored_emittance(path, plane) if is_result(path) else None)
            for plane, size in ((study.plane, own), (self._other_plane, other))
        }

    def beam(self) -> Beam | xt.Particles:
        study = self._study
        if study.beam not in KINDS:
            return load_particles(study.beam, self._line, study.columns, turn=study.beam_turn)
        own, other = (size or 0.0 for size in self.emittances.values())
        sizes = {
            "emittance": own,
            "emittance_other": other,
            "momentum_spread": study.momentum_spread,
        }
        if study.beam in TAILED:
            shape = {key: getattr(study, key) for key in ("halo_share", "halo_size", "q")}
            return Beam(study.beam, cut=study.collimator, **sizes, **shape)
        action = study.action or self._action(study.kick, own, study.plane)
        kicked = self._action(study.kick_other, other, self._other_plane)
        return Beam(study.beam, action, width=study.width, action_other=kicked, **sizes)

    def tune_curve(self) -> TuneCurve | None:
        if not (path := self._study.tune_curve):
            return None
        optics = self._site.optics
        frequency = reference_speed(self._line) / optics.circumference
        return load_tune_curve(Path(path), optics.tune, frequency, self._study.follow, optics.plane)

    @cached_property
    def _site(self) -> Site:
        return Site(self._line, self._at, self._study.plane)

    def _action(self, kick: str | None, emittance: float, plane: str) -> float:
        if not (size := units.parse(kick or "")):
            return 0.0
        if size.unit == "sigma":
            if not emittance:
                raise InputError(f"a kick of {size.value:g} σ in {plane} needs an emittance there")
            return size.value**2 * emittance / 2
        beta = Kicker.at(self._site, self._kick_at if size.unit == "rad" else None).beta(plane)
        return size.value**2 * (beta if size.unit == "rad" else 1 / beta) / 2


def _frequency(line: xt.Line) -> float:
    return reference_speed(line) / (line.get_length() or 1.0)


def in_ring(study: Study, revolution_frequency: float) -> Study:
    """The study with its times in turns, and its frequencies in units of the tune."""

    def plain(key: str, given: Any) -> Any:
        if not (isinstance(given, str) and (quantity := units.parse(given))):
            return given
        value = quantity.value * float(revolution_frequency) ** _POWERS[quantity.unit]
        value = 1 / value if quantity.unit == "Hz" and key in _PERIODS else value
        if key in _TURN_KEYS and not value <= MAX_TURNS:
            raise InputError(f"{key} = {given} is past the limit of {MAX_TURNS:,} turns")
        whole = {"rise_time": math.ceil, "max_turns": math.floor}.get(key, round)  # Inwards.
        return max(int(key != "delay"), whole(value)) if key in _TURN_KEYS else value

    changes = {key: plain(key, x) for key, x in study.given().items() if key in _TIMED_KEYS}
    changes["ring_error"] = {kind: plain(kind, size) for kind, size in study.ring_error.items()}
    return Study.of(study.given() | changes)


def errors_of(plain: Any) -> tuple[Errors, Errors]:
    """The range that a pulse must stand, and the real ring's. The study must be `in_ring`."""
    sizes, period = (plain.tune_error, plain.omega2_error, plain.kick_error), plain.ripple_period
    stated = Errors(*sizes, ripple=plain.ripple_error, ripple_period=period)
    stated = replace(stated, first_kick=plain.first_kick_error, phase=plain.phase_error)
    return stated, Errors(**plain.ring_error, ripple_period=period)


def plan_for(study: Study, simulation: Simulation, as_saved: bool = False) -> Plan:
    """The study's file or protocol. A saved schedule follows the ring, unless it is `as_saved`."""
    ring, goal = simulation.ring, simulation.goal
    if study.schedule:
        pulse = load_pulse(Path(study.schedule), simulation.sideband)
    else:
        goal.check(simulation)
        parameters = protocol_parameters(in_ring(study, ring.revolution_frequency))
        pulse = goal.protocol(simulation.uncharged, study.protocol, **parameters)
    plan = simulation.plan(pulse)
    if mistimed := simulation.mistimed(pulse):
        warnings.warn(mistimed, stacklevel=2)
    if study.sideband not in (0, plan.sideband):
        raise InputError(
            f"{study.schedule} is a waveform on sideband {plan.sideband}; drop sideband"
        )
    if is_hopeless(ring.omega2, ring.action, plan.drive.num_turns):
        raise too_little_detuning(ring.omega2, ring.action)
    if as_saved and (terms := plan.steady.schedule.made_for):
        return replace(plan, steady=Drive(plan.steady.schedule, **terms))
    return plan
