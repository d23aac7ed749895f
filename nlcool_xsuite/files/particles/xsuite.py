"""Xsuite's own JSON, of particles or of a monitor."""

from typing import Any

import numpy as np
import xtrack as xt

from ...base import checks, limits
from ...base.exceptions import NlcoolError, one_line
from ..text import parse_json
from .arrays import named_columns
from .columns import LAYOUT, Source, from_columns


def read_json(text: str, source: Source) -> xt.Particles:
    stored = {key.lower(): value for key, value in parse_json(text, source.path).items()}
    is_monitor = isinstance(stored.get("data"), dict)
    stored = stored["data"] if is_monitor else stored
    if not stored.keys() & {"x", "y"}:
        remedy = "save the beam with Particles.to_dict, or a monitor with monitor.data.to_dict"
        raise source.error(f"it holds no coordinates; {remedy}")
    if "_capacity" in stored:
        checks.count(f"_capacity in {source.path}", stored["_capacity"], limits.MAX_PARTICLES)
    try:
        if is_monitor or np.ndim(stored.get("x", 0)) > 1 or "p0c" not in stored:
            return _as_columns(stored, source)
        particles = xt.Particles.from_dict(stored)
        alive = particles.state > 0
        if len(np.unique(particles.particle_id[alive])) < alive.sum():  # A monitor's, as particles.
            return _as_columns(stored, source)
    except NlcoolError:
        raise
    except Exception as error:  # xtrack refuses with assertions, key errors and more.
        raise source.error(f"it does not hold Xsuite particles ({one_line(error)})") from None
    for name in ("x", "px", "y", "py", "zeta", "delta"):
        if not np.isfinite(getattr(particles, name)[alive]).all():
            raise source.error(f"{name} holds NaN or an infinite value; remove those particles")
    return for_line(particles, source)


def _as_columns(stored: dict[str, Any], source: Source) -> xt.Particles:
    known = {key: np.array(value) for key, value in stored.items() if LAYOUT.count_known([key])}
    return from_columns(named_columns(known, source.path), source)


def for_line(particles: xt.Particles, source: Source) -> xt.Particles:
    own = np.array([particles.p0c[0], particles.mass0, particles.q0])
    wanted = np.array([source.reference(name) for name in ("p0c", "mass0", "q0")])
    if not np.allclose(own, wanted, rtol=1e-4, atol=0):
        raise source.error(
            f"it holds particles of p0c = {own[0]:g} eV, mass {own[1]:g} eV and charge "
            f"{own[2]:g}, unlike the ring's {wanted[0]:g}, {wanted[1]:g} and {wanted[2]:g}; "
            "set the ring's particle and p0c to match"
        )
    return particles
