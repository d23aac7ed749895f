"""What a line knows of its magnets' `kmin` and `kmax`, times their lengths, in tesla and metres."""

import numpy as np
import xtrack as xt

from ..base.arrays import Floats
from . import lines

RATINGS = "nlcool_ratings"
"""The key in a line's metadata, under which each magnet's name has its least and its most."""
UNRATED = 1e30
"""In place of an infinite rating, which JSON lacks."""
LENSES = ("Quadrupole", "Sextupole", "Octupole", "Multipole")
"""The rating of a bend or a kicker is of its dipole field."""

Rating = tuple[float, float]


def of(line: xt.Line) -> dict[str, Rating]:
    """From its metadata, or from an element's `extra`, where xtrack's parser leaves them."""
    found = {}
    for name, magnet in line.element_dict.items():
        extra = getattr(magnet, "extra", None)
        if isinstance(extra, dict) and type(magnet).__name__ in LENSES:
            ends = (extra.get(key) for key in ("kmin", "kmax"))
            least, most = (
                line.env.eval(x) if isinstance(x, str) else lines.value_of(x) for x in ends
            )
            if rating := rated(least, most, magnet.length):
                found[name] = rating
    for name, stored in line.metadata.get(RATINGS, {}).items():  # Earlier, only kmax was kept.
        found[name] = (-stored, stored) if isinstance(stored, float) else tuple(stored)
    return found


def rated(least: float | None, most: float | None, length: float) -> Rating | None:
    """With no `kmin` a magnet takes either sign."""
    if not (length and (least or most)):
        return None
    most = most or (UNRATED if (least or 0) > 0 else 0.0)
    ends = sorted(float(length * end) for end in (-most if least is None else least, most))
    return ends[0], ends[1]


def limits(ratings: Floats, now: Floats) -> Floats:
    """Two rows of ratings, widened to the present strengths. A unipolar magnet keeps its sign."""
    is_reversed = (ratings.prod(axis=0) >= 0) & (now * ratings.sum(axis=0) < 0)
    low, high = np.where(is_reversed, -ratings[::-1], ratings)
    return np.array([np.minimum(low, now), np.maximum(high, now)])


def hold(ratings: Floats, before: Floats, after: Floats) -> bool:
    """A unipolar magnet that was off cannot be run below its least, either."""
    low, high = limits(ratings, before) + 1e-9 * np.outer([-1, 1], np.abs(after))
    least = np.abs(ratings).min(axis=0) * (ratings.prod(axis=0) > 0)
    is_faint = (before == 0) & (after != 0) & (np.abs(after) < least)
    return bool(np.all((low <= after) & (after <= high) & ~is_faint))


def shares(ratings: Floats, strengths: Floats) -> Floats:
    """Of the most that each magnet gives, or NaN where that is not known."""
    most = np.abs(ratings).max(axis=0)
    return np.where(most < UNRATED**0.5, np.abs(strengths) / most, np.nan)
