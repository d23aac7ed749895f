"""From each xtrack element to operations of the kernel, with the numbers that its C expects."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from numpy.polynomial import Polynomial
from scipy.constants import speed_of_light
from scipy.special import factorial

from ..backend.lines import once_for_equals
from ..base.arrays import Complexes
from ..elements import CoolingDipole, OneTurnMap, SimpleRing, Trombone, TuneModulator

WIDTH = 8
"""Numbers in a record."""
_FAR = 1e3
"""An aperture beyond this [m] is none."""
_MARGIN = 1 + 1e-9
"""The alarm sounds so much early, lest rounding let a particle pass."""
_RELATIVE = ("knl_rel", "ksl_rel")
_TAPERS = ("delta_taper", "lag_taper", "phase_taper")


class Code(IntEnum):
    """The order matters: the rare ones begin at CAVITY, and the thick ones at EXACT_DRIFT."""

    NOTHING, QUADRUPOLE, EDGE, BEND, MULTIPOLE, CURVED_MULTIPOLE, FRAME, APERTURE = range(8)
    CAVITY, DIPOLE, MODULATOR, TROMBONE, MAP, END = range(8, 14)
    EXACT_DRIFT, SOLENOID, ONE_TURN_MAP, SIMPLE_RING = range(14, 18)


class Operation(NamedTuple):
    code: Code
    numbers: tuple[float, ...] = ()
    extra: Any = ()
    length: float = 0.0
    """With the code NOTHING, this makes it a drift."""


class Unfused(Exception):
    """Names what the kernel lacks."""


class Unmapped(Exception):
    """Says why no maps are used."""


def translate(element: Any, config: Mapping[str, Any]) -> list[Operation]:
    """In a line of this `config`."""
    is_exact = bool(config.get("XTRACK_USE_EXACT_DRIFTS"))
    if type(element).__name__.startswith(("ThinSlice", "DriftSlice")):
        element = equivalent(element)
    kind = type(element)
    if kind in (xt.Drift, xt.DriftExact) or kind.__name__ == "Device":
        is_exact = is_exact or kind is xt.DriftExact or getattr(element, "model", "") == "exact"
        return [_drift(element.length, is_exact)]
    if kind not in _TRANSLATORS:
        hint = "thick " if getattr(element, "isthick", False) else ""
        raise Unfused(f"the {hint}{kind.__name__}")
    if getattr(element, "radiation_flag", 0):
        raise Unfused("radiation")
    # Tapering is idle unless xtrack is compiled for radiation.
    can_taper = not config.get("XTRACK_MULTIPOLE_NO_SYNRAD")
    if can_taper and any(getattr(element, name, 0) for name in _TAPERS):
        raise Unfused("tapering")
    if any(getattr(element, name, 0) for name in ("shift_s", "rot_x_rad", "rot_y_rad")):
        raise Unfused("a pitch, a yaw or a shift in s")
    return _TRANSLATORS[kind](element)


def equivalent(piece: Any) -> Any:
    """The plain element that a slice stands for, or the slice if there is none."""
    try:
        return piece.get_equivalent_element()
    except Exception:  # Each kind of slice refuses in its own way.
        return piece


@once_for_equals
def strengths_of(magnet: Any) -> Complexes:
    """knl + i ksl by order, with the main field. A lowered `order` switches the rest off."""
    knl, ksl, kept = np.array(magnet.knl), np.array(magnet.ksl), magnet.order + 1
    if type(magnet) is xt.Multipole and not any(np.any(getattr(magnet, n, 0)) for n in _RELATIVE):
        # xtrack's own sum is slow, and a sliced ring has tens of thousands of these.
        total = np.zeros(max(len(knl), len(ksl), 4), complex)
        total.real[: len(knl)] += knl
        total.imag[: len(ksl)] += ksl
    else:
        normal, skew = magnet.get_total_knl_ksl()
        total = normal + 1j * skew
    for unit, own in ((1, knl), (1j, ksl)):
        total[kept : len(own)] -= unit * own[kept:]
    total.flags.writeable = False
    return total


def moved_field(strengths: Complexes, shift: complex, roll: float) -> Complexes:
    """The strengths of a straight multipole that is shifted by x + iy, and rolled."""
    scales, turn = factorial(np.arange(len(strengths))), np.exp(-1j * roll)
    field = turn * Polynomial(strengths / scales)(Polynomial([-shift * turn, turn])).coef
    return np.pad(field, (0, len(strengths) - len(field))) * scales


def _drift(length: float, is_exact: bool) -> Operation:
    if is_exact and length:
        return Operation(Code.EXACT_DRIFT, (length,), length=length)
    return Operation(Code.NOTHING, length=length)


def _thick(element: Any, kick: list[Operation], kicks: int) -> list[Operation]:
    """A kick between two half drifts, which is how xtrack takes a kicker or a cavity by default."""
    if not (element.isthick and element.length):
        return kick
    expanded = element.model in ("adaptive", "drift-kick-drift-expanded")
    if not expanded or element.integrator not in ("adaptive", "uniform") or kicks > 1:
        raise Unfused(f"the thick {type(element).__name__}")
    half = _drift(element.length / 2, is_exact=False)
    return [half, *kick, half]


def _pose(element: Any) -> tuple[complex, float]:
    """The shift, as x + iy, and the roll."""
    shift = complex(getattr(element, "shift_x", 0), getattr(element, "shift_y", 0))
    return shift, getattr(element, "rot_s_rad", 0) + getattr(element, "rot_s_rad_no_frame", 0)


def _posed(element: Any, operation: Operation) -> list[Operation]:
    shift, roll = _pose(element)
    if not (shift or roll):
        return [operation]
    back = -shift * np.exp(-1j * roll)
    there = Operation(Code.FRAME, (shift.real, shift.imag, np.cos(roll), np.sin(roll)))
    home = Operation(Code.FRAME, (back.real, back.imag, np.cos(roll), -np.sin(roll)))
    return [there, operation, home]


@once_for_equals
def _multipole(element: xt.Multipole) -> list[Operation]:
    strengths, (shift, roll) = strengths_of(element), _pose(element)
    if angle := element.hxl:
        curvature = angle / element.length if element.length else 0.0
        numbers = angle, curvature * strengths[1].real, curvature * strengths[0].real
        kick = _posed(element, _polynomial(Code.CURVED_MULTIPOLE, numbers, strengths))
    else:
        strengths = moved_field(strengths, shift, roll) if shift or roll else strengths
        kick = [_polynomial(Code.MULTIPOLE, (0, 0, 0), strengths)] if strengths.any() else []
    return _thick(element, kick, element.num_multipole_kicks)


def _polynomial(code: Code, numbers: tuple[float, ...], strengths: Complexes) -> Operation:
    field = strengths / factorial(np.arange(len(strengths)))
    order = max([0, *np.flatnonzero(field)])
    if code == Code.CURVED_MULTIPOLE and order == 0 and not field[0].imag:
        return Operation(Code.BEND, (numbers[0], field[0].real, numbers[2]))
    if code == Code.MULTIPOLE and order == 1 and not (field[0] or field[1].imag):
        return Operation(Code.QUADRUPOLE, (field[1].real,))
    falling = np.asarray(field[order::-1], complex)
    return Operation(code, (*numbers, order), np.column_stack([falling.real, falling.imag]))


def _quadrupole(element: xt.SimpleThinQuadrupole) -> list[Operation]:
    return _posed(element, Operation(Code.QUADRUPOLE, (element.knl[1],)))


def _bend(element: xt.SimpleThinBend) -> list[Operation]:
    angle, kick = element.hxl, element.knl[0]
    focusing = kick * angle / element.length if element.length else 0.0
    return _posed(element, Operation(Code.BEND, (angle, kick, focusing)))


def _edge(element: xt.DipoleEdge) -> list[Operation]:
    if element.model == "full":
        raise Unfused("the nonlinear DipoleEdge")
    lenses = element.r21, element.r43
    acts = element.model == "linear" and any(lenses)
    return _posed(element, Operation(Code.EDGE, lenses)) if acts else []


def _cavity(element: xt.Cavity) -> list[Operation]:
    if element.voltage and element.absolute_time:
        raise Unfused("a cavity on absolute time")
    cycles = element.lag / 360 + getattr(element, "phase", 0) / (2 * np.pi)
    numbers = element.voltage, cycles, element.frequency / speed_of_light, element.harmonic
    kick = [Operation(Code.CAVITY, numbers)] if element.voltage else []
    return _thick(element, kick, element.num_kicks)


def _solenoid(element: Any) -> list[Operation]:
    if np.any(element.knl) or np.any(element.ksl):
        raise Unfused("a solenoid with multipoles")
    if abs(element.ks) < 2e-9 or not element.length:  # Where xtrack takes it for a drift.
        return [_drift(element.length, is_exact=True)]
    numbers = element.length, element.ks, getattr(element, "x0", 0), getattr(element, "y0", 0)
    return _posed(element, Operation(Code.SOLENOID, numbers, length=element.length))


def _frame(element: Any) -> list[Operation]:
    shift, roll, tilt = frame_change(element)
    if tilt:
        raise Unfused("a pitch, a yaw or a shift in s")
    return [Operation(Code.FRAME, (shift.real, shift.imag, np.cos(roll), np.sin(roll)))]


def frame_change(element: Any) -> tuple[complex, float, complex]:
    """Of one of the `FRAMES`: the shift, the roll, and the slope x′ + iy′ of the new axis."""
    if isinstance(element, xt.XYShift):
        return complex(element.dx, element.dy), 0.0, 0j
    if isinstance(element, xt.Translation):
        return complex(element.shift_x, element.shift_y), 0.0, 0j
    if isinstance(element, xt.SRotation):
        return 0j, float(np.arctan2(element.sin_z, element.cos_z)), 0j
    if isinstance(element, xt.Rotation):
        return 0j, element.rot_s_rad, complex(element.rot_y_rad, -element.rot_x_rad)
    return 0j, 0.0, element.sin_angle * (1 + 0j if isinstance(element, xt.YRotation) else -1j)


def _aperture(element: Any) -> list[Operation]:
    """The exact shape for `is_inside`, and a box and an ellipse within it for the alarm."""
    box, corners, oval = np.array([-np.inf, np.inf] * 2), np.zeros(2), np.zeros(2)
    vertices = np.zeros(0, complex)
    if isinstance(element, xt.LimitRect | xt.LimitRacetrack):
        box = np.array([element.min_x, element.max_x, element.min_y, element.max_y])
    if isinstance(element, xt.LimitRectEllipse):
        box = np.array([-element.max_x, element.max_x, -element.max_y, element.max_y])
    if isinstance(element, xt.LimitEllipse | xt.LimitRectEllipse):
        oval = 1 / np.array([element.a_squ, element.b_squ])
    if isinstance(element, xt.LimitRacetrack):
        corners = np.array([element.a, element.b])
    edges = np.clip(box, -_FAR, _FAR).reshape(2, 2)
    centre, half = edges.mean(axis=1), np.maximum(np.diff(edges).ravel() / 2, 1e-30)
    inner = 1 / half**2 if corners.any() else oval
    if isinstance(element, xt.LimitPolygon):
        vertices = np.array(element.x_vertices) + 1j * np.array(element.y_vertices)
        middle, sides = vertices.mean(), np.roll(vertices, -1) - vertices
        inwards = ((middle - vertices) * sides.conj()).imag[sides != 0] / abs(sides[sides != 0])
        radius = max(inwards.min(), -inwards.max(), 1e-30)
        centre, inner = np.array([middle.real, middle.imag]), np.full(2, radius**-2)
    shift, roll = _pose(element)
    if roll:
        inner = np.full(2, max(*inner, *half**-2.0))
    place = shift + complex(*centre) * np.exp(1j * roll)
    numbers = place.real, place.imag, *(2 * _MARGIN / half), *(2 * _MARGIN * inner)
    pose = shift.real, shift.imag, np.cos(roll), np.sin(roll)
    exact = np.concatenate([pose, box, corners, oval, [len(vertices)], vertices.view(float)])
    return [Operation(Code.APERTURE, numbers, exact)]


def _dipole(element: CoolingDipole) -> list[Operation]:
    table = element.drive.segments
    timing = element.start_turn, element.scale, element.sideband, element.circumference
    numbers = *timing, element.plane == "y", len(table)
    return [Operation(Code.DIPOLE, numbers, table)] if element.enabled else []


def _modulator(element: TuneModulator) -> list[Operation]:
    table = np.array(element.segments)
    numbers = element.start_turn, element.orbit, element.vertical, len(table) // 6
    return [Operation(Code.MODULATOR, numbers, table)]


def _map(element: OneTurnMap) -> list[Operation]:
    rotations = np.exp(2j * np.pi * np.array([element.tune_x, element.tune_y])).view(float)
    numbers = element.sextupole, element.octupole, *rotations
    return [Operation(Code.ONE_TURN_MAP, numbers, length=element.length)]


def _simple_ring(ring: SimpleRing) -> list[Operation]:
    horizontal = ring.qx, ring.betx, ring.det_xx, ring.dqx, ring.ddqx
    vertical = ring.qy, ring.bety, ring.det_yy, ring.dqy, ring.ddqy
    turn = *horizontal, *vertical, ring.det_xy, -ring.slip_factor * ring.length
    return [Operation(Code.SIMPLE_RING, (ring.qs,), turn, ring.length)]


APERTURES = xt.LimitRect, xt.LimitEllipse, xt.LimitRectEllipse, xt.LimitRacetrack, xt.LimitPolygon
FRAMES = xt.XYShift, xt.Translation, xt.SRotation, xt.Rotation, xt.XRotation, xt.YRotation
_TRANSLATORS: dict[type, Callable[[Any], list[Operation]]] = {
    xt.Marker: lambda element: [],
    xt.Multipole: _multipole,
    xt.SimpleThinQuadrupole: _quadrupole,
    xt.SimpleThinBend: _bend,
    xt.DipoleEdge: _edge,
    xt.Cavity: _cavity,
    xt.UniformSolenoid: _solenoid,
    xt.Solenoid: _solenoid,
    **dict.fromkeys(APERTURES, _aperture),
    **dict.fromkeys(FRAMES, _frame),
    CoolingDipole: _dipole,
    TuneModulator: _modulator,
    Trombone: lambda element: [Operation(Code.TROMBONE, (), np.array(element.numbers))],
    OneTurnMap: _map,
    SimpleRing: _simple_ring,
}
