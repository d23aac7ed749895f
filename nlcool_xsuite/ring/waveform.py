"""The drive in the laboratory's terms, for other codes and for a signal generator."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xtrack as xt

from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..drive.mapping import Drive
from ..drive.schedule import Schedule
from ..elements import CoolingDipole
from .measuring import Ring, reference_speed, rigidity

Columns = dict[str, Floats]

_PIECE = 2**16
_EXCITER_SAMPLES_PER_CYCLE = 128
_LOCKED_SAMPLES_PER_CYCLE, _LOCKED_SAMPLES = 2048, 2**24
"""A locked pulse feels the step in phase between a bunch's head and tail. In all it takes these."""
_SIGNAL_SAMPLES_PER_CYCLE = 8


@dataclass(frozen=True)
class Waveform:
    """A drive in the laboratory's terms. Get one from `Waveform.of` or from `Result.waveform`.

    Attributes:
        drive: The tune, amplitude and phase against the turn, as `Ring.drive` gives them.
        plane: The plane of the kick, "x" or "y".
        sideband: The n of the betatron line n + Q that carries the signal.
        circumference: The ring's [m].
        revolution_frequency: Of the reference particle [Hz].
        rigidity: p/q [T·m].
        start_turn: The turn on which the schedule begins.
        scale: A factor on the kick.
    """

    drive: Drive
    plane: str
    sideband: int
    circumference: float
    revolution_frequency: float
    rigidity: float
    start_turn: int = 0
    scale: float = 1.0

    @staticmethod
    def of(line: xt.Line, dipole: CoolingDipole) -> "Waveform":
        """What an installed dipole plays.

        Args:
            line: The ring, with a reference particle.
            dipole: As `install` returned it.

        Returns:
            The waveform, with the dipole's present `scale` and `start_turn`.
        """
        return Waveform(
            dipole.drive,
            dipole.plane,
            int(dipole.sideband),
            dipole.circumference,
            reference_speed(line) / dipole.circumference,
            rigidity(line),
            int(dipole.start_turn),
            dipole.scale * bool(dipole.enabled),
        )

    @staticmethod
    def in_ring(ring: Ring, schedule: Schedule, sideband: int = 0) -> "Waveform":
        """What a dipole would play in a measured ring.

        Args:
            ring: As `characterize` returned it.
            schedule: λ(t) and μ(t).
            sideband: The betatron line n + Q on which the dipole drives, so −1 selects 1 − Q. By
                default 0.

        Returns:
            The waveform.
        """
        size = ring.circumference, ring.revolution_frequency, ring.rigidity
        return Waveform(drive := ring.drive(schedule), ring.plane, sideband, *size, drive.delay)

    def frequency(self, time: Floats) -> Floats:
        """The signal's instantaneous frequency.

        Args:
            time: From the start of the schedule [turns].

        Returns:
            The frequency [Hz].
        """
        return np.abs(self.sideband + self.drive.drive_tune(time)) * self.revolution_frequency

    def demands(self, tune: float) -> dict[str, float]:
        """Internal: what it asks of a kicker on whole turns, in a ring with this tune.

        The names are those of a design's limits, and the `lowest` and `highest` frequency [Hz].
        """
        drive = self.drive
        near = np.floor(drive.schedule.knots.turns)[:, None] + [-1, 0, 1, 2]
        turns = np.unique(np.clip(near, -1, drive.num_turns))
        amplitudes, tunes = self.scale * drive.amplitude(turns), drive.drive_tune(turns[1:-1])
        peak, ramp = np.abs(amplitudes).max(), np.abs(np.diff(amplitudes) / np.diff(turns)).max()
        return {
            "max_kick": peak,
            "max_sweep": np.abs(tunes - tune).max(),
            "max_slew": np.abs(np.diff(tunes) / np.diff(turns[1:-1])).max(initial=0),
            "rise_time": peak / ramp if ramp else np.inf,
            "lowest": self.frequency(turns[1:-1]).min(),
            "highest": self.frequency(turns[1:-1]).max(),
        }

    def exciter(
        self, samples_per_turn: int | None = None, bunch_length: float | None = None
    ) -> xt.Exciter:
        """Export the drive for an Xsuite that lacks this package.

        Args:
            samples_per_turn: By default 128 to a cycle of the signal, since an Exciter holds each
                sample and does not interpolate. A locked pulse gets up to 2,048.
            bunch_length: The full length [m], centred on ζ = 0, that the beam never leaves. Only
                that part of each turn is sampled, which makes the Exciter far smaller. By default
                the whole turn, which suits any beam.

        Returns:
            A stock `xt.Exciter`, which goes where the dipole was.
        """
        window = 1.0
        if bunch_length is not None:
            window = min(1.0, checks.positive("bunch_length", bunch_length) / self.circumference)
        per_cycle = _EXCITER_SAMPLES_PER_CYCLE * window
        if self.drive.schedule.delay is not None:
            room = _LOCKED_SAMPLES / (self.drive.num_turns * self._cycles)
            per_cycle = max(per_cycle, min(_LOCKED_SAMPLES_PER_CYCLE * window, room))
        rate = self._rate(samples_per_turn, per_cycle)
        samples = np.empty(self.drive.num_turns * rate, np.float32)
        for indices in _pieces(len(samples)):
            turn, slot = np.divmod(indices + rate // 2, rate)
            time = turn + (slot - rate // 2) * (window / rate)
            samples[indices] = self.scale * self.drive.kick(time, self.sideband)
        # The Exciter takes `frev` only to turn ζ into a share of the samples of one turn.
        frev = self.revolution_frequency / window
        return xt.Exciter(
            samples=samples,
            # Its index is truncated. The nudge keeps the reference particle on its own sample.
            sampling_frequency=rate * frev * (1 + 2e-15),
            frev=frev,
            start_turn=self.start_turn,
            **({"knl": [-1.0]} if self.plane == "x" else {"ksl": [1.0]}),
        )

    def signal(self, samples_per_turn: int | None = None) -> Columns:
        """Export the drive for a signal generator.

        Time starts as the reference particle passes the dipole on the schedule's first turn, and
        ends half a turn after its last. For a locked pulse it starts on the passage of the kick,
        and the signal is zero through the delay.

        Args:
            samples_per_turn: More than two to a cycle. By default at least eight.

        Returns:
            The arrays `time_s`, `field_Tm`, `amplitude_Tm`, `frequency_Hz` and `kick_rad`. The
            field is ∫By dl for a horizontal kick, which for a positive charge has the other sign
            than the kick. For a vertical one it is ∫Bx dl.
        """
        pieces = list(self.signal_pieces(samples_per_turn))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    def signal_size(self, samples_per_turn: int | None = None) -> tuple[int, int]:
        """Internal: the samples of `signal` in a turn, and in all."""
        rate = self._rate(samples_per_turn, _SIGNAL_SAMPLES_PER_CYCLE)
        if rate <= 2 * self._cycles:
            raise InputError(
                f"the signal has up to {self._cycles:.3f} cycles in a turn, which {rate} samples "
                f"would alias; take at least {int(2 * self._cycles) + 1}, or the default"
            )
        return rate, (self.drive.delay + self.drive.num_turns) * rate - rate // 2

    def signal_pieces(self, samples_per_turn: int | None = None) -> Iterator[Columns]:
        """Internal: `signal`, a piece at a time."""
        rate, count = self.signal_size(samples_per_turn)
        field_per_kick = self.scale * self.rigidity * (-1 if self.plane == "x" else 1)
        for indices in _pieces(count):
            kick = self.drive.kick(time := indices / rate - self.drive.delay, self.sideband)
            yield {
                "time_s": indices / rate / self.revolution_frequency,
                "field_Tm": field_per_kick * kick,
                "amplitude_Tm": abs(field_per_kick) * self._envelope(time),
                "frequency_Hz": self.frequency(time),
                "kick_rad": self.scale * kick,
            }

    def turn_pieces(self) -> Iterator[Columns]:
        """Internal: the rows of waveform.csv, a piece at a time."""
        is_reversed = self._sign * self.scale < 0
        fixed = {"sideband": self.sideband or None, "delay_turns": self.drive.schedule.delay}
        for turns in _pieces(self.drive.num_turns):
            yield {
                "turn": turns + self.start_turn,
                "kick_rad": self.scale * self.drive.kick(turns),
                "amplitude_rad": abs(self.scale) * self._envelope(turns),
                "drive_tune": self.drive.drive_tune(turns),
                "phase_rad": (self.drive.phase(turns) + np.pi * is_reversed) % (2 * np.pi),
            } | {name: np.full(len(turns), x) for name, x in fixed.items() if x is not None}

    def _envelope(self, time: Floats) -> Floats:
        """[rad]. It starts positive, and is negative while the drive's phase is reversed."""
        return self._sign * self.drive.amplitude(time) + 0.0

    @property
    def _sign(self) -> float:
        """Of the drive's first amplitude that is not zero."""
        mus = self.drive.schedule.knots.mus
        return np.copysign(1, self.drive.kick_per_mu * mus[np.argmax(mus != 0)])

    @property
    def _cycles(self) -> float:
        """The most that the signal has in a turn."""
        return self.frequency(self.drive.schedule.knots.turns).max() / self.revolution_frequency

    def _rate(self, samples_per_turn: int | None, per_cycle: float) -> int:
        if samples_per_turn is None:
            samples_per_turn = max(2, int(np.ceil(per_cycle * self._cycles)))
        rate = checks.count("samples_per_turn", samples_per_turn, limits.MAX_SAMPLES)
        if (total := rate * (self.drive.delay + self.drive.num_turns)) > limits.MAX_SAMPLES:
            raise InputError(
                f"turns × samples_per_turn is {total:,}, past the limit of {limits.MAX_SAMPLES:,}; "
                "ask for fewer samples, or give an Exciter the bunch_length"
            )
        return rate


def _pieces(length: int) -> Iterator[np.ndarray]:
    return (np.arange(start, min(length, start + _PIECE)) for start in range(0, length, _PIECE))
