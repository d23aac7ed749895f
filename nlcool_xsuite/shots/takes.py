"""One record beside the model: the two in the same frame, and averaged over the same blocks."""

from collections.abc import Mapping
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Complexes, Floats
from ..simulation.watching import course_of
from ..tracking.drive_curve import DriveCurve
from ..tracking.watching import Course, Trace, Variation, Watcher
from .signals import Signal

Values = Mapping[str, float]

_FREE_WINDOWS, _FEWEST_WINDOWS = 24, 14
_SHORTEST, _GROWTH = 0.7, 0.3
"""A pulse's first windows are so many natural times apart, and later ones this share of its age.

A trapped beam rings, and the phase of that soon depends on every detail. Smooth windows that grow
pass over it, where a fit would otherwise settle a whole cycle off.
"""
_PARTS = 4
"""Of a window, for the grain."""


class Subject(NamedTuple):
    """The model, and how the fitted quantities set it.

    `line` is the tune of the `main` kick's oscillation, less the plan's: a record tells that far
    better than the tune at no amplitude. `detuning`, `cross`, `emittance`, `gain`, `damping` and
    each kick are logarithms.
    """

    watcher: Watcher
    pulse: DriveCurve
    main: str
    sign: int = 1
    """Of the detuning, against the plan's."""

    @property
    def shift(self) -> float:
        """Of the tune, by the planned kick."""
        return self.watcher.ring.omega2 * self.watcher.action / (2 * np.pi) * self.watcher.has_kick

    def variation(self, values: Values, kick: str) -> Variation:
        def factor(name: str) -> float:
            return float(np.exp(np.clip(values.get(name, 0.0), -20, 6)))

        detuning, watcher = self.sign * factor("detuning"), self.watcher
        planned = watcher.damping * (watcher.ring.delay is not None)
        return Variation(
            tune=values.get("line", 0.0) - self.shift * (detuning * factor(self.main) ** 2 - 1),
            detuning=detuning,
            cross_detuning=detuning * factor("cross"),
            kick=factor(kick) * (kick in values or not watcher.is_test_kick),
            emittance=factor("emittance"),
            gain=factor("gain"),
            phase=values.get("phase", 0.0),
            chromaticity=values.get("chromaticity", 0.0),
            damping=factor("damping") if "damping" in values else planned,
        )


class Take:
    """`start` is the record's turn on which the pulse begins, if it holds one.

    With none, the kick's signal is followed for `longest` turns.
    """

    def __init__(
        self,
        subject: Subject,
        number: int,
        signal: Signal,
        names: tuple[str, str],
        guess: Values,
        start: float | None = None,
        longest: float = np.inf,
    ) -> None:
        self.subject, self.number, self.signal, self.start = subject, number, signal, start
        self.kick_name, self.scale_name = names
        watcher, pulse, kick = subject.watcher, subject.pulse, signal.kick
        v, frame = subject.variation(guess, self.kick_name), signal.kick_tune - watcher.ring.tune
        wait = None if start is None else start - kick if kick is not None else watcher.ring.delay
        wait = np.inf if start is not None and wait is None else wait
        self.course = course_of(watcher, v, pulse, wait, frame, longest)
        self.origin = kick if kick is not None else (start or 0) - (self.course.wait or 0)
        """The record's turn at the model's time 0."""
        times = signal.turns - self.origin
        line, ends = signal.tune - watcher.ring.tune, np.array([[-0.5], [0.5]])
        carrier = 2 * np.pi * ((line * signal.turns + watcher.ring.tune * self.origin) % 1)
        offsets = np.diff(self._reference(times + ends), axis=0)[0] / (2 * np.pi) - line
        self.fine = signal.amplitudes * np.exp(1j * (carrier - self._reference(times)))
        """The record's blocks, against the reference."""
        self.fine /= np.sinc(np.clip(offsets * signal.length, -0.3, 0.3))
        self._lay_out(times)
        self._follow = lru_cache(32)(partial(watcher.follow, pulse=pulse))

    def _reference(self, times: Floats) -> Floats:
        """The phase against which both are taken, less 2πQt: the drive's, where there is one."""
        (step, _, wait, frame), free = self.course, 2 * np.pi * self.course.frame * times
        if wait is None:
            return free
        driven = self.subject.pulse.phases(times - wait, frame, wait)[1]
        is_free = self.course.skips & (times < self.course.free + 2 * step)
        return np.where(is_free, free, driven)

    def _lay_out(self, times: Floats) -> None:
        (step, free, wait, _), signal, self._nodes = self.course, self.signal, []
        closest = max(step, signal.length)
        if signal.kick is not None:
            end = min(free, np.inf if wait is None else wait)
            self._nodes.append(_apart(end * np.linspace(0, 1, _FREE_WINDOWS) ** 1.6, signal.length))
        if wait is not None:
            turns, nodes = self.subject.pulse.turns, [0.0]
            shortest = max(_SHORTEST * self.subject.watcher.ring.natural_time, closest)
            while nodes[-1] < turns:
                apart = min(max(shortest, _GROWTH * nodes[-1]), turns / _FEWEST_WINDOWS)
                nodes.append(nodes[-1] + apart)
            self._nodes.append(wait + _apart(np.array(nodes) * turns / nodes[-1], closest))
        windows = self._windows(times)
        whole = np.concatenate([np.gradient(each) for each in self._nodes]) / signal.length
        self._is_kept = windows @ (signal.weights > 0) > np.maximum(windows.sum(axis=1), whole) / 3
        """The windows of which the record holds enough."""
        windows = windows[self._is_kept] * signal.weights
        self.rows = np.flatnonzero(windows.any(axis=0))
        self.lengths = windows @ (signal.length / (signal.weights + 1e-300))
        windows = windows[:, self.rows] / windows.sum(axis=1, keepdims=True)
        self.noise = (windows / signal.weights[self.rows]) @ windows.T
        self.averaged = csr_array(windows).dot
        """Over each window, from a value for each of the `rows`."""
        self.values = self.averaged(self.fine[self.rows])
        self.times = self.averaged(times[self.rows])
        self.is_driven = self.times > (np.inf if wait is None else wait)

    def _windows(self, times: Floats) -> Floats:
        """A row for each node, which falls to nothing at its neighbours."""
        rows = []
        for nodes in self._nodes:
            places = np.interp(times, nodes, np.arange(len(nodes)), np.inf, np.inf)
            distances = np.minimum(np.abs(places - np.arange(len(nodes))[:, None]), 1)
            rows.append((1 + np.cos(np.pi * distances)) / 2)
        return np.vstack(rows)

    def scale(self, values: Values) -> complex:
        """From the model's √m to the record's unit."""
        return np.exp(
            values.get(self.scale_name, 0.0) + 1j * values.get(f"turn {self.number}", 0.0)
        )

    def setting(self, values: Values) -> tuple[Variation, Course]:
        """A later start leaves the drive's mean phase as it is."""
        v, course = self.subject.variation(values, self.kick_name), self.course
        late, own = (values.get(f"{name} {self.number}", 0.0) for name in ("start", "phase"))
        phase = v.phase + own + 2 * np.pi * self.signal.tune * late
        v = v._replace(phase=phase, bunch_phase=values.get(f"bunch {self.number}", 0.0))
        if course.wait is not None:
            course = course._replace(wait=max(course.wait + late, 0))
        return v, course

    def trace(self, values: Values) -> Trace:
        return self._follow(*self.setting(values))

    def modelled(self, trace: Trace, rows: np.ndarray) -> Complexes:
        """[√m], on these fine blocks. It is 0 where the beam is not followed."""
        points = trace.centroids * np.exp(1j * (trace.phases - self._reference(trace.times)))
        if self.course.skips:
            gap = np.diff(trace.times).argmax()
            points[gap : gap + 2] = 0
        return np.interp(self.signal.turns[rows] - self.origin, trace.times, points, 0, 0)

    def predicted(self, values: Values) -> Complexes:
        return self.scale(values) * self.averaged(self.modelled(self.trace(values), self.rows))

    def grain(self, values: Values) -> Floats:
        """The covariance of `values` among single particles, with the imaginary parts last."""
        (v, course), watcher = self.setting(values), self.subject.watcher
        finer = (
            np.interp(np.arange(_PARTS * len(x)) / _PARTS, np.arange(len(x)), x)
            for x in self._nodes
        )
        edges = np.unique(np.concatenate(list(finer)))
        trace = watcher.follow(v, course, self.subject.pulse, edges)
        middles = edges[1:] - np.diff(edges) / 2
        turns = np.interp(middles, trace.times, trace.phases - self._reference(trace.times))
        windows = self._windows(middles)[self._is_kept] * np.histogram(trace.times, edges)[0]
        windows = windows / (windows.sum(axis=1, keepdims=True) + 1e-30) * np.exp(1j * turns)
        points = self.scale(values) * windows @ trace.points
        points -= points.mean(axis=1, keepdims=True)
        is_akin = (self.is_driven[:, None] == self.is_driven) | (not course.skips)
        parts = np.vstack([points.real, points.imag])
        return parts @ parts.T / parts.shape[1] * np.tile(is_akin, (2, 2))

    @cached_property
    def unfollowed(self) -> np.ndarray:
        """The fine blocks in which the model has no signal."""
        is_left = self.signal.weights > 0
        is_left[self.rows] = False
        if self.signal.kick is None and (self.subject.watcher.is_charged or not self.course.skips):
            return np.zeros(0, int)  # The record starts within what its kick has left.
        if (wait := self.course.wait) is not None:  # A pulse leaves some signal behind.
            is_left &= self.signal.turns < self.origin + wait
        return np.flatnonzero(is_left)


def _apart(nodes: Floats, closest: float) -> Floats:
    """Without those that are nearer to the one before. The ends stay."""
    kept = [nodes[0]]
    for node in nodes[1:-1]:
        kept += [node] * bool(min(node - kept[-1], nodes[-1] - node) >= closest)
    return np.append(kept, max(nodes[-1], nodes[0] + 1e-3))
