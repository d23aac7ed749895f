"""A beam on its way through a real line."""

import warnings
from typing import Any

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..lattice.maps import Voyage
from ..ring.coordinates import Coordinates
from ..ring.measurement_copy import collimators
from .model import COLLIMATOR, ModelInputs
from .tracker import FusedTracker, fallback_warning


class LineRun:
    """Through a private line that holds the dipole."""

    def __init__(
        self, line: xt.Line, inputs: ModelInputs, particles: xt.Particles, voyage: Voyage | None
    ) -> None:
        self._line, self._inputs, self._tracker = line, inputs, FusedTracker(is_private=True)
        self._particles = particles.copy(_context=lines.context_of(line))
        self.element_names = list(line.element_names)
        self._maps = voyage and self._tracker.maps(line, voyage, inputs.threads)
        lack = self._tracker.lack(line, self._particles)
        if lack:
            warnings.warn(fallback_warning(line, lack), stacklevel=1)
        tracker = f"Line.track, since the fused kernel lacks {lack}" if lack else "fused lattice"
        self.details: dict[str, Any] = {"tracker": tracker}
        if self._maps:
            self.details |= {"maps": self._maps.summary}

    def checked(self) -> tuple[int | None, str]:
        """At the end: the particles that met every element if not all did, and any doubt."""
        if not self._maps:
            return None, ""
        wanted = COLLIMATOR, *collimators(self._line)
        places = [index for index, name in enumerate(self.element_names) if name in wanted]
        return self._maps.by_element, self._maps.checked(self._particles, places)

    def advance(self, num_turns: int) -> None:
        if num_turns:
            self._tracker.track(
                self._line, self._particles, num_turns, self._inputs.threads, self._maps
            )

    def normalised(self) -> Coordinates:
        """At the ring's first momentum, since the damping of an acceleration is no cooling."""
        optics, particles = self._inputs.site.optics, self._particles
        normalised = optics.normalise(particles)
        momenta = raw.read(particles, "p0c")[raw.by_id(particles)]
        scale = np.sqrt(momenta / optics.line.particle_ref.p0c[0])
        return normalised._replace(driven=scale * normalised.driven, other=scale * normalised.other)

    def particles(self) -> xt.Particles:
        return raw.on_host(self._particles)
