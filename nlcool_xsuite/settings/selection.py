"""Which knobs to turn and how far, to give the beam a wanted tune shift and little else."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ..base.arrays import Floats
from . import harms
from .aim import Aim
from .numbers import Numbers
from .response import Response

_PRICE = 0.005
"""What a family's knob must gain to be turned at all. A part of one must gain more."""
_CHANGE = 1.0
"""The harm of a change whose size is 1."""
_HOLD, _HOLD_TUNES = 0.5, 10.0
"""Of missing the wanted tune shift by all of it, and a wanted tune by 1."""
_HEAD_TAIL = 0.1
"""Of a unit of the other plane's Q′ on the side where a bunch is unstable."""
_OTHER_PLANE = 0.01
"""Of a unit by which `auto` moves that Q′ to either side."""
_ROOM = 0.95
"""A draft takes only this share of the tunes' largest move, since the response is not exact."""
_MOST_KNOBS, _POLISHED = 5, 3
_SIZES = np.outer([-1, 1], np.geomspace(1e-3, 0.5, 10)).ravel()
_TUNE_STEPS = 61
_COST = attrgetter("cost")
_ROUNDS, _SHARES = 15, 0.5 ** np.arange(8)


class Draft(NamedTuple):
    values: Floats
    used: tuple[int, ...]
    numbers: Numbers
    shift: float
    """The beam's tune shift."""
    estimate: float
    """Of the figure in the model."""
    burden: float
    """What counts against it beside that: resonances, jitter, and the changes themselves."""

    @property
    def cost(self) -> float:
        return self.estimate + self.burden


class Selector:
    """Knobs that leave the tunes alone are fitted by least squares, and the others are scanned.

    Args:
        caution: A factor on the cost of resonances and of changes, once the real ring has objected.
    """

    def __init__(self, response: Response, aim: Aim, tune_move: float, caution: float = 1) -> None:
        self.response, self._aim, self._tune_move, self._caution = response, aim, tune_move, caution
        knobs, spans = response.knobs, np.nan_to_num(response.highs - response.lows)
        self._moves_tunes = [
            1 in knob.patterns if knob.patterns else np.abs(slopes[:2]).max() * span > 1e-3
            for knob, slopes, span in zip(knobs, response.linear.T, spans, strict=True)
        ]
        self._movable = np.flatnonzero(response.highs > response.lows).tolist()
        self._given = tuple(index for index, knob in enumerate(knobs) if knob.is_given)
        self._prices = np.array([_PRICE * k.rank * (not k.is_given) for k in knobs])

    @property
    def is_charged(self) -> bool:
        return bool(self._aim.charge and self._aim.charge.is_charged)

    def on(self, response: Response) -> "Selector":
        return Selector(response, self._aim, self._tune_move, self._caution)

    def judged(self, values: Floats, used: Sequence[int]) -> Draft:
        numbers = self.response(values)
        estimate, burden = self._costs(values[:, None])
        shift, price = harms.tune_shift(numbers, self._aim), self._prices[[*used]].sum()
        costs = estimate[0], burden[0] + price
        return Draft(values, tuple(used), numbers, float(shift) or 1e-9, *costs)

    def unchanged(self) -> Draft:
        return self.judged(self.response.starts, self._given)

    def shaped(self, shift: float) -> Draft:
        """With the tunes as they are, unless the user's own knobs move them."""
        used = self._given
        values, misfit = self._fitted(self.response.starts, used, shift)
        for _ in range(_MOST_KNOBS):
            guesses = self._promising(values, used, shift)
            trials = [(*used, index) for index in guesses]
            fits = [self._fitted(guesses[each[-1]], each, shift) for each in trials]
            costs = [fit + self._prices[i] for (_, fit), i in zip(fits, guesses, strict=True)]
            if min(costs, default=np.inf) >= misfit:
                break
            used, (values, misfit) = trials[best := int(np.argmin(costs))], fits[best]
        for index in used[len(self._given) : -1]:  # A later knob may have made it needless.
            fewer, reset = tuple(each for each in used if each != index), values.copy()
            reset[index] = self.response.starts[index]
            if (fit := self._fitted(reset, fewer, shift))[1] < misfit + self._prices[index]:
                used, (values, misfit) = fewer, fit
        return self.judged(values, used)

    def placed(self, draft: Draft) -> Draft:
        """With its tunes moved off the resonances, where that is worth a knob."""
        shift, tuners = draft.shift, [i for i in self._movable if self._moves_tunes[i]]
        for _ in range(2 + len(self._given) if tuners else 0):
            scans = (self._scanned(draft, i) for i in tuners if self._may_join(i, draft.used))
            best = min(scans, key=_COST, default=draft)
            if best.cost > draft.cost - _PRICE / 10:
                break
            draft = best
        refitted = self.judged(self._fitted(draft.values, draft.used, shift)[0], draft.used)
        return min(draft, refitted, key=_COST)

    def corrected(self, values: Floats, wanted: Draft) -> Draft:
        """From these values to the tunes and the tune shift of another draft, by its knobs."""
        fit = self._fitted(values, wanted.used, wanted.shift, wanted.numbers.tunes)
        return self.judged(fit[0], wanted.used)

    def keeps_the_tunes(self, draft: Draft) -> bool:
        return bool(np.abs(self._moved(draft.numbers)).max() <= self._tune_move + 1e-6)

    def _may_join(self, index: int, used: Sequence[int]) -> bool:
        knobs = self.response.knobs
        return not any(knobs[index].clashes(knobs[each]) for each in used)

    def _moved(self, numbers: Numbers) -> Floats:
        return (numbers.tunes.T - self.response.first.tunes).T

    def _side_effects(self, values: Floats, numbers: Numbers) -> Floats:
        """Rows whose squares are costs. Columns run over settings."""
        response, first = self.response, self.response.first
        changes = (values.T - response.starts) * response.sizes * _CHANGE * self._caution**0.5
        unstable = -np.sign(first.slip_factor) * bool(first.synchrotron_tune)
        worse = unstable * numbers.other_chromaticity - max(unstable * first.other_chromaticity, 0)
        beyond = np.abs(self._moved(numbers)) - _ROOM * self._tune_move
        head_tail = _HEAD_TAIL * np.maximum(worse, 0)
        drift = _OTHER_PLANE * (numbers.other_chromaticity - first.other_chromaticity)
        drift *= np.isfinite(self._tune_move)
        return np.vstack([changes.T, head_tail, drift, 300 * np.maximum(beyond, 0)])

    def _costs(self, values: Floats) -> tuple[Floats, Floats]:
        numbers, aim = self.response(values), self._aim
        rows = [*self._side_effects(values, numbers)]
        rows += harms.unmodelled(harms.tune_shift(numbers, aim))
        lines = self._caution * sum(harms.resonances(numbers, aim).values())
        return harms.estimate(numbers, aim), np.sum(np.square(rows), axis=0) + lines

    def _residuals(self, values: Floats, shift: float, tunes: Floats | None = None) -> Floats:
        """Nearly linear in the values, since the harms are taken at the wanted tune shift."""
        numbers, aim = self.response(values), self._aim
        found = harms.modelled(numbers, aim, shift)
        names = [*harms.spreads(numbers, aim), *[harms.BLUR] * aim.is_spiral]
        rows = [found[name] / (2 * aim.floor) ** 0.5 for name in names]
        rows.append(_HOLD * (harms.tune_shift(numbers, aim) / shift - 1))
        rows += [] if tunes is None else [*(_HOLD_TUNES * (numbers.tunes.T - tunes).T)]
        return np.vstack([*rows, self._side_effects(values, numbers)])

    def _slopes(
        self, values: Floats, free: list[int], shift: float, tunes: Floats | None = None
    ) -> Floats:
        """Of the residuals, by the size of each free knob's change."""
        nudged = np.tile(values[:, None], len(free) + 1)
        nudged[free, np.arange(len(free))] += 1e-7 / self.response.sizes[free]
        rows = self._residuals(nudged, shift, tunes)
        return (rows[:, :-1] - rows[:, -1:]) / 1e-7

    def _fitted(
        self, values: Floats, used: Sequence[int], shift: float, tunes: Floats | None = None
    ) -> tuple[Floats, float]:
        """The best values and their misfit. With `tunes`, the knobs that move them take part."""
        free = [i for i in used if i in self._movable]
        free = [i for i in free if tunes is not None or not self._moves_tunes[i]]
        response, sizes = self.response, self.response.sizes[free]

        misfit = float(np.sum(self._residuals(values[:, None], shift, tunes) ** 2))
        # Gauss–Newton. SciPy's own fits creep if they start on a bound, as a knob that is off does.
        for _ in range(_ROUNDS if free else 0):
            ends = [(end - values)[free] * sizes for end in (response.lows, response.highs)]
            rows = self._residuals(values[:, None], shift, tunes)[:, 0]
            step = lsq_linear(self._slopes(values, free, shift, tunes), -rows, ends, "bvls").x
            trials = np.tile(values, (len(_SHARES), 1))
            trials[:, free] += np.outer(_SHARES, step / sizes)
            trials = np.clip(trials, response.lows, response.highs)
            misfits = np.sum(self._residuals(trials.T, shift, tunes) ** 2, axis=0)
            if (gain := misfit - misfits.min()) > 0:
                values, misfit = trials[misfits.argmin()], float(misfits.min())
            if not gain > _PRICE / 1000:
                break
        return values, misfit

    def _promising(self, values: Floats, used: Sequence[int], shift: float) -> dict[int, Floats]:
        """The knobs that would gain most, if those in use were fitted again, and their values."""
        response, fitted = self.response, [i for i in self._movable if not self._moves_tunes[i]]
        others = [index for index in fitted if index not in used and self._may_join(index, used)]
        if not others:
            return {}
        basis = np.linalg.qr(self._slopes(values, [i for i in fitted if i in used], shift))[0]

        def left(rows: Floats) -> Floats:
            return rows - basis @ (basis.T @ rows)

        slopes = left(self._slopes(values, others, shift))
        newton = -self._residuals(values[:, None], shift)[:, 0] @ slopes
        newton /= np.sum(slopes**2, axis=0) + 1e-30  # A knob may do just what one in use does.
        # Sextupoles give their detuning at second order, which no slope shows.
        steps = np.column_stack([newton, np.tile(_SIZES, (len(others), 1))])
        trials = np.tile(values, (*steps.shape, 1))
        trials[np.arange(len(others)), :, others] += steps / response.sizes[others, None]
        trials = np.clip(trials, response.lows, response.highs)
        misfits = np.sum(left(self._residuals(np.vstack([*trials]).T, shift)) ** 2, axis=0)
        misfits = misfits.reshape(steps.shape) + self._prices[others, None]
        bests = trials[np.arange(len(others)), misfits.argmin(axis=1)]
        return {others[slot]: bests[slot] for slot in np.argsort(misfits.min(axis=1))[:_POLISHED]}

    def _scanned(self, draft: Draft, index: int) -> Draft:
        response = self.response
        reach = min(2 * self._tune_move, 1.0) / (np.abs(response.linear[:2, index]).max() + 1e-300)
        ends = draft.values[index] + np.array([-reach, reach])
        ends = np.clip(ends, response.lows[index], response.highs[index])
        trials = np.tile(draft.values[:, None], _TUNE_STEPS)
        trials[index] = np.linspace(ends[0], ends[1], _TUNE_STEPS)
        best = trials[:, np.argmin(np.add(*self._costs(trials)))]
        return self.judged(best, tuple(dict.fromkeys((*draft.used, index))))
