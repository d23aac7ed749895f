"""What a model must provide to run in the fused loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ..base.arrays import Floats
from ..drive.mapping import Drive
from ..ring.cloud import Cloud
from .kernels import Program, sample_kernel

Sampler = Callable[[int, int, Floats], None]
"""Fills one row of an array for each drive, given the first step and the number of steps."""


class FusedModel(ABC):
    """A turn as a few arithmetic steps on a state, with the aperture scaled to 2."""

    program: Program
    coefficients: Floats
    tune: float
    cost: float = 1
    """Of a particle-turn, roughly, in units of the one-turn map's."""
    steps_per_turn: int = 1
    samples_per_step: int = 1
    lead: float = 0.0
    """The share of a step that passes before its kick."""
    kick_gain: float
    """From a normalised kick [√m] to the kernel's sample."""

    @abstractmethod
    def enter(self, cloud: Cloud) -> Floats:
        """The state, a column for each particle, of a beam at the start of the line and drive."""

    @abstractmethod
    def leave(self, state: Floats, start: Cloud, drive: Drive | None, turn: int) -> Cloud:
        """The inverse of `enter`, on this turn. What the model does not move comes from `start`."""

    @property
    def key(self) -> Hashable:
        """Equal for models whose cases can share a batch."""
        return self.program, self.coefficients.tobytes(), self.kick_gain, self.tune

    def sampler(self, drives: Sequence[Drive], scale: float) -> Sampler:
        """The kicks of these drives, times `scale`."""
        tables = np.concatenate([drive.segments for drive in drives])
        bounds = np.cumsum([0, *(len(drive.segments) for drive in drives)])
        gains = scale * self.kick_gain * np.sqrt([drive.beta for drive in drives])
        kernel = sample_kernel()

        def sample(first_step: int, num_steps: int, rows: Floats) -> None:
            kernel(
                tables=tables,
                bounds=bounds,
                gains=gains,
                num_drives=len(drives),
                first_step=first_step,
                num_steps=num_steps,
                rate=self.steps_per_turn,
                lead=self.lead,
                stride=rows.shape[1],
                kicks=rows,
            )

        return sample
