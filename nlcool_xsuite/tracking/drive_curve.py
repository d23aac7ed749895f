"""A drive between whole turns, for a model whose steps do not start on them."""

import numpy as np
from scipy.interpolate import make_interp_spline

from ..base.arrays import Floats
from ..drive.schedule import Schedule
from ..ring.measuring import Ring


class DriveCurve:
    """A drive at any time, whole or not, in turns from its first row."""

    def __init__(self, ring: Ring, schedule: Schedule) -> None:
        felt, played = ring.felt_drive(schedule), ring.drive(schedule)
        self.turns, self._tune = felt.num_turns, ring.tune
        self._first = 2 * np.pi * felt.first_phase
        knots = [each.schedule.knots.turns for each in (felt, played)]
        offsets = felt.drive_tune(knots[0]) - ring.tune, played.drive_tune(knots[1]) - played.tune
        self._cycles = [
            make_interp_spline(*each, k=1).antiderivative()
            for each in zip(knots, offsets, strict=True)
        ]
        kicks = felt.kick_per_mu * felt.schedule.knots.mus * ring.beta**0.5
        self._impulse = make_interp_spline(knots[0], kicks, k=1).antiderivative()
        self.tunes = offsets[1].min(), offsets[1].max()
        """The lowest and the highest, less the ring's."""

    def impulse(self, since: Floats) -> Floats:
        """The integral of the amplitude [√m]."""
        return self._impulse(np.clip(since, 0, self.turns))

    def phases(self, since: Floats, frame: float, wait: float) -> tuple[Floats, Floats]:
        """As the beam feels them and as they are played, less 2πQt from the kick.

        Outside the pulse they go on at the tune `frame`, less the ring's.
        """
        within = np.clip(since, 0, self.turns)
        first = self._first - 2 * np.pi * (self._tune * wait % 1 - frame * (since - within))
        felt, played = (first + 2 * np.pi * cycles(within) for cycles in self._cycles)
        return felt, played
