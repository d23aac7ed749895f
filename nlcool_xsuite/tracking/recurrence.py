"""The one-turn map and the paper's continuous flow, which share the kernel of recurrence.h."""

from functools import partial
from typing import Self

import numpy as np
import xtrack as xt

from ..backend import lines
from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..drive.mapping import Drive
from ..elements import CoolingDipole, OneTurnMap
from ..ring.action_scan import Orbits
from ..ring.coordinates import Coordinates
from ..ring.measuring import Site
from .kernels import Program
from .model import ModelInputs
from .reduced import ReducedModel
from .trials import free_orbits

FLOW_STEPS = 40
"""Steps a turn. The error of Ω₂ is 0.15 (ω₀/steps)², which is 6e-4 at Q = 0.414."""


class MapModel(ReducedModel):
    """A kick −k₃x² − k₄x³ and a rotation, in the horizontal plane."""

    name = "map"
    leaves_out = "the other plane, and momentum"

    @classmethod
    def of(cls, inputs: ModelInputs) -> Self:
        tune, k3, k4, aperture = _parameters_of(inputs.site)
        return cls(tune, k3, k4, inputs.cut or aperture)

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

    def enter(self, normalised: Coordinates) -> Floats:
        at_kick = normalised.driven * np.exp(1j * self.lead * self._angle) / self._unit
        return np.array([at_kick.real, (at_kick * np.exp(-1j * self._angle)).real])

    def leave(
        self, state: Floats, start: Coordinates, drive: Drive | None, turn: int
    ) -> Coordinates:
        x, last = state
        at_kick = x + 1j * ((last - np.cos(self._angle) * x) / np.sin(self._angle))
        return start._replace(driven=at_kick * (self._unit * np.exp(-1j * self.lead * self._angle)))


class FlowModel(MapModel):
    """H = ω₀(x² + p²)/2 + k₃x³/3 + k₄x⁴/4 + εx cos ψ, split into exact rotations and kicks."""

    name = "flow"
    leaves_out = "the map's resonances, the other plane, and momentum"
    lead = 0.5

    @classmethod
    def free_motion(cls, site: Site) -> Orbits:
        return partial(free_orbits, cls(*_parameters_of(site)))

    def __init__(
        self, tune: float, k3: float, k4: float, aperture: float, steps: int = FLOW_STEPS
    ) -> None:
        self.steps_per_turn = self.cost = steps
        super().__init__(tune, k3, k4, aperture)


def map_parameters(line: xt.Line) -> tuple[float, float, float, float] | None:
    """Tune, k₃, k₄ and aperture, if the line is one `OneTurnMap` after any markers and dipoles."""
    aperture = line.config.get("XTRACK_GLOBAL_XY_LIMIT")
    is_usual = aperture and not (line.enable_time_dependent_vars or lines.track_flags(line))
    is_frozen = any(name.startswith("FREEZE") and value for name, value in line.config.items())
    if not 0 < len(line.element_names) < 8 or not is_usual or is_frozen:
        return None
    *others, ring = (lines.element(line, name) for name in line.element_names)
    if not isinstance(ring, OneTurnMap) or {*map(type, others)} - {CoolingDipole, xt.Marker}:
        return None
    if abs(np.sin(2 * np.pi * ring.tune_x)) < 0.02:  # The recurrence would magnify rounding.
        return None
    return ring.tune_x, ring.sextupole, ring.octupole, aperture


def _parameters_of(site: Site) -> tuple[float, float, float, float]:
    parameters = map_parameters(site.line) if site.optics.plane == "x" else None
    if parameters is None:
        raise InputError(
            "the flow is defined for the horizontal plane of the one-turn map only, with fixed "
            "knobs; use the model 'line' or 'resonant'"
        )
    return parameters
