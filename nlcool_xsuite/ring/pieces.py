"""Each element as thin kicks between drifts, all of which the fused kernel has.

A pitch, a yaw or a shift along the orbit is kept to first order.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend.knobs import Field
from ..base.arrays import Complexes
from ..lattice.operations import (
    APERTURES,
    FRAMES,
    equivalent,
    frame_change,
    moved_field,
    strengths_of,
)
from .poses import TILTS, Pose, is_displaced, pose_at

_BENDS = xt.Bend, xt.RBend
_MAGNETS = *_BENDS, xt.Quadrupole, xt.Sextupole, xt.Octupole, xt.Multipole
_SOLENOIDS = xt.UniformSolenoid, xt.Solenoid
_LENSES = xt.SimpleThinBend, xt.SimpleThinQuadrupole, xt.DipoleEdge, *APERTURES


class Gap(NamedTuple):
    length: float
    model: str = "adaptive"


Piece = str | Gap | None
"""An element's name, a drift, or a place where a trim may go."""


class Link(NamedTuple):
    """A field of a new element, which changes by `factor` times what a thick one's does."""

    field: Field
    source: Field
    factor: float


class Part(NamedTuple):
    """All of an element, or the part that one of xtrack's slices stands for."""

    name: str
    element: Any
    share: float = 1.0
    start: float = 0.0
    """From the element's entry [m]."""
    parent: str = ""

    @property
    def length(self) -> float:
        return float(self.share * self.element.length)


class Cutter:
    """With at most `phase` of √|k|·L, or of bending angle, to a slice.

    Args:
        adopt: Takes a stem for a name and a new element, and returns its name.
        driven: The fields that follow knobs, by element. The pieces get `links` to them.
    """

    def __init__(
        self,
        line: xt.Line,
        phase: float,
        adopt: Callable[[str, Any], str],
        driven: Mapping[str, list[Field]] | None = None,
    ) -> None:
        self._line, self._phase, self._adopt, self._driven = line, phase, adopt, driven or {}
        self.links: list[Link] = []
        self._buffer = xo.context_default.new_buffer()

    def pieces(self, name: str, element: Any) -> list[Piece]:
        kind = type(element).__name__
        if kind.startswith(("ThickSlice", "ThinSlice", "DriftSlice")):
            return self._slice(name, element)
        if kind in ("Drift", "DriftExact", "Device"):
            is_exact = kind == "DriftExact" or getattr(element, "model", "") == "exact"
            return [Gap(element.length, "exact" if is_exact else "adaptive")]
        if kind in ("Marker", "MultipoleEdge"):  # The trims make up for a lens's fringe.
            return []
        if type(element) is xt.Multipole and not (element.isthick and element.length):
            acts = name in self._driven or element.hxl or strengths_of(element).any()
            return self._thin(name, element) if acts else []
        if type(element) in _LENSES:
            return self._thin(name, element)
        if type(element) in FRAMES:
            return self._frame(name, *frame_change(element), getattr(element, "shift_s", 0.0))
        return self._body(Part(name, element), with_edges=True)

    def _slice(self, name: str, piece: Any) -> list[Piece]:
        kind, parent = type(piece).__name__, self._line.element_dict[piece.parent_name]
        part = Part(
            name, parent, piece.weight, getattr(piece, "slice_offset", 0.0), piece.parent_name
        )
        if kind.startswith("ThickSlice"):
            return self._body(part, with_edges=False)
        is_edge, is_driven = kind.endswith(("Entry", "Exit")), part.parent in self._driven
        is_moved_bend = isinstance(parent, _BENDS) and is_displaced(parent)
        if is_edge and is_moved_bend:
            side, s = ("entry", 0.0) if kind.endswith("Entry") else ("exit", parent.length)
            return self._edge(part, side, pose_at(parent, s, parent.angle / parent.length))
        is_kick = kind.startswith("ThinSlice") and not is_edge
        if is_kick and (is_moved_bend or (is_driven and type(parent) in _MAGNETS)):
            back = Gap(-part.length / 2)
            return [back, *self._magnet(part, with_edges=False, count=1), back]
        # A cavity's slice follows its parent's knobs by itself.
        if (plain := equivalent(piece)) is piece or (is_driven and kind == "ThinSliceCavity"):
            return [name]
        found = self.pieces(name, plain)
        return [self._adopt(name, plain) if each == name else each for each in found]

    def _body(self, part: Part, with_edges: bool) -> list[Piece]:
        if type(part.element) in _MAGNETS:
            return self._magnet(part, with_edges)
        if type(part.element) in _SOLENOIDS:
            return self._solenoid(part)
        if type(part.element) is xt.Cavity:
            half, voltage = Gap(part.length / 2), part.share * part.element.voltage
            return [half, *self._thin(part.name, part.element, length=0.0, voltage=voltage), half]
        return [part.name]

    def _thin(self, name: str, element: Any, **changes: Any) -> list[Piece]:
        """An element of no length, with these changes."""
        if getattr(element, "model", None) == "full":
            changes["model"] = "linear"
        if not any(getattr(element, key, 0) for key in TILTS):
            return [self._changed(name, element, changes) if changes else name]
        pose = pose_at(element, 0.0)
        changes |= dict.fromkeys(TILTS, 0.0) | _shift(pose.shift)
        return [Gap(pose.ahead), self._changed(name, element, changes), Gap(-pose.ahead)]

    def _magnet(self, part: Part, with_edges: bool, count: int = 0) -> list[Piece]:
        magnet, length = part.element, part.length
        strengths, is_bend = part.share * strengths_of(magnet), isinstance(magnet, _BENDS)
        angle = part.share * (magnet.angle if is_bend else getattr(magnet, "hxl", 0.0))
        if not (strengths.any() or angle or self._units(part)):
            return [Gap(length)]
        curvature = angle / length if is_bend and length else 0.0
        focusing = max(abs(strengths[1] * length) ** 0.5, abs(angle)) if length else 0.0
        count = count or max(math.ceil(focusing / self._phase), 2 if strengths[1] * length else 1)
        # Teapot's spacing gives a thick lens its right focal length to second order.
        outer = length / 2 if count == 1 else length / (2 * (count + 1))
        inner = (length - 2 * outer) / max(count - 1, 1)
        pieces: list[Piece] = []
        for number in range(count):
            if not number or is_displaced(magnet):
                pose = pose_at(magnet, part.start + outer + number * inner, curvature)
                kick = self._kick(part, strengths / count, angle / count, length / count, pose)
            pieces += [Gap(inner if number else outer), kick]
            pieces += [None] if focusing and number == (count - 1) // 2 else []
        pieces.append(Gap(outer))
        if not curvature:
            pieces = [Gap(pose.ahead), *pieces, Gap(-pose.ahead)]
        if is_bend and length:
            ends = (pose_at(magnet, part.start + s, curvature) for s in (0, length))
            entry, exit_ = (
                self._delay(part, side, pose) + (self._edge(part, side, pose) if with_edges else [])
                for side, pose in zip(("entry", "exit"), ends, strict=True)
            )
            pieces = [*entry, *pieces, *exit_]
        return pieces

    def _kick(self, part: Part, strengths: Complexes, angle: float, length: float, at: Pose) -> str:
        magnet, name = part.element, part.name
        frame = {"rot_s_rad": magnet.rot_s_rad} | _shift(at.shift)
        units = {
            source: unit * (length / part.length if part.length else 1)
            for source, unit in self._units(part).items()
        }
        if at.shift or at.roll:
            shift = 0j
            if isinstance(magnet, _BENDS):  # Its field moves, and the reference orbit stays.
                shift, frame = at.shift * np.exp(-1j * magnet.rot_s_rad), frame | _shift(0j)
            strengths = moved_field(strengths, shift, at.roll)
            units = {source: moved_field(unit, shift, at.roll) for source, unit in units.items()}
        every = [strengths, *units.values()]
        orders = {order for each in every for order in np.flatnonzero(each).tolist()}
        is_skew = any(each.imag.any() for each in every)
        is_plain = not (any(frame.values()) or magnet.radiation_flag or is_skew)
        size = max(orders, default=0) + 1
        kept = np.pad(strengths, (0, size))[:size]
        if is_plain and orders <= {0}:
            kick = self._new(name, xt.SimpleThinBend, knl=kept.real, hxl=angle, length=length)
        elif is_plain and orders == {1} and not angle:
            kick = self._new(name, xt.SimpleThinQuadrupole, knl=kept.real)
        else:
            radiation = {key: getattr(magnet, key) for key in ("radiation_flag", "delta_taper")}
            field = {"knl": kept.real, "ksl": kept.imag, "hxl": angle, "length": length}
            kick = self._new(name, xt.Multipole, **field, **frame, **radiation)
        self.links += [
            Link(Field(kick, key, int(order)), source, float(factors[order]))
            for source, unit in units.items()
            for key, factors in (("knl", unit.real), ("ksl", unit.imag))
            for order in np.flatnonzero(factors)
        ]
        return kick

    def _units(self, part: Part) -> dict[Field, Complexes]:
        """What a unit of each driven field adds to the part's strengths.

        A bend's dipole field also sets its edges, which do not follow.
        """
        found = {}
        for source in self._driven.get(part.parent or part.name, ()):
            if source.name in ("knl", "ksl") and source.order is not None:
                order, size = source.order, part.share * (1j if source.name == "ksl" else 1)
            elif main := re.fullmatch(r"k([123])(s?)", source.name):
                order, size = int(main[1]), part.length * (1j if main[2] else 1)
            else:
                continue
            if order or not isinstance(part.element, _BENDS):
                found[source] = np.eye(order + 1, dtype=complex)[order] * size
                if any(np.any(getattr(part.element, x, 0)) for x in ("knl_rel", "ksl_rel")):
                    found[source] = part.share * _rise(part.element, source)
        return found

    def _delay(self, part: Part, side: str, at: Pose) -> list[Piece]:
        """The kick that a bend lacks or adds, where its field begins or ends later."""
        bend = part.element
        if not (at.ahead and bend.angle):
            return []
        kick = _bending(bend) * at.ahead * (1 if side == "exit" else -1)
        name = f"{part.name}_{side}"
        return [self._new(name, xt.Multipole, knl=[kick], rot_s_rad=bend.rot_s_rad)]

    def _edge(self, part: Part, side: str, at: Pose) -> list[Piece]:
        """A linear edge, whatever the bend's model of it. The trims make up the difference."""
        bend = part.element
        active, model, angle, feed_down, gap, integral = (
            getattr(bend, f"edge_{side}_{key}")
            for key in ("active", "model", "angle", "angle_fdown", "hgap", "fint")
        )
        if isinstance(bend, xt.RBend):
            angle += (bend.angle + bend.rbend_angle_diff * (-1 if side == "entry" else 1)) / 2
        if not active or model == "suppressed" or not (angle or feed_down or gap * integral):
            return []
        shape = {"k": _bending(bend), "e1": angle, "e1_fd": feed_down, "hgap": gap}
        frame = _shift(at.shift) | {"rot_s_rad": bend.rot_s_rad + at.roll}
        name = f"{part.name}_{side}"
        return [self._new(name, xt.DipoleEdge, side=side, fint=integral, **shape, **frame)]

    def _solenoid(self, part: Part) -> list[Piece]:
        """It stays thick, in a frame of its own. Its multipoles act at its middle."""
        solenoid, name = part.element, part.name
        kicks = part.share * (np.array(solenoid.knl) + 1j * np.array(solenoid.ksl))
        if not (kicks.any() or (solenoid.ks and part.length)):
            return [Gap(part.length, "exact")]
        axis = {key: getattr(solenoid, key, 0.0) for key in ("ks", "x0", "y0", "radiation_flag")}
        length = part.length / (1 + kicks.any())
        body: list[Piece] = [self._new(name, xt.UniformSolenoid, length=length, **axis)]
        if kicks.any():
            body += [self._new(name, xt.Multipole, knl=kicks.real, ksl=kicks.imag), *body]
        entry, exit_ = (pose_at(solenoid, part.start + s) for s in (0, part.length))
        slope = complex(solenoid.rot_y_rad, solenoid.rot_x_rad)
        roll = solenoid.rot_s_rad + entry.roll
        return [
            Gap(entry.ahead),
            *self._frame(name, entry.shift, 0.0, slope),
            *self._frame(name, 0j, roll, 0j),
            *body,
            *self._frame(name, 0j, -roll, 0j),
            *self._frame(name, -exit_.shift, 0.0, -slope),
            Gap(-entry.ahead),
        ]

    def _frame(
        self, name: str, shift: complex, roll: float, slope: complex, ahead: float = 0.0
    ) -> list[Piece]:
        """A change of frame. One that turns the axis is a bend with no field."""
        found: list[Piece] = [Gap(ahead)]
        if shift:
            found.append(self._new(name, xt.Translation, **_shift(shift)))
        if slope:
            found.append(self._new(name, xt.Multipole, hxl=-abs(slope), rot_s_rad=np.angle(slope)))
        return found + ([self._new(name, xt.Rotation, rot_s_rad=roll)] if roll else [])

    def _changed(self, name: str, element: Any, changes: dict[str, Any]) -> str:
        twin = element.copy(_buffer=self._buffer)
        for key, value in changes.items():
            setattr(twin, key, value)
        new = self._adopt(name, twin)
        self.links += [
            Link(source._replace(element=new), source, 1.0)
            for source in self._driven.get(name, ())
            if source.name == "voltage" or source.name not in changes
        ]
        return new

    def _new(self, name: str, kind: Any, **fields: Any) -> str:
        return self._adopt(name, kind(**fields, _buffer=self._buffer))


def _rise(magnet: Any, field: Field) -> Complexes:
    """Of its strengths for a unit of a field, with the errors that are relative to that."""
    twin = magnet.copy()
    if field.order is None:
        setattr(twin, field.name, getattr(twin, field.name) + 1)
    else:
        getattr(twin, field.name)[field.order] += 1
    return strengths_of(twin) - strengths_of(magnet)


def _bending(bend: Any) -> float:
    """[1/m]"""
    return float(strengths_of(bend)[0].real / bend.length)


def _shift(shift: complex) -> dict[str, float]:
    return {"shift_x": shift.real, "shift_y": shift.imag}
