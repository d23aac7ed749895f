"""First guesses, from sliding the model's signal along a record's, in tune or in time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.signal import correlate

from ..base.arrays import Complexes
from ..simulation.watching import planned_course
from ..tracking.watching import Variation
from .signals import Signal
from .takes import Subject, Take, Values

_DETUNINGS = sorted(np.log(2) * np.arange(-12, 9) / 2, key=abs)
_PRIOR = 2e-4
"""What tips the balance towards the plan's detuning, where the signal does not."""
_SEEN = 0.1
"""A record must hold this share of the response's power."""


class Match(NamedTuple):
    """Where the model's response to the pulse is most like a record."""

    power: float
    """Of the record, that it explains."""
    share: float
    """That power, over all that the record has meanwhile beyond its noise."""
    start: int
    ratio: complex
    """Of the record to the model, at the pickup's phase of the turn 0."""


def decay_guess(take_at: Callable[[Values], Take], guess: Values) -> tuple[float, float]:
    """The `detuning` and the `line` that suit a kick's signal best."""
    first, found = take_at(guess), []
    line, size = first.course.frame - first.subject.shift, next_fast_len(16 * len(first.rows))
    for detuning in _DETUNINGS:
        take = take_at(tried := {**guess, "detuning": detuning, "line": line})
        model = take.modelled(take.trace(tried), take.rows)
        spectrum = np.abs(np.fft.fft(take.fine[take.rows] * model.conj(), size)) ** 2
        score = spectrum.max() / np.vdot(model, model).real * (1 - _PRIOR * detuning**2)
        offset = np.fft.fftfreq(size, take.signal.length)[spectrum.argmax()]
        found.append((score, float(detuning), line + offset))
    return max(found)[1:]


def response(
    subject: Subject, v: Variation, signal: Signal, data: Complexes, start: int | None
) -> Match:
    """In `data`, which is the signal less its kick's. A `start` that is given is kept."""
    watcher, pulse, is_known = subject.watcher, subject.pulse, 1.0 * (signal.weights > 0)
    trace = watcher.follow(v, course := planned_course(watcher, v, pulse), pulse)
    since = signal.length * np.arange(pulse.turns // signal.length + 1)
    times = since + (course.wait or 0)
    carrier = 2 * np.pi * (watcher.ring.tune * times - signal.tune * since)
    model = np.interp(times, trace.times, trace.centroids)
    model = model * np.exp(1j * (np.interp(times, trace.times, trace.phases) + carrier))

    starts = signal.turns[0] + signal.length * np.arange(1 - len(since), len(data))
    sums, powers = correlate(data, model), correlate(is_known, np.abs(model) ** 2)
    least = _SEEN * np.vdot(model, model).real + 1e-300
    is_possible = (powers > least) & (starts >= (-np.inf if signal.kick is None else signal.kick))
    explained = np.abs(sums) ** 2 / np.maximum(powers, least) * (is_possible | (start is not None))
    index = int(explained.argmax() if start is None else np.abs(starts - start).argmin())
    start = round(starts[index]) if start is None else start
    during = slice(max(index + 1 - len(since), 0), index + 1)
    noise = np.sum(is_known[during] / (signal.weights[during] + 1e-300))
    share = explained[index] / max(
        np.vdot(data[during], data[during]).real - noise, noise / 10, 1e-300
    )
    ratio = sums[index] / max(powers[index], least) * np.exp(2j * np.pi * signal.tune * start)
    return Match(explained[index], share, start, complex(ratio))
