"""A generating function, fitted to points before and after a span, as the numbers of map.h."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Integers

ORDER = 8
"""The highest of any term. The variables are q₁, q₂, P₁, P₂ and pζ, in that order."""

_MOST_POWERS = ORDER * (ORDER + 1) * (ORDER + 2) // 6
_OTHER_MULTIPLIES = 54
"""Of the linear maps on either side. Each sum also takes eight beyond its five slopes."""
_THRIFT = 0.5
"""A term must gain more than one of the order below it, by the inverse of this, to come first."""
_SPARE = 0.85
"""The miss is kept to this share of what is allowed, since fresh points miss more."""
_OVERSHOOT = 4


class Generator(NamedTuple):
    exponents: Integers
    """A row for each term."""
    coefficients: Floats

    @staticmethod
    def fit(
        points: Floats, slopes: Floats, weights: Floats, miss: float, most_terms: int
    ) -> "Generator | None":
        """The fewest terms whose five derivatives (rows) come within an rms miss of `slopes`.

        Terms are taken one at a time, each the one that explains most of what is left, until
        the miss is half of that. Then the least useful are dropped.
        """
        sizes = np.abs(points).max(axis=1)
        weights = weights / sizes  # The derivatives by the scaled variables are larger by `sizes`.
        targets, (terms, lowered) = slopes * (weights * sizes)[:, None], _basis()
        powers = _powers(points / sizes[:, None])
        moments, overlaps = powers @ powers.T, powers @ targets.T
        factors = terms * weights
        left = np.einsum("tk,tk->t", factors, overlaps[lowered, np.arange(5)])
        norms = whole = np.einsum("tk,tk->t", factors**2, np.diag(moments)[lowered])
        rest, thrift = np.sum(targets**2), _THRIFT ** terms.sum(axis=1)
        rows, chosen, steps = np.zeros((most_terms, len(terms))), list[int](), []
        allowed = (_SPARE * miss) ** 2 * points.shape[1]
        while rest > allowed / _OVERSHOOT and (count := len(chosen)) < most_terms:
            gains = np.where(norms > 1e-11 * whole, thrift * left**2 / np.abs(norms + 1e-300), 0)
            if not gains[best := int(gains.argmax())] > 0:
                break
            column = (factors * factors[best] * moments[lowered, lowered[best]]).sum(axis=1)
            rows[count] = (column - rows[:count, best] @ rows[:count]) / np.sqrt(norms[best])
            steps.append(step := left[best] / np.sqrt(norms[best]))
            left, norms, rest = left - step * rows[count], norms - rows[count] ** 2, rest - step**2
            chosen.append(best)
        if rest > allowed:
            return None
        found = _pruned(
            rows[: len(chosen), chosen], np.array(steps), allowed - rest, thrift[chosen]
        )
        kept = terms[chosen][found != 0]
        return Generator(kept, found[found != 0] / np.prod(sizes**kept, axis=1))

    def numbers(self, area: float = 1.0) -> tuple[Floats, int]:
        """The rest of a `MapHead` and the `Term`s, and the multiplications that they ask for.

        `area` [m] is the unit of q times that of P.
        """
        sums: dict[tuple[int, int, int], dict[tuple[int, ...], float]] = {(0, 0, 0): {}}
        for exponents, coefficient in zip(self.exponents, self.coefficients, strict=True):
            for k in np.flatnonzero(exponents).tolist():
                q1, q2, p1, p2, pzeta = (exponents - (np.arange(5) == k)).tolist()
                factor = coefficient * exponents[k] * (area if k == 4 else 1)
                sums.setdefault((p2, p1, k), {})[q1, q2, pzeta] = factor
        places, factors = _products({power for each in sums.values() for power in each})
        highest = range(max(sums)[0], -1, -1)
        lengths = [1 + max((x[1] for x in sums if x[0] == p2), default=0) for p2 in highest]
        order = [(p2, p1) for p2, n in zip(highest, lengths, strict=True) for p1 in range(n)[::-1]]
        lists = [{(0, 0, 0): 0.0} | sums.get((*each, k), {}) for each in order for k in range(5)]
        terms = [(places[power], x) for each in lists for power, x in each.items()] + [(0, 0.0)]
        powers, values = zip(*terms, strict=True)
        head = [len(places), len(order), len(lengths), *_padded(lengths, ORDER)]
        head += _padded(factors, 2 * _MOST_POWERS)
        multiplies = _OTHER_MULTIPLIES + len(places) + len(terms) + 8 * len(order)
        return np.r_[_bits(head), np.column_stack([_bits(powers), values]).ravel()], multiplies


def _pruned(triangle: Floats, steps: Floats, spare: float, thrift: Floats) -> Floats:
    """The coefficients, once the terms that later ones have made needless are out again."""
    root = np.linalg.inv(np.triu(triangle))
    found, inverse = root @ steps, root @ root.T
    while len(left := np.flatnonzero(found)):
        losses = found[left] ** 2 / inverse[left, left]
        worst = left[least := (thrift[left] * losses).argmin()]
        if (spare := spare - losses[least]) < 0:
            break
        column = inverse[worst] / inverse[worst, worst] * (found != 0)
        found, inverse = found - column * found[worst], inverse - np.outer(column, inverse[worst])
    return found


def _bits(whole: Sequence[int]) -> Floats:
    return np.array(whole, np.int64).view(float)


def _padded(whole: list[int], size: int) -> list[int]:
    return whole + [-1] * (size - len(whole))


def _products(wanted: set[tuple[int, ...]]) -> tuple[dict[tuple[int, ...], int], list[int]]:
    """The place of each power of q₁, q₂ and pζ, and the places of two factors for each."""
    places: dict[tuple[int, ...], int] = {(0, 0, 0): 0, (1, 0, 0): 1, (0, 1, 0): 2, (0, 0, 1): 3}
    factors = [0] * 8

    def place(power: tuple[int, ...]) -> int:
        if power not in places:
            rests = {tuple(np.subtract(power, each).tolist()): each for each in places if any(each)}
            possible = [each for each in rests if min(each) >= 0]
            rest = min(possible, key=lambda each: (each not in places, sum(each)))
            factors.extend([place(rest), places[rests[rest]]])
            places[power] = len(places)
        return places[power]

    for power in sorted(wanted, key=lambda each: (sum(each), each)):
        place(power)
    return places, factors


@cache
def _exponents(order: int) -> Integers:
    """Of all the terms up to an order, the lower orders first."""
    terms = (each for each in product(range(order + 1), repeat=5) if sum(each) <= order)
    return np.array(sorted(terms, key=sum))


@cache
def _basis() -> tuple[Integers, Integers]:
    """The terms, and the place among them of each one's five derivatives."""
    terms = _exponents(ORDER)
    places = {tuple(each): place for place, each in enumerate(terms.tolist())}
    lowered = (terms[1:, None] - np.eye(5, dtype=int)).tolist()
    return terms[1:], np.array([[places.get(tuple(x), 0) for x in each] for each in lowered])


def _powers(points: Floats) -> Floats:
    """A row for each term that a derivative can have."""
    terms, lowered = _basis()
    powers = np.ones((len(_exponents(ORDER - 1)), points.shape[1]))
    for place, k in enumerate(terms[: len(powers) - 1].argmax(axis=1)):
        np.multiply(powers[lowered[place, k]], points[k], out=powers[place + 1])
    return powers
