"""A run in which each replica is a whole bunch, and acts on itself."""

from functools import partial

import numpy as np
import xtrack as xt

from ..backend import raw
from ..base.arrays import Integers
from ..collective.bunches import FusedBunches, track_slowly
from ..collective.pushing import Pusher
from ..lattice.maps import Voyage
from ..lattice.table import FusedLattice
from ..ring.coordinates import Coordinates
from .line_run import LineRun
from .model import ModelInputs


class ChargedRun(LineRun):
    def __init__(
        self,
        line: xt.Line,
        inputs: ModelInputs,
        particles: xt.Particles,
        voyage: Voyage | None,
        labels: Integers,
        damped_from: int,
    ) -> None:
        super().__init__(line, inputs, particles, voyage)
        assert inputs.charge
        optics, table = inputs.site.optics, self._tracker.table(line, self._particles)
        self._pusher = Pusher(inputs.charge, optics, inputs.ring, raw.living(particles, "zeta"))
        self._pusher.damped_from = damped_from
        self._labels, self._bunches = labels, None
        if isinstance(table, FusedLattice):
            how = self._pusher, table, self._maps, inputs.threads
            self._bunches = FusedBunches(particles, labels, *how)
            slots, alive = raw.by_id(particles), raw.read(particles, "state") > 0
            self._weights = raw.read(particles, "weight")[slots]
            self._places = np.flatnonzero(alive[slots])[np.argsort(slots[alive[slots]])]
        self.details["collective_pace"] = str(self._pusher.pace)

    def checked(self) -> tuple[int | None, str]:
        """No twin of an exposed particle can be tracked alone, so only the first check stands."""
        return self._maps.by_element if self._maps else None, ""

    def advance(self, num_turns: int) -> None:
        if self._bunches:
            self._bunches.advance(num_turns)
        else:
            move = partial(LineRun.advance, self)
            track_slowly(move, self._particles, self._labels, self._pusher, num_turns)

    def normalised(self) -> Coordinates:
        if not self._bunches:
            return super().normalised()
        points = np.full((6, len(self._weights)), np.nan)
        points[:, self._places] = self._bunches.flight().points
        return self._inputs.site.optics.normalised(points)._replace(weight=self._weights)

    def particles(self) -> xt.Particles:
        return self._bunches.particles() if self._bunches else super().particles()
