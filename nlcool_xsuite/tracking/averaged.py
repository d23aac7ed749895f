"""The averaged Hamiltonian H = (X² + Y²)² − λ(X² + Y²) + μX, in the time Ω₂t/8."""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Floats
from ..drive.mapping import Drive
from ..ring.cloud import Cloud
from .fused import FusedModel, Sampler
from .kernels import Program


class AveragedModel(FusedModel):
    """Its tori are circles, its tune is linear in the action, and it loses nothing."""

    program = Program("averaged.h", 2)
    cost = 12
    samples_per_step = 2
    lead = 0.5

    def __init__(self, tune: float, omega2: float) -> None:
        self.tune = tune
        # The aperture is out of reach, where the twist would be thousands of radians a turn.
        self._unit = 64 / abs(omega2) ** 0.5
        self.coefficients = np.array([omega2 * self._unit**2 / 4])
        self.kick_gain = -1 / (4 * self._unit)

    def enter(self, cloud: Cloud) -> Floats:
        return np.array([cloud.driven.real, cloud.driven.imag]) / self._unit

    def leave(self, state: Floats, start: Cloud, drive: Drive | None, turn: int) -> Cloud:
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
