"""Drafts along a ladder of tune shifts, ranked by quick designs."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..simulation.goal import FAILURE, Score
from .aim import Settings
from .numbers import Numbers
from .response import Response
from .selection import Draft, Selector

_SHIFTS = 2e-4 * 2.0 ** np.arange(6)
_STEP = 2**0.75
_MOST = 5
_WORTHWHILE, _AS_GOOD = 0.002, 0.01
"""A gain, and a share of the best cost within which the smallest change is taken."""
_ALIKE = 0.03
"""Of each knob's change."""


class Ranked(NamedTuple):
    draft: Draft
    score: Score

    @property
    def cost(self) -> float:
        return min(self.score.cautious, FAILURE + self.draft.estimate) + self.draft.burden


class DraftRanking:
    def __init__(self, response: Response, score: Callable[[Numbers], Score]) -> None:
        self._response, self._score, self._known = response, score, list[Ranked]()

    def best(self, selector: Selector, largest: float, tried: Sequence[Draft]) -> Ranked | None:
        """From the draft that the rules prefer, on through its neighbours for as long as they gain.

        Args:
            largest: The largest tune shift to aim for.
            tried: Drafts that are not wanted again.
        """
        ranked: list[Ranked] = []

        def gains(draft: Draft) -> bool:
            if len(ranked) == _MOST or self._is_among(draft, [*tried, *(x.draft for x in ranked)]):
                return False
            least = min((each.cost for each in ranked), default=np.inf)
            ranked.append(self._ranked(draft))
            return ranked[-1].cost < least - _WORTHWHILE

        def walk(shift: float, factor: float) -> bool:
            if not 0 < abs(shift := factor * shift) <= largest:
                return False
            if has_gained := gains(selector.placed(selector.shaped(shift))):
                walk(shift, factor)
            return has_gained

        unchanged = selector.unchanged()
        shifts = [sign * size for sign, size in product((1, -1), _SHIFTS) if size <= largest]
        if abs(unchanged.shift) > 1e-5:
            shifts.append(unchanged.shift)
        shaped = sorted(map(selector.shaped, shifts), key=lambda draft: draft.cost)[:_MOST]
        if drafts := [x for x in map(selector.placed, shaped) if not self._is_among(x, tried)]:
            gains(first := min(drafts, key=lambda draft: draft.cost))
            # Only tracking can tell which sign the bunch's own forces favour.
            if selector.is_charged and (others := [x for x in shifts if x * first.shift < 0]):
                gains(selector.placed(min(map(selector.shaped, others), key=lambda x: x.cost)))
                first = min(ranked, key=lambda each: each.cost).draft
            if not walk(first.shift, 1 / _STEP):
                walk(first.shift, _STEP)
        if unchanged.estimate < 1 or not ranked:
            gains(unchanged)
        least = min((each.cost for each in ranked), default=0.0)
        near = [each for each in ranked if each.cost <= least + _AS_GOOD * min(least, 1)]
        return min(near, key=self._change, default=None)

    def _change(self, ranked: Ranked) -> float:
        response = self._response
        return float(np.linalg.norm((ranked.draft.values - response.starts) * response.sizes))

    def curves(self, settings: Settings) -> dict[str, dict[str, list[float]]]:
        """For each knob, the `value`s that were ranked, and as `cost` the figure, or NaN."""
        knobs = self._response.knobs
        shown = [x for x in self._known if all(knobs[i].name in settings for i in x.draft.used)]
        figures = [np.nan if score.harm else score.figure for _, score in shown]
        values = {x.name: [float(y.values[i]) for y, _ in shown] for i, x in enumerate(knobs)}
        return {k: {"value": x, "cost": figures} for k, x in values.items() if k in settings}

    def _ranked(self, draft: Draft) -> Ranked:
        for known in self._known:
            if self._is_among(draft, [known.draft]):
                return Ranked(draft, known.score)
        self._known.append(Ranked(draft, self._score(draft.numbers)))
        return self._known[-1]

    def _is_among(self, draft: Draft, others: Sequence[Draft]) -> bool:
        own, starts = draft.values - self._response.starts, self._response.starts
        return any(
            np.all(np.abs(own - theirs) <= _ALIKE * np.maximum(np.abs(own), np.abs(theirs)))
            for theirs in (other.values - starts for other in others)
        )
