"""What every model provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import xtrack as xt

from ..base.arrays import Floats
from ..collective.charge import Charge
from ..drive.schedule import Schedule
from ..ring.action_scan import Orbits
from ..ring.coordinates import Coordinates
from ..ring.kicker import FirstKick
from ..ring.measuring import Ring, Site
from ..ring.tori import Tori
from .errors import Errors

COLLIMATOR = "nlcool_collimator"


@dataclass(frozen=True)
class ModelInputs:
    """A measured ring, and the beam that a model of it is for."""

    site: Site
    line: xt.Line
    """A private copy with all that acts on the beam."""
    ring: Ring
    beam: Coordinates
    """A sample."""
    sideband: int
    context: Any
    threads: int
    cut: float | None = None
    """A collimator at the dipole's place, as √(2J) [√m]."""
    ceiling: float | None = None
    """The largest action [m] at which motion has been seen to be safe, if some is not."""
    kick: FirstKick | None = None
    """That which a locked pulse follows."""
    charge: Charge | None = None
    """The collective forces, which only the line's own model has."""
    frozen: tuple[Floats, Floats] | None = None
    """In their place: actions [m], and what those forces add to the tune at each."""
    built: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    """The models that have been made of it. A changed copy starts with none."""


class Run(Protocol):
    """A beam in flight."""

    element_names: list[str]
    """What the particles' `at_element` counts."""
    details: dict[str, Any]
    """What the summary should say of how it was tracked."""

    def advance(self, num_turns: int) -> None: ...

    def normalised(self) -> Coordinates:
        """The beam now, by rising `particle_id`, with NaN for the lost."""

    def particles(self) -> xt.Particles:
        """A copy of the beam now, on the host."""


class Model(ABC):
    """A way to move a beam through a ring under a drive."""

    name: ClassVar[str]
    leaves_out: ClassVar[str]
    sees_losses: ClassVar[bool] = False
    """If not, a lost particle is only one that has left the model's range."""
    needs_fit: ClassVar[bool] = False
    """Whether that range is the range of a fit, beyond which a result would be wrong."""
    takes_errors: ClassVar[bool] = False
    """Whether its ring can really be off. If not, the averaged theory stands in for that."""
    takes_delay: ClassVar[bool] = False
    cost: float
    """Of a particle-turn, roughly, in units of the fused one-turn map's."""

    @classmethod
    def free_motion(cls, site: Site) -> Orbits:
        """What Ω₂ is measured on."""
        return site.motion.steady_orbits

    @classmethod
    def own_tori(cls, ring: Ring, find_tori: Callable[[Orbits], Tori]) -> Tori:
        """Those that a beam lies on in this model."""
        return ring.tori

    @classmethod
    def check(cls, inputs: ModelInputs) -> None:
        """Refuse a line that the model cannot represent."""
        return

    @classmethod
    @abstractmethod
    def of(cls, inputs: ModelInputs) -> Self: ...

    @abstractmethod
    def launch(
        self, inputs: ModelInputs, schedule: Schedule, particles: xt.Particles, done: int = 0
    ) -> Run:
        """Start a copy of these particles, which have `done` turns of the schedule behind them.

        Before a delay that number is negative.
        """

    @abstractmethod
    def meeting(self, errors: Errors, schedule: Schedule, ring: Ring) -> tuple[Self, Schedule]:
        """The model of a ring that is off by these errors, and the schedule to give it."""
