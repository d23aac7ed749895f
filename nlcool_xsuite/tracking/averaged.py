"""The averaged Hamiltonian H = (X² + Y²)² − λ(X² + Y²) + μX, in the time Ω₂t/8."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import numpy as np

from ..base.arrays import Floats
from ..drive.mapping import Drive
from ..ring.action_scan import Orbits
from ..ring.coordinates import Coordinates
from ..ring.measuring import Ring
from ..ring.tori import Tori
from .batch import Sampler
from .kernels import Program
from .model import ModelInputs
from .reduced import ReducedModel
from .trials import free_orbits


class AveragedModel(ReducedModel):
    """Its tori are circles, its tune is linear in the action, and only a collimator stops it."""

    name = "averaged"
    leaves_out = "all of the ring but its tune and Ω₂"
    program = Program("averaged.h", 2)
    cost = 12
    samples_per_step = 2
    lead = 0.5
    is_rotating = True

    @classmethod
    def own_tori(cls, ring: Ring, find_tori: Callable[[Orbits], Tori]) -> Tori:
        return find_tori(partial(free_orbits, cls(ring.tune, ring.omega2)))

    @classmethod
    def of(cls, inputs: ModelInputs) -> Self:
        return cls(inputs.ring.tune, inputs.ring.omega2, inputs.cut)

    def __init__(self, tune: float, omega2: float, cut: float | None = None) -> None:
        omega2 = omega2 or 1e-300
        self.tune = tune
        # The aperture is out of reach, where the twist would be thousands of radians a turn.
        self._unit = 64 / abs(omega2) ** 0.5
        self.coefficients = np.array([omega2 * self._unit**2 / 4])
        self.kick_gain = -1 / (4 * self._unit)
        if cut:
            self.program = Program("averaged.h", 3, (("WATCHED", 2),))
            self.coefficients = np.append(self.coefficients, 2 * (self._unit / cut) ** 2)

    def enter(self, normalised: Coordinates) -> Floats:
        rows = [normalised.driven.real, normalised.driven.imag, np.zeros(normalised.size)]
        return np.array(rows[: self.program.num_states]) / self._unit

    def leave(
        self, state: Floats, start: Coordinates, drive: Drive | None, turn: int
    ) -> Coordinates:
        frame = 2 * np.pi * self.tune * turn if drive is None else drive.phase(turn)
        return start._replace(driven=(state[0] + 1j * state[1]) * self._unit * np.exp(1j * frame))

    def sampler(self, drives: Sequence[Drive], scale: float) -> Sampler:
        def sample(first_step: int, num_steps: int, rows: Floats) -> None:
            times = first_step + self.lead + np.arange(num_steps)
            for drive, row in zip(drives, rows, strict=True):
                gain = scale * self.kick_gain * drive.kick_per_mu * drive.beta**0.5
                row[0 : 2 * num_steps : 2] = np.pi * (self.tune - drive.drive_tune(times))
                row[1 : 2 * num_steps : 2] = gain * drive.schedule(times)[1]

        return sample
