"""Bending any curves λ and μ until they keep to the kicker's limits."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..drive.schedule import Schedule
from ..ring.measuring import Ring
from ..simulation.limits import Limits

_HAIR = 1 + 1e-9
"""So far inside a limit, rounding cannot put a result past it."""


class Room:
    """The limits in terms of λ and μ. Curves are rows, with their knots along the last axis."""

    def __init__(self, ring: Ring, sideband: int, limits: Limits) -> None:
        unit = replace(ring, tune_curve=None).drive(Schedule(0.0, 0.0, 1))
        sweep, slew, ripple = _left_by_tune_curve(ring, limits)
        offsets = np.array([-sweep, sweep])
        if limits.band:
            line = sideband + unit.tune
            edges = np.sort(np.copysign(limits.band, line)) / ring.revolution_frequency - line
            offsets = np.clip(offsets, edges[0] + ripple, edges[1] - ripple)
        self.lambdas = np.sort(offsets / unit.tune_per_lambda / _HAIR)
        """The least and the most."""
        self.max_mu = (limits.max_kick or np.inf) / abs(unit.kick_per_mu) / _HAIR
        self.max_rate = slew / abs(unit.tune_per_lambda) / _HAIR
        """Of λ, per turn."""
        # The peak may fall between two turns, on both of which the amplitude is then lower.
        self.longest = limits.longest
        self.rise_time = (limits.rise_time + 0.5) * _HAIR if limits.rise_time else 0.0

    def sweep(self, turns: Floats, lambdas: Floats) -> Floats:
        """λ within the sweep, the band and the slew."""
        lambdas = np.clip(lambdas, *self.lambdas)
        if np.isfinite(self.max_rate):
            lambdas = np.clip(_no_steeper(lambdas, self.max_rate * turns), *self.lambdas)
        return lambdas

    def envelope(self, turns: Floats, mus: Floats) -> Floats:
        """μ within the peak kick and the rise time, and zero at both ends."""
        inside = np.minimum(turns, turns[..., -1:] - turns)
        mus = np.clip(mus, -self.max_mu, self.max_mu) * (inside > 0)
        if not self.rise_time:
            return mus
        # The slope is counted against the pulse's own peak, so that peak must survive.
        reachable = mus * (inside >= self.rise_time)
        at = np.abs(reachable).argmax(axis=-1, keepdims=True)
        peak = np.take_along_axis(reachable, at, -1)
        ramp = np.broadcast_to(turns / self.rise_time, mus.shape)
        shares = _no_steeper(np.clip(mus / np.where(peak, peak, 1), -1, 1), ramp)
        shares = np.maximum(shares, 1 - np.abs(ramp - np.take_along_axis(ramp, at, -1)))
        return peak * np.clip(shares, -inside / self.rise_time, inside / self.rise_time)


def _no_steeper(values: Floats, ramp: Floats) -> Floats:
    """Midway between the nearest curves above and below that are nowhere steeper than `ramp`."""

    def below(curve: Floats) -> Floats:
        forwards = np.minimum.accumulate(curve - ramp, axis=-1) + ramp
        backwards = np.minimum.accumulate((curve + ramp)[..., ::-1], axis=-1)[..., ::-1] - ramp
        return np.minimum(forwards, backwards)

    return (below(values) - below(-values)) / 2


def _left_by_tune_curve(ring: Ring, limits: Limits) -> tuple[float, float, float]:
    """`max_sweep` and `max_slew` less what following the tune takes, and that tune's range."""
    left = {"max_sweep": limits.max_sweep or np.inf, "max_slew": limits.max_slew or np.inf}
    if not ((curve := ring.tune_curve) and curve.follow):
        return left["max_sweep"], left["max_slew"], 0.0
    slopes = np.diff(curve.shifts) / np.diff(curve.turns)
    for name, taken in zip(list(left), (curve.shifts, slopes), strict=True):
        left[name] -= np.abs(taken).max()
        if left[name] <= 0:
            raise InputError(f"following the tune curve takes all of {name}; raise that limit")
    return left["max_sweep"], left["max_slew"], np.abs(curve.shifts).max()
