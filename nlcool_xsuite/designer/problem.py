"""All that a design is asked for, whether from Python, a study or a scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..base import checks
from ..base.exceptions import InputError
from ..beams.given import GivenBeam
from ..ring.measuring import Ring
from ..settings.aim import Settings, Setup
from ..settings.machine import Machine
from ..simulation.limits import Limits, Range
from ..simulation.simulation import Simulation

MAX_TUNE_MOVE = 0.03
FIXED_BY_MEASUREMENT = (
    "what was measured of a lattice holds only for the settings that it had then; choose them "
    "with free first, and then give the measurement without it"
)

_FEWEST_GIVEN = 32


@dataclass(frozen=True)
class Problem:
    simulation: Callable[[Settings], Simulation]
    """The ring, the beam and the goal, at these values of the free knobs."""
    limits: Limits
    free: Mapping[str, Range] = field(default_factory=dict)
    seed: int = 0
    effort: float = 1.0
    verify: bool = True
    num_particles: int | None = None
    stride: int | None = None
    setup: Setup | None = None
    """The line behind `simulation`. Only with it can knobs be free."""
    is_auto: bool = False
    """Whether the ring's own knobs are free too."""
    max_tune_move: float = MAX_TUNE_MOVE
    retimed: Callable[[float], Limits] | None = None
    """The limits at another revolution frequency [Hz], if some were given in seconds or hertz."""
    is_settled: bool = False
    """Whether the machine and the limits are beyond change, so that none is sought to blame."""

    def __post_init__(self) -> None:
        checks.seed(self.seed)
        checks.positive("effort", self.effort)
        checks.non_negative("max_tune_move", self.max_tune_move)

    @property
    def has_choice(self) -> bool:
        return self.is_auto or bool(self.free)

    def limits_in(self, ring: Ring) -> Limits:
        return self.retimed(ring.revolution_frequency) if self.retimed else self.limits

    def measured(self) -> Machine:
        assert self.setup
        return Machine(self.setup, self.limits, self.free)

    def seed_of(self, attempt: int) -> int:
        return (self.seed + attempt * 2**32) % 2**52

    def halves(self, simulation: Simulation, attempt: int) -> tuple[Simulation, Simulation]:
        """With the user's particles that an attempt's search may see, and with those that judge it.

        A `Beam` needs no split, since the search draws its samples with seeds of its own.
        """
        if not isinstance(beam := simulation.beam, GivenBeam):
            return simulation, simulation
        if (size := beam.normalised.size) < _FEWEST_GIVEN:
            raise InputError(f"a design needs {_FEWEST_GIVEN} particles or more, not {size}")
        shuffled = np.random.default_rng(self.seed_of(attempt)).permutation(size)
        seen, unseen = (
            GivenBeam(simulation.optics, beam.subset(half), beam.action, beam.favours_tail)
            for half in np.array_split(shuffled, 2)
        )
        return simulation.varied(part=seen), simulation.varied(part=unseen)
