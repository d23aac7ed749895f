"""The raw arrays of `xt.Particles`, for which Xsuite has no public interface."""

from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt


def particle_arrays(particles: xt.Particles) -> dict[str, np.ndarray]:
    """A copy on the host of every per-particle array, in the present order."""
    return {name: read(particles, name) for _, name in particles.per_particle_vars}


def read(particles: xt.Particles, name: str) -> np.ndarray:
    """A copy on the host of one per-particle array."""
    stored = getattr(particles._xobject, name).to_nplike()
    return np.array(particles._context.nparray_from_context_array(stored))


def write(particles: xt.Particles, arrays: dict[str, np.ndarray]) -> None:
    """Overwrite per-particle arrays as they stand, without xtrack deriving others from them."""
    for name, values in arrays.items():
        stored = getattr(particles._xobject, name).to_nplike()
        host = np.ascontiguousarray(values, stored.dtype)
        stored[:] = particles._context.nparray_to_context_array(host)


def particles_from_arrays(arrays: dict[str, np.ndarray], scalars: dict[str, Any]) -> xt.Particles:
    """The inverse of `particle_arrays` and `particle_scalars`, bit for bit."""
    particles = xt.Particles(p0c=1.0, _capacity=len(arrays["x"]))
    for name, value in scalars.items():
        setattr(particles._xobject, name, value)
    write(particles, arrays)
    recount(particles)
    return particles


def particle_scalars(particles: xt.Particles) -> dict[str, Any]:
    return {name: getattr(particles._xobject, name) for _, name in particles.scalar_vars}


def recount(particles: xt.Particles) -> None:
    """Move the living to the front, as the CPU trackers expect."""
    if isinstance(particles._context, xo.ContextCpu):
        particles.reorganize()


def on_host(particles: xt.Particles) -> xt.Particles:
    """A copy on the serial CPU."""
    copy = particles.copy(_context=xo.context_default)
    recount(copy)
    return copy
