"""The first kick, which a locked pulse follows."""

from typing import NamedTuple

import numpy as np
import xtrack as xt

from ..backend import raw
from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from .coordinates import Coordinates
from .measuring import Site
from .optics import COORDINATES, Optics
from .places import Place, locate_within

_STEPS = np.array([1e-7, 1e-7, 1e-7, 1e-7, 1e-4, 1e-7])
_MOST_ROUNDS = 20


class Kicker(NamedTuple):
    """A place in a line: an element's entry, and the way [m] from there into that drift."""

    optics: Optics
    element: int
    depth: float = 0.0

    @staticmethod
    def at(site: Site, place: Place) -> "Kicker":
        """By default at the dipole."""
        where = (site.index, 0.0) if place is None else locate_within(site.line, place, "kick_at")
        return Kicker(site.optics, *where)

    def beta(self, plane: str) -> float:
        row = 2 * "xy".index(plane)
        axes = self.optics.twiss.W_matrix[self.element, row : row + 2, row : row + 2]
        return float(np.sum(([1, self.depth] @ axes) ** 2))

    def kick(self, action: float, other_action: float) -> "FirstKick":
        """By the positive angles that give these linear actions [m] there."""
        optics, jump = self.optics, np.zeros(6)
        actions = (action, other_action)[:: 1 if optics.plane == "x" else -1]
        jump[1:4:2] = angles = np.sqrt(2 * np.divide(actions, [self.beta("x"), self.beta("y")]))
        jump[0:4:2] = -self.depth * angles
        centre = np.zeros(6)
        arrival, plain = self._reached(centre)
        for _ in range(_MOST_ROUNDS):
            end, slopes = self._reached(centre)
            if not np.isfinite(slopes).all():
                break
            centre += (step := np.linalg.solve(slopes, arrival + jump - end))
            if np.abs(step[:4]).max() < 1e-7 * np.abs(centre[:4]).max():
                matrix = np.linalg.solve(slopes, plain).astype(float)
                return FirstKick(centre, matrix, float(angles["xy".index(optics.plane)]))
        raise CoolingError("the kicked bunch does not get round the ring; take a smaller kick")

    def _reached(self, start: Floats) -> tuple[Floats, Floats]:
        """Where a normalised point of the line's start comes to here, and its derivatives."""
        steps = np.diag(_STEPS)
        probes = self.optics.particles(_of(start[:, None] + np.c_[np.zeros(6), steps, -steps]))
        if self.element:
            self.optics.line.track(probes, ele_start=0, num_elements=self.element)
        ends = _physical(probes)
        return ends[:, 0], (ends[:, 1:7] - ends[:, 7:]) / (2 * _STEPS)


class FirstKick(NamedTuple):
    """The bunch at the start of passage 0 that is, at the kicker, just as if it had been kicked.

    That is exact for its centre, and to first order in its size.
    """

    centre: Floats
    matrix: Floats
    angle: float | None = None
    """In the driven plane [rad]."""

    @staticmethod
    def ideal(action: float, other_action: float) -> "FirstKick":
        """At the start of the line."""
        return FirstKick(-np.sqrt(2 * np.array([0, action, 0, other_action, 0, 0])), np.eye(6))

    @staticmethod
    def seen_in(beam: Coordinates) -> "FirstKick":
        """For particles that stand as they are. It is their centroid."""
        return FirstKick(np.average(_rows(beam), axis=1, weights=beam.weight), np.eye(6))

    def applied(self, unkicked: Coordinates) -> Coordinates:
        kicked = self.centre[:, None] + self.matrix @ _rows(unkicked)
        return _of(kicked)._replace(weight=unkicked.weight)

    def stronger(self, kicked: Coordinates, share: Floats | float) -> Coordinates:
        """The bunch if the kick had been larger by this share."""
        centre = _of(self.centre[:, None])
        driven, other = (own + share * x for own, x in zip(kicked[:2], centre[:2], strict=True))
        return kicked._replace(driven=driven, other=other)

    def stronger_for(self, optics: Optics, particles: xt.Particles, share: float) -> xt.Particles:
        """Likewise, as a copy."""
        ends = self.stronger(Coordinates.of([0, 0]), np.array([0, share]))
        moves, copy = np.diff(_physical(optics.particles(ends)))[:4], raw.on_host(particles)
        pairs = zip(COORDINATES, moves, strict=False)
        raw.write(copy, {name: raw.read(copy, name) + move for name, move in pairs})
        return copy


def _rows(beam: Coordinates) -> Floats:
    driven, other, zeta, pzeta, _ = beam
    return np.array([driven.real, driven.imag, other.real, other.imag, zeta, pzeta])


def _of(rows: Floats) -> Coordinates:
    modes = rows[0:4:2] + 1j * rows[1:4:2]
    return Coordinates(modes[0], modes[1], rows[4], rows[5], np.ones(rows.shape[1]))


def _physical(particles: xt.Particles) -> Floats:
    order = raw.by_id(particles)
    rows = np.array([raw.read(particles, name)[order] for name in COORDINATES])
    return np.where(raw.read(particles, "state")[order] > 0, rows, np.nan)
