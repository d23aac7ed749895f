"""A ring's numbers as a quadratic function of a shortlist of its knobs."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from .aim import Aim
from .knobs import Knob
from .numbers import Numbers
from .perturbation import Lenses

Curve = tuple[Floats, Floats]
"""What a knob adds to the numbers: the coefficients of its change, and of that squared."""

_SIZE = len(Numbers._fields)
_DETUNINGS = slice(5, 8)
_BEST_OF_EACH = 6
_TRIES = 4
_SIZE_OF_A_RANGE = 0.02
"""The `sizes` of the whole range of a knob that reaches no lens."""


class Response:
    """About one measured setting. Values are arrays whose first axis runs over `knobs`."""

    def __init__(
        self,
        knobs: Sequence[Knob],
        curves: Mapping[str, Curve],
        aim: Aim,
        lenses: Lenses,
        numbers: Numbers,
    ) -> None:
        self.knobs, self._curves, self._aim = list(knobs), curves, aim
        self.starts = np.array([knob.start for knob in knobs])
        self.lows, self.highs = np.reshape([knob.rated(lenses) for knob in knobs], (-1, 2)).T
        self.sizes = np.array([_size(knob, lenses, aim) for knob in knobs])
        """Of a unit of each: the rss of its magnets' kicks at the beam's amplitude, over that."""
        self.first = numbers
        """At the `starts`."""
        self._expand(self.starts, lenses, numbers)

    def __call__(self, values: Floats) -> Numbers:
        moves = (values.T - self._origin).T
        curved = moves[self._curved]
        square = np.sum(np.tensordot(self._square, curved, 1) * curved, axis=1)
        return Numbers(*((self.linear @ moves + square).T + self._numbers).T)

    def about(self, values: Floats, lenses: Lenses, numbers: Numbers) -> "Response":
        """The same knobs, once the ring has been measured at these values of them."""
        twin = copy(self)
        twin._expand(values, lenses, numbers)
        return twin

    def _expand(self, values: Floats, lenses: Lenses, numbers: Numbers) -> None:
        self._origin, self._numbers = values, np.array(numbers)
        self.linear, sextupolar, form = _theory(self.knobs, lenses, self._aim.plane)
        measured = [i for i, knob in enumerate(self.knobs) if knob.name in self._curves]
        self._curved = np.array(sextupolar + measured, int)
        self._square = np.zeros((_SIZE, len(self._curved), len(self._curved)))
        self._square[_DETUNINGS, : len(sextupolar), : len(sextupolar)] = form
        for slot, index in enumerate(measured, len(sextupolar)):
            slope, bend = self._curves[self.knobs[index].name]
            self.linear[:, index] = slope + 2 * bend * (values - self.starts)[index]
            self._square[:, slot, slot] = bend


def shortlist(knobs: Sequence[Knob], lenses: Lenses, aim: Aim) -> list[Knob]:
    """For each number, the knobs that do most to it for the least change, within their ratings."""
    linear, sextupolar, form = _theory(knobs, lenses, aim.plane)
    sizes = np.array([_size(knob, lenses, aim) for knob in knobs])
    ranges = np.reshape([knob.rated(lenses) for knob in knobs], (-1, 2))
    moves = np.minimum(0.1 / sizes, np.ptp(ranges, axis=1) / 2)
    effects = np.vstack([np.abs(linear[:7]) * moves, np.zeros(len(knobs))])
    effects[-1, sextupolar] = np.abs(np.diagonal(form[0])) * moves[sextupolar] ** 2
    effects /= [knob.rank for knob in knobs]
    orders, best = np.array([min(knob.patterns) for knob in knobs]), set[int]()
    for order, rows in ((1, (0, 1)), (2, (2, 3, 5, 7)), (3, (5, 6))):
        for row in effects[list(rows)] * (orders == order):
            best.update(i for i in np.argsort(-row, kind="stable")[:_BEST_OF_EACH] if row[i])
    return [knobs[index] for index in sorted(best)]


def measured(knob: Knob, first: Numbers, read: Callable[[float], Numbers]) -> tuple[Knob, Curve]:
    """For a knob that theory does not cover, with its range cut to where the ring is stable."""
    moves, rises, ends = [], [], []
    for end in (knob.low, knob.high):
        share, reached = 1.0, knob.start
        for _ in range(_TRIES * (end != knob.start)):
            try:
                rises.append(np.subtract(read(knob.start + share * (end - knob.start)), first))
            except CoolingError:
                share /= 2
                continue
            reached = knob.start + share * (end - knob.start)
            moves.append(reached - knob.start)
            break
        ends.append(reached)
    if len(moves) == 1:
        rises.append(np.subtract(read(knob.start + moves[0] / 2), first))
        moves.append(moves[0] / 2)
    changes = np.reshape(rises, (-1, _SIZE))
    changes[:, :2] = (changes[:, :2] + 0.5) % 1 - 0.5
    slope, bend = np.linalg.solve(np.vander(moves, 3, True)[:, 1:], changes) if moves else (0, 0)
    curve = slope + np.zeros(_SIZE), bend + np.zeros(_SIZE)
    return replace(knob, low=ends[0], high=ends[1]), curve


def _theory(knobs: Sequence[Knob], lenses: Lenses, plane: str) -> tuple[Floats, list[int], Floats]:
    """The numbers' slopes, the knobs that reach sextupoles, and the detunings' form in those."""
    # From the rows of `Lenses.linear` to those of `Numbers`.
    rows = [0, 1, 2, 3, 4, 6, 8, 7] if plane == "x" else [1, 0, 3, 2, 5, 7, 8, 6]
    linear = np.zeros((_SIZE, len(knobs)))
    for index, knob in enumerate(knobs):
        for order, pattern in knob.patterns.items():
            linear[:8, index] += (lenses.linear(pattern.sites, order) @ pattern.gains)[rows]
    sextupolar = [index for index, knob in enumerate(knobs) if 2 in knob.patterns]
    if not sextupolar:
        return linear, [], np.zeros((3, 0, 0))
    patterns = np.zeros((lenses.strengths.shape[1], 1 + len(sextupolar)))
    patterns[:, 0] = lenses.strengths[2]
    for column, index in enumerate(sextupolar, 1):
        np.add.at(patterns[:, column], *knobs[index].patterns[2][:2])
    sites = np.flatnonzero(patterns.any(axis=1))
    form = lenses.detuning_form(sites, patterns[sites])[np.subtract(rows[5:], 6)]
    linear[_DETUNINGS, sextupolar] += 2 * form[:, 0, 1:]
    return linear, sextupolar, form[:, 1:, 1:]


def _size(knob: Knob, lenses: Lenses, aim: Aim) -> float:
    if not knob.patterns:
        return _SIZE_OF_A_RANGE / (knob.high - knob.low or 1.0)
    actions = np.array([aim.action, aim.other_action])[:: 1 if aim.plane == "x" else -1]
    kicks = (lenses.kicks(each.sites, n, actions) * each.gains for n, each in knob.patterns.items())
    return float(np.sqrt(sum(each @ each for each in kicks)))
