"""Each kind of MAD-X element as xtrack's, in the order in which the beam meets its parts."""

import math
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import numpy as np
import xtrack as xt

from ...backend.lines import value_of
from . import rare
from .apertures import aperture_of
from .nodes import Node, Part, total

_PASSIVE = {
    *("drift", "marker", "monitor", "hmonitor", "vmonitor", "instrument", "placeholder"),
    *("collimator", "ecollimator", "rcollimator", "slmonitor", "blmonitor", "imonitor"),
    "sixmarker",
}
DRIVES = ("hacdipole", "vacdipole")


def parts_of(node: Node) -> list[Part]:
    aperture, kind = aperture_of(node), node.kind
    if kind in _MAKERS:
        body = _MAKERS[kind](node)
    else:
        body = rare.KINDS[kind][0](node) if rare.is_on(node) else _passive(node)
    if kind not in _WITH_FIELDS and np.any(node.errors.get("field_errors", 0)):
        node.left_out.append(f"the field errors of a {kind}")
    node.close()
    return [*aperture, *body][:: node.way]


def _passive(node: Node) -> list[Part]:
    if node.kind not in (*_PASSIVE, *rare.KINDS, *DRIVES, "twcavity"):
        raise node.lack(f"the type {node.kind}")
    if node.kind == "twcavity" and node.number("volt"):
        raise node.lack("the type twcavity", "volt")
    if node.kind not in _PASSIVE:
        node.read_all()
    node.number("tilt")  # It rolls only the aperture.
    return [("", xt.Drift, {"length": node.length}) if node.length else ("", xt.Marker, {})]


def _fields(
    node: Node, seen: Callable[[str, int], bool], knl: list[Any], ksl: list[Any]
) -> dict[str, list[Any]]:
    """`knl` and `ksl` with the field errors, for the line as it is turned.

    Of a thick magnet's errors MAD-X uses only those that are `seen`, by field and order. Other
    dipoles and gradients would change the ring, and are left out. Higher orders are kept.
    """
    found, errors = {}, node.errors.get("field_errors", [[], []])
    for key, odd, own, given in zip(("knl", "ksl"), (1, 0), (knl, ksl), errors, strict=True):
        terms = []
        for order, (term, error) in enumerate(zip_longest(own, np.trim_zeros(list(given), "b"))):
            sign = -1 if order % 2 == odd else 1
            if error and not seen(key, order):
                if order < 2:
                    node.left_out.append(f"the error dk{key[1]}[{order}] of a {node.kind}")
                    error = 0.0
                else:
                    node.unseen.append(("", key, order, node.turned(error, sign)))
            terms.append(node.turned(total(term, error), sign))
        found[key] = terms or [0.0]
    size = max(map(len, found.values()))
    return {key: each + [0.0] * (size - len(each)) for key, each in found.items()}


def _spread(fields: dict[str, Any], length: float, **places: tuple[str, int]) -> dict[str, Any]:
    """MAD-X spreads an error over the magnet, and xtrack would kick at its middle."""
    for name, (key, order) in places.items():
        if len(fields[key]) > order and length:
            fields[name] = total(fields[name], fields[key][order] / length)
            fields[key][order] = 0.0
    return fields


def _tapered(node: Node, strength: Any) -> Any:
    return strength * (1 + node.get("ktap")) if node.has("ktap") else strength


def _bend(node: Node) -> list[Part]:
    angle, length = node.number("angle"), node.length
    if not length:
        if keys := [key for key in ("angle", "k0") if node.number(key)]:
            raise node.lack("the bend with no length", *keys)
        node.read_all()
        return [("", xt.Marker, {})]
    fields = {"angle": node.get("angle"), "k1": node.get("k1", -1), "k2": node.get("k2")}
    fields |= _fields(node, lambda key, order: key == "knl" and order < 3, [], [])
    fields, feed_down = _spread(fields, length, k1=("knl", 1), k2=("knl", 2)), 0.0
    if node.number("k0"):
        fields["k0"], feed_down = node.get("k0"), (node.number("k0") * length - angle) / 2
    if node.has("ktap"):  # MAD-X takes it for an error of the field.
        whole = fields["k0"] * length if "k0" in fields else angle
        fields["knl"][0] = total(fields["knl"][0], whole * node.get("ktap"))
    fint, fintx = node.number("fint"), node.number("fintx", -1.0)
    ends = [("e1", fint, "ent", "h1"), ("e2", fint if fintx < 0 else fintx, "exi", "h2")]
    is_rectangular = node.kind == "rbend"
    sides, faces, pose = ("entry", "exit")[:: node.way], [], node.pose
    for side, (face, integral, short, curvature) in zip(sides, ends, strict=True):
        edge = {"angle": node.get(face), "angle_fdown": feed_down, "fint": integral}
        edge |= {"hgap": node.number("hgap"), "active": not node.number(f"kill_{short}_fringe")}
        fields |= {f"edge_{side}_{key}": value for key, value in edge.items()}
        secant = 1 / math.cos(node.number(face) + is_rectangular * angle / 2)
        sextupole = -angle / length * node.number(curvature) * secant**3 * edge["active"]
        lens = {"knl": [0, 0, sextupole]} | pose | {"rot_shift_anchor": 0.0}
        faces.append([(f"_{side}_face", xt.Multipole, lens)] if sextupole else [])
    if is_rectangular and node.way < 0 and angle:
        node.quirks.append(
            "with bv = −1 MAD-X gives an rbend's edges the wrong sign, so define it as an sbend "
            "with e1 and e2, or run makethin"
        )
    elif node.way < 0 and angle:
        node.quirks.append(
            "with bv = −1 MAD-X reverses what a bend's edges add to the chromaticity"
        )
    if is_rectangular:
        fields["length_straight"] = length * np.sinc(angle / (2 * np.pi))
    else:
        fields["length"] = length
    return [*faces[0], ("", xt.RBend if is_rectangular else xt.Bend, fields | pose), *faces[1]]


def _lens(node: Node) -> list[Part]:
    own = ("quadrupole", "sextupole", "octupole").index(node.kind) + 1
    normal, skew = f"k{own}", f"k{own}s"
    fields = {normal: node.get(normal, (-1) ** own), skew: node.get(skew, -((-1) ** own))}
    fields = {key: _tapered(node, value) for key, value in fields.items()}
    # With no length MAD-X passes the magnet over, errors and all.
    fields |= _fields(node, lambda _, order: order == own and bool(node.length), [], [])
    fields = _spread(fields, node.length, **{normal: ("knl", own), skew: ("ksl", own)})
    return [("", getattr(xt, node.kind.capitalize()), fields | {"length": node.length} | node.pose)]


def _multipole(node: Node) -> list[Part]:
    knl, ksl = ([_tapered(node, value) for value in node.series(key)] for key in ("knl", "ksl"))
    if ksl and value_of(ksl[0]):
        raise node.lack("the vertical bend ksl[0], which could be a knl[0] with a tilt,", "ksl")
    angle = node.get("angle") if node.number("angle") else knl[0] if knl else 0.0
    fields, pose = _fields(node, lambda *_: True, knl, ksl), node.pose
    if node.number("tilt") and any(each[0] for each in node.errors.get("field_errors", ())):
        node.quirks.append(
            "MAD-X loses the direction of a dipole error in a tilted multipole, so give that "
            "error to a kicker"
        )
    bend = {"hxl": angle, "length": node.number("lrad")}
    if not (value_of(angle) and node.displacement.any()):
        return [("", xt.Multipole, fields | bend | pose)]
    # xtrack would move the reference orbit along with the field.
    fields["knl"][0] = total(fields["knl"][0], -angle)
    tilt = {"rot_s_rad": pose.get("rot_s_rad", 0.0)}
    return [
        ("_field", xt.Multipole, fields | pose),
        ("", xt.Multipole, {"knl": [angle]} | bend | tilt),
        *_moved_thin_bend(node, value_of(angle), tilt),
    ]


def _moved_thin_bend(node: Node, angle: float, tilt: dict[str, Any]) -> list[Part]:
    """The kick and the offset with which a displaced thin bend lets the reference particle go."""
    turn = np.exp(1j * node.number("tilt"))
    dx, dy, ds, dphi, dtheta, dpsi = node.displacement
    across, pitch = (complex(dx, dy) / turn).real, (complex(dtheta, dphi) / turn).imag
    sine, versine = node.way * math.sin(angle), 1 - math.cos(angle)
    kick = angle**2 * across / node.number("lrad") if node.number("lrad") else 0.0
    lift = -dpsi * sine - pitch * versine
    offset = (ds * sine - across * versine) * turn
    return [
        ("_moved", xt.Multipole, {"knl": [node.turned(-kick)], "ksl": [lift]} | tilt),
        (
            "_offset",
            xt.Translation,
            {"shift_x": -offset.real, "shift_y": node.turned(-offset.imag)},
        ),
    ]


def _kicker(node: Node) -> list[Part]:
    """A kicker's dipole error is a kick, and so has the other sign than a multipole's."""
    kicks = [node.get("hkick"), node.get("vkick")]
    if node.kind == "hkicker" and (node.has("kick") or not node.has("hkick")):
        kicks[0] = node.get("kick")
    if node.kind == "vkicker" and (node.has("kick") or not node.has("vkick")):
        kicks[1] = node.get("kick")
    for key in ("chkick", "cvkick"):  # The node's own corrections include these.
        node.number(key)
    error = node.errors.get("field_errors", [[0.0]])[0][0]
    horizontal, vertical = map(total, kicks, node.corrections)
    fields = _fields(node, lambda _, order: not order, [total(-horizontal, -2 * error)], [vertical])
    shape = {"length": node.length, "isthick": node.length > 0}
    return [("", xt.Multipole, fields | shape | node.pose)]


def _edge(node: Node) -> list[Part]:
    shape = {key: node.get(key) for key in ("e1", "hgap", "fint")} | {"k": node.get("h")}
    side = "entry" if bool(node.number("entrance")) == (node.way > 0) else "exit"
    return [("", xt.DipoleEdge, shape | {"side": side} | node.pose)]


def _cavity(node: Node) -> list[Part]:
    """MAD-X's voltage is the energy that a particle gains, whatever its charge."""
    lag = node.get("lag") if node.way > 0 else 0.5 - node.get("lag")
    fields = {
        "voltage": node.get("volt") * (1e6 / abs(node.beam["charge"])),
        "phase": lag * (2 * np.pi),
    }
    frequency = node.get("freq") * 1e6
    fields |= {"harmonic": h} if (h := node.number("harmon")) else {"frequency": frequency}
    return [("", xt.Cavity, fields | {"length": node.length} | node.pose)]


def _solenoid(node: Node) -> list[Part]:
    """A thin one is the length that it stands for, between two drifts back."""
    if node.length:
        fields = {"ks": node.get("ks", -1), "length": node.length}
        return [("", xt.UniformSolenoid, fields | node.pose)]
    node.number("ks")  # Slicing leaves it beside ksi.
    if not (length := node.number("lrad")):
        if node.number("ksi"):
            raise node.lack("the thin solenoid with no lrad", "ksi")
        return [("", xt.Marker, {})]
    fields = {"ks": node.get("ksi", -1) / length, "length": length}
    body = fields | node.pose | {"rot_shift_anchor": length / 2}
    back = {"length": -length / 2}
    return [("_before", xt.Drift, back), ("", xt.UniformSolenoid, body), ("_after", xt.Drift, back)]


_MAKERS: dict[str, Callable[[Node], list[Part]]] = {
    **dict.fromkeys(("sbend", "rbend"), _bend),
    **dict.fromkeys(("quadrupole", "sextupole", "octupole"), _lens),
    **dict.fromkeys(("kicker", "hkicker", "vkicker", "tkicker"), _kicker),
    **{"multipole": _multipole, "dipedge": _edge, "solenoid": _solenoid, "rfcavity": _cavity},
}
_WITH_FIELDS = _MAKERS.keys() - {"dipedge", "solenoid", "rfcavity"}
