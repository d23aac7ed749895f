"""Where a displaced element stands, as seen from the reference orbit."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Floats

TILTS = ("shift_s", "rot_x_rad", "rot_y_rad")
"""The displacements that the fused kernel does not have."""
_DISPLACEMENTS = ("shift_x", "shift_y", "rot_s_rad_no_frame", *TILTS)


class Pose(NamedTuple):
    shift: complex = 0j
    """x + iy [m]."""
    ahead: float = 0.0
    """Along the orbit [m]."""
    roll: float = 0.0
    """Beyond the element's `rot_s_rad`, which rolls the reference orbit too."""


def is_displaced(element: Any) -> bool:
    return any(getattr(element, name, 0) for name in _DISPLACEMENTS)


def pose_at(element: Any, s: float, curvature: float = 0.0) -> Pose:
    """Of the element's axis, `s` [m] from its entry. It moves as a rigid body about its anchor."""
    if not is_displaced(element):
        return Pose()
    angles = element.rot_y_rad, -element.rot_x_rad, element.rot_s_rad_no_frame
    moved = _rigid(
        Rotation.from_euler("YXZ", angles), [element.shift_x, element.shift_y, element.shift_s]
    )
    arc = s - element.rot_shift_anchor
    angle, tilt = curvature * arc, Rotation.from_euler("Z", element.rot_s_rad)
    chord = (
        arc * np.sinc(angle / (2 * np.pi)) * np.array([-np.sin(angle / 2), 0, np.cos(angle / 2)])
    )
    along = _rigid(tilt * Rotation.from_euler("Y", -angle) * tilt.inv(), tilt.apply(chord))
    seen = np.linalg.inv(along) @ moved @ along
    return Pose(complex(*seen[:2, 3]), float(seen[2, 3]), float(np.arctan2(seen[1, 0], seen[1, 1])))


def _rigid(rotation: Rotation, shift: Any) -> Floats:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation.as_matrix(), shift
    return matrix
