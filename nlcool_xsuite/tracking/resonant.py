"""The resonant model: the ring in its true action and angle, in the drive's frame."""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from operator import attrgetter
from typing import Any, Self

import numpy as np
import xtrack as xt
from numpy.polynomial import polynomial
from scipy.special import j0

from ..base.arrays import Complexes, Floats
from ..base.progress import stage
from ..drive.mapping import Drive
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates, linear_action, surviving_mean
from ..ring.measuring import Ring
from ..ring.optics import Longitudinal
from .batch import Sampler
from .errors import Errors
from .kernels import Program
from .model import ModelInputs
from .reduced import ReducedModel
from .response import ANGLES, check_like_the_sample, cross_detuning, has_spread, tour
from .synchrotron import SynchrotronMotion

WOUND = 8.0
"""The rms phase [rad] by which a spiral is wound too tightly for any pulse to unwind it."""

_DEGREE = 5
"""Of the tune as a polynomial in the action."""
_NATURAL_TIMES_PER_STEP = 0.25
_SYNCHROTRON_PHASE_PER_STEP = 0.6
_TWIST_PER_STEP = 2.0
"""[rad] for the fastest particles, against a drive at the ring's own tune."""
_DRIVE_PHASE_PER_STEP = 0.6
"""[rad] against the beam. The response to a drive so far off resonance is 1.5 % too large."""
_FAST_SYNCHROTRON = 4
"""With Qs so many times the span of all tunes, no sideband is in the drive's reach."""
_EXPOSURE = 12.0
"""An action past a jaw's by the share e hits it on 2√e/π of the turns. This is that over e, where
it matters: for e near 0.3 %."""
_STRAIGHT = 1e-5
_UNCOUPLED = 2e-5
"""A share of the tune shift that comes by way of δ. A hundred times that moves a ratio by 0.01."""
_NO_ERRORS = np.zeros(5)
X, Y, LEVEL, PER_CUT, SHIFT, SLOPE, GAIN, DELTA = range(8)
_CHROMA = 4
"""Rows of the state, and a place among the coefficients, as in resonant.h."""


class ResonantModel(ReducedModel):
    """Only the harmonic of the kick that turns with the particle is kept, so steps can be long.

    A particle's tune follows both its actions and its momentum. Synchrotron motion is followed
    step by step, unless it is so fast that only the central line of its spectrum matters, with
    the strength J₀(Q′δ̂/Qs). A change of action changes the orbit's length, and so drives that
    motion. Nothing is fitted to the turn, so the model exists wherever tori do.
    """

    name = "resonant"
    leaves_out = "apertures, the ring's own resonances, and the kick's other harmonics"
    needs_fit = takes_ceiling = takes_errors = takes_delay = is_rotating = True
    samples_per_step = 2
    _fast_synchrotron: float = _FAST_SYNCHROTRON

    @classmethod
    def of(cls, inputs: ModelInputs) -> Self:
        return cls(inputs)

    @stage("Measuring the ring's response")
    def __init__(self, inputs: ModelInputs) -> None:
        self._inputs, self._ring, self._tori = inputs, inputs.ring, inputs.ring.tori
        self.tune, self._is_single = self._ring.tune, False
        self._fence, self._first_kick = (0.0, np.inf), 0.0
        self._measure_tori()
        self._cross = cross_detuning(inputs, self.reach)
        self._bucket = SynchrotronMotion(inputs.site.optics, inputs.beam)
        self._carrier = inputs.sideband + self.tune
        self._set_motion(inputs.site.optics.longitudinal)

    def meeting(self, errors: Errors, schedule: Schedule, ring: Ring) -> tuple[Self, Schedule]:
        """In the drive's frame a tune that is off, or that ripples, is exactly a drive that is."""
        felt = replace(errors, omega2=0.0).applied(schedule, ring)
        if not any(key := (errors.omega2, errors.chromaticity, errors.first_kick)):
            return self, felt
        if key not in self._forms:
            twin, motion = copy(self), self._motion
            twin._powers = self._powers + errors.omega2 * self.slope * np.eye(_DEGREE)[0]
            twin._first_kick = errors.first_kick
            twin._set_motion(
                motion._replace(chromaticity=motion.chromaticity + errors.chromaticity)
            )
            self._forms[key] = twin.at_step(
                self.step * min(1, twin._longest_step / self._longest_step)
            )
        return self._forms[key], felt

    def _set_motion(self, motion: Longitudinal) -> None:
        """And the step that follows it."""
        inputs, self._motion = self._inputs, motion
        self._chromaticity = motion.seen_chromaticity(self._carrier)
        others = linear_action(self._tori.split(inputs.beam)[1])
        span = np.abs(self._tune_shift(np.linspace(0, 1, 9))).max()
        span += abs(self._cross[0]) * np.nanquantile(others, 0.99)
        is_slow = 0 < self._bucket.frequency < self._fast_synchrotron * 2 * np.pi * span
        lengthening = 2 * np.pi * self._motion.chromaticity * self.reach
        self._steady = -lengthening / self._bucket.slip if is_slow else 0.0
        """The δ that makes up for the length of an orbit at the action `reach`."""
        is_coupled = abs(self._chromaticity * self._steady) > _UNCOUPLED * span
        self._is_modulated = is_slow and (has_spread(inputs.beam) or is_coupled)
        self._is_averaged = self._bucket.is_bunched and not self._is_modulated
        if not self._is_averaged:
            span += abs(self._chromaticity) * np.nanquantile(np.abs(inputs.beam.pzeta), 0.99)
        self._longest_step = min(
            _TWIST_PER_STEP / (2 * np.pi * span + 1e-9),
            _SYNCHROTRON_PHASE_PER_STEP / self._bucket.fastest if self._is_modulated else np.inf,
        )
        self._set_step(min(self._longest_step, _NATURAL_TIMES_PER_STEP * self._ring.natural_time))

    def refined(self) -> Self:
        if "finer" not in self._forms:
            self._forms["finer"] = self.at_step(self.step / 2)
        return self._forms["finer"]

    def coarsened(self) -> Self:
        return self.at_step(min(2 * self.step, self._longest_step))

    def suited_to(self, drive: Drive) -> Self:
        lambdas, own = drive.schedule.knots.lambdas, self.tune + self._ring.tune_shift
        ends = drive.tune + drive.tune_per_lambda * np.array([lambdas.min(), lambdas.max()])
        offset, model = 2 * np.pi * np.abs(ends - own).max(), self
        while offset * model.step > _DRIVE_PHASE_PER_STEP and model.step > 1:
            model = model.refined()
        return model

    def for_search(self) -> Self:
        """In single precision, which doubles the lanes."""
        twin = copy(self)
        twin._is_single = True
        return twin.at_step(self.step)

    def after(self, delay: int | None) -> Self:
        """For a pulse that comes so long after the kick."""
        twin = self.at_step(self.step)
        twin._ring = replace(self._ring, delay=delay)
        return twin

    def watched(self) -> Self:
        """From the kick on, and with all synchrotron motion, whose echoes a pickup sees."""
        twin = self.for_search().after(None)
        twin._fast_synchrotron = np.inf
        twin._set_motion(self._motion)
        return twin

    def coefficients_with(self, chromaticity: float) -> Floats:
        """For a bunch in a ring with so much more Q′."""
        return self.coefficients + chromaticity * self._per_chromaticity

    def arrivals(self, normalised: Coordinates) -> Complexes:
        """What each particle's time of arrival adds to its phase, in the `watched` form."""
        return np.exp(1j * self.arrival_rate * normalised.zeta)

    @property
    def arrival_rate(self) -> float:
        """That phase [rad] for a metre of ζ."""
        return 2 * np.pi * self._carrier / self._ring.circumference

    is_bunched = property(attrgetter("_bucket.is_bunched"))
    motion = property(attrgetter("_motion"))
    slip = property(attrgetter("_bucket.slip"))

    @property
    def cross_detuning(self) -> float:
        """[1/m], at the beam's action."""
        return float(self._cross[0] + self._cross[1] * self._ring.action)

    def fenced(self, inside: float, limit: float) -> Self:
        """Particles that start within the action `inside` are lost at `limit`."""
        twin = copy(self)
        twin._fence = inside, limit
        return twin.at_step(self.step)

    @property
    def key(self) -> Hashable:
        return id(self)

    @property
    def details(self) -> dict[str, Any]:
        return {"step_turns": self.step, "model_reach": self.reach}

    @property
    def winding_rate(self) -> float:
        """The rms [rad/turn] at which the beam's own actions spread it out in phase."""
        beam = self._inputs.beam
        shifts = self._tori.tune_shift(linear_action(self._tori.straighten(beam.driven)))
        squares = (shifts - surviving_mean(shifts, beam.weight)) ** 2
        return 2 * np.pi * surviving_mean(squares, beam.weight) ** 0.5

    def check_beam(self, particles: xt.Particles, normalised: Coordinates) -> None:
        super().check_beam(particles, normalised)
        check_like_the_sample(self._inputs, normalised, self.name)

    def steps_until(self, turn: int) -> int:
        """The last kick of a schedule is at the start of a step, so the steps run a little over."""
        return math.ceil(turn / self.step + 0.5) if turn > 0 else 0

    def sampler(self, drives: Sequence[Drive], scale: float) -> Sampler:
        return self._sampler("sample_long_steps", drives, scale, tune=self.tune)

    def enter(self, normalised: Coordinates, errors: Floats = _NO_ERRORS) -> Floats:
        """At the pulse's start. `errors` can give each particle its own tune, Ω₂, kick, first
        kick and phase, as in `Errors`.
        """
        if self._inputs.kick and np.any(share := self._first_kick + errors[3]):
            normalised = self._inputs.kick.stronger(normalised, share)
        straight, free = self._tori.split(normalised)
        points = (
            straight / np.sqrt(2 * self.reach) * self._lead(linear_action(straight), normalised)
        )
        others, (linear, mixed, square) = linear_action(free), self._cross
        shift = others * (linear + square * others)
        if self._inputs.frozen:
            shift = shift + np.interp(linear_action(straight), *self._inputs.frozen)
        slope = self._powers[0] + mixed * others * self.reach
        gain, swing, more = np.ones(normalised.size), normalised.pzeta, []
        second, delay, waited = self._motion.second_chromaticity, self._ring.delay or 0, 0.0
        if self._bucket.is_bunched:
            modes, rates = self._bucket.modes(normalised)
            swing = np.abs(modes)
        if self._is_modulated:
            angles = rates * self.step  # δ is taken at the middle of each step.
            steady = self._steady * np.abs(points) ** 2
            first = modes - steady
            last = first * np.exp(1j * rates * delay) if delay else first
            squares = np.abs(first) ** 2 * delay / 2 + (last**2 - first**2).imag / (4 * rates)
            waited = self._chromaticity * (last - first).imag / rates + second * squares / 2
            more = [steady + (last * np.exp(s * 0.5j * angles)).real for s in (1, -1)]
            more.append(2 * np.cos(angles))
        elif self._is_averaged:
            gain = j0(2 * np.pi * self._chromaticity * swing / rates)
            shift = shift + second * swing**2 / 4
        else:
            shift = shift + swing * (self._chromaticity + second * swing / 2)
        shift = shift + errors[0]
        slope = slope + self.slope * errors[1]
        gain = gain * (1 + errors[2])
        if self._ring.delay is not None:
            cycles = waited + delay * self._own_tunes(shift, slope, np.abs(points) ** 2)
            points = points * np.exp(1j * (2 * np.pi * cycles - errors[4]))
        inside, limit = self._fence
        fences = np.where(normalised.actions < inside, limit / self.reach, np.inf)
        twist, per_cut = np.pi * self.step, 2 / np.minimum(self._cuts(swing), fences)
        level = np.abs(points) ** 2 * per_cut * (not self._inputs.cut)
        rows = [points.real, points.imag, level, per_cut, twist * shift, twist * slope, gain]
        return np.array(rows + more)

    def leave(
        self, state: Floats, start: Coordinates, drive: Drive | None, turn: int
    ) -> Coordinates:
        points = state[X] + 1j * state[Y]
        u, end = np.abs(points) ** 2, self.steps_until(turn) * self.step
        shift, slope = state[[SHIFT, SLOPE]] / (np.pi * self.step)
        own = self._own_tunes(shift, slope, u)
        delay = self._ring.delay or 0
        # Back from the end of the last step, by the particle's own tune.
        frame = (
            2 * np.pi * (self.tune * (turn if drive is None else turn - end) + own * (turn - end))
        )
        if drive is not None:
            last = min(end, drive.num_turns)
            frame += drive.phase(last) + 2 * np.pi * drive.drive_tune(last) * (end - last)
        moved = self._bucket.moved(start, delay + turn)
        if self._is_modulated:
            overrun = (self._bucket.moved(start, delay + end).zeta - moved.zeta) / self._bucket.slip
            frame -= 2 * np.pi * self._chromaticity * overrun
        straight = points * np.sqrt(2 * self.reach) * np.exp(1j * frame)
        straight *= self._lead(u * self.reach, moved).conj()
        other_tune = self._inputs.site.point.tunes[1]
        free = self._free(start) * np.exp(2j * np.pi * other_tune * (delay + turn))
        return self._tori.join(straight, free, moved)

    def actions(self, state: Floats, start: Coordinates, drive: Drive | None, turn: int) -> Floats:
        return self._tori.mean_linear_action((state[X] ** 2 + state[Y] ** 2) * self.reach)

    def population_actions(
        self, states: Floats, start: Coordinates, drives: Sequence[Drive]
    ) -> Floats:
        return self.actions(states.swapaxes(0, 1), start, None, 0)

    def _measure_tori(self) -> None:
        inputs, actions = self._inputs, self._tori.actions
        seen, optics = tour(inputs), inputs.site.optics
        kicked = optics.excursion(seen.at_dipole, inputs.site.index) / self._ring.beta**0.5
        whole = np.isfinite(kicked).all(axis=1).cumprod().astype(bool)
        actions, kicked, tunes = actions[whole], kicked[whole], seen.tunes[whole]
        self.reach = float(min(actions[-1], inputs.ceiling or np.inf))
        """The largest true action [m] that the model holds to."""
        self._peaks = np.append(0, np.abs(kicked).max(axis=1)), np.append(0, actions)
        if inputs.cut:
            self.reach = float(np.interp(inputs.cut, *self._peaks))
        first = np.fft.fft(kicked)[:, 1] * 2 / ANGLES / np.sqrt(2 * actions)
        self._phases = actions, np.unwrap(np.angle(first))
        # Both fits are best where the beam is, which is within its own action and a bit more.
        u = np.linspace(0, 1, 65)[1:]
        weights = 1 / (1 + (u * self.reach / (1.5 * self._ring.action)) ** 6 * (not inputs.cut))
        strengths = np.interp(u * self.reach, actions, np.abs(first))
        strength, self._strength_slope = polynomial.polyfit(u, strengths, 1, w=weights * u**0.5)
        self._strength_slope /= strength
        self.kick_gain = -strength / (2 * np.sqrt(2 * self.reach))
        lags = np.append(0, tunes - self._tori.tunes[whole])
        shifts = self._tori.tune_shift(u * self.reach)
        shifts += np.interp(u * self.reach, np.append(0, actions), lags)
        self._powers = polynomial.polyfit(u, shifts, range(1, _DEGREE + 1), w=weights)[1:]

    def at_step(self, step: float) -> Self:
        twin = copy(self)
        twin._set_step(step)
        return twin

    def _set_step(self, step: float) -> None:
        """`step` is in turns."""
        self.step, self.steps_per_turn = step, 1 / step
        self._forms: dict[Hashable, Self] = {}
        self.cost = (7 if self._is_single else 14) / step
        constants = {"DEGREE": _DEGREE, "WATCHED": LEVEL, "MODULATED": int(self._is_modulated)}
        bends = np.abs(self._powers[1:]).max() > _STRAIGHT * abs(self._powers[0])
        constants["BENT"] = int(bends or abs(self._strength_slope) > _STRAIGHT)
        constants |= {"CUT": 1, "TILE": 12} if self._inputs.cut else {}
        constants |= {"SINGLE": 1} if self._is_single else {}
        self.program = Program("resonant.h", 7 + 3 * self._is_modulated, tuple(constants.items()))
        # The mean of δ over a step is a little less than its value in the middle.
        mean = np.sinc(self._bucket.frequency / (2 * np.pi) * step)
        chromatic = [self._chromaticity * mean, self._motion.second_chromaticity / 2]
        twists = np.pi * step * np.concatenate([chromatic, self._powers[1:]])
        twists = np.insert(twists, 2, self._steady)
        cotangent = 1 / np.tan(2 * np.pi * self.tune)
        offsets = [cotangent / (2 * step), 1 / 6 + (1 + cotangent**2) / (2 * step**2)]
        self.coefficients = np.concatenate(
            [[self._strength_slope], offsets, [_EXPOSURE * step], twists]
        )
        self._per_chromaticity = np.pi * step * mean * np.eye(len(self.coefficients))[_CHROMA]

    @property
    def slope(self) -> float:
        """The tune shift that Ω₂ gives at the action `reach`."""
        return self._ring.omega2 * self.reach / (2 * np.pi)

    def _tune_shift(self, u: Floats) -> Floats:
        return u * polynomial.polyval(u, self._powers)

    def _own_tunes(self, shift: Floats, slope: Floats, u: Floats) -> Floats:
        """Less the ring's, and without the part that swings with δ."""
        within = np.minimum(u, 1)
        return shift + slope * u + (self._tune_shift(within) - self._powers[0] * within)

    def _lead(self, actions: Floats, normalised: Coordinates) -> Complexes:
        """From the true angle at the start to the model's: the way to the dipole, and arrival."""
        cycles = self._carrier
        if self._is_averaged:  # The phase about which the chromatic one oscillates.
            cycles = self._motion.chromaticity / self._motion.slip_factor
        arrival = 2 * np.pi * cycles * normalised.zeta / self._ring.circumference
        return np.exp(1j * (np.interp(actions, *self._phases) + arrival))

    def _cuts(self, momenta: Floats) -> Floats:
        """Each particle's last action, over `reach`. Dispersion narrows a collimator's gap."""
        inputs = self._inputs
        if not inputs.cut:
            return np.ones(len(momenta))
        taken = np.abs(self._ring.dispersion * momenta)
        cuts = np.interp(inputs.cut - taken / self._ring.beta**0.5, *self._peaks)
        return np.maximum(cuts / self.reach, 1e-6)

    def _free(self, start: Coordinates) -> Complexes:
        """A run asks for the same start at every sample of its history."""
        if getattr(self, "_last_start", None) is not start:
            self._last_start, self._last_free = start, self._tori.split(start)[1]
        return self._last_free
