"""A ring's invariant tori: their shape, and the tune on each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from ..base.arrays import Complexes, Floats
from .coordinates import Coordinates, linear_action

ORDERS = np.arange(-8, 11)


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
    ending: str = ""
    """What lies beyond the last rung, if the tori could have gone no further."""
    gap: str = ""
    """The widest band of orbits between the rungs that are no tori, if it is wide."""

    @property
    def reach(self) -> float:
        return float(self.actions[-1])

    def tune_shift(self, action: ArrayLike) -> Floats:
        """The tune at this true action, less the tune at the origin."""
        return self._tune_shift(np.divide(action, self.reach))

    def secant_detuning(self, action: float) -> float:
        """(ω(J) − ω₀)/J."""
        return float(2 * np.pi * self.tune_shift(action) / action)

    def mean_linear_action(self, action: ArrayLike) -> Floats:
        """The driven mode's linear action [m], averaged over the torus of this true action."""
        return np.multiply(action, np.interp(action, *self._linear_over_true))  # type: ignore[arg-type]

    def split(self, normalised: Coordinates) -> tuple[Complexes, Complexes]:
        """`straighten` of the driven mode, and the other mode less what the first forces on it."""
        straight = self.straighten(normalised.driven)
        if not self.harmonics[:, 1].any():
            return straight, normalised.other
        on_torus = np.nan_to_num(straight)
        return straight, normalised.other - self.points(
            linear_action(on_torus), np.angle(on_torus)
        ).other

    def join(self, straight: Complexes, free: Complexes, like: Coordinates) -> Coordinates:
        """The inverse of `split`, with the rest from `like`."""
        known = np.nan_to_num(straight)
        on_torus = self.points(linear_action(known), np.angle(known))
        driven = np.where(np.isfinite(straight), on_torus.driven, np.nan)
        return like._replace(driven=driven, other=on_torus.other + free)

    def points(self, action: ArrayLike, angle: ArrayLike) -> Coordinates:
        """The points at these true actions and true angles."""
        actions, angles = np.broadcast_arrays(action, angle)
        modes = (self._on_tori(mode, actions.ravel(), angles.ravel()) for mode in (0, 1))
        return Coordinates.of(*(each.reshape(actions.shape) for each in modes))

    def straighten(self, driven: Complexes) -> Complexes:
        """√(2J) e^(iθ) in the true action and angle: the inverse of `points`.

        Beyond the last rung the tori are taken to keep its shape. NaN stays NaN.
        """
        straight = np.array(driven, complex)
        moving = np.isfinite(straight)
        for _ in range(60):
            guess = straight[moving]
            miss = driven[moving] - self._on_tori(0, linear_action(guess), np.angle(guess))
            straight[moving] += 0.9 * miss
            moving[moving] = np.abs(miss) > 1e-6 * self.reach**0.5
            if not moving.any():
                break
        return straight

    def _on_tori(self, mode: int, actions: Floats, angles: Floats) -> Complexes:
        """The driven mode (0) or the other, in blocks that fit the processor's cache."""
        straight = np.sqrt(2 * actions) * np.exp(1j * angles)
        blocks = np.array_split(straight, 1 + len(straight) // 8192)
        return np.concatenate([self._distort(mode, block) for block in blocks])

    def _distort(self, mode: int, straight: Complexes) -> Complexes:
        radius = np.abs(straight) / np.sqrt(2 * self.reach)
        harmonics = self._harmonics[mode](np.minimum(radius, 1))
        rotor = np.exp(1j * np.angle(straight))
        series = np.zeros(len(straight), complex)
        for order in range(len(ORDERS))[::-1]:
            series = series * rotor + harmonics[:, order]
        return series * rotor ** ORDERS[0] * np.maximum(radius, 1)

    @cached_property
    def _linear_over_true(self) -> tuple[Floats, Floats]:
        means = np.sum(np.abs(self.harmonics[:, 0]) ** 2, axis=1) / 2 / self.actions
        return np.append(0, self.actions), np.append(1, means)

    @cached_property
    def _harmonics(self) -> list[CubicSpline]:
        """By mode."""
        radii = np.sqrt(np.append(0, self.actions) / self.reach)
        with_origin = np.concatenate([np.zeros_like(self.harmonics[:1]), self.harmonics])
        return [CubicSpline(radii, with_origin[:, mode]) for mode in (0, 1)]

    @cached_property
    def _tune_shift(self) -> CubicSpline:
        # Twiss gives the tune at the origin too, but not to the digits that tiny actions need.
        fractions, shifts = self.actions / self.reach, self.tunes - self.tunes[0]
        origin = np.polynomial.Polynomial.fit(fractions[:4], shifts[:4], 2)(0)
        return CubicSpline(np.append(0, fractions), np.append(0, shifts - origin))
