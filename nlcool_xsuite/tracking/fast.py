"""The fast model: a symplectic one-turn map, fitted to a short tracking of any line."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import xtrack as xt

from ..base.arrays import Complexes, Floats
from ..base.exceptions import CoolingError, InputError
from ..base.progress import stage
from ..drive.mapping import Drive
from ..ring.coordinates import Coordinates, linear_action
from ..ring.measuring import Ring
from ..ring.motion import orbit_tunes
from ..ring.optics import Optics
from .kernels import Program
from .kickmap import DEGREE, STAGE_ANGLE, STAGES, KickMap
from .model import ModelInputs
from .reduced import ReducedModel
from .response import ANGLES, check_like_the_sample, cross_detuning, has_spread, tour
from .trials import free_orbits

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


class FastModel(ReducedModel):
    """The ring from the dipole to the dipole as a `KickMap`, with a tune shift for each particle.

    That shift comes from the particle's action in the other plane, which is held constant, and
    from its momentum, which makes linear synchrotron oscillations. A second `KickMap` carries
    the beam between the start of the line and the dipole. A particle that passes the last
    fitted torus counts as lost.
    """

    name = "fast"
    leaves_out = "apertures, coupling resonances, and the bucket's nonlinearity"
    needs_fit = True
    program = Program("fast.h", 5, (("STAGES", STAGES), ("DEGREE", DEGREE)))
    cost = 25
    fit: Fit
    _unit: float
    _turn: KickMap
    _to_dipole: KickMap

    @classmethod
    def of(cls, inputs: ModelInputs) -> Self:
        return cls(inputs)

    @stage("Fitting the fast model")
    def __init__(self, inputs: ModelInputs) -> None:
        optics, ring, beam = inputs.site.optics, inputs.ring, inputs.beam
        self.tune, self._ring, self._inputs = ring.tune, ring, inputs
        self._chromatic = [0.0] * 4
        if has_spread(beam):
            self._chromatic = _chromatic_terms(optics, ring, inputs.sideband)
        self._cross_detuning = 0.0
        needed = float(np.nanmax(linear_action(ring.tori.straighten(beam.driven))))
        start, once, again, self._tunes = tour(inputs)
        first, second = once.driven, again.driven
        # Drop the outer tori, where resonances crowd in, until the rest fit.
        whole = int(np.isfinite(second).all(axis=1).cumprod().sum())
        fewest = int(np.searchsorted(ring.tori.actions, needed)) + 1
        for top in range(whole, fewest - 1, -1):
            self._fit(start.driven[:top], first[:top], second[:top])
            if self.fit.is_good:
                break
        else:
            cause = f"our fit failed: {self.fit}" if fewest <= whole else ring.tori.ending
            raise CoolingError(
                f"the fast model does not fit out to the beam's action {needed:.3g} m "
                f"({cause or 'the tori were not followed so far'}); use the model 'resonant' or "
                "'line'"
            )
        if inputs.cut:  # The kernel's aperture is at 2.
            factor = inputs.cut / 2 / self._unit
            self._unit, self.kick_gain = inputs.cut / 2, 2 / inputs.cut
            self._to_dipole = self._to_dipole.in_units_of(factor)
            self.coefficients = _coefficients(self._turn.in_units_of(factor), self._chromatic)
        linear, mixed, _ = cross_detuning(inputs, self.fit.reach)
        self._cross_detuning = 2 * np.pi * (linear + mixed * ring.action)

    @property
    def details(self) -> dict[str, Any]:
        return {"fast_model_fit": asdict(self.fit), "model_reach": self.fit.reach}

    def check_beam(self, particles: xt.Particles, normalised: Coordinates) -> None:
        super().check_beam(particles, normalised)
        check_like_the_sample(self._inputs, normalised, self.name)

    @property
    def key(self) -> Hashable:
        return id(self)

    def enter(self, normalised: Coordinates) -> Floats:
        at_dipole = self._to_dipole(normalised.driven / self._unit)
        half_shift = np.zeros(normalised.size)
        if self._cross_detuning:
            half_shift = (
                self._cross_detuning * linear_action(self._ring.tori.split(normalised)[1]) / 2
            )
        return np.array(
            [at_dipole.real, -at_dipole.imag, normalised.zeta, normalised.pzeta, half_shift]
        )

    def leave(
        self, state: Floats, start: Coordinates, drive: Drive | None, turn: int
    ) -> Coordinates:
        x, p, zeta, delta, _ = state
        driven = self._to_dipole.inverse(x - 1j * p) * self._unit
        return start._replace(driven=driven, zeta=zeta, pzeta=delta)

    def _fit(self, start: Complexes, first: Complexes, second: Complexes) -> None:
        """Fit tori (rows) seen at the start of the line, at the dipole, and there a turn later."""
        ring, advance = self._ring, self._ring.phase_advance
        actions, tunes = ring.tori.actions[: len(start)], self._tunes[: len(start)]
        self._unit = 1.02 * np.abs(first.real).max() / 2
        self.kick_gain = 1 / self._unit
        probes = Coordinates.of(start[:, :: ANGLES // 4].ravel())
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
            self._turn = turn = KickMap.fit(first, target, 2 * np.pi * self.tune, weights)
            self.coefficients = _coefficients(turn, self._chromatic)
            own = orbit_tunes(free_orbits(self, probes, _TUNE_TURNS).driven, self.tune)
            misses = tunes[:, None] - own.reshape(len(actions), -1)
            aim += np.nan_to_num(misses).mean(axis=1)
        self.fit = Fit(
            reach=float(actions[-1]),
            turn_error=float(np.max(_rms((turn(first) - target) / radii))),
            tune_error=float(np.max(_rms(misses) / shifts)),
        )


def _rms(rows: Complexes | Floats) -> Floats:
    return np.sqrt(np.mean(np.abs(rows) ** 2, axis=1))


def _coefficients(turn: KickMap, chromatic: list[float]) -> Floats:
    """In the order of fast.h."""
    cosine, sine = np.cos(STAGE_ANGLE), np.sin(STAGE_ANGLE)
    powers = np.column_stack([np.full(STAGES, 2 * cosine), sine * turn.strengths])
    rotations = [np.cos(turn.angle), np.sin(turn.angle), cosine, sine, 1 / sine]
    return np.concatenate([rotations, chromatic, powers.ravel()])


def _chromatic_terms(optics: Optics, ring: Ring, sideband: int) -> list[float]:
    if optics.bucket and not optics.bucket.is_harmonic:
        raise InputError(
            "the fast model's RF is linear, and this bucket's floor is flat; use the model "
            "'resonant' or 'line'"
        )
    motion = optics.longitudinal
    slip = -motion.slip_factor * ring.circumference
    focusing = -((2 * np.sin(np.pi * motion.synchrotron_tune)) ** 2) / slip if slip else 0.0
    chromaticity = motion.seen_chromaticity(sideband + ring.tune)
    return [np.pi * chromaticity, np.pi * motion.second_chromaticity / 2, slip, focusing]
