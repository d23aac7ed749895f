"""Running a batch of a scan's cases."""

import threading
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ..base.exceptions import BackendError, NlcoolError, one_line
from ..beams.outcome import Outcome
from ..beams.replicas import replica_labels
from ..designer.solving import solve
from ..drive.plan import Plan
from ..drive.schedule import Schedule
from ..files.text import read_once
from ..simulation.evidence import Case
from ..simulation.report import worst
from ..simulation.result import predicted_ratio
from ..simulation.simulation import Simulation
from ..simulation.verdict import Verdict
from ..simulation.verifying import Trial, look
from ..study.jobs import run_plan
from ..study.preparation import Workbench, errors_of, in_ring, plan_for
from ..tracking.evaluator import outcome_of
from ..tracking.trials import ends
from .cases import FIGURES, QUANTILES, Row
from .inputs import Inputs

Setups = dict[str, dict[str, Simulation]]
"""By scan, what its `Workbench`es keep."""


class _Waiting(NamedTuple):
    case: int
    bench: Workbench
    simulation: Simulation
    plan: Plan
    particles: xt.Particles


_KEPT_SETUPS = 16
_worker_setups: Setups = {}
"""The rings that a Dask worker has measured, for all the batches that it gets."""
# Xsuite's set-up is not made for threads, and a Dask worker may have several.
_setup_lock = threading.Lock()


def run_batch(
    inputs: Inputs, batch: dict[int, dict[str, Any]], setups: Setups | None = None
) -> dict[int, Row]:
    """Run these cases, each a change of the base. Those on one reduced model share its lanes.

    Args:
        setups: Rings that earlier batches measured. It is kept up to date.
    """
    setups = _worker_setups if setups is None else setups
    rows: dict[int, Row] = {}
    waiting: dict[Hashable, list[_Waiting]] = defaultdict(list)
    for case, changes in batch.items():
        with _recording_failure(rows, [case]), read_once(inputs.files):
            bench = _bench(inputs, changes, setups)
            if bench.study.is_designed or not _shares_lanes(bench):
                rows[case] = _run_alone(bench)
                continue
            study, simulation = bench.study, bench.simulation()
            plan = plan_for(study, simulation, as_saved=True)
            particles = simulation.particles(study.particles, study.seed)
            entry = _Waiting(case, bench, simulation, plan, particles)
            waiting[simulation.reduced.key, study.context].append(entry)
    for group in waiting.values():
        with _recording_failure(rows, [each.case for each in group]), read_once(inputs.files):
            rows |= _run_together(group)
    return rows


def _run_together(group: list[_Waiting]) -> dict[int, Row]:
    """A case that this leaves unsettled, or that loses particles, is run again as `run` does."""
    packed, first, rows = [], group[0].simulation, {}
    for _, _, simulation, plan, particles in group:
        beam, ring = simulation.optics.normalise(particles), simulation.ring
        drive = ring.felt_drive(ring.schedule_of(plan))
        packed.append((drive, beam, simulation.reduced.enter(beam)))
    found = ends(first.reduced, packed, context=first.context, threads=first.threads)
    for waiting, (drive, beam, _), end in zip(group, packed, found, strict=True):
        case, bench, simulation, plan, particles = waiting
        labels = replica_labels(beam.size, simulation.replicas)
        outcome = outcome_of(beam, end, drive.num_turns, simulation.inputs, labels)
        limits = bench.limits(simulation.ring.revolution_frequency)
        evidence = Trial(simulation, plan, limits).weighed(particles, [Case(outcome, 1.0)])
        verdict, more = look(evidence, most=0 if bench.study.particles else np.inf)
        if outcome.is_lost.any() or more:
            rows[case] = _run_alone(bench)
        else:
            rows[case] = _row(simulation, drive.schedule, outcome, verdict)
    return rows


def failure(error: BaseException) -> Row:
    """A refusal of ours is the case's own result. Anything else may go better another time."""
    is_ours = isinstance(error, NlcoolError)
    row: Row = {"error": str(error) if is_ours else f"{type(error).__name__}: {one_line(error)}"}
    return row | ({} if is_ours and not isinstance(error, BackendError) else {"retry": True})


def is_final(row: Row) -> bool:
    return "retry" not in row


@contextmanager
def _recording_failure(rows: dict[int, Row], cases: Sequence[int]) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Whatever stops one case must not stop the rest.
        rows.update(dict.fromkeys(cases, failure(error)))


def _bench(inputs: Inputs, changes: dict[str, Any], setups: Setups) -> Workbench:
    nested: dict[str, Any] = {}
    for key, value in changes.items():
        table, _, name = key.partition(".")
        nested[table] = nested.get(table, {}) | {name: value} if name else value
    with _setup_lock:
        if inputs.key not in setups:
            setups.clear()
        kept = setups.setdefault(inputs.key, {})
        if len(kept) > _KEPT_SETUPS:
            del kept[next(iter(kept))]
        bench = Workbench(inputs.base.updated(nested), kept)
        if not (bench.study.is_designed and bench.study.free):
            bench.simulation()
        return bench


def _shares_lanes(bench: Workbench) -> bool:
    """Only the map's own kernel, which has no step to confirm and no line to probe."""
    study, simulation = bench.study, bench.simulation()
    has_errors = any(errors_of(in_ring(study, simulation.ring.revolution_frequency)))
    return simulation.model_kind.sees_losses and not (
        simulation.is_element_by_element or has_errors
    )


def _run_alone(bench: Workbench) -> Row:
    """A design knows nothing of the `ring_error`, and is played in that ring afterwards."""
    if bench.study.is_designed:
        design = solve(bench.problem(), explain=False)
        if design.interrupted:
            raise KeyboardInterrupt
        result, simulation, plan = design.result, design.best.simulation, design.result.plan
    else:
        simulation = bench.simulation()
        plan = plan_for(bench.study, simulation, as_saved=True)
    if bench.study.ring_error or not bench.study.is_designed:
        result = run_plan(bench, simulation, plan, refuse_unfitted=False)
    simulation = simulation.on_sideband(plan.sideband)
    row = _row(simulation, result.schedule, result.outcome, result.judgement, result.sees_losses)
    row["worst_figure"] = worst(result.details, result.goal.figure_key)
    row["schedule"] |= {f"set.{knob}": value for knob, value in plan.settings.items()}
    return row


def _row(
    simulation: Simulation,
    schedule: Schedule,
    outcome: Outcome,
    verdict: Verdict,
    is_tracked: bool = True,
) -> Row:
    ring, alive, limits = simulation.ring, np.isfinite(outcome.after), simulation.collimation
    figures = (
        outcome.cooling_ratio,
        predicted_ratio(schedule, simulation.theory_actions),
        simulation.liouville_floor,
        int(outcome.is_lost.sum()),
        len(outcome.before),
        schedule.num_turns,
        *(ring.tune, ring.omega2, ring.beta, ring.drive(schedule).peak_kick, simulation.sideband),
        *([each.value for each in limits.figures(outcome).values()] if limits else [None] * 3),
        outcome.chance(outcome.is_lost).upper() if is_tracked else 1.0,
        *(simulation.goal.figure(outcome).error, None, simulation.mixed_floor),
    )
    quantiles = None
    if alive.any():
        order = np.argsort(outcome.after[alive])
        weights = outcome.weights[alive][order]
        below = np.append(0, np.cumsum(weights[1:] + weights[:-1]))
        quantiles = np.interp(QUANTILES * below[-1], below, outcome.after[alive][order]).tolist()
    details = verdict.as_details() | {"schedule": schedule.origin, "quantiles": quantiles}
    return dict(zip(FIGURES, figures, strict=True)) | details
