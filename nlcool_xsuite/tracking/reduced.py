"""The reduced models, whose turn is a few arithmetic steps in one shared loop."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import xtrack as xt

from ..backend import raw
from ..backend.kernels import ALIVE
from ..base.arrays import Floats, Integers
from ..base.exceptions import InputError
from ..drive.mapping import Drive, segment_tables
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates
from ..ring.measurement_copy import dynamics
from ..ring.measuring import Ring
from .batch import Batch, Sampler, survivors
from .errors import Errors
from .kernels import Program, sample_kernels
from .model import COLLIMATOR, Model, ModelInputs, Run

_OUT_OF_RANGE = -1


class ReducedModel(Model):
    """Its state is scaled so that the aperture is at 2."""

    program: Program
    coefficients: Floats
    tune: float
    cost: float = 1
    steps_per_turn: float = 1
    samples_per_step: int = 1
    takes_ceiling: ClassVar[bool] = False
    """Whether it keeps below `ModelInputs.ceiling`."""
    is_rotating: bool = False
    """Whether its first two states are in the drive's frame. `enter` takes that at the phase 0."""
    lead: float = 0.0
    """The share of a step that passes before its kick."""
    kick_gain: float
    """From a normalised kick [√m] to the kernel's sample."""

    @abstractmethod
    def enter(self, normalised: Coordinates) -> Floats:
        """The state, a column for each particle, of a beam at the start of the line and drive."""

    @abstractmethod
    def leave(
        self, state: Floats, start: Coordinates, drive: Drive | None, turn: int
    ) -> Coordinates:
        """The inverse of `enter`, on this turn. What the model does not move comes from `start`."""

    def actions(self, state: Floats, start: Coordinates, drive: Drive | None, turn: int) -> Floats:
        """The linear actions [m] of `leave`, or their means over each torus if that is quicker."""
        return self.leave(state, start, drive, turn).actions

    def population_actions(
        self, states: Floats, start: Coordinates, drives: Sequence[Drive]
    ) -> Floats:
        """`actions` of one beam at the end of each of these drives."""
        pairs = zip(states, drives, strict=True)
        return np.array([self.actions(state, start, each, each.num_turns) for state, each in pairs])

    def meeting(self, errors: Errors, schedule: Schedule, ring: Ring) -> tuple[Self, Schedule]:
        if errors.chromaticity:
            raise InputError(f"the model {self.name!r} has no chromaticity to be off")
        return self, errors.applied(schedule, ring)

    def steps_until(self, turn: int) -> int:
        return int(self.steps_per_turn) * turn

    def refined(self) -> Self | None:
        """The model at half its step, if it has a step to choose."""
        return None

    def coarsened(self) -> Self:
        """At up to twice its step, likewise. That is enough to rank slow schedules roughly."""
        return self

    def suited_to(self, drive: Drive) -> Self:
        """The model at a step that follows this drive, if it has a step to choose."""
        return self

    def for_search(self) -> Self:
        """The model in whatever form is quickest for comparing many schedules."""
        return self

    @property
    def details(self) -> dict[str, Any]:
        return {}

    @property
    def key(self) -> Hashable:
        """Equal for models whose cases can share a batch."""
        return self.program, self.coefficients.tobytes(), self.kick_gain, self.tune

    @classmethod
    def check(cls, inputs: ModelInputs) -> None:
        if found := dynamics(inputs.line):
            raise InputError(
                f"the model {cls.name!r} cannot represent {' or '.join(found)}; "
                "use the model 'line'"
            )

    def check_beam(self, particles: xt.Particles, normalised: Coordinates) -> None:
        """Refuse particles that the model cannot represent."""
        if np.any(raw.living(particles, "chi") != 1):
            raise InputError(f"the model {self.name!r} knows only chi = 1; use the model 'line'")

    def launch(
        self, inputs: ModelInputs, schedule: Schedule, particles: xt.Particles, done: int = 0
    ) -> Run:
        assert done <= 0, "only a run element by element is ever resumed"
        return ReducedRun(self, inputs, inputs.ring.felt_drive(schedule), particles)

    def sampler(self, drives: Sequence[Drive], scale: float) -> Sampler:
        """The kicks of these drives, times `scale`."""
        return self._sampler("sample_kicks", drives, scale, lead=self.lead)

    def _sampler(self, name: str, drives: Sequence[Drive], scale: float, **own: float) -> Sampler:
        bounds = np.cumsum([0, *(len(drive.schedule.knots.turns) for drive in drives)])
        tables = segment_tables(drives)
        gains = scale * self.kick_gain * np.sqrt([drive.beta for drive in drives])
        kernel = sample_kernels()[name]

        def sample(first_step: int, num_steps: int, rows: Floats) -> None:
            kernel(
                tables=tables,
                bounds=bounds,
                gains=gains,
                num_drives=len(drives),
                first_step=first_step,
                num_steps=num_steps,
                rate=self.steps_per_turn,
                stride=rows.shape[1],
                kicks=rows,
                **own,
            )

        return sample


class ReducedRun:
    def __init__(
        self, model: ReducedModel, inputs: ModelInputs, drive: Drive, particles: xt.Particles
    ) -> None:
        self._model, self._drive, self._optics = model, drive, inputs.site.optics
        self._before, self._start = particles, self._optics.normalise(particles)
        model.check_beam(particles, self._start)
        state = model.enter(self._start)
        self._batch = Batch(model, [state], [drive], context=inputs.context, threads=inputs.threads)
        self.element_names = [COLLIMATOR] if inputs.cut else []
        self.details, self._turn = model.details, -drive.delay

    def advance(self, num_turns: int) -> None:
        """A model has waited for the delay as it takes the beam in."""
        self._turn += num_turns
        self._batch.advance(max(self._turn, 0) - self._batch.turn)

    def normalised(self) -> Coordinates:
        state = survivors(*self._batch.read()[0])
        return self._model.leave(state, self._start, self._drive, self._turn)

    def particles(self) -> xt.Particles:
        state, lost_turn = self._batch.read()[0]
        tracked = np.isfinite(self._start.driven)
        normalised = self._model.leave(state, self._start, self._drive, self._batch.turn).take(
            tracked
        )
        moved, after = self._optics.particles(normalised), raw.on_host(self._before)
        slots, alive = raw.by_id(after)[tracked], lost_turn[tracked] == ALIVE
        names = ("x", "px", "y", "py", "zeta", "pzeta", "delta", "rpp", "rvv")
        updates = {name: raw.read(moved, name) for name in names}
        turns: Integers = np.where(alive, self._batch.turn, lost_turn[tracked])
        turns += self._drive.delay
        updates["at_turn"] = raw.read(after, "at_turn")[slots] + turns
        updates["state"] = np.where(alive, raw.read(after, "state")[slots], _OUT_OF_RANGE)
        raw.update(after, slots, updates)
        return after
