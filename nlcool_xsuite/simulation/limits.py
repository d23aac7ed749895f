"""What a pulse must keep to. A search works within these limits, and a verdict holds it to them."""

from dataclasses import dataclass, replace

import numpy as np

from ..base import checks
from ..base.exceptions import InputError
from ..base.limits import MAX_TURNS
from ..drive.plan import Plan
from ..drive.protocols import default_phase_length, is_hopeless, too_little_detuning
from ..ring.measuring import Ring
from ..ring.waveform import Waveform
from ..tracking.errors import Errors
from .verdict import Fault, Verdict, failure

Range = tuple[float, float]
HARDWARE = ("max_kick", "max_sweep", "max_slew", "rise_time")
FEWEST_TURNS = 10

_ROUNDING = 1 + 1e-7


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
    must_trap: bool = False
    """Whether a long cooling pulse must be of the form that traps the beam where it is."""

    def __post_init__(self) -> None:
        if self.num_turns is not None and self.max_turns is not None:
            raise InputError("num_turns fixes the length that max_turns bounds; drop one")
        for key, name in (("num_turns", "turns"), ("max_turns", "max_turns")):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, checks.count(name, getattr(self, key), MAX_TURNS))
        if self.max_lost is not None and checks.positive("max_lost", self.max_lost) >= 1:
            raise InputError("max_lost must be below 1; it is a share, and not a percentage")
        for name in HARDWARE:
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))

    @property
    def turns(self) -> int:
        """The most that a pulse may take."""
        return self.num_turns or self.max_turns or MAX_TURNS

    @property
    def longest(self) -> int:
        """The most for which the dipole may be on."""
        return min(self.turns, self.safe_turns or self.turns)

    def for_ring(self, ring: Ring) -> "Limits":
        """With the default bound on the length, unless the ring's detuning is hopeless."""
        limits, curve, delay = self, ring.tune_curve, ring.delay or 0
        if not (self.num_turns or self.max_turns):
            known = max(curve.turns[-1] - delay, FEWEST_TURNS) if curve else np.inf
            turns = min(2 * default_phase_length(ring.omega2, ring.action), known)
            limits = replace(self, max_turns=int(turns))
        if limits.turns < FEWEST_TURNS:
            name = "turns" if self.num_turns else "max_turns"
            raise InputError(f"{name} must be at least {FEWEST_TURNS} for a design")
        if is_hopeless(ring.omega2, ring.action, limits.turns):
            raise too_little_detuning(ring.omega2, ring.action)
        if self.rise_time and limits.turns <= 2 * self.rise_time:
            raise InputError(
                f"a pulse of {limits.turns:,} turns cannot rise and fall again with rise_time = "
                f"{self.rise_time:,.0f} turns; take more than twice that many"
            )
        if curve:
            curve.check_covers(delay + limits.turns)
        return limits

    def usage(self, waveform: Waveform, ring: Ring) -> dict[str, float]:
        """The share of each of the kicker's limits that a waveform takes up."""
        asked = waveform.demands(ring.tune + ring.tune_offset)
        shares = {k: asked[k] / getattr(self, k) for k in HARDWARE if getattr(self, k)}
        return {name: 1 / x if name == "rise_time" else x for name, x in shares.items()}

    def breach(self, ring: Ring, plan: Plan) -> Verdict | None:
        """The failure of a plan that the kicker cannot play."""
        waveform = Waveform.in_ring(ring, ring.schedule_of(plan), plan.sideband)
        asked = waveform.demands(ring.tune + ring.tune_offset)
        broken = [name for name, x in self.usage(waveform, ring).items() if x > _ROUNDING]
        found = [f"it needs {x} = {asked[x]:.5g}, and not {getattr(self, x):.5g}" for x in broken]
        if (turns := plan.drive.num_turns) > self.turns:
            found.append(f"it lasts {turns:,} turns, and the limit on the length is {self.turns:,}")
        hertz = asked["lowest"], asked["highest"]
        if self.band and np.ptp([*hertz, *self.band]) > np.ptp(self.band) * _ROUNDING:
            found.append("it runs from {:,.0f} to {:,.0f} Hz, out of the band".format(*hertz))
        cause = f"the kicker cannot play this pulse: {', and '.join(found)}"
        return failure(Fault.KICKER, cause, "design one within its limits") if found else None
