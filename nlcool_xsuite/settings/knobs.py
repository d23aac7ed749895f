"""A ring's knobs, each known by the magnets that it reaches and never by its name."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xtrack as xt

from ..backend import knobs as graph
from ..backend import lines, ratings
from ..base.arrays import Floats, Integers
from ..ring.measuring import rigidity
from .perturbation import ORDERS, Lenses

KINDS = {1: "quadrupole", 2: "sextupole", 3: "octupole"}

_UPRIGHT = 0.1
"""A roll that turns more than this share of a field skew makes it a skew magnet."""
_UNRATED = -ratings.UNRATED, ratings.UNRATED


class Pattern(NamedTuple):
    """What a unit of a knob adds to the kₙL of one order."""

    sites: Integers
    gains: Floats
    ratings: Floats
    """The least and the most kₙL of each, in two rows."""


@dataclass(frozen=True)
class Knob:
    name: str
    start: float
    low: float = -np.inf
    high: float = np.inf
    patterns: dict[int, Pattern] = field(default_factory=dict)
    """By order. There are none for a knob whose action has to be measured."""
    governors: Collection[str] = ()
    is_given: bool = False

    @property
    def rank(self) -> int:
        """1 for a whole family, and more for a part of one, most of all for a single magnet."""
        is_single = sum(len(each.sites) for each in self.patterns.values()) == 1
        return 1 + bool(self.governors) + 2 * is_single

    def rated(self, lenses: Lenses) -> tuple[float, float]:
        """Its range, within which every magnet keeps to its rating or to what it has now."""
        low, high = self.low, self.high
        for order, pattern in self.patterns.items():
            now = lenses.strengths[order, pattern.sites]
            ends = (ratings.limits(pattern.ratings, now) - now) / pattern.gains
            low = max(low, self.start + ends.min(axis=0).max())
            high = min(high, self.start + ends.max(axis=0).min())
        return low, high

    def clashes(self, other: "Knob") -> bool:
        """Setting a knob cuts it off from its governor, so their effects do not add."""
        return self.name in other.governors or other.name in self.governors


class Wiring:
    """How the knobs of a line reach its upright quadrupoles, sextupoles and octupoles."""

    def __init__(self, line: xt.Line) -> None:
        self._line, self._sites = line, defaultdict[str, list[tuple[int, float]]](list)
        for index, name in enumerate(line.element_names):
            element, share = line.element_dict[name], 1.0
            kind = type(element).__name__
            if hasattr(element, "parent_name"):
                is_end = kind.endswith(("Entry", "Exit"))
                is_body = kind.startswith(("Thin", "Thick")) and not is_end
                name = element.parent_name
                share = 1.0 if isinstance(element, xt.Replica) else element.weight * is_body
            sites = self._sites.setdefault(name, [])
            if share:
                sites.append((index, share))
        self._ratings = ratings.of(line)
        self._magnets: dict[tuple[str, int], tuple[float, float, Floats]] = {}

    def patterns(self, knob: str) -> dict[int, Pattern] | None:
        """None if it also reaches something else, such as a dipole, or if it is not linear."""
        if not graph.has(self._line, knob):
            return None
        step = 0.4 * abs(value) if abs(value := graph.value_of(self._line, knob)) > 1e-9 else 1.0
        try:
            there = self._changes(knob, step)
            orders = {each: _order(each) for each in there}
            if not set(orders.values()) <= set(ORDERS):
                return None
            back = self._changes(knob, -step / 2)
        except (ArithmeticError, ValueError):
            return None
        rows = defaultdict[int, list[tuple[float, ...]]](list)
        for each, change in there.items():
            length, upright, rating = self._magnet(each.element, orders[each])
            if not upright or abs(2 * back.get(each, 0) + change) > 1e-6 * abs(change):
                return None
            gain = upright * change / step * (length if each.order is None else 1)
            for index, share in self._sites[each.element] if gain else ():
                rows[orders[each]].append((index, share * gain, *sorted(share * rating)))
        columns = {order: np.transpose(sorted(found)) for order, found in rows.items()}
        return {n: Pattern(x[0].astype(int), x[1], x[2:]) for n, x in columns.items()}

    def free(self, kept: Collection[str]) -> Iterator[Knob]:
        """Every knob that reaches only lenses, and none that one of the `kept` knobs governs."""
        line = self._line
        pairs = (pair for knob in kept for pair in (self.patterns(knob) or {}).items())
        taken = {(order, site) for order, pattern in pairs for site in pattern.sites.tolist()}
        fixed = (line.metadata.get(key, ()) for key in (graph.CONSTANTS, graph.UNSLICED))
        barred = set(kept).union(*fixed)
        for name in graph.names(line):
            if name in barred or not (patterns := self.patterns(name)):
                continue
            if taken.isdisjoint(
                (n, s) for n, each in patterns.items() for s in each.sites.tolist()
            ):
                start, governors = graph.value_of(line, name), graph.governors(line, name)
                yield Knob(name, start, patterns=patterns, governors=governors)

    def _changes(self, knob: str, step: float) -> dict[graph.Field, float]:
        found = graph.main_changes(self._line, knob, step)
        return {each: change for each, change in found.items() if each.element in self._sites}

    def _magnet(self, name: str, order: int) -> tuple[float, float, Floats]:
        """Its length, the sign of its upright field or 0 if that is skew, and its rating."""
        if (name, order) not in self._magnets:
            magnet = lines.element(self._line, name)
            roll = (order + 1) * getattr(magnet, "rot_s_rad", 0.0)
            upright = np.cos(roll) * (abs(np.sin(roll)) < _UPRIGHT)
            rating = np.sign(upright) * np.array(self._ratings.get(name, _UNRATED))
            length = getattr(magnet, "length", 0.0)
            self._magnets[name, order] = length, upright, rating / abs(rigidity(self._line))
        return self._magnets[name, order]


def _order(target: graph.Field) -> int:
    """Of an upright multipole's field, or 0 for any other."""
    if target.name == "knl":
        return target.order or 0
    return {"k1": 1, "k2": 2, "k3": 3}.get(target.name, 0)
