"""An element as MAD-X holds it, with an account of which of its attributes have been read."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...backend.lines import is_formula
from ...backend.ratings import LENSES, rated
from .formulas import Formulas

Part = tuple[str, type, dict[str, Any]]
"""A suffix for the name, a class, and its fields. Those may be expressions."""

ALIGNMENT = ("dx", "dy", "ds", "dphi", "dtheta", "dpsi")
_POSE = ("shift_x", "shift_y", "shift_s", "rot_x_rad", "rot_y_rad", "rot_s_rad_no_frame")
_MIRRORED = np.array([-1, 1, -1, -1, 1, -1])
"""What turning the line round does to each of those."""
BOOKKEEPING = frozenset(
    """l at from type comments kmax kmin calib polarity slot_id assembly_id mech_sep v_pos magnet
    slice thick lrad aper_tol chflag cvflag betrf pg shunt tfill rbend_length slice_straight
    model method exact nst frngmax true_rbend no_cavity_totalpath kill_ent_fringe kill_exi_fringe
    """.split()  # noqa: SIM905
)
"""Attributes that describe an element, or steer the slicer or PTC, and move no particle."""
_IGNORED_BY_MADX = frozenset(
    """k0 k0s k1s k2s k3 k3s knl ksl e1 e2 h1 h2 f1 f2 fint fintx hgap fringe he xsize ysize eloss
    volterr lagerr fcsr add_angle n_bessel ks ksi dx dy ds dphi dtheta dpsi""".split()  # noqa: SIM905
)
"""Where the conversion has not read one of these, MAD-X's twiss and track do not read it either."""


class Unconvertible(Exception):
    """Names what has no counterpart here, and a remedy."""


class Node:
    """If the beam's bv is −1, the line is turned round, to run as the beam does."""

    def __init__(
        self, held: dict[str, Any], formulas: Formulas, beam: dict[str, Any], is_placed: bool
    ) -> None:
        self.name, self.kind, self.length = held["name"], held["base_type"], held["length"]
        self.beam, self.way, self.errors = beam, int(beam["bv"]), held["errors"]
        self.corrections = held["chkick"], held["cvkick"]
        self._values, self._texts, self._formulas = held["values"], held["formulas"], formulas
        self._read, self._followed = set[str](), set[str]()
        self.left_out: list[str] = []
        """What it has, and MAD-X does not use."""
        self.unseen: list[tuple[str, str, int | None, float]] = []
        """What is converted and MAD-X does not use: a suffix, a field, an index, and its share."""
        self.quirks: list[str] = []
        """Where MAD-X's twiss is known to go wrong on it, each with a way round."""
        self.spares_orbit = False
        """Whether MAD-X takes off the kick that it would give the closed orbit."""
        # MAD-X moves an element by its own dx and the like in a sequence, but not in a line,
        # and not if it got them after its place.
        idle = held.get("idle", ()) if is_placed else ALIGNMENT
        own = [0.0 if key in idle else self.number(key) for key in ALIGNMENT]
        errors = np.array(self.errors.get("align_errors", np.zeros(14)))
        self.displacement = errors[:6] + own
        """Its `ALIGNMENT`, at its entry and in MAD-X's frame."""
        self.aperture_error = complex(*errors[10:12])

    @property
    def rating(self) -> tuple[float, float] | None:
        """A lens's `kmin` and `kmax` times its length, in the line as it is turned."""
        if self.kind.capitalize() not in LENSES:
            return None
        way = self.way if self.kind in ("quadrupole", "octupole") else 1
        length = way * np.sign(self.number("polarity") or 1) * (self.length or self.number("lrad"))
        return rated(self.number("kmin", None), self.number("kmax"), length)

    @property
    def pose(self) -> dict[str, Any]:
        """MAD-X moves an element about its entry, which is the exit of one that is turned round."""
        values = self.displacement * (_MIRRORED if self.way < 0 else 1)
        pose = {field: value for field, value in zip(_POSE, values.tolist(), strict=True) if value}
        if pose and self.way < 0:
            pose["rot_shift_anchor"] = self.length
        return pose | ({"rot_s_rad": self.get("tilt", -1)} if self.has("tilt") else {})

    def has(self, key: str) -> bool:
        return key in self._values

    def number(self, key: str, default: Any = 0.0) -> Any:
        """The attribute's value, which follows no knob."""
        self._read.add(key)
        return self._values.get(key, default)

    def get(self, key: str, sign: int = 1) -> Any:
        """The attribute's formula. `sign` is −1 for what changes it when the line is turned."""
        self._followed.add(key)
        return self.turned(self._formulas(self._texts.get(key), self.number(key)), sign)

    def series(self, key: str) -> list[Any]:
        self._followed.add(key)
        values = self.number(key, [])
        texts = [*self._texts.get(key, []), *[None] * len(values)]
        return [self._formulas(text, value) for text, value in zip(texts, values, strict=False)]

    def turned(self, value: Any, sign: int = -1) -> Any:
        return -value if sign < 0 and self.way < 0 else value

    def read_all(self) -> None:
        """For an element that is switched off, whose other attributes are idle."""
        self._read.update(self._values)

    def close(self) -> None:
        """Name every attribute that has not been read, and refuse those that MAD-X would use."""
        for key in self._texts.keys() - self._followed:
            self._formulas.numbers.update(filter(None, np.ravel(self._texts[key])))
        for key in self._unread():
            if key not in _IGNORED_BY_MADX or (key, self.kind) == ("fringe", "rfcavity"):
                raise self.lack(f"the attribute {key}", key)
            self.left_out.append(f"the {key} of a {self.kind}")

    def lack(self, what: str, *keys: str) -> Unconvertible:
        """With the statement that sets these attributes to nothing, or else removes the element."""
        zeros = {list: "{0}", bool: "false"}
        off = ", ".join(f"{key}={zeros.get(type(self._values.get(key)), 0)}" for key in keys)
        remedy = "take it out of the ring, or define it as a marker"
        if keys:
            remedy = f'to do without it, add a last lattice file with "{self.name}, {off};"'
        return Unconvertible(f"{what} of {self.name!r} is not converted here; {remedy}")

    def _unread(self) -> Iterator[str]:
        for key, value in self._values.items():
            if key not in self._read and key not in BOOKKEEPING and np.any(value):
                yield key


def total(*terms: Any) -> Any:
    """Their sum without the zeros, which would only clutter an expression."""
    kept = [each for each in terms if is_formula(each) or each]
    return sum(kept[1:], kept[0]) if kept else 0.0
