"""`Line.track` is the authority: a table is used only where it has been seen to agree."""

import threading

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..base.arrays import Floats
from ..base.progress import stage
from ..elements import CoolingDipole
from . import kernel
from .operations import Unfused
from .table import FusedLattice

_TURNS = 3
_TOLERANCE = 1e-9
_COORDINATES = kernel.STATES[:6]
_USUAL = np.array([2e-3, 5e-5, 2e-3, 5e-5, 0.1, 3e-4])
"""Offsets from the closed orbit that are probed whatever the beam, since a drive may cause them."""
_SHARES = np.geomspace(1e-3, 1, 8)
_GROWTH = 1.5
"""A beam that reaches so many times as far as the probes did is probed again."""


class Fusion:
    """The table of a private line on the CPU, for the beams with which it has been checked."""

    def __init__(self, line: xt.Line) -> None:
        self._line, self.lock = line, threading.RLock()
        self._orbit, self._reach = np.zeros(6), np.zeros(6)
        try:
            self._table: FusedLattice | Unfused = FusedLattice.of(line)
        except Unfused as lack:
            self._table = lack

    def table_for(self, beam: xt.Particles) -> FusedLattice | Unfused:
        """Or else why there is none."""
        points = np.array([raw.living(beam, name) for name in _COORDINATES]).T
        points = points[np.isfinite(points).all(axis=1)]
        with self.lock:
            is_covered = np.all(np.abs(points - self._orbit) < _GROWTH * self._reach)
            if isinstance(self._table, FusedLattice) and not is_covered:
                try:
                    self._check(self._table, raw.on_host(beam), points)
                except Unfused as lack:
                    self._table = lack
            return self._table

    @stage("Checking the fused kernel")
    def _check(self, table: FusedLattice, beam: xt.Particles, points: Floats) -> None:
        """With probes about the closed orbit, out to the beam's extremes in each coordinate."""
        if not self._reach.any():
            self._orbit = _closed_orbit(table, beam, np.median(points, axis=0))
        offsets = points - self._orbit
        extremes = offsets[np.union1d(offsets.argmin(axis=0), offsets.argmax(axis=0))]
        self._reach = np.max([self._reach, _USUAL, *np.abs(extremes)], axis=0)
        inner = self._reach * _SHARES[:, None] * np.random.default_rng(0).uniform(-1, 1, (8, 6))
        # Not the extremes themselves, which may stand on the very edge of an aperture.
        starts = self._orbit + np.vstack([inner, 0.999 * extremes])
        ours, twins, theirs = (
            _probes(beam, starts * scale, _strongest_turn(self._line))
            for scale in (1, 1 + 1e-13, 1)
        )
        self._line.track(theirs, num_turns=_TURNS)
        for each in (ours, twins):
            kernel.track(table, each, _TURNS, threads=1)
        _compare(*map(_ends, (ours, twins, theirs)))


def _compare(found: Floats, twins: Floats, expected: Floats) -> None:
    """`twins` started a rounding error away, and show how much a chaotic orbit makes of that."""
    if np.any(found[-1] != expected[-1]):
        raise Unfused("whatever makes it lose other particles than Line.track")
    if not (alive := expected[-1] > 0).any():
        raise Unfused(f"a probe that survives {_TURNS} turns, with which to check it")
    for name, ours, twin, theirs in zip(
        _COORDINATES, found[:, alive], twins[:, alive], expected[:, alive], strict=False
    ):
        size = max(np.abs(theirs).max(), 1e-2 if name == "zeta" else 1e-4)
        miss = (np.abs(ours - theirs) - np.abs(ours - twin)).max() / size
        if not miss <= _TOLERANCE:
            raise Unfused(f"whatever makes its {name} differ from Line.track's by {miss:.0e}")


def _closed_orbit(table: FusedLattice, like: xt.Particles, start: Floats) -> Floats:
    """Near enough, at the ζ and δ of `start`. It is `start` itself if none is found from there."""
    orbit, steps = start.copy(), 1e-8 * np.eye(5, 6, -1)
    for _ in range(6):
        probes = _probes(like, orbit + steps, 0)
        kernel.track(table, probes, 1, threads=1)
        ends = _ends(probes)
        if not (np.all(ends[-1] > 0) and np.isfinite(ends).all()):
            break
        if np.abs(miss := ends[:4, 0] - orbit[:4]).max() < 1e-7:
            return orbit
        matrix = (ends[:4, 1:] - ends[:4, :1]) / 1e-8
        orbit[:4] += np.linalg.lstsq(np.eye(4) - matrix, miss, rcond=1e-6)[0]
    return start


def _strongest_turn(line: xt.Line) -> int:
    """At the height of the drive."""
    for dipole in lines.elements_of(line).values():
        if isinstance(dipole, CoolingDipole):
            turns, _, mus = dipole.schedule.knots
            return max(0, int(dipole.start_turn + turns[np.abs(mus).argmax()]) - 1)
    return 0


def _probes(like: xt.Particles, points: Floats, turn: int) -> xt.Particles:
    species = {"mass0": like.mass0, "q0": like.q0, "p0c": raw.living(like, "p0c")[0]}
    return xt.Particles(**species, at_turn=turn, **dict(zip(_COORDINATES, points.T, strict=True)))


def _ends(probes: xt.Particles) -> Floats:
    """A row for each coordinate, and a last one for the state."""
    return np.array(
        [raw.read(probes, name)[raw.by_id(probes)] for name in (*_COORDINATES, "state")]
    )
