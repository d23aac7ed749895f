"""A plan: what is handed to the control room."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .mapping import Drive
from .tune_curve import TuneCurve

_SAME_TUNE, _SAME_KICK = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class Plan:
    """The magnets' settings and one fixed waveform. Get one from `Result.plan` or `load_plan`.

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

    @property
    def delay(self) -> int | None:
        """The time [turns] from the kick to the first row, if the pulse is locked to one."""
        return self.steady.schedule.delay

    def after(self, delay: int | None) -> "Plan":
        """Internal: the same rows, played so long after the kick."""
        if delay == self.delay:
            return self
        return replace(self, steady=self.drive.after(delay), followed=None)

    def __repr__(self) -> str:
        return f"<Plan of {self.drive.num_turns:,} turns, up to {self.drive.peak_kick:.3g} rad>"


def following(plan: Plan) -> str:
    """In words, how far a schedule that was made for another ring has followed this one."""
    now = plan.steady
    if not (terms := now.schedule.made_for):
        return ""
    then, turns = Drive(now.schedule, **terms), now.schedule.knots.turns
    moves, gain = now.drive_tune(turns) - then.drive_tune(turns), now.kick_per_mu / then.kick_per_mu
    move = moves[np.abs(moves).argmax()]
    if abs(move) < _SAME_TUNE and abs(gain - 1) < _SAME_KICK:
        return ""
    return (
        f"The schedule was made for a ring with Q = {then.tune:.6f}, Ω₂ = {then.omega2:.5g} and "
        f"β = {then.beta:.4g} m. It is in λ and μ, so the drive has followed this ring: its tune "
        f"has moved by up to {move:+.2g}, and its kick by {gain - 1:+.1%}. To play the saved pulse "
        "as it is, give its waveform.csv as the schedule, or in Python the result's plan."
    )
