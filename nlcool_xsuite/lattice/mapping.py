"""The translation of a table into one in which maps stand for its long spans."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Floats
from .fitting import MULTIPLIES_PER_RECORD, Span, SpanMap
from .frames import Frame
from .kernel import Batch, fly
from .looping import Loop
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
    """Those that a turn takes."""
    loop: Loop | None = None


class _Part(NamedTuple):
    span: Span
    reach: Reach
    found: SpanMap | None = None

    @property
    def table(self) -> FusedLattice:
        elements, found = self.span.table, self.found
        return elements.behind(found.operation, _cost(found)) if found else elements


class _Demand(NamedTuple):
    """The rms `miss` of a whole turn, as a share of the largest amplitude."""

    miss: float
    turn_cost: int
    circumference: float


@threadpool_limits.wrap(1, "blas")  # Or the last bits would depend on the cores.
def mapped(
    table: FusedLattice, frame: Frame, like: Batch, reach: Reach, miss: float, loops: bool = False
) -> Mapped:
    table, parts = _with_fewest_cavities(table, frame, like.at(reach.points), miss), list[_Part]()
    demand = _Demand(miss, table.cost, table.places[-1, 1])
    for elements, is_steady in table.spans():
        part = _Part(Span(elements, frame, like), reach)
        parts += _parts(part, demand) if is_steady else [part]
        frame, reach = _beyond(Span(elements.steady(), frame, like), reach)
    if not (maps := [each.found for each in parts if each.found]):
        raise Unmapped(f"none that saves work holds the beam's reach to {miss:.0e}")
    plain = Mapped(_joined(parts), maps)
    return _looped(plain, parts, demand) if loops and parts[1:] else plain


def _looped(plain: Mapped, parts: list[_Part], demand: _Demand) -> Mapped:
    """If the first map and the last cost more than one for both."""
    head, *middle, tail = parts
    if not (head.found and tail.found):
        return plain
    elements = FusedLattice.joined([tail.span.table, head.span.table])
    both = tail._replace(span=tail.span._replace(table=elements))
    found, _ = _fitted(both, demand)
    if not found or _cost(found) >= _cost(head.found) + _cost(tail.found):
        return plain
    tables = head.table, _joined([*middle, both._replace(found=found)]), _joined(parts[1:])
    wrapped = sum(each.table.size for each in middle) + 1 + tail.span.table.size
    elements = FusedLattice.joined([each.span.table for each in (*middle, both)])
    loop = Loop(*tables, wrapped, elements, parts[1].span.frame)
    return Mapped(plain.table, [*plain.maps[1:-1], found], loop)


def _joined(parts: list[_Part]) -> FusedLattice:
    return FusedLattice.joined([each.table for each in parts])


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


def _parts(part: _Part, demand: _Demand) -> Iterator[_Part]:
    """A span that is blocked is cut at that aperture, and one that no map fits in the middle."""
    (table, frame, like), reach, _ = part
    if table.cost < 2 * USUAL_COST or not reach.points.size:
        yield part
        return
    found, cut = _fitted(part, demand)
    if found:
        yield part._replace(found=found)
        return
    edges = (table.size // 2,) * 2 if cut is None else (cut, cut + 1)
    for first, end in zip((0, *edges), (*edges, table.size), strict=True):
        if first < end:
            span = Span(table.part(first, end), frame, like)
            yield from _parts(_Part(span, reach), demand)
            frame, reach = _beyond(span, reach)


def _fitted(part: _Part, demand: _Demand) -> tuple[SpanMap | None, int | None]:
    """One map for all of it, or else any record that blocks it."""
    span, reach, _ = part
    asked = demand.miss * (span.table.cost / demand.turn_cost) ** 0.5, demand.circumference
    *wider, narrowest = _regions(span.frame.sizes(reach.points), reach.shares * span.table.cost)
    if (cut := span.blocked_at(narrowest)) is not None:
        return None, cut
    widest = next((each for each in wider if span.blocked_at(each) is None), narrowest)
    found = span.fitted(widest, *asked)
    if not found or _cost(found) > 3 * USUAL_COST:  # A few particles may be far out.
        found = span.fitted(narrowest, *asked) or found
    return found, None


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
