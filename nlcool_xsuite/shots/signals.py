"""From a record to one signal: the centroid's amplitude and phase, and the turn of the kick."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ..base.arrays import Complexes, Floats
from ..base.exceptions import CoolingError
from ..ring.instruments import Instruments
from ..ring.measuring import Ring
from .cleaning_up import Blocks, demodulated, lines, without_spikes
from .records import Record

_FEWEST_TURNS = 32
_DETECTED, _DETECTED_BY_MANY = 25.0, 6.0
"""A line's power over the noise's. Noise alone reaches the first in one of 10⁵ long records."""
_NEAR, _NEAREST = 0.02, 0.004
"""How far the tune may be from the plan's, and how far at least if the other plane's is near."""
_LEAK = 0.1
"""A line with less than this share of the strongest one's power is only coupled in."""
_FAULTY, _FAINT = 0.08, 0.02
"""A pickup is left out for this share of spikes, or of the best one's signal over its noise."""
_ONSET = 3.5
"""The factor by which a kick raises the amplitude at once."""
_REVERSED = 0.7 * np.pi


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
        sizes = self.envelope((self.half_life or 0) / 4)[
            self.turns > (self.kick or 0) + (self.half_life or 0)
        ]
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


def signal_of(
    record: Record, ring: Ring, other_tune: float, sweep: float, instruments: Instruments
) -> Signal:
    """`sweep` is the furthest that the drive goes from the ring's tune."""
    if len(record.positions) < _FEWEST_TURNS:
        raise _refusal(record, f"has only {len(record.positions)} turns; take a longer record")
    positions = without_spikes(record.positions)
    with np.errstate(invalid="ignore"):
        is_live = np.fmax.reduce(positions, axis=0) > np.fmin.reduce(positions, axis=0)
    if not is_live.any():
        raise _refusal(record, "holds no signal, since no pickup's reading ever changes")
    tune = _line(record, positions[:, is_live], ring, other_tune, sweep)
    shortest = int(max(6, np.ceil(1 / min(_folded(tune), max(1 - 2 * _folded(tune), 0.01)))))
    rough = demodulated(positions, tune, 0, shortest)
    spikes = rough.spikes + (np.isnan(positions) & np.isfinite(record.positions)).mean(axis=0)
    is_sound = is_live & (spikes <= max(_FAULTY, spikes[is_live].min()))
    responses = _responses(rough, is_sound)
    kick = _kick(positions, rough, responses, tune, shortest)

    def signal(length: int) -> Signal:
        first = (kick + 1) % length - length if kick is not None else 0
        amplitudes, weights = _combined(
            demodulated(positions, tune, first, length), responses, length
        )
        shift = record.first_turn
        amplitudes = amplitudes * np.exp(-2j * np.pi * (tune * shift % 1))
        turn = None if kick is None else kick + shift
        used = [name for name, x in zip(record.names, responses, strict=True) if x]
        found = amplitudes, weights, first + shift, length, tune, turn
        return Signal(record.source, *found, root_beta, record.unit, used, notes, shift)

    responses, root_beta, notes = _placed(record, responses, instruments)
    left_out = {
        "spikes": is_live & ~is_sound,
        "too little signal": (responses == 0) & (is_sound | ~is_live),
    }
    for cause, which in left_out.items():
        if which.any():
            notes.append(f"Left out, for {cause}: {_listed(np.compress(which, record.names))}.")
    if kick is not None:  # Its own turn is no spike.
        spikes += (
            demodulated(positions, tune, (kick + 1) % shortest, shortest).spikes - rough.spikes
        )
    if count := round(float(spikes[responses != 0].sum() * len(positions))):
        notes.append(f"Spikes were passed over: {count:,} of the readings.")
    found = signal(shortest)
    if found.starts_late and found.peak < 0.7 * found.envelope(4 * shortest).max():
        kick = None  # It was already oscillating, and its kick would have been the strongest.
        found = signal(shortest)
    slowest = (
        0.08 / (sweep + np.abs(np.array([tune, found.kick_tune]) - ring.tune).max() + 1e-9),
        ring.natural_time / 6,
        len(positions) / 32,
    )
    length = int(min(*slowest, (found.half_life or np.inf) / 8, 64))
    return signal(length) if length > shortest else found


def _refusal(record: Record, cause: str) -> CoolingError:
    return CoolingError(f"{record.source} {record.hint or cause}")


def _folded(tune: float) -> float:
    return abs(tune - round(tune))


def _line(record: Record, positions: Floats, ring: Ring, other: float, sweep: float) -> float:
    """The tune of the oscillation, on the side of the half-integer where the plan's is."""
    own, other, many = _folded(ring.tune), _folded(other), positions.shape[1]
    reach = np.clip(abs(own - other) / 2, _NEAREST, _NEAR) + min(sweep, 4 * abs(ring.tune_shift))
    limit = _DETECTED_BY_MANY + (_DETECTED - _DETECTED_BY_MANY) / many
    tunes, powers = max(lines(positions), key=lambda each: each[1].max())
    if powers.max() < limit:
        cause = "holds only noise, and no oscillation at any tune"
        raise _refusal(record, f"{cause}; check that it was taken on the shot's own cycle")
    is_near, strongest = (
        np.abs(tunes - own) <= reach + np.diff(tunes[:2]) / 2,
        tunes[powers.argmax()],
    )
    inside = np.pad((powers[1:-1] >= powers[2:]) & (powers[1:-1] >= powers[:-2]), 1) & is_near
    if powers[inside].max(initial=0) < max(limit, _LEAK * powers.max()):
        idle = "xy".replace(ring.plane, "")
        seen = (
            f"oscillates at the tune {strongest:.3f}, where the plan has Q{ring.plane} = {own:.3f}"
        )
        if abs(strongest - other) < reach:
            cause = f"It is of the wrong plane; give the pickups of {ring.plane}"
            raise _refusal(record, f"{seen} and Q{idle} = {other:.3f}. {cause}")
        raise _refusal(record, f"{seen}. It is of another ring or plan; check the two paths")
    size, rough = next_fast_len(8 * len(positions)), tunes[inside][powers[inside].argmax()]
    steps = np.nan_to_num(np.diff(positions[:, :: -(-many // 16)], axis=0))
    powers = (np.abs(np.fft.rfft(steps / (steps.std(axis=0) + 1e-300), size, axis=0)) ** 2).sum(
        axis=1
    )
    fine = np.arange(len(powers)) / size
    is_near = np.abs(fine - rough) <= 2 * np.diff(tunes[:2])
    found = fine[is_near][powers[is_near].argmax()]
    return float(1 - found if ring.tune > 0.5 else found)


def _responses(blocks: Blocks, is_sound: np.ndarray) -> Complexes:
    """What each pickup makes of the one oscillation that they share. 0 if it does not see it."""
    noise = np.where(is_sound, _noise(blocks), np.inf)
    scaled = np.nan_to_num(blocks.amplitudes) / noise
    powers = (np.abs(scaled) ** 2).sum(axis=1)
    scaled = scaled[powers >= min(0.1 * powers.max(), np.quantile(powers, 0.98))]
    shape, _, (shares, *_) = np.linalg.svd(
        scaled / (np.linalg.norm(scaled, axis=0) + 1e-300), full_matrices=False
    )
    seen = shape[:, 0].conj() @ scaled
    is_alike = np.abs(shares) >= 0.7 * np.abs(shares).max()
    is_alike &= np.abs(seen) > _FAINT * np.abs(seen).max()
    return np.where(is_alike & is_sound, seen * np.where(is_sound, noise, 0), 0)


def _noise(blocks: Blocks) -> Floats:
    """No pickup counts as perfect."""
    return (
        np.hypot(
            np.nan_to_num(blocks.noise), 1e-3 * np.abs(np.nan_to_num(blocks.amplitudes)).max(axis=0)
        )
        + 1e-300
    )


def _combined(blocks: Blocks, responses: Complexes, length: int) -> tuple[Complexes, Floats]:
    gains = (
        np.isfinite(blocks.amplitudes) * responses.conj() / np.maximum(_noise(blocks), 1e-100) ** 2
    )
    totals = (gains @ responses).real
    sums = (gains * np.nan_to_num(blocks.amplitudes)).sum(axis=1)
    return sums / np.where(totals, totals, 1), totals * length / 4


def _kick(
    positions: Floats, blocks: Blocks, responses: Complexes, tune: float, length: int
) -> int | None:
    """A pulse raises the amplitude over many turns, and a kick in one."""
    amplitudes, weights = _combined(blocks, responses, length)
    known, noise = np.flatnonzero(weights), np.median(weights[weights > 0]) ** -0.5
    sizes = np.abs(amplitudes[known])
    after, before = np.minimum(sizes, np.append(sizes[1:], 0)), np.append([0, 0], sizes[:-2])
    onsets = (after > _ONSET * np.maximum(before, noise)) & (after > 0.3 * after.max())
    if not onsets.any():
        return None
    block, used = known[onsets.argmax()], responses != 0
    rows = np.arange(max((block - 3) * length, 0), min((block + 3) * length, len(positions)))
    values, noises = positions[rows][:, used], _noise(blocks)[used]
    angles = 2 * np.pi * tune * rows

    def misfit(last_still: int) -> float:
        waves = np.array([np.cos(angles), np.sin(angles)]) * (rows > last_still)
        basis, total = np.vstack([rows**0, waves, waves * (rows - last_still)]).T, 0.0
        for column, own in zip(values.T, noises, strict=True):
            kept = np.isfinite(column)
            fit = np.linalg.lstsq(basis[kept], column[kept], rcond=None)[0]
            total += np.log1p(((column[kept] - basis[kept] @ fit) / (3 * own)) ** 2).sum()
        return total

    candidates = np.arange(max((block - 2) * length, 0) - 1, (block + 1) * length)
    misfits = np.array([misfit(each) for each in candidates])
    # Where the kicker is, the oscillation starts from nothing, and two turns fit alike.
    return int(candidates[misfits <= misfits.min() + 1.5 * used.sum()].max())


def _placed(
    record: Record, responses: Complexes, instruments: Instruments
) -> tuple[Complexes, float | None, list[str]]:
    """The responses against one pickup's, that pickup's √β, and remarks."""
    notes, used = list(record.notes), np.flatnonzero(responses)
    places = {n: place for n in used.tolist() if (place := instruments.called(record.names[n]))}
    if not places:
        is_placed = instruments.has_pickup
        scale = np.median(np.abs(responses[used])) * np.exp(1j * np.angle(responses[used[0]]))
        return responses / scale, instruments.pickup.beta**0.5 if is_placed else None, notes
    roots = np.sqrt([each.beta for each in places.values()])
    gains = responses[list(places)] / roots * np.exp([-1j * x.phase for x in places.values()])
    common = np.sum(gains / np.abs(gains))
    slips = np.abs(np.angle(gains / common))
    if len(turned := np.compress(slips > _REVERSED, [x.name for x in places.values()])):
        notes.append(f"The polarity is reversed, and is allowed for, in {_listed(turned)}.")
    if gains[1:].size:
        scatter = np.median(np.abs(np.log(np.abs(gains) / np.median(np.abs(gains)))))
        slip = np.degrees(np.median(np.minimum(slips, np.pi - slips)))
        notes.append(
            f"The lattice names {len(gains)} of the {len(used)} pickups that were used. They "
            f"typically follow its √β to {scatter:.0%}, and its phase to {slip:.0f}°."
        )
    root = float(np.median(roots))
    return responses / (np.median(np.abs(gains)) * root * common / abs(common)), root, notes


def _listed(names: Sequence[str] | np.ndarray) -> str:
    return ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)
