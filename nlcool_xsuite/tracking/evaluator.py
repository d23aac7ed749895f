"""Trying schedules on a sample of the beam, in rings that are a little off."""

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
from ..ring.coordinates import Coordinates
from ..ring.measuring import Ring
from .batch import Batch, survivors
from .model import ModelInputs
from .reduced import ReducedModel
from .resonant import ResonantModel
from .trials import End, ends


@dataclass(frozen=True)
class Errors:
    """By how much the real machine may differ from the one that a schedule was made for.

    Args:
        tune: The real tune, less the assumed one. By default 0.
        omega2: The relative error of the detuning Ω₂. By default 0.
        kick: The relative error of the dipole's calibration. By default 0.
    """

    tune: float = 0.0
    omega2: float = 0.0
    kick: float = 0.0

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            if abs(checks.finite(f"the {name} error", getattr(self, name))) >= 0.5:
                raise InputError(f"the {name} error must be below 0.5; it is not a percentage")

    def spanned(self, tune_points: int, shift: float = 0.0) -> list["Errors"]:
        """Internal: rings that span ± these errors, with a line of tunes at each corner.

        Args:
            shift: Moves the inner tunes, by this share of their spacing.
        """
        tunes, spacing = np.linspace(-self.tune, self.tune, tune_points, retstep=True)
        tunes[1:-1] += shift * spacing
        corners = product(*({-size, size} for size in (self.omega2, self.kick)))
        spread = [Errors(tune, *corner) for corner in sorted(corners) for tune in tunes]
        return list(dict.fromkeys([Errors(), *spread]))

    def applied(self, schedule: Schedule, ring: Ring) -> Schedule:
        """Internal: what does to the assumed machine as the schedule does to this one.

        In the averaged theory a higher tune is a lower drive frequency, and a stronger Ω₂ is a
        longer, weaker and narrower sweep. The beam, the apertures and the collimator stay as they
        are.
        """
        if not (self.tune or self.omega2 or self.kick):
            return schedule
        (turns, lambdas, mus), scale = schedule.knots, 1 + self.omega2
        lambdas = (lambdas - 8 * np.pi * self.tune / ring.omega2) / scale
        turns = turns / turns[-1] * max(1, round(scale * turns[-1]))
        return Schedule(lambdas, mus * (1 + self.kick) / scale, turns=turns, action=schedule.action)

    @property
    def condition(self) -> str:
        """Internal: the errors in words, as the start of a sentence."""
        sizes = {"the tune": self.tune, "Ω₂": self.omega2, "the kick": self.kick}
        named = [f"{name} off by {size:+.2g}" for name, size in sizes.items() if size]
        return f"with {' and '.join(named)}, " if named else ""


class Modelled(Protocol):
    """What schedules are tried on. A `Simulation` is one."""

    inputs: ModelInputs
    liouville_floor: float

    @property
    def true_actions(self) -> Floats: ...

    @property
    def ring(self) -> Ring: ...

    @property
    def reduced(self) -> ReducedModel: ...

    @property
    def resonant(self) -> ResonantModel: ...

    def sample(self, num_particles: int, seed: int = 0) -> Coordinates: ...


def outcome_of(start: Coordinates, end: End, num_turns: int, inputs: ModelInputs) -> Outcome:
    """With a collimator, a reduced model loses particles nowhere else."""
    lost = np.isfinite(start.driven) & ~np.isfinite(end.actions)
    lost_at = np.where(lost, end.lost_turn / num_turns, np.nan)
    return Outcome(start.actions, end.actions, start.weight, lost_at, lost & bool(inputs.cut))


class Evaluator:
    """A fixed sample of the beam, or one of so many particles, in a form of a reduced model."""

    def __init__(
        self,
        simulation: Modelled,
        sample: int | Coordinates,
        seed: int = 0,
        model: ReducedModel | None = None,
    ) -> None:
        self.simulation, self._model = simulation, model or simulation.reduced
        self.sample = sample if isinstance(sample, Coordinates) else simulation.sample(sample, seed)
        self._state = self._model.enter(self.sample)

    def population(self, schedules: Sequence[Schedule], errors: Errors) -> Outcome:
        """With a row of `after` for each schedule. All are as long, and the step stays as it is."""
        inputs, ring, model = self.simulation.inputs, self.simulation.ring, self._model
        drives = [ring.felt_drive(errors.applied(schedule, ring)) for schedule in schedules]
        states, turns = [self._state] * len(drives), drives[0].num_turns
        batch = Batch(model, states, drives, context=inputs.context, threads=inputs.threads)
        batch.advance(turns)
        found, lost_turn = map(np.array, zip(*batch.read(), strict=True))
        actions = model.population_actions(
            survivors(found, lost_turn[:, None]), self.sample, drives
        )
        return outcome_of(self.sample, End(actions, lost_turn), turns, inputs)

    def outcomes(self, cases: Sequence[tuple[Schedule, Errors]]) -> list[Outcome]:
        inputs, ring = self.simulation.inputs, self.simulation.ring
        drives = [ring.felt_drive(errors.applied(schedule, ring)) for schedule, errors in cases]
        packed = [(drive, self.sample, self._state) for drive in drives]
        found = ends(self._model, packed, context=inputs.context, threads=inputs.threads)
        pairs = zip(drives, found, strict=True)
        return [outcome_of(self.sample, end, drive.num_turns, inputs) for drive, end in pairs]
