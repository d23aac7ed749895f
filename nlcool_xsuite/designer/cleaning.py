"""The goal of cleaning: the least halo left, within limits on what befalls the core."""

from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .. import theory
from ..base.exceptions import CoolingError
from ..beams.outcome import Collimation, Estimate, Outcome, loss_rates
from ..drive.protocols import SLOWEST_NATURAL_TIME
from ..drive.schedule import Schedule
from ..drive.sweeping import ProtocolH
from ..simulation.evaluator import Errors, Evaluator
from ..simulation.result import Result
from ..tracking.fused import FusedModel
from .goal import Goal, Start
from .shape import Limits, Shape

_AIMS = {"core_lost": 0.3, "core_growth": 0.5, "loss_rate": 0.85}
"""The share of each limit that a design takes up. The rest is for what a fresh sample adds."""
_GENTLE, _STEEP = 0.025, 0.3
"""Penalties for passing an aim, and for passing it by more than the sample's noise."""
_GUARD = 0.1
"""With each step of caution, the core is widened by this share of its gap to the halo."""
_OUTWARDS, _INWARDS = 1, -1
_FAMILIES = (
    [(1, _OUTWARDS)],
    [(1, _INWARDS)],
    [*product((2, 3, 5), (_OUTWARDS, _INWARDS))],
)
"""Passes, and their way. A single pass starts worse than several, and often ends better."""
_FEWEST_NATURAL_TIMES = 15
"""In a pass."""


class Cleaning(Goal):
    figure_name = "halo left"
    floor = 0.0
    sample_size = 1024

    @property
    def limits(self) -> Collimation:
        assert self.simulation.collimation
        return self.simulation.collimation

    @property
    def model(self) -> FusedModel:
        """An island can catch part of the core and put it back, but any real disturbance spoils
        that. So a particle of the core counts as lost once it is carried halfway through the halo.
        """
        limits, fused = self._guarded, self.simulation.fused
        halfway = (limits.halo + limits.collimator) / 2
        return fused.fenced(limits.action(limits.core), limits.action(halfway))

    def check(self) -> None:
        limits, ring, beam = self.limits, self.simulation.ring, self.simulation.inputs.beam
        core, halo, cut = self._edges
        if not np.any((beam.actions > halo) & (beam.actions < cut)):
            where = "beyond the collimator" if np.any(beam.actions > halo) else "nowhere"
            raise CoolingError(
                f"the beam's halo lies {where}: no particle is between {limits.halo:g} σ and "
                f"{limits.collimator:g} σ; check the emittance, or move the halo's edge"
            )
        if not np.any(beam.actions < core):
            raise CoolingError(
                f"the beam has no core within {limits.core:g} σ; check the emittance"
            )
        gap = abs(float(np.diff(ring.tori.tune_shift([core, halo]))[0]))
        if 2 * np.pi * gap * SLOWEST_NATURAL_TIME < 1:
            raise CoolingError(
                f"too little amplitude detuning to tell the halo from the core: their tunes differ "
                f"by only {gap:.1e}; power the octupoles more strongly"
            )

    def figure(self, outcome: Outcome) -> float:
        return self.limits.figures(outcome)["halo_left"].value

    def cost(self, outcome: Outcome, num_turns: int) -> float:
        figures = self._guarded.figures(outcome)
        if self.limits.max_loss_rate:
            seconds = num_turns / self.simulation.ring.revolution_frequency
            # A small sample's single worst window is mostly noise.
            figures["loss_rate"] = Estimate(np.sort(loss_rates(outcome, seconds))[-3:].mean(), 0.0)
        cost = figures.pop("halo_left").value
        for name, (value, error) in figures.items():
            aim = _AIMS[name] * getattr(self.limits, f"max_{name}")
            cost += _GENTLE * max(value / aim - 1, 0) + _STEEP * max(
                (value - 2 * error) / aim - 1, 0
            )
        return cost if np.isfinite(cost) else 1e6

    def starts(self, budget: Limits) -> list[list[Start]]:
        """An island that grows at the halo's edge and then carries what it caught outwards.

        Played backwards, it comes in empty and displaces what it passes.
        """
        ring, (core, halo, cut) = self.simulation.ring, self._edges
        most = max(1, int(budget.num_turns * abs(ring.omega2) * cut / _FEWEST_NATURAL_TIMES))
        unit = float(theory.island_mu(4 * cut, cut - halo))
        along = np.linspace(0, 1, 11)
        families: list[list[Start]] = [[] for _ in _FAMILIES]
        for family, kinds in zip(families, _FAMILIES, strict=True):
            for passes, way in sorted({(min(count, most), way) for count, way in kinds}):
                shape = Shape(ring, budget, passes, unit, lambda_step=0.06 * cut / ring.action)
                for share, strength in product((0.7, 1, 1.3), (0.3, 0.6, 0.9)):
                    actions = np.interp(along, [0.55, 1], [core + share * (halo - core), cut])
                    mus = strength * unit * np.interp(along, [0, 0.6, 0.9, 1], [0, 1, 1, 0]) ** 2
                    seed = Schedule(4 * actions[::way], mus[::way], 10)
                    family.append((shape, shape.vector(seed, 10 * along)))
        return families

    def protocol(self, kind: str, **given: Any) -> ProtocolH:
        """How far in the island goes, and its size, are tried on the reduced model."""
        (core, halo, cut), ring = self._edges, self.simulation.ring
        candidates = []
        for share, size in product((1.0, 0.75, 0.5, 0.25, 0.0), (1.0, 1.3)):
            plain = ProtocolH(core + share * (halo - core), cut, given.get("passes", 2))
            chosen: dict[str, Any] = {"displacement": size * plain.displacement} | given
            candidates.append(ProtocolH(plain.inner, cut, **chosen, ring=ring))
        costs = self.costs(Evaluator(self.simulation, 4096, seed=1), candidates, [Errors()])
        return candidates[int(np.argmin(costs))]

    @staticmethod
    def plot(result: Result) -> Any:
        from .. import plots  # Matplotlib is slow to import.

        return plots.cleaning_overview(result)

    @cached_property
    def _guarded(self) -> Collimation:
        core, halo, share = self.limits.core, self.limits.halo, _GUARD * self.caution
        return replace(self.limits, core=core + share * (halo - core))

    @property
    def _edges(self) -> list[float]:
        """The actions [m] of the core's edge, the halo's, and the collimator."""
        return [
            self.limits.action(getattr(self.limits, name))
            for name in ("core", "halo", "collimator")
        ]
