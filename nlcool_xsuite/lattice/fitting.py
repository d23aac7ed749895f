"""One span of a table as a map, over a region in which it is clear of all apertures."""

import hashlib
import threading
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ..base.arrays import Floats
from .frames import SYMPLECTIC, Frame
from .generating import Generator
from .kernel import Batch, fly
from .operations import Code, Operation
from .table import FusedLattice

MULTIPLIES_PER_RECORD = 8
"""Those of a map that take as long as one record of the elements."""

_POINTS, _FRESH = 2048, 512
_MOST_TERMS = 600
_CLEARANCE = 1.05
"""A region is clear if so many times its size passes the apertures."""
_LAG = 1e-5
"""A miss in ζ of this share of the circumference counts as one of the whole amplitude."""
_MOST_KEPT = 256


class SpanMap(NamedTuple):
    operation: Operation
    terms: int
    order: int
    multiplies: int
    reach: float
    """The largest action [m] of its region."""


class Span(NamedTuple):
    """Elements that do not depend on time or on ζ."""

    table: FusedLattice
    frame: Frame
    """At its start."""
    like: Batch

    def blocked_at(self, region: Floats) -> int | None:
        """The record that stops most of a region's rim. A region is the three largest `sizes`."""
        flight = fly(self.table, self._batch(_CLEARANCE * _rim(), region), 1)
        places = flight.lost_place[flight.is_lost] // 2
        return int(np.bincount(places).argmax()) if len(places) else None

    def fitted(self, region: Floats, miss: float, circumference: float) -> SpanMap | None:
        """If a map with that rms miss, as a share of the larger amplitude, halves the work."""
        batch = self._batch(_filling(), region)
        ends = fly(self.table, batch, 1).points
        facts = batch.points, ends, miss, circumference, self.table.cost
        key = hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in facts)).digest()
        with _lock:  # Controls, errors and further samples mostly ask for the same again.
            if key not in _kept:
                _kept[key] = self._fit(region, batch, ends, miss, circumference)
            found = _kept[key] = _kept.pop(key)
            if len(_kept) > _MOST_KEPT:
                del _kept[next(iter(_kept))]
        return found

    def _batch(self, shares: Floats, region: Floats) -> Batch:
        scaled = shares * region[[0, 0, 1, 1, 2], None]
        return self.like.at(self.frame.placed(scaled[:4], scaled[4]))

    def _fit(
        self, region: Floats, batch: Batch, ends: Floats, miss: float, circumference: float
    ) -> SpanMap | None:
        starts, unit = batch.points, region[:2].max()
        if not np.isfinite(ends).all():
            return None
        last, matrix = self.frame.after(self.table.open(), self.like)
        axes = unit * self.frame.axes, unit * matrix @ self.frame.axes
        before, after = self.frame.normalised(starts, axes[0]), last.normalised(ends, axes[1])
        # The shift to the dispersive orbit is canonical only with these steps in ζ.
        lags = (
            -self.frame.dispersion @ SYMPLECTIC @ axes[0],
            -last.dispersion @ SYMPLECTIC @ axes[1],
        )
        slip = ends[4] + lags[1] @ after - lags[0] @ before
        steady = np.polynomial.polynomial.polyfit(starts[5], slip, 1)
        slip -= steady[0] + steady[1] * starts[5]
        variables = np.vstack([before[::2], after[1::2], starts[5]])
        slopes = np.vstack([(before - after)[1::2], (after - before)[::2], slip / unit**2])
        weights = np.r_[np.ones(4), unit**2 / (_LAG * circumference)]
        budget = self.table.cost * MULTIPLIES_PER_RECORD // 2
        known, most = (variables[:, :_POINTS], slopes[:, :_POINTS]), min(budget // 3, _MOST_TERMS)
        if not (generator := Generator.fit(*known, weights, miss, most)):
            return None
        numbers, multiplies = generator.numbers(unit**2)
        if multiplies > budget:
            return None

        inward = np.linalg.solve(
            axes[0], np.column_stack([-self.frame.orbit, np.eye(4), -self.frame.dispersion])
        )
        into = np.vstack([inward, lags[0] @ inward + np.r_[steady[0], np.zeros(4), steady[1]]])
        out_of = np.vstack(
            [np.column_stack([last.orbit, axes[1], last.dispersion]), np.r_[0, -lags[1], 0]]
        )
        bounds = 2 * np.r_[(unit / region[:2]) ** 2, 1 / region[2]]
        extra = np.r_[into.ravel(), out_of.ravel(), bounds, numbers]
        operation = Operation(Code.MAP, (), extra)
        fresh = fly(self.table.behind(operation, 0), batch.take(slice(_POINTS, None)), 1)
        misses = last.normalised(fresh.points, axes[1]) - after[:, _POINTS:]
        if fresh.strayed.any() or not np.mean(np.sum(misses**2, axis=0)) < miss**2:
            return None
        order = int(generator.exponents.sum(axis=1).max(initial=0))
        return SpanMap(operation, len(generator.exponents), order, multiplies, float(unit**2 / 2))


_kept: dict[bytes, SpanMap | None] = {}
_lock = threading.Lock()


def _rows(first: Floats, second: Floats, pzeta: Floats) -> Floats:
    return np.array([first.real, first.imag, second.real, second.imag, pzeta])


@cache
def _filling() -> Floats:
    """Points within a region, evenly in each amplitude, in units of its sizes."""
    u = qmc.Halton(5, seed=np.random.default_rng(0)).random(_POINTS + _FRESH).T
    first, second = u[2:4] * np.exp(2j * np.pi * u[:2])
    return 0.999 * _rows(first, second, 2 * u[4] - 1)


@cache
def _rim() -> Floats:
    """Where a region comes nearest to any aperture: with each size at nothing or in full."""
    circle = np.r_[0, np.exp(2j * np.pi * np.arange(16) / 16)]
    return _rows(*(each.ravel() for each in np.meshgrid(circle, circle, [-1.0, 0.0, 1.0])))
