"""Why tracking lost particles, and what would keep them."""

from dataclasses import dataclass

import numpy as np

from ..base.progress import stage
from ..ring.cloud import Cloud
from ..tracking.model import ModelInputs
from ..tracking.response import has_spread
from .result import Result

_MOST_RETRACKED = 16
_EDGE = 0.9
"""Particles beyond this quantile of the swing in momentum are at the beam's edge."""


@dataclass(frozen=True)
class LossCause:
    is_undriven: bool
    """Most of the lost are lost with the dipole off too, so no other drive will help."""
    edge: float | None
    """If they are at the edge in momentum, the δ that half of them reach."""

    @property
    def remedy(self) -> str:
        drive = "" if self.is_undriven else "max_kick or "
        if self.edge:
            return f"take a smaller {drive}momentum spread, less chromaticity, or other tunes"
        return f"take a smaller {drive}action, or weaker sextupoles or octupoles"

    def __str__(self) -> str:
        facts = ["are lost with no drive too"] * self.is_undriven
        if self.edge:
            facts.append(f"are far off momentum, at |δ| of about {self.edge:.1e}")
        return f". They {' and '.join(facts)}" * bool(facts) + f"; {self.remedy}"


@stage("Looking into the losses")
def loss_cause(inputs: ModelInputs, start: Cloud, result: Result) -> LossCause:
    """From some of the lost particles, tracked again with no drive."""
    outcome = result.outcome
    lost = np.flatnonzero(np.isfinite(outcome.lost_at) & ~outcome.is_collimated)
    some = start.take(lost[:: -(-len(lost) // _MOST_RETRACKED)])
    again = inputs.site.motion.carry(some, result.schedule.num_turns)
    swings = inputs.site.optics.momentum_swing(start.zeta, start.pzeta)
    typical = float(np.median(swings[lost]))
    is_at_edge = has_spread(start) and typical > np.nanquantile(swings, _EDGE)
    return LossCause(bool(np.isnan(again.driven).mean() > 0.5), typical if is_at_edge else None)
