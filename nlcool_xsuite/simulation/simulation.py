"""A ring, a beam and a model, ready to run schedules."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import xtrack as xt

from ..backend import raw
from ..backend.contexts import make_context, thread_count
from ..base import checks
from ..base.arrays import Floats, Integers
from ..base.exceptions import InputError
from ..base.progress import Progress, silent
from ..base.spreading import GOLDEN
from ..beams.given import GivenBeam
from ..beams.kinds import Beam
from ..beams.outcome import Collimation
from ..beams.replicas import REPLICAS, replica_labels
from ..collective.charge import Charge, Forces, Sizes
from ..collective.grid import FINE
from ..drive.plan import Plan, following
from ..drive.protocols import PaperProtocol
from ..drive.schedule import Schedule, check_schedule, checked_delay
from ..drive.tune_curve import TuneCurve
from ..lattice.maps import gain, needless
from ..ring.coordinates import Coordinates
from ..ring.guards import check_at_start, no_length
from ..ring.instruments import Instruments
from ..ring.kicker import FirstKick, Kicker
from ..ring.known import Known
from ..ring.measurement_copy import dynamics, tracked_copy
from ..ring.measuring import Ring, Site
from ..ring.places import Place
from ..tracking.errors import Errors
from ..tracking.line import FastModel, LineModel
from ..tracking.model import Model, ModelInputs
from ..tracking.models import model_named
from ..tracking.neglected import Source
from ..tracking.recording import KEPT_PARTICLES, Store
from ..tracking.reduced import ReducedModel
from ..tracking.resonant import ResonantModel
from ..tracking.trials import ends
from .cleaning import goal_for
from .limits import Limits
from .playing import Scenario, play
from .result import Result
from .safety import with_safety
from .settling import Settled, settle, stand_in
from .verifying import Trial, fitting

_SAMPLE = 4096
_MAPPED_PARTICLES, _MOST_DOUBLINGS = 16384, 5
_BUNCHES, _FEWEST_BUNCHES, _BUNCH = 8, 4, 2048
_LOCKED_PARTICLES, _CHEAP = 4096, 400
_USUAL_NATURAL_TIMES = 2000


class Simulation:
    """A ring and a beam, measured once and ready to run any number of schedules.

    Args:
        line: The ring, with a reference particle. It is copied, and stays as it was.
        beam: A `Beam`, or your own particles at the start of the line.
        action: For particles, the J₀ [m] at which the detuning is taken. By default their mean.
        model: "line" (the default) tracks through the lattice. "resonant" takes steps of many turns
            in the true action and angle. "fast" is the line's maps with no particle by element.
            "flow" is the paper's continuous Hamiltonian, for the one-turn map only. "averaged" is
            the paper's averaged one, with the ring's Ω₂.
        at: The dipole's place, as an element's name or a position [m]. By default the start.
        plane: The plane that is driven, "x" (the default) or "y".
        omega2: The detuning Ω₂ = 2π dQ/dJ [rad/turn/m] that the drive assumes. By default measured.
        sideband: The betatron line n + Q that is driven, so −1 selects 1 − Q. By default 0.
        context: Where to compute: "cpu" (the default), "openmp", "opencl" or "cuda".
        threads: How many to use. By default one for each core. The result does not depend on it.
        collimation: Puts a collimator at the dipole, to clean a halo. By default it cools.
        tune_curve: A known drift or ripple of the ring's tune. By default there is none.
        intensity: The population of a bunch [particles], or of a coasting beam, which then acts on
            itself. By default it has no charge.
        max_lost: The share of the beam that may lie beyond the ring's aperture, and the default for
            `run`. By default none may.
        maps: Whether the model "line" takes most particles through symplectic maps, where those
            agree with the elements and save time. By default True.
        delay: The time [turns] from the beam's kick to the pulse, whose phase is locked to that
            kick. A kicked `Beam` is then the real bunch, and your own particles start as they
            stand. By default the beam has decohered, and no phase is known.
        kick_at: The first kicker's place, as a name or a position [m]. By default the dipole's.
        space_charge: Whether that of the intensity is tracked. By default True.
        wake: One of xwakes' wakes, for the ring's mean β. Its dipolar and quadrupolar parts act
            within the bunch. By default there is none.
        damping_time: That of a damper in both planes [turns]. It is on from the kick with a delay,
            and otherwise from the start of the pulse. By default there is none.
        known_error: What the real ring is known to add to the line, by name: to the driven plane's
            `tune` and `chromaticity`, to `det_xx`, `det_xy` and `det_yy` [1/m], to the dipole's
            `kick` as a share, and to its `phase` [rad]. Pulses allow for it. By default nothing.
        pickup_at: The pickup's place, as a name or a position [m]. By default the dipole's.
        profile_at: The profile monitor's, as a name or a position [m]. By default the dipole's.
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
        collimation: Collimation | None = None,
        tune_curve: TuneCurve | None = None,
        intensity: float | None = None,
        max_lost: float | None = None,
        maps: bool = True,
        delay: int | None = None,
        kick_at: Place = None,
        space_charge: bool = True,
        wake: Any = None,
        damping_time: float | None = None,
        known_error: Mapping[str, float] | None = None,
        pickup_at: Place = None,
        profile_at: Place = None,
    ) -> None:
        self.known = Known.of(known_error)
        self._options: dict[str, Any] = {"at": at, "plane": plane, "context": context}
        self._options |= {"threads": threads, "tune_curve": tune_curve, "max_lost": max_lost}
        self._options |= {"model": model, "maps": maps, "delay": delay, "kick_at": kick_at}
        self._options |= {"intensity": intensity, "space_charge": space_charge, "wake": wake}
        forces = Forces(intensity, space_charge, wake, damping_time).checked()
        kind, delay = model_named(model), checked_delay(delay)
        _check_lock(beam, kind, delay, kick_at)
        self.maps, self.unmapped = maps, "" if maps else "they were not asked for"
        """Whether maps were asked for, and why none are tried."""
        self.line, self.model, sideband = line, model, checks.sideband(sideband)
        self.threads, self.context = thread_count(threads), make_context(context, threads)
        if action is not None and isinstance(beam, Beam):
            raise InputError("a Beam has an action of its own; drop action=")
        if omega2 is not None:
            omega2 = checks.non_zero("omega2", omega2)
        self.collimation = collimation and collimation.with_emittance(getattr(beam, "emittance", 0))
        edge = self.collimation.action(self.collimation.collimator) if self.collimation else None
        self.goal = goal_for(self.collimation)
        site = self.known.site(Site(line, at, plane, self.threads))
        self.optics = site.optics
        own = action or (edge and 4 / 9 * edge), bool(self.collimation)
        is_drawn = isinstance(beam, Beam)
        self.beam = beam if is_drawn else GivenBeam(self.optics, self.checked(beam), *own)
        self.judged, self.replicas = self.collimation, REPLICAS if is_drawn else 1
        """The limits that a halo's `particles` crowd for, and their independent parts."""
        self.emittance = getattr(self.collimation or self.beam, "emittance", None) or None
        """What σ refers to in reports."""
        self.max_lost, spared = max_lost, Limits(max_lost=max_lost).max_lost or 0
        find_tori = partial(self.beam.find_tori, point=site.point, reach=edge or 0, spared=spared)
        ring = site.ring(self.beam.action, find_tori(kind.free_motion(site)), sideband)
        self.measured_omega2 = ring.omega2
        ring = replace(ring, omega2=omega2 or ring.omega2, tune_curve=tune_curve, delay=delay)
        ring = replace(ring, gain=1 + self.known.kick, phase=self.known.phase)
        ring = replace(ring, tori=kind.own_tori(ring, find_tori))
        self.instruments = Instruments(site, line, pickup_at, profile_at)
        self._kicker = None if delay is None else Kicker.at(site, kick_at)
        site.line = tracked_copy(site.line)  # From here on, the user may change theirs.
        kick = self._first_kick(delay)
        sample = self.beam.sample(self.optics, ring.tori, _SAMPLE, 0, kick=kick)
        how = sideband, self.context, self.threads, edge and (2 * edge) ** 0.5
        self.inputs = ModelInputs(site, site.line, ring, sample, *how, kick=kick)
        kind.check(self.inputs)
        self.source = Source.of(site.line, beam, intensity)
        self.left_out = dynamics(site.line)
        """What acts on the beam in the line, and in no reduced model."""
        self.mixed_floor = self.beam.floor(ring.tori)
        """Of the ratio, for a pulse that knows nothing of the beam's phase."""
        is_mixed = delay is None
        self.liouville_floor = self.mixed_floor if is_mixed else self.beam.locked_floor(ring.tori)
        self._charge(self._forces(forces))

    def _forces(self, forces: Forces) -> Charge | None:
        """A line with collective elements of its own is taken to have all its space charge."""
        if not self.model_kind.sees_losses:
            if forces.wake is not None or forces.damping_time:
                raise InputError(f"the model {self.model!r} has no wake or damper; use 'line'")
            return None
        if not (forces.intensity or forces.damping_time):
            return None
        forces = forces._replace(space_charge=forces.space_charge and not self.source.collective)
        return Charge.acting(forces, self.optics, Sizes.of(self.inputs.beam, self.source.unkicked))

    def _charge(self, charge: Charge | None) -> None:
        """Give the beam these forces, and find what its kick then makes of it."""
        self.settled: Settled | None = None
        self._stand_in: dict[Any, Simulation] = {}
        if not charge:
            return
        self.inputs = replace(self.inputs, charge=charge)
        self.replicas = 1 if self.source.collective else min(self.replicas, _BUNCHES)
        if self.source.unkicked and (charge.is_charged or self.ring.delay):
            self.settled = settle(self)
            self.mixed_floor = self.uncharged.beam.floor(self.ring.tori)
            if self.ring.delay is None:
                self.liouville_floor = self.mixed_floor

    def corrected(
        self,
        known_error: Mapping[str, float],
        beam: Beam | None,
        collimation: Collimation | None,
        damping_time: float | None,
    ) -> "Simulation":
        """Internal: the same line, measured again with these in place of its own."""
        options: dict[str, Any] = {"known_error": known_error, "damping_time": damping_time}
        options |= self._options
        options["at"] = Known.place(self.inputs.line, options["at"])
        if isinstance(self.beam, GivenBeam):
            options["action"] = self.beam.action
        given = self.beam.given if isinstance(self.beam, GivenBeam) else beam
        twin = Simulation(
            self.inputs.line, given, sideband=self.sideband, collimation=collimation, **options
        )
        twin.instruments, twin.emittance = self.instruments, twin.emittance or self.emittance
        twin.source = self.source._replace(unkicked=twin.source.unkicked)
        return twin

    def with_charge(self, charge: Charge | None) -> "Simulation":
        """Internal: with these collective forces."""
        twin = self.varied(charge=None)
        twin.source = twin.source._replace(intensity=(charge and charge.intensity) or None)
        twin._charge(charge)
        return twin

    def finer(self) -> "Simulation":
        """Internal: with a finer grid, shorter steps and larger bunches for those forces."""
        assert self.inputs.charge
        twin = self.varied(charge=replace(self.inputs.charge, grid=FINE))
        twin.replicas = -(-self.replicas // 2)
        return twin

    @property
    def is_charged(self) -> bool:
        """Internal: whether the beam acts on itself."""
        return bool(self.inputs.charge and self.inputs.charge.is_charged)

    @property
    def uncharged(self) -> "Simulation":
        """Internal: what the reduced models take in this one's place."""
        if not self.inputs.charge:
            return self
        if not self.settled:
            return stand_in(self)
        if (key := (self.sideband, self.inputs.ceiling)) not in self._stand_in:
            self._stand_in[key] = twin = stand_in(self)
            twin.settled, twin.replicas = None, 1
        twin = copy(self._stand_in[key])
        twin.mixed_floor, twin.liouville_floor = self.mixed_floor, self.liouville_floor
        return twin

    @property
    def wait(self) -> int:
        """Internal: the turns that are tracked before the pulse."""
        return self.settled.turns if self.settled else self.ring.delay or 0

    def labels(self, num_particles: int) -> Integers | None:
        """Internal: each particle's replica, if there are several."""
        return replica_labels(num_particles, self._count(num_particles))

    def _count(self, num_particles: int) -> int:
        """Of replicas. One that is a whole bunch needs many particles."""
        most = max(_FEWEST_BUNCHES, num_particles // _BUNCH) if self.inputs.charge else np.inf
        return int(min(self.replicas, most))

    setting = property(attrgetter("inputs"), doc="Internal: an earlier name of `inputs`.")

    @property
    def ring(self) -> Ring:
        """The measured `Ring`."""
        return self.inputs.ring

    @property
    def sideband(self) -> int:
        """The n of the betatron line n + Q on which the dipole drives."""
        return self.inputs.sideband

    @property
    def model_kind(self) -> type[Model]:
        """Internal: the class of the model."""
        return model_named(self.model)

    @property
    def engine(self) -> Model:
        """Internal: the model, built for this ring."""
        return self._built(self.model, lambda: self.model_kind.of(self.inputs))

    @property
    def reduced(self) -> ReducedModel:
        """Internal: what schedules are tried on. For a real line it is the resonant model."""
        own = self.engine.planar_map if isinstance(self.engine, LineModel) else self.engine
        model = own if isinstance(own, ReducedModel) else self.resonant
        if isinstance(beam := self.beam, GivenBeam):
            check = partial(model.check_beam, beam.given, self.inputs.beam)
            self._built(f"{self.model}, checked", check)
        return model

    fused = reduced  # Its name in earlier releases.

    @property
    def resonant(self) -> ResonantModel:
        """Internal: the resonant model of this ring."""
        return self._built(ResonantModel.name, lambda: ResonantModel(self.inputs))

    @property
    def is_element_by_element(self) -> bool:
        """Whether `run` tracks through a real lattice, and not through a model or a single map."""
        return isinstance(self.engine, LineModel) and not self.engine.planar_map

    @property
    def true_actions(self) -> Floats:
        """An even sample of the beam's true actions [m]."""
        return np.quantile(self.beam.true_actions(self.ring.tori), (np.arange(256) + 0.5) / 256)

    @property
    def theory_actions(self) -> Floats:
        """Internal: the true actions, except that the paper's theory puts all of a circle at J₀."""
        is_circle = isinstance(self.beam, Beam) and self.beam.kind == "circle"
        return np.full(256, self.beam.action) if is_circle else self.true_actions

    def varied(
        self,
        *,
        model: str | None = None,
        beam: Beam | GivenBeam | None = None,
        part: GivenBeam | None = None,
        **changes: Any,
    ) -> "Simulation":
        """Internal: in the same measured ring, with another model, beam or other `ModelInputs`.

        A `part` of the beam keeps the models of the whole.
        """
        twin = copy(self)
        twin.model, twin.beam = model or self.model, part or beam or self.beam
        if "sideband" in changes:
            offset = self.optics.tune_offset(changes["sideband"])
            changes["ring"] = replace(self.ring, tune_offset=offset)
        if beam:
            changes["kick"] = kick = twin._first_kick(changes.get("ring", self.ring).delay)
            changes["beam"] = beam.sample(self.optics, self.ring.tori, _SAMPLE, 0, kick=kick)
        twin.inputs = replace(self.inputs, **changes) if changes else self.inputs
        return twin

    def mixed(self) -> "Simulation":
        """Internal: for a pulse that is not locked, with the beam once it has mixed."""
        ring, beam = replace(self.ring, delay=None), self.beam
        mixed = beam.mixed(self.optics, ring.tori) if isinstance(beam, GivenBeam) else beam
        twin = self.varied(ring=ring, beam=mixed)
        twin.liouville_floor = self.mixed_floor
        return twin

    def check_errors(self, *errors: Errors) -> None:
        """Internal: refuse those that mean nothing here."""
        if self.ring.delay is None and any(each.first_kick for each in errors):
            raise InputError(
                "an error of the first kick needs a pulse that follows it; give a delay"
            )

    def _first_kick(self, delay: int | None) -> FirstKick | None:
        if delay is None or not self._kicker:
            return None
        if isinstance(beam := self.beam, GivenBeam):
            return FirstKick.seen_in(beam.normalised)
        return self._kicker.kick(beam.action, beam.action_other)

    def by_elements(self, cause: object) -> "Simulation":
        """Internal: with no maps, for this cause."""
        twin = copy(self)
        twin.unmapped = str(cause)
        return twin

    def why_no_maps(self, size: int, num_turns: float) -> str:
        """Internal: as far as that is known before a fit, or else ""."""
        if self.unmapped or not self.is_element_by_element:
            return self.unmapped or "no lattice is tracked"
        if self.left_out:
            return f"the line has {self.left_out[0]}"
        if table := self.inputs.site.motion.table:
            return needless(table, size, num_turns)
        return "" if self.model == FastModel.name else "they need the fused kernel"

    def speed_of_maps(self, size: int, num_turns: float) -> float:
        """Internal: how many times as fast as the elements they should be."""
        table = None if self.why_no_maps(size, num_turns) else self.inputs.site.motion.table
        return gain(table, size, num_turns) if table else 1.0

    def map_gain(self, num_turns: float) -> int:
        """Internal: by what power of two the maps let the usual sample grow."""
        factors, size = (2**n for n in range(_MOST_DOUBLINGS + 1)), self.goal.usual_particles
        return max(x for x in factors if self.speed_of_maps(x * size, num_turns) >= x)

    def modelled(self) -> "Simulation":
        """Internal: this simulation, with `reduced` in place of element-by-element tracking."""
        own = self.uncharged
        return own.varied(model=own.reduced.name if own.is_element_by_element else None)

    def in_fused_model(self) -> "Simulation":
        """Internal: this simulation, with the fast model in place of tracking the elements."""
        twin = self.varied(model="fast" if self.is_element_by_element else None)
        twin.model_kind.check(twin.inputs)
        return twin

    def sample(self, num_particles: int, seed: int = 0) -> Coordinates:
        """Draw the beam in normalised coordinates, for `final_actions`.

        Args:
            num_particles: The size of the sample.
            seed: The seed of the random numbers. By default 0.

        Returns:
            A named tuple with x̂ − i p̂ [√m] of the `driven` plane and of the `other`, and with the
            linear `actions` [m].
        """
        return self.beam.sample(
            self.optics, self.ring.tori, num_particles, seed, kick=self.inputs.kick
        )

    def particles(
        self, num_particles: int | None = None, seed: int = 0, num_turns: int | None = None
    ) -> xt.Particles:
        """Draw the beam as Xsuite particles, for `run`.

        Args:
            num_particles: The size of the sample. By default all of your own particles, or as many
                of a `Beam` as can be tracked in minutes, up to 1,024. For a halo, or with maps,
                that is up to 16,384.
            seed: The seed of the random numbers. By default 0.
            num_turns: The run's length [turns], for that default. By default 2,000 natural times.

        Returns:
            The particles, at the start of the line.
        """
        if isinstance(self.beam, GivenBeam):
            return self.beam.particles(num_particles, seed)
        size = self.affordable(num_turns) if num_particles is None else num_particles
        tori, count, kick = self.ring.tori, self._count(size), self.inputs.kick
        is_fresh = not kick and self.is_charged and self.beam.kind == "kicked"
        kick = FirstKick.ideal(self.beam.action, self.beam.action_other) if is_fresh else kick
        how = self.judged, count, self.model_kind.sees_losses, kick
        sample = self.beam.replicated(self.optics, tori, size, seed, *how)
        if is_fresh:  # Each bunch meets the pulse at another phase.
            labels = self.labels(size)
            phases = (seed * GOLDEN % 1 + (0 if labels is None else labels)) / count
            sample = tori.join(sample.driven * np.exp(2j * np.pi * phases), sample.other, sample)
        return self.optics.particles(sample)

    def affordable(self, num_turns: int | None = None) -> int:
        """Internal: the goal's usual sample, halved down to 64 particles until it takes minutes."""
        turns = num_turns or min(_USUAL_NATURAL_TIMES * self.ring.natural_time, 1e12)
        is_costly = self.is_element_by_element and self.model == LineModel.name
        most = fitting(self, turns) if is_costly else np.inf
        usual = self.goal.usual_particles
        usual = max(usual, min(usual * self.map_gain(turns), _MAPPED_PARTICLES))
        if self.ring.delay is not None and most > _CHEAP * _LOCKED_PARTICLES:
            usual = max(usual, _LOCKED_PARTICLES)  # A thin tail holds much of what is left.
        if self.inputs.charge:
            return int(np.clip(2 ** np.floor(np.log2(most)), _BUNCH, _BUNCHES * _BUNCH))
        return int(np.clip(2 ** np.floor(np.log2(most)), 64, usual))

    def final_actions(
        self, schedules: Sequence[Schedule], beams: Sequence[Coordinates]
    ) -> list[Floats]:
        """Try many schedules side by side. A real lattice is replaced by its resonant model.

        Args:
            schedules: Those to try.
            beams: A `sample` for each of them.

        Returns:
            For each schedule, the particles' final linear actions [m], with NaN for the lost.
        """
        self.warn_of_omissions()
        states = {id(beam): self.reduced.enter(beam) for beam in {id(b): b for b in beams}.values()}
        drives = (self.ring.felt_drive(each.locked(self.ring.delay)) for each in schedules)
        cases = [(x, beam, states[id(beam)]) for x, beam in zip(drives, beams, strict=True)]
        found = ends(self.reduced, cases, context=self.context, threads=self.threads)
        return [end.actions for end in found]

    def warn_of_omissions(self) -> None:
        """Internal: warn of what acts in the line and not in its reduced model."""
        if left_out := self.left_out + ["the collective forces"] * bool(self.inputs.charge):
            omitted = " and ".join(left_out)
            warnings.warn(f"the {self.reduced.name} model leaves out {omitted}", stacklevel=3)

    def run(
        self,
        schedule: Schedule | Plan,
        particles: xt.Particles | None = None,
        *,
        stride: int | None = None,
        kept_particles: int = KEPT_PARTICLES,
        progress: Progress = silent,
        checkpoint: Store | None = None,
        refuse_unfitted: bool = True,
        errors: Errors | None = None,
        max_lost: float | None = None,
        seed: int = 0,
        ring_error: Errors | None = None,
        **kicker: Any,
    ) -> Result:
        """Track a beam through a schedule, and give a verdict. The particles stay as they were.

        Args:
            schedule: A `Schedule`, which follows this ring, or a `Plan`, which is played as it is.
            particles: By default a sample of the beam, which grows until the verdict is settled.
            stride: The time between samples of the history [turns]. By default there are about 200.
            kept_particles: At most so many have their coordinates in the history. By default 1,024.
            progress: Called with a stage's name, the work done, the work in all, and a remark. By
                default nothing is shown.
            checkpoint: A `Checkpoint`, from which tracking resumes after a stop. By default none.
            refuse_unfitted: Whether it is an error that particles leave a reduced model's range. By
                default True; otherwise they count as lost.
            errors: The verdict must hold in all rings within ± these `Errors`. By default none.
            max_lost: The share of the beam that may be lost. By default the drive may lose none.
            seed: Of the sample, if no particles are given. By default 0.
            ring_error: How the real ring differs from this one, as `Errors`. By default not at all.
            **kicker: Limits that the pulse must keep, as in `design`: `max_kick`, `max_sweep`,
                `max_slew`, `rise_time`, `band` and `max_turns`.

        Returns:
            The `Result`.
        """
        for text in filter(None, (following(plan := self.plan(schedule)), self.mistimed(schedule))):
            warnings.warn(text, stacklevel=2)
        max_lost = self.max_lost if max_lost is None else max_lost
        limits = Limits(errors=errors or Errors(), max_lost=max_lost, **kicker)
        trial = Trial(self.on_sideband(plan.sideband), plan, limits, ring_error or Errors())
        options: dict[str, Any] = {"stride": stride, "kept_particles": kept_particles}
        options |= {"progress": progress, "refuse_unfitted": refuse_unfitted}
        *_, result = trial.looks(particles, seed, checkpoint=checkpoint, **options)
        return with_safety(trial, result)

    def on_sideband(self, sideband: int) -> "Simulation":
        """Internal: with the dipole on this betatron line."""
        return self if sideband == self.sideband else self.varied(sideband=sideband)

    def plan(self, schedule: Schedule | Plan) -> Plan:
        """Internal: the schedule as a fixed waveform, made for this ring."""
        if isinstance(schedule, Plan):
            return schedule.after(self.ring.delay)
        check_schedule(schedule)
        if isinstance(schedule, PaperProtocol):
            schedule.time_for(self.ring.omega2)
        return self.ring.plan(schedule.locked(self.ring.delay), self.sideband)

    def mistimed(self, pulse: Schedule | Plan) -> str:
        """Internal: a warning if it is locked to another delay than this one, or else ""."""
        if pulse.delay in (None, self.ring.delay):
            return ""
        how = (
            "on a beam that has mixed" if self.ring.delay is None else f"after {self.ring.delay:,}"
        )
        return (
            f"The pulse is locked to a kick {pulse.delay:,} turns before it, and is played {how}. "
            f"To play it as it was meant, give the delay {pulse.delay}."
        )

    def track(self, schedule: Schedule, particles: xt.Particles, **options: Any) -> Result:
        """Internal: `run` for these very particles, with no verdict."""
        return play(self.plan(schedule), Scenario(self, particles), **options)

    def _built(self, name: str, build: Callable[[], Any]) -> Any:
        if name not in self.inputs.built:
            self.inputs.built[name] = build()
        return self.inputs.built[name]

    def checked(self, particles: xt.Particles) -> xt.Particles:
        """Internal: a copy on the host."""
        check_at_start(particles)
        if not self.optics.has_length and raw.living(particles, "zeta").any():
            raise no_length()
        if not len(raw.living(particles, "x")):
            raise InputError("the beam has no living particle; nothing to cool")
        return raw.on_host(particles)


def _check_lock(beam: object, model: type[Model], delay: int | None, kick_at: Place) -> None:
    if kick_at is not None and (delay is None or not isinstance(beam, Beam)):
        lack = "give a delay" if delay is None else "your own particles are not kicked, so drop it"
        raise InputError(f"kick_at is the place of the kick that a locked pulse follows; {lack}")
    if delay is not None and isinstance(beam, Beam) and beam.kind != "kicked":
        raise InputError(
            f"a delay counts from a kick, and the beam {beam.kind!r} has had none; give a kick "
            "and an emittance, or your own particles"
        )
    if delay is not None and not model.takes_delay:
        raise InputError(f"the model {model.name!r} takes no delay; use 'line' or 'resonant'")
