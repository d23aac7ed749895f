"""One interface to a beam in flight, whichever model carries it."""

from typing import Any, Protocol

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..drive.mapping import Drive
from ..ring.cloud import Cloud
from ..ring.optics import Optics, by_id
from .fused import FusedModel
from .kernels import ALIVE
from .swarm import Swarm, survivors
from .track import track

_LOST = -1


class Run(Protocol):
    def advance(self, num_turns: int) -> None: ...

    def cloud(self) -> Cloud:
        """The beam now, by rising `particle_id`, with NaN for the lost."""

    def particles(self) -> xt.Particles:
        """A copy of the beam now, on the host."""


class LineRun:
    """Through a line that holds the dipole."""

    def __init__(
        self, line: xt.Line, optics: Optics, particles: xt.Particles, threads: int | None
    ) -> None:
        self._line, self._optics, self._threads = line, optics, threads
        self._particles = particles.copy(_context=lines.context_of(line))

    def advance(self, num_turns: int) -> None:
        track(self._line, self._particles, num_turns, threads=self._threads)

    def cloud(self) -> Cloud:
        return self._optics.normalise(self._particles)

    def particles(self) -> xt.Particles:
        return raw.on_host(self._particles)


class FusedRun:
    """In a fused kernel."""

    def __init__(
        self,
        model: FusedModel,
        drive: Drive,
        optics: Optics,
        particles: xt.Particles,
        context: Any,
        threads: int | None,
    ) -> None:
        self._model, self._drive, self._optics = model, drive, optics
        self._before, self._start = particles, optics.normalise(particles)
        state = model.enter(self._start)
        self._swarm = Swarm(model, [state], [drive], context=context, threads=threads)

    def advance(self, num_turns: int) -> None:
        self._swarm.advance(num_turns)

    def cloud(self) -> Cloud:
        state = survivors(*self._swarm.read()[0])
        return self._model.leave(state, self._start, self._drive, self._swarm.turn)

    def particles(self) -> xt.Particles:
        state, lost_turn = self._swarm.read()[0]
        tracked = np.isfinite(self._start.driven)
        cloud = self._model.leave(state, self._start, self._drive, self._swarm.turn).take(tracked)
        moved, after = self._optics.particles(cloud), raw.on_host(self._before)
        slots, alive = by_id(after)[tracked], lost_turn[tracked] == ALIVE
        arrays = raw.particle_arrays(after)
        for name in ("x", "px", "y", "py", "zeta", "pzeta", "delta", "rpp", "rvv"):
            arrays[name][slots] = raw.read(moved, name)
        arrays["at_turn"][slots] += np.where(alive, self._swarm.turn, lost_turn[tracked])
        arrays["state"][slots[~alive]] = _LOST
        return raw.particles_from_arrays(arrays, raw.particle_scalars(after))
