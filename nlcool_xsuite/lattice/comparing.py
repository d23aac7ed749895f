"""The elements are the authority: maps are used only while they agree with them on the beam."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from ..base.arrays import Floats
from .frames import Frame
from .kernel import Batch, fly
from .operations import Code, Unmapped
from .table import FusedLattice

_ORBIT_TURNS, _TUNE_TURNS = 8, 256
_MOST = 0.9
"""The share of the particles that must agree, since the orbits of a few may be chaotic."""
_RISK, _SIGMAS, _FEWEST_SURVIVORS = 0.002, 4.5, 8
_NOTICEABLE = 0.01
"""Of the mean action."""


class Misses(NamedTuple):
    turn_error: float
    """Of an orbit in a turn, as a share of the largest amplitude."""
    tune_error: float


def compared(
    elements: FusedLattice, maps: FusedLattice, frame: Frame, batch: Batch, miss: float
) -> Misses:
    """Over a short span of free motion, unless they are more than twice what `miss` gives."""
    free = (each.without(Code.DIPOLE) for each in (elements, maps))
    logs = (fly(each, batch, _TUNE_TURNS, logged=True).logged_points for each in free)
    ours, theirs = (np.array([frame.modes(points) for points in log]) for log in logs)
    largest = np.abs(ours[0]).max()
    gaps = np.linalg.norm(ours[_ORBIT_TURNS] - theirs[_ORBIT_TURNS], axis=0) / largest
    with np.errstate(invalid="ignore"):
        lags = np.unwrap(np.angle(ours * theirs.conj()), axis=0)
    turns = np.arange(_TUNE_TURNS) - (_TUNE_TURNS - 1) / 2
    # A small amplitude has a phase that means little, and its tune counts by that amplitude.
    shifts = np.tensordot(turns, lags, 1) / (turns @ turns) * np.abs(ours).min(axis=0) / largest
    found = Misses(_usual(gaps) / _ORBIT_TURNS, _usual(np.abs(shifts).max(axis=0)) / (2 * np.pi))
    if not found.turn_error < 2 * miss:
        raise Unmapped(f"their orbits miss the elements' by {found.turn_error:.1e} in a turn")
    if not found.tune_error < miss / np.pi:
        raise Unmapped(f"their tunes miss the elements' by {found.tune_error:.1e}")
    return found


def _usual(misses: Floats) -> float:
    """Of the particles that are not lost."""
    return float(np.quantile(x, _MOST)) if len(x := misses[np.isfinite(misses)]) else np.inf


class Fates(NamedTuple):
    """Of the same particles, one way round the ring."""

    sizes: Floats
    """As a `Frame` gives them at the end, with NaN for the lost."""
    is_unwanted: np.ndarray
    """Lost, and not at a collimator."""


def check_outcome(elements: Fates, maps: Fates) -> None:
    """Single orbits part for good under a pulse, so only a difference beyond chance counts."""
    count = len(elements.is_unwanted)
    gone = np.isnan(elements.sizes[0]), np.isnan(maps.sizes[0])
    for ours, theirs in (gone, (elements.is_unwanted, maps.is_unwanted)):
        alone = np.count_nonzero(ours & ~theirs), np.count_nonzero(theirs & ~ours)
        if bdtr(min(alone), sum(alone), 0.5) < _RISK:
            raise Unmapped(
                f"they lose {theirs.sum()} of the {count} most exposed particles, and the "
                f"elements {ours.sum()}"
            )
    pairs = np.array([elements.sizes[:2], maps.sizes[:2]])[..., ~(gone[0] | gone[1])] ** 2 / 2
    if pairs.shape[2] < _FEWEST_SURVIVORS:
        return
    for plane, (ours, theirs) in zip("xy", pairs.swapaxes(0, 1), strict=True):
        noise = np.std(ours - theirs, ddof=1) / len(ours) ** 0.5
        if abs(np.mean(ours - theirs)) > max(_SIGMAS * noise, _NOTICEABLE * pairs.mean()):
            raise Unmapped(
                f"they leave the most exposed particles with the action {theirs.mean():.3g} m in "
                f"{plane}, and the elements with {ours.mean():.3g} m"
            )
