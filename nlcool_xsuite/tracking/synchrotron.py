"""Synchrotron motion for the resonant model: each particle's own period, and first harmonic."""

import warnings
from typing import NamedTuple

import numpy as np

from ..base.arrays import Complexes, Floats
from ..ring.coordinates import Coordinates
from ..ring.optics import Optics

_STEPS = 32
"""Of the half period from one end of an orbit to the other."""
_PHASES = np.linspace(0, np.pi, _STEPS + 1)
_FAR = 1e6
_DISTORTED = 0.12
"""The rms of δ's higher harmonics over that of its first, from which on the user is told."""


class _Orbits(NamedTuple):
    """By particle. In the coordinate q = ±√(2V), pζ + iq runs round a circle, though unevenly."""

    radii: Floats
    phases: Floats
    """On that circle, from the end of the orbit where q is least."""
    times: Floats
    """The true angle at each of `_PHASES`."""
    rates: Floats
    """Of the true angle [rad/turn]."""


class SynchrotronMotion:
    def __init__(self, optics: Optics, beam: Coordinates) -> None:
        motion, bucket = optics.longitudinal, optics.bucket
        self.slip = -motion.slip_factor * optics.circumference
        """What a turn adds to ζ [m], over δ."""
        self.is_bunched, self._bucket = optics.bunched, bucket
        self.frequency = self.fastest = 0.0
        """[rad/turn], of the beam's typical particle and of its quickest."""
        if not self.is_bunched:
            return
        linear, self._pace = 2 * np.pi * motion.synchrotron_tune, 1.0
        self._zetas = np.array([-_FAR, _FAR])
        self._qs = self._zetas * linear / abs(self.slip)
        if bucket:  # A hump is levelled, so that q rises with ζ.
            self._zetas, rises = bucket.zetas, np.maximum(bucket.potentials - bucket.hump, 0)
            left, right = np.split(np.sqrt(2 * rises), [np.searchsorted(self._zetas, 0)])
            rising = np.maximum.accumulate
            self._qs = np.append(-rising(left[::-1])[::-1], rising(right))
            if linear:  # Kicks once a turn give a slightly higher tune than a smooth force.
                self._pace = linear / self._orbits(Coordinates.of([0])).rates[0]
        rates = self._orbits(beam).rates
        self.frequency, self.fastest = float(np.nanmedian(rates)), float(np.nanmax(rates))
        self._warn_of_misfits(beam)

    def modes(self, normalised: Coordinates) -> tuple[Complexes, Floats]:
        """Each particle's δ̂ e^(iθ), whose real part is δ's first harmonic, and θ's rate."""
        orbits = self._orbits(normalised)
        angles = _mirrored(orbits.phases, _PHASES, orbits.times)
        return -1j * _first_harmonic(orbits) * np.exp(1j * angles), orbits.rates

    def moved(self, normalised: Coordinates, turns: float) -> Coordinates:
        if not self.is_bunched:
            return normalised._replace(zeta=normalised.zeta + self.slip * normalised.pzeta * turns)
        orbits = self._orbits(normalised)
        angles = _mirrored(orbits.phases, _PHASES, orbits.times) + orbits.rates * turns
        phases = _mirrored(angles, orbits.times, _PHASES)
        radii = orbits.radii * (np.abs(self._point(normalised)) > 0)
        zeta = np.interp(-np.sign(self.slip) * radii * np.cos(phases), self._qs, self._zetas)
        return normalised._replace(zeta=zeta * (radii > 0), pzeta=radii * np.sin(phases))

    def _point(self, normalised: Coordinates) -> Complexes:
        zeta = normalised.zeta - (self._bucket.whole(normalised.zeta) if self._bucket else 0)
        q = np.interp(zeta, self._zetas, self._qs)
        return (1j * normalised.pzeta - np.sign(self.slip) * q).astype(complex)

    def _orbits(self, normalised: Coordinates) -> _Orbits:
        point, top = self._point(normalised), min(-self._qs[0], self._qs[-1])
        radii = np.abs(point)
        if self._bucket:
            radii = np.minimum(radii, 0.995 * top)
        # One that stands still gets the period of one that hardly moves.
        sizes = np.maximum(radii, 3e-3 * top if self._bucket else 1e-9)[:, None]
        zetas = np.interp(-np.sign(self.slip) * sizes * np.cos(_PHASES), self._qs, self._zetas)
        spans = np.diff(zetas) / (sizes * -np.diff(np.cos(_PHASES))) / self.slip
        times = np.cumsum(np.pad(spans, ((0, 0), (1, 0))), axis=1)
        rates = self._pace * _STEPS / times[:, -1]
        return _Orbits(radii, np.angle(point), np.pi * times / times[:, -1:], rates)

    def _warn_of_misfits(self, beam: Coordinates) -> None:
        if not self._bucket:
            return
        energies = self._bucket.energies(beam.zeta, beam.pzeta)
        faults = {
            "is outside the RF bucket, and is kept inside": energies > self._bucket.depth,
            "stays on one side of the bucket's hump, and is let pass": energies < self._bucket.hump,
        }
        shares = {text: np.average(found, weights=beam.weight) for text, found in faults.items()}
        said = [f"{share:.1%} of the beam {text}" for text, share in shares.items() if share > 1e-3]
        orbits = self._orbits(beam)
        squares = _mean(orbits, (orbits.radii[:, None] * np.sin(_PHASES)) ** 2)
        first = np.nansum(beam.weight * _first_harmonic(orbits) ** 2 / 2)
        rest = np.nansum(beam.weight * squares) - first
        if orbits.radii.max() > 1e-9 and rest > _DISTORTED**2 * first:
            said.append(
                f"δ has higher harmonics of {(rest / first) ** 0.5:.0%}, which are left out"
            )
        if said:
            text = f"In the reduced models {', and '.join(said)}; trust only tracking"
            warnings.warn(text, stacklevel=1)


def _first_harmonic(orbits: _Orbits) -> Floats:
    return orbits.radii * 2 * _mean(orbits, np.sin(_PHASES) * np.sin(orbits.times))


def _mean(orbits: _Orbits, values: Floats) -> Floats:
    """Over time."""
    return np.sum((values[:, 1:] + values[:, :-1]) * np.diff(orbits.times), axis=1) / (2 * np.pi)


def _mirrored(angles: Floats, old: Floats, new: Floats) -> Floats:
    """From one angle to the other, by each particle's own table. The way back mirrors it."""
    angles = np.angle(np.exp(1j * angles))
    old, new = np.broadcast_arrays(old, new)
    # With the tables laid end to end, one call interpolates in them all.
    starts = 4.0 * np.arange(len(angles))
    tables = (np.nan_to_num(old) + starts[:, None]).ravel(), new.ravel()
    return np.sign(angles) * np.interp(np.abs(angles) + starts, *tables)
