"""From a record to one `Signal`: its line, its sound pickups, and the turn of its kick."""

from collections.abc import Sequence

import numpy as np
from scipy.fft import next_fast_len

from ..base.arrays import Complexes, Floats
from ..base.exceptions import CoolingError
from ..ring.instruments import Instruments
from ..ring.measuring import Ring
from .demodulating import Blocks, demodulated, lines, without_spikes
from .records import Record
from .signals import Signal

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
        aligned = demodulated(positions, tune, (kick + 1) % shortest, shortest)
        spikes += aligned.spikes - rough.spikes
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
    is_near = np.abs(tunes - own) <= reach + np.diff(tunes[:2]) / 2
    strongest = tunes[powers.argmax()]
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
    spectra = np.fft.rfft(steps / (steps.std(axis=0) + 1e-300), size, axis=0)
    powers = (np.abs(spectra) ** 2).sum(axis=1)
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
    alike = scaled / (np.linalg.norm(scaled, axis=0) + 1e-300)
    shape, _, (shares, *_) = np.linalg.svd(alike, full_matrices=False)
    seen = shape[:, 0].conj() @ scaled
    is_alike = np.abs(shares) >= 0.7 * np.abs(shares).max()
    is_alike &= np.abs(seen) > _FAINT * np.abs(seen).max()
    return np.where(is_alike & is_sound, seen * np.where(is_sound, noise, 0), 0)


def _noise(blocks: Blocks) -> Floats:
    """No pickup counts as perfect."""
    largest = np.abs(np.nan_to_num(blocks.amplitudes)).max(axis=0)
    return np.hypot(np.nan_to_num(blocks.noise), 1e-3 * largest) + 1e-300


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
