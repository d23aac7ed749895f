"""The cases of a grid, and what is kept of each."""

import math
from typing import Any

import numpy as np

from ..base.exceptions import InputError, suggest
from ..files.lattices import built_in_name
from ..study.keys import Study

Row = dict[str, Any]
"""A case's `FIGURES`, verdict, `schedule` and `quantiles`; or the `error` that stopped it."""

FIGURES = (
    *("cooling_ratio", "predicted_ratio", "liouville_floor", "lost", "num_particles"),
    *("num_turns", "ring_tune", "ring_omega2", "ring_beta", "peak_kick_rad"),
    *("sideband", "halo_left", "core_lost", "core_growth", "lost_bound"),
    *("figure_error", "worst_figure", "mixed_floor"),
)
QUANTILES = np.linspace(0, 1, 21)

_FIXED_GROUPS = ("scan", "shot", "output", "report")
_FIXED_KEYS = ("set", "free", "run_madx")
_QUICK_MODELS = ("flow", "averaged")
_CASES_PER_BATCH = 16
_PARTICLES_PER_BATCH = 2**17


class Grid:
    """The cases of a study's axes, numbered with the last axis running fastest."""

    def __init__(self, study: Study) -> None:
        if not study.vary:
            raise InputError("a scan needs an axis; add a [vary] table, or --vary KEY=VALUES")
        study.check_knobs()
        self.axes = {
            key if key.startswith("set.") else key.replace("-", "_"): axis
            for key, axis in study.vary.items()
        }
        known = [
            k
            for k in Study.model_fields
            if Study.group_of(k) not in _FIXED_GROUPS and k not in _FIXED_KEYS
        ]
        for key in self.axes:
            if key not in known and not key.startswith(("set.", "ring_error.", "known_error.")):
                raise InputError(f"cannot vary {key!r}; {suggest(key, [*known, 'set.KNOB'])}")
        self.shape = tuple(len(axis) for axis in self.axes.values())
        self.size = math.prod(self.shape)
        fixed = {k: v for k, v in study.given().items() if Study.group_of(k) not in _FIXED_GROUPS}
        self.base = Study.of(fixed)

    def changes(self, case: int) -> dict[str, Any]:
        indices = np.unravel_index(case, self.shape)
        return {key: axis[i] for (key, axis), i in zip(self.axes.items(), indices, strict=True)}

    def batch_size(self) -> int:
        """Slow cases go alone, so that each is saved as it ends."""
        base = self.base
        is_quick = built_in_name(base.lattice) == "map" or base.model in _QUICK_MODELS
        may_turn_slow = self.axes.keys() & {"lattice", "model", "turns", "max_turns", "goal"}
        if not is_quick or base.is_designed or base.goal == "clean" or may_turn_slow:
            return 1
        return max(1, min(_CASES_PER_BATCH, _PARTICLES_PER_BATCH // (base.particles or 1024)))
