"""Fitting the ring and the beam to records: the kick's decay first, and then the pulse's response."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg import block_diag
from scipy.signal import correlate

from ..base.arrays import Complexes, Floats
from ..ring.instruments import Instrument
from ..simulation.foreseeing import planned_course
from .estimating import Belief, Unknown, estimate
from .profiles import STAGES, Profile, moments_of
from .signals import Signal
from .takes import Subject, Take, Values

UNITS = {"m": 1.0, "mm": 1e-3, "µm": 1e-6}

_CALIBRATED, _SAME_KICK = 0.02, 0.1
"""The relative error of an instrument's scale, and that of a kick that no pickup can measure."""
_HALF_LIVES = 8
_KIN = 2.0
"""The blocks over which an error of the model persists."""
_RESPONDS = 0.2
"""A pulse is there if the record has this share of the model's response."""
_FEWEST_PARTICLES = 500
"""Scatter that only a smaller beam would have counts as a misfit."""
_LAST = "scale", "turn", "width"
"""The quantities that take no tracking."""


class Evidence:
    """All that is fitted, as `estimate` takes it."""

    def __init__(
        self, takes: Sequence[Take], profiles: Sequence[Profile], monitor: Instrument, threads: int
    ) -> None:
        self.takes, self.profiles, self.monitor, self.threads = takes, profiles, monitor, threads
        self.subject = takes[0].subject
        self.values = np.concatenate(
            [_parts(x.values) for x in takes] + [x.moments_in_metres for x in profiles]
        )
        noises = [np.kron(np.eye(2) / 2, each.noise) for each in takes]
        self.noise = block_diag(*noises, *(np.diag(each.errors**2) for each in profiles))

    def akin(self, sizes: Floats) -> Floats:
        blocks, ends = [], np.cumsum([2 * len(each.values) for each in self.takes])
        *signals, rest = np.split(sizes, ends)
        for own in signals:
            own, places = np.hypot(*np.split(own, 2)), np.arange(len(own) // 2)
            own = own + 0.05 * own.mean()
            blocks += [
                np.outer(own, own) / 2 * np.exp(-np.abs(places - places[:, None]) / _KIN)
            ] * 2
        return block_diag(*blocks, np.zeros((len(rest),) * 2))

    def predicted(self, values: Values) -> Floats:
        moments = self.moments(values) if self.profiles else {}
        signals = [_parts(each.predicted(values)) for each in self.takes]
        return np.concatenate(signals + [moments[each.stage] for each in self.profiles])

    def grain(self, values: Values) -> Floats:
        blocks = (each.grain(values) for each in self.takes)
        return block_diag(*blocks, np.zeros((2 * len(self.profiles),) * 2))

    @property
    def shot(self) -> Take:
        """The one with a pulse, or else the one with the largest kick."""
        return min(self.takes, key=lambda x: (x.start is None, x.kick_name != self.subject.main))

    def moments(self, values: Values) -> dict[str, Floats]:
        """Of the profile at each stage."""
        (watcher, pulse, *_), shot = self.subject, self.shot
        v, course = shot.setting(values)
        if shot.start is None:
            trace = watcher.follow(v, course := planned_course(watcher, v, pulse), pulse)
        else:
            trace = shot.trace(values)
        beams = [(watcher.unkicked * v.emittance, watcher.bunch.weight)]
        beams += [(actions, watcher.weights(course)) for actions in (trace.before, trace.after)]
        wider = np.array([2 * values.get("width", 0.0), 0])
        found = (moments_of(*each, self.monitor, watcher.spread) + wider for each in beams)
        return dict(zip(STAGES, found, strict=True))


def _parts(values: Complexes) -> Floats:
    return np.append(values.real, values.imag)


class Fit(NamedTuple):
    evidence: Evidence
    belief: Belief
    unknowns: dict[str, Unknown]

    @property
    def misfits(self) -> Iterator[tuple[Take, str, float]]:
        """The share of each stage's signal that neither the fit nor the noise explains."""
        for take in self.evidence.takes:
            model = take.predicted(values := self.belief.values)
            grain = min(self.belief.grain, 1 / _FEWEST_PARTICLES) * take.grain(
                values
            ).diagonal().reshape(2, -1).sum(axis=0)
            excess, lengths = (
                np.abs(take.values - model) ** 2 - take.noise.diagonal() - grain,
                take.lengths,
            )
            powers = np.maximum(np.abs(take.values) ** 2, np.abs(model) ** 2)
            for stage, which in (("kick", ~take.is_driven), ("pulse", take.is_driven)):
                if which.sum() > 2:
                    share = excess[which] @ lengths[which] / (powers[which] @ lengths[which])
                    yield take, stage, float(np.sqrt(max(share, 0)))

    @property
    def is_tight(self) -> bool:
        """Whether it needs little error of the model, and no more grain than a sample has."""
        return self.belief.model_error < 0.02 and self.belief.grain < 1 / 400

    @property
    def misfit(self) -> float:
        return max((share for *_, share in self.misfits), default=0.0)


class Fitter:
    """`signals` have their units, if those are stated or can be guessed."""

    def __init__(
        self,
        subject: Subject,
        signals: Sequence[Signal],
        pulse_turn: int | None,
        monitor: Instrument,
        threads: int,
        fits_beam: bool,
    ) -> None:
        self.subject, self._signals, self._pulse_turn = subject, signals, pulse_turn
        self._monitor, self._threads, self._fits_beam = monitor, threads, fits_beam
        self._ring = subject.watcher.ring

    def fit(self, more: dict[str, Unknown], sign: int = 1) -> Fit:
        """With `more` unknowns than those that every shot has."""
        self.subject, belief = self.subject._replace(sign=sign), None
        self._unknowns = self._common() | more
        takes = {n: self._decay(n, x) for n, x in enumerate(self._signals) if x.kick is not None}
        if early := [each for each in takes.values() if each]:
            belief = self._estimate(early, belief).belief
        found = [self._whole(n, x, takes.get(n), belief) for n, x in enumerate(self._signals)]
        return self._estimate(found, belief)

    def with_profiles(self, fit: Fit, profiles: Sequence[Profile], is_placed: bool) -> Fit:
        """Each is taken to show the stage, and to have the unit, that suit it best."""
        self.subject = fit.evidence.subject
        expected, placed = fit.evidence.moments(fit.belief.values), []
        for profile in profiles:
            units = [profile.unit] if profile.unit else UNITS.values()
            options = [profile._replace(unit=x, stage=y) for x, y in product(units, STAGES)]
            misses = [each.moments_in_metres - expected[each.stage] for each in options]
            placed.append(options[np.linalg.norm(np.divide(misses, [1, 0.6]), axis=1).argmin()])
        self._unknowns = fit.unknowns | {
            "width": Unknown(0, _CALIBRATED if is_placed else 0.4, 1e-3)
        }
        return self._estimate(fit.evidence.takes, fit.belief, placed)

    def _estimate(
        self, takes: Sequence[Take], belief: Belief | None, profiles: Sequence[Profile] = ()
    ) -> Fit:
        unknowns = dict(sorted(self._unknowns.items(), key=lambda x: x[0].startswith(_LAST)))
        evidence = Evidence(takes, profiles, self._monitor, self._threads)
        return Fit(evidence, estimate(evidence, unknowns, belief), unknowns)

    def _common(self) -> dict[str, Unknown]:
        watcher, shift = self.subject.watcher, abs(self._ring.tune_shift)
        unknowns = {"line": Unknown(0, 0.02, 1e-3 * shift, 0, 0.15 * shift)}
        unknowns |= {"detuning": Unknown(0, 0.4, 0.005)}
        if self._fits_beam:
            unknowns["emittance"] = Unknown(0, 0.4, 0.015)
        if abs(watcher.cross_shift) > 0.003 * shift:
            unknowns["cross"] = Unknown(0, 0.25, 0.02)
        if self.subject.variation({}, "").damping:
            unknowns["damping"] = Unknown(np.log(watcher.damping), 0.5, 0.02)
        return unknowns

    def _guess(self, belief: Belief | None) -> dict[str, float]:
        own = {k: x.planned if x.guess is None else x.guess for k, x in self._unknowns.items()}
        return own | (belief.values if belief else {})

    def _names(self, number: int, signal: Signal) -> tuple[str, str]:
        """Records from the same pickups share their scale."""
        alike = (
            n
            for n, x in enumerate(self._signals)
            if (x.pickups, x.unit) == (signal.pickups, signal.unit)
        )
        is_planned = abs(self._guess(None).get(self.subject.main, 0)) < 3 * _SAME_KICK
        own = self.subject.main if is_planned and not self.subject.watcher.is_test_kick else "kick"
        return own if signal.kick is None else f"kick {number}", f"scale {next(alike)}"

    def _scale(self, signal: Signal, name: str, guess: float) -> None:
        if signal.unit and signal.root_beta and self._fits_beam:
            self._unknowns[name] = Unknown(
                np.log(signal.root_beta / signal.unit), _CALIBRATED, 1e-3
            )
        else:
            self._unknowns.setdefault(name, Unknown(guess, 2.0, 1e-3, guess, 0.1))

    def _free(self, number: int, signal: Signal, guess: Values, until: float = np.inf) -> Take:
        """The kick's signal, for as long as it lasts."""
        left = signal.turns[-1] - (signal.kick or 0)
        longest = min(left, _HALF_LIVES * (signal.half_life or np.inf), until)
        return Take(self.subject, number, signal, self._names(number, signal), guess, None, longest)

    def _decay(self, number: int, signal: Signal) -> Take | None:
        """With guesses for what it tells. None if a pulse follows at once."""
        (kick, scale), unknowns = self._names(number, signal), self._unknowns
        planned, main = (
            np.sqrt(2 * self.subject.watcher.action),
            self._signals[int(self.subject.main[5:])],
        )
        self._scale(
            signal,
            scale,
            np.log((main if main.pickups == signal.pickups else signal).peak / planned),
        )
        size = np.log(signal.peak / planned) - unknowns[scale].planned
        if self._fits_beam or kick != self.subject.main:
            is_known = not self.subject.watcher.is_test_kick
            doubt = (
                max(_SAME_KICK * (1 + (unknowns[scale].doubt < 1)), abs(size)) if is_known else 1.0
            )
            unknowns[kick] = Unknown(0, doubt, 0.003, size, 0.04)
        wait = self._wait(signal) or (self._ring.delay if self._pulse_turn is None else None)
        until = 3 * (signal.half_life or np.inf) if wait is None else wait
        take = self._free(number, signal, self._guess(None), max(until, 4 * signal.length))
        if kick == self.subject.main and until > (signal.half_life or 0) / 2:
            take = self._acquired(take, until)
        phase = np.angle(np.vdot(take.predicted(self._guess(None))[:4], take.values[:4]))
        unknowns[f"turn {number}"] = Unknown(phase, 3.0, 1e-3, phase, 0.1)
        return take if until > 8 * signal.length else None

    def _acquired(self, take: Take, until: float) -> Take:
        """Once the detuning and the line are guessed, from a ladder of detunings."""
        signal, guess, best = take.signal, self._guess(None), (0.0, 0.0, 0.0)
        size = next_fast_len(16 * len(take.rows))
        for detuning in sorted(np.log(2) * np.arange(-12, 9) / 2, key=abs):
            tried = guess | {"detuning": detuning, "line": take.course.frame - self.subject.shift}
            own = self._free(take.number, signal, tried, until)
            model, data = own.modelled(own.trace(tried), own.rows), own.fine[own.rows]
            spectrum = np.abs(np.fft.fft(data * model.conj(), size)) ** 2
            score = spectrum.max() / np.vdot(model, model).real * (1 - 2e-4 * detuning**2)
            if score > best[0]:
                offset = np.fft.fftfreq(size, signal.length)[spectrum.argmax()]
                best = score, detuning, tried["line"] + offset
        _, detuning, line = best
        width = 0.02 / min(signal.half_life or np.inf, take.course.free)
        self._unknowns["line"] = self._unknowns["line"]._replace(guess=line, guess_doubt=width)
        own = self._unknowns["detuning"]
        self._unknowns["detuning"] = Unknown(
            0, max(own.doubt, abs(detuning) / 1.5), own.floor, detuning, 0.12
        )
        return self._free(take.number, signal, self._guess(None), until)

    def _wait(self, signal: Signal) -> int | None:
        """From the kick to the pulse, if that is known."""
        if signal.kick is None or self._pulse_turn is None:
            return self._ring.delay
        wait, delay = self._pulse_turn - signal.kick, self._ring.delay
        return delay if delay is not None and abs(wait - delay) <= 2 else max(wait, 0)

    def _whole(
        self, number: int, signal: Signal, decay: Take | None, belief: Belief | None
    ) -> Take:
        """With its pulse, if it has one, and with guesses for what that tells."""
        guess, names, unknowns = self._guess(belief), self._names(number, signal), self._unknowns
        if signal.kick is not None and self._ring.delay is not None:
            start, ratio = signal.kick + (self._wait(signal) or 0), None
        else:
            start, ratio = self._search(number, signal, decay, guess)
        if signal.kick is not None and start > signal.turns[-1] - 8 * signal.length:
            return self._free(number, signal, guess)
        take = Take(self.subject, number, signal, names, guess, start)
        if signal.kick is None:
            assert ratio
            self._scale(signal, names[1], np.log(abs(ratio)))
            unknowns[f"turn {number}"] = Unknown(np.angle(ratio), 3.0, 1e-3, np.angle(ratio), 0.2)
            if (
                self._fits_beam
                and self.subject.watcher.has_kick
                and not self.subject.watcher.is_test_kick
            ):
                unknowns.setdefault(names[0], Unknown(0, _SAME_KICK, 0.003))
        elif ratio is not None and abs(ratio / take.scale(guess)) < _RESPONDS:
            return self._free(number, signal, guess)
        phases = (
            {f"bunch {number}": 3.0}
            if take.course.skips and self.subject.watcher.is_charged
            else {}
        )
        if self._ring.delay is not None:
            phases["phase"] = 1.0
        elif signal.kick is not None:
            phase = np.angle((ratio or 1) / take.scale(guess))
            unknowns[f"phase {number}"] = Unknown(phase, 3.0, 3e-3, phase, 0.15)
        for name, doubt in phases.items():
            tried = [
                self._guess(belief) | {name: x}
                for x in np.pi * np.r_[0 : 1 : 1 / 6, -1 : 0 : 1 / 6]
            ]
            misses = [self._miss(take, each) for each in tried]
            if (
                name == "phase"
                and signal.kick is not None
                and decay
                and self._is_undriven(take, guess, min(misses))
            ):
                return self._free(number, signal, guess)
            unknowns.setdefault(name, Unknown(0, doubt, 0.01, tried[np.argmin(misses)][name], 0.15))
        unknowns["gain"] = Unknown(0, 0.25, 0.008, 0, 0.08)
        if ratio is not None and self._pulse_turn is None:
            doubt = min(
                0.1 / (np.ptp(self.subject.pulse.tunes) + 1e-9), self.subject.pulse.turns / 40
            )
            unknowns[f"start {number}"] = Unknown(0, 20 * doubt, doubt / 50, 0, doubt)
        return take

    def _miss(self, take: Take, values: Values) -> float:
        """Over the first part of the pulse, which an error of the gain has not yet spoilt."""
        early = np.flatnonzero(take.is_driven)[: max(4, take.is_driven.sum() // 3)]
        return float(np.linalg.norm((take.predicted(values) - take.values)[early]))

    def _is_undriven(self, take: Take, guess: Values, miss: float) -> bool:
        return self._miss(take, {**guess, "gain": -20.0}) < miss / 2

    def _search(
        self, number: int, signal: Signal, decay: Take | None, guess: Values
    ) -> tuple[int, complex]:
        """The start at which the model's response is most like the record, and their ratio there."""
        (watcher, pulse, *_), names = self.subject, self._names(number, signal)
        data, shift, best = (
            signal.amplitudes * (signal.weights > 0),
            self._ring.tune_shift,
            (-1.0, 0, 0j, {}),
        )
        if decay:
            model = decay.scale(guess) * decay.modelled(decay.trace(guess), decay.rows)
            data[decay.rows] *= 1 - model / (decay.fine[decay.rows] + 1e-300)
        is_told = any(each.kick is not None for each in self._signals)
        lines = (
            [guess["line"]] if is_told else shift * np.array([0, 1, -1, 2, -2, 3, -3, 5, -5]) / 8
        )
        since = signal.length * np.arange(pulse.turns // signal.length + 1)
        starts = signal.turns[0] + signal.length * np.arange(1 - len(since), len(data))
        for line in lines:
            v = self.subject.variation({**guess, "line": line}, names[0])
            trace = watcher.follow(v, course := planned_course(watcher, v, pulse), pulse)
            times = since + (course.wait or 0)
            phases = np.interp(times, trace.times, trace.phases) + 2 * np.pi * (
                watcher.ring.tune * times - signal.tune * since
            )
            model = np.interp(times, trace.times, trace.centroids) * np.exp(1j * phases)
            sums = correlate(data, model)
            powers = correlate(1.0 * (signal.weights > 0), np.abs(model) ** 2)
            powers = np.maximum(powers, 0.2 * np.vdot(model, model).real)
            scores = (
                np.abs(sums) ** 2
                / powers
                * (starts >= (-np.inf if signal.kick is None else signal.kick))
            )
            index = (
                scores.argmax()
                if self._pulse_turn is None
                else np.abs(starts - self._pulse_turn).argmin()
            )
            if scores[index] > best[0]:
                start = round(starts[index]) if self._pulse_turn is None else self._pulse_turn
                turn = np.exp(2j * np.pi * signal.tune * start)
                best = scores[index], start, sums[index] / powers[index] * turn, {"line": line}
        if not is_told:
            self._unknowns["line"] = self._unknowns["line"]._replace(
                guess=best[3]["line"], guess_doubt=abs(shift) / 12
            )
        return best[1], complex(best[2])
