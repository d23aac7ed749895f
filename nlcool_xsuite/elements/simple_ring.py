"""A ring in 6D from its Twiss numbers, for those who have no lattice."""

from typing import ClassVar

import xobjects as xo
import xtrack as xt

from ..base import checks
from ..base.exceptions import InputError, suggest
from .species import reference_particle
from .storing import SOURCES, StoredFields

_FIELDS = (
    *("qx", "qy", "betx", "bety", "det_xx", "det_xy", "det_yy"),
    *("dqx", "dqy", "ddqx", "ddqy", "qs", "slip_factor"),
)
KNOBS = (*_FIELDS, "circumference")
_REQUIRED = ("qx", "qy", "betx", "circumference")


class SimpleRing(StoredFields, xt.BeamElement):
    """A whole turn: rotations whose tunes follow both actions and δ, and a linear bucket."""

    _xofields: ClassVar = dict.fromkeys((*_FIELDS, "length"), xo.Float64)
    _extra_c_sources: ClassVar = [
        SOURCES / name for name in ("drive.h", "twiss_turn.h", "simple_ring.h")
    ]

    isthick = True
    has_backtrack = True
    allow_rot_and_shift = False
    allow_kernel_compilation = True


def simple_ring(*, p0c: float | None = None, particle: str = "proton", **numbers: float) -> xt.Line:
    """A ring in 6D from its Twiss numbers, with no resonance and no aperture.

    Args:
        p0c: The reference momentum [eV]. It has no default.
        particle: The species, such as "H-" or "Pb54+". By default "proton".
        **numbers: Required are the tunes `qx` and `qy`, `betx` at the dipole [m], and
            `circumference` [m]. `bety` is by default `betx`. The rest are by default 0: the
            detunings dQ/dJ `det_xx`, `det_xy` and `det_yy` [1/m], the chromaticities `dqx` and
            `dqy`, their derivatives `ddqx` and `ddqy`, the synchrotron tune `qs`, and
            `slip_factor`. With no `qs` the beam coasts.

    Returns:
        A line of one element, in which each of those numbers is a knob.
    """
    for name in numbers.keys() - set(KNOBS):
        raise InputError(f"a simple ring has no knob {name!r}; {suggest(name, KNOBS)}")
    missing = [name for name in _REQUIRED if name not in numbers]
    if p0c is None:
        missing.append("p0c")
    if missing:
        raise InputError(f"a simple ring needs {' and '.join(missing)}; give a value to each")
    given = {"bety": numbers["betx"], **numbers}
    values = {name: checks.finite(name, given.get(name, 0.0)) for name in KNOBS}
    _check_together(values)
    line = xt.Line(elements={"simple_ring": SimpleRing()})
    line.particle_ref = reference_particle(particle, checks.positive("p0c", p0c))
    for name, value in values.items():
        line[name] = value
        setattr(line["simple_ring"], name if name in _FIELDS else "length", line.ref[name])
    if not values["qs"]:
        line.twiss_default["method"] = "4d"
    return line


def _check_together(values: dict[str, float]) -> None:
    for name in ("betx", "bety", "circumference"):
        checks.positive(name, values[name])
    for name in ("qx", "qy"):
        if (2 * checks.positive(name, values[name])).is_integer():
            raise InputError(f"{name} = {values[name]:g} is a linear resonance; move it off")
    if checks.non_negative("qs", values["qs"]) >= 0.5:
        raise InputError(f"qs must be below 0.5, not {values['qs']:g}; it is a tune, not in Hz")
    if values["qs"] and not values["slip_factor"]:
        raise InputError("qs above zero needs a slip_factor other than zero; give it, or qs = 0")
    if abs(values["slip_factor"]) > 1:
        raise InputError(f"slip_factor must be within ±1, not {values['slip_factor']:g}")
