"""What a pulse must keep to, and bending any curves λ and μ until they do."""

from dataclasses import dataclass, replace

import numpy as np

from ..base import checks
from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..base.limits import MAX_TURNS
from ..drive.protocols import default_phase_length, is_hopeless, too_little_detuning
from ..drive.schedule import Schedule
from ..ring.measuring import Ring
from ..simulation.verifying import Standard
from ..tracking.evaluator import Errors

Range = tuple[float, float]
HARDWARE = ("max_kick", "max_sweep", "max_slew", "rise_time")
FEWEST_TURNS = 10

_HAIR = 1 + 1e-9
"""So far inside a limit, rounding cannot put a result past it."""


@dataclass(frozen=True)
class Limits:
    """With the meanings that `design` gives them."""

    num_turns: int | None = None
    max_turns: int | None = None
    max_kick: float | None = None
    max_sweep: float | None = None
    max_slew: float | None = None
    rise_time: float | None = None
    band: Range | None = None
    errors: Errors = Errors()  # noqa: RUF009
    max_lost: float | None = None
    ceiling: float | None = None
    """The largest action [m] that is thought safe, once tracking has met harm."""
    safe_turns: int | None = None
    """The longest pulse that is thought safe, once longer ones have lost particles slowly."""
    margin: int = 0
    """How often tracking has found a limit of the goal broken."""

    def __post_init__(self) -> None:
        if self.num_turns is not None and self.max_turns is not None:
            raise InputError("num_turns fixes the length that max_turns bounds; drop one")
        for key, name in (("num_turns", "turns"), ("max_turns", "max_turns")):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, checks.count(name, getattr(self, key), MAX_TURNS))
                if self.turns < FEWEST_TURNS:
                    raise InputError(
                        f"{name} must be at least {FEWEST_TURNS} for a design, not {self.turns}"
                    )
        Standard(self.errors, self.max_lost)
        for name in HARDWARE:
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))

    @property
    def turns(self) -> int:
        """The most that a pulse may take."""
        turns = self.num_turns or self.max_turns
        assert turns, "these limits are not yet for a ring"
        return turns

    @property
    def longest(self) -> int:
        """The most for which the dipole may be on."""
        return min(self.turns, self.safe_turns or self.turns)

    def for_ring(self, ring: Ring) -> "Limits":
        """With the default bound on the length, unless the ring's detuning is hopeless."""
        limits, curve = self, ring.tune_curve
        if not (self.num_turns or self.max_turns):
            known = max(curve.turns[-1], FEWEST_TURNS) if curve else np.inf
            turns = min(2 * default_phase_length(ring.omega2, ring.action), known)
            limits = replace(self, max_turns=int(turns))
        if is_hopeless(ring.omega2, ring.action, limits.turns):
            raise too_little_detuning(ring.omega2, ring.action)
        if self.rise_time and limits.turns <= 2 * self.rise_time:
            raise InputError(
                f"a pulse of {limits.turns:,} turns cannot rise and fall again with rise_time = "
                f"{self.rise_time:,.0f} turns; take more than twice that many"
            )
        if curve:
            curve.check_covers(limits.turns)
        return limits

    def usage(self, ring: Ring, schedule: Schedule) -> dict[str, float]:
        """The share of each limit that was set which a schedule takes up."""
        drive = ring.drive(schedule)
        turns, _, mus = drive.schedule.knots
        offsets = drive.drive_tune(turns) - drive.tune
        slew, ramp = np.abs(np.diff([offsets, mus]) / np.diff(turns)).max(axis=1)
        used = {
            "max_kick": drive.peak_kick / (self.max_kick or np.inf),
            "max_sweep": np.abs(offsets).max() / (self.max_sweep or np.inf),
            "max_slew": slew / (self.max_slew or np.inf),
            "rise_time": ramp * (self.rise_time or 0) / (np.abs(mus).max() or 1),
        }
        return {name: float(used[name]) for name in HARDWARE if getattr(self, name)}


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
        self._rise_time = (limits.rise_time or 0) * _HAIR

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
        if not self._rise_time:
            return mus
        # The slope is counted against the pulse's own peak, so that peak must survive.
        reachable = mus * (inside >= self._rise_time)
        at = np.abs(reachable).argmax(axis=-1, keepdims=True)
        peak = np.take_along_axis(reachable, at, -1)
        ramp = np.broadcast_to(turns / self._rise_time, mus.shape)
        shares = _no_steeper(np.clip(mus / np.where(peak, peak, 1), -1, 1), ramp)
        shares = np.maximum(shares, 1 - np.abs(ramp - np.take_along_axis(ramp, at, -1)))
        return peak * np.clip(shares, -inside / self._rise_time, inside / self._rise_time)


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
