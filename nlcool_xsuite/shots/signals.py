"""The centroid's amplitude and phase against the turn, and what they show with no model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ..base.arrays import Complexes, Floats


class Signal(NamedTuple):
    """Block n starts on the turn `first + n·length` of the record, and the pickups are as one."""

    source: str
    amplitudes: Complexes
    """They read Re(amplitude · e^(2πi·tune·turn)). It is 0 where that is unknown."""
    weights: Floats
    """One over the mean square of each one's noise."""
    first: int
    length: int
    tune: float
    """Of the strongest line, on the side of the plan's."""
    kick: int | None
    """The last turn on which the beam is still."""
    root_beta: float | None
    """[√m], at the pickup that the amplitudes are of, if its place is known."""
    unit: float | None
    pickups: Sequence[str]
    notes: Sequence[str]
    opening: int
    """The record's first turn."""

    @property
    def turns(self) -> Floats:
        """The middle of each block."""
        return (
            self.first
            + self.length * np.arange(len(self.amplitudes), dtype=float)
            + (self.length - 1) / 2
        )

    def envelope(self, turns: float, among: np.ndarray | None = None) -> Floats:
        """The amplitude's size over so many turns. All but the blocks `among` count as still."""
        width = int(np.clip(turns / self.length, 1, len(self.weights)))
        kept = np.isin(np.arange(len(self.weights)), among) if among is not None else 1
        sums, totals = (
            np.convolve(self.weights * x, np.ones(width), "same")
            for x in (self.amplitudes * kept, 1)
        )
        return np.abs(sums) / (totals + 1e-300)

    @property
    def peak(self) -> float:
        """The amplitude just after the kick."""
        after = (self.turns > (self.kick or 0)) & (self.weights > 0)
        return float(np.abs(self.amplitudes[after][:2]).max())

    @property
    def half_life(self) -> float | None:
        """[turns] until the kick's signal has halved, if it does."""
        if self.kick is None:
            return None
        after = (self.turns > self.kick) & (self.weights > 0)
        turns, sizes = self.turns[after] - self.kick, np.abs(self.amplitudes[after])
        width = int(np.clip(100 / (self.weights.max() * self.peak**2), 1, len(sizes) / 4 + 1))
        sizes = np.abs(np.convolve(self.amplitudes[after], np.ones(width) / width, "valid"))
        if not len(below := np.flatnonzero(sizes < sizes[0] / 2)):
            return None
        pair = [below[0], below[0] - 1]
        return (
            float(np.interp(sizes[0] / 2, sizes[pair], turns[pair])) + (width - 1) * self.length / 2
        )

    @property
    def kick_tune(self) -> float:
        """Of the kick's own signal, or with no kick of the strongest line."""
        if self.kick is None:
            return self.tune
        ages = (self.turns - self.kick) / (4 * (self.half_life or np.inf))
        early = (self.amplitudes * np.exp(-np.abs(ages)))[(self.turns > self.kick) & (ages < 2)]
        spectrum = np.abs(np.fft.fft(early, size := next_fast_len(64 * len(early))))
        return self.tune + float(np.fft.fftfreq(size, self.length)[spectrum.argmax()])

    @property
    def starts_late(self) -> bool:
        """Whether the record has no still turns before its kick."""
        return self.kick is not None and self.kick <= self.opening + 2

    @property
    def revival(self) -> float:
        """The most that the kick's signal rises again, as a share of its first size."""
        life = self.half_life or 0
        sizes = self.envelope(life / 4)[self.turns > (self.kick or 0) + life]
        return float((sizes - np.minimum.accumulate(sizes)).max(initial=0) / self.peak)

    @property
    def decays(self) -> bool:
        """Whether it shows enough of the kick's decay to tell a detuning."""
        return self.kick is not None and bool(
            self.half_life or self.envelope(4 * self.length)[-3] < 0.75 * self.peak
        )

    @property
    def description(self) -> str:
        """What it shows with no model, to follow its name."""
        if self.kick is None:
            return f"has no kick, and oscillates near the tune {self.tune:.4f}"
        life = f"halves in {self.half_life:,.0f} turns" if self.half_life else "does not halve"
        where = "at or before its start" if self.starts_late else f"on turn {self.kick:,}"
        life = f"is at the tune {self.kick_tune:.4f} and {life}"
        return f"has a kick {where}, whose signal {life}"
