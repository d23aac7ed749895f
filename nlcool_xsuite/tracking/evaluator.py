"""Trying schedules on a sample of the beam, in rings that are a little off."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..base.arrays import Floats, Integers
from ..beams.outcome import Outcome
from ..beams.replicas import independent_labels, replica_labels
from ..drive.mapping import Drive
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates
from ..ring.measuring import Ring
from .batch import Batch, survivors
from .errors import Errors
from .model import ModelInputs
from .reduced import ReducedModel
from .resonant import ResonantModel
from .trials import End, ends

_NONE = Errors()


class Modelled(Protocol):
    """What schedules are tried on. A `Simulation` is one."""

    inputs: ModelInputs
    liouville_floor: float
    mixed_floor: float

    @property
    def true_actions(self) -> Floats: ...

    @property
    def ring(self) -> Ring: ...

    @property
    def reduced(self) -> ReducedModel: ...

    @property
    def resonant(self) -> ResonantModel: ...

    def sample(self, num_particles: int, seed: int = 0) -> Coordinates: ...


def outcome_of(
    start: Coordinates,
    end: End,
    num_turns: int,
    inputs: ModelInputs,
    labels: Integers | None = None,
) -> Outcome:
    """With a collimator, a reduced model loses particles nowhere else."""
    lost = np.isfinite(start.driven) & ~np.isfinite(end.actions)
    lost_at = np.where(lost, end.lost_turn / num_turns, np.nan)
    labels = independent_labels(start.weight) if labels is None else labels
    return Outcome(
        start.actions, end.actions, start.weight, lost_at, lost & bool(inputs.cut), labels
    )


class Evaluator:
    """A fixed sample of the beam, or one of so many particles, in a form of a reduced model."""

    def __init__(
        self,
        simulation: Modelled,
        sample: int | Coordinates,
        seed: int = 0,
        model: ReducedModel | None = None,
        replicas: int = 1,
    ) -> None:
        self.simulation, self._model = simulation, model or simulation.reduced
        self.sample = sample if isinstance(sample, Coordinates) else simulation.sample(sample, seed)
        self._labels = replica_labels(self.sample.size, replicas)
        self._states: dict[ReducedModel, Floats] = {}

    def population(self, schedules: Sequence[Schedule], errors: Errors) -> Outcome:
        """With a row of `after` for each schedule. All are as long, and the step stays as it is."""
        inputs = self.simulation.inputs
        (model, *_), drives = zip(*(self._met(each, errors) for each in schedules), strict=True)
        states, turns = [self._state(model)] * len(drives), drives[0].num_turns
        batch = Batch(model, states, drives, context=inputs.context, threads=inputs.threads)
        batch.advance(turns)
        found, lost_turn = map(np.array, zip(*batch.read(), strict=True))
        actions = model.population_actions(
            survivors(found, lost_turn[:, None]), self.sample, drives
        )
        return self._outcome(model, End(actions, lost_turn), turns)

    def outcomes(
        self, schedule: Schedule, rings: Sequence[Errors] = (_NONE,), real: Errors = _NONE
    ) -> list[Outcome]:
        """In each ring, whose errors count from `real`. Like rings run side by side."""
        inputs, found = self.simulation.inputs, dict[int, Outcome]()
        met = [self._met(schedule, real + errors) for errors in rings]
        for model in dict.fromkeys(model for model, _ in met):
            drives = {index: drive for index, (own, drive) in enumerate(met) if own is model}
            packed = [(drive, self.sample, self._state(model)) for drive in drives.values()]
            last = ends(model, packed, context=inputs.context, threads=inputs.threads)
            for (index, drive), end in zip(drives.items(), last, strict=True):
                found[index] = self._outcome(model, end, drive.num_turns, self._labels)
        return [found[index] for index in range(len(rings))]

    def _outcome(
        self, model: ReducedModel, end: End, num_turns: int, labels: Integers | None = None
    ) -> Outcome:
        """A bunch that was kicked counts with the actions that it has once it has spread out."""
        found = outcome_of(self.sample, end, num_turns, self.simulation.inputs, labels)
        if self.simulation.ring.delay is None:
            return found
        return found._replace(before=model.actions(self._state(model), self.sample, None, 0))

    def _met(self, schedule: Schedule, errors: Errors) -> tuple[ReducedModel, Drive]:
        model, felt = self._model.meeting(errors, schedule, self.simulation.ring)
        return model, self.simulation.ring.felt_drive(felt)

    def _state(self, model: ReducedModel) -> Floats:
        if model not in self._states:
            self._states[model] = model.enter(self.sample)
        return self._states[model]
