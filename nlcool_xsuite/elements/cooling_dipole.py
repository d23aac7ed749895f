"""The swept AC dipole."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import xobjects as xo
import xtrack as xt

from ..base import checks
from ..base.exceptions import InputError
from ..drive.mapping import Drive
from ..drive.schedule import Schedule
from .storing import SOURCES, stored_fields

FORMAT_VERSION = 1

# An xobject cannot grow, so every dipole has room for the longest usual schedule.
_SPARE_KNOTS = 8192


class CoolingDipole(xt.BeamElement):
    """A thin AC dipole whose frequency and amplitude follow a schedule. `install` makes one.

    The kick depends on the particle's own turn and arrival time, and on no state of the element. It
    scales with `chi`, and is zero before the schedule and after it.

    Args:
        schedule: λ(t) and μ(t).
        tune: The ring's fractional tune at zero amplitude.
        omega2: The ring's detuning Ω₂ = 2π dQ/dJ [rad/turn/m].
        beta: The β function at the dipole [m].
        circumference: The ring's [m], which turns `zeta` into an arrival time.
        plane: The plane that is driven, "x" (the default) or "y".
        sideband: The betatron line n + Q on which the dipole drives, so −1 selects 1 − Q. By
            default 0.
        start_turn: The turn on which the schedule begins. By default 0, or its `delay`.
        scale: A factor on the kick, which a knob can drive. By default 1.
        enabled: Whether the dipole is on. By default True.
        **placement: Xsuite's `_context`, `_buffer` and `_offset`.
    """

    _xofields: ClassVar = {
        "scale": xo.Float64,
        "enabled": xo.Int64,
        "start_turn": xo.Int64,
        "sideband": xo.Int64,
        "circumference": xo.Float64,
        "_vertical": xo.Int64,
        "_num_knots": xo.Int64,
        "_segments": xo.Float64[:],
    }
    _extra_c_sources: ClassVar = [SOURCES / "drive.h", SOURCES / "cooling_dipole.h"]

    has_backtrack = True
    allow_rot_and_shift = False
    allow_kernel_compilation = True

    def __init__(
        self,
        schedule: Schedule,
        *,
        tune: float,
        omega2: float,
        beta: float,
        circumference: float,
        plane: str = "x",
        sideband: int = 0,
        start_turn: int | None = None,
        scale: float = 1.0,
        enabled: bool = True,
        **placement: Any,
    ) -> None:
        drive = Drive(
            schedule,
            checks.finite("tune", tune),
            checks.non_zero("omega2", omega2),
            checks.positive("beta", beta),
        )
        start_turn = drive.delay if start_turn is None else start_turn
        super().__init__(
            scale=checks.finite("scale", scale),
            enabled=bool(enabled),
            start_turn=checks.count("start_turn", start_turn, 2**52, minimum=-(2**52)),
            sideband=checks.sideband(sideband),
            circumference=checks.positive("circumference", circumference),
            _vertical=checks.plane(plane) == "y",
            _segments=np.zeros(max(len(drive.segments), _SPARE_KNOTS) * drive.segments.shape[1]),
            **placement,
        )
        self._load(drive)

    @property
    def plane(self) -> str:
        """The plane of the kick, "x" or "y"."""
        return "y" if self._vertical else "x"

    @property
    def drive(self) -> Drive:
        """The tune, amplitude, phase and kick against time, before `scale` and `start_turn`."""
        return self._drive

    @property
    def schedule(self) -> Schedule:
        """Assign to give the dipole a new schedule, with the same tune, Ω₂ and β.

        `start_turn` moves by as much as the new schedule's `delay` differs from the old one's.
        """
        return self._drive.schedule

    @schedule.setter
    def schedule(self, schedule: Schedule) -> None:
        earlier = self._drive
        self._load(replace(earlier, schedule=schedule))
        self.start_turn += self._drive.delay - earlier.delay

    def _load(self, drive: Drive) -> None:
        table = drive.segments.ravel()
        if len(table) > len(self._segments):
            raise InputError(
                f"this dipole has no room for a schedule of {len(drive.segments):,} knots; "
                "call install again, which replaces it"
            )
        self._segments[: len(table)] = self._arr2ctx(table)
        self._num_knots = len(drive.segments)
        self._drive = drive

    def to_dict(self, copy_to_cpu: bool = True) -> dict[str, Any]:
        """The element as plain data, as in a line's JSON.

        Args:
            copy_to_cpu: Taken for Xsuite's sake, and without effect. By default True.

        Returns:
            What `from_dict` takes.
        """
        return {
            "__class__": type(self).__name__,
            "format_version": FORMAT_VERSION,
            "schedule": self.schedule.to_dict(),
            "tune": self.drive.tune,
            "omega2": self.drive.omega2,
            "beta": self.drive.beta,
            "circumference": float(self.circumference),
            "plane": self.plane,
            "sideband": int(self.sideband),
            "start_turn": int(self.start_turn),
            "scale": float(self.scale),
            "enabled": bool(self.enabled),
        }

    @classmethod
    def from_dict(cls, dct: dict[str, Any], **placement: Any) -> "CoolingDipole":
        """The inverse of `to_dict`.

        Args:
            dct: What that gave, in this release or an earlier one.
            **placement: Xsuite's `_context`, `_buffer` and `_offset`.

        Returns:
            The element.
        """
        fields = stored_fields(dct, "the CoolingDipole", FORMAT_VERSION)
        return cls(Schedule.from_dict(fields.pop("schedule")), **fields, **placement)

    def __getstate__(self) -> Any:
        return super().__getstate__(), self._drive

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state[0])
        self._drive = state[1]

    def __repr__(self) -> str:
        return f"CoolingDipole({self.schedule!r}, plane={self.plane!r}, scale={self.scale:g})"
