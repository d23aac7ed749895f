"""The translation of a table into one in which maps stand for its long spans."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Floats
from .fitting import MULTIPLIES_PER_RECORD, Span, SpanMap
from .frames import Frame
from .kernel import Batch, fly
from .operations import Code, Unmapped
from .table import FusedLattice

USUAL_COST = 60
"""Of a map, in records. A span must cost twice as much to be worth one."""

_STATION = 8
"""Cavities that are fewer records apart may kick together."""
_ROOM = 1.05
_RUNG = 2 ** (1 / 8)
"""A region's sizes are powers of this, so that like beams share their maps."""
_FLATTEST, _LEAST_SIZES = 16, np.array([1e-6, 1e-6, 1e-5])


class Reach(NamedTuple):
    """Points at the start of the line, at which a beam has been seen."""

    points: Floats
    shares: Floats
    """Of the beam's turns, for which each stands."""


class Mapped(NamedTuple):
    table: FusedLattice
    maps: list[SpanMap]


@threadpool_limits.wrap(1, "blas")  # Or the last bits would depend on the cores.
def mapped(table: FusedLattice, frame: Frame, like: Batch, reach: Reach, miss: float) -> Mapped:
    """`miss` is the rms of a whole turn, as a share of the largest amplitude."""
    table, parts, maps = _with_fewest_cavities(table, frame, like.at(reach.points), miss), [], []
    whole = table.cost, table.places[-1, 1]
    for part, is_steady in table.spans():
        found = (
            _parts(Span(part, frame, like), reach, miss, *whole) if is_steady else [(part, None)]
        )
        for elements, own in found:
            parts.append(elements.behind(own.operation, _cost(own)) if own else elements)
            maps += [own] if own else []
        frame, reach = _beyond(Span(part.steady(), frame, like), reach)
    if not maps:
        raise Unmapped(f"none that saves work holds the beam's reach to {miss:.0e}")
    return Mapped(FusedLattice.joined(parts), maps)


def least_cost(table: FusedLattice) -> int:
    """What a turn may come to with maps."""
    if table.has(Code.ONE_TURN_MAP, Code.SIMPLE_RING):
        return table.cost
    spans = ((part.cost, x) for part, x in table.with_rf_stations(_STATION).spans())
    return sum(USUAL_COST if x and cost >= 2 * USUAL_COST else cost for cost, x in spans)


def _with_fewest_cavities(
    table: FusedLattice, frame: Frame, batch: Batch, miss: float
) -> FusedLattice:
    """A row of cavities takes longer than a map. They kick together if that hardly shows."""
    joined = table.with_rf_stations(_STATION)
    if joined.cost == table.cost:
        return table
    ours, theirs = (fly(each, batch, 1).points for each in (joined, table))
    gaps = np.abs(np.vstack([frame.modes(ours) - frame.modes(theirs), ours[5] - theirs[5]]))
    sizes = _hull(frame.sizes(batch.points))
    return table if (miss / 4 * np.r_[[sizes[:2].max()] * 2, sizes[2]] < gaps.T).any() else joined


def _hull(sizes: Floats) -> Floats:
    top = _ROOM * sizes.max(axis=1)
    return np.maximum(top, _least(top))


def _least(region: Floats) -> Floats:
    """A beam with no size in one plane may get some from the other."""
    return np.maximum(_LEAST_SIZES, region[:2].max() / _FLATTEST * np.array([1, 1, 0]))


def _cost(found: SpanMap) -> int:
    return found.multiplies // MULTIPLIES_PER_RECORD


def _parts(
    span: Span, reach: Reach, miss: float, turn_cost: int, circumference: float
) -> Iterator[tuple[FusedLattice, SpanMap | None]]:
    """A span that is blocked is cut at that aperture, and one that no map fits in the middle."""
    table, own = span.table, miss * (span.table.cost / turn_cost) ** 0.5
    if table.cost < 2 * USUAL_COST or not reach.points.size:
        yield table, None
        return
    *wider, narrowest = _regions(span.frame.sizes(reach.points), reach.shares * table.cost)
    if (cut := span.blocked_at(narrowest)) is None:
        widest = next((each for each in wider if span.blocked_at(each) is None), narrowest)
        found = span.fitted(widest, own, circumference)
        if not found or _cost(found) > 3 * USUAL_COST:  # A few particles may be far out.
            found = span.fitted(narrowest, own, circumference) or found
        if found:
            yield table, found
            return
    edges = (table.size // 2,) * 2 if cut is None else (cut, cut + 1)
    for first, end in zip((0, *edges), (*edges, table.size), strict=True):
        if first < end:
            part = span._replace(table=table.part(first, end))
            yield from _parts(part, reach, miss, turn_cost, circumference)
            frame, reach = _beyond(part, reach)
            span = span._replace(frame=frame)


def _regions(sizes: Floats, costs: Floats) -> Iterator[Floats]:
    """From one that holds every point, down to where the strays cost as much as another map."""
    rungs = np.ceil(np.log(_hull(sizes)) / np.log(_RUNG))
    while True:
        yield _RUNG**rungs
        trials = _RUNG ** (rungs - np.eye(3))
        prices = np.array([costs[(sizes > each[:, None]).any(axis=0)].sum() for each in trials])
        prices[~(np.diag(trials) >= _least(_RUNG**rungs))] = np.inf
        if prices.min() > USUAL_COST:
            return
        rungs = rungs - np.eye(3)[prices.argmin()]


def _beyond(span: Span, reach: Reach) -> tuple[Frame, Reach]:
    flight = fly(span.table, span.like.at(reach.points), 1)
    left = Reach(flight.points[:, ~flight.is_lost], reach.shares[~flight.is_lost])
    return span.frame.after(span.table.open(), span.like)[0], left
