"""Choosing among explanations of the records, and refusing those that none describes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..base.exceptions import CoolingError
from .estimating import Unknown
from .fitting import Fitter
from .observations import Fit
from .profiles import STAGES
from .signals import Signal
from .takes import Take

_GOOD, REFUSED = 0.1, 0.35
"""The shares of a signal that a fit may leave, before others are tried and before it is refused."""
_CONVINCING, _CLEARLY_BETTER = 8.0, 0.7
"""What another cause must add to the likelihood, or with a pulse its share of the misfit."""
_RIVAL, _ANOTHER = 5.0, 0.25
"""A rival has at most so much less likelihood, and a detuning that is by this share another."""
_ROUGH = 0.07
"""Where the best fit leaves more of a decay, no model is right, and a lead tells nothing."""
_STRAY, _REVIVAL = 0.2, 0.15
"""Of the largest signal, what may be where the model has none, and what a decay may regain."""
_PROFILE, _FELT, _GAIN = 0.25, 0.1, 0.6
_PLAIN = "the detuning"


class Explanation(NamedTuple):
    fit: Fit
    rivals: dict[str, Fit]
    """All causes of the decay that the records allow, if those differ in the detuning."""


def described(fitter: Fitter, signals: Sequence[Signal], pulse_turn: int | None) -> Explanation:
    """What describes the records, or else a refusal.

    What is left of a kick can look like the start of a pulse. So one that fits poorly stands only
    if the records cannot do without it.
    """
    try:
        found = _explained(fitter, signals)
        fit, is_sought = found.fit, pulse_turn is None and fitter.subject.watcher.ring.delay is None
        is_poor = fit.is_driven and (fit.misfit > _GOOD or abs(np.log(fit.variation.gain)) > _GAIN)
        if is_poor and is_sought and fit.observed.shot.signal.kick is not None:
            fitter.seeks_pulse = False
            with suppress(CoolingError):
                return _checked(_explained(fitter, signals), pulse_turn)
        return _checked(found, pulse_turn)
    except np.linalg.LinAlgError:
        raise CoolingError(
            f"{signals[0].source} {signals[0].description}, but no ring near the plan's gives such "
            "a signal, so the fit is refused; check that it is of this plan"
        ) from None


def _explained(fitter: Fitter, signals: Sequence[Signal]) -> Explanation:
    """The plainest fit, unless the data ask for more."""
    watcher, usual = fitter.subject.watcher, {}
    life, planned = min(each.half_life or np.inf for each in signals), abs(watcher.chromaticity)
    if watcher.chromatic_phase(planned, min(life, 5 * watcher.ring.natural_time)) > _FELT:
        usual["chromaticity"] = Unknown(0, planned / 3, 1e-3 * planned)
    fits = {_PLAIN: (plain := fitter.fit(usual))}
    is_tight = plain.belief.model_error < 0.02 and plain.belief.grain < 1 / 400
    if np.isfinite(life) and not (plain.is_driven and is_tight and plain.misfit < _GOOD):
        for cause, more, sign in _other_causes(fitter, life):
            with suppress(np.linalg.LinAlgError):
                fits[cause] = fitter.fit(usual | more, sign)
    if driven := {cause: fit for cause, fit in fits.items() if fit.is_driven}:
        misfits = {
            k: (x.misfit + 0.02) * (_CLEARLY_BETTER if x is plain else 1) for k, x in driven.items()
        }
        return Explanation(driven[min(misfits, key=misfits.__getitem__)], {})
    best = max(fits.values(), key=lambda x: x.belief.likelihood + _CONVINCING * (x is plain))
    if fits.keys() - {_PLAIN} and min(each.roughness for each in fits.values()) > _ROUGH:
        return Explanation(min(fits.values(), key=attrgetter("roughness")), fits)
    allowed = {
        k: x for k, x in fits.items() if x.belief.likelihood > best.belief.likelihood - _RIVAL
    }
    spread = np.ptp(
        [each.variation.detuning / best.variation.detuning for each in allowed.values()]
    )
    if (doubt := best.belief.error("detuning")) > _ANOTHER and best is not plain:
        return Explanation(best, {_PLAIN: plain} | allowed)
    return Explanation(best, allowed if spread > _ANOTHER + 2 * doubt else {})


def _other_causes(fitter: Fitter, life: float) -> Iterator[tuple[str, dict[str, Unknown], int]]:
    """Each starts as the larger part of the decay."""
    watcher = fitter.subject.watcher
    if watcher.spread and (phase := watcher.chromatic_phase(1.0, life)):
        needed = np.copysign(1 / phase, watcher.chromaticity or 1)
        guess = needed - watcher.chromaticity
        size = abs(needed)
        unknown = Unknown(0, size + abs(guess), 3e-3 * size, guess, size / 8)
        yield "a chromatic spread", {"chromaticity": unknown}, 1
    rate = np.log(0.5 / life)
    yield "a damper", {"damping": Unknown(rate, 1.5, 0.02, rate, 0.2)}, 1
    yield "a detuning of the other sign", {}, -1


def _checked(found: Explanation, pulse_turn: int | None) -> Explanation:
    """Refuse a fit that does not describe the records. Among rivals only its tune is used."""
    observed = (fit := found.fit).observed
    other = "It may be of another plan, or the ring did something that the model lacks"
    misfits = [(observed.shot, "kick", fit.roughness)] if found.rivals else fit.misfits
    for take, stage, share in misfits:
        if share > REFUSED:
            what = "the kick's decay" if stage == "kick" else "the response to this plan's pulse"
            raise _refusal(take, f"the best fit leaves {share:.0%} of {what} unexplained. {other}")
    for take in observed.takes:
        signal, rows = take.signal, take.unfollowed
        turns = 2 * observed.subject.watcher.ring.natural_time
        sizes = signal.envelope(turns, rows)
        noise = np.median(signal.weights[signal.weights > 0]) ** -0.5
        noise *= min(1, signal.length / turns) ** 0.5
        limit = _STRAY * signal.envelope(turns).max() + 4 * noise
        if len(stray := rows[sizes[rows] > limit]):
            seen = f"from turn {signal.turns[stray[0]]:,.0f} on it has a signal"
            raise _refusal(
                take, f"{seen} that neither one kick nor this plan's pulse makes. {other}"
            )
        if found.rivals and signal.kick is not None and signal.revival > _REVIVAL:
            raise _refusal(take, f"it then rises again, as under no pulse of this plan. {other}")
    if pulse_turn is not None and observed.shot.start is None:
        raise _refusal(observed.shot, f"nothing responds to a pulse from turn {pulse_turn:,} on")
    return found


def check_profiles(joint: Fit, alone: Fit) -> None:
    """Refuse those that cannot be fitted together with the pickups, which were fitted `alone`."""

    def misses(fit: Fit) -> list[float]:
        expected = fit.observed.moments(fit.belief.values)
        return [x.moments_in_metres[0] - expected[x.stage][0] for x in joint.observed.profiles]

    profiles = joint.observed.profiles
    limits = [max(_PROFILE, 4 * each.errors[0]) for each in profiles]
    if np.any(np.abs(misses(joint)) > limits) or joint.misfit > alone.misfit + _GOOD:
        miss, worst = max(zip(misses(alone), profiles, strict=True), key=lambda x: abs(x[0]))
        raise CoolingError(
            f"{worst.source} is not of the beam that the pickups saw: its rms size is "
            f"{np.expm1(miss / 2):+.0%} from the nearest, which is that {STAGES[worst.stage]}. The "
            "fit is refused; check its unit and its plane, and give its place as profile_at"
        )


def _refusal(take: Take, cause: str) -> CoolingError:
    return CoolingError(
        f"{take.signal.source} {take.signal.description}, but {cause}. The fit is refused, and "
        "nothing is corrected; check the two paths, and record a kick with no pulse, and a second "
        "of half the size"
    )
