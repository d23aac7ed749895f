"""What length buys: the figure, the peak kick and the tune tolerance of a search's pulses."""

from typing import Any

import numpy as np

from ..drive.schedule import Schedule
from ..search.ladder import Search
from ..simulation.simulation import Simulation
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator

TOLERATED_RISE = 0.05
PARTICLES = 576


def trade(search: Search) -> list[dict[str, Any]]:
    """A row for each length, from the model. A pulse that does harm has no tolerance."""
    simulation, ring = search.simulation, search.simulation.ring
    evaluator, rows = Evaluator(simulation, PARTICLES), []
    for schedule, score in search.pulses:
        sides = () if score.harm else tune_tolerance(simulation, evaluator, schedule)[1:]
        rows.append(
            {
                "turns": schedule.num_turns,
                "figure": score.figure,
                "harm": score.harm,
                "peak_kick_rad": ring.drive(schedule).peak_kick,
                "tune_tolerance": min(map(abs, sides), default=None),
                "chosen": schedule is search.chosen.schedule,
            }
        )
    return rows


def tune_tolerance(
    simulation: Simulation, evaluator: Evaluator, schedule: Schedule
) -> tuple[float, float, float]:
    """The figure, and the tune errors down and up that raise it by `TOLERATED_RISE`.

    They are at most the beam's own tune shift.
    """
    sizes = abs(simulation.ring.tune_shift) * np.geomspace(0.002, 1, 12)
    outcomes = evaluator.outcomes([(schedule, Errors(tune=x)) for x in (0.0, *-sizes, *sizes)])
    figures = np.array([simulation.goal.figure(outcome).value for outcome in outcomes])
    rises = np.nan_to_num(figures[1:] - figures[0], nan=1).reshape(2, -1)
    down, up = (
        float(np.interp(TOLERATED_RISE, np.maximum.accumulate([0, *side]), [0, *sizes]))
        for side in rises
    )
    return float(figures[0]), -down, up
