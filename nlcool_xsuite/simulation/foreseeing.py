"""What a plan's pickup and profile monitor should show, and how far that may be off."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ..base.arrays import Complexes, Floats
from ..base.progress import stage
from ..ring.instruments import Instrument
from ..ring.measuring import Ring
from ..ring.waveform import Columns
from ..tracking.drive_curve import DriveCurve
from ..tracking.errors import Errors
from ..tracking.watching import Course, Trace, Variation, Watcher
from .result import Result
from .watching import planned_course, watcher_of

if TYPE_CHECKING:
    from .simulation import Simulation

_ROWS, _POSITIONS = 400, 121
_SLACK = 0.03
"""The share of a signal by which the model may itself be off."""


@stage("Foreseeing the instruments")
def foreseen(simulation: "Simulation", result: Result, stated: Errors) -> dict[str, Columns]:
    """The tables `pickup` and `profile`. The bands span the safe tune error and the stated ones."""
    watcher, pulse = watcher_of(simulation), DriveCurve(result.ring, result.schedule)
    (low, high), corners = result.safe_tune_error or (0, 0), replace(stated, ripple=0.0).spanned(2)
    rings = [Errors(), *map(Errors, np.linspace(low, high, 5)), *corners[:: -(-len(corners) // 8)]]
    shots = [_variation(result.ring_error + each, watcher) for each in dict.fromkeys(rings)]
    course, instruments = planned_course(watcher, shots[0], pulse), simulation.instruments
    if watcher.is_charged and course.skips:
        shots += [shots[0]._replace(bunch_phase=x) for x in np.pi * np.array([0.5, 1, 1.5])]
    traces = [watcher.follow(v, course, pulse) for v in shots]
    return {
        "pickup": _signals(traces, course, pulse, result.ring, instruments.pickup),
        "profile": _profiles(traces, watcher.weights(course), instruments.monitor, watcher.spread),
    }


def _variation(errors: Errors, watcher: Watcher) -> Variation:
    factors = 1 + errors.omega2, 1.0, 1 + errors.first_kick, 1.0, 1 + errors.kick
    damping = watcher.damping * (watcher.ring.delay is not None)
    return Variation(errors.tune, *factors, errors.phase, errors.chromaticity, damping)


def _signals(
    traces: Sequence[Trace], course: Course, pulse: DriveCurve, ring: Ring, pickup: Instrument
) -> Columns:
    """On a row's turn the pickup reads amplitude · cos(reference + phase)."""
    wait, delay = course.wait or 0, ring.delay or 0
    since = np.unique(np.linspace(-delay, max(pulse.turns - 1, 1), _ROWS).round())
    times, window = since + wait, np.ones(max(1, round((since[1] - since[0]) / course.step)))
    driven = pulse.phases(since, course.frame, wait)[1] - ring.phase
    reference = np.where(since < 0, 2 * np.pi * course.frame * times, driven)

    def seen(trace: Trace) -> Complexes:
        sums, counts = (np.convolve(x, window, "same") for x in (trace.centroids, trace.times**0))
        phases = np.interp(times, trace.times, trace.phases) - reference + pickup.phase
        return pickup.beta**0.5 * np.interp(times, trace.times, sums / counts) * np.exp(1j * phases)

    sizes = np.abs(signals := np.array([seen(each) for each in traces]))
    slack = _SLACK * sizes.max()
    turned = np.angle(signals[0]) + np.angle(signals * signals[0].conj())
    table = {"turn": (since + delay).astype(int), **_band("amplitude", "m", sizes, slack, 0.0)}
    angles = np.where(table["amplitude_low_m"] > 0, np.arctan2(slack, sizes.min(axis=0)), np.pi)
    carrier = (reference + 2 * np.pi * (ring.tune * times % 1)) % (2 * np.pi)
    return table | _band("phase", "rad", turned, angles) | {"reference_rad": carrier}


def _profiles(
    traces: Sequence[Trace], weights: Floats, monitor: Instrument, spread: float
) -> Columns:
    widest = np.sqrt(
        2 * monitor.beta * np.nanmax([(x.before, x.after) for x in traces], initial=1e-30)
    )
    widest += 3 * abs(monitor.dispersion) * spread
    table = {"position_m": (positions := widest * np.linspace(-1, 1, _POSITIONS))}
    for name in ("before", "after"):
        actions = (getattr(each, name) for each in traces)
        seen = np.array([_profile(each, weights, positions, monitor, spread) for each in actions])
        table |= _band(name, "per_m", seen, _SLACK * seen.max(axis=0), 0.0)
    return table


def _band(
    name: str, unit: str, rows: Floats, slack: Floats | float, least: float = -np.inf
) -> Columns:
    """The first row, and what lies between them all, also a place to each side."""
    low, high = minimum_filter1d(rows.min(axis=0), 3), maximum_filter1d(rows.max(axis=0), 3)
    ends = {
        f"{name}_low_{unit}": np.maximum(low - slack, least),
        f"{name}_high_{unit}": high + slack,
    }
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
