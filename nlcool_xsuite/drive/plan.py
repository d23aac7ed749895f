"""A plan: what is handed to the control room."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from .mapping import Drive
from .tune_curve import TuneCurve


@dataclass(frozen=True, eq=False)
class Plan:
    """The magnets' settings and one fixed waveform. Get one from `Result.plan`.

    A `Schedule` is in λ and μ, and so follows whichever ring it is given to. A plan does not: in
    any ring the dipole plays the same kicks on the same turns.

    Attributes:
        steady: The schedule, with the `tune`, `omega2` and `beta` for which it became a waveform.
        sideband: The n of the betatron line n + Q that carries it.
        followed: The `TuneCurve` that was added to its frequency, or None.
        settings: The knobs that a design chose, by name.
    """

    steady: Drive
    sideband: int = 0
    followed: TuneCurve | None = None
    settings: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def drive(self) -> Drive:
        """The waveform: `drive_tune`, `amplitude` [rad] and `phase` [rad] against the turn."""
        return self.followed.added_to(self.steady) if self.followed else self.steady

    def __repr__(self) -> str:
        return f"<Plan of {self.drive.num_turns:,} turns, up to {self.drive.peak_kick:.3g} rad>"
