"""Tracking a sample, and more of it, until the verdict is settled or the work is spent."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xtrack as xt

from ..backend import raw
from ..base.exceptions import InputError, NlcoolError
from ..base.progress import stage
from ..beams.kinds import Beam
from ..beams.outcome import Outcome
from ..drive.plan import Plan
from ..drive.schedule import Schedule
from ..lattice.operations import Unmapped
from ..ring.coordinates import linear_action
from ..tracking.charge import carried
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator
from ..tracking.line import FastModel
from ..tracking.uncovered import not_modelled
from . import holding
from .confirming import model_gap
from .evidence import Case, of_model, of_tracking
from .limits import Limits
from .playing import Scenario, afresh, play
from .probe import probe
from .result import Result, joined
from .verdict import Evidence, Status, Verdict, judge

if TYPE_CHECKING:
    from .simulation import Simulation

_WORK = 8.5e11
"""Passes of a particle through a record of the fused lattice, for the first sample."""
_MOST_WORK, _MOST_PARTICLES = 8, 2**18
"""A sample grows to so many times that work, and so many particles."""
_FIRST_RISK, _LAST_RISK = 0.01, 0.025
"""Each look that may end the growth takes half the risk of the one before. With the last look's,
they add up to less than the 5 % that a single look may take."""
_MOST_TUNES = 17
_AFTER_A_SHOT = 4
"""The most by which maps enlarge the first sample of a plan that is due before the next cycle."""
_UNCHECKED = "the check against every element, which the model 'line' makes"


def fitting(subject: "Simulation", num_turns: float) -> float:
    """The particles that take a few minutes on two cores."""
    work = subject.inputs.site.motion.cost * (num_turns + subject.wait)
    return _WORK * subject.map_gain(num_turns) / work


class Trial(NamedTuple):
    """A plan that is held to limits, in a ring that is off by `real`."""

    subject: "Simulation"
    plan: Plan
    limits: Limits
    real: Errors = Errors()

    def looks(
        self, batch: xt.Particles | None, seed: int, size: int | None = None, **options: Any
    ) -> Iterator[Result]:
        """The judged result, each time that its sample has grown. Given particles do not grow.

        If the maps fail, it begins again with the elements, and with a sample that suits those.
        """
        try:
            yield from self._looks(batch, seed, size, dict(options))
        except Unmapped as cause:
            twin = self._replace(subject=self.subject.by_elements(cause))
            yield from twin._looks(batch, seed, size, afresh(options))

    def _looks(
        self, batch: xt.Particles | None, seed: int, size: int | None, options: dict[str, Any]
    ) -> Iterator[Result]:
        (subject, plan, limits, real), turns = self, self.plan.drive.num_turns
        if real and not subject.model_kind.takes_errors:
            raise InputError(f"the model {subject.model!r} takes no ring_error; use 'line'")
        subject.check_errors(real, limits.errors)
        if subject.ring.tune_curve:
            subject.ring.tune_curve.check_covers(plan.drive.delay + turns)
        rings, results, store = self._rings(), list[Result](), options.pop("checkpoint", None)
        most = min(_MOST_WORK * fitting(subject, turns * (1 + len(rings))), _MOST_PARTICLES)
        most *= batch is None and isinstance(subject.beam, Beam)
        if limits.errors.rings and most and not (size or subject.inputs.charge):
            size = min(subject.affordable(turns), _AFTER_A_SHOT * subject.goal.usual_particles)
        batch = subject.particles(size, seed, turns) if batch is None else batch
        finer = None
        for number in count():
            options["checkpoint"] = store and store.part("sample", number)
            played = partial(play, plan, needs_maps=True)
            runs = [played(Scenario(subject, batch, real), holds=True, **options)]
            with stage("Tracking across the errors"):
                runs += [played(Scenario(subject, batch, x), stride=2**26) for x in rings]
            first, *_ = results = list(map(joined, results, runs)) if results else runs
            found, details = self.evidence(results), _worst_cases(results)
            if subject.inputs.charge:
                finer = finer or (self._finer(first, seed) if subject.is_charged else None)
                found = holding.weighed(found, first, finer)
                details["collective"] = holding.account(subject, first, finer)
                details["lost_undriven"] = found.losses[0].undriven
            elif not found.model:
                details |= {"lost_undriven": found.losses[0].undriven} | model_gap(subject, first)
            elif met := probe(plan, Scenario(subject, first.before, real)):
                details["probe"] = {"action": met.obstacle.action, "undriven": met.is_undriven}
                if not (met.obstacle.is_lost and met.share <= (limits.max_lost or 0)):
                    found = found._replace(objection=found.objection or met.failure)
            verdict, more = look(found, number, most)
            doubts = [each.doubt_of_maps for each in runs if each.doubt_of_maps]
            if doubts and verdict.status != Status.FAILS:
                raise Unmapped(doubts[0])
            left_out = not_modelled(subject.inputs, subject.source, subject.engine, first.history)
            yield replace(first, not_modelled=left_out).judged(verdict, **details)
            if not more:
                return
            batch = subject.particles(more, (seed + (number + 1) * 2**44) % 2**52, turns)

    @stage("Tracking on a finer grid")
    def _finer(self, first: Result, seed: int) -> Result:
        """With half as many bunches of twice the particles. The user's own stay as they are."""
        subject = self.subject.finer()
        is_drawn = isinstance(subject.beam, Beam)
        beam = subject.particles(len(first.points_before), seed ^ 1) if is_drawn else first.before
        return play(self.plan, Scenario(subject, beam, self.real), stride=2**26, holds=True)

    def evidence(self, runs: Sequence[Result], has_control: bool = True) -> Evidence:
        """From runs of one sample, of which the first may get a control."""
        found = self.weighed(runs[0].before, list(map(self._case, runs)), has_control)
        return found._replace(mapped=runs[0].mapped)

    def weighed(
        self, before: xt.Particles, cases: Sequence[Case], has_control: bool = True
    ) -> Evidence:
        (subject, plan, limits, _), turns = self, self.plan.drive.num_turns
        charge, slots = subject.source.intensity or carried(before), raw.by_id(before)

        @stage("Tracking with no drive")
        def idle(particles: xt.Particles, errors: Errors) -> Outcome:
            controls = Scenario(subject, particles, errors, charge)
            return play(subject.plan(Schedule(0, 0, turns)), controls, stride=2**26).outcome

        whole = cache(partial(idle, before))

        def undriven(some: np.ndarray, errors: Errors) -> Outcome:
            if subject.inputs.charge:  # No part of a bunch moves as it would in the whole.
                return whole(errors).take(some)
            return idle(raw.subset(before, slots[some]), errors)

        if subject.model_kind.sees_losses:
            swings = subject.optics.momentum_swing(*subject.optics.normalise(before)[2:4])
            found = of_tracking(
                subject.goal, cases, undriven, swings, has_control, bool(subject.inputs.charge)
            )
        else:
            found = of_model(subject.goal, cases, subject.model)
        doubts = subject.source.doubts(subject.inputs, turns, bool(charge))
        doubts += [_UNCHECKED] if subject.model == FastModel.name else []
        if subject.replicas == 1 and subject.source.unkicked and (limits.max_lost or 1) < 1e-3:
            doubts.append("the beam's outermost 1e-4, which a sample with no replicas lacks")
        breach = limits.breach(subject.ring, plan)
        return found._replace(max_lost=limits.max_lost, neglected=doubts, objection=breach)

    def _case(self, run: Result) -> Case:
        ends = (self.subject.optics.normalise(each).other for each in (run.before, run.after))
        before, after = map(linear_action, ends)
        other = run.outcome._replace(before=before, after=after) if run.sees_losses else None
        return Case(run.outcome, run.seconds, run.ring_error, run.where_lost, other)

    def _rings(self) -> list[Errors]:
        """Tunes right across the stated errors, and the rings that a model finds worst.

        No model sees a resonance, so the beam's tunes in neighbouring rings overlap. Nor does it
        see an aperture, so for losses the stronger kick and the wider beam count too.
        """
        (subject, plan, limits, real), goal = self, self.subject.goal
        if not (errors := limits.errors):
            return []
        steps = np.ceil(4 * abs(errors.tune / (subject.ring.tune_shift or 1)))
        across = Errors(errors.tune).spanned(int(np.clip(steps + 1, 2, _MOST_TUNES)))
        worst, rings = errors.spanned(4 if errors.ripple else 2), errors.filled(25)
        with suppress(NlcoolError):
            pulse, ranks = subject.ring.schedule_of(plan), []
            evaluator = Evaluator(subject.uncharged, goal.usual_particles, 2**51)
            for x, ring in zip(evaluator.outcomes(pulse, rings, real), rings, strict=True):
                figures = [goal.figure(x).value, *(each.found.value for each in goal.checks(x, 1))]
                widest = x.lost_share, ring.kick, np.nanmax(x.after, initial=0)
                ranks.append([widest, *np.nan_to_num(figures)])
            worst = [rings[column.index(max(column))] for column in zip(*ranks, strict=True)]
        return [real + each for each in dict.fromkeys([*across, *worst]) if each]


def look(found: Evidence, number: int = 0, most: float = np.inf) -> tuple[Verdict, int]:
    """The verdict at the look of this number, and the particles to add within `most` in all.

    A small sample misjudges what it needs, so it at most quadruples.
    """
    size, early = found.particles, judge(found, 1 - _FIRST_RISK / 2**number)
    if most < 1.25 * size or not (number or early.particles_needed):
        return judge(found, 1 - _LAST_RISK) if number else judge(found), 0
    wanted = np.clip(1.2 * (early.particles_needed or 0), 1.5 * size, 4 * size)
    more = 64 * int(np.ceil((min(wanted, most) - size) / 64))
    return early, more if early.particles_needed else 0


def _worst_cases(runs: Sequence[Result]) -> dict[str, Any]:
    keys = {runs[0].goal.figure_key, "core_lost", "core_growth", "lost", "lost_bound"}
    figures = ({k: x for k, x in run.summary().items() if k in keys} for run in runs)
    cases = [{"errors": run.ring_error.stated()} | x for run, x in zip(runs, figures, strict=True)]
    return {"worst_cases": cases} if cases[1:] else {}
