"""What length buys: the figure, the peak kick and the tune tolerance of a search's pulses."""

from typing import Any

from ..search.ladder import Search
from ..simulation.safety import TOLERATED_RISE, modelled_range
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator


def trade(search: Search) -> list[dict[str, Any]]:
    """A row for each length, from the model. A pulse that does harm has no tolerance."""
    simulation, goal, rows = search.simulation, search.simulation.goal, []
    evaluator = Evaluator(simulation, max(576, goal.usual_particles // 8))
    for pulse, score in search.pulses:
        row = {"turns": pulse.num_turns, "figure": score.figure, "harm": score.harm}
        sides = modelled_range(evaluator, goal, pulse, search.limits, TOLERATED_RISE, Errors())
        row["tune_tolerance"] = None if score.harm else min(map(abs, sides or (0.0,)))
        row["peak_kick_rad"] = simulation.ring.drive(pulse).peak_kick
        rows.append(row | {"chosen": pulse is search.chosen.schedule})
    return rows
