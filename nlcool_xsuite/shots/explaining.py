"""Choosing among explanations of the records, and refusing those that none describes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..base.exceptions import CoolingError
from .estimating import Unknown
from .fitting import Fit, Fitter
from .profiles import STAGES
from .signals import Signal
from .takes import Take

_GOOD, _REFUSED = 0.1, 0.35
"""The shares of a signal that a fit may leave, before others are tried and before it is refused."""
_CONVINCING, _CLEARLY_BETTER = 8.0, 0.7
"""What another cause must add to the evidence, or with a pulse its share of the misfit."""
_RIVAL, _ANOTHER = 5.0, 0.25
"""A rival has at most so much less evidence, and a detuning that is by this share another."""
_STRAY = 0.2
"""Of the largest signal, what may be where the model has none."""
_PROFILE = 0.25
_PLAIN = "the detuning alone"


class Explanation(NamedTuple):
    fit: Fit
    cause: str
    rivals: dict[str, Fit]
    """Other causes of the decay that describe the records as well, with another detuning."""


def explained(fitter: Fitter, signals: Sequence[Signal]) -> Explanation:
    """The plainest fit, unless the data ask for more."""
    watcher = fitter.subject.watcher
    life = min((x.half_life or np.inf for x in signals if x.kick is not None), default=np.inf)
    is_felt = (
        watcher.chromatic_phase(watcher.chromaticity, min(life, 5 * watcher.ring.natural_time))
        > 0.1
    )
    usual = (
        {
            "chromaticity": Unknown(
                0, abs(watcher.chromaticity) / 3, 1e-3 * abs(watcher.chromaticity)
            )
        }
        if is_felt
        else {}
    )
    fits = {_PLAIN: (plain := fitter.fit(usual))}
    is_driven = plain.evidence.shot.start is not None
    if np.isfinite(life) and not (is_driven and plain.misfit < _GOOD and plain.is_tight):
        for cause, more, sign in _other_causes(fitter, life):
            with suppress(np.linalg.LinAlgError):
                fits[cause] = fitter.fit(usual | more, sign)
    if is_driven:
        merits = {
            k: -np.log(x.misfit + 0.02) / -np.log(_CLEARLY_BETTER) * _CONVINCING
            for k, x in fits.items()
        }
    else:
        merits = {cause: fit.belief.evidence for cause, fit in fits.items()}
    cause = max(fits, key=lambda name: merits[name] + _CONVINCING * (name == _PLAIN))

    def detuning(fit: Fit) -> float:
        return fit.evidence.subject.variation(fit.belief.values, "").detuning

    rivals = {
        name: fit
        for name, fit in fits.items()
        if merits[name] > merits[cause] - _RIVAL - _CONVINCING * _roughness(fits[cause])
        and abs(detuning(fit) / detuning(fits[cause]) - 1)
        > _ANOTHER + 2 * fits[cause].belief.error("detuning")
    }
    return Explanation(fits[cause], cause, {} if is_driven else rivals)


def _roughness(fit: Fit) -> float:
    """Where no model is exact, a small lead in the evidence tells nothing."""
    return min(fit.misfit / 0.05, 2)


def _other_causes(fitter: Fitter, life: float) -> Iterator[tuple[str, dict[str, Unknown], int]]:
    """Each starts as the larger part of the decay."""
    watcher = fitter.subject.watcher
    if watcher.spread and (phase := watcher.chromatic_phase(1.0, life)):
        needed = np.copysign(1 / phase, watcher.chromaticity or 1)
        guess = needed - watcher.chromaticity
        yield (
            "a chromatic spread",
            {
                "chromaticity": Unknown(
                    0, abs(needed) + abs(guess), 3e-3 * abs(needed), guess, abs(needed) / 8
                )
            },
            1,
        )
    yield (
        "a damper",
        {"damping": Unknown(np.log(0.5 / life), 1.5, 0.02, np.log(0.5 / life), 0.2)},
        1,
    )
    yield "a detuning of the other sign", {}, -1


def check(fit: Fit, pulse_turn: int | None) -> None:
    """Refuse a fit that does not describe the records."""
    evidence, values = fit.evidence, fit.belief.values
    other = "It may be of another plan, or the ring did something that the model lacks"
    for take, stage, share in fit.misfits:
        if share > _REFUSED:
            what = "the kick's decay" if stage == "kick" else "the response to this plan's pulse"
            raise _refusal(take, f"the best fit leaves {share:.0%} of {what} unexplained. {other}")
    for take in evidence.takes:
        signal, rows = take.signal, take.unfollowed
        turns = 2 * evidence.subject.watcher.ring.natural_time
        sizes, noise = signal.envelope(turns, rows), np.median(signal.weights[signal.weights > 0]) ** -0.5
        limit = _STRAY * signal.envelope(turns).max() + 4 * noise * min(1, signal.length / turns) ** 0.5
        if len(stray := rows[sizes[rows] > limit]):
            seen = f"from turn {signal.turns[stray[0]]:,.0f} on it has a signal"
            raise _refusal(
                take, f"{seen} that neither one kick nor this plan's pulse makes. {other}"
            )
    if pulse_turn is not None and evidence.shot.start is None:
        raise _refusal(evidence.shot, f"nothing responds to a pulse from turn {pulse_turn:,} on")
    expected = evidence.moments(values) if evidence.profiles else {}
    for profile in evidence.profiles:
        miss = profile.moments_in_metres[0] - expected[profile.stage][0]
        if abs(miss) > max(_PROFILE, 4 * profile.errors[0]):
            raise CoolingError(
                f"{profile.source} is not of the beam that the pickups saw: its rms size is "
                f"{np.expm1(miss / 2):+.0%} from the nearest, which is that {STAGES[profile.stage]}. "
                "The fit is refused; check its unit and its plane, and give its place as profile_at"
            )


def _refusal(take: Take, cause: str) -> CoolingError:
    return CoolingError(
        f"{take.signal.source} {take.signal.description}, but {cause}. The fit is refused, and "
        "nothing is corrected; check the two paths, and record a kick with no pulse, and a second "
        "of half the size"
    )
