"""From a plan and the records of its shot to a `Lesson`: how the real ring and beam differ."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.exceptions import CoolingError, InputError
from ..base.progress import stage
from ..beams.kinds import Beam
from ..beams.outcome import Collimation
from ..drive.plan import Plan
from ..ring.waveform import Columns
from ..simulation.simulation import Simulation
from ..simulation.watching import watcher_of
from ..tracking.drive_curve import DriveCurve
from ..tracking.errors import Errors
from ..tracking.watching import Variation
from . import telling
from .account import Account
from .detecting import signal_of
from .explaining import Explanation, check_profiles, described
from .fitting import UNITS, Fitter
from .observations import Fit
from .profiles import Profile, profile_of
from .records import Record, Scan
from .signals import Signal
from .takes import Subject

_LIKELY_UNIT, _ABSURD = 0.22, np.log(4)
"""In the logarithm of a kick over the plan's: where a unit is guessed, and where one is doubted."""
_CONFIDENCE = 2.0
"""The next pulse stands so many standard errors."""


class Lesson(NamedTuple):
    """The real ring and beam, in the terms of a `Simulation`."""

    known_error: dict[str, float]
    beam: Beam | None
    """None for the user's own particles, which stay as they are."""
    collimation: Collimation | None
    damping_time: float | None
    rings: tuple[Errors, ...]
    """Those that the fit leaves possible."""
    doubts: list[str]
    """What is left open, and may decide the next shot."""
    findings: list[tuple[str, str]]
    details: dict[str, Any]
    tables: dict[str, Columns]


@stage("Fitting the shot")
@threadpool_limits.wrap(1, "blas")
def learn(
    simulation: Simulation,
    plan: Plan,
    records: Sequence[Record],
    scans: Sequence[Scan] = (),
    pulse_turn: int | None = None,
) -> Lesson:
    ring, instruments = simulation.ring, simulation.instruments
    pulse, profiles = DriveCurve(ring, ring.schedule_of(plan)), list(map(profile_of, scans))
    if not records:
        raise InputError(
            "a shot is fitted to what a pickup saw, and a profile only adds to that; give pickup"
        )
    how = ring, simulation.optics.tunes[1], np.abs(pulse.tunes).max(), instruments
    signals = [signal_of(each, *how) for each in records]
    refusals = []
    for reading in _readings(signals):
        try:
            found = _explained(simulation, pulse, reading, profiles, pulse_turn)
            break
        except CoolingError as refusal:
            refusals.append(refusal)
    else:
        raise refusals[0]
    watcher = found.fit.observed.subject.watcher
    account = Account(simulation, found)
    v, findings = account.variation, list(telling.findings(account))
    details = {"fitted": account.fitted, "shot": account.summary() | {"findings": findings}}
    damping_time = 1 / v.damping if v.damping else 1 / watcher.damping if watcher.damping else None
    beam = *_beam(simulation, v, watcher.has_kick), damping_time
    rings = _rings(found.fit, bool(simulation.collimation)) if account.is_settled else ()
    known = _known(simulation, v, watcher.cross_detuning)
    return Lesson(known, *beam, rings, account.doubts, findings, details, account.tables())


def _readings(signals: Sequence[Signal]) -> Iterator[Sequence[Signal]]:
    """A record that starts with an oscillation may start at its kick, or long after it."""
    yield signals
    if any(each.starts_late for each in signals):
        yield [each._replace(kick=None) if each.starts_late else each for each in signals]


def _explained(
    simulation: Simulation,
    pulse: DriveCurve,
    signals: Sequence[Signal],
    profiles: Sequence[Profile],
    pulse_turn: int | None,
) -> Explanation:
    kicked = [number for number, each in enumerate(signals) if each.kick is not None]
    watcher, instruments = watcher_of(simulation, bool(kicked)), simulation.instruments
    main = max(kicked, key=lambda number: _size(signals[number]), default=None)
    if main is not None and not watcher.is_test_kick:
        signals = _with_units(signals, signals[main], watcher.action)
    subject = Subject(watcher, pulse, "kick" if main is None else f"kick {main}")
    how = instruments.monitor, simulation.threads, isinstance(simulation.beam, Beam)
    fitter = Fitter(subject, signals, pulse_turn, *how)
    found = described(fitter, signals, pulse_turn)
    if not profiles:
        return found
    fit = fitter.with_profiles(found.fit, profiles, instruments.has_monitor)
    check_profiles(fit, found.fit)
    return found._replace(fit=fit)


def _size(signal: Signal) -> float:
    return signal.peak * (signal.unit or 1) / (signal.root_beta or 1)


def _with_units(signals: Sequence[Signal], main: Signal, action: float) -> list[Signal]:
    """A unit that is not stated is guessed only if it makes the kick very nearly the plan's."""
    if not main.root_beta:
        return list(signals)
    ratios = {k: main.peak * x / (main.root_beta * np.sqrt(2 * action)) for k, x in UNITS.items()}
    likeliest = min(ratios, key=lambda name: abs(np.log(ratios[name])))
    if main.unit and np.log(ratios["m"] * main.unit) > _ABSURD:
        unit, note = None, "Its unit would make the kick several times the plan's, and is ignored."
    elif not main.unit and abs(np.log(ratios[likeliest])) < _LIKELY_UNIT:
        unit = UNITS[likeliest]
        note = f"It states no unit, and {likeliest} is taken, which suits the planned kick."
    else:
        return list(signals)
    return [
        x._replace(unit=unit, notes=[*x.notes, note])
        if (x.pickups, x.unit) == (main.pickups, main.unit)
        else x
        for x in signals
    ]


def _known(simulation: Simulation, v: Variation, cross_detuning: float) -> dict[str, float]:
    known, ring = asdict(simulation.known), simulation.ring
    more = {"tune": v.tune, "chromaticity": v.chromaticity, "phase": v.phase}
    more[f"det_{ring.plane * 2}"] = (v.detuning - 1) * ring.omega2 / (2 * np.pi)
    more |= {"det_xy": (v.cross_detuning - 1) * cross_detuning, "kick": (v.gain - 1) * ring.gain}
    return {name: float(total) for name, x in known.items() if (total := x + more.get(name, 0))}


def _beam(
    simulation: Simulation, v: Variation, has_kick: bool
) -> tuple[Beam | None, Collimation | None]:
    """A collimator's jaws stay where they are, and so do the edges of the core and the halo."""
    beam, limits = simulation.beam, simulation.collimation
    if not isinstance(beam, Beam):
        return None, limits
    if limits:
        sigmas = {x: getattr(limits, x) / v.emittance**0.5 for x in ("core", "halo", "collimator")}
        limits = replace(limits, emittance=(limits.emittance or 0) * v.emittance, **sigmas)
    growth = v.kick**2 if has_kick else v.emittance
    sizes = {"action": beam.action * growth, "width": beam.width * growth}
    sizes |= {"emittance": beam.emittance * v.emittance, "cut": beam.cut / v.emittance**0.5}
    return replace(beam, **sizes), limits  # type: ignore[arg-type]


def _rings(fit: Fit, has_jaws: bool) -> tuple[Errors, ...]:
    """The ends of the two longest axes of the fit's doubt, as a pulse feels it.

    A pulse feels its kick and the detuning only against one size: that of the jaws, which stay
    where they are, or else the beam's.
    """
    shot, ring = fit.observed.shot, fit.observed.subject.watcher.ring

    is_kicked = shot.signal.kick is not None and not shot.subject.watcher.is_test_kick

    def felt(values: dict[str, float]) -> list[float]:
        v = fit.at(values)
        size = 1.0 if has_jaws else v.kick if is_kicked else v.emittance**0.5
        gain = fit.is_driven * np.log(v.gain / size)
        return [v.tune, np.log(abs(v.detuning) * size**2), gain, v.phase]

    moves = np.subtract([felt(each) for each in fit.belief.around()], felt(fit.belief.values))
    v = fit.variation
    tunes = moves[:, 0] / (ring.tune_shift * v.detuning * (v.kick or 1) ** 2)
    slips = (tunes + moves[:, 1]) * (1 + (ring.delay or 0) / ring.natural_time / 3)
    effects = np.column_stack([tunes, slips, 0.3 * moves[:, 2:]])
    axes = _CONFIDENCE * np.linalg.svd(effects, full_matrices=False)[0][:, :2].T @ moves
    ends = (np.clip(side * each, -0.4, 0.4).tolist() for each in axes for side in (1, -1))
    return tuple(Errors(tune, omega2, kick, phase=phase) for tune, omega2, kick, phase in ends)
