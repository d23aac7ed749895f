"""A known drift or ripple of the tune."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats
from ..base.exceptions import InputError
from .mapping import Drive

_LARGEST_SHIFT = 0.05


@dataclass(frozen=True, eq=False)
class TuneCurve:
    """A known drift or ripple of the ring's tune, as straight lines between points.

    Args:
        turns: Rising times from the start of the schedule [turns]. They must cover it.
        shifts: The tune at each, less the nominal one.
        follow: Whether the drive's frequency follows the curve. By default True.
    """

    turns: Floats
    shifts: Floats
    follow: bool = True

    def __post_init__(self) -> None:
        for name in ("turns", "shifts"):
            object.__setattr__(self, name, np.array(getattr(self, name), float))
        turns, shifts = self.turns, self.shifts
        if turns.ndim != 1 or turns.shape != shifts.shape or len(turns) < 2:
            raise InputError("a tune curve needs two points or more, each a time and a shift")
        if not np.isfinite([turns, shifts]).all() or np.any(np.diff(turns) <= 0):
            raise InputError("a tune curve needs finite numbers, at times that rise")
        if (largest := np.abs(shifts).max()) > _LARGEST_SHIFT:
            raise InputError(
                f"the tune curve reaches {largest:g}; give the shift from the nominal tune, "
                f"which must be within ±{_LARGEST_SHIFT}"
            )

    def __call__(self, turn: ArrayLike) -> Floats:
        """Evaluate the curve.

        Args:
            turn: The time from the start of the schedule [turns].

        Returns:
            The tune, less the nominal one.
        """
        return np.interp(np.asarray(turn, float), self.turns, self.shifts)

    def check_covers(self, num_turns: int) -> None:
        """Internal: refuse a schedule that outlasts the curve."""
        if self.turns[0] > 1 or self.turns[-1] < num_turns - 1:
            raise InputError(
                f"the tune curve runs from turn {self.turns[0]:,.0f} to {self.turns[-1]:,.0f}, and "
                f"the schedule from 0 to {num_turns:,}; extend the curve, or take fewer turns"
            )

    def added_to(self, drive: Drive, sign: int = 1) -> Drive:
        """Internal: the drive with the curve added to its tune, or taken from it."""
        schedule = drive.schedule
        inside = (self.turns > 0) & (self.turns < schedule.num_turns)
        turns = np.union1d(schedule.knots.turns, self.turns[inside])
        lambdas, mus = schedule(turns)
        lambdas += sign * self(turns) / drive.tune_per_lambda
        return replace(drive, schedule=schedule.with_knots(turns, lambdas, mus))
