"""A tune that drifts or ripples."""

from typing import ClassVar

import numpy as np
import xobjects as xo
import xtrack as xt

from ..base.arrays import Floats
from .storing import SOURCES, StoredFields


class TuneModulator(StoredFields, xt.BeamElement):
    """A thin lens in one plane, about the closed orbit, whose strength follows the turn."""

    _xofields: ClassVar = {
        "vertical": xo.Int64,
        "start_turn": xo.Int64,
        "orbit": xo.Float64,
        "segments": xo.Float64[:],
    }
    _extra_c_sources: ClassVar = [SOURCES / "drive.h", SOURCES / "tune_modulator.h"]

    allow_rot_and_shift = False
    allow_kernel_compilation = True


def lens_table(turns: Floats, shifts: Floats, tune: float, beta: float) -> Floats:
    """The `segments` that move `tune` by these shifts, laid out as in drive.h."""
    angle = 2 * np.pi * tune
    strengths = 2 * (np.cos(angle) - np.cos(angle + 2 * np.pi * shifts)) / (beta * np.sin(angle))
    table = np.zeros((len(turns), 6))
    table[:, 0], table[:, 4] = turns, strengths
    table[:-1, 5] = np.diff(strengths) / np.diff(turns)
    return table.ravel()
