"""Where a ring's pickups and profile monitors are, and what they see of the driven mode."""

import re
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xtrack as xt

from ..base.exceptions import InputError
from .measuring import Site
from .places import Place, locate, locate_within

DIPOLE = "the dipole"

_PLANE_MARK = re.compile(r"[._:/ -]+(h|v|x|y|hor|ver)$")


class Instrument(NamedTuple):
    name: str
    beta: float
    """[m]"""
    phase: float
    """The advance from the dipole [rad], which is negative before it."""
    dispersion: float
    """[m]"""


class Instruments:
    """`named` is the line whose names count, since slicing keeps places and not names."""

    def __init__(self, site: Site, named: xt.Line, pickup_at: Place, profile_at: Place) -> None:
        self._site, self._named = site, named
        self.pickup = self._at(pickup_at, "pickup_at")
        self.monitor = self._at(profile_at, "profile_at")
        is_map = int(np.count_nonzero(np.diff(site.optics.twiss.s))) <= 1
        self.has_pickup, self.has_monitor = (
            is_map or x is not None for x in (pickup_at, profile_at)
        )
        """Whether each can be taken for an instrument that has no name. A map has one place."""

    def called(self, heading: str) -> Instrument | None:
        """The pickup that a record names, perhaps with its plane after it."""
        for name in (heading.lower(), _PLANE_MARK.sub("", heading.lower())):
            if name in self._positions:
                with suppress(InputError):
                    return self._at(self._positions[name], "a pickup")._replace(name=heading)
        return None

    @cached_property
    def _positions(self) -> dict[str, float]:
        table = self._named.get_table()
        return dict(zip(map(str.lower, table.name), table.s.tolist(), strict=True))

    def _at(self, place: Place, key: str) -> Instrument:
        site, optics, name = self._site, self._site.optics, DIPOLE
        index, depth = site.index, 0.0
        if place is not None:
            name = place if isinstance(place, str) else f"s = {place:g} m"
            if isinstance(place, str) and place not in optics.line.element_names:
                place = float(self._named.get_table().s[locate(self._named, place)])
            index, depth = locate_within(optics.line, place, key)
        row = 2 * "xy".index(optics.plane)
        seen = [1, depth] @ optics.twiss.W_matrix[index, row : row + 2, row : row + 2] @ [1, 1j]
        phase = optics.phase_advance(index) - optics.phase_advance(site.index) + np.angle(seen)
        slope = optics.twiss[f"dp{optics.plane}"][index]
        dispersion = np.nan_to_num(optics.dispersion(index) + depth * slope)
        return Instrument(name, float(abs(seen) ** 2), float(phase), float(dispersion))
