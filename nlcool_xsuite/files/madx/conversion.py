"""From the ring that MAD-X ends up with to an xtrack line whose knobs still work.

`xt.Line.from_madx_sequence` takes two minutes for the LHC, and drops some errors in silence.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from ...backend.lines import is_formula, value_of

Node = dict[str, Any]
Part = tuple[str, type, dict[str, Any]]
"""A suffix for the name, a class, and its fields. Those may be expressions."""

_PASSIVE = {
    *("drift", "marker", "monitor", "hmonitor", "vmonitor", "instrument", "placeholder"),
    *("collimator", "ecollimator", "rcollimator", "slmonitor", "blmonitor", "imonitor"),
}
_IDLE_WITHOUT = {
    "crabcavity": ("volt",),
    "twcavity": ("volt",),
    "hacdipole": ("volt",),
    "vacdipole": ("volt",),
    "rfmultipole": ("volt", "knl", "ksl"),
    "elseparator": ("ex", "ey", "ex_l", "ey_l"),
    "beambeam": ("charge",),
    "wire": ("current",),
    "nllens": ("knll",),
}
_UNSUPPORTED = ("ktap", "k1tap", "k2tap", "ksi", "xtilt", "sinkick", "n_bessel")
_ALIGNMENT = {
    **{"dx": "shift_x", "dy": "shift_y", "ds": "shift_s"},
    **{"dphi": "rot_x_rad", "dtheta": "rot_y_rad", "dpsi": "rot_s_rad_no_frame"},
}


class Unconvertible(Exception):
    """Names what has no counterpart here."""


def convert(ring: dict[str, Any]) -> xt.Line:
    """With bv = −1 the line is turned round, to run the way that the beam does."""
    env, buffer = xt.Environment(), xo.context_default.new_buffer()
    formulas = _Formulas(env, ring["variables"])
    way, names = int(ring["beam"]["bv"]), []
    made: dict[str, tuple[Node, list[str]]] = {}
    for number, node in enumerate(ring["elements"][1:-1][::way]):
        name = node["node_name"].split("[")[0]
        if name in made and (made[name][0] != node or name in env.vars):
            name += f":{number}"  # It has errors of its own.
        name += "_element" * (name in env.vars or name == ring["name"])
        if name not in made:
            parts = _Element(node, formulas, way, abs(ring["beam"]["charge"])).parts()
            made[name] = node, [name + suffix for suffix, _, _ in parts]
            for suffix, kind, fields in parts:
                _put(env, name + suffix, kind, fields, buffer)
        names += made[name][1]
    line = xt.Line(env=env, element_names=names)
    env.lines[ring["name"]] = line
    return line


def _put(env: xt.Environment, name: str, kind: type, fields: dict[str, Any], buffer: Any) -> None:
    def value(field: Any) -> Any:
        if isinstance(field, list):
            return [value(each) for each in field]
        return value_of(field)

    env.element_dict[name] = kind(**{k: value(v) for k, v in fields.items()}, _buffer=buffer)
    for key, field in fields.items():
        if is_formula(field):
            setattr(env.ref[name], key, field)
        for index, each in enumerate(field if isinstance(field, list) else ()):
            if is_formula(each):
                getattr(env.ref[name], key)[index] = each


class _Formulas:
    """MAD-X's deferred expressions as xtrack's. One that gives another value stays a number."""

    def __init__(self, env: xt.Environment, variables: dict[str, Any]) -> None:
        self._env, self._known = env, dict[str, Any]()
        for name, (value, _) in variables.items():
            if isinstance(value, int | float) and not name.startswith("nlcool_"):
                env.vars[name] = float(value)
        for name, (value, text) in variables.items():
            if is_formula(formula := self(text, value)):
                env.vars[name] = formula

    def __call__(self, text: str | None, value: float) -> Any:
        if text and text not in self._known:
            self._known[text] = None
            with suppress(Exception):  # Such as a reference to a table, or a random number.
                formula = self._env.new_expr(text)
                if math.isclose(value_of(formula), value, rel_tol=1e-12):
                    self._known[text] = formula
        return value if not text or self._known[text] is None else self._known[text]


class _Element:
    def __init__(self, node: Node, formulas: _Formulas, way: int, charge: float) -> None:
        self._node, self._formulas, self._way, self._charge = node, formulas, way, charge
        self._values, self._length = node["values"], node["length"]

    def parts(self) -> list[Part]:
        kind = self._node["base_type"]
        makers: dict[str, Callable[[], list[Part]]] = {
            **dict.fromkeys(("sbend", "rbend"), self._bend),
            **dict.fromkeys(("quadrupole", "sextupole", "octupole"), self._lens),
            **dict.fromkeys(("kicker", "hkicker", "vkicker", "tkicker"), self._kicker),
            **{"multipole": self._multipole, "dipedge": self._edge},
            **{"rfcavity": self._cavity, "solenoid": self._solenoid},
        }
        is_idle = kind in _IDLE_WITHOUT and not any(map(self._is_set, _IDLE_WITHOUT[kind]))
        if kind in _PASSIVE or is_idle:
            plain: Part = (
                ("", xt.Drift, {"length": self._length}) if self._length else ("", xt.Marker, {})
            )
            return [*self._aperture(), plain]
        if kind not in makers:
            raise self._lack(f"the type {kind}")
        for key in filter(self._is_set, _UNSUPPORTED):
            raise self._lack(f"the attribute {key}")
        parts, pose = makers[kind](), self._pose()
        return [*self._aperture(), *((suffix, cls, own | pose) for suffix, cls, own in parts)]

    def _get(self, key: str, sign: int = 1) -> Any:
        """`sign` is −1 for what changes its sign when the line is turned round."""
        value = self._formulas(self._node["formulas"].get(key), self._values.get(key, 0.0))
        return -value if sign < 0 and self._way < 0 else value

    def _is_set(self, key: str) -> bool:
        return bool(np.any(self._values.get(key, 0)))

    def _lack(self, what: str) -> Unconvertible:
        return Unconvertible(f"{what} of {self._node['node_name']!r}")

    def _pose(self) -> dict[str, Any]:
        errors = self._node["errors"].get("align_errors", [0.0] * 6)
        pose = {
            field: self._values.get(key, 0.0) + error
            for (key, field), error in zip(_ALIGNMENT.items(), errors, strict=False)
        }
        pose = {field: value for field, value in pose.items() if value}
        if self._way < 0 and (pose or np.any(self._node["errors"].get("field_errors", 0))):
            raise self._lack("an error, with bv = -1,")
        return pose | ({"rot_s_rad": self._get("tilt", -1)} if "tilt" in self._values else {})

    def _fields(self, **own: list[Any]) -> dict[str, Any]:
        """`knl` and `ksl`: the element's lists, its own extra terms, and its field errors."""
        errors = self._node["errors"].get("field_errors", [[], []])
        found = {}
        for (key, odd), error in zip((("knl", 1), ("ksl", 0)), errors, strict=True):
            texts, values = self._node["formulas"].get(key, []), self._values.get(key, [])
            stated = [self._formulas(t, v) for t, v in zip_longest(texts, values)]
            stated = [-k if self._way < 0 and n % 2 == odd else k for n, k in enumerate(stated)]
            terms = zip_longest(stated, own.get(key, []), np.trim_zeros(list(error), "b"))
            found[key] = [_sum(each) for each in terms] or [0.0]
        size = max(map(len, found.values()))
        return {key: each + [0.0] * (size - len(each)) for key, each in found.items()}

    def _bend(self) -> list[Part]:
        angle, length = self._values.get("angle", 0.0), self._length
        if not length:
            raise self._lack("the zero length")
        fields = {"angle": self._get("angle"), "k1": self._get("k1", -1), "k2": self._get("k2")}
        skew = [0.0, self._get("k1s") * length] if "k1s" in self._values else []
        fields = self._spread(fields | self._fields(ksl=skew))
        feed_down = 0.0
        if self._values.get("k0"):
            fields["k0"], feed_down = self._get("k0"), (self._values["k0"] * length - angle) / 2
        fint, fintx = self._values.get("fint", 0.0), self._values.get("fintx", 0.0)
        ends = [("e1", fint, "ent", "h1"), ("e2", fint if fintx < 0 else fintx, "exi", "h2")]
        is_rectangular = self._node["base_type"] == "rbend"
        faces: list[list[Part]] = []
        for side, (face, integral, short, curvature) in zip(
            ("entry", "exit"), ends[:: self._way], strict=True
        ):
            edge = {"angle": self._get(face), "angle_fdown": feed_down, "fint": integral}
            edge |= {
                "hgap": self._values.get("hgap", 0.0),
                "active": not self._is_set(f"kill_{short}_fringe"),
            }
            fields |= {f"edge_{side}_{key}": value for key, value in edge.items()}
            secant = 1 / math.cos(self._values.get(face, 0.0) + is_rectangular * angle / 2)
            sextupole = -angle / length * self._values.get(curvature, 0.0) * secant**3
            faces.append(
                [(f"_{side}_face", xt.Multipole, {"knl": [0, 0, sextupole]})] * bool(sextupole)
            )
        if is_rectangular:
            fields["length_straight"] = length * np.sinc(angle / (2 * np.pi))
        else:
            fields["length"] = length
        return [*faces[0], ("", xt.RBend if is_rectangular else xt.Bend, fields), *faces[1]]

    def _lens(self) -> list[Part]:
        kind = getattr(xt, self._node["base_type"].capitalize())
        order = {xt.Quadrupole: 1, xt.Sextupole: 2, xt.Octupole: 3}[kind]
        strengths = {
            f"k{order}": self._get(f"k{order}", (-1) ** order),
            f"k{order}s": self._get(f"k{order}s", -((-1) ** order)),
        }
        return [("", kind, self._spread(strengths | self._fields()) | {"length": self._length})]

    def _spread(self, fields: dict[str, Any]) -> dict[str, Any]:
        """MAD-X spreads a gradient's error over the magnet, and xtrack would kick at its middle."""
        if "k1" in fields and len(fields["knl"]) > 1 and self._length:
            fields["k1"] = _sum([fields["k1"], fields["knl"][1] / self._length])
            fields["knl"][1] = 0.0
        return fields

    def _multipole(self) -> list[Part]:
        if self._values.get("ksl", [0])[0]:
            raise self._lack("the vertical bend ksl[0]")
        angle = self._values.get("angle") or self._values.get("knl", [0.0])[0]
        return [
            (
                "",
                xt.Multipole,
                self._fields() | {"hxl": angle, "length": self._values.get("lrad", 0.0)},
            )
        ]

    def _kicker(self) -> list[Part]:
        kind, node = self._node["base_type"], self._node
        horizontal = _sum([self._get("kick" if kind == "hkicker" else "hkick"), node["chkick"]])
        vertical = _sum([self._get("kick" if kind == "vkicker" else "vkick", -1), node["cvkick"]])
        fields = self._fields(knl=[-horizontal], ksl=[vertical])
        return [("", xt.Multipole, fields | {"length": self._length, "isthick": self._length > 0})]

    def _edge(self) -> list[Part]:
        if self._way < 0:
            raise self._lack("a dipedge, with bv = -1,")
        shape = {key: self._get(key) for key in ("e1", "hgap", "fint")}
        return [("", xt.DipoleEdge, shape | {"k": self._get("h")})]

    def _cavity(self) -> list[Part]:
        """MAD-X's voltage is the energy that a particle gains, whatever its charge."""
        lag = self._get("lag") if self._way > 0 else 0.5 - self._get("lag")
        fields = {"voltage": self._get("volt") * (1e6 / self._charge), "phase": lag * (2 * np.pi)}
        if self._values.get("harmon"):
            fields["harmonic"] = self._values["harmon"]
        else:
            fields["frequency"] = self._get("freq") * 1e6
        return [("", xt.Cavity, fields | {"length": self._length})]

    def _solenoid(self) -> list[Part]:
        return [("", xt.UniformSolenoid, {"ks": self._get("ks", -1), "length": self._length})]

    def _aperture(self) -> list[Part]:
        sizes, shape = self._values.get("aperture", []), self._values.get("apertype", "circle")
        vertices = [self._values.get(key, []) for key in ("aper_vx", "aper_vy")]
        if not any(sizes) and len(vertices[0]) < 3:
            return []
        a, b, c, d = (size or 1e3 for size in [*sizes, 0, 0, 0, 0][:4])
        kind: type = xt.LimitPolygon
        if len(vertices[0]) > 2:
            fields = {"x_vertices": self._way * np.array(vertices[0]), "y_vertices": vertices[1]}
        elif shape in ("circle", "ellipse"):
            kind, fields = xt.LimitEllipse, {"a": a, "b": b if shape == "ellipse" else a}
        elif shape in ("rectellipse", "lhcscreen", "rectcircle"):
            kind = xt.LimitRectEllipse
            fields = {"max_x": a, "max_y": b, "a": c, "b": d if shape == "rectellipse" else c}
        elif shape in ("rectangle", "racetrack"):
            kind, fields = xt.LimitRect, {"min_x": -a, "max_x": a, "min_y": -b, "max_y": b}
            if shape == "racetrack" and c <= a and d <= b:
                kind, fields = xt.LimitRacetrack, fields | {"a": c, "b": d}
        elif shape == "octagon":
            corner = np.array([a + 1j * a * math.tan(sizes[2]), b / math.tan(d) + 1j * b])
            half = np.append(corner, -corner[::-1].conj())
            fields = {
                "x_vertices": np.append(half, -half).real,
                "y_vertices": np.append(half, -half).imag,
            }
        else:
            raise self._lack(f"the aperture type {shape}")
        x, y = [*self._values.get("aper_offset", []), 0.0, 0.0][:2]
        roll = self._way * self._values.get("aper_tilt", 0.0)
        return [
            ("_aper", kind, fields | {"shift_x": self._way * x, "shift_y": y, "rot_s_rad": roll})
        ]


def _sum(terms: Any) -> Any:
    """Without the zeros, which would only clutter an expression."""
    kept = [each for each in terms if is_formula(each) or each]
    return sum(kept[1:], kept[0]) if kept else 0.0
