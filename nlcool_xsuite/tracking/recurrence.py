"""The one-turn map and the paper's continuous flow, which share the kernel of recurrence.h."""

import numpy as np

from ..base.arrays import Floats
from ..drive.mapping import Drive
from ..ring.cloud import Cloud
from .fused import FusedModel
from .kernels import Program

FLOW_STEPS = 40
"""Steps a turn. The error of Ω₂ is 0.15 (ω₀/steps)², which is 6e-4 at Q = 0.414."""


class MapModel(FusedModel):
    """A kick −k₃x² − k₄x³ and a rotation, in the horizontal plane."""

    def __init__(self, tune: float, k3: float, k4: float, aperture: float) -> None:
        self.tune = tune
        self._unit = aperture / 2
        self._angle = 2 * np.pi * tune / self.steps_per_turn
        impulse = np.sin(self._angle) / self.steps_per_turn
        self.program = Program("recurrence.h", 2, (("OCTUPOLE", int(k4 != 0)),))
        self.kick_gain = impulse / self._unit
        self.coefficients = np.array(
            [2 * np.cos(self._angle), -impulse * k3 * self._unit, -impulse * k4 * self._unit**2]
        )

    def enter(self, cloud: Cloud) -> Floats:
        at_kick = cloud.driven * np.exp(1j * self.lead * self._angle) / self._unit
        return np.array([at_kick.real, (at_kick * np.exp(-1j * self._angle)).real])

    def leave(self, state: Floats, start: Cloud, drive: Drive | None, turn: int) -> Cloud:
        x, last = state
        at_kick = x + 1j * ((last - np.cos(self._angle) * x) / np.sin(self._angle))
        return start._replace(driven=at_kick * (self._unit * np.exp(-1j * self.lead * self._angle)))


class FlowModel(MapModel):
    """H = ω₀(x² + p²)/2 + k₃x³/3 + k₄x⁴/4 + εx cos ψ, split into exact rotations and kicks."""

    lead = 0.5

    def __init__(
        self, tune: float, k3: float, k4: float, aperture: float, steps: int = FLOW_STEPS
    ) -> None:
        self.steps_per_turn = self.cost = steps
        super().__init__(tune, k3, k4, aperture)
