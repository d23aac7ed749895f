"""Tracking a sample, and more of it, until the verdict is settled or the work is spent."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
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
from ..ring.coordinates import linear_action
from ..tracking.charge import carried
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator, Modelled
from ..tracking.recording import Store
from ..tracking.uncovered import not_modelled
from . import evidence
from .evidence import Case
from .limits import Limits
from .playing import Scenario, play
from .probe import probe
from .result import Result, joined
from .verdict import Evidence, Verdict, judge

if TYPE_CHECKING:
    from .simulation import Simulation

_WORK = 8.5e11
"""Passes of a particle through a record of the fused lattice, for the first sample."""
_MOST_WORK, _MOST_PARTICLES = 8, 2**18
"""A sample grows to so many times that work, and so many particles."""
_FIRST_RISK, _LAST_RISK = 0.01, 0.025
"""Each look that may end the growth takes half the risk of the one before. With the last look's,
they add up to less than the 5 % that a single look may take."""
_NOTICEABLE_GAP = 0.002
_MOST_TUNES = 17


class Sample(NamedTuple):
    """The particles that judge. Given ones do not grow, and the others start at this `size`."""

    particles: xt.Particles | None = None
    seed: int = 0
    size: int | None = None


def fitting(subject: Modelled, num_turns: float) -> float:
    """The particles that take a few minutes on two cores."""
    return _WORK / (subject.inputs.site.motion.cost * num_turns)


def looks(
    subject: "Simulation",
    plan: Plan,
    limits: Limits,
    sample: Sample,
    real: Errors = Errors(),  # noqa: B008
    checkpoint: Store | None = None,
    **options: Any,
) -> Iterator[Result]:
    """The judged result, each time that its sample has grown. The errors count from `real`."""
    schedule, turns = subject.ring.schedule_of(plan), plan.drive.num_turns
    if real and not subject.model_kind.takes_errors:
        raise InputError(f"the {subject.model} model has no ring_error; use 'line' or 'resonant'")
    if subject.ring.tune_curve:
        subject.ring.tune_curve.check_covers(turns)
    rings = _rings(subject, schedule, real, limits.errors)
    most = min(_MOST_WORK * fitting(subject, turns * len(rings)), _MOST_PARTICLES)
    most *= sample.particles is None and isinstance(subject.beam, Beam)
    batch, results = sample.particles, list[Result]()
    batch = subject.particles(sample.size, sample.seed, turns) if batch is None else batch
    for number in count():
        options["checkpoint"] = checkpoint and checkpoint.part("sample", number)
        runs = [play(plan, Scenario(subject, batch, real), **options)]
        with stage("Tracking across the errors"):
            runs += [play(plan, Scenario(subject, batch, x), stride=2 * turns) for x in rings[1:]]
        results = list(map(joined, results, runs)) if results else runs
        first, cases = results[0], [case_of(subject, each) for each in results]
        found, details = gather(subject, plan, first.before, cases, limits), _worst_cases(results)
        if not found.model:
            details |= {"lost_undriven": found.losses[0].undriven} | _model_gap(subject, first)
        elif met := probe(plan, Scenario(subject, first.before, real)):
            details["probe"] = {"action": met.obstacle.action, "undriven": met.is_undriven}
            if not (met.obstacle.is_lost and met.share <= (limits.max_lost or 0)):
                found = found._replace(objection=found.objection or met.failure)
        verdict, more = look(found, number, most)
        left_out = not_modelled(
            subject.inputs, subject.source, subject.model_kind, turns, first.history.points
        )
        yield replace(first, not_modelled=left_out).judged(verdict, **details)
        if not more:
            return
        batch = subject.particles(more, (sample.seed + (number + 1) * 2**44) % 2**52, turns)
        ids = found.particles + np.arange(more)
        raw.write(batch, {"particle_id": ids, "parent_particle_id": ids})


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


def gather(
    subject: "Simulation", plan: Plan, before: xt.Particles, cases: Sequence[Case], limits: Limits
) -> Evidence:
    turns, optics = plan.drive.num_turns, subject.optics
    charge = subject.source.intensity or carried(before)

    @stage("Tracking with no drive")
    def undriven(some: np.ndarray, errors: Errors) -> Outcome:
        controls = Scenario(subject, raw.subset(before, raw.by_id(before)[some]), errors, charge)
        return play(subject.plan(Schedule(0, 0, turns)), controls, stride=turns).outcome

    if subject.model_kind.sees_losses:
        start = optics.normalise(before)
        swings = optics.momentum_swing(start.zeta, start.pzeta)
        found = evidence.of_tracking(subject.goal, cases, undriven, swings)
    else:
        found = evidence.of_model(subject.goal, cases, subject.model)
    doubts = [
        each.doubts
        for each in subject.source.neglected(subject.inputs, turns, bool(charge))
        if each.doubts
    ]
    if subject.replicas == 1 and getattr(subject.beam, "kind", "") == "kicked":
        doubts += ["the beam's outermost 1e-4"] if (limits.max_lost or 1) < 1e-3 else []
    breach = limits.breach(subject.ring, plan)
    return found._replace(max_lost=limits.max_lost, neglected=doubts, objection=breach)


def case_of(subject: "Simulation", result: Result) -> Case:
    case = Case(result.outcome, result.seconds, result.ring_error, result.where_lost)
    if not result.sees_losses:
        return case
    samples = map(subject.optics.normalise, (result.before, result.after))
    before, after = (linear_action(normalised.other) for normalised in samples)
    return case._replace(other=result.outcome._replace(before=before, after=after))


def _rings(subject: "Simulation", schedule: Schedule, real: Errors, errors: Errors) -> list[Errors]:
    """The one as it is, tunes right across the errors, and those that a model finds worst.

    No model sees the ring's resonances, so the beam's tunes in neighbouring rings overlap. Nor does
    it see an aperture, so for losses the stronger kick and the wider beam count too.
    """
    if not errors:
        return [real]
    goal, steps = subject.goal, np.ceil(4 * abs(errors.tune / (subject.ring.tune_shift or 1)))
    across = Errors(errors.tune).spanned(int(min(steps + 1, _MOST_TUNES)) or 2)
    worst, rings = errors.spanned(4 if errors.ripple else 2), errors.filled(25)
    with suppress(NlcoolError):
        evaluator = Evaluator(subject, goal.usual_particles, 2**51)
        outcomes = evaluator.outcomes([(schedule, real + each) for each in rings])
        ranks = [
            [
                (outcome.lost_share, ring.kick, np.nanmax(outcome.after, initial=0)),
                np.nan_to_num(goal.figure(outcome).value),
                *(each.found.value for each in goal.checks(outcome, 1.0)),
            ]
            for outcome, ring in zip(outcomes, rings, strict=True)
        ]
        worst = [rings[column.index(max(column))] for column in zip(*ranks, strict=True)]
    return [real + each if each else real for each in dict.fromkeys([*across, *worst])]


def _worst_cases(results: Sequence[Result]) -> dict[str, Any]:
    keys = results[0].goal.figure_key, "core_lost", "core_growth", "lost", "lost_bound"
    cases = [
        {"errors": each.ring_error.stated()}
        | {k: x for k, x in each.summary().items() if k in keys}
        for each in results
    ]
    return {"worst_cases": cases} if cases[1:] else {}


def _model_gap(subject: "Simulation", result: Result) -> dict[str, Any]:
    """What the reduced model makes of the same particles, if there is one."""
    goal, start = subject.goal, subject.inputs.site.optics.normalise(result.before)
    try:
        subject.reduced.check_beam(result.before, start)
        (expected,) = Evaluator(subject, start).outcomes([(result.schedule, result.ring_error)])
    except NlcoolError as error:
        return {"model_gap": f"No model checks the tracking, since {error}."}
    own, theirs = (goal.figure(each).value for each in (result.outcome, expected))
    found: dict[str, Any] = {"expected": theirs, "expected_ratio": expected.cooling_ratio}
    gap, noise = own - theirs, goal.change(result.outcome, expected).error
    if abs(gap) > _NOTICEABLE_GAP:
        found["model_gap"] = (
            f"The {goal.figure_name} is {own:.3f} in tracking and {theirs:.3f} in the model, a gap "
            f"of {gap:+.3f} ± {noise:.3f}."
        )
        if abs(gap) > 2 * noise:
            found["model_gap"] += f" The model leaves out {subject.reduced.leaves_out}."
    return found
