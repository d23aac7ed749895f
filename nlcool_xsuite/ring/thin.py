"""Thin slices, which track up to a few hundred times as fast as thick magnets."""

import math
from collections import defaultdict

import xobjects as xo
import xtrack as xt

from ..backend import lines
from .places import Place, locate

DIPOLE_MARKER = "cooling_dipole_place"

_PHASE_PER_SLICE = 0.14
"""The largest √|k|·L or bending angle of one slice. It keeps tunes to a few 1e-3."""
_THIN_TYPES = (xt.Bend, xt.RBend, xt.Quadrupole, xt.Sextupole, xt.Octupole, xt.Multipole, xt.Cavity)


def make_thin(line: xt.Line, at: Place = None) -> str:
    """Slice and optimise a line in place, which drops its knobs. Solenoids stay thick.

    Returns:
        The name of a marker left at `at`, since most other names do not survive.
    """
    lines.put_element(line, DIPOLE_MARKER, xt.Marker(), locate(line, at))
    slices: dict[type, int] = defaultdict(lambda: 1)
    for element in lines.elements_of(line).values():
        if isinstance(element, xt.Bend | xt.RBend | xt.Quadrupole):
            focusing = math.hypot(element.k1, getattr(element, "k1s", 0.0)) ** 0.5 * element.length
            needed = max(focusing, abs(getattr(element, "angle", 0.0))) / _PHASE_PER_SLICE
            slices[type(element)] = max(slices[type(element)], math.ceil(needed))
    strategies = [xt.Strategy(xt.Teapot(slices[kind]), element_type=kind) for kind in _THIN_TYPES]
    with xo.settings.override(print_mode="suppress"):
        line.slice_thick_elements([xt.Strategy(None), *strategies], with_progress=False)
        lines.ensure_tracker(line)
        if not line.iscollective:
            line.optimize_for_tracking(compile=False, verbose=False, keep_markers=[DIPOLE_MARKER])
    return DIPOLE_MARKER
