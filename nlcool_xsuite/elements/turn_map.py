"""The simplest ring with amplitude detuning: a thin nonlinear kick and a rotation."""

from typing import ClassVar

import xobjects as xo
import xtrack as xt

from ..base import checks
from ..base.exceptions import InputError
from .storing import SOURCES, StoredFields

# With β = 1 m the paper's beam is 0.3 m wide, too close to Xsuite's usual limit of 1 m.
_APERTURE = 10.0


class OneTurnMap(StoredFields, xt.BeamElement):
    """A thin nonlinear kick, and then a rotation with β = 1 m. `one_turn_map` makes a line of one.

    It stands for a `Multipole` and a `LineSegmentMap`, but survives JSON and compiles on PoCL.

    Args:
        tune_x: The horizontal tune. By default 0.
        tune_y: The vertical tune. By default 0.
        sextupole: k₃ [m⁻²] in the kick −k₃x². By default 0.
        octupole: k₄ [m⁻³] in the kick −k₄x³. By default 0.
        length: The circumference [m]. By default 0.
    """

    _xofields: ClassVar = {
        "tune_x": xo.Float64,
        "tune_y": xo.Float64,
        "sextupole": xo.Float64,
        "octupole": xo.Float64,
        "length": xo.Float64,
    }
    _extra_c_sources: ClassVar = [SOURCES / "one_turn_map.h"]

    isthick = True
    has_backtrack = True
    allow_rot_and_shift = False
    allow_kernel_compilation = True


def one_turn_map(
    tune: float = 0.414, k3: float = 1.0, k4: float = 0.0, *, tune_y: float = 0.14
) -> xt.Line:
    """The paper's ring: one nonlinear kick and a rotation, 100 m round, for protons of 1 GeV/c.

    Args:
        tune: The horizontal tune. By default 0.414.
        k3: The strength k₃ [m⁻²] of the potential k₃x³/3, which is `knl=[0, 0, 2 * k3]` in xtrack.
            By default 1.
        k4: The strength k₄ [m⁻³] of the potential k₄x⁴/4, which is `knl=[0, 0, 0, 6 * k4]`. By
            default 0.
        tune_y: The vertical tune. By default 0.14.

    Returns:
        A line of one `OneTurnMap`.
    """
    for name, value in (("tune", tune), ("tune_y", tune_y)):
        if (2 * checks.positive(name, value)).is_integer():
            raise InputError(f"{name} = {value:g} is a linear resonance; move it off 0.5 and 1")
    element = OneTurnMap(
        tune_x=tune,
        tune_y=tune_y,
        sextupole=checks.finite("k3", k3),
        octupole=checks.finite("k4", k4),
        length=100.0,
    )
    line = xt.Line(elements={"one_turn_map": element}, particle_ref=xt.Particles("proton", p0c=1e9))
    line.config.XTRACK_GLOBAL_XY_LIMIT = _APERTURE
    line.twiss_default["method"] = "4d"
    return line
