"""What a drive is for. Nothing outside a goal's own class asks which goal it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..beams.outcome import Collimation, Estimate, Outcome
from ..drive.schedule import Schedule
from ..ring.measuring import Ring
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator, Modelled
from ..tracking.reduced import ReducedModel
from .limits import Limits
from .report import Rows
from .verdict import Check

TOLERATED_RISE = 0.05
"""Of the figure, within a tolerance."""
FAILURE = 10.0
"""Added to a cost for a loss past its limit, which is so worse than any figure."""


class Seed(NamedTuple):
    """The control points of a schedule from which a search may start."""

    lambdas: Floats
    mus: Floats
    times: Floats
    """From 0 to 1."""
    passes: int = 1
    mu_unit: float | None = None
    lambda_step: float = 0.15
    """A typical first change of λ, over J₀."""


class Score(NamedTuple):
    """How a schedule does in a model, in the worst of some rings."""

    cost: float = np.inf
    figure: float = np.nan
    harm: str = ""
    error: float = 0.0
    """Of a figure that was tracked on a few bunches. A model's has none to speak of."""

    def __str__(self) -> str:
        figure = f"{self.figure:.3f}" + (f" ± {self.error:.3f}" if self.error else "")
        return figure + (f" ({self.harm})" if self.harm else "")

    @property
    def cautious(self) -> float:
        """The cost by which to choose, so that a lucky draw is not taken for a gain."""
        return self.cost + self.error


class Goal(ABC):
    job: ClassVar[str]
    figure_name: ClassVar[str]
    """What `figure` is called in a sentence."""
    figure_key: ClassVar[str]
    """And in a summary."""
    figure_label: ClassVar[str]
    """And on an axis."""
    no_gain: ClassVar[str]
    overview: ClassVar[str]
    """The figure of `plots` that shows what a result achieved."""
    panels: ClassVar[dict[str, str]] = {}
    """More of `plots` for the report, with their captions."""
    usual_particles: ClassVar[int]
    has_floor: ClassVar[bool] = False
    """Whether Liouville's theorem bounds the figure."""
    first_length: ClassVar[int]
    """Of the shortest schedule that grows from its `seeds`, in natural times."""
    safe_rise: ClassVar[float] = np.inf
    """The most that the figure may rise within the safe tune error."""
    has_gradient: ClassVar[bool] = False
    """Whether the figure is the one that `Adjoint` differentiates."""
    has_many_optima: ClassVar[bool] = False
    """If so, each length tries its `seeds` afresh."""
    collimation: Collimation | None = None

    @abstractmethod
    def check(self, subject: Modelled) -> None:
        """Refuse a beam or a ring for which the goal makes no sense."""

    @abstractmethod
    def figure(self, outcome: Outcome) -> Estimate:
        """The figure of merit. Less is better, and 1 is no change."""

    @abstractmethod
    def change(self, outcome: Outcome, other: Outcome) -> Estimate:
        """How far the figure is above that of the same particles in another run."""

    @abstractmethod
    def summary(self, outcome: Outcome, seconds: float) -> dict[str, Any]:
        """The figures that only some goals have."""

    @abstractmethod
    def rows(self, summary: dict[str, Any], ring: Ring, outcome: Outcome, beside: Rows) -> Rows:
        """Its figures in a report, with the rows that go `beside` the first."""

    @abstractmethod
    def cost(self, outcome: Outcome, seconds: float) -> Floats:
        """The figure, plus penalties for whatever breaks a limit. It is for ranking alone.

        The outcome may be that of a `population`.
        """

    @abstractmethod
    def sample_size(self, subject: Modelled) -> int:
        """The particles that it takes to rank schedules."""

    @abstractmethod
    def seeds(self, subject: Modelled, num_turns: int) -> list[list[Seed]]:
        """Families of schedules. The search starts from the best of each."""

    @abstractmethod
    def protocol(self, subject: Modelled, kind: str, **given: Any) -> Schedule:
        """A plain protocol with these parameters, and good values for the rest."""

    def floor(self, subject: Modelled) -> float:
        """The best `figure` that physics allows."""
        return subject.liouville_floor * self.has_floor

    def checks(self, outcome: Outcome, seconds: float) -> list[Check]:
        """Its own limits."""
        return []

    def other_plane_checks(self, outcome: Outcome, other: Outcome) -> list[Check]:
        """Those on `other`, which has the actions of the plane that is not driven."""
        return []

    def warnings(self, subject: Modelled) -> list[str]:
        """What may keep it from being met, as far as that shows before any run."""
        return []

    def is_sampled_exactly(self, subject: Modelled) -> bool:
        """Whether a few particles give the figure with no noise to speak of."""
        return False

    @abstractmethod
    def guarded(self, limits: Limits) -> "Goal":
        """The goal for a search within these limits."""

    def model(self, subject: Modelled) -> ReducedModel:
        """In which schedules are ranked."""
        return subject.reduced

    def costs(
        self, evaluator: Evaluator, schedules: Sequence[Schedule], rings: Sequence[Errors]
    ) -> Floats:
        """The worst cost over these rings, for each of some schedules of one length."""
        seconds = schedules[0].num_turns / evaluator.simulation.ring.revolution_frequency
        found = [self.cost(evaluator.population(schedules, each), seconds) for each in rings]
        return np.max(found, axis=0)

    def score(self, evaluator: Evaluator, schedule: Schedule, rings: Sequence[Errors]) -> Score:
        seconds = schedule.num_turns / evaluator.simulation.ring.revolution_frequency
        return self.rated(evaluator.outcomes(schedule, rings), seconds)

    def rated(self, outcomes: Sequence[Outcome], seconds: float) -> Score:
        """By the worst of them."""
        worst = max(outcomes, key=lambda outcome: float(self.cost(outcome, seconds)))
        cost = float(self.cost(worst, seconds))
        lost = worst.lost_share * (cost >= FAILURE)
        harms = [f"it loses {100 * lost:.2g} % of the beam"] if lost else []
        broken = (each for each in self.checks(worst, seconds) if each.found.value > each.limit)
        harms += [f"it takes {each.name} to {each.found.value:.2g}" for each in broken]
        return Score(cost, self.figure(worst).value, " and ".join(harms))
