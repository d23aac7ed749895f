"""The model that is the line itself."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend import raw
from ..backend.copies import copy_line
from ..base.arrays import Integers
from ..base.exceptions import InputError
from ..drive.schedule import Schedule
from ..elements import CoolingDipole, Trombone, TuneModulator
from ..elements.trombone import mode_numbers
from ..elements.tune_modulator import lens_table
from ..lattice.maps import MISS, Voyage
from ..ring.measurement_copy import dynamics
from ..ring.measuring import Ring
from ..ring.places import locate
from ..ring.slices import gains_from_slicing
from ..ring.thin import make_thin
from .charged import ChargedRun
from .errors import Errors
from .line_run import LineRun
from .model import COLLIMATOR, Model, ModelInputs, Run
from .planar import is_planar
from .recurrence import MapModel, map_parameters

_DIPOLE, _MODULATOR = "nlcool_simulation_dipole", "nlcool_tune_curve"
_TROMBONE, _PLACE = "nlcool_ring_error", "nlcool_dipole_place"
_MISS_PER_SHIFT = 0.01
"""Maps may miss in a turn by this share of the phase that the beam's tune shift makes."""
_COST_PER_RECORD = 5


class LineModel(Model):
    """Through the fused kernel and its maps where those are known to agree, or by `Line.track`."""

    name = "line"
    leaves_out = ""
    sees_losses = takes_errors = takes_delay = True
    care = 1.0
    """As a `Voyage` takes it."""
    _errors = Errors()
    _voyage: Voyage | None = None
    _labels: Integers | None = None

    @classmethod
    def of(cls, inputs: ModelInputs) -> Self:
        return cls(inputs)

    def __init__(self, inputs: ModelInputs) -> None:
        self.planar_map: MapModel | None = None
        """The line in its quickest kernel, if it is the one-turn map and the beam is flat."""
        ring = inputs.ring
        is_bare = not (inputs.cut or inputs.charge or ring.tune_curve or dynamics(inputs.line))
        if is_bare and ring.delay is None and ring.plane == "x" and map_parameters(inputs.line):
            flat = is_planar(inputs.site.optics.particles(inputs.beam))
            self.planar_map = MapModel.of(inputs) if flat else None
        self.cost = 1 if self.planar_map else _COST_PER_RECORD * inputs.site.motion.cost

    def meeting(self, errors: Errors, schedule: Schedule, ring: Ring) -> tuple[Self, Schedule]:
        twin = copy(self)
        twin._errors = errors
        return twin, schedule

    def mapping(self, ring: Ring, start: xt.Particles, num_turns: int) -> Self:
        """With maps for the run of these particles. Its `launch` may raise `Unmapped`."""
        twin, miss = copy(self), _MISS_PER_SHIFT * 2 * np.pi * abs(ring.tune_shift)
        twin._voyage = Voyage(start, num_turns, min(miss or MISS, MISS), self.care)
        return twin

    def bunched(self, labels: Integers | None) -> Self:
        """For particles that are, by rising `particle_id`, in these bunches, or else all in one."""
        twin = copy(self)
        twin._labels = labels
        return twin

    def place(self, inputs: ModelInputs) -> tuple[xt.Line, int]:
        """The line to track, and the dipole's index in it."""
        return inputs.line, inputs.site.index

    def launch(
        self, inputs: ModelInputs, schedule: Schedule, particles: xt.Particles, done: int = 0
    ) -> Run:
        if self.planar_map and is_planar(particles) and not self._errors:
            run = self.planar_map.launch(inputs, schedule, particles)
            run.element_names = list(inputs.line.element_names[-1:])
            return run
        start_turn = int(raw.living(particles, "at_turn").min(initial=2**52)) - done
        source, index = self.place(inputs)
        line = copy_line(
            source,
            xo.context_default if inputs.charge else inputs.context,
            insert=_insertions(inputs, schedule, start_turn, self._errors),
            index=index,
            with_knobs=inputs.line.enable_time_dependent_vars,
        )
        if not inputs.charge:
            return LineRun(line, inputs, particles, self._voyage)
        labels = np.zeros(len(raw.by_id(particles)), int) if self._labels is None else self._labels
        # A beam that has decohered has had no damper until the pulse.
        damped_from = start_turn if inputs.ring.delay is None else 0
        return ChargedRun(line, inputs, particles, self._voyage, labels, damped_from)


class FastModel(LineModel):
    """The maps alone. A thick line is sliced for them."""

    name = "fast"
    care = 0.0

    @classmethod
    def check(cls, inputs: ModelInputs) -> None:
        if found := dynamics(inputs.line):
            raise InputError(f"the model 'fast' cannot represent {found[0]}; use the model 'line'")

    def launch(
        self, inputs: ModelInputs, schedule: Schedule, particles: xt.Particles, done: int = 0
    ) -> Run:
        run = super().launch(inputs, schedule, particles, done)
        fit = run.details.get("maps", {"reach": np.inf, "turn_error": 0.0, "tune_error": 0.0})
        own = {"reach": fit["reach"], "turn_error": fit["turn_error"]}
        own["tune_error"] = fit["tune_error"] / abs(inputs.ring.tune_shift or 1)
        run.details = run.details | {"fast_model_fit": own, "model_reach": fit["reach"]}
        return run

    def place(self, inputs: ModelInputs) -> tuple[xt.Line, int]:
        if not gains_from_slicing(inputs.line):
            return super().place(inputs)
        if "thin" not in inputs.built:
            line = copy_line(inputs.line, insert={_PLACE: xt.Marker()}, index=inputs.site.index)
            place = make_thin(line, _PLACE, action=inputs.ring.action)
            inputs.built["thin"] = line, locate(line, place)
        return inputs.built["thin"]


def _insertions(
    inputs: ModelInputs, schedule: Schedule, start_turn: int, errors: Errors
) -> dict[str, Any]:
    ring, orbit = inputs.ring, inputs.site.optics.orbit(inputs.site.index)
    elements = {
        _DIPOLE: CoolingDipole(
            ring.drive(schedule).schedule.turned(ring.phase + errors.phase),
            tune=ring.tune + ring.tune_offset,
            omega2=ring.omega2,
            beta=ring.beta,
            circumference=ring.circumference,
            plane=ring.plane,
            sideband=inputs.sideband,
            start_turn=start_turn,
            scale=1 + errors.kick,
        )
    }
    if replace(errors, kick=0.0, phase=0.0):
        steady = errors.tune, errors.omega2 * ring.omega2 / (2 * np.pi), 0, 0, errors.chromaticity
        ripple = errors.ripple, 1 / errors.period(ring), errors.ripple_phase / (2 * np.pi)
        mode = mode_numbers(inputs.site.optics.twiss, inputs.site.index, ring.plane)
        elements[_TROMBONE] = Trombone(numbers=np.r_[mode, steady, ripple, start_turn])
    if curve := ring.tune_curve:
        elements[_MODULATOR] = TuneModulator(
            segments=lens_table(curve.turns, curve.shifts, ring.tune, ring.beta),
            vertical=ring.plane == "y",
            start_turn=start_turn - (ring.delay or 0),
            orbit=orbit,
        )
    if inputs.cut:
        gap = inputs.cut * ring.beta**0.5
        jaws = {f"min_{ring.plane}": orbit - gap, f"max_{ring.plane}": orbit + gap}
        elements[COLLIMATOR] = xt.LimitRect(**jaws)
    return elements
