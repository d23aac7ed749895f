"""The kinds of MAD-X element that few rings have, as xtrack's.

One that is switched off is a drift, so that it keeps no ring from the fused kernel.
"""

from collections.abc import Callable, Collection
from itertools import product, zip_longest
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from ...backend.copies import copy_line
from .nodes import Node, Part

_TURN = 2 * np.pi


def is_on(node: Node) -> bool:
    """Whether it is of these kinds, and acts."""
    keys = KINDS[node.kind][1] if node.kind in KINDS else None
    defaults = 1.0 if node.kind == "beambeam" else 0.0
    return keys is not None and (not keys or any(np.any(node.number(x, defaults)) for x in keys))


def _amid(node: Node, parts: list[Part]) -> list[Part]:
    """Thin parts at the middle of the element's length."""
    half: dict[str, Any] = {"length": node.length / 2}
    return (
        [("_before", xt.Drift, half), *parts, ("_after", xt.Drift, half)] if node.length else parts
    )


def take_off_orbit_kicks(line: xt.Line, names: Collection[str], particle: xt.Particles) -> None:
    """Unless `bborbit` is on, MAD-X lets no beam-beam lens and no wire move the closed orbit."""
    lenses = {name: line.element_dict[name] for name in names}
    bare = copy_line(line, without=lambda each: any(each is lens for lens in lenses.values()))
    bare.particle_ref = particle
    try:
        with xo.settings.override(print_mode="suppress"):
            twiss = bare.twiss4d(chrom=False, strengths=False)
    except Exception:  # xtrack reports unstable optics in many ways, and the comparison will too.
        return
    for name, lens in lenses.items():
        index, centre = line.element_names.index(name), particle.copy()
        centre.x, centre.y = twiss.x[index], twiss.y[index]
        lens.track(centre)
        # It takes them off in its own frame, which may be rolled.
        kick = complex(centre.px[0], centre.py[0]) * np.exp(-1j * lens.rot_s_rad_no_frame)
        lens.post_subtract_px, lens.post_subtract_py = kick.real, kick.imag


def _beam_beam(node: Node) -> list[Part]:
    import xfields as xf  # It is slow to import.

    if node.number("bbshape", 1) != 1 or not node.number("sigx") * node.number("sigy"):
        raise node.lack("the beambeam that is no Gaussian with a sigx and a sigy", "charge")
    node.number("width")
    speed, heading = node.beam["beta"], node.number("bbdir", -1)
    count = node.number("npart") if node.number("npart") > 1 else node.beam["npart"]
    fields = {
        "other_beam_q0": node.number("charge", 1.0),
        "other_beam_beta0": speed if heading < 0 else 0.0,
        "other_beam_num_particles": count * (1 - speed**2 if heading > 0 else 1),
        "other_beam_Sigma_11": node.number("sigx") ** 2,
        "other_beam_Sigma_33": node.number("sigy") ** 2,
        "other_beam_shift_x": node.turned(node.number("xma")),
        "other_beam_shift_y": node.number("yma"),
    }
    node.spares_orbit = not node.beam["keeps_orbit_kicks"]
    return _amid(node, [("", xf.BeamBeamBiGaussian2D, fields | node.pose)])


def _wire(node: Node) -> list[Part]:
    """MAD-X takes every particle for one of unit charge here."""
    choice = node.number("closed_orbit", -1)
    node.spares_orbit = not (choice if choice >= 0 else node.beam["keeps_orbit_kicks"])
    keys, parts = ("current", "xma", "yma", "l_phy", "l_int"), list[Part]()
    for current, x, y, length, reach in zip_longest(
        *(node.number(k, []) for k in keys), fillvalue=0
    ):
        if current and not (x or y):
            raise node.lack("the wire on the axis", "current")
        fields = {"current": current / node.beam["charge"], "xma": node.turned(x), "yma": y}
        fields |= {"L_phy": length, "L_int": reach}
        if current:
            name = f"_{len(parts) + 1}" if parts else ""
            parts.append((name, xt.Wire, fields | node.pose))
    return _amid(node, parts)


def _nonlinear_lens(node: Node) -> list[Part]:
    if node.number("tilt"):
        node.quirks.append("MAD-X's twiss does not tilt an nllens, so put it between srotations")
    fields = {"knll": node.get("knll"), "cnll": node.get("cnll")}
    return _amid(node, [("", xt.NonLinearLens, fields | node.pose)])


def _wave(node: Node) -> dict[str, Any]:
    """MAD-X itself turns these round for bv = −1, with their fields and their tilt."""
    if node.number("harmon") and not node.number("freq"):
        raise node.lack(f"the {node.kind} with a harmon and no freq")
    wave = {"frequency": node.get("freq") * 1e6, "phase": node.get("lag") * _TURN}
    return wave | node.pose | {"rot_s_rad": node.get("tilt")}


def _rf_multipole(node: Node) -> list[Part]:
    fields = _wave(node) | {"voltage": node.get("volt") * (1e6 / abs(node.beam["charge"]))}
    series = {key: node.series(key) for key in ("knl", "ksl", "pnl", "psl")}
    size = max(1, *map(len, series.values()))
    knl, ksl, pnl, psl = (each + [0.0] * (size - len(each)) for each in series.values())
    fields |= {"knl": knl, "ksl": ksl}
    fields["phase_n"], fields["phase_s"] = ([x * _TURN for x in p] for p in (pnl, psl))
    return _amid(node, [("", xt.RFMultipole, fields)])


def _crab_cavity(node: Node) -> list[Part]:
    voltage = node.get("volt") * (1e6 / abs(node.beam["charge"]))
    fields = _wave(node) | {"crab_voltage": voltage, "length": 0.0}
    return _amid(node, [("", xt.CrabCavity, fields)])


def _separator(node: Node) -> list[Part]:
    """As a magnet that gives the reference particle the same kick."""
    if node.number("ex_l") or node.number("ey_l"):
        node.quirks.append("MAD-X's twiss passes a thin elseparator over, so leave it thick")
    unit = 1e-3 * node.beam["charge"] / (node.beam["pc"] * node.beam["beta"])
    x, y = (unit * (node.get(key) * node.length + node.get(f"{key}_l")) for key in ("ex", "ey"))
    fields = {"knl": [node.turned(-x)], "ksl": [y], "length": node.length}
    return [("", xt.Multipole, fields | {"isthick": node.length > 0} | node.pose)]


def _matrix(node: Node) -> list[Part]:
    sides = range(1, 7)
    offset = np.array([node.number(f"kick{i}") for i in sides])
    entries = [node.number(f"rm{i}{j}", float(i == j)) for i, j in product(sides, sides)]
    matrix = np.reshape(entries, (6, 6))
    if node.way < 0:
        mirror = np.diag([-1, 1, 1, -1, -1, 1])
        matrix = mirror @ np.linalg.inv(matrix) @ mirror
        offset = -matrix @ mirror @ offset
    fields = {"m0": offset, "m1": matrix, "length": node.length}
    return [("", xt.FirstOrderTaylorMap, fields | node.pose)]


def _rotation(node: Node) -> list[Part]:
    axis = node.kind[0]
    angle = node.get("angle", -1 if axis == "x" else 1)
    return _amid(node, [("", xt.Rotation, {f"rot_{axis}_rad": angle})])


def _translation(node: Node) -> list[Part]:
    fields = {"shift_x": node.get("dx"), "shift_y": node.get("dy", -1)}
    if node.number("ds"):
        raise node.lack("the translation along the orbit", "ds")
    return _amid(node, [("", xt.Translation, fields)])


KINDS: dict[str, tuple[Callable[[Node], list[Part]], tuple[str, ...]]] = {
    "beambeam": (_beam_beam, ("charge",)),
    "wire": (_wire, ("current",)),
    "nllens": (_nonlinear_lens, ("knll",)),
    "rfmultipole": (_rf_multipole, ("volt", "knl", "ksl")),
    "crabcavity": (_crab_cavity, ("volt",)),
    "elseparator": (_separator, ("ex", "ey", "ex_l", "ey_l")),
    "matrix": (_matrix, ()),
    **dict.fromkeys(("srotation", "xrotation", "yrotation"), (_rotation, ("angle",))),
    "translation": (_translation, ("dx", "dy", "ds")),
}
"""Each with its maker, and the attributes without which it does nothing."""
