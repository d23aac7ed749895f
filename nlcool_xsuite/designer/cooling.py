"""The goal of cooling: the least mean action, with nothing lost."""

from typing import Any

import numpy as np

from ..base.exceptions import CoolingError, NlcoolError
from ..beams.outcome import Outcome
from ..drive.protocols import PROTOCOLS, PaperProtocol
from ..simulation.evaluator import Errors, Evaluator
from ..simulation.result import Result
from .goal import FAILURE, Goal, Start
from .shape import Limits, Shape

_MARGIN = 0.02
_BREAKDOWN = 0.1
"""A protocol must not get worse by this much under a tune error of `_MARGIN` times the beam's tune
shift. That keeps it off the edge where Protocol C stops capturing."""
_NOT_HOLLOW = 0.97
_SEED_LENGTHS = {"C": {"t1": 300, "t2": 700}, "B": {"t1": 400, "t2": 300, "t3": 300}}
_SEED_POINTS = {"C": (0, 2, 10), "B": (0, 4, 6, 10)}
"""The control points on which each protocol's phases end."""


class Cooling(Goal):
    figure_name = "ratio"

    @property
    def floor(self) -> float:
        return self.simulation.liouville_floor

    @property
    def sample_size(self) -> int:
        """A thin ring has only its angle to sample."""
        return 128 if self.floor < 0.02 else 512

    def check(self) -> None:
        if self.floor > _NOT_HOLLOW:
            raise CoolingError(
                "this beam's density already falls with the amplitude, so Liouville's theorem "
                "forbids cooling it; its halo can be removed instead, with --goal clean"
            )

    def figure(self, outcome: Outcome) -> float:
        return outcome.cooling_ratio

    def cost(self, outcome: Outcome, num_turns: int) -> float:
        ratio, lost = outcome.cooling_ratio, outcome.lost_share
        return (ratio if ratio < FAILURE else FAILURE) + (FAILURE * (1 + lost) if lost else 0.0)

    def starts(self, budget: Limits) -> list[list[Start]]:
        shape = Shape(self.simulation.ring, budget)
        families = []
        for kind, lengths in _SEED_LENGTHS.items():
            times = np.interp(range(11), _SEED_POINTS[kind], np.cumsum([0, *lengths.values()]))
            seeds = (PROTOCOLS[kind](**each, **lengths) for each in self._candidates(kind))
            families.append([(shape, shape.vector(seed, times)) for seed in seeds])
        return families

    def protocol(self, kind: str, **given: Any) -> PaperProtocol:
        """μ* of C and λ* of B are tried on the reduced model.

        Their best values depend on how the ring's tune bends with action, and on the beam's
        thickness. Where there is no such model, and for every other parameter, the protocol's
        own default stands.
        """
        ring = self.simulation.ring
        plain: PaperProtocol = PROTOCOLS[kind](ring.action, ring=ring, **given)
        if kind == "A" or given.keys() & {"mu_star", "lambda_star", "mu1"}:
            return plain
        try:
            evaluator = Evaluator(self.simulation, num_particles=128, seed=1)
        except NlcoolError:
            return plain
        # One length for all candidates, and no more turns than it takes to tell them apart.
        lengths = {name: turns for name, turns in plain.origin.items() if name[0] == "t"}
        work = plain.num_turns * min(self.simulation.fused.cost, 1)
        speed_up = max(1.0, plain.num_turns / ring.natural_time / 4000, work / 1e6)
        brief = {name: max(1, round(turns / speed_up)) for name, turns in lengths.items()}
        shapes = self._candidates(kind)
        candidates = [PROTOCOLS[kind](**shape, **brief) for shape in shapes]
        margin = _MARGIN * ring.tune_shift
        nominal = self.costs(evaluator, candidates, [Errors()])
        worst = self.costs(evaluator, candidates, [Errors(tune=-margin), Errors(tune=margin)])
        best = np.argmin(np.where(worst > nominal + _BREAKDOWN, worst, nominal))
        return PROTOCOLS[kind](**shapes[best], **lengths)

    @staticmethod
    def plot(result: Result) -> Any:
        from .. import plots  # Matplotlib is slow to import.

        return plots.overview(result)

    def _candidates(self, kind: str) -> list[dict[str, float]]:
        """A grid over the parameters of Protocol B or C that do not concern time."""
        action, spread = self.simulation.ring.action, self.simulation.true_actions
        is_thin = spread.std() < 0.02 * action
        if kind == "B":
            sizes = np.linspace(3.7, 4.3, 13) if is_thin else np.linspace(3, 6, 13)
            return [{"action": action, "lambda_star": size * action} for size in sizes]
        # C sorts a thick beam best when it is made for an action in the beam's upper part.
        aims = [action] if is_thin else [action, *np.quantile(spread, [0.7, 0.9, 0.99]).tolist()]
        strengths = np.linspace(1.0, 1.5, 21) if is_thin else np.linspace(0.2, 1.4, 7)
        return [{"action": aim, "mu_star": size * aim**1.5} for aim in aims for size in strengths]
