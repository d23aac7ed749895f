"""A bunch's charge. A weight is a share of the beam, except to a collective element."""

import xtrack as xt

from ..backend import lines, raw
from ..ring.measurement_copy import is_idle

_LEAST_WEIGHT = 1.5
"""Weights that average less are only shares."""


def collective_elements(line: xt.Line) -> list[str]:
    """Those through which particles may act on one another."""
    return [
        name
        for name, each in lines.elements_of(line).items()
        if lines.is_collective(each) and not (is_idle(each) or lines.is_collimator(each))
    ]


def carried(particles: xt.Particles) -> float | None:
    """The number of real particles that these stand for, if their weights say so."""
    weights = raw.living(particles, "weight")
    return float(weights.sum()) if weights.mean() > _LEAST_WEIGHT else None


def scaled(particles: xt.Particles, factor: float) -> xt.Particles:
    if factor != 1:
        particles = raw.on_host(particles)
        raw.write(particles, {"weight": factor * raw.read(particles, "weight")})
    return particles
