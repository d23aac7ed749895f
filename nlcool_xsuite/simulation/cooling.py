"""The goal of cooling: the least mean action, with nothing lost."""

from typing import Any

import numpy as np

from ..base.exceptions import CoolingError, NlcoolError
from ..base.units import show
from ..beams.outcome import Estimate, Outcome
from ..drive.protocols import PROTOCOLS, PaperProtocol
from ..ring.cloud import surviving_mean
from ..ring.measuring import Ring
from ..tracking.evaluator import Errors, Evaluator, Modelled
from .goal import FAILURE, Goal, Seed
from .report import Rows, show_emittance

_MARGIN = 0.02
_BREAKDOWN = 0.1
"""A protocol must not get worse by this much under a tune error of `_MARGIN` times the beam's tune
shift. That keeps it off the edge where Protocol C stops capturing."""
_NOT_HOLLOW = 0.97
_SEED_LENGTHS = {"C": {"t1": 300, "t2": 700}, "B": {"t1": 400, "t2": 300, "t3": 300}}
_SEED_POINTS = {"C": (0, 2, 10), "B": (0, 4, 6, 10)}
"""The control points on which each protocol's phases end."""


class Cooling(Goal):
    job, figure_name, figure_key, overview = "Cooling", "ratio", "cooling_ratio", "overview"
    figure_label, usual_particles = "cooling ratio ⟨J⟩/J₀", 1024
    no_gain, has_floor = "the beam is not cooled", True

    def check(self, subject: Modelled) -> None:
        if subject.liouville_floor > _NOT_HOLLOW:
            raise CoolingError(
                "this beam's density already falls with the amplitude, so Liouville's theorem "
                "forbids cooling it; its halo can be removed instead, with --goal clean"
            )

    def warnings(self, subject: Modelled) -> list[str]:
        ring, floor, found = subject.ring, subject.liouville_floor, []
        if floor > 0.8:
            found.append(
                f"Liouville's theorem allows no ratio below {floor:.2f}: this beam is hardly "
                "hollow, and only a larger kick would leave room to cool into. For a halo, see "
                "--goal clean."
            )
        if ring.tori.ending and ring.tori.reach < 1.7 * ring.action:
            found.append(
                f"The drive swings the beam well past its own action, and the tori end at "
                f"{ring.tori.reach / ring.action:.1f} times that: {ring.tori.ending}."
            )
        return found

    def figure(self, outcome: Outcome) -> Estimate:
        return Estimate(outcome.cooling_ratio, outcome.standard_error)

    def change(self, outcome: Outcome, other: Outcome) -> Estimate:
        """Of those that survive both, so that no loss passes for cooling."""
        changes, weights = outcome.after - other.after, outcome.weights
        value = surviving_mean(changes, weights) / surviving_mean(outcome.before, weights)
        return Estimate(value, outcome.error_of(changes))

    def summary(self, outcome: Outcome, seconds: float) -> dict[str, Any]:
        return dict.fromkeys(("halo_left", "core_lost", "core_growth"))

    def rows(self, summary: dict[str, Any], ring: Ring, outcome: Outcome, beside: Rows) -> Rows:
        ratio, before = outcome.cooling_ratio, surviving_mean(outcome.before, outcome.weights)
        yield "Cooling ratio", f"{ratio:.4f} ± {outcome.standard_error:.4f}"
        yield from beside
        yield "  Liouville floor", f"{summary['liouville_floor']:.4f}"
        for label, action in (("Emittance before", before), ("  after", before * ratio)):
            size = show((action * ring.beta) ** 0.5, "m")
            yield label, f"{show_emittance(ring, action)}; rms size {size}"

    def cost(self, outcome: Outcome, seconds: float) -> float:
        ratio, lost = outcome.cooling_ratio, outcome.lost_share
        return (ratio if ratio < FAILURE else FAILURE) + (FAILURE * (1 + lost) if lost else 0.0)

    def sample_size(self, subject: Modelled) -> int:
        """A thin ring has only its angle to sample."""
        return 128 if subject.liouville_floor < 0.02 else 512

    def seeds(self, subject: Modelled, num_turns: int) -> list[list[Seed]]:
        families = []
        for kind, lengths in _SEED_LENGTHS.items():
            times = np.interp(range(11), _SEED_POINTS[kind], np.cumsum([0, *lengths.values()]))
            plain = (PROTOCOLS[kind](**each, **lengths) for each in _candidates(subject, kind))
            families.append([Seed(schedule, times) for schedule in plain])
        return families

    def protocol(self, subject: Modelled, kind: str, **given: Any) -> PaperProtocol:
        """μ* of C and λ* of B are tried on the reduced model.

        Their best values depend on how the ring's tune bends with action, and on the beam's
        thickness. Where there is no such model, and for every other parameter, the protocol's
        own default stands.
        """
        ring = subject.ring
        plain: PaperProtocol = PROTOCOLS[kind](ring.action, ring=ring, **given)
        if kind == "A" or given.keys() & {"mu_star", "lambda_star", "mu1"}:
            return plain
        try:
            evaluator = Evaluator(subject, num_particles=128, seed=1)
        except NlcoolError:
            return plain
        # One length for all candidates, and no more turns than it takes to tell them apart.
        lengths = {name: turns for name, turns in plain.origin.items() if name[0] == "t"}
        work = plain.num_turns * min(subject.fused.cost, 1)
        speed_up = max(1.0, plain.num_turns / ring.natural_time / 4000, work / 1e6)
        brief = {name: max(1, round(turns / speed_up)) for name, turns in lengths.items()}
        shapes = _candidates(subject, kind)
        candidates = [PROTOCOLS[kind](**shape, **brief) for shape in shapes]
        margin = _MARGIN * ring.tune_shift
        nominal = self.costs(evaluator, candidates, [Errors()])
        worst = self.costs(evaluator, candidates, [Errors(tune=-margin), Errors(tune=margin)])
        best = np.argmin(np.where(worst > nominal + _BREAKDOWN, worst, nominal))
        return PROTOCOLS[kind](**shapes[best], **lengths)


def _candidates(subject: Modelled, kind: str) -> list[dict[str, float]]:
    """A grid over the parameters of Protocol B or C that do not concern time."""
    action, spread = subject.ring.action, subject.true_actions
    is_thin = spread.std() < 0.02 * action
    if kind == "B":
        sizes = np.linspace(3.7, 4.3, 13) if is_thin else np.linspace(3, 6, 13)
        return [{"action": action, "lambda_star": size * action} for size in sizes]
    # C sorts a thick beam best when it is made for an action in the beam's upper part.
    aims = [action] if is_thin else [action, *np.quantile(spread, [0.7, 0.9, 0.99]).tolist()]
    strengths = np.linspace(1.0, 1.5, 21) if is_thin else np.linspace(0.2, 1.4, 7)
    return [{"action": aim, "mu_star": size * aim**1.5} for aim in aims for size in strengths]
