"""Choosing what the machine leaves free: the sideband within a kicker's band, and knobs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..base import checks
from ..base.exceptions import CoolingError, InputError, NlcoolError
from ..base.progress import Progress
from ..base.units import show
from ..search.ladder import Search
from ..search.limits import Range
from ..simulation.goal import FAILURE, Score
from ..simulation.probe import probe
from ..simulation.simulation import Simulation
from ..tracking.response import has_spread
from .problem import Problem, Settings

_EFFORT = 0.25
_PROBED_PARTICLES, _PROBE_SEED = 1024, 2**51
_GRID = 5
_REFINEMENTS = 2
_WARINESS = 0.008
"""What it costs a setting to be next to one that fails."""
_MOST_DROPPED = 1


def check_range(name: str, ends: Range) -> Range:
    low, high = (checks.finite(name, end) for end in ends)
    if low >= high:
        raise InputError(f"{name} must run from low to high, not from {low:g} to {high:g}")
    return low, high


def in_band(simulation: Simulation, band: Range | None) -> Simulation:
    best = best_sideband(simulation, check_range("band", band)) if band else simulation.sideband
    return simulation if best == simulation.sideband else simulation.varied(sideband=best)


def best_sideband(simulation: Simulation, band: Range | None) -> int:
    """The line within the band [Hz] on which the drive sees the least chromaticity.

    Where that makes no difference it is the lowest.
    """
    ring, spread = simulation.ring, simulation.inputs.beam.pzeta.std()
    low, high = np.divide(band or (0, 1e6 * ring.revolution_frequency), ring.revolution_frequency)
    sweep = 3 * abs(ring.tune_shift)  # The whole of it must stay within the band.
    low, high = low + sweep if low else 0, high - sweep
    spans = [
        (math.ceil(a - ring.tune), math.floor(b - ring.tune))
        for a, b in ((low, high), (-high, -low))
    ]
    if not (spans := [(first, last) for first, last in spans if first <= last]):
        lines = np.sort([ring.tune, 1 - ring.tune]) * ring.revolution_frequency
        raise CoolingError(
            f"no betatron line, with its sweep, lies within the band; they are at "
            f"{show(lines[0], 'Hz')} and {show(lines[1], 'Hz')}, and again every "
            f"{show(ring.revolution_frequency, 'Hz')}"
        )
    lowest = min((end for span in spans for end in span), key=lambda n: abs(n + ring.tune))
    motion = simulation.optics.longitudinal if has_spread(simulation.inputs.beam) else None
    if not (motion and motion.slip_factor):
        return lowest
    ideal = round(motion.chromaticity / motion.slip_factor - ring.tune)
    best = min(
        (min(max(ideal, first), last) for first, last in spans), key=lambda n: abs(n - ideal)
    )
    seen = [abs(motion.seen_chromaticity(n + ring.tune)) * spread for n in (lowest, best)]
    return best if seen[0] - seen[1] > 1e-3 * abs(ring.tune_shift) else lowest


@dataclass(frozen=True)
class Choice:
    tried: list[tuple[Settings, Score]]
    """Settings, and how a quick design does at each."""
    dropped: tuple[dict[str, float], ...] = ()
    """Settings that were chosen before, and failed in tracking."""

    @property
    def settings(self) -> dict[str, float]:
        """The best. A probe misses slow losses, so it counts against one to be near a failure."""
        if len(self.tried) == 1:
            return self.tried[0][0]
        points = np.array([list(at.values()) for at, _ in self.tried])
        costs = np.minimum([score.cost for _, score in self.tried], 1e9)
        ranks = np.transpose([np.unique(knob, return_inverse=True)[1] for knob in points.T])
        steps = np.abs(ranks[:, None] - ranks[costs >= FAILURE]).sum(axis=2)
        nearness = 1 / np.maximum(steps.min(axis=1, initial=len(costs) ** 2), 1)
        return self.tried[np.argmin(costs + _WARINESS * (1 + 3 * len(self.dropped)) * nearness)][0]

    def without_best(self) -> "Choice | None":
        """Once its settings have failed in tracking. None if it is time to give up."""
        best = self.settings
        tried = [(at, x._replace(cost=x.cost + FAILURE * (at == best))) for at, x in self.tried]
        if len(self.dropped) == _MOST_DROPPED or not any(x.cost < FAILURE for _, x in tried):
            return None
        return Choice(tried, (*self.dropped, best))

    def curves(self) -> dict[str, dict[str, list[float]]]:
        """For each knob, the `value`s that were tried, and as `cost` the figure, or NaN."""
        figures = [np.nan if score.harm else score.figure for _, score in self.tried]
        return {
            k: {"value": [at[k] for at, _ in self.tried], "cost": figures} for k in self.settings
        }

    def story(self, figure_name: str, settings: Settings) -> str:
        scores = [score for _, score in self.tried]
        if not (usable := [score for score in scores if score.cost < FAILURE]):
            return f"All {len(scores)} settings that were tried fail; this is {named(settings)}."
        own = next(score for at, score in self.tried if at == settings)
        failed = f" {len(scores) - len(usable)} of {len(scores)} settings fail."
        return (
            f"Chose {named(settings)}: in quick designs the {figure_name} is {own} there, against "
            f"{max(usable)} at worst.{failed * (usable != scores)}"
        )


def named(settings: dict[str, float]) -> str:
    return ", ".join(f"{knob} = {value:g}" for knob, value in settings.items())


def choose(problem: Problem, progress: Progress) -> Choice:
    """The knobs at which a quick design does best, and a probe of the line meets no harm."""
    safest = np.inf

    def score(settings: Settings) -> Score:
        nonlocal safest
        simulation, _ = problem.halves(problem.machine(settings), 0)
        limits = problem.limits.for_ring(simulation.ring)
        simulation.goal.check(simulation)
        search = Search(simulation, limits, problem.seed, _EFFORT * problem.effort).run()
        if (cost := search.score.cost) < safest:
            beam = simulation.particles(_PROBED_PARTICLES, _PROBE_SEED)
            if probe(simulation.inputs, search.simulation.track(search.best, beam)):
                return search.score._replace(cost=FAILURE + cost, harm="a probe meets harm")
            safest = cost
        return search.score

    return _descend(problem.free, score, progress) if problem.free else Choice([({}, Score())])


def _descend(
    free: Mapping[str, Range], score: Callable[[Settings], Score], progress: Progress
) -> Choice:
    """One knob after another: a grid over its range, then halving about the best point."""
    grids = {knob: _grid(*check_range(knob, ends)) for knob, ends in free.items()}
    best = {knob: float(grid[_GRID // 2]) for knob, grid in grids.items()}
    costs: dict[tuple[float, ...], Score] = {}
    refusals: list[NlcoolError] = []
    order = [*free] * (1 if len(free) == 1 else 2)
    total = len(order) * (_GRID + 2 * _REFINEMENTS)

    def cost_at(knob: str, value: float) -> float:
        digits = 3 - math.floor(math.log10(min(abs(value) or np.inf, np.ptp(free[knob]))))
        settings = best | {knob: round(float(value), digits)}
        settings[knob] = float(np.clip(settings[knob], *free[knob]))
        if (key := tuple(settings.values())) not in costs:
            progress("Choosing the settings", len(costs), total, f"{knob} = {settings[knob]:g}")
            try:
                costs[key] = score(settings)
            except CoolingError as refusal:
                costs[key] = Score()
                refusals.append(refusal)
        return costs[key].cost

    for knob in order:
        points = list(grids[knob])
        for left in reversed(range(_REFINEMENTS + 1)):
            at = int(np.argmin([cost_at(knob, value) for value in points]))
            beside = [points[i] for i in (at - 1, at + 1) if 0 <= i < len(points)]
            if left:
                points = sorted([*points, *(_grid(points[at], b, 3)[1] for b in beside)])
        best = dict(zip(free, min(costs, key=costs.__getitem__), strict=True))
    progress("Choosing the settings", total, total, "")
    if len(refusals) == len(costs):
        raise CoolingError(
            f"no setting in the free ranges will do, the first because {refusals[0]}"
        )
    return Choice([(dict(zip(free, key, strict=True)), each) for key, each in costs.items()])


def _grid(low: float, high: float, size: int = _GRID) -> np.ndarray:
    """In equal ratios if the range does not hold zero, since strengths act by their order."""
    return (np.geomspace if low * high > 0 else np.linspace)(low, high, size)
