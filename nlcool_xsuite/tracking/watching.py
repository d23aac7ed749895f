"""A shot in the resonant model, from the kick on: the centroid's signal, and the beam it leaves."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Complexes, Floats
from ..base.spreading import GOLDEN
from ..collective.charge import Charge, Sizes
from ..collective.projected import NODES, Projected
from ..ring.coordinates import Coordinates, linear_action
from ..ring.measuring import Ring
from .drive_curve import DriveCurve
from .kernels import watcher_kernel
from .resonant import DELTA, LEVEL, PER_CUT, SHIFT, SLOPE, WOUND, ResonantModel, X, Y

_WEIGHT = -5
"""The first of the rows that watched.h adds."""
_TRACED = 512
_SETTLED = 50
"""Natural times after which a charged bunch hardly changes."""
_PUNCTUAL = 0.02
"""[rad]. A bunch whose head and tail meet the drive so nearly alike can be taken for a point."""
_BEYOND = 1.5
"""How far past its reach a model with bent tori is followed, as a share of the action."""
_CHARGE_TWIST = 0.25
"""[rad] that space charge may add in a step."""


class Variation(NamedTuple):
    """How a shot differs from its plan. The factors are 1 if it does not."""

    tune: float = 0.0
    detuning: float = 1.0
    cross_detuning: float = 1.0
    kick: float = 1.0
    emittance: float = 1.0
    gain: float = 1.0
    phase: float = 0.0
    """Of the drive [rad]."""
    chromaticity: float = 0.0
    damping: float = 0.0
    """[1/turn], from the kick on."""
    bunch_phase: float = 0.0
    """[rad] against the drive, of a charged bunch that has waited too long to be followed."""


class Course(NamedTuple):
    """What is followed. Time is in turns from the kick."""

    step: float
    free: float
    """For how long the kicked beam is. If the pulse comes later, the beam has mixed by then."""
    wait: float | None = None
    """Until the pulse, if there is one."""
    frame: float = 0.0
    """A tune near the free oscillation's, less the ring's."""

    @property
    def skips(self) -> bool:
        return self.wait is not None and self.wait > self.free + 4 * self.step


class Trace(NamedTuple):
    times: Floats
    centroids: Complexes
    """x̂ − i p̂ [√m] at the dipole, in a frame whose phase is 2πQt plus `phases`."""
    phases: Floats
    before: Floats
    """Each particle's action [m] as the pulse starts, or NaN if it is lost."""
    after: Floats
    points: Complexes
    """Some particles' means over each bin, if bins were given."""


class Watcher:
    """`bunch` is the beam just after its kick, or one that has none.

    A `test_kick` [m] gives one of that action to a beam whose plan has none.
    """

    def __init__(
        self,
        model: ResonantModel,
        ring: Ring,
        bunch: Coordinates,
        charge: Charge | None,
        test_kick: float | None = None,
    ) -> None:
        self.ring, self._model = ring, model.watched()
        if np.ptp(bunch.weight):  # Then the first of them, which are traced, are a fair sample.
            waits = np.random.default_rng(0).exponential(size=bunch.size) / (bunch.weight + 1e-300)
            bunch = bunch.take(np.argsort(waits))
        is_known = np.isfinite(self._model.enter(bunch)).all(axis=0)
        self.bunch = bunch.take(np.flatnonzero(is_known)[: is_known.sum() // 2 * 2])
        self._charge, self._unit = charge, np.sqrt(2 * model.reach)
        self.is_charged = bool(charge and charge.is_charged)
        self.damping = 1 / charge.damping_time if charge and charge.damping_time else 0.0
        """The plan's [1/turn]."""
        self._others = linear_action(ring.tori.split(self.bunch)[1])
        self._phasors = self._model.arrivals(self.bunch).conj()
        self._slips = bool(np.abs(self._phasors - 1).mean() > _PUNCTUAL)
        self._steps: dict[float, tuple[ResonantModel, Floats]] = {}
        points = (self._stepped(self._model.step)[1][[X, Y]].T @ [1, 1j]) * self._phasors
        self._centre = np.average(points, weights=self.bunch.weight)
        self._offsets = points - self._centre
        self.unkicked = np.abs(self._offsets) ** 2 * model.reach
        """Each particle's action [m] about the centroid."""
        self.emittance = float(np.average(self.unkicked, weights=self.bunch.weight))
        if test_kick:
            self._centre = -1j * np.sqrt(test_kick / model.reach)
        self.action = float(abs(self._centre) ** 2 * model.reach)
        """Of the kick [m]."""
        self.is_test_kick, self.has_kick = bool(test_kick), self.action > 0.02 * self.emittance
        self.cross_detuning = model.cross_detuning
        self.cross_shift = model.cross_detuning * self._others.mean()

    @property
    def spread(self) -> float:
        """The rms δ."""
        return float(np.sqrt(np.average(self.bunch.pzeta**2, weights=self.bunch.weight)))

    @property
    def chromaticity(self) -> float:
        return self._model.motion.chromaticity

    def chromatic_phase(self, chromaticity: float, turns: float) -> float:
        """The most rms phase [rad] that this Q′ gives the bunch within so many turns."""
        half = np.pi * self._model.motion.synchrotron_tune
        turns = np.sin(min(half * turns, np.pi / 2)) / half if half else turns
        return float(2 * np.pi * abs(chromaticity) * self.spread * turns)

    def longest_step(self, v: Variation) -> float:
        """[turns]"""
        step = self._model.step / max(1, abs(v.detuning) * max(v.kick**2, v.emittance))
        rate = 2 * np.pi * 3 * abs(v.chromaticity) * self.spread + 4 * max(v.damping, self.damping)
        rate += 2 * np.pi * np.abs(self._charge.shifts).max() / _CHARGE_TWIST if self._charge else 0
        return min(step, 1 / (rate or 1e-30))

    def mixing_time(self, v: Variation) -> float:
        """[turns] after the kick, from which on the beam no longer changes."""
        action, emittance = self.action * v.kick**2, self.emittance * v.emittance
        width = np.sqrt(emittance * (2 * action + emittance))
        turns = WOUND / (abs(self.ring.omega2 * v.detuning) * width + 1e-30)
        return max(turns, _SETTLED * self.ring.natural_time * self.is_charged)

    def follow(
        self, v: Variation, course: Course, pulse: DriveCurve, edges: Floats | None = None
    ) -> Trace:
        """With the rising `edges` of some bins in time, it has `points` too."""
        (step, free, wait, frame), (model, planned) = course, self._stepped(course.step)
        state, end = self._varied(v, model, planned), free if wait is None else wait + pulse.turns
        spans = [(0, free), ((wait or 0) - step, end)] if course.skips else [(0, end)]
        times = np.concatenate([a + step * np.arange((b - a) // step + 3) for a, b in spans])
        # The kick and the twist of each step. Before a skip the frame is that of no drive.
        start = len(times) if wait is None else int(np.searchsorted(times, wait - 1.001 * step))
        ends = np.array([[0], [step]])
        felt = phases = 2 * np.pi * frame * (times + ends)
        kicks, dampings = np.zeros(len(times)), np.full(len(times), v.damping)
        if wait is not None:
            since, is_led = times + ends - wait, (times >= wait - 1.001 * step) | (not course.skips)
            both = (np.where(is_led, x + v.phase, felt) for x in pulse.phases(since, frame, wait))
            felt, phases = both
            kicks = np.diff(pulse.impulse(since - step / 2), axis=0)[0] * v.gain * model.kick_gain
            dampings[start:] = max(v.damping, self.damping)
        samples = np.column_stack([kicks, np.pi * v.tune * step - (felt[1] - felt[0]) / 2])
        state[[X, Y]] = _rows((state[X] + 1j * state[Y]) * np.exp(-1j * felt[0, 0]))

        kernel, block = watcher_kernel(model.program)
        state = np.pad(state, ((0, 0), (0, -state.shape[1] % block)))
        edges, traced = (np.zeros(1), 0) if edges is None else (edges, _TRACED // block)
        traced = min(traced, state.shape[1] // block)
        bins = np.searchsorted(edges, times, "right") - 1
        sums, centroids = np.zeros((len(edges), traced * block + (not traced)), complex), times * 0j

        def run(steps: slice) -> None:
            if count := len(times[steps]):
                kernel(
                    num_blocks=state.shape[1] // block,
                    num_steps=count,
                    num_traced=traced,
                    interact=int(self._slips or self.is_charged or dampings[steps].any()),
                    coefficients=model.coefficients_with(v.chromaticity),
                    forces=self._forces(model),
                    samples=samples[steps].ravel(),
                    dampings=-np.expm1(-step * dampings[steps]),
                    bins=bins[steps],
                    states=state.reshape(-1),
                    centroids=centroids[steps].view(float),
                    traces=sums.reshape(-1).view(float),
                )

        run(slice(start))
        if course.skips:
            self._mix(state, v)
        before = self._actions(state)
        run(slice(start, None))
        counts = np.maximum(np.bincount(bins[bins >= 0], minlength=len(edges)), 1)
        points = (sums / counts[:, None])[:-1] * self._unit
        return Trace(times, centroids * self._unit, phases[0], before, self._actions(state), points)

    def _stepped(self, step: float) -> tuple[ResonantModel, Floats]:
        if step not in self._steps:
            model, bunch = self._model.at_step(step), self.bunch
            more = bunch.weight / bunch.weight.sum(), *_rows(self._phasors), bunch.zeta, bunch.pzeta
            state = np.vstack([model.enter(bunch), *more])
            if "CUT" not in (constants := dict(model.program.constants)):
                state[PER_CUT], state[LEVEL] = 2 / _BEYOND if constants["BENT"] else 1e-3, 0
            self._steps[step] = model, state
        return self._steps[step]

    def _varied(self, v: Variation, model: ResonantModel, planned: Floats) -> Floats:
        state, twist = planned.copy(), np.pi * model.step
        points = v.kick * self._centre + v.emittance**0.5 * self._offsets
        state[[X, Y]] = _rows(points * self._phasors.conj())
        state[SLOPE] += twist * model.slope * (v.detuning - 1)
        state[SHIFT] += twist * self.cross_detuning * (v.cross_detuning - 1) * self._others
        if self._charge:
            state[SHIFT] += twist * self._charge.intensity * self._charge.rigid_shifts[1]
        if model.program.num_states <= DELTA:
            state[SHIFT] += twist * v.chromaticity * self.bunch.pzeta
        return state

    def _forces(self, model: ResonantModel) -> Floats:
        slip, per_metre = model.slip * model.step, model.arrival_rate
        twist = self._charge.intensity * self._charge.rigid_shifts[0] if self._charge else 0.0
        own = (
            self._projected.scaled(self._unit, model.step)
            if self._projected
            else np.zeros(2 * NODES + 1)
        )
        return np.r_[slip, slip * per_metre, 2 * np.pi * twist * model.step, own]

    @cached_property
    def _projected(self) -> Projected | None:
        if not (self._charge and self._charge.perveance):
            return None
        widest = self._unit * (1.15 * abs(self._centre) + 1.3 * np.abs(self._offsets).max())
        length = None if self._model.is_bunched else self.ring.circumference
        return Projected.of(self._charge, Sizes.of(self.bunch, None), widest, length)

    def _mix(self, state: Floats, v: Variation) -> None:
        """In the drive's frame. A sample in opposite pairs has no signal of its own."""
        points, size = state[X] + 1j * state[Y], self.bunch.size
        if self.is_charged:
            centroid = points @ state[_WEIGHT]
            state[[X, Y]] = _rows(points * np.exp(1j * (v.bunch_phase - np.angle(centroid))))
            return
        state[:, :size] = state[:, self._pairs]
        ranks = np.argsort(np.argsort(np.abs(self._centre + self._offsets)))[self._pairs]
        angles = 2 * np.pi * (ranks // 2 * GOLDEN + np.arange(size) / 2)
        state[[X, Y], :size] = _rows(np.abs(points[self._pairs]) * np.exp(1j * angles))

    @cached_property
    def _pairs(self) -> np.ndarray:
        """Every other particle by its action, twice, and in the sample's own order."""
        return np.sort(np.argsort(np.abs(self._centre + self._offsets))[::2]).repeat(2)

    def weights(self, course: Course) -> Floats:
        """Of the particles of a trace."""
        is_paired = course.skips and not self.is_charged
        return self.bunch.weight[self._pairs if is_paired else slice(None)]

    def _actions(self, state: Floats) -> Floats:
        state = state[:, : self.bunch.size]
        return np.where(state[_WEIGHT], self._model.actions(state, self.bunch, None, 0), np.nan)


def _rows(points: Complexes) -> Floats:
    return np.array([points.real, points.imag])
