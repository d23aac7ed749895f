"""Trying schedules on a sample of the beam, in machines that are a little off.

Each error is applied to the drive or the beam in a form that the averaged Hamiltonian cannot
tell from the real one. So one reduced model serves them all, with every case in one batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Protocol

import numpy as np

from ..base import checks
from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..beams.outcome import Outcome
from ..drive.schedule import Schedule
from ..ring.cloud import Cloud
from ..ring.measuring import Ring
from ..tracking.fused import FusedModel
from ..tracking.model import ModelInputs
from ..tracking.trials import End, ends


@dataclass(frozen=True)
class Errors:
    """By how much the real machine differs from the one that the schedule was made for.

    Args:
        tune: The real tune, less the assumed one.
        omega2: The relative error of Ω₂.
        kick: The relative error of the dipole's calibration.
    """

    tune: float = 0.0
    omega2: float = 0.0
    kick: float = 0.0

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            if abs(checks.finite(f"the {name} error", getattr(self, name))) >= 0.5:
                raise InputError(f"the {name} error must be below 0.5; it is not a percentage")

    def spanned(self, tune_points: int) -> list["Errors"]:
        """Machines that span ± these errors: a line of tunes, at each corner of the other two."""
        tunes = np.linspace(-self.tune, self.tune, tune_points) if self.tune else [0.0]
        corners = product(*({-size, size} for size in (self.omega2, self.kick)))
        spread = [Errors(tune, *corner) for corner in sorted(corners) for tune in tunes]
        return list(dict.fromkeys([Errors(), *spread]))


class Modelled(Protocol):
    """What schedules are tried on. A `Simulation` is one."""

    inputs: ModelInputs
    liouville_floor: float

    @property
    def true_actions(self) -> Floats: ...

    @property
    def ring(self) -> Ring: ...

    @property
    def fused(self) -> FusedModel: ...

    def sample(self, num_particles: int, seed: int = 0) -> Cloud: ...


def outcome_of(start: Cloud, end: End, num_turns: int, inputs: ModelInputs) -> Outcome:
    """With a collimator, a reduced model loses particles nowhere else."""
    lost = np.isfinite(start.driven) & ~np.isfinite(end.actions)
    lost_at = np.where(lost, end.lost_turn / num_turns, np.nan)
    return Outcome(start.actions, end.actions, start.weight, lost_at, lost & bool(inputs.cut))


class Evaluator:
    """A fixed sample of the beam, in the simulation's reduced model or in a form of it."""

    def __init__(
        self,
        simulation: Modelled,
        num_particles: int,
        seed: int = 0,
        model: FusedModel | None = None,
    ) -> None:
        self.simulation, self._model = simulation, model or simulation.fused
        self._sample = simulation.sample(num_particles, seed)
        self._beams: dict[float, tuple[Cloud, Floats]] = {}

    def outcomes(self, cases: Sequence[tuple[Schedule, Errors]]) -> list[Outcome]:
        inputs = self.simulation.inputs
        packed = [
            (inputs.ring.felt_drive(self._as_felt(schedule, errors)), *self._beam(errors.omega2))
            for schedule, errors in cases
        ]
        found = ends(self._model, packed, context=inputs.context, threads=inputs.threads)
        outcomes = []
        for (drive, beam, _), end, (_, errors) in zip(packed, found, cases, strict=True):
            outcome, scale = outcome_of(beam, end, drive.num_turns, inputs), 1 + errors.omega2
            outcomes.append(
                outcome._replace(before=outcome.before / scale, after=outcome.after / scale)
            )
        return outcomes

    def _as_felt(self, schedule: Schedule, errors: Errors) -> Schedule:
        if errors == Errors():
            return schedule
        turns, lambdas, mus = schedule.knots
        # A higher tune is a lower drive frequency. A stronger Ω₂ is a larger beam and kick.
        shift = 8 * np.pi * errors.tune / self.simulation.ring.omega2
        gain = (1 + errors.kick) * (1 + errors.omega2) ** 0.5
        return Schedule(lambdas - shift, mus * gain, turns=turns)

    def _beam(self, omega2_error: float) -> tuple[Cloud, Floats]:
        if omega2_error not in self._beams:
            beam, tori = self._sample, self.simulation.ring.tori
            if omega2_error:
                straight, free = tori.split(beam)
                beam = tori.join(straight * (1 + omega2_error) ** 0.5, free, beam)
            self._beams[omega2_error] = beam, self._model.enter(beam)
        return self._beams[omega2_error]
