"""Which goal a simulation has."""

from ..simulation.result import Result
from ..simulation.simulation import Simulation
from .cleaning import Cleaning
from .cooling import Cooling
from .goal import Goal


def goal_type(subject: Simulation | Result) -> type[Goal]:
    return Cleaning if subject.collimation else Cooling


def goal_of(simulation: Simulation, caution: int = 0) -> Goal:
    return goal_type(simulation)(simulation, caution)
