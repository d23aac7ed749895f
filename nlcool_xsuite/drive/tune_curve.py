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
        turns: Rising times [turns] from the start of the schedule, or with a delay from the kick.
            They must cover the pulse.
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
            turn: The time [turns], counted as `turns` is.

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
        schedule, times = drive.schedule, self.turns - drive.delay
        inside = (times > 0) & (times < schedule.num_turns)
        turns = np.union1d(schedule.knots.turns, times[inside])
        lambdas, mus = schedule(turns)
        lambdas += sign * self(turns + drive.delay) / drive.tune_per_lambda
        before = np.unique(np.clip(np.r_[0, self.turns, drive.delay], 0, drive.delay))
        gained = np.pi * np.diff(before) @ (self(before[1:]) + self(before[:-1]))
        return replace(
            drive, schedule=schedule.with_knots(turns, lambdas, mus).turned(float(sign * gained))
        )
