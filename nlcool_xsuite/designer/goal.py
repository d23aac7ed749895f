"""What a design is for. The search knows a goal only through this."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..base.arrays import Floats
from ..beams.outcome import Outcome
from ..drive.schedule import Schedule
from ..simulation.evaluator import Errors, Evaluator
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from ..tracking.fused import FusedModel
from .shape import Limits, Shape

FAILURE = 10.0
"""Added for any loss, so that a schedule that loses a particle is worse than all that do not."""

Start = tuple[Shape, Floats]


class Goal(ABC):
    figure_name: ClassVar[str]
    """What `figure` is called in a sentence."""

    def __init__(self, simulation: Simulation, caution: int = 0) -> None:
        """`caution` is how often a design has been found too bold."""
        self.simulation, self.caution = simulation, caution

    @property
    def model(self) -> FusedModel:
        """In which schedules are ranked."""
        return self.simulation.fused

    @property
    @abstractmethod
    def floor(self) -> float:
        """The best `figure` that physics allows."""

    @property
    @abstractmethod
    def sample_size(self) -> int:
        """The particles that it takes to rank schedules."""

    @abstractmethod
    def check(self) -> None:
        """Refuse a beam or a ring for which the goal makes no sense."""

    @abstractmethod
    def figure(self, outcome: Outcome) -> float:
        """The figure of merit. Less is better."""

    @abstractmethod
    def cost(self, outcome: Outcome, num_turns: int) -> float:
        """The `figure`, plus penalties for whatever breaks a limit."""

    @abstractmethod
    def starts(self, budget: Limits) -> list[list[Start]]:
        """Families of schedules. The best of each begins a heat of the search."""

    @abstractmethod
    def protocol(self, kind: str, **given: Any) -> Schedule:
        """A plain protocol with these parameters, and good values for the rest."""

    @staticmethod
    @abstractmethod
    def plot(result: Result) -> Any:
        """The Matplotlib figure that shows what a result achieved."""

    def costs(
        self, evaluator: Evaluator, schedules: Sequence[Schedule], machines: Sequence[Errors]
    ) -> Floats:
        """The worst cost of each schedule over these machines."""
        cases = [(schedule, errors) for schedule in schedules for errors in machines]
        found = [
            self.cost(outcome, schedule.num_turns)
            for outcome, (schedule, _) in zip(evaluator.outcomes(cases), cases, strict=True)
        ]
        return np.reshape(found, (len(schedules), len(machines))).max(axis=1)

    def is_far_from_floor(self, figure: float) -> bool:
        return figure > 1.05 * self.floor + 0.02
