"""Tracking a sample, and more of it, until the verdict is settled or the work is spent."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np
import xtrack as xt

from ..backend import raw
from ..base.exceptions import NlcoolError
from ..base.progress import stage
from ..beams.kinds import Beam
from ..beams.outcome import Outcome
from ..drive.plan import Plan
from ..drive.schedule import Schedule
from ..ring.coordinates import linear_action
from ..tracking.evaluator import Errors, Modelled
from ..tracking.recording import Store
from . import evidence
from .confirming import model_outcome
from .evidence import Case
from .limits import Limits
from .playing import Scenario, play
from .probe import probe
from .result import Result, joined
from .verdict import Evidence, judge

if TYPE_CHECKING:
    from .simulation import Simulation

_WORK = 8.5e11
"""Passes of a particle through a record of the fused lattice, for the first sample."""
_MOST_WORK, _MOST_PARTICLES = 8, 2**18
"""A sample grows to so many times that work, and so many particles."""
_EARLY = 0.99
"""The confidence that ends the growth early. So each further look adds little risk (Haybittle)."""
_NOTICEABLE_GAP = 0.002


def fitting(subject: Modelled, num_turns: float) -> float:
    """The particles that take a few minutes on two cores."""
    return _WORK / (subject.inputs.site.motion.cost * num_turns)


def looks(
    subject: "Simulation",
    plan: Plan,
    particles: xt.Particles | None,
    limits: Limits,
    seed: int,
    checkpoint: Store | None = None,
    first_size: int | None = None,
    **options: Any,
) -> Iterator[Result]:
    """The judged result, each time that its sample has grown. Given particles do not grow."""
    ring, schedule = subject.ring, subject.ring.schedule_of(plan)
    turns = schedule.num_turns
    rings = _rings(subject, schedule, limits.errors)
    if ring.tune_curve:
        ring.tune_curve.check_covers(turns)
    grows = particles is None and isinstance(subject.beam, Beam)
    batch = subject.particles(first_size, seed, turns) if particles is None else particles
    results: list[Result] = []
    for number in count():
        options["checkpoint"] = checkpoint and checkpoint.part("sample", number)
        runs = [play(plan, Scenario(subject, batch), **options)]
        with stage("Tracking the worst cases"):
            runs += [
                play(plan, Scenario(subject, batch, each), stride=2 * turns) for each in rings[1:]
            ]
        results = list(map(joined, results, runs)) if results else runs
        cases = [
            Case(r.outcome, r.seconds, r.where_lost, m.condition, _other_plane(subject, r))
            for r, m in zip(results, rings, strict=True)
        ]
        found = gather(subject, schedule, results[0].before, cases, limits)
        details = _worst_cases(results, rings)
        if not found.model:
            details |= {"lost_undriven": found.losses[0].undriven} | _model_gap(subject, results[0])
        elif met := probe(subject.inputs, results[0]):
            details["probe"] = {"action": met.obstacle.action, "undriven": met.is_undriven}
            if not (met.obstacle.is_lost and met.share <= (limits.max_lost or 0)):
                found = found._replace(probe=met.failure)
        yield results[0].judged(judge(found), **details)
        size, most = found.particles, _MOST_WORK * fitting(subject, turns * len(rings))
        if not (grows and (more := further(found, min(most, _MOST_PARTICLES)))):
            return
        batch = subject.particles(more, (seed + (number + 1) * 2**44) % 2**52, turns)
        raw.write(
            batch, dict.fromkeys(("particle_id", "parent_particle_id"), size + np.arange(more))
        )


def further(found: Evidence, most: float = np.inf) -> int:
    """The particles to add. A small sample misjudges what it needs, so it at most quadruples."""
    if not (needed := judge(found, _EARLY).particles_needed):
        return 0
    size = found.particles
    more = min(np.clip(1.2 * needed, 1.5 * size, 4 * size), most) - size
    return 64 * round(more / 64) if more >= size / 4 else 0


def gather(
    subject: "Simulation",
    schedule: Schedule,
    before: xt.Particles,
    cases: Sequence[Case],
    limits: Limits,
) -> Evidence:
    if not subject.model_kind.sees_losses:
        return evidence.of_model(subject.goal, cases, subject.model)._replace(
            max_lost=limits.max_lost
        )
    turns, optics = schedule.num_turns, subject.inputs.site.optics

    @stage("Tracking with no drive")
    def undriven(some: np.ndarray) -> Outcome:
        controls = raw.subset(before, raw.by_id(before)[some])
        return subject.track(Schedule(0, 0, turns), controls, stride=turns).outcome

    start, neglected = optics.normalise(before), subject.source.neglected(subject.inputs, turns)
    found = evidence.of_tracking(
        subject.goal, cases, undriven, optics.momentum_swing(start.zeta, start.pzeta)
    )
    return found._replace(
        max_lost=limits.max_lost, neglected=[each.doubts for each in neglected if each.doubts]
    )


def _other_plane(subject: "Simulation", result: Result) -> Outcome | None:
    if not subject.model_kind.sees_losses:
        return None
    samples = map(subject.inputs.site.optics.normalise, (result.before, result.after))
    before, after = (linear_action(normalised.other) for normalised in samples)
    return result.outcome._replace(before=before, after=after)


def _rings(subject: "Simulation", schedule: Schedule, errors: Errors) -> list[Errors]:
    """The assumed one, and then the worst. With no model to find those, all the corners."""
    if errors != Errors():
        with suppress(NlcoolError):
            return list(
                dict.fromkeys([Errors(), *subject.goal.worst_rings(subject, schedule, errors)])
            )
    return errors.spanned(2)


def _worst_cases(results: Sequence[Result], rings: Sequence[Errors]) -> dict[str, Any]:
    keys = results[0].goal.figure_key, "core_lost", "core_growth", "lost", "lost_bound"
    cases = [
        {"errors": asdict(machine)} | {k: x for k, x in result.summary().items() if k in keys}
        for result, machine in zip(results, rings, strict=True)
        if rings[1:]
    ]
    return {"worst_cases": cases} if cases else {}


def _model_gap(subject: "Simulation", result: Result) -> dict[str, Any]:
    """What the reduced model makes of the same particles, if there is one."""
    goal, start = subject.goal, subject.inputs.site.optics.normalise(result.before)
    try:
        subject.reduced.check_beam(result.before, start)
        expected = model_outcome(subject.reduced, subject.inputs, result.schedule, start)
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
