"""A ring, a beam and a model, ready to run schedules."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..backend.contexts import make_context, thread_count
from ..base import checks
from ..base.arrays import Floats
from ..base.exceptions import CoolingError, InputError, suggest
from ..base.progress import Progress, silent
from ..beams.kinds import Beam, GivenBeam
from ..drive.protocols import PaperProtocol
from ..drive.schedule import Schedule, check_schedule
from ..elements import CoolingDipole
from ..ring.cloud import Cloud
from ..ring.measuring import measure
from ..ring.optics import Optics, by_id, check_at_start, check_line, dipoles_off
from ..ring.places import Place, locate
from ..ring.tori import Orbits
from ..tracking.averaged import AveragedModel
from ..tracking.fast import FastModel
from ..tracking.fused import FusedModel
from ..tracking.recurrence import FlowModel, MapModel
from ..tracking.runs import FusedRun, LineRun
from ..tracking.swarm import final_actions, free_orbits
from ..tracking.track import map_parameters
from .recording import Launch, Store, empty_history, record
from .result import History, Result, find_losses

MODELS = ("line", "fast", "flow", "averaged")

_DIPOLE_NAME = "nlcool_simulation_dipole"
KEPT_PARTICLES = 1024


class Simulation:
    """Measures the ring once for a beam, and then runs any number of schedules.

    Args:
        beam: A `Beam`, or the user's own particles at the start of the line.
        action: For particles, the J₀ [m] that Ω₂ and protocols are for. By default their mean.
        model: "line" tracks element by element (fused, for the one-turn map). "fast" is a map
            fitted to the line. "flow" is the paper's continuous Hamiltonian with the map's tune
            and strengths. "averaged" is the reduced Hamiltonian with the ring's Ω₂.
        at, plane, omega2, sideband: As for `install`.
        context: "cpu", "openmp", "opencl" or "cuda".
        threads: By default all cores.
    """

    def __init__(
        self,
        line: xt.Line,
        beam: Beam | xt.Particles,
        *,
        action: float | None = None,
        model: str = "line",
        at: Place = None,
        plane: str = "x",
        omega2: float | None = None,
        sideband: int = 0,
        context: str = "cpu",
        threads: int | None = None,
    ) -> None:
        check_line(line)
        if model not in MODELS:
            raise InputError(f"unknown model {model!r}; {suggest(str(model), MODELS)}")
        self.line, self.model, self.sideband = line, model, checks.sideband(sideband)
        self.threads, self.context = thread_count(threads), make_context(context, threads)
        self._map = map_parameters(line) if plane == "x" else None
        if model == "flow" and self._map is None:
            raise InputError(
                "the flow is defined for the horizontal plane of the one-turn map only; "
                "use the model 'fast' or 'averaged'"
            )
        if action is not None and isinstance(beam, Beam):
            raise InputError("a Beam has an action of its own; drop action=")
        if omega2 is not None:
            omega2 = checks.non_zero("omega2", omega2)
        self._index = locate(line, at)
        self.optics = Optics(line, plane)
        self.beam = beam if isinstance(beam, Beam) else GivenBeam(self.optics, beam, action)
        tune, action = self.optics.tune, self.beam.action
        tori = self.beam.survey(
            self._free_motion() if model == "flow" else self.optics.orbits, tune
        )
        self.measured_omega2 = tori.secant_detuning(action)
        self.ring = measure(self.optics, self._index, action, tori)
        self.ring = replace(self.ring, omega2=omega2 or self.measured_omega2)
        if model == "averaged":
            self.ring = replace(self.ring, tori=self.beam.survey(self._free_motion(), tune))

    @property
    def is_element_by_element(self) -> bool:
        return self.model == "line" and not self._is_planar_map

    @cached_property
    def fused(self) -> FusedModel:
        """The model in a fused kernel: itself, or the fast model in place of a real line."""
        if self.model == "averaged":
            return AveragedModel(self.ring.tune, self.ring.omega2 or 1e-300)
        if self._map and self.model == "flow":
            return FlowModel(*self._map)
        if self._map and self.model == "line" and self._is_planar_map:
            return MapModel(*self._map)
        if isinstance(self.beam, GivenBeam) and _is_mixed(self.beam.given):
            raise CoolingError("the fast model knows only chi = 1; track element by element")
        beam = self.beam.cloud if isinstance(self.beam, GivenBeam) else self.sample(4096)
        return FastModel(self.optics, self.ring, self._index, beam, self.sideband)

    @cached_property
    def liouville_floor(self) -> float:
        return self.beam.floor(self.ring.tori)

    @cached_property
    def true_actions(self) -> Floats:
        """An even sample of the beam's true actions [m]."""
        return np.quantile(self.beam.true_actions(self.ring.tori), (np.arange(256) + 0.5) / 256)

    @property
    def theory_actions(self) -> Floats:
        """The true actions, except that the paper's theory takes its circle for a thin ring."""
        is_circle = isinstance(self.beam, Beam) and self.beam.kind == "circle"
        return np.full(256, self.beam.action) if is_circle else self.true_actions

    def in_fused_model(self) -> "Simulation":
        """This simulation, with the fast model in place of element-by-element tracking."""
        twin = copy(self)
        if self.is_element_by_element:
            twin.model, twin.fused = "fast", self.fused
        return twin

    def sample(self, num_particles: int, seed: int = 0) -> Cloud:
        """The beam in normalised coordinates, on this model's tori."""
        return self.beam.sample(self.optics, self.ring.tori, num_particles, seed)

    def particles(self, num_particles: int | None = None, seed: int = 0) -> xt.Particles:
        """A sample of the beam: by default 1,024 particles, and fewer element by element.

        That is 256, or 64 in a line of 1,000 elements or more. A user's own default to all.
        """
        if isinstance(self.beam, GivenBeam):
            return self.beam.particles(num_particles, seed)
        if num_particles is None:
            few = 256 if len(self.line.element_names) < 1000 else 64
            num_particles = few if self.is_element_by_element else 1024
        return self.optics.particles(self.sample(num_particles, seed))

    def final_actions(self, schedules: Sequence[Schedule], beams: Sequence[Cloud]) -> list[Floats]:
        """The linear actions [m] after each schedule acts on its beam, with NaN for the lost.

        All cases run side by side in the `fused` model.
        """
        states = {id(beam): self.fused.enter(beam) for beam in {id(b): b for b in beams}.values()}
        cases = [
            (self.ring.drive(schedule), beam, states[id(beam)])
            for schedule, beam in zip(schedules, beams, strict=True)
        ]
        return final_actions(self.fused, cases, context=self.context, threads=self.threads)

    def run(
        self,
        schedule: Schedule,
        particles: xt.Particles | None = None,
        *,
        stride: int | None = None,
        kept_particles: int = KEPT_PARTICLES,
        progress: Progress = silent,
        checkpoint: Store | None = None,
        refuse_unfitted: bool = True,
    ) -> Result:
        """Track a beam through the whole schedule. The line and the particles stay as they were.

        Args:
            particles: By default `self.particles()`.
            stride: Turns between samples of the history. By default there are about 200.
            kept_particles: At most so many particles have their coordinates in the history.
            checkpoint: An element-by-element run saves itself there, and resumes from there.
            refuse_unfitted: If False, particles that leave the fast model's range count as lost.
        """
        check_schedule(schedule)
        if isinstance(schedule, PaperProtocol):
            schedule.time_for(self.ring.omega2)
        before = self.particles() if particles is None else particles
        check_at_start(before)
        before = raw.on_host(before)
        start = self.optics.normalise(before)
        history = empty_history(before, schedule.num_turns, stride, kept_particles)
        checkpoint = checkpoint if self.is_element_by_element else None
        key = self._key(schedule, start, history) if checkpoint else ""
        with self.launcher(schedule, before) as (launch, names):
            run = record(launch, before, history, progress, checkpoint, key)
            after, end = run.particles(), run.cloud()
        losses = find_losses(before, after, names)
        details: dict[str, Any] = {"measured_omega2": self.measured_omega2}
        if self.model == "fast" and isinstance(self.fused, FastModel):
            details["fast_model_fit"] = asdict(self.fused.fit)
            if len(losses.turn) and refuse_unfitted:
                raise CoolingError(
                    f"{len(losses.turn)} particles pass the action {self.fused.fit.reach:.3g} m, "
                    "beyond which the fast model does not fit; use the model 'line'"
                )
        return Result(
            model=self.model,
            ring=self.ring,
            schedule=schedule,
            sideband=self.sideband,
            before=before,
            after=after,
            points_before=start.driven,
            points_after=end.driven,
            history=history,
            losses=losses,
            theory_actions=self.theory_actions,
            liouville_floor=self.liouville_floor,
            details=details,
        )

    @contextmanager
    def launcher(
        self, schedule: Schedule, beam: xt.Particles
    ) -> Iterator[tuple[Launch, list[str]]]:
        """A way to start this beam under the schedule, and the names of the elements it passes."""
        ring = self.ring
        if self.model != "line" and _is_mixed(beam):
            raise InputError(f"the model {self.model!r} knows only chi = 1; use the model 'line'")
        if self.model != "line" or (self._is_planar_map and self._is_planar(beam)):
            launch = partial(FusedRun, self.fused, ring.drive(schedule), self.optics)
            names = self.line.element_names[-1:] if self.model == "line" else []
            yield partial(launch, context=self.context, threads=self.threads), list(names)
            return
        line = self.line
        if lines.context_of(line) is not self.context and not (
            lines.is_serial(lines.context_of(line)) and lines.is_serial(self.context)
        ):
            line = lines.copy_line(line, self.context)
        living = raw.read(beam, "state") > 0
        dipole = CoolingDipole(
            schedule,
            tune=ring.tune,
            omega2=ring.omega2,
            beta=ring.beta,
            circumference=ring.circumference,
            plane=ring.plane,
            sideband=self.sideband,
            start_turn=raw.read(beam, "at_turn")[living].min(),
        )
        with dipoles_off(line):
            lines.put_element(line, _DIPOLE_NAME, dipole, self._index)
            try:
                yield (
                    lambda p: LineRun(line, self.optics, p, self.threads),
                    list(line.element_names),
                )
            finally:
                lines.put_element(line, _DIPOLE_NAME, None)

    @cached_property
    def _is_planar_map(self) -> bool:
        """Whether the fused map can stand for the line, with this beam."""
        return self._map is not None and self._is_planar(self.particles(256))

    def _is_planar(self, particles: xt.Particles) -> bool:
        cloud = self.optics.normalise(particles)
        return not (np.nan_to_num([cloud.other, cloud.zeta]).any() or _is_mixed(particles))

    def _free_motion(self) -> Orbits:
        return lambda start, num_turns: free_orbits(self.fused, start, num_turns)

    def _key(self, schedule: Schedule, start: Cloud, history: History) -> str:
        """A digest of all that decides the course of a run. The tori stand for the lattice."""
        arrays = (
            self.ring.drive(schedule).segments,
            self.ring.tori.harmonics,
            *start,
            history.turns,
        )
        digest = hashlib.sha256(f"{self.sideband} {self.ring} {history.points.shape}".encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def _is_mixed(particles: xt.Particles) -> bool:
    return bool(np.any(raw.read(particles, "chi")[by_id(particles)] != 1))
