"""The raw arrays of `xt.Particles`, for which Xsuite has no public interface."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xobjects as xo
import xtrack as xt

STORES_PZETA = any(name == "pzeta" for _, name in xt.Particles.per_particle_vars)
"""Before xsuite 0.64 particles hold `ptau` in its place. Either name serves here."""

_views: WeakKeyDictionary[xt.Particles, tuple[Any, Any, dict[str, Any]]] = WeakKeyDictionary()


def particle_arrays(particles: xt.Particles) -> dict[str, np.ndarray]:
    """A copy on the host of every per-particle array, in the present order."""
    return {name: read(particles, name) for _, name in particles.per_particle_vars}


def read(particles: xt.Particles, name: str) -> np.ndarray:
    """A copy on the host of one per-particle array."""
    if name == "pzeta" and not STORES_PZETA:
        return read(particles, "ptau") / read(particles, "beta0")
    return np.array(particles._context.nparray_from_context_array(_view(particles, name)))


def _view(particles: xt.Particles, name: str) -> Any:
    """Finding an array takes xobjects far longer than copying it, so views are kept.

    They hold until the particles move to another place, or their buffer grows.
    """
    struct = particles._xobject
    home, memory, views = _views.get(particles, (None, None, {}))
    if home is not struct or memory is not struct._buffer.buffer:
        _views[particles] = struct, struct._buffer.buffer, (views := {})
    if name not in views:
        views[name] = getattr(struct, name).to_nplike()
    return views[name]


def by_id(particles: xt.Particles) -> np.ndarray:
    """The slots that hold a particle, alive or lost, by rising `particle_id`."""
    used = np.flatnonzero(read(particles, "state") > xt.particles.LAST_INVALID_STATE)
    return used[np.argsort(read(particles, "particle_id")[used], kind="stable")]


def living(particles: xt.Particles, name: str) -> np.ndarray:
    """One array of the particles that are alive, in the present order."""
    return read(particles, name)[read(particles, "state") > 0]


def write(particles: xt.Particles, arrays: dict[str, np.ndarray]) -> None:
    """Overwrite per-particle arrays as they stand, without xtrack deriving others from them."""
    for name, values in _as_stored(particles, arrays).items():
        stored = _view(particles, name)
        host = np.ascontiguousarray(values, stored.dtype)
        stored[:] = particles._context.nparray_to_context_array(host)


def update(particles: xt.Particles, slots: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
    """`write`, for some of the slots."""
    for name, values in arrays.items():
        whole = read(particles, name)
        whole[slots] = values
        write(particles, {name: whole})
    if "state" in arrays and np.any(arrays["state"] <= 0):
        recount(particles)


def _as_stored(particles: xt.Particles, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays that this version of Xsuite has, from those of any version."""
    arrays = dict(arrays)
    foreign, own, power = ("ptau", "pzeta", -1) if STORES_PZETA else ("pzeta", "ptau", 1)
    if foreign in arrays:
        speed = arrays["beta0"] if "beta0" in arrays else read(particles, "beta0")
        with np.errstate(divide="ignore", invalid="ignore"):
            arrays[own] = arrays[foreign] * speed**power
    return {name: arrays[name] for _, name in particles.per_particle_vars if name in arrays}


def particles_from_arrays(arrays: dict[str, np.ndarray], scalars: dict[str, Any]) -> xt.Particles:
    """The inverse of `particle_arrays` and `particle_scalars`, bit for bit."""
    particles = xt.Particles(p0c=1.0, _capacity=len(arrays["x"]))
    write_scalars(particles, scalars)
    write(particles, arrays)
    recount(particles)
    return particles


def particle_scalars(particles: xt.Particles) -> dict[str, Any]:
    return {name: getattr(particles._xobject, name) for _, name in particles.scalar_vars}


def write_scalars(particles: xt.Particles, scalars: dict[str, Any]) -> None:
    for name in scalars.keys() & {name for _, name in particles.scalar_vars}:
        setattr(particles._xobject, name, scalars[name])


def recount(particles: xt.Particles) -> None:
    """Move the living to the front, as the CPU trackers expect."""
    if isinstance(particles._context, xo.ContextCpu):
        particles.reorganize()


def on_host(particles: xt.Particles) -> xt.Particles:
    """A copy on the serial CPU."""
    copy = particles.copy(_context=xo.context_default)
    recount(copy)
    return copy


def joined(first: xt.Particles, second: xt.Particles, offset: int) -> xt.Particles:
    """A copy of both on the serial CPU, with the second's ids raised by the offset."""
    more = particle_arrays(second)
    more |= {name: more[name] + offset for name in ("particle_id", "parent_particle_id")}
    arrays = {name: np.append(own, more[name]) for name, own in particle_arrays(first).items()}
    return particles_from_arrays(arrays, particle_scalars(first))


def subset(particles: xt.Particles, slots: np.ndarray) -> xt.Particles:
    """A copy of these slots on the serial CPU."""
    arrays = {name: values[slots] for name, values in particle_arrays(particles).items()}
    return particles_from_arrays(arrays, particle_scalars(particles))
