"""A pulse from the model, shortened if the real ring slowly loses the bunch's edge under it."""

from dataclasses import replace

import numpy as np

from ..base.progress import Progress, stage
from ..drive.schedule import Schedule
from ..search.ladder import Search
from ..simulation.simulation import Simulation
from ..tracking.response import has_spread

_MOST_TRACKED, _POOL, _SEED = 128, 64, 2**51 + 1
"""The particles that are furthest off momentum are tracked, of a sample so many times as large."""
_RISK = 0.25
"""The particles that the sample which judges may be expected to lose."""
_MOST_CUTS = 3
_SLOW = 1000
"""[turns]. What a shorter pulse loses is no slow loss."""


def shortened(search: Search, simulation: Simulation, progress: Progress) -> tuple[Search, str]:
    """The search, or one for shorter pulses with a sentence that says why.

    Chromaticity carries the edge onto resonances that the model lacks, and there it diffuses.
    A sample that favours the edge shows that at an eighth of the cost of a failed attempt.
    """
    limits, first, turns = search.limits, search, search.chosen.schedule.num_turns
    if not (simulation.is_element_by_element and has_spread(simulation.inputs.beam)):
        return search, ""
    if simulation.inputs.charge:  # The edge alone is no bunch.
        return search, ""
    judged = simulation.affordable(turns)
    allowed = limits.max_lost / 3 if limits.max_lost else _RISK / judged
    if turns <= _SLOW or allowed * _POOL > 1:
        return search, ""
    size = min(_MOST_TRACKED * simulation.map_gain(turns), judged // 8)
    lost = most = _edge_losses(simulation, search.chosen.schedule, size)
    for _ in range(_MOST_CUTS if most > allowed else 0):
        # Such losses grow about as the square of the length.
        turns = int(np.clip((allowed / lost) ** 0.5, 0.4, 0.8) * search.chosen.schedule.num_turns)
        if turns <= max(2 * (limits.rise_time or 0), _SLOW):
            break
        search = search.within(replace(limits, safe_turns=turns)).run(progress)
        lost = _edge_losses(simulation, search.chosen.schedule, size)
        if lost <= allowed:
            return search, (
                f"The pulse is kept to {turns:,} turns. One of {first.chosen.schedule.num_turns:,} "
                f"gives {first.score} in the model, but the real ring then loses {most:.1g} of the "
                "beam at its edge in momentum; max_lost can allow that."
            )
        if lost >= most:
            break
    return first, ""


@stage("Tracking the bunch's edge")
def _edge_losses(simulation: Simulation, pulse: Schedule, size: int) -> float:
    """The share of the whole beam that the drive loses there."""
    pool, optics, turns = simulation.sample(_POOL * size, _SEED), simulation.optics, pulse.num_turns
    edge = pool.take(np.argsort(-optics.momentum_swing(pool.zeta, pool.pzeta))[:size])

    def losses(schedule: Schedule, some: np.ndarray) -> np.ndarray:
        particles = optics.particles(edge.take(some))
        return some[simulation.track(schedule, particles, stride=turns).outcome.is_lost]

    lost = losses(pulse, np.arange(edge.size))
    driven = np.setdiff1d(lost, losses(Schedule(0, 0, turns), lost)) if len(lost) else lost
    return float(edge.weight[driven].sum() / pool.weight.sum())
