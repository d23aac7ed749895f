"""The sideband within a kicker's band on which the drive sees the least chromaticity."""

import math

import numpy as np

from ..base import checks
from ..base.exceptions import CoolingError, InputError
from ..base.units import show
from ..simulation.limits import Range
from ..simulation.simulation import Simulation
from ..tracking.response import has_spread


def check_range(name: str, ends: Range) -> Range:
    low, high = (checks.finite(name, end) for end in ends)
    if low >= high:
        raise InputError(f"{name} must run from low to high, not from {low:g} to {high:g}")
    return low, high


def in_band(simulation: Simulation, band: Range | None) -> Simulation:
    if not band:
        return simulation
    return simulation.on_sideband(best_sideband(simulation, check_range("band", band)))


def best_sideband(simulation: Simulation, band: Range | None) -> int:
    """The line within the band [Hz] on which the drive sees the least chromaticity.

    Where that makes no difference it is the lowest.
    """
    ring, spread = simulation.ring, simulation.inputs.beam.pzeta.std()
    low, high = np.divide(band or (0, 1e6 * ring.revolution_frequency), ring.revolution_frequency)
    # A line with room for any sweep is best. A narrow band need only hold the beam's own tunes.
    for sweep, tune in ((3 * abs(ring.tune_shift), ring.tune), (0, ring.tune + ring.tune_shift)):
        a, b = low and low + sweep, high - sweep
        spans = [(math.ceil(x - tune), math.floor(y - tune)) for x, y in ((a, b), (-b, -a))]
        if spans := [(first, last) for first, last in spans if first <= last]:
            break
    else:
        lines = np.sort([ring.tune, 1 - ring.tune]) * ring.revolution_frequency
        raise CoolingError(
            f"no betatron line of the beam lies within the band; they are at "
            f"{show(lines[0], 'Hz')} and {show(lines[1], 'Hz')}, and again every "
            f"{show(ring.revolution_frequency, 'Hz')}"
        )
    lowest = min((end for span in spans for end in span), key=lambda n: abs(n + ring.tune))
    motion = simulation.optics.longitudinal if has_spread(simulation.inputs.beam) else None
    if not (motion and motion.slip_factor):
        return lowest
    ideal = round(motion.chromaticity / motion.slip_factor - ring.tune)
    best = min((int(np.clip(ideal, *span)) for span in spans), key=lambda n: abs(n - ideal))
    seen = [abs(motion.seen_chromaticity(n + ring.tune)) * spread for n in (lowest, best)]
    return best if seen[0] - seen[1] > 1e-3 * abs(ring.tune_shift) else lowest
