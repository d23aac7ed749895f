"""BFGS from many starts in lockstep. SciPy takes one at a time, and longer than the kernel."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Floats

_LONGEST = 3.0
"""No variable moves further in a step."""


def minimised(
    function: Callable[[Floats], tuple[Floats, Floats]], points: Floats, steps: int
) -> Floats:
    """Each row after so many calls of a function that gives values and slopes. The best first."""
    values, slopes = function(points)
    inverses = np.eye(points.shape[1]) / (np.linalg.norm(slopes, axis=1) + 1e-12)[:, None, None]
    shares, is_new = np.ones(len(points)), np.ones(len(points), bool)
    for _ in range(steps):
        moves = -shares[:, None] * (inverses @ slopes[..., None])[..., 0]
        moves /= np.maximum(np.abs(moves).max(axis=1, keepdims=True) / _LONGEST, 1)
        tried, changes = function(points + moves)
        changes = changes - slopes
        promise, bend = (np.einsum("pn,pn->p", moves, each) for each in (slopes, changes))
        gains = tried < values + 1e-4 * promise
        learns = gains & (bend > -1e-3 * promise)
        for n in np.flatnonzero(learns):
            if is_new[n]:
                inverses[n] = np.eye(points.shape[1]) * bend[n] / (changes[n] @ changes[n])
            pushed = inverses[n] @ changes[n] / bend[n]
            half = moves[n] * (1 + pushed @ changes[n]) / (2 * bend[n]) - pushed
            inverses[n] += np.array([moves[n], half]).T @ np.array([half, moves[n]])
        points, slopes = points + gains[:, None] * moves, slopes + gains[:, None] * changes
        values, is_new = np.where(gains, tried, values), is_new & ~learns
        shares = np.where(learns, np.minimum(4 * shares, 1), shares * np.where(gains, 2, 0.3))
    return points[np.argsort(values, kind="stable")]
