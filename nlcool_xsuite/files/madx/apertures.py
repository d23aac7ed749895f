"""MAD-X's apertures, where its `track` has them: at an element's entry, and in its frame."""

import math
from typing import Any

import numpy as np
import xtrack as xt

from .nodes import Node, Part

_OPEN = 1e3
"""[m] for a size that is not given."""


def aperture_of(node: Node) -> list[Part]:
    sizes, shape = node.number("aperture", []), node.number("apertype", "circle")
    xs, ys = (node.number(key, []) for key in ("aper_vx", "aper_vy"))
    offset = complex(*[*node.number("aper_offset", []), 0.0, 0.0][:2]) + node.aperture_error
    own_roll = node.number("aper_tilt")
    if len(xs) > 2:
        kind, fields = _polygon(node, sizes, xs, ys)
    elif any(sizes):
        kind, fields = _shape(node, shape, sizes)
    else:
        return []
    dx, dy, _, _, _, dpsi = node.displacement
    roll = dpsi + node.number("tilt")
    centre = complex(dx, dy) + offset * np.exp(1j * roll)
    if own_roll:
        node.unseen.append(("_aper", "rot_s_rad", None, node.way * own_roll))
    pose = {"shift_x": node.way * centre.real, "shift_y": centre.imag}
    return [("_aper", kind, fields | pose | {"rot_s_rad": node.way * (roll + own_roll)})]


def _polygon(
    node: Node, sizes: list[float], xs: list[float], ys: list[float]
) -> tuple[type, dict[str, Any]]:
    """MAD-X keeps a particle that is within either the polygon or the plain shape."""
    if len(xs) != len(ys):
        raise node.lack("the polygon with unequal aper_vx and aper_vy", "aper_vx", "aper_vy")
    if any(sizes):
        width, height = sizes[0], [*sizes, 0][1] or sizes[0]
        ends = 0.99 * np.array([[width], [-width], [1j * height], [-1j * height]])
        rays = np.array(xs) + 1j * np.array(ys) - ends
        if np.any(np.abs(np.angle(np.roll(rays, 1, axis=1) / rays).sum(axis=1)) < np.pi):
            raise node.lack("the aperture that reaches beyond the polygon", "aperture")
    return xt.LimitPolygon, {"x_vertices": node.way * np.array(xs), "y_vertices": ys}


def _shape(node: Node, shape: str, sizes: list[float]) -> tuple[type, dict[str, Any]]:
    a, b, c, d = (size or _OPEN for size in [*sizes, 0, 0, 0, 0][:4])
    box = {"min_x": -a, "max_x": a, "min_y": -b, "max_y": b}
    if shape in ("circle", "ellipse"):
        return xt.LimitEllipse, {"a": a, "b": b if shape == "ellipse" else a}
    if shape in ("rectellipse", "lhcscreen", "rectcircle"):
        oval = {"a": c, "b": d if shape == "rectellipse" else c}
        return xt.LimitRectEllipse, {"max_x": a, "max_y": b} | oval
    if shape == "racetrack" and c <= a and d <= b:
        return xt.LimitRacetrack, box | {"a": c, "b": d}
    if shape in ("rectangle", "racetrack"):
        return xt.LimitRect, box
    if shape == "octagon":
        corner = np.array([a + 1j * a * math.tan(sizes[2]), b / math.tan(d) + 1j * b])
        half = np.append(corner, -corner[::-1].conj())
        vertices = np.append(half, -half)
        return xt.LimitPolygon, {"x_vertices": vertices.real, "y_vertices": vertices.imag}
    raise node.lack(f"the aperture type {shape}", "aperture")
