"""What a plan's pickup and profile monitor should show, and how far that may be off."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.special import ndtri
from scipy.stats import qmc

from ..base.arrays import Floats
from ..base.progress import stage
from ..beams.kinds import TAILED, Beam
from ..ring.coordinates import Coordinates, surviving_mean
from ..ring.instruments import Instrument
from ..ring.kicker import FirstKick
from ..ring.waveform import Columns
from ..tracking.errors import Errors
from ..tracking.watching import Course, Pulse, Variation, Watcher
from .result import Result

if TYPE_CHECKING:
    from .simulation import Simulation

_SIZE, _SEED = 4096, 2**51 + 13
_FINEST, _STEPS = 1 / 8, 1000
"""A step is at least so many natural times, and longer if a run would have more steps."""
_SLIP = 0.35
"""[rad] of the drive against the beam in a step. The response is then 1 % too small."""
_ROWS, _POSITIONS = 400, 121
_SLACK = 0.03
"""The share of a signal by which the model may itself be off."""


def watcher_of(simulation: "Simulation", needs_kick: bool = False) -> Watcher:
    """If it `needs_kick`, a mixed beam is replaced by the kicked Gaussian that is most like it."""
    beam, ring, bare = simulation.beam, simulation.ring, simulation.varied(charge=None)
    bare = bare if simulation.inputs.charge else simulation
    kind = getattr(beam, "kind", None)
    # A sample that favours the tails has few particles in the core, which makes most of a signal.
    bunch = simulation.sample(_SIZE * (4 if needs_kick and kind in TAILED else 1), _SEED)
    kick, action = simulation.inputs.kick, None
    if isinstance(beam, Beam) and kind == "kicked":
        bunch = _even_bunch(
            simulation, beam, kick or FirstKick.ideal(beam.action, beam.action_other)
        )
    elif needs_kick and (kind in TAILED or simulation.collimation):
        action = ring.action / 4
    elif needs_kick and not kick:
        mean = surviving_mean(bunch.actions, bunch.weight)
        variance = surviving_mean((bunch.actions - mean) ** 2, bunch.weight)
        kicked = np.sqrt(np.clip(mean**2 - variance, 0.1 * mean**2, 0.97 * mean**2))
        points = np.sqrt(mean - kicked) * ([1, 1j] @ _normal(2, bunch.size))
        bunch = bunch._replace(driven=points - 1j * np.sqrt(2 * kicked))
    return Watcher(bare.resonant, ring, bunch, simulation.inputs.charge, action)


def _normal(rows: int, size: int) -> Floats:
    points = qmc.Sobol(rows, seed=0).random_base2(int(np.ceil(np.log2(size))))
    return ndtri(points[:size].T * (1 - 2e-4) + 1e-4)


def _even_bunch(simulation: "Simulation", beam: Beam, kick: FirstKick) -> Coordinates:
    """Even in all six coordinates, so that its centroid has little noise of its own."""
    normal, optics = _normal(6, _SIZE), simulation.optics
    modes = np.sqrt([[beam.emittance], [beam.emittance_other]]) * (
        normal[0:4:2] + 1j * normal[1:4:2]
    )
    zeta, pzeta = np.zeros((2, _SIZE))
    if beam.momentum_spread and optics.bunched:
        zeta, pzeta = optics.matched_bunch(beam.momentum_spread, normal[4:])
    elif beam.momentum_spread:
        zeta = optics.circumference * (np.argsort(np.argsort(normal[4])) / _SIZE - 0.5)
        pzeta = beam.momentum_spread * normal[5]
    return kick.applied(Coordinates(*modes, zeta, pzeta, np.ones(_SIZE)))


def course_of(
    watcher: Watcher, v: Variation, pulse: Pulse, wait: float | None, frame: float, longest: float
) -> Course:
    """To the pulse's end, or for the `longest` time if there is no `wait` for one."""
    mixed = watcher.mixing_time(v) * bool(v.kick and watcher.has_kick)
    free = longest if wait is None else np.inf if wait < 1.2 * mixed else mixed
    free = 0.0 if wait == np.inf and not (watcher.is_charged or v.damping) else free
    turns = free if wait is None else min(free, wait) + pulse.turns
    centre = v.tune + watcher.ring.tune_shift * v.detuning * v.kick**2 * watcher.has_kick
    sweep = 2 * np.pi * np.abs(np.subtract(pulse.tunes, centre)).max() * (wait is not None)
    step = max(_FINEST * watcher.ring.natural_time / max(1, v.detuning * v.kick**2), turns / _STEPS)
    step = min(step, watcher.longest_step(v), _SLIP / (sweep + 1e-30), longest / 24)
    return Course(step, free, free + 1000 * step if wait == np.inf else wait, frame)


def planned_course(watcher: Watcher, v: Variation, pulse: Pulse) -> Course:
    ring = watcher.ring
    wait = np.inf if ring.delay is None else ring.delay
    return course_of(watcher, v, pulse, wait, ring.tune_shift, np.inf)


def variation_of(errors: Errors, watcher: Watcher) -> Variation:
    factors = 1 + errors.omega2, 1.0, 1 + errors.first_kick, 1.0, 1 + errors.kick
    damping = watcher.damping * (watcher.ring.delay is not None)
    return Variation(errors.tune, *factors, errors.phase, errors.chromaticity, damping)


@stage("Foreseeing the instruments")
def foreseen(simulation: "Simulation", result: Result, stated: Errors) -> dict[str, Columns]:
    """The tables `pickup` and `profile`. The bands span the safe tune error and the stated ones."""
    watcher, pulse = watcher_of(simulation), Pulse(result.ring, result.schedule)
    rings = [Errors(x) for x in np.linspace(*(result.safe_tune_error or (0, 0)), 5)]
    corners = replace(stated, ripple=0.0).spanned(2)
    rings = list(dict.fromkeys([Errors(), *rings, *corners[:: -(-len(corners) // 8)]]))
    shots = [variation_of(result.ring_error + each, watcher) for each in rings]
    course = planned_course(watcher, shots[0], pulse)
    if watcher.is_charged and course.skips:
        shots += [shots[0]._replace(bunch_phase=x) for x in np.pi * np.array([0.5, 1, 1.5])]
    traces, instruments = [watcher.follow(v, course, pulse) for v in shots], simulation.instruments

    wait, delay = course.wait or 0, result.ring.delay
    since = np.unique(np.linspace(-(delay or 0), pulse.turns - 1, _ROWS).round())
    width = max(1, round((since[1] - since[0]) / course.step))
    reference = np.where(
        since < 0,
        2 * np.pi * course.frame * (since + wait),
        pulse.phases(since, course.frame, wait)[1] - result.ring.phase,
    )
    signals = np.array([
        np.interp(since + wait, x.times, np.convolve(x.centroids, np.ones(width) / width, "same"))
        * np.exp(1j * (np.interp(since + wait, x.times, x.phases) - reference))
        for x in traces
    ]) * instruments.pickup.beta**0.5 * np.exp(1j * instruments.pickup.phase)  # fmt: skip
    carrier = reference + 2 * np.pi * (result.ring.tune * (since + wait) % 1)
    sizes, turned = np.abs(signals), np.angle(signals[0]) + np.angle(signals * signals[0].conj())
    slack = _SLACK * sizes.max()
    pickup = {"turn": (since + (delay or 0)).astype(int), **_band("amplitude", "m", sizes, slack)}
    pickup["amplitude_low_m"] = pickup["amplitude_low_m"].clip(0)
    angles = np.where(pickup["amplitude_low_m"] > 0, np.arctan2(slack, sizes.min(axis=0)), np.pi)
    pickup |= _band("phase", "rad", turned, angles) | {"reference_rad": carrier % (2 * np.pi)}

    monitor, weights = instruments.monitor, watcher.weights(course)
    widest = np.sqrt(2 * monitor.beta * np.nanmax([x[3:5] for x in traces]))
    positions = (widest + 3 * abs(monitor.dispersion) * watcher.spread) * np.linspace(
        -1, 1, _POSITIONS
    )
    profile = {"position_m": positions}
    for name in ("before", "after"):
        seen = [
            _profile(getattr(x, name), weights, positions, monitor, watcher.spread) for x in traces
        ]
        profile |= _band(name, "per_m", np.array(seen), _SLACK * np.min(seen, axis=0))
        profile[f"{name}_low_per_m"] = profile[f"{name}_low_per_m"].clip(0)
    return {"pickup": pickup, "profile": profile}


def _band(name: str, unit: str, rows: Floats, slack: Floats | float) -> Columns:
    """The first row, and what lies between them all, also a place to each side."""
    low, high = minimum_filter1d(rows.min(axis=0), 3), maximum_filter1d(rows.max(axis=0), 3)
    ends = {f"{name}_low_{unit}": low - slack, f"{name}_high_{unit}": high + slack}
    return {f"{name}_{unit}": rows[0], **ends}


def _profile(
    actions: Floats, weights: Floats, positions: Floats, monitor: Instrument, spread: float
) -> Floats:
    """The share of the beam in a metre, over many turns."""
    width, kept = positions[1] - positions[0], np.isfinite(actions)
    amplitudes = np.sqrt(2 * monitor.beta * actions[kept]) + 1e-30
    edges = np.append(positions, positions[-1] + width) - width / 2
    shares = np.diff(np.arcsin(np.clip(edges[:, None] / amplitudes, -1, 1)) @ weights[kept]) / np.pi
    blur = np.exp(-0.5 * (positions / (abs(monitor.dispersion) * spread + 1e-3 * width)) ** 2)
    return np.convolve(shares, blur / blur.sum(), "same") / (weights.sum() * width)
