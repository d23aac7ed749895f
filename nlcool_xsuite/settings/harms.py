"""Rules of thumb for what a ring's numbers cost a design. They only shortlist: searches rank.

Each harm is a ratio that adds to the floor in quadrature. Their factors are fitted to designs on
the resonant model, and hold to some tens of per cent.
"""

from math import gcd
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..ring.resonances import orders
from .aim import Aim
from .numbers import Numbers

CHROMATICITY, SECOND_ORDER, OTHER_PLANE = "chromaticity", "second order", "other plane"
WINDING, BLUR, SPACE_CHARGE, WAKE = "winding", "blur", "space charge", "wake"

_STATIC, _SWINGING = 1.7, 4.0
"""The harm of a spread that equals the tune shift: if each particle keeps its tune, and if not."""
_WANDERING = 2.0
"""That of a stated error or ripple of the tune."""
_JITTER = 2e-5
"""No real ring holds its tune better."""
_STRONG = 0.08
"""A tune shift at which the lattice's nonlinearity would undo the design."""
_KICK = 3.0
"""A pulse's peak kick, over the tune shift times the beam's angle."""
_LINES = {1: (1.0, 0.03), 2: (1.0, 0.02), 3: (0.3, 0.012), 4: (0.1, 0.008), 5: (0.04, 0.008)}
"""By a resonance's order: its cost, and its width in m·Q + n·Q′."""
_COUPLING = 0.15, 0.003
_FADING, _BLURRING, _UNWINDING = 3.8, 0.7, 10
"""The winding and the blur [rad] at which a lock's gain has fallen by e, and the natural times for
which a pulse relies on the spiral's phase."""
_TEARING, _HOLDING, _HARMLESS = 0.47, 0.3, 0.15
"""The harm of a collective shift that equals the tune shift, by their signs, and a share that does
none. `studies.intensity` has the runs."""
_SKEW = 0.15
"""Upright magnets do not drive a resonance that is odd in y."""


def tune_shift(numbers: Numbers, aim: Aim) -> Any:
    return numbers.detuning * aim.action


def seen_chromaticity(numbers: Numbers, aim: Aim) -> Any:
    """On the drive's sideband, or on the best within the kicker's band."""
    tune, slip = numbers.tune % 1, numbers.slip_factor
    if not aim.limits.band:
        return numbers.chromaticity - (aim.setup.sideband + tune) * slip
    low, high = np.divide(aim.limits.band, aim.revolution_frequency)
    ideal = np.round(numbers.chromaticity / np.where(slip, slip, 1.0) - tune)
    upper, lower = (
        numbers.chromaticity - (np.clip(ideal, np.ceil(a - tune), np.floor(b - tune)) + tune) * slip
        for a, b in ((low, high), (-high, -low))
    )
    return np.where(np.abs(upper) < np.abs(lower), upper, lower)


def spreads(numbers: Numbers, aim: Aim) -> dict[str, Any]:
    """The rms of each part of the tune that competes with the tune shift, with a sign."""
    return {
        CHROMATICITY: seen_chromaticity(numbers, aim) * aim.momentum_spread,
        SECOND_ORDER: numbers.second_chromaticity * aim.momentum_spread**2 / 2,
        OTHER_PLANE: numbers.cross_detuning * aim.other_spread,
    }


def sensitivities(numbers: Numbers, shift: Any) -> dict[str, Any]:
    """The harm of a unit of each spread. Fast synchrotron motion averages the chromatic one."""
    size, tune = np.abs(shift) + 1e-12, np.abs(numbers.synchrotron_tune)
    averaging = 13 * tune**5 / (tune**4 + (2.5 * size) ** 4)
    chromatic = np.where(tune > 0, _SWINGING / (size + averaging), _STATIC / size)
    return {CHROMATICITY: chromatic, SECOND_ORDER: _STATIC / size, OTHER_PLANE: _STATIC / size}


def winding(aim: Aim, shift: Any) -> Any:
    """The rms phase [rad] by which the detuning winds a kicked bunch up in the delay."""
    return 2 * np.pi * np.abs(shift) * aim.action_spread * (aim.setup.delay or 0)


def blur(numbers: Numbers, aim: Aim, shift: Any) -> Any:
    """The rms phase [rad] that the momentum spread adds to a spiral, against the drive.

    An annulus has no phase to lose. The kick gives head and tail one phase, so neither fast
    synchrotron motion nor a sideband takes away what Q′ makes of that.
    """
    seen, tune = seen_chromaticity(numbers, aim), np.abs(numbers.synchrotron_tune)
    time = 2 * np.pi * (aim.setup.delay or 0) + _UNWINDING / (np.abs(shift) + 1e-12)
    turned = np.exp(1j * np.minimum(tune * time, np.pi / 2))
    bunched = np.abs(numbers.chromaticity - seen * turned) / (tune + 1e-300)
    return aim.momentum_spread * np.where(tune > 0, bunched, np.abs(seen) * time)


def modelled(numbers: Numbers, aim: Aim, shift: Any) -> dict[str, Any]:
    """The harms that a search on the resonant model would find, at this tune shift."""
    size, factors = np.abs(shift) + 1e-12, sensitivities(numbers, shift)
    found = {name: spread * factors[name] for name, spread in spreads(numbers, aim).items()}
    if aim.is_spiral:  # At worst it is a mixed beam.
        left = np.exp(-winding(aim, shift) / _FADING)
        both = 1 - left * np.exp(-((blur(numbers, aim, shift) / _BLURRING) ** 2))
        found[WINDING] = aim.mixed_floor * (1 - left)
        found[BLUR] = aim.mixed_floor * np.sqrt(np.maximum(both**2 - (1 - left) ** 2, 0))
    if aim.charge and not aim.collimation:
        own, _, wake = aim.charge.shifts
        # Against the detuning it tears the bunch apart. With it, it holds the bunch together.
        holding = _HOLDING * np.maximum(abs(own) / size - _HARMLESS, 0)
        found[SPACE_CHARGE] = np.where(shift > 0, _TEARING * np.sqrt(abs(own) / size), holding)
        found[WAKE] = _HOLDING * abs(wake) / size
    if wander := np.hypot(aim.limits.errors.tune, aim.limits.errors.ripple):
        found["errors"] = _WANDERING * wander / size
    if aim.turns:
        found["length"] = 2 / (2 * np.pi * size * aim.turns)
    if aim.limits.max_kick:
        wanted = _KICK * size * (2 * aim.action / aim.beta) ** 0.5
        found["kick"] = 0.15 * np.log(np.maximum(wanted / aim.limits.max_kick, 1))
    return found


def unmodelled(shift: Any) -> list[Any]:
    """Those that it would not. Their squares add to the figure."""
    size = np.abs(shift) + 1e-12
    return [_STATIC * _JITTER / size, size / _STRONG]


def estimate(numbers: Numbers, aim: Aim) -> Any:
    """Of the ratio. Above 1 it only tells how far the ring is from any use."""
    harms = modelled(numbers, aim, tune_shift(numbers, aim)).values()
    return np.sqrt(aim.floor**2 + sum(harm**2 for harm in harms))


def resonances(numbers: Numbers, aim: Aim) -> dict[tuple[int, int], Floats]:
    """By m and n, the cost of the nearest m·Q + n·Q′ = p, for the tunes that the beam spans."""
    found, share = {}, min(1.0, 4 * aim.other_action / aim.action) ** 0.25
    for m, n in orders(max(_LINES), coupled=True):
        order = m + abs(n)
        cost, width = _COUPLING if (m, n) == (1, -1) else _LINES[order]
        if order > 2:
            cost *= share ** abs(n) * _SKEW ** ((n if aim.plane == "x" else m) % 2)
        swept = (m * numbers.detuning + n * numbers.cross_detuning) * aim.edge
        other = (m * numbers.cross_detuning + n * numbers.other_detuning) * aim.other_action
        chromatic = m * numbers.chromaticity + n * numbers.other_chromaticity
        chromatic = chromatic * aim.momentum_spread
        middle = m * numbers.tune + n * numbers.other_tune + swept / 2 + other
        nearest, blur = np.round(middle), np.sqrt(width**2 + swept**2 / 12 + chromatic**2)
        is_new = np.gcd(gcd(m, n), nearest.astype(int)) == 1
        overlap = np.exp(-(((middle - nearest) / blur) ** 2) / 2) * (width / blur) ** 0.5
        found[m, n] = cost * is_new * overlap
    return found
