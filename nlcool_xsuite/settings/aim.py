"""A beam, a goal and a kicker's limits, as the few sizes that a choice of settings needs."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xtrack as xt
from scipy.special import ndtri

from .. import theory
from ..base.arrays import Floats
from ..beams.given import GivenBeam
from ..beams.kinds import Beam
from ..beams.outcome import Collimation
from ..collective.charge import Charge, Forces, Sizes
from ..ring.coordinates import linear_action
from ..ring.measuring import reference_speed
from ..ring.optics import Optics
from ..ring.places import Place, locate
from ..simulation.limits import Limits

Settings = dict[str, float]

_LEVELS = (np.arange(2048) + 0.5) / 2048
_LEAST_FLOOR, _HALO_FLOOR = 0.1, 0.5


class Setup(NamedTuple):
    """A ring before it is sliced or its tori are found."""

    line: Callable[[Settings], xt.Line]
    """At these values of its knobs. It is only to be read, and only until the next call."""
    beam: Callable[[xt.Line], tuple[Beam | xt.Particles, Collimation | None]]
    at: Place = None
    plane: str = "x"
    sideband: int = 0
    threads: int | None = None
    kept: Collection[str] = ()
    """The knobs that the user has set."""
    spelt: Callable[[str], str] = str
    """A knob's name in the line, from the user's name for it."""
    follows: Callable[[Settings], bool] = lambda settings: True
    """Whether the line's own expressions give the ring at these values."""
    gap: Callable[[Settings], str] = lambda settings: ""
    """How the ring that these values give their user differs from `line`, if it does."""
    delay: int | None = None
    """From the kick to a locked pulse [turns]."""
    forces: Forces = Forces()


@dataclass(frozen=True)
class Aim:
    setup: Setup
    limits: Limits
    optics: Optics
    beam: Beam | GivenBeam
    collimation: Collimation | None
    action: float
    """At which the tune shift counts [m]."""
    edge: float
    """The action [m] out to which the beam's tunes must be clear."""
    other_action: float
    other_spread: float
    """The mean and the rms of the other plane's action [m]."""
    momentum_spread: float
    floor: float
    """Beside which a small harm counts in quadrature. For cooling it is Liouville's."""
    beta: float
    mixed_floor: float
    action_spread: float
    """The rms of the beam's actions, over `action`."""
    charge: Charge | None

    @staticmethod
    def of(setup: Setup, limits: Limits, line: xt.Line, optics: Optics) -> "Aim":
        given, collimation = setup.beam(line)
        collimation = collimation and collimation.with_emittance(getattr(given, "emittance", 0))
        beam: Beam | GivenBeam
        if isinstance(given, Beam):
            beam, actions, size = given, given.quantiles(_LEVELS), given.emittance_other
            other_mean = size + given.action_other
            other_rms = (size * (size + 2 * given.action_other)) ** 0.5
            momentum = given.momentum_spread
        else:
            normalised = (beam := GivenBeam(optics, given)).normalised
            actions = _quantiles(normalised.actions, normalised.weight)
            others = _quantiles(linear_action(normalised.other), normalised.weight)
            other_mean, other_rms = others.mean(), others.std()
            momentum = _quantiles(normalised.pzeta, normalised.weight).std()
        if collimation:
            action, edge = map(collimation.action, (collimation.halo, collimation.collimator))
            floor = _HALO_FLOOR
        else:
            action, edge = beam.action, max(np.quantile(actions, 0.99), 1.5 * beam.action)
            floor = max(theory.liouville_floor(actions, 16), _LEAST_FLOOR)
        if isinstance(setup.at, int | float):
            beta = float(np.interp(setup.at, optics.twiss.s, optics.twiss[f"bet{optics.plane}"]))
        else:
            beta = optics.beta(locate(line, setup.at))
        least = floor if setup.delay is None or collimation else _LEAST_FLOOR
        sizes = action, edge, other_mean, other_rms, momentum
        rest = least, beta, floor, actions.std() / action, _charge(setup, line, beam)
        return Aim(setup, limits, optics, beam, collimation, *sizes, *rest)

    @property
    def is_spiral(self) -> bool:
        """Whether the pulse is to unwind a beam whose phase it knows."""
        return self.setup.delay is not None and not self.collimation

    @property
    def plane(self) -> str:
        return self.optics.plane

    @property
    def revolution_frequency(self) -> float:
        return reference_speed(self.optics.line) / self.optics.circumference

    @property
    def turns(self) -> int | None:
        return self.limits.num_turns or self.limits.max_turns


def _charge(setup: Setup, line: xt.Line, beam: Beam | GivenBeam) -> Charge | None:
    if not (setup.forces.intensity or setup.forces.damping_time):
        return None
    optics = Optics.of(line, setup.plane)  # A reading's have no RF.
    if isinstance(beam, GivenBeam):
        return Charge.acting(setup.forces, optics, Sizes.of(beam.normalised, None))
    own = beam.emittance or beam.action
    normal = np.array(np.meshgrid(*[ndtri((np.arange(32) + 0.5) / 32)] * 2)).reshape(2, -1)
    normal /= normal.std()
    is_bunch = optics.bunched and beam.momentum_spread
    length = optics.matched_bunch(beam.momentum_spread, normal)[0].std() if is_bunch else 0.0
    sizes = Sizes((own, beam.emittance_other), beam.momentum_spread, length)
    return Charge.acting(setup.forces, optics, sizes)


def _quantiles(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values)
    return np.interp(_LEVELS * weights.sum(), np.cumsum(weights[order]), values[order])
