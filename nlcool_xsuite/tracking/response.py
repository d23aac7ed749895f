"""What the reduced models need to know of a ring beyond its tori, measured by tracking."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import CoolingError, InputError
from ..base.spreading import PLASTIC, spread
from ..ring.coordinates import Coordinates, linear_action
from ..ring.motion import orbit_tunes, window
from .model import ModelInputs

ANGLES = 32
_CROSS_TURNS = 1024
_CROSS_ORBITS = 64
_SLOW_LINE = 20_000
"""Records a turn, from which on the cross-detuning is measured more briefly."""
_NO_SPREAD = 1e-9
_NO_ACTION = 1e-6


class Tour(NamedTuple):
    """Points round each torus (a row), at even steps of the true angle."""

    start: Coordinates
    at_dipole: Coordinates
    again: Coordinates
    """At the dipole a turn later."""
    tunes: Floats
    """Of each torus, against the drive."""


def tour(inputs: ModelInputs) -> Tour:
    site, ring = inputs.site, inputs.ring
    start = ring.tori.points(ring.tori.actions[:, None], np.arange(ANGLES) * 2 * np.pi / ANGLES)
    flat = Coordinates._make(coordinate.ravel() for coordinate in start)
    once, again = (
        Coordinates._make(
            each.reshape(-1, ANGLES) for each in site.motion.carry(flat, turns, site.index)
        )
        for turns in (0, 1)
    )
    # A wide orbit is a long one. Without RF the lag grows, and shifts the drive's phase.
    lag = np.nan_to_num((once.zeta - again.zeta).mean(axis=1) / ring.circumference)
    lag -= site.optics.lag  # The drive allows for that of the closed orbit.
    slip = 0 if site.optics.bunched else (inputs.sideband + ring.tune) * lag
    return Tour(start, once, again, ring.tori.tunes - slip)


def has_spread(normalised: Coordinates) -> bool:
    return bool(np.nanmax(np.abs(normalised.pzeta), initial=0) > _NO_SPREAD)


def has_free_motion(inputs: ModelInputs, normalised: Coordinates) -> bool:
    """Whether the other mode has an action of its own."""
    free = linear_action(inputs.ring.tori.split(normalised)[1])
    return bool(np.nanmean(free) > _NO_ACTION * inputs.ring.action)


def check_like_the_sample(inputs: ModelInputs, normalised: Coordinates, name: str) -> None:
    """A model is measured only for what its own beam has."""
    lacks_spread = has_spread(normalised) and not has_spread(inputs.beam)
    others = linear_action(inputs.ring.tori.split(normalised)[1])
    is_wide = np.nanmean(others) > 1e-3 * inputs.ring.action
    if lacks_spread or (is_wide and not has_free_motion(inputs, inputs.beam)):
        what = "momentum spread" if lacks_spread else "emittance in the other plane"
        raise InputError(
            f"the model {name!r} was made for a beam with no {what}, and these particles have "
            "one; make the Simulation with these particles"
        )


def cross_detuning(inputs: ModelInputs, top: float) -> Floats:
    """The tune shift's coefficients of K, K·J and K², with K the other mode's own action [m]."""
    site, tori, beam = inputs.site, inputs.ring.tori, inputs.beam
    if not has_free_motion(inputs, beam):
        return np.zeros(3)
    is_slow = site.motion.cost > _SLOW_LINE
    saving = 4 if is_slow else 1
    size, turns = _CROSS_ORBITS // saving, _CROSS_TURNS // saving
    straight, free = tori.split(beam)
    others, slots = linear_action(free), np.arange(size)
    reach = min(top, np.nanquantile(linear_action(straight), 0.95))
    wanted = np.nanquantile(others, 0.98) * (slots + 0.5) / size
    # Irrational steps spread the action and both angles evenly, and apart from one another.
    actions = reach * (0.1 + 0.9 * spread(size))
    start = tori.points(actions, 2 * np.pi * slots * PLASTIC[0])
    free = np.sqrt(2 * wanted) * np.exp(2j * np.pi * slots * PLASTIC[1])
    start = start._replace(other=start.other + free)
    orbits = site.motion.steady_orbits(start, turns)
    # The means of the linear actions stand for the true ones, once the tori's shape is taken out.
    own, other = (window(turns) @ linear_action(mode) for mode in orbits[:2])
    own *= actions / tori.mean_linear_action(actions)
    rungs = np.sum(np.abs(tori.harmonics[:, 1]) ** 2, axis=1) / 2
    other -= np.interp(own, tori.actions, rungs)
    shifts = orbit_tunes(orbits.driven, inputs.ring.tune) - inputs.ring.tune
    shifts -= tori.tune_shift(np.clip(np.nan_to_num(own), 0, tori.reach))
    kept = np.isfinite(shifts)
    if kept.sum() < size // 2:
        raise CoolingError(
            f"with actions up to {wanted[-1]:.3g} m in the other plane, particles are lost within "
            f"{turns:,} turns; take a smaller emittance or kick there"
        )
    scales = wanted[-1] * np.array([1, reach, wanted[-1]])
    basis = np.column_stack([other, other * own, other**2]) / scales
    return _robust_fit(basis[kept], shifts[kept]) / scales


def _robust_fit(basis: Floats, values: Floats) -> Floats:
    """Least squares that orbits on a resonance cannot pull far."""
    weights = np.ones(len(values))
    for _ in range(8):
        fit = np.linalg.lstsq(basis * weights[:, None], values * weights, rcond=None)[0]
        misses = np.abs(basis @ fit - values)
        weights = 1 / np.sqrt(1 + (misses / (2 * np.median(misses) + 1e-300)) ** 2)
    return fit.astype(float)
