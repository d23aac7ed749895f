"""Thin slices that keep the ring, and track hundreds of times as fast as thick magnets."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xtrack as xt

from ..backend import knobs, lines
from ..backend.copies import copy_line
from ..base import checks
from ..base.exceptions import CoolingError, InputError
from ..base.progress import stage
from ..base.units import show
from ..lattice.table import lacks
from .guards import check_line
from .measurement_copy import is_idle
from .optics import Optics
from .places import Place, locate
from .resonances import WorkingPoint
from .rewiring import driven_fields, rewire
from .slices import Slicer, Slices
from .slicing_check import ORBIT, SURVIVORS, Observables, StaticCopy
from .trims import BETA_BOUND, Parameters, trim

DIPOLE_MARKER = "cooling_dipole_place"

SLICING_FAULTS = "nlcool_slicing_faults"
"""The key in a thin line's metadata of what it did not keep, so that it is never verified."""

_PHASES_PER_SLICE = (0.15, 0.08, 0.04, 0.02, 0.01)
"""The largest √|k|·L or bending angle of one slice, from the first try to the last."""
_PROGRESS = 0.7
"""A finer cut must bring the worst miss down to this share, or it is not worth its slices."""


@dataclass(frozen=True)
class Slicing:
    slices: Slices
    marker: str
    misses: dict[str, tuple[float, float]]
    """By name, how far the thin ring is off, and the bound on that."""

    @property
    def broken(self) -> list[str]:
        return [name for name, (miss, bound) in self.misses.items() if not abs(miss) <= bound]

    @property
    def faults(self) -> list[str]:
        """All that is broken, as one phrase or none."""
        failures = ", ".join(_failure(name, *self.misses[name]) for name in self.broken)
        return [failures] if failures else []

    def __str__(self) -> str:
        worst = {
            stem: max(abs(self.misses[stem + plane][0]) for plane in "xy")
            for stem in ("Q", "Q′", "β", "Ω₂")
            if stem + "x" in self.misses
        }
        detuning = f"Ω₂ by {worst['Ω₂']:.1%}" if "Ω₂" in worst else "Ω₂ could not be compared"
        return (
            f"Slicing moved the tunes by {worst['Q']:.0e}, the chromaticities by "
            f"{worst['Q′']:.3f}, the orbit by {self.misses[ORBIT][0] * 1e6:.1f} µm, β at the "
            f"dipole by {worst['β']:.2%}, and {detuning}."
        )


def make_thin(line: xt.Line, at: Place = None, *, action: float | None = None) -> str:
    """Slice a line in place, and trim it back to its tunes, chromaticities and detuning.

    Its knobs still reach its lenses, kickers and cavities, but not its bends' dipole fields, its
    solenoids or its geometry. Lines that share its environment stay as they are. What cannot be
    kept is named in a warning.

    Args:
        line: The ring, which is changed in place.
        at: The dipole's place, as an element's name or a position [m]. By default the start of the
            line.
        action: The beam's action [m], at which the detuning is kept. By default that of a 5 mm
            amplitude.

    Returns:
        The name of a marker left at `at`, since most other names do not survive.
    """
    check_line(line, needs_particle=False)
    driven = driven_fields(line)
    slicing = slice_ring(line, at, action, must_be_ring=False, driven=driven)
    names, elements = _unrepeated(slicing.slices, line)
    line.element_dict.update(elements)
    lines.rename_all(line, names)
    copies = defaultdict[str, list[str]](list)
    for old, new in zip(slicing.slices.names, names, strict=True):
        copies[old].append(new)
    rewire(line, driven, slicing.slices.links, copies)
    if slicing.faults:
        line.metadata[SLICING_FAULTS] = slicing.faults
    if not lines.siblings(line):
        knobs.drop_unused(line)
    lacking = [lack for name, lack in lacks(line).items() if not is_idle(lines.element(line, name))]
    if lacking:
        more = f" and {len(lacking) - 1} more" if lacking[1:] else ""
        message = f"Slicing leaves {lacking[0]}{more}, so the line cannot run in the fused kernel"
        warnings.warn(message, stacklevel=2)
    return slicing.marker


def _unrepeated(slices: Slices, line: xt.Line) -> tuple[list[str], dict[str, Any]]:
    """With an element of its own for each kick, since xtrack cannot clone them when it needs to."""
    names, elements = [], {}
    for index, name in enumerate(slices.names):
        if (element := slices.elements.get(name)) is not None:
            if name in elements and not isinstance(element, xt.Drift):
                name, element = f"{name}.{index}", element.copy()
                while lines.is_taken(line, name):
                    name += "_"
            elements[name] = element
        names.append(name)
    return names, elements


def thin_copy(line: xt.Line, slices: Slices) -> xt.Line:
    """The thin line, which borrows the elements that were not sliced. It is only for copying."""
    elements = dict(line.element_dict) | slices.elements
    return lines.assemble(line, elements, slices.names, None, with_knobs=False)


@stage("Slicing")
def slice_ring(
    line: xt.Line,
    at: Place,
    action: float | None,
    must_be_ring: bool = True,
    driven: Mapping[str, list[knobs.Field]] | None = None,
) -> Slicing:
    """The slices of a line, which is left as it was. A `driven` magnet is kept even if off."""
    if line.enable_time_dependent_vars:
        raise InputError("slicing would freeze the line's time-dependent knobs; track it thick")
    action = action and checks.positive("action", action)
    source = copy_line(line)
    cut = copy_line(source) if isinstance(at, int | float) else source
    index = locate(cut, at)
    marker = DIPOLE_MARKER
    while lines.is_taken(line, marker) and not isinstance(line.element_dict.get(marker), xt.Marker):
        marker += "_"
    place = float(at) if isinstance(at, int | float) and index else index
    slicer = Slicer(source, marker, place, partial(lines.is_taken, line), driven or {})
    try:
        optics = Optics((static := StaticCopy(cut)).line, chromatic=True)
        thick = Parameters.of(optics, index, action)
    except (CoolingError, InputError) as error:
        if must_be_ring:
            raise
        warnings.warn(f"The slices are not checked or trimmed, since {error}", stacklevel=4)
        return Slicing(slicer.slices(_PHASES_PER_SLICE[1]), marker, {})
    best = _best_of(slicer, source, marker, thick, Observables.of(static, optics))
    if best.broken:
        warnings.warn(
            f"Slicing could not keep {best.faults[0]}. A drive made for the slices may miss "
            "the thick ring; track it thick to be sure.",
            stacklevel=4,
        )
    return best


def _best_of(
    slicer: Slicer, source: xt.Line, marker: str, thick: Parameters, observed: Observables
) -> Slicing:
    """Cut ever finer until the bounds hold, or finer cuts no longer help."""
    best, best_excess = None, np.inf
    has_equal_tunes = bool(WorkingPoint(tuple(thick.tunes)).equality)
    for phase in _PHASES_PER_SLICE:
        slices = slicer.slices(phase)
        static = StaticCopy(thin_copy(source, slices))
        try:
            thin, optics = trim(static.line, slices.trims, slices.names.index(marker), thick)
        except CoolingError:  # Coarse slices can make a ring unstable.
            continue
        _keep_trims(slices, static.line, bool(lines.radiation_model(source)))
        untrimmed = observed.misses(Observables.of(static, optics, observed), has_equal_tunes)
        slicing = Slicing(slices, marker, thick.misses(thin) | untrimmed)
        # β has no trim, and should hold elsewhere too, so it gets half its bound.
        shares = [abs(m) / (b / 2 if b == BETA_BOUND else b) for m, b in slicing.misses.values()]
        excess = float(np.nan_to_num(shares, nan=1e6).max())
        if best and excess > _PROGRESS * best_excess:
            break
        best, best_excess = slicing, excess
        if excess <= 1:
            break
    if best is None:
        raise CoolingError("the ring is stable, and no slicing of it is; track it thick")
    return best


def _keep_trims(slices: Slices, trimmed: xt.Line, radiates: bool) -> None:
    """Take over the strengths, each in the cheapest element that can hold it."""
    idle = set()
    for name in slices.trims:
        strengths = np.trim_zeros(np.array(trimmed.element_dict[name].knl), "b")
        if len(strengths):
            is_simple = len(strengths) == 2 and not radiates  # A simple one cannot be told to.
            kind = xt.SimpleThinQuadrupole if is_simple else xt.Multipole
            slices.elements[name] = kind(knl=strengths)
        else:
            idle.add(name)
            del slices.elements[name]
    slices.names = [name for name in slices.names if name not in idle]


def _failure(name: str, miss: float, bound: float) -> str:
    if np.isnan(miss):
        return f"{name} (the sliced ring loses the particles that measure it)"
    if name == ORBIT:
        return f"{name} (off by {show(miss, 'm')}, against a bound of {show(bound, 'm')})"
    if name == SURVIVORS:
        return f"{name} of a probe beam"
    form = ".2g" if name.startswith("Q") else ".1%"
    return f"{name} (off by {miss:+{form}}, against a bound of {bound:{form}})"
