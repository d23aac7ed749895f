"""The goal of cleaning: the least halo left, within limits on what befalls the core."""

from dataclasses import replace
from itertools import product
from typing import Any, ClassVar

import numpy as np

from .. import theory
from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from ..beams.bounds import Measured
from ..beams.outcome import LOSS_WINDOWS, Collimation, Estimate, Outcome, loss_rates, loss_windows
from ..drive.protocols import SLOWEST_NATURAL_TIME
from ..drive.sweeping import ProtocolH
from ..ring.measuring import Ring
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator, Modelled
from ..tracking.reduced import ReducedModel
from ..tracking.response import has_spread
from .cooling import Cooling
from .goal import Goal, Seed
from .limits import Limits
from .report import Rows
from .verdict import Check, Fault

_AIMS = {"core_lost": 0.3, "core_growth": 0.3, "loss_rate": 0.85}
"""The share of each limit that a design takes up. The rest is for what a fresh sample adds."""
_GENTLE, _STEEP = 0.025, 0.3
"""Penalties for passing an aim, and for passing it by more than the sample's noise."""
_GUARD = 0.1
"""With each step of margin, the core is widened by this share of its gap to the halo."""
_FRINGE = 0.2
_OUTWARDS, _INWARDS = 1, -1
_FAMILIES = [(1, _OUTWARDS)], [(1, _INWARDS)], [*product((2, 3, 5), (_OUTWARDS, _INWARDS))]
"""Passes, and their way. A single pass starts worse than several, and often ends better."""
_SWING_DISTANCES, _CLEARANCE = (-6, -5, -4, -3, -2, -1, 2, 3, 4, 5, 6, 7), 1.5
"""Of the drive from the ring's tune and from any resonance, in tune shifts at the collimator."""
_FLAT_TOP, _SLIPS = (0.4, 0.6), 2
"""When a swing is widest, and the gaps that its phases must slip meanwhile. One is enough, and the
other is room for the search."""
_CORE_TUNES = np.array([-0.2, 0.5])
"""In tune shifts at the collimator. The swing raises them, and the other plane lowers them."""
_SIDEBANDS, _SLOWEST = np.arange(1, 4), 0.9
"""A real ring has these synchrotron sidebands even with no chromaticity. A bunch spreads each down
to this share."""
_FEWEST_NATURAL_TIMES = 15
"""In a pass."""


class Cleaning(Goal):
    job, figure_name, figure_key = "Halo cleaning", "halo left", "halo_left"
    figure_label, overview, usual_particles = "halo left", "cleaning_overview", 16384
    no_gain, first_length, has_many_optima = "none is cleaned", 22, True
    panels: ClassVar = {
        "tail_population": "The tail before and after.",
        "removed_share": "What the collimator takes.",
        "loss_rate": "The rate at which it does.",
    }
    collimation: Collimation

    def __init__(self, collimation: Collimation, may_swing: bool = True) -> None:
        self.collimation, self._may_swing = collimation, may_swing

    def guarded(self, limits: Limits) -> "Cleaning":
        core, halo, margin = self.collimation.core, self.collimation.halo, limits.margin
        wider = replace(self.collimation, core=core + _GUARD * margin * (halo - core))
        return Cleaning(wider, may_swing=not margin)

    def model(self, subject: Modelled) -> ReducedModel:
        """The resonant model, with a fence around the core.

        An island may trap core particles, carry them far out, and release them where they were. A
        model sees no harm in that, but a real lattice loses them on the way. So such a particle
        counts as lost once it is halfway through the halo, or further out than a swing takes it.
        """
        limits = self.collimation
        swung = limits.collimator - (1 - 2 * _GUARD) * (limits.halo - limits.core)
        fence = max((limits.halo + limits.collimator) / 2, swung)
        return subject.resonant.fenced(limits.action(limits.core), limits.action(fence))

    def check(self, subject: Modelled) -> None:
        limits, ring, beam = self.collimation, subject.ring, subject.inputs.beam
        core, halo, cut = self._edges
        if not np.any((beam.actions > halo) & (beam.actions < cut)):
            where = "beyond the collimator" if np.any(beam.actions > halo) else "nowhere"
            raise CoolingError(
                f"the beam's halo lies {where}: no particle is between {limits.halo:g} σ and "
                f"{limits.collimator:g} σ; check the emittance, or move the halo's edge"
            )
        if not np.any(beam.actions < core):
            raise CoolingError(f"the beam has no core within {limits.core:g} σ; check its size")
        gap = abs(float(np.diff(ring.tori.tune_shift([core, halo]))[0]))
        if 2 * np.pi * gap * SLOWEST_NATURAL_TIME < 1:
            raise CoolingError(
                f"too little amplitude detuning to tell the halo from the core: their tunes differ "
                f"by only {gap:.1e}; power the octupoles more strongly"
            )

    def figure(self, outcome: Outcome) -> Estimate:
        return self.collimation.figures(outcome)["halo_left"]

    def change(self, outcome: Outcome, other: Outcome) -> Estimate:
        edge = self._edges[1]
        changed = 1.0 * (outcome.after > edge) - (other.after > edge)
        return outcome.counted(changed, outcome.before > edge) if changed.any() else Estimate(0, 0)

    def checks(self, outcome: Outcome, seconds: float) -> list[Check]:
        limits, core = self.collimation, outcome.before < self._edges[0]
        growth = Measured(*limits.figures(outcome)["core_growth"], size=outcome.count(core))
        lost = outcome.chance(np.isnan(outcome.after), core)
        checks = [
            _check("core_lost", lost, limits.max_core_lost, Fault.CORE_LOST),
            _check("core_growth", growth, limits.max_core_growth, Fault.CORE_GROWTH),
        ]
        if rate := limits.max_loss_rate:
            # Among those outside the core, whose light particles are the ones that arrive.
            windows, outside = loss_windows(outcome), outcome.before >= self._edges[0]
            shares = (outcome.chance(windows == n, outside) for n in range(LOSS_WINDOWS))
            peak, most = max(shares, key=Measured.upper), loss_rates(outcome, seconds).max()
            limit = rate * seconds / LOSS_WINDOWS / outcome.chance(outside).value
            text = f"the loss rate peaks at {most:.2g} of the beam a second, above {rate:g}"
            name = "the tail's share that is collimated in a fortieth of the time"
            checks.append(Check(name, peak, limit, Fault.LOSS_RATE, text, 0, "take more turns"))
        return checks

    def other_plane_checks(self, outcome: Outcome, other: Outcome) -> list[Check]:
        """A resonance can leave the core whole in the driven plane, and spoil it in the other."""
        stays = (outcome.before < self._edges[0]) & np.isfinite(outcome.after)
        size = max(outcome.before, other.before, key=lambda x: x[stays] @ other.weights[stays])
        growth = other.share(stays * (other.after - other.before), stays * size)
        found, limit = Measured(*growth, size=other.count(stays)), self.collimation.max_core_growth
        return [_check("core_growth in the other plane", found, limit, Fault.CORE_GROWTH)]

    def summary(self, outcome: Outcome, seconds: float) -> dict[str, Any]:
        figures: dict[str, Any] = {}
        for name, (value, error) in self.collimation.figures(outcome).items():
            figures |= {name: value, f"{name}_error": error}
        rates = loss_rates(outcome, seconds)
        return figures | {"collimated_share": rates.mean() * seconds, "peak_loss_rate": rates.max()}

    def rows(self, summary: dict[str, Any], ring: Ring, outcome: Outcome, beside: Rows) -> Rows:
        def figure(name: str, form: str) -> str:
            return f"{summary[name]:{form}} ± {summary[f'{name}_error']:{form}}"

        limits, share = self.collimation, summary["collimated_share"]
        yield "Halo left", f"{figure('halo_left', '.4f')} beyond {limits.halo:g} σ"
        yield from beside
        within = f"within {limits.core:g} σ; the limit is"
        yield "Core lost", f"{figure('core_lost', '.1e')} {within} {limits.max_core_lost:g}"
        yield "Core growth", f"{figure('core_growth', '.4f')} {within} {limits.max_core_growth:g}"
        peak = f"at most {summary['peak_loss_rate']:.2g} a second"
        yield "Collimated", f"{share:.2g} of the beam at {limits.collimator:g} σ, {peak}"

    def sample_size(self, subject: Modelled) -> int:
        return 576

    def cost(self, outcome: Outcome, seconds: float) -> Floats:
        if outcome.after.ndim > 1:
            rows = zip(*np.broadcast_arrays(*outcome), strict=True)
            return np.array([self.cost(Outcome(*row), seconds) for row in rows])
        figures = self.collimation.figures(outcome)
        if self.collimation.max_loss_rate:
            # A small sample's single worst window is mostly noise.
            figures["loss_rate"] = Estimate(np.sort(loss_rates(outcome, seconds))[-3:].mean(), 0.0)
        # Real tori are not circles, so what the model leaves just inside the edge counts a little.
        limits, edge = self.collimation, self._edges[1]
        near = limits.action(limits.halo - _GUARD * (limits.halo - limits.core))
        fringe = (outcome.after > near) & (outcome.after <= edge)
        cost = figures.pop("halo_left").value
        cost += _FRINGE * outcome.share(1.0 * fringe, 1.0 * (outcome.before > edge)).value
        for name, (value, error) in figures.items():
            aim = _AIMS[name] * getattr(self.collimation, f"max_{name}")
            cost += _GENTLE * max(value / aim - 1, 0)
            cost += _STEEP * max((value - 2 * error) / aim - 1, 0)
        return np.asarray(cost if np.isfinite(cost) else 1e6)

    def seeds(self, subject: Modelled, num_turns: int) -> list[list[Seed]]:
        """An island that grows at the halo's edge and then carries what it caught outwards.

        Played backwards, it comes in empty and displaces what it passes.
        """
        ring, (core, halo, cut) = subject.ring, self._edges
        most = max(1, int(num_turns * abs(ring.omega2) * cut / _FEWEST_NATURAL_TIMES))
        unit = float(theory.island_mu(4 * cut, cut - halo))
        along = np.linspace(0, 1, 11)
        families: list[list[Seed]] = [[] for _ in _FAMILIES]
        for family, kinds in zip(families, _FAMILIES, strict=True):
            for passes, way in sorted({(min(count, most), way) for count, way in kinds}):
                for share, strength in product((0.7, 1, 1.3), (0.3, 0.6, 0.9)):
                    actions = np.interp(along, [0.55, 1], [core + share * (halo - core), cut])
                    mus = strength * unit * np.interp(along, [0, 0.6, 0.9, 1], [0, 1, 1, 0]) ** 2
                    points = 4 * actions[::way], mus[::way], along
                    family.append(Seed(*points, passes, unit, 0.06 * cut / ring.action))
        swings = self._swings(subject, num_turns) if self._may_swing else []
        return [*families, swings] if swings else families

    def _swings(self, subject: Modelled, num_turns: int) -> list[Seed]:
        """A drive far off resonance swings the whole beam, until its halo touches the jaws.

        That moves the core too, so the drive keeps clear of resonances that the model lacks. The
        model also has the jaws see every phase, so the drive keeps off the tunes that hide some.
        """
        ring, point, (_, halo, cut) = subject.ring, subject.inputs.site.point, self._edges
        swing, along = (2 * cut) ** 0.5 - (2 * halo) ** 0.5, np.linspace(0, 1, 11)
        envelope = np.sin(np.pi / 2 * np.interp(along, [0, *_FLAT_TOP, 1], [0, 1, 1, 0])) ** 2
        shift, seeds = ring.omega2 * cut / (2 * np.pi), []
        qs = subject.inputs.site.optics.longitudinal.synchrotron_tune
        sidebands = qs * has_spread(subject.inputs.beam) * _SIDEBANDS
        for distance, strength in product(_SWING_DISTANCES, (0.95, 1, 1.05)):
            near, far = np.sort(np.abs(shift * (distance - _CORE_TUNES)))
            is_clear = point.clearance(distance * shift) > _CLEARANCE * abs(shift)
            is_clear &= point.slip(distance * shift) * np.ptp(_FLAT_TOP) * num_turns > _SLIPS
            if is_clear and not np.any((near < sidebands) & (_SLOWEST * sidebands < far)):
                unit = 8 * swing * abs(distance * cut - halo - swing**2)
                points = np.full(11, 4 * distance * cut), strength * unit * envelope, along
                seeds.append(Seed(*points, 1, unit / 3, 0.08 * cut / ring.action))
        return seeds

    def protocol(self, subject: Modelled, kind: str, **given: Any) -> ProtocolH:
        """How far in the island goes, and its size, are tried on the reduced model."""
        (core, halo, cut), ring = self._edges, subject.ring
        candidates = []
        for share, size in product((1.0, 0.75, 0.5, 0.25, 0.0), (1.0, 1.3)):
            plain = ProtocolH(core + share * (halo - core), cut, given.get("passes", 2))
            chosen: dict[str, Any] = {"displacement": size * plain.displacement} | given
            candidates.append(ProtocolH(plain.inner, cut, **chosen, ring=ring))
        costs = self.costs(Evaluator(subject, 4096, seed=1), candidates, [Errors()])
        return candidates[int(np.argmin(costs))]

    @property
    def _edges(self) -> list[float]:
        """The actions [m] of the core's edge, the halo's, and the collimator."""
        limits = self.collimation
        return [limits.action(size) for size in (limits.core, limits.halo, limits.collimator)]


def _check(name: str, found: Measured, limit: float, fault: Fault) -> Check:
    excess = f"{name} is {found.value:.2g} ± {found.error:.1g}, above its limit of {limit:g}"
    return Check(name, found, limit, fault, excess, 0, "take a weaker drive")


def goal_for(collimation: Collimation | None) -> Goal:
    return Cleaning(collimation) if collimation else Cooling()
