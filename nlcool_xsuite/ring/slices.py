"""Cutting magnets into thin kicks between drifts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend import lines
from ..lattice.operations import equivalent

_MAGNETS = xt.Bend, xt.RBend, xt.Quadrupole, xt.Sextupole, xt.Octupole, xt.Multipole
_MOST_TRIMS = 64
_CLOSE = 1e-9


def has_thick_magnets(line: xt.Line) -> bool:
    elements = lines.elements_of(line).values()
    return any(isinstance(each, xt.Bend | xt.RBend | xt.Quadrupole) for each in elements)


@dataclass
class Slices:
    """A thin line in the making. Names that are not in `elements` are the thick line's own."""

    names: list[str] = field(default_factory=list)
    elements: dict[str, Any] = field(default_factory=dict)
    trims: list[str] = field(default_factory=list)
    """Empty multipoles among the magnets, with which the ring can be put right."""


class Slicer:
    """Slices a private line with ever finer cuts.

    Args:
        marker: The name for a marker at `place`, which is an element's index or a position [m].
        is_taken: Tells the names that new elements may not have.
    """

    def __init__(
        self, line: xt.Line, marker: str, place: int | float, is_taken: Callable[[str], bool]
    ) -> None:
        self._line, self._elements = line, lines.elements_of(line)
        self._marker, self._place, self._is_taken = marker, place, is_taken
        if any(hasattr(each, "parent_name") for each in self._elements.values()):
            lines.ensure_tracker(line)  # It shows slices their parents.
        self._buffer = xo.context_default.new_buffer()

    def slices(self, phase: float) -> Slices:
        """With at most this √|k|·L, or bending angle, to a slice."""
        self._out, self._gap, self._s = Slices(elements={self._marker: xt.Marker()}), 0.0, 0.0
        self._drifts: dict[tuple[float, str], str] = {}
        self._model, self._is_marked = "adaptive", False
        pieces = {name: self._pieces(name, each, phase) for name, each in self._elements.items()}
        names = self._line.element_names
        lenses = [index for index, name in enumerate(names) if None in pieces[name]]
        if len(lenses) > _MOST_TRIMS:  # The golden ratio cannot fall into step with the cells.
            spread = np.arange(_MOST_TRIMS) * (5**0.5 - 1) / 2 % 1
            lenses = [lenses[int(share * len(lenses))] for share in spread]
        trimmed = set(lenses)
        for index, name in enumerate(names):
            if isinstance(self._place, int) and index == self._place:
                self._mark()
            for piece in pieces[name]:
                if isinstance(piece, tuple):
                    self._advance(*piece)
                elif piece is not None:
                    self._put(piece)
                elif index in trimmed:
                    self._out.trims.append(self._new("trim", xt.Multipole, order=3))
                    self._put(self._out.trims[-1])
        self._flush()
        if not self._is_marked:
            self._out.names.insert(0, self._marker)
        return self._out

    def _pieces(self, name: str, element: Any, phase: float) -> list[Any]:
        """Names, drifts as their length and model, and None where a trim may go."""
        kind, share, with_edges = type(element).__name__, 1.0, True
        if kind.startswith("ThickSlice"):
            magnet = self._line.element_dict[element.parent_name]
            if not isinstance(magnet, (*_MAGNETS, xt.Cavity)):
                return [name]
            element, share, with_edges = magnet, element.weight, False
        elif kind.startswith(("ThinSlice", "DriftSlice")):
            if (plain := equivalent(element)) is element:
                return [name]
            if not isinstance(element := plain, xt.Drift | xt.Marker):
                name = self._adopt(name, plain)
        if isinstance(element, xt.Marker):
            return []
        if type(element).__name__ in ("Drift", "DriftExact", "Device"):
            is_exact = kind == "DriftExact" or getattr(element, "model", "") == "exact"
            return [(element.length, "exact" if is_exact else "adaptive")]
        if type(element) in _MAGNETS and element.isthick and element.length:
            return self._magnet(name, element, share, with_edges, phase)
        if type(element) is xt.Cavity and element.length:
            half, thin = (
                (share * element.length / 2, "adaptive"),
                element.copy(_buffer=self._buffer),
            )
            thin.length, thin.voltage = 0.0, share * element.voltage
            return [half, self._adopt(name, thin), half]
        is_idle = type(element) is xt.Multipole and not element.hxl
        return [] if is_idle and not np.any(element.get_total_knl_ksl()) else [name]

    def _magnet(
        self, name: str, magnet: Any, share: float, with_edges: bool, phase: float
    ) -> list[Any]:
        normal, skew = magnet.get_total_knl_ksl()
        is_bend, length = isinstance(magnet, xt.Bend | xt.RBend), share * magnet.length
        angle = share * (magnet.angle if is_bend else getattr(magnet, "hxl", 0.0))
        if not (normal.any() or skew.any() or angle):
            return [(length, "adaptive")]
        roll = np.exp(-1j * magnet.rot_s_rad_no_frame * np.arange(1, len(normal) + 1))
        strengths = share * (normal + 1j * skew) * roll
        focusing = max(abs(strengths[1] * length) ** 0.5, abs(angle))
        count = max(math.ceil(focusing / phase), 2 if strengths[1] else 1)
        # Teapot's spacing gives a thick lens its right focal length to second order.
        outer = length / 2 if count == 1 else length / (2 * (count + 1))
        inner = (length - 2 * outer) / max(count - 1, 1)
        tilt = complex(magnet.rot_y_rad, magnet.rot_x_rad)
        pieces: list[Any] = []
        for number in range(count):
            if tilt or not number:  # A pitch or a yaw is a shift that changes along the magnet.
                lever = outer + number * inner - magnet.rot_shift_anchor
                kick = self._kick(
                    name, magnet, strengths / count, angle / count, length / count, tilt * lever
                )
            pieces += [(inner if number else outer, "adaptive"), kick]
            pieces += [None] if focusing and number == (count - 1) // 2 else []
        pieces.append((outer, "adaptive"))
        if is_bend and with_edges:
            bending = normal[0] / magnet.length
            entry, exit_ = (self._edge(name, magnet, bending, side) for side in ("entry", "exit"))
            pieces = [*entry, *pieces, *exit_]
        return [(magnet.shift_s, "adaptive"), *pieces, (-magnet.shift_s, "adaptive")]

    def _kick(
        self, name: str, magnet: Any, strengths: Any, angle: float, length: float, offset: complex
    ) -> str:
        pose = _pose(magnet, offset)
        orders = set(np.flatnonzero(strengths).tolist())
        is_plain = not (any(pose.values()) or magnet.radiation_flag or strengths.imag.any())
        if is_plain and orders <= {0}:
            return self._new(
                name, xt.SimpleThinBend, knl=strengths.real[:1], hxl=angle, length=length
            )
        if is_plain and orders == {1} and not angle:
            return self._new(name, xt.SimpleThinQuadrupole, knl=strengths.real[:2])
        kept = strengths[: max(orders, default=0) + 1]
        radiation = {key: getattr(magnet, key) for key in ("radiation_flag", "delta_taper")}
        field = {"knl": kept.real, "ksl": kept.imag, "hxl": angle, "length": length}
        return self._new(name, xt.Multipole, **field, **pose, **radiation)

    def _edge(self, name: str, bend: Any, bending: float, side: str) -> list[str]:
        """A linear edge, whatever the bend's model of it. The trims make up the difference."""
        active, model, angle, feed_down, gap, integral = (
            getattr(bend, f"edge_{side}_{key}")
            for key in ("active", "model", "angle", "angle_fdown", "hgap", "fint")
        )
        if isinstance(bend, xt.RBend):
            angle += (bend.angle + bend.rbend_angle_diff * (-1 if side == "entry" else 1)) / 2
        if not active or model == "suppressed" or not (angle or feed_down or gap * integral):
            return []
        shape = {"k": bending, "e1": angle, "e1_fd": feed_down, "hgap": gap, "fint": integral}
        return [self._new(f"{name}_{side}", xt.DipoleEdge, side=side, **shape, **_pose(bend, 0))]

    def _new(self, stem: str, kind: Any, **fields: Any) -> str:
        return self._adopt(stem, kind(**fields, _buffer=self._buffer))

    def _adopt(self, stem: str, element: Any) -> str:
        name = f"{stem}..thin{len(self._out.elements)}"
        while self._is_taken(name):
            name += "_"
        self._out.elements[name] = element
        return name

    def _advance(self, length: float, model: str) -> None:
        if length and model != self._model:
            self._flush()
            self._model = model
        ahead = self._place - self._s
        if isinstance(self._place, float) and not self._is_marked and ahead < length - _CLOSE:
            self._gap, self._s, length = self._gap + ahead, self._place, length - ahead
            self._mark()
        self._gap, self._s = self._gap + length, self._s + length

    def _mark(self) -> None:
        self._is_marked = True
        self._put(self._marker)

    def _put(self, name: str) -> None:
        element = self._out.elements.get(name) or self._elements[name]
        length = element.length if getattr(element, "isthick", False) else 0.0
        is_due = isinstance(self._place, float) and self._place < self._s + length - _CLOSE
        if length and is_due and not self._is_marked:
            self._mark()
        self._flush()
        self._out.names.append(name)
        self._s += length

    def _flush(self) -> None:
        key, length, self._gap = (round(self._gap, 13), self._model), self._gap, 0.0
        if key[0]:
            if key not in self._drifts:
                self._drifts[key] = self._new("drift", xt.Drift, length=length, model=self._model)
            self._out.names.append(self._drifts[key])


def _pose(magnet: Any, offset: complex) -> dict[str, float]:
    shift = complex(magnet.shift_x, magnet.shift_y) + offset
    return {"shift_x": shift.real, "shift_y": shift.imag, "rot_s_rad": magnet.rot_s_rad}
