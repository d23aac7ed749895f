"""What length buys: the figure, the peak kick and the tune tolerance of a search's pulses."""

from typing import Any

from ..search.ladder import Search
from ..simulation.safety import modelled_range
from ..simulation.verifying import Trial


def trade(search: Search) -> list[dict[str, Any]]:
    """A row for each length, from the model. A pulse that does harm has no tolerance."""
    simulation, rows = search.simulation, []
    for pulse, score in search.pulses:
        _, sides = modelled_range(Trial(simulation, plan := simulation.plan(pulse), search.limits))
        row = {"turns": pulse.num_turns, "figure": score.figure, "harm": score.harm}
        row |= {"peak_kick_rad": plan.drive.peak_kick, "chosen": pulse is search.chosen.schedule}
        rows.append(row | {"tune_tolerance": None if score.harm else min(map(abs, sides or [0.0]))})
    return rows
