"""Collective kicks between turns, whose mean is the force that acts all round the ring.

A real kick on every turn would always meet the same phase, and drive resonances of its own. Here
each kick takes the bunch to another place and phase by the linear optics, and back. The phases
advance by angles that no low resonance is near, whatever the tunes.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from ..backend.kernels import bound
from ..base.arrays import Floats, Integers
from ..base.exceptions import CoolingError
from ..ring.measuring import Ring
from ..ring.optics import Optics
from .charge import Charge
from .grid import USUAL, kernel_of, tables_of

ALIGNED = 16
"""The kernel takes a bunch in so many particles at a time."""

_ADVANCES = np.array([0.191, 0.085])
"""[cycles] of each mode from kick to kick."""
_SHIFT_PER_KICK, _WAKE_WEIGHT = 0.0065, 3
"""A wake counts more, since it also moves the centroid, which holds most of the action."""
_NATURAL_TIMES, _SYNCHROTRON_PERIODS, _DAMPING_TIMES = 0.125, 0.03, 0.05
_MOST_KICKS, _SCRATCH_ROWS = 128, 11


class Pace(NamedTuple):
    """So many `kicks` come once in so many `turns`."""

    turns: int
    kicks: int

    @staticmethod
    def of(charge: Charge, optics: Optics, ring: Ring) -> "Pace":
        shifts, tune = np.abs(charge.shifts), optics.longitudinal.synchrotron_tune
        interval = min(
            _SHIFT_PER_KICK / (shifts[:2].max() + _WAKE_WEIGHT * shifts[2] + 1e-300),
            max(_NATURAL_TIMES * ring.natural_time, 1),
            max(_SYNCHROTRON_PERIODS / (tune + 1e-300), 1),
            max(_DAMPING_TIMES * (charge.damping_time or np.inf), 1),
            1e4,
        )
        if interval * _MOST_KICKS < 1:
            raise CoolingError(
                f"the charge shifts the tune by {shifts.max():.2g}, which no ring would stand; "
                "check the intensity and the emittances"
            )
        interval *= USUAL.driven / charge.grid.driven
        return Pace(max(1, int(interval)), math.ceil(1 / interval))

    def __str__(self) -> str:
        if self.turns > 1:
            return f"a kick in {self.turns} turns"
        return f"{self.kicks} kicks a turn" if self.kicks > 1 else "a kick a turn"


class Pusher:
    """For bunches whose ζ are like these. It keeps nothing from kick to kick."""

    damped_from = 0
    """The turn on which the damper comes on."""

    def __init__(self, charge: Charge, optics: Optics, ring: Ring, zetas: Floats) -> None:
        self.pace, self._places = (pace := Pace.of(charge, optics, ring)), charge.places
        self._kernel, turns = kernel_of(charge.grid), pace.turns / pace.kicks
        # Half a cycle on, the push that a dispersive offset gives is undone.
        self._halves = (0, 0.5)[: 1 + charge.is_dispersive]
        turns /= len(self._halves)
        self._tunes = np.add(optics.tunes, [ring.tune_shift / 2, 0]) + charge.shifts[:2] / 4
        twiss, length = optics.twiss, optics.circumference
        if optics.bunched:
            length = 2.2 * max(np.abs(zetas - twiss.zeta[0]).max(), 1e-9)
        spacing, beta0 = length / (charge.grid.line - 1), float(optics.line.particle_ref.beta0[0])
        order = [0, 1, 2, 3] if optics.plane == "x" else [2, 3, 0, 1]
        matrix, signs = twiss.W_matrix[0], np.array([1, -1, 1, -1])
        orbit = [
            *(twiss[name][0] for name in ("x", "px", "y", "py", "zeta")),
            twiss.ptau[0] / beta0,
        ]
        into = np.linalg.inv(matrix)[order] * signs[:, None]
        self._damping = -np.expm1(-turns / (charge.damping_time or np.inf))
        carriers = np.mod(optics.tunes, 1) / length
        extent = orbit[5], orbit[4] - length / 2, 1 / length, not optics.bunched
        strengths = turns * charge.perveance * charge.intensity / spacing, bool(charge.wakes)
        numbers = np.r_[  # A `Bunch` of push.h.
            np.column_stack([-into @ orbit, into]).ravel(),
            (matrix[:5, order] * signs).ravel(),
            (*extent, *carriers, *strengths),
        ]
        gains = turns * charge.intensity * np.tile(charge.wake_gains, 2)[:, None]
        wakes = gains * charge.wakes.by_lag(spacing, charge.grid.line, beta0)
        self._arguments = tables_of(charge.grid) | {"numbers": numbers, "wakes": wakes.ravel()}

    def of_bunch(
        self, states: Floats, lost_turn: Integers, weights: Floats, is_still: bool = False
    ) -> Callable[[int], None]:
        """What pushes it in place, on a turn that is due. Its weights add up to 1.

        A bunch that `is_still` has not gone round the ring.
        """
        (turns, kicks), count = self.pace, len(weights)
        own = {"states": states[0], "lost_turn": lost_turn, "weights": weights}
        stride = states.strides[0] // states.itemsize
        kernel = bound(self._kernel, count=count, stride=stride, **own, **self._arguments)

        def push(turn: int) -> None:
            damping, first = self._damping * (turn >= self.damped_from), turn // turns * kicks
            for number, half in product(range(first, first + kicks), self._halves):
                cycles = (half + number * _ADVANCES - turn * self._tunes * (not is_still)) % 1
                place = cycles, self._places[number % len(self._places)], [damping]
                kernel(place=np.concatenate(place), scratch=np.empty(_SCRATCH_ROWS * count))

        return push
