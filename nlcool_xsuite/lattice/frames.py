"""The closed orbit and the linear motion about it, at any place in a table."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Complexes, Floats
from .kernel import Batch, fly
from .operations import Unmapped
from .table import FusedLattice

SYMPLECTIC = np.kron(np.eye(2), [[0.0, 1.0], [-1.0, 0.0]])

_STEP = 1e-7
_VARIED = [0, 1, 2, 3, 5]


class Frame(NamedTuple):
    orbit: Floats
    dispersion: Floats
    """By pζ."""
    ellipse: Floats
    """The second moments of a beam that is matched, whatever the coupling."""

    @staticmethod
    def closed(table: FusedLattice, like: Batch) -> "Frame":
        """At the start of a table that is `steady` and `open`."""
        orbit = np.zeros(4)
        for _ in range(12):
            end, matrix, by_momentum = _linearised(table, like, orbit)
            if np.abs(np.linalg.eigvals(matrix)).max() > 1e3:
                break
            step, dispersion = np.linalg.lstsq(
                np.eye(4) - matrix, np.transpose([end - orbit, by_momentum]), rcond=1e-9
            )[0].T
            if np.abs(step).max() < 1e-9 and np.abs(np.linalg.eigvals(matrix)).max() < 1 + 1e-5:
                ellipse = np.eye(4)
                for _ in range(12):  # The mean over 4,096 turns.
                    ellipse, matrix = (ellipse + matrix @ ellipse @ matrix.T) / 2, matrix @ matrix
                return Frame(orbit, dispersion, ellipse)
            orbit = orbit + step
        raise Unmapped("no stable closed orbit was found")

    def after(self, span: FusedLattice, like: Batch) -> tuple["Frame", Floats]:
        """The frame at the end of a span that is `steady` and `open`, and the span's matrix."""
        end, matrix, by_momentum = _linearised(span, like, self.orbit)
        dispersion = matrix @ self.dispersion + by_momentum
        return Frame(end, dispersion, matrix @ self.ellipse @ matrix.T), matrix

    @property
    def axes(self) -> Floats:
        """The symplectic matrix that takes a circle in each plane to its ellipse."""
        axes = np.zeros((4, 4))
        for plane in (slice(0, 2), slice(2, 4)):
            moments = self.ellipse[plane, plane]
            axes[plane, plane] = np.linalg.cholesky(moments / np.linalg.det(moments) ** 0.5)
        return axes

    def normalised(self, points: Floats, axes: Floats) -> Floats:
        offsets = points[:4] - self.orbit[:, None] - np.outer(self.dispersion, points[5])
        return np.linalg.inv(axes) @ offsets

    def placed(self, normalised: Floats, pzeta: Floats) -> Floats:
        """The points, at ζ = 0."""
        offsets = self.axes @ normalised + np.outer(self.dispersion, pzeta)
        return np.vstack([self.orbit[:, None] + offsets, np.zeros_like(pzeta), pzeta])

    def modes(self, points: Floats) -> Complexes:
        """A row of x̂ − i p̂ [√m] for each plane."""
        normalised = self.normalised(points, self.axes)
        return normalised[::2] - 1j * normalised[1::2]

    def sizes(self, points: Floats) -> Floats:
        """Rows of each plane's amplitude [√m], and of |pζ|."""
        return np.abs(np.vstack([self.modes(points), points[5]]))


def _linearised(table: FusedLattice, like: Batch, orbit: Floats) -> tuple[Floats, Floats, Floats]:
    """The orbit's end, and its derivatives by the start and by pζ."""
    steps = _STEP * np.eye(6)[:, _VARIED]
    starts = np.r_[orbit, 0, 0][:, None] + np.hstack([np.zeros((6, 1)), steps, -steps])
    ends = fly(table, like.at(starts), 1).points[:4]
    if not np.isfinite(ends).all():
        raise Unmapped("no stable closed orbit was found")
    slopes = (ends[:, 1:6] - ends[:, 6:]) / (2 * _STEP)
    matrix = slopes[:, :4]
    for _ in range(3):  # What a million turns would make of its error is too much.
        matrix = matrix @ (3 * np.eye(4) + SYMPLECTIC @ matrix.T @ SYMPLECTIC @ matrix) / 2
    return ends[:, 0], matrix, slopes[:, 4]
