"""All that a design is asked for, whether from Python, a study or a scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..base import checks
from ..base.exceptions import InputError
from ..base.limits import MAX_TURNS
from ..beams.given import GivenBeam
from ..drive.protocols import default_phase_length, is_hopeless, too_little_detuning
from ..drive.schedule import Schedule
from ..ring.measuring import Ring
from ..simulation.simulation import Simulation
from ..simulation.verifying import Standard
from ..tracking.evaluator import Errors

Range = tuple[float, float]
Settings = dict[str, float]
HARDWARE = ("max_kick", "max_sweep", "max_slew")

_FEWEST_TURNS, _FEWEST_GIVEN = 10, 32


@dataclass(frozen=True)
class Limits:
    """What a schedule must keep to, with the meanings that `design` gives them."""

    num_turns: int | None = None
    max_kick: float | None = None
    max_sweep: float | None = None
    max_slew: float | None = None
    errors: Errors = Errors()  # noqa: RUF009
    max_lost: float | None = None
    ceiling: float | None = None
    """The largest action [m] that is thought safe, once tracking has met harm."""
    margin: int = 0
    """How often tracking has found a limit of the goal broken."""

    def __post_init__(self) -> None:
        if self.num_turns is not None:
            object.__setattr__(self, "num_turns", checks.count("turns", self.num_turns, MAX_TURNS))
            if self.turns < _FEWEST_TURNS:
                raise InputError(
                    f"turns must be at least {_FEWEST_TURNS} for a design, not {self.turns}"
                )
        Standard(self.errors, self.max_lost)
        for name in HARDWARE:
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))

    @property
    def turns(self) -> int:
        assert self.num_turns, "these limits are not yet for a ring"
        return self.num_turns

    def for_ring(self, ring: Ring) -> "Limits":
        """With the default length, unless the ring's detuning is hopeless."""
        turns = self.num_turns or 2 * default_phase_length(ring.omega2, ring.action)
        if is_hopeless(ring.omega2, ring.action, turns):
            raise too_little_detuning(ring.omega2, ring.action)
        if ring.tune_curve:
            ring.tune_curve.check_covers(turns)
        return replace(self, num_turns=turns)

    def usage(self, ring: Ring, schedule: Schedule) -> dict[str, float]:
        """The share of each limit that was set which a schedule takes up."""
        drive = ring.drive(schedule)
        turns = drive.schedule.knots.turns
        offsets = drive.drive_tune(turns) - drive.tune
        used = (
            drive.peak_kick,
            np.abs(offsets).max(),
            np.abs(np.diff(offsets) / np.diff(turns)).max(),
        )
        named = zip(HARDWARE, used, strict=True)
        return {name: float(x / getattr(self, name)) for name, x in named if getattr(self, name)}


@dataclass(frozen=True)
class Problem:
    machine: Callable[[Settings], Simulation]
    """The ring, the beam and the goal, at these values of the free knobs."""
    limits: Limits
    band: Range | None = None
    free: Mapping[str, Range] = field(default_factory=dict)
    seed: int = 0
    effort: float = 1.0
    verify: bool = True
    num_particles: int | None = None
    stride: int | None = None

    def __post_init__(self) -> None:
        checks.seed(self.seed)
        checks.positive("effort", self.effort)

    def seed_of(self, attempt: int) -> int:
        return (self.seed + attempt * 2**32) % 2**52

    def halves(self, simulation: Simulation, attempt: int) -> tuple[Simulation, Simulation]:
        """With the user's particles that an attempt's search may see, and with those that judge it.

        A `Beam` needs no split, since the search draws its samples with seeds of its own.
        """
        if not isinstance(beam := simulation.beam, GivenBeam):
            return simulation, simulation
        if (size := beam.cloud.size) < _FEWEST_GIVEN:
            raise InputError(f"a design needs {_FEWEST_GIVEN} particles or more, not {size}")
        shuffled = np.random.default_rng(self.seed_of(attempt)).permutation(size)
        seen, unseen = (
            GivenBeam(simulation.optics, beam.subset(half), beam.action, beam.favours_tail)
            for half in np.array_split(shuffled, 2)
        )
        return simulation.varied(part=seen), simulation.varied(part=unseen)
