"""The fast model: a symplectic one-turn map, fitted to a short tracking of any line."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Complexes, Floats
from ..base.exceptions import CoolingError
from ..drive.mapping import Drive
from ..ring.cloud import Cloud, linear_action
from ..ring.measuring import Ring
from ..ring.optics import Optics
from ..ring.tori import orbit_tunes
from .fused import FusedModel
from .kernels import Program
from .kickmap import DEGREE, STAGE_ANGLE, STAGES, KickMap
from .swarm import free_orbits

_ANGLES = 32
_TUNE_TURNS = 512
_WORST_TURN_ERROR = 0.03
_WORST_TUNE_ERROR = 0.02


@dataclass(frozen=True)
class Fit:
    """How well the fast model follows the line."""

    reach: float
    """The largest action [m] at which it holds."""
    turn_error: float
    """The rms miss after one turn, over the amplitude, on the worst torus."""
    tune_error: float
    """The rms miss of the tune, over the tune shift, on the worst torus."""

    def __str__(self) -> str:
        return (
            f"to J = {self.reach:.3g} m it misses by {self.turn_error:.1e} of the amplitude in a "
            f"turn, and {self.tune_error:.1e} of the tune shift"
        )

    @property
    def is_good(self) -> bool:
        return self.turn_error < _WORST_TURN_ERROR and self.tune_error < _WORST_TUNE_ERROR


class FastModel(FusedModel):
    """The ring from the dipole to the dipole as a `KickMap`, with a tune shift for each particle.

    That shift comes from the particle's action in the other plane, which is held constant, and
    from its momentum, which makes linear synchrotron oscillations. A second `KickMap` carries
    the beam between the start of the line and the dipole. A particle that passes the last
    fitted torus counts as lost.
    """

    program = Program("fast.h", 5, (("STAGES", STAGES), ("DEGREE", DEGREE)))
    cost = 25

    def __init__(
        self, optics: Optics, ring: Ring, index: int, beam: Cloud, sideband: int = 0
    ) -> None:
        """Fit the line of `optics`, with the dipole at element `index`, for beams like `beam`."""
        self.tune, self._ring = ring.tune, ring
        self._chromatic = (
            _chromatic_terms(optics, ring, sideband) if beam.pzeta.any() else [0.0] * 4
        )
        self._cross_detuning = 0.0
        straight = ring.tori.straighten(beam.driven)
        needed = float(np.nanmax(linear_action(straight)))
        start = ring.tori.points(
            ring.tori.actions[:, None], np.arange(_ANGLES) * 2 * np.pi / _ANGLES
        )
        flat = Cloud._make(coordinate.ravel() for coordinate in start)
        once, again = (optics.carry(flat, turns, index) for turns in (0, 1))
        first, second = (seen.driven.reshape(-1, _ANGLES) for seen in (once, again))
        # A wide orbit is a long one. Without RF the lag grows, and shifts the drive's phase.
        lag = (once.zeta - again.zeta).reshape(-1, _ANGLES).mean(axis=1) / ring.circumference
        self._tunes = ring.tori.tunes - (0 if optics.bunched else (sideband + ring.tune) * lag)
        # Drop the outer tori, where resonances crowd in, until the rest fit.
        whole = int(np.isfinite(second).all(axis=1).cumprod().sum())
        fewest = int(np.searchsorted(ring.tori.actions, needed)) + 1
        for top in range(whole, fewest - 1, -1):
            self._fit(start.driven[:top], first[:top], second[:top])
            if self.fit.is_good:
                break
        else:
            cause = (
                self.fit if fewest <= whole else f"regular motion ends at {ring.tori.reach:.3g} m"
            )
            raise CoolingError(
                f"the fast model does not fit out to the beam's action {needed:.3g} m ({cause}); "
                "track element by element, or take a smaller action"
            )
        free = float(np.nanmean(self._free_action(beam)))
        if free > 1e-6 * ring.action:
            self._cross_detuning = _cross_detuning(optics, ring, free)

    @property
    def key(self) -> Hashable:
        return id(self)

    def enter(self, cloud: Cloud) -> Floats:
        at_dipole = self._to_dipole(cloud.driven / self._unit)
        half_shift = np.zeros(cloud.size)
        if self._cross_detuning:
            half_shift = self._cross_detuning * self._free_action(cloud) / 2
        return np.array([at_dipole.real, -at_dipole.imag, cloud.zeta, cloud.pzeta, half_shift])

    def leave(self, state: Floats, start: Cloud, drive: Drive | None, turn: int) -> Cloud:
        x, p, zeta, delta, _ = state
        return Cloud(self._to_dipole.inverse(x - 1j * p) * self._unit, start.other, zeta, delta)

    def _fit(self, start: Complexes, first: Complexes, second: Complexes) -> None:
        """Fit tori (rows) seen at the start of the line, at the dipole, and there a turn later."""
        ring, advance = self._ring, self._ring.phase_advance
        actions, tunes = ring.tori.actions[: len(start)], self._tunes[: len(start)]
        self._unit = 1.02 * np.abs(first.real).max() / 2
        self.kick_gain = 1 / self._unit
        probes = Cloud.of(start[:, :: _ANGLES // 4].ravel())
        start, first, second = (points / self._unit for points in (start, first, second))
        radii = np.abs(first).mean(axis=1, keepdims=True)
        shifts = np.abs(ring.tune_shift) * np.maximum(actions / ring.action, 1)
        weights = 1 / (radii * np.maximum(actions / ring.action, 1)[:, None])
        self._to_dipole = KickMap(advance, np.zeros((0, DEGREE - 1)))
        if advance:
            self._to_dipole = KickMap.fit(start, first, advance, weights)
        # A small miss on every turn adds up to a wrong tune, so aim off by what is seen of it.
        aim = tunes - ring.tori.tunes[: len(start)]
        for _ in range(2):
            target = second * np.exp(2j * np.pi * aim)[:, None]
            turn = KickMap.fit(first, target, 2 * np.pi * self.tune, weights)
            self.coefficients = _coefficients(turn, self._chromatic)
            own = orbit_tunes(free_orbits(self, probes, _TUNE_TURNS).driven, self.tune)
            misses = tunes[:, None] - own.reshape(len(actions), -1)
            aim += np.nan_to_num(misses).mean(axis=1)
        self.fit = Fit(
            reach=float(actions[-1]),
            turn_error=float(np.max(_rms((turn(first) - target) / radii))),
            tune_error=float(np.max(_rms(misses) / shifts)),
        )

    def _free_action(self, cloud: Cloud) -> Floats:
        """The other mode's action, less the motion that the driven mode forces on it."""
        straight = np.nan_to_num(self._ring.tori.straighten(cloud.driven))
        forced = self._ring.tori.points(linear_action(straight), np.angle(straight)).other
        return linear_action(cloud.other - forced)


def _rms(rows: Complexes | Floats) -> Floats:
    return np.sqrt(np.mean(np.abs(rows) ** 2, axis=1))


def _coefficients(turn: KickMap, chromatic: list[float]) -> Floats:
    """In the order of fast.h."""
    cosine, sine = np.cos(STAGE_ANGLE), np.sin(STAGE_ANGLE)
    powers = np.column_stack([np.full(STAGES, 2 * cosine), sine * turn.strengths])
    rotations = [np.cos(turn.angle), np.sin(turn.angle), cosine, sine, 1 / sine]
    return np.concatenate([rotations, chromatic, powers.ravel()])


def _chromatic_terms(optics: Optics, ring: Ring, sideband: int) -> list[float]:
    motion = optics.longitudinal
    slip = -motion.slip_factor * ring.circumference
    focusing = -((2 * np.sin(np.pi * motion.synchrotron_tune)) ** 2) / slip if slip else 0.0
    chromaticity = motion.seen_chromaticity(sideband + ring.tune)
    return [np.pi * chromaticity, np.pi * motion.second_chromaticity / 2, slip, focusing]


def _cross_detuning(optics: Optics, ring: Ring, free_action: float) -> float:
    """dω/dJ with the other plane's action [rad/turn/m], averaged over both phases."""
    slots = np.arange(21)  # A Fibonacci lattice.
    start = ring.tori.points(ring.action, 2 * np.pi * slots / 21)
    free = np.sqrt(2 * free_action) * np.exp(2j * np.pi * 13 * slots / 21)
    orbits = optics.orbits(start._replace(other=start.other + free), _TUNE_TURNS)
    tune = ring.tune + float(ring.tori.tune_shift(ring.action))
    shift = np.mean(orbit_tunes(orbits.driven, ring.tune)) - tune
    if np.isnan(shift):
        raise CoolingError(
            f"with an action of {free_action:.3g} m in the other plane the beam is beyond the "
            "dynamic aperture; take a smaller emittance there"
        )
    return float(2 * np.pi * shift / free_action)
