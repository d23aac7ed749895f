"""The RF of a line, as one turn of tracking shows it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xpart as xp
import xtrack as xt
from scipy.constants import speed_of_light

from ..backend import lines, raw
from ..backend.copies import copy_line
from ..base.arrays import Complexes, Floats
from ..base.spreading import spread

_OFFSETS = 1e-4 * 2.0 ** np.arange(25)
"""[m], each twice the last."""
_PROBES_PER_WAVE = 8
_LARGEST_GAIN = 0.05
"""No RF adds so much to pζ in a turn. A linear one that does is bent by the kinematics alone."""


class Voltage(NamedTuple):
    """What a turn adds to pζ: a constant, and the real part of A·exp(ikζ) for each wave."""

    wavenumbers: Floats
    """[1/m], rising."""
    amplitudes: Complexes
    constant: float

    def gain(self, zeta: Floats | float) -> Floats:
        waves = np.exp(1j * np.multiply.outer(zeta, self.wavenumbers))
        return (waves @ self.amplitudes).real + self.constant

    def integral(self, zeta: Floats) -> Floats:
        """Of the gain, from zero."""
        waves = np.expm1(1j * np.multiply.outer(zeta, self.wavenumbers))
        return (waves @ (self.amplitudes / (1j * self.wavenumbers))).real + self.constant * zeta


def has_rf(line: xt.Line) -> bool:
    """Whether a particle's energy after a turn depends on when it arrives.

    A crab cavity or an RF lens does not count, since it holds no bunch.
    """
    if any(map(_only_deflects, lines.elements_of(line).values())):
        line = copy_line(line, without=_only_deflects)
    with lines.flag_raised(line, "XS_FLAG_IGNORE_LOCAL_APERTURE"):
        gains = _gains(line, line.particle_ref, np.array([0.0, 1e-3, 0.1, 1.0]))
    return bool(np.any(np.abs(gains - gains[0]) > 0))


def _only_deflects(element: object) -> bool:
    is_lens = isinstance(element, xt.RFMultipole) and not element.voltage
    return is_lens or isinstance(element, xt.CrabCavity)


def voltage_of(line: xt.Line, orbit: xt.Particles) -> Voltage | None:
    """Of all the cavities together, about this orbit. None if the gain is linear in ζ."""
    stated = np.sort(list(_stated_wavenumbers(line)) or _sine_wavenumber(line, orbit))
    if not len(stated):
        return None
    wavenumbers = stated[np.diff(stated, prepend=0) > 1e-3 * stated]
    zeta = (spread(_PROBES_PER_WAVE * len(wavenumbers)) - 0.5) * 2 * np.pi / wavenumbers[0]
    phases, gains = np.outer(zeta, wavenumbers), _gains(line, orbit, zeta)
    basis = np.column_stack([np.cos(phases), -np.sin(phases), np.ones(len(zeta))])
    alive = ~np.isnan(gains)
    *waves, constant = np.linalg.lstsq(basis[alive], gains[alive], rcond=None)[0]
    return Voltage(wavenumbers, [1, 1j] @ np.reshape(waves, (2, -1)), float(constant))


def _stated_wavenumbers(line: xt.Line) -> Iterator[float]:
    speed = line.particle_ref.beta0[0] * speed_of_light
    for element in lines.elements_of(line).values():
        if hasattr(element, "parent_name"):
            element = line.element_dict[element.parent_name]
        if isinstance(element, xt.Cavity | xt.RFMultipole) and element.voltage:
            harmonic = getattr(element, "harmonic", 0)
            cycles = element.frequency / speed + (harmonic and harmonic / (line.get_length() or 1))
            if cycles:
                yield 2 * np.pi * abs(cycles)


def _sine_wavenumber(line: xt.Line, orbit: xt.Particles) -> list[float]:
    """For a map that holds its own RF."""
    odd = np.subtract(*_gains(line, orbit, np.append(_OFFSETS, -_OFFSETS)).reshape(2, -1))
    with np.errstate(invalid="ignore", divide="ignore"):
        cosines = odd[1:] / odd[:-1] / 2  # sin 2a = 2 sin a cos a
    for offset, cosine, gain in zip(_OFFSETS, cosines, odd[1:], strict=False):
        if cosine < 0.95 and abs(gain) < _LARGEST_GAIN:
            return [float(np.arccos(max(cosine, -1)) / offset)]
    return []


def _gains(line: xt.Line, orbit: xt.Particles, zeta: Floats) -> Floats:
    """In pζ, of particles so far ahead of the orbit. NaN for the lost."""
    probes = xp.build_particles(particle_ref=orbit.copy(), mode="shift", zeta=zeta)
    line.track(probes)
    after = np.where(raw.read(probes, "state") > 0, raw.read(probes, "pzeta"), np.nan)
    return after[raw.by_id(probes)] - raw.read(orbit, "pzeta")[0]
