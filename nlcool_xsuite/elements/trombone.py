"""What makes a private line's tune, detuning or chromaticity really differ."""

from typing import ClassVar

import numpy as np
import xobjects as xo
import xtrack as xt

from ..base.arrays import Floats
from .storing import SOURCES, StoredFields

_FORM = np.kron(np.eye(2), [[0, 1], [-1, 0]])


class Trombone(StoredFields, xt.BeamElement):
    """A thin phase advance. It leaves the orbit, β and the dispersion as they are."""

    _xofields: ClassVar = {"numbers": xo.Float64[:]}
    _extra_c_sources: ClassVar = [SOURCES / name for name in ("drive.h", "twist.h", "trombone.h")]

    allow_rot_and_shift = False
    allow_kernel_compilation = True


def mode_numbers(twiss: xt.TwissTable, index: int, plane: str) -> Floats:
    """The start of a `Twist` of twist.h: the orbit and the modes' axes, at an element's entry."""
    names, modes = ("x", "px", "y", "py"), []
    orbit = [*(twiss[name][index] for name in names), twiss.ptau[index] / twiss.beta0]
    for column in (0, 2) if plane == "x" else (2, 0):
        axes = twiss.W_matrix[index, :4, column : column + 2]
        axes = axes / np.sqrt(axes[:, 0] @ _FORM @ axes[:, 1])
        # With this much of ζ in each axis, a particle on its dispersive orbit has no action.
        lengths = np.array([twiss[f"d{name}"][index] for name in names]) @ _FORM @ axes
        modes.append(np.vstack([axes, np.nan_to_num(lengths)]).T)
    return np.concatenate([orbit, np.swapaxes(modes, 0, 1).ravel()])
