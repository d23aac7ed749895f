"""What a measurement has shown of a ring, and its lattice lacks."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
import xtrack as xt

from ..backend.copies import copy_line
from ..base import checks
from ..base.exceptions import InputError, suggest
from ..elements import Trombone
from ..elements.trombone import mode_numbers
from .measuring import Site
from .places import Place

_NAME, _PLACE = "nlcool_known_error", "nlcool_known_place"


@dataclass(frozen=True)
class Known:
    """The real ring less the lattice. The names that `Errors` has too mean the same here."""

    tune: float = 0.0
    det_xx: float = 0.0
    det_xy: float = 0.0
    det_yy: float = 0.0
    chromaticity: float = 0.0
    kick: float = 0.0
    phase: float = 0.0

    @staticmethod
    def of(given: Mapping[str, float] | None) -> "Known":
        if not isinstance(given := given or {}, Mapping):
            raise InputError("known_error must be a table of sizes, such as {'tune': 3e-4}")
        for name in given.keys() - set(KINDS):
            raise InputError(f"there is no known error {name!r}; {suggest(name, KINDS)}")
        known = Known(**{k: checks.finite(f"the known {k} error", x) for k, x in given.items()})
        if abs(known.tune) >= 0.5 or not -1 < known.kick < 4:
            raise InputError("the known error is too large; it is a tune or a share, not per cent")
        return known

    def site(self, site: Site) -> Site:
        """In a copy of the line with these errors, which follow the dipole as a thin rotation."""
        optics = site.optics
        detunings = [self.det_xx, self.det_xy, self.det_yy][:: 1 if optics.plane == "x" else -1]
        if not any(sizes := [self.tune, *detunings, self.chromaticity]):
            return site
        numbers = np.r_[mode_numbers(optics.twiss, site.index, optics.plane), sizes, np.zeros(4)]
        has_knobs = site.line.enable_time_dependent_vars
        if _NAME in site.line.element_names:
            line = copy_line(site.line, with_knobs=has_knobs)
            line.element_dict[_NAME].numbers[:] = numbers
        else:
            added = {_PLACE: xt.Marker(), _NAME: Trombone(numbers=numbers)}
            line = copy_line(site.line, insert=added, index=site.index, with_knobs=has_knobs)
        return Site(line, _PLACE, optics.plane, site.threads)

    @staticmethod
    def place(line: xt.Line, at: Place) -> Place:
        """The dipole's, in a line that may have such errors already. New ones replace those."""
        return _PLACE if _PLACE in line.element_names else at


KINDS = tuple(each.name for each in fields(Known))
