"""What instruments recorded, as it came."""

from collections.abc import Sequence
from typing import NamedTuple

from ..base.arrays import Floats


class Record(NamedTuple):
    """Of the pickups of one plane."""

    source: str
    positions: Floats
    """By turn and pickup, with NaN where there is none."""
    names: Sequence[str]
    unit: float | None = None
    """[m], if it was stated."""
    first_turn: int = 0
    hint: str = ""
    """What else the file may be, should it hold no oscillation."""
    notes: Sequence[str] = ()


class Scan(NamedTuple):
    """A profile monitor's signal against the position."""

    source: str
    positions: Floats
    signals: Floats
    unit: float | None = None
    """[m], if it was stated."""
