"""What a translation of a ring must keep, beyond its tunes: the orbit, β, Qs and who survives."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..base.arrays import Floats, Integers
from ..lattice.operations import APERTURES

RAYS = 8

_PROBES_PER_RAY = 32
_STEPS = np.array([1e-7, 1e-8, 1e-7, 1e-8, 1e-4, 1e-7])
_COORDINATES = ("x", "px", "y", "py", "zeta", "pzeta")


@contextmanager
def rf_off(line: xt.Line) -> Iterator[None]:
    """Within the block, no cavity of this private line changes a particle's energy."""
    with lines.flag_raised(line, "XS_FLAG_KILL_CAVITY_KICK"):
        yield


def envelopes(twiss: xt.TwissTable) -> Floats:
    """β [m] in x and y, summed over both modes, so that it matters not which mode is which."""
    return np.sum(twiss.W_matrix[:, 0:4:2, :4] ** 2, axis=2).T


def optics_at(twiss: xt.TwissTable, positions: Floats) -> tuple[Floats, Floats]:
    """The orbit and the `envelopes` [m] in x and y, at these positions in drifts."""
    rows = np.searchsorted(np.maximum.accumulate(twiss.s), positions) - 1
    ahead, matrices = positions - twiss.s[rows], twiss.W_matrix[rows, :4, :4]
    orbit = np.array([twiss[plane][rows] + ahead * twiss[f"p{plane}"][rows] for plane in "xy"])
    return orbit, np.sum((matrices[:, ::2] + ahead[:, None, None] * matrices[:, 1::2]) ** 2, 2).T


def one_turn_matrix(line: xt.Line, orbit: xt.Particles) -> Floats:
    """6 by 6, about this particle."""
    centre = np.array([raw.read(orbit, name)[0] for name in _COORDINATES])
    starts = centre[:, None] + np.hstack([np.diag(_STEPS), -np.diag(_STEPS)])
    probes = _like(orbit, dict(zip(_COORDINATES, starts, strict=True)))
    line.track(probes)
    ends = np.array([raw.read(probes, name)[raw.by_id(probes)] for name in _COORDINATES])
    return (ends[:, :6] - ends[:, 6:]) / (2 * _STEPS)


def synchrotron_tune(matrix: Floats) -> float:
    """Of a one-turn matrix. It is negative where the motion is unstable, and then a growth rate."""
    values, vectors = np.linalg.eig(matrix)
    own = values[np.argmax(np.abs(vectors[4] * vectors[5].conj()) / _areas(vectors))]
    return float(abs(np.angle(own)) or -abs(np.log(abs(own)))) / (2 * np.pi)


def rays(line: xt.Line, orbit: xt.Particles) -> Floats | None:
    """x, px, y and py of probes from the orbit to beyond the tightest aperture, if there is one."""
    names = ("max_x", "max_y", "a", "b", "x_vertices")
    apertures = [each for each in lines.elements_of(line).values() if isinstance(each, APERTURES)]
    sizes = [np.abs(getattr(each, name, 0.0)).max() for each in apertures for name in names]
    if not any(sizes):
        return None
    radii = min(filter(None, sizes)) * np.geomspace(0.1, 4, _PROBES_PER_RAY)
    points = np.outer(np.exp(2j * np.pi * (np.arange(RAYS) + 0.25) / RAYS), radii).ravel()
    centre = [raw.read(orbit, name)[0] for name in _COORDINATES[:4]]
    return np.column_stack([points.real, 0 * points.real, points.imag, 0 * points.real]) + centre


def survivors(line: xt.Line, probes: Floats) -> Integers:
    """How many of each ray last a turn."""
    particles = _like(line.particle_ref, dict(zip(_COORDINATES, probes.T, strict=False)))
    line.track(particles)
    return np.sum(raw.read(particles, "state")[raw.by_id(particles)].reshape(RAYS, -1) > 0, axis=1)


def _areas(vectors: np.ndarray) -> Floats:
    return np.abs(vectors[::2] * vectors[1::2].conj()).sum(axis=0) + 1e-300


def _like(reference: xt.Particles, coordinates: dict[str, Floats]) -> xt.Particles:
    species = {"mass0": reference.mass0, "q0": reference.q0, "p0c": reference.p0c[0]}
    species |= {key: getattr(reference, key)[0] for key in ("mass_ratio", "charge_ratio")}
    return xt.Particles(**species, **({"pzeta": 0.0} | coordinates))
