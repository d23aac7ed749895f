"""A ring's invariant tori, found by tracking: their shape, and the tune on each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from ..base.arrays import Complexes, Floats
from ..base.exceptions import CoolingError
from .cloud import Cloud, linear_action

Orbits = Callable[[Cloud, int], Cloud]
"""Free motion from a start for a number of turns, as `Optics.orbits` gives it."""

_ORDERS = np.arange(-8, 11)
_RUNGS = 20
_TURNS = 1024
_SCOUT_RUNGS = 12
_SCOUT_TURNS = 256
_IRREGULAR = 0.02
"""An orbit that departs from its Fourier series by this share of its radius is no torus."""


@dataclass(frozen=True, eq=False)
class Tori:
    """A ladder of nested tori from the origin outwards, interpolated in the radius √(2J).

    On a torus each mode is a Fourier series in the true angle, which advances uniformly.
    The other mode carries only what the driven one forces on it.
    """

    actions: Floats
    """The true action of each rung [m]: its area over 2π."""
    tunes: Floats
    harmonics: Complexes
    """By rung, mode and order."""

    @property
    def reach(self) -> float:
        return float(self.actions[-1])

    def tune_shift(self, action: ArrayLike) -> Floats:
        """The tune at this true action, less the tune at the origin."""
        return self._tune_shift(np.divide(action, self.reach))

    def secant_detuning(self, action: float) -> float:
        """(ω(J) − ω₀)/J."""
        return float(2 * np.pi * self.tune_shift(action) / action)

    def points(self, action: ArrayLike, angle: ArrayLike) -> Cloud:
        """The points at these true actions and true angles."""
        actions, angles = np.broadcast_arrays(action, angle)
        flat = np.sqrt(2 * actions.ravel()) * np.exp(1j * angles.ravel())
        blocks = np.array_split(flat, 1 + len(flat) // 8192)
        modes = np.concatenate([self._distort(block) for block in blocks])
        return Cloud.of(*modes.T.reshape(2, *actions.shape))

    def straighten(self, driven: Complexes) -> Complexes:
        """√(2J) e^(iθ) in the true action and angle: the inverse of `points`.

        Beyond the last rung the tori are taken to keep its shape. NaN stays NaN.
        """
        straight = np.array(driven, complex)
        moving = np.isfinite(straight)
        for _ in range(60):
            guess = straight[moving]
            miss = driven[moving] - self.points(linear_action(guess), np.angle(guess)).driven
            straight[moving] += 0.9 * miss
            moving[moving] = np.abs(miss) > 1e-6 * self.reach**0.5
            if not moving.any():
                break
        return straight

    def _distort(self, straight: Complexes) -> Complexes:
        radius = np.abs(straight) / np.sqrt(2 * self.reach)
        harmonics = self._harmonics(np.minimum(radius, 1))
        rotor = np.exp(1j * np.angle(straight))[:, None]
        series = np.zeros((len(straight), 2), complex)
        for order in range(len(_ORDERS))[::-1]:
            series = series * rotor + harmonics[:, :, order]
        return series * rotor ** _ORDERS[0] * np.maximum(radius, 1)[:, None]

    @cached_property
    def _harmonics(self) -> CubicSpline:
        with_origin = np.concatenate([np.zeros_like(self.harmonics[:1]), self.harmonics])
        return CubicSpline(np.sqrt(np.append(0, self.actions) / self.reach), with_origin)

    @cached_property
    def _tune_shift(self) -> CubicSpline:
        # Twiss gives the tune at the origin too, but not to the digits that tiny actions need.
        fractions, shifts = self.actions / self.reach, self.tunes - self.tunes[0]
        origin = np.polynomial.Polynomial.fit(fractions[:4], shifts[:4], 2)(0)
        return CubicSpline(np.append(0, fractions), np.append(0, shifts - origin))


def survey(orbits: Orbits, tune: float, action: float, reach: float = 0, tail: float = 0) -> Tori:
    """The tori under a beam about `action`, and on through the amplitudes that a drive gives it.

    They must last to the action `reach`. They need not last to `tail`, where strays may lie.
    """
    needed, wanted = max(action, reach), max(2.5 * action, 1.4 * reach, 1.4 * tail)
    radius = 1.2 * np.sqrt(2 * wanted)
    steps = np.arange(1, _SCOUT_RUNGS + 1) / _SCOUT_RUNGS
    for _ in range(12):
        if scouted := _ladder(orbits(Cloud.of(radius * steps), _SCOUT_TURNS), tune):
            # Starting on the scouted tori leaves the other mode without a motion of its own.
            top = min(wanted, scouted.reach * (1 + 1 / len(scouted.actions)) ** 2)
            actions = top * (np.arange(1, _RUNGS + 1) / _RUNGS) ** 2
            tori = _ladder(orbits(scouted.points(actions, 0.0), _TURNS), tune)
            if tori and tori.reach >= needed:
                return tori
            raise CoolingError(
                f"the beam reaches the action {needed:.3g} m, beyond the dynamic or physical "
                f"aperture at about {(tori or scouted).reach:.2g} m; take a smaller action, "
                "weaker sextupoles or octupoles, or a tune further from resonances"
            )
        radius /= 3
    raise CoolingError(
        "the beam is beyond the dynamic aperture: no regular orbit was found at any amplitude; "
        "take a smaller action, or move the tune off its resonance"
    )


def orbit_tunes(driven: Complexes, tune: float) -> Floats:
    """The tune of each orbit (a column), within half an integer of `tune`.

    It is the mean phase advance of the complex signal, which can tell Q from 1 − Q. Under a
    smooth window that mean converges faster than any power of the number of turns.
    """
    advances = np.angle(driven[1:] * driven[:-1].conj() * np.exp(-2j * np.pi * tune))
    return tune + _window(len(advances)) @ advances / (2 * np.pi)


def _window(length: int) -> Floats:
    along = (np.arange(length) + 0.5) / length
    bump = np.exp(-1 / (along * (1 - along)))
    return bump / bump.sum()


def _ladder(orbits: Cloud, tune: float) -> Tori | None:
    """The regular orbits below the first lost one, if there are enough to interpolate."""
    rungs: list[tuple[float, float, Complexes]] = []
    for column, own_tune in enumerate(orbit_tunes(orbits.driven, tune)):
        if np.isnan(own_tune):
            break
        modes = np.column_stack([orbits.driven[:, column], orbits.other[:, column]])
        harmonics, departure = _fourier_series(modes, own_tune)
        action = float(np.sum(_ORDERS * np.abs(harmonics) ** 2) / 2)
        below = rungs[-1][0] if rungs else 0.0
        if action > 1.01 * below and departure < _IRREGULAR * np.sqrt(2 * action):
            rungs.append((action, own_tune, harmonics))
    return Tori(*map(np.array, zip(*rungs, strict=True))) if len(rungs) >= 5 else None


def _fourier_series(modes: Complexes, tune: float) -> tuple[Complexes, float]:
    """Harmonics by mode and order with the first one real, and the driven mode's rms misfit."""
    weights = np.sqrt(_window(len(modes)))[:, None]
    basis = weights * np.exp(2j * np.pi * tune * np.outer(np.arange(len(modes)), _ORDERS))
    # Near a rational tune orders alias one another. The penalty settles it for the lowest.
    penalty = np.diag(1e-6 * (2.5 ** np.abs(_ORDERS - 1) - 1))
    targets = np.vstack([weights * modes, np.zeros((len(_ORDERS), 2))])
    harmonics = np.linalg.lstsq(np.vstack([basis, penalty]), targets)[0].T
    departure = np.linalg.norm(basis @ harmonics[0] - weights[:, 0] * modes[:, 0])
    first = harmonics[0, _ORDERS == 1]
    return harmonics * np.exp(-1j * _ORDERS * np.angle(first)), float(departure)
