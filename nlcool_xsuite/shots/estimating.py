"""Least squares for a model that is far from linear, and data whose errors are correlated.

The model is taken as linear across the present doubt, and not at a point. Whatever of it is not
linear there counts as noise. So late turns, whose phase may be anything at first, only come to
count once the early ones have narrowed the doubt. The same keeps the fit from reading anything
into the chaotic detail of the model's own sample.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..backend.contexts import in_threads
from ..base.arrays import Floats

_REACH, _WIDER = 1.5, 2.0
"""The model is tried so many standard deviations to each side, of a doubt so much too wide."""
_NARROWING, _LONGEST_STEP, _SETTLED = 0.15, 3.0, 0.15
_MOST_ROUNDS = 24
_LEAST, _MOST = np.array([1 / 16384, 0.003**2]), np.array([1 / 64, 0.5**2])
"""Of the grain, and of the square of the model's relative error."""
_RUNG = 3.0


class Unknown(NamedTuple):
    """A quantity, as it is known before the fit."""

    planned: float
    doubt: float
    floor: float
    """The least error that a model such as ours can claim."""
    guess: float | None = None
    guess_doubt: float | None = None


class Observed(Protocol):
    values: Floats
    noise: Floats
    """The covariance of the instruments' own errors."""
    threads: int

    def predicted(self, values: Mapping[str, float]) -> Floats: ...

    def akin(self, sizes: Floats) -> Floats:
        """The covariance of errors of these sizes, which neighbours partly share."""

    def grain(self, values: Mapping[str, float]) -> Floats:
        """The covariance of the values if the beam were a single particle."""


class Belief(NamedTuple):
    names: Sequence[str]
    means: Floats
    covariance: Floats
    grain: float = 1 / 4096
    """One over the number of independent particles that would scatter as the data do."""
    model_error: float = 0.01
    """As a share of the signal."""
    likelihood: float = -np.inf
    """The logarithm of the data's likelihood."""

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.means.tolist(), strict=True))

    def error(self, name: str) -> float:
        index = self.names.index(name)
        return float(self.covariance[index, index] ** 0.5)

    def around(self) -> list[dict[str, float]]:
        """A standard deviation away along each of some independent directions."""
        axes = cholesky(self.covariance, lower=True).T
        return [dict(zip(self.names, self.means + each, strict=True)) for each in axes]


def estimate(data: Observed, unknowns: Mapping[str, Unknown], start: Belief | None) -> Belief:
    """Those that take tracking should come first, so that the others need none."""
    names = list(unknowns)
    planned, doubts, floors = np.array([each[:3] for each in unknowns.values()], float).T
    (means, left), covariance = _first_guess(unknowns, start), np.zeros((len(names),) * 2)
    levels = np.array([start.grain, start.model_error**2] if start else [1 / 4096, 1e-4])

    def named(point: Floats) -> dict[str, float]:
        return dict(zip(names, point.tolist(), strict=True))

    for number in range(_MOST_ROUNDS):
        axes = cholesky(left + _WIDER**2 * covariance + np.diag(floors**2), lower=True)
        points = means + _REACH * np.vstack([0 * means, axes.T, -axes.T])
        centre, *rest = _side_by_side(data, list(map(named, points)))
        above, below = np.split(np.array(rest), 2)
        slopes = solve_triangular(axes.T, (above - below) / (2 * _REACH)).T * doubts
        bends = (above + below - 2 * centre) / (2 * _REACH**2)
        fixed = data.noise + bends.T @ bends + data.akin(np.linalg.norm(bends, axis=0))
        if number % 4 == 0:
            grain = data.grain(named(means))
        parts = np.array([grain, data.akin(centre)])
        misses = data.values - centre + slopes @ ((means - planned) / doubts)
        levels, (_, moves, covariance) = _likeliest(misses, slopes, fixed, parts, levels)
        step, covariance = planned + doubts * moves - means, covariance * np.outer(doubts, doubts)
        length = np.linalg.norm(solve_triangular(axes, step, lower=True))
        step *= min(1, _LONGEST_STEP / (length + 1e-30))
        means, left = means + step, _NARROWING * left + np.outer(step, step) / 4
        stated = covariance + np.diag(floors**2)
        if np.trace(np.linalg.solve(stated, left)) < _SETTLED * len(names):
            break
    stated += left
    # Otherwise a fit would be marked down for a doubt that bends.
    likelihood = _likeliest(misses, slopes, data.noise, parts, levels)[1][0]
    return Belief(names, means, stated, float(levels[0]), float(levels[1] ** 0.5), likelihood)


def _first_guess(unknowns: Mapping[str, Unknown], start: Belief | None) -> tuple[Floats, Floats]:
    """An earlier belief, for all that it holds and that has no guess of its own."""
    own = list(unknowns.values())
    means = np.array([x.planned if x.guess is None else x.guess for x in own])
    spread = np.diag([(x.guess_doubt or x.doubt / 2) ** 2 for x in own])
    if start:
        pairs = [
            (index, start.names.index(name))
            for index, name in enumerate(unknowns)
            if name in start.names
        ]
        new, old = np.transpose(pairs)
        means[new], spread[np.ix_(new, new)] = start.means[old], start.covariance[np.ix_(old, old)]
    return means, spread


def _side_by_side(data: Observed, points: Sequence[Mapping[str, float]]) -> list[Floats]:
    found: dict[int, Floats] = {0: data.predicted(points[0])}

    def work(first: int) -> None:
        for index in range(1 + first, len(points), data.threads):
            found[index] = data.predicted(points[index])

    in_threads(work, range(data.threads))
    return [found[index] for index in range(len(points))]


def _likeliest(
    misses: Floats, slopes: Floats, fixed: Floats, parts: Floats, levels: Floats
) -> tuple[Floats, tuple[float, Floats, Floats]]:
    """The levels of the `parts` of the noise, moved by a rung or two, and what they give."""

    def solved(levels: Floats) -> tuple[float, Floats, Floats]:
        root = cholesky(fixed + np.tensordot(levels, parts, 1), lower=True, check_finite=False)
        white = solve_triangular(root, np.c_[misses, slopes], lower=True, check_finite=False)
        products = white.T @ white
        normal = products[1:, 1:] + np.eye(slopes.shape[1])
        moves = np.linalg.solve(normal, products[1:, 0])
        squares = products[0, 0] - products[0, 1:] @ moves + np.linalg.slogdet(normal)[1]
        return -squares / 2 - np.log(root.diagonal()).sum(), moves, np.linalg.inv(normal)

    best = solved(levels)
    for factors in _RUNG ** np.array([[1, 0], [0, 1], [-1, 0], [0, -1]], float):
        for _ in range(2):
            tried = np.clip(levels * factors, _LEAST, _MOST)
            if np.array_equal(tried, levels) or (found := solved(tried))[0] <= best[0]:
                break
            levels, best = tried, found
    return levels, best
