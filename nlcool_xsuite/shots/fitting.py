"""Fitting the ring and the beam to records: first the kicks' decay, and then the pulse too."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..ring.instruments import Instrument
from .estimating import Belief, Unknown, estimate
from .matching import Match, decay_guess, response
from .observations import Fit, Observations
from .profiles import STAGES, Profile
from .signals import Signal
from .takes import Subject, Take, Values

UNITS = {"m": 1.0, "mm": 1e-3, "µm": 1e-6}

_CALIBRATED, _SAME_KICK = 0.02, 0.1
"""The relative error of an instrument's scale, and that of a kick that no pickup can measure."""
_SAME_TUNE = 5e-4
_HALF_LIVES, _FEWEST_BLOCKS = 8, 8
_RESPONDS, _ALIKE = 5.0, 0.15
"""A pulse is there if the record has the model's response within this factor, and if that is this
share of its power."""
_LINES = np.array([0, 1, -1, 2, -2, 3, -3, 4.5, -4.5, 6, -6]) / 8
"""Those that are tried where no kick tells the tune, in the planned tune shift."""
_PHASES = np.pi * np.arange(-6, 6) / 6
_LAST = "scale", "turn", "width"
"""The quantities that take no tracking."""


class Fitter:
    """`signals` have their units, if those are stated or can be guessed.

    Besides those of `Subject`, record n has the unknowns "kick n", "turn n" for its pickup's phase,
    and "scale n". With a pulse it may have its "start n", "phase n" and "bunch n" too.
    """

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
        self._watcher, self._ring = subject.watcher, subject.watcher.ring
        self._unknowns: dict[str, Unknown] = {}
        self._belief: Belief | None = None
        self.seeks_pulse = True
        """In a record that has a kick."""

    def fit(self, more: dict[str, Unknown], sign: int = 1) -> Fit:
        """With `more` unknowns than every shot has, and with this sign of the detuning."""
        self.subject, self._belief = self.subject._replace(sign=sign), None
        self._unknowns = self._common() | more
        kicked = [n for n, each in enumerate(self._signals) if each.kick is not None]
        kicked.sort(key=lambda n: f"kick {n}" != self.subject.main)
        decays = {number: self._decay(number) for number in kicked}
        if takes := [each for each in decays.values() if each]:
            self._estimate(takes)
        return self._estimate([self._whole(n, decays.get(n)) for n in range(len(self._signals))])

    def with_profiles(self, fit: Fit, profiles: Sequence[Profile], is_placed: bool) -> Fit:
        """Each is taken to show the stage, and to have the unit, that suit it best."""
        expected, placed = fit.observed.moments(fit.belief.values), []
        for profile in profiles:
            units = [profile.unit] if profile.unit else UNITS.values()
            options = [profile._replace(unit=x, stage=y) for x, y in product(units, STAGES)]
            misses = [each.moments_in_metres - expected[each.stage] for each in options]
            placed.append(options[np.linalg.norm(np.divide(misses, [1, 0.6]), axis=1).argmin()])
        width = Unknown(0, _CALIBRATED if is_placed else 0.4, 1e-3)
        self._unknowns, self._belief = fit.unknowns | {"width": width}, fit.belief
        return self._estimate(fit.observed.takes, placed)

    def _estimate(self, takes: Sequence[Take], profiles: Sequence[Profile] = ()) -> Fit:
        unknowns = dict(sorted(self._unknowns.items(), key=lambda x: x[0].startswith(_LAST)))
        observed = Observations(takes, profiles, self._monitor, self._threads)
        self._belief = estimate(observed, unknowns, self._belief)
        return Fit(observed, self._belief, unknowns)

    def _common(self) -> dict[str, Unknown]:
        watcher, shift = self._watcher, abs(self._ring.tune_shift)
        unknowns = {"line": Unknown(0, 0.02, 1e-3 * shift, 0, 0.15 * shift)}
        unknowns["detuning"] = Unknown(0, 0.4, 0.005)
        if self._fits_beam:
            unknowns["emittance"] = Unknown(0, 0.4, 0.015)
        if abs(watcher.cross_shift) > 0.003 * shift:
            unknowns["cross"] = Unknown(0, 0.25, 0.02)
        if self.subject.variation({}, "").damping:
            unknowns["damping"] = Unknown(np.log(watcher.damping), 0.5, 0.02)
        return unknowns

    @property
    def _guess(self) -> dict[str, float]:
        own = {k: x.planned if x.guess is None else x.guess for k, x in self._unknowns.items()}
        return own | (self._belief.values if self._belief else {})

    def _names(self, number: int) -> tuple[str, str]:
        """Of a record's kick and scale. Records from the same pickups share that."""
        sources = [(each.pickups, each.unit) for each in self._signals]
        scale, main = f"scale {sources.index(sources[number])}", self.subject.main
        if self._signals[number].kick is not None:
            return f"kick {number}", scale
        is_planned = abs(self._guess.get(main, 0)) < 3 * _SAME_KICK
        return main if is_planned and not self._watcher.is_test_kick else "kick", scale

    def _scale(self, signal: Signal, name: str, guess: float) -> Unknown:
        scale = Unknown(guess, 2.0, 1e-3, guess, 0.1)
        if signal.unit and signal.root_beta and self._fits_beam:
            scale = Unknown(np.log(signal.root_beta / signal.unit), _CALIBRATED, 1e-3)
        return self._unknowns.setdefault(name, scale)

    def _angle(self, name: str, guess: float) -> None:
        self._unknowns[name] = Unknown(guess, 3.0, 2e-3, guess, 0.15)

    def _free(self, number: int, guess: Values, until: float = np.inf) -> Take:
        """The kick's signal, for as long as it lasts."""
        signal = self._signals[number]
        lives = signal.turns[-1] - (signal.kick or 0), _HALF_LIVES * (signal.half_life or np.inf)
        return Take(
            self.subject, number, signal, self._names(number), guess, None, min(*lives, until)
        )

    def _wait(self, signal: Signal) -> int | None:
        """From the kick to the pulse, if that is known. The kick's own turn may be one off."""
        if signal.kick is None or self._pulse_turn is None:
            return self._ring.delay
        wait, delay = self._pulse_turn - signal.kick, self._ring.delay
        return delay if delay is not None and abs(wait - delay) <= 2 else max(wait, 0)

    def _decay(self, number: int) -> Take | None:
        """With guesses for what it tells. None if a pulse follows at once."""
        signal, (kick, scale) = self._signals[number], self._names(number)
        size = np.log(signal.peak / np.sqrt(2 * self._watcher.action))
        size -= (known := self._scale(signal, scale, size)).planned
        if self._fits_beam or kick != self.subject.main:
            doubt = max(_SAME_KICK * (1 + (known.doubt < 1)), abs(size), self._watcher.is_test_kick)
            self._unknowns[kick] = Unknown(0, doubt, 0.003, size, 0.04)
        life, wait = signal.half_life or np.inf, self._wait(signal)
        until = max(3 * life if wait is None else wait, 4 * signal.length)
        if kick == self.subject.main and until >= min(life / 2, 2 * self._ring.natural_time):
            detuning, line = decay_guess(lambda x: self._free(number, x, until), self._guess)
            width = 0.02 / min(life, until, np.ptp(signal.turns))
            self._unknowns["line"] = self._unknowns["line"]._replace(guess=line, guess_doubt=width)
            doubt = max(self._unknowns["detuning"].doubt, abs(detuning) / 1.5)
            self._unknowns["detuning"] = Unknown(0, doubt, 0.005, detuning, 0.12)
        take = self._free(number, self._guess, until)
        overlap = np.vdot(take.predicted(self._guess)[:4], take.values[:4])
        self._angle(f"turn {number}", np.angle(overlap))
        return take if wait is None or wait > _FEWEST_BLOCKS * signal.length else None

    def _whole(self, number: int, decay: Take | None) -> Take:
        """With its pulse, if it has one, and with guesses for what that tells."""
        signal, is_locked = self._signals[number], self._ring.delay is not None
        found = None if is_locked and signal.kick is not None else self._response(number, decay)
        start = found.start if found else (signal.kick or 0) + (self._wait(signal) or 0)
        if signal.kick is not None and not self._responds(number, start, found):
            return self._free(number, self._guess)
        take = Take(self.subject, number, signal, self._names(number), self._guess, start)
        if found and signal.kick is None:
            self._scale(signal, take.scale_name, np.log(abs(found.ratio)))
            self._angle(f"turn {number}", np.angle(found.ratio))
            if self._fits_beam and self._watcher.has_kick and not self._watcher.is_test_kick:
                self._unknowns.setdefault(take.kick_name, Unknown(0, _SAME_KICK, 0.003))
        elif found:
            self._angle(f"phase {number}", np.angle(found.ratio / take.scale(self._guess)))
        if not found:
            miss, phase = self._best_phase(take, "phase")
            if decay and self._miss(take, {"gain": -np.inf}) < miss / 2:
                return self._free(number, self._guess)
            self._unknowns.setdefault("phase", Unknown(0, 1.0, 0.01, phase, 0.15))
        elif take.course.skips and self._watcher.is_charged and not is_locked:
            self._angle(f"bunch {number}", self._best_phase(take, f"bunch {number}")[1])
        self._unknowns["gain"] = Unknown(0, 0.25, 0.008, 0, 0.08)
        if found and self._pulse_turn is None:
            pulse = self.subject.pulse
            doubt = min(0.1 / (np.ptp(pulse.tunes) + 1e-9), pulse.turns / 40)
            self._unknowns[f"start {number}"] = Unknown(0, 20 * doubt, doubt / 50, 0, doubt)
        return take

    def _responds(self, number: int, start: int, found: Match | None) -> bool:
        signal = self._signals[number]
        if not self.seeks_pulse or start > signal.turns[-1] - _FEWEST_BLOCKS * signal.length:
            return False
        size = abs(found.ratio) / np.exp(self._guess[self._names(number)[1]]) if found else 1
        return 1 / _RESPONDS < size < _RESPONDS and (not found or found.share > _ALIKE)

    def _response(self, number: int, decay: Take | None) -> Match:
        signal, guess, shift = self._signals[number], self._guess, self._ring.tune_shift
        data = signal.amplitudes.copy()
        if decay:
            model = decay.scale(guess) * decay.modelled(decay.trace(guess), decay.rows)
            data[decay.rows] *= 1 - model / (decay.fine[decay.rows] + 1e-300)

        def at(changes: Values) -> tuple[Match, Values]:
            v = self.subject.variation({**guess, **changes}, self._names(number)[0])
            return response(self.subject, v, signal, data, self._pulse_turn), changes

        is_told = any(x.kick is not None for x in self._signals)
        is_locked = self._ring.delay is not None
        lines = [guess["line"]] if is_told else shift * _LINES
        phases = _PHASES[::2] if is_locked else [0]
        tried = (at({"line": line, "phase": phase}) for line, phase in product(lines, phases))
        found, best = max(tried, key=lambda each: each[0].power)
        if not is_told:
            doubt = max(abs(shift) / 2, _SAME_TUNE)
            self._unknowns["line"] = Unknown(
                0, doubt, 1e-3 * abs(shift), best["line"], abs(shift) / 12
            )
        if is_locked:
            self._unknowns.setdefault("phase", Unknown(0, 1.0, 0.01, best["phase"], 0.4))
        return found

    def _best_phase(self, take: Take, name: str) -> tuple[float, float]:
        misses = [self._miss(take, {name: each}) for each in _PHASES]
        return min(misses), _PHASES[np.argmin(misses)]

    def _miss(self, take: Take, changes: Values) -> float:
        """Over the first part of the pulse, which an error of the gain has not yet spoilt."""
        early = np.flatnonzero(take.is_driven)[: max(4, take.is_driven.sum() // 3)]
        return float(
            np.linalg.norm((take.predicted({**self._guess, **changes}) - take.values)[early])
        )
