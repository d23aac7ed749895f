"""The goal of cooling: the least mean action, within the limit on losses."""

from itertools import product
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import CoolingError, NlcoolError
from ..base.units import show
from ..beams.outcome import Estimate, Outcome
from ..drive.protocols import PROTOCOLS, PaperProtocol
from ..ring.coordinates import surviving_mean
from ..ring.measuring import Ring
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator, Modelled
from ..tracking.response import has_free_motion, has_spread
from .goal import FAILURE, TOLERATED_RISE, Goal, Seed
from .limits import Limits
from .report import Rows, show_emittance

_MARGIN = 0.02
_BREAKDOWN = 0.1
"""A protocol must not get worse by this much under a tune error of `_MARGIN` times the beam's tune
shift. That keeps it off the edge where Protocol C stops capturing."""
_NOT_HOLLOW = 0.97
_ALLOWED = 0.5
"""The share of `max_lost` that a search may use. The rest is for tracking to find."""
_SKETCHES = (
    (  # Like Protocol C: a strong kick at the centre's tune, which fades as it sweeps outwards.
        (0, 0.08, 0.17, 0.25, 0.33, 0.42, 0.55, 0.7, 0.82, 0.92, 1),
        (-0.05, -0.1, -0.02, 0.15, 0.35, 0.47, 0.58, 0.68, 0.77, 0.88, 1),
        (0, 1.3, 3.6, 3.1, 2.3, 1.8, 1.25, 1, 0.85, 0.65, 0),
    ),
    (  # Like Protocol B: an island grows slowly at the beam's tune, and then carries it inwards.
        (0, 0.1, 0.25, 0.4, 0.52, 0.61, 0.69, 0.76, 0.83, 0.92, 1),
        (1.05, 1, 1, 1, 1, 1, 0.7, 0.35, 0.17, 0, -0.1),
        (0, 0.02, 0.1, 0.27, 0.55, 1.1, 3, 2.4, 1.3, 0.75, 0),
    ),
)
"""The two forms on which searches end for any beam: time, λ/4J₀, and μ/J₀^1.5."""
_WIDTHS, _STRENGTHS = (0.85, 1, 1.2, 1.5, 1.8), (0.03, 0.1, 0.25, 0.5, 0.75, 1, 1.3)


class Cooling(Goal):
    job, figure_name, figure_key, overview = "Cooling", "ratio", "cooling_ratio", "overview"
    figure_label, usual_particles = "cooling ratio ⟨J⟩/J₀", 1024
    no_gain, has_floor = "the beam is not cooled", True
    first_length, has_gradient, safe_rise = 75, True, TOLERATED_RISE

    def __init__(self, allowed: float = 0.0, must_trap: bool = False) -> None:
        self._allowed, self._sketches = allowed, _SKETCHES[1:] if must_trap else _SKETCHES

    def guarded(self, limits: Limits) -> "Cooling":
        return Cooling(_ALLOWED * (limits.max_lost or 0), limits.must_trap)

    def check(self, subject: Modelled) -> None:
        if subject.liouville_floor > _NOT_HOLLOW:
            raise CoolingError(
                "this beam's density already falls with the amplitude, so Liouville's theorem "
                "forbids cooling it; its halo can be removed instead, with --goal clean"
            )

    def warnings(self, subject: Modelled) -> list[str]:
        ring, floor, found = subject.ring, subject.liouville_floor, []
        if floor > 0.8 and subject.inputs.charge:
            found.append(
                f"The drive alone can reach no ratio below {floor:.2f}, since the pulse finds the "
                "beam hardly hollow. A lower one is the work of the collective forces, which can "
                "damp the action or pass it to the other plane."
            )
        elif floor > 0.8:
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
        alone = ", for the drive with no collective force" * ("collective" in summary)
        yield "  Liouville floor", f"{summary['liouville_floor']:.4f}{alone}"
        if ring.delay is not None:
            yield "  mixed floor", f"{summary['mixed_floor']:.4f}, for a pulse that is not locked"
        if (rival := summary["damper_ratio"]) is not None:
            yield "  a damper", f"{rival:.4f} at best, with the same kicker and time"
        for label, action in (("Emittance before", before), ("  after", before * ratio)):
            size = show((action * ring.beta) ** 0.5, "m")
            yield label, f"{show_emittance(ring, action)}; rms size {size}"
        if "first_kick_rad" in summary and (own := summary.get("emittance")):
            yield (
                "  before the kick",
                f"{show_emittance(ring, own)}; after is {before * ratio / own:.3g} times that",
            )

    def cost(self, outcome: Outcome, seconds: float) -> Floats:
        weights = outcome.weights * np.isfinite(outcome.before)
        weights /= weights.sum()
        lost, before = outcome.is_lost @ weights, np.nan_to_num(outcome.before) @ weights
        # The lost count as the outermost, so that scraping never passes for cooling.
        after = np.nan_to_num(outcome.after, nan=np.nanmax(outcome.before)) @ weights
        penalty = FAILURE * (1 + 2 * lost) * (lost > self._allowed)
        return np.minimum(after / before, FAILURE) + penalty

    def is_sampled_exactly(self, subject: Modelled) -> bool:
        """A thin annulus has only its angle to sample."""
        beam = subject.inputs.beam.take(slice(None, None, 32))
        has_spreads = has_spread(beam) or has_free_motion(subject.inputs, beam)
        return subject.mixed_floor < 0.02 and not has_spreads

    def sample_size(self, subject: Modelled) -> int:
        return 144 if self.is_sampled_exactly(subject) else 288

    def seeds(self, subject: Modelled, num_turns: int) -> list[list[Seed]]:
        action = subject.ring.action
        scales = [(4 * action * a, action**1.5 * b) for a, b in product(_WIDTHS, _STRENGTHS)]
        return [
            [Seed(width * actions, strength * mus, times) for width, strength in scales]
            for times, actions, mus in np.array(self._sketches)
        ]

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
            evaluator = Evaluator(subject, 128, seed=1)
        except NlcoolError:
            return plain
        # One length for all candidates, and no more turns than it takes to tell them apart.
        lengths = {name: turns for name, turns in plain.origin.items() if name[0] == "t"}
        work = plain.num_turns * min(subject.reduced.cost, 1)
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
