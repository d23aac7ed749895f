"""Running a batch of a scan's cases."""

import threading
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.exceptions import BackendError, NlcoolError, one_line
from ..beams.outcome import Outcome
from ..drive.schedule import Schedule
from ..files.text import read_once
from ..ring.cloud import Cloud
from ..simulation.confirming import outcome_of
from ..simulation.result import predicted_ratio
from ..simulation.simulation import Simulation
from ..study.keys import Study
from ..study.preparation import Workbench, design_in, schedule_for, set_up, setup_key
from ..study.resolving import resolved, with_detuning
from ..tracking.trials import ends
from .cases import FIGURES, QUANTILES, Row
from .inputs import Inputs

Setups = dict[str, Simulation]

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
    waiting: dict[Hashable, list[tuple[int, Simulation, Schedule, Cloud]]] = defaultdict(list)
    for case, changes in batch.items():
        with _recording_failure(rows, [case]), read_once(inputs.files):
            study = _case_study(inputs.base, changes)
            if study.turns and study.free:
                rows[case] = _run_free(study)
                continue
            simulation = _simulation(study, inputs.key, setups)
            if study.turns or not _shares_lanes(simulation):
                rows[case] = _run_alone(study, simulation)
                continue
            schedule = schedule_for(study, simulation)
            beam = simulation.optics.normalise(simulation.particles(study.particles, study.seed))
            waiting[simulation.fused.key, study.context].append((case, simulation, schedule, beam))
    for group in waiting.values():
        with _recording_failure(rows, [case for case, *_ in group]):
            first = group[0][1]
            packed = [
                (s.ring.felt_drive(plan), beam, s.fused.enter(beam)) for _, s, plan, beam in group
            ]
            found = ends(first.fused, packed, context=first.context, threads=first.threads)
            for (case, simulation, schedule, beam), end in zip(group, found, strict=True):
                outcome = outcome_of(beam, end, schedule.num_turns, simulation.inputs)
                is_sound = outcome.cooling_ratio < 1 and not outcome.lost_share
                verdict = "verified" if simulation.engine.sees_losses else "unverified"
                rows[case] = _row(simulation, schedule, outcome, verdict if is_sound else "fails")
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


def _case_study(base: Study, changes: dict[str, Any]) -> Study:
    knobs = {key[4:]: value for key, value in changes.items() if key.startswith("set.")}
    others = {key: value for key, value in changes.items() if not key.startswith("set.")}
    return with_detuning(resolved(base.updated(others | {"set": knobs})))[0]


def _simulation(study: Study, scan_key: str, setups: Setups) -> Simulation:
    with _setup_lock:
        if (key := scan_key + setup_key(study)) not in setups:
            if len(setups) >= _KEPT_SETUPS:
                del setups[next(iter(setups))]
            setups[key] = set_up(study).simulation
        return setups[key]


def _shares_lanes(simulation: Simulation) -> bool:
    """Only where a bare run says all: no step to confirm, no range to leave, no line to probe."""
    is_ideal = not (simulation.is_element_by_element or simulation.model_kind.needs_fit)
    return is_ideal and not simulation.collimation


def _run_free(study: Study) -> Row:
    bench = Workbench(study)
    choice = bench.choose()
    return _run_alone(study, bench.set_up(choice.settings if choice else {}).simulation, choice)


def _run_alone(study: Study, simulation: Simulation, choice: Any = None) -> Row:
    if study.turns:
        design = design_in(study, simulation, choice, explain=False)
        if design.interrupted:
            raise KeyboardInterrupt
        result = design.result
    else:
        schedule = schedule_for(study, simulation)
        particles = simulation.particles(study.particles, study.seed, schedule.num_turns)
        result = simulation.run(schedule, particles, refuse_unfitted=False)
    row = _row(simulation, result.schedule, result.outcome, result.verdict)
    row["schedule"] |= result.details.get("settings", {})
    return row


def _row(simulation: Simulation, schedule: Schedule, outcome: Outcome, verdict: str) -> Row:
    ring, alive, limits = simulation.ring, np.isfinite(outcome.after), simulation.collimation
    figures = (
        outcome.cooling_ratio,
        predicted_ratio(schedule, simulation.theory_actions),
        simulation.liouville_floor,
        int(np.sum(np.isfinite(outcome.lost_at) & ~outcome.is_collimated)),
        len(outcome.before),
        schedule.num_turns,
        *(ring.tune, ring.omega2, ring.beta, ring.drive(schedule).peak_kick, simulation.sideband),
        *([each.value for each in limits.figures(outcome).values()] if limits else [None] * 3),
    )
    quantiles = None
    if alive.any():
        order = np.argsort(outcome.after[alive])
        weights = outcome.weights[alive][order]
        below = np.append(0, np.cumsum(weights[1:] + weights[:-1]))
        quantiles = np.interp(QUANTILES * below[-1], below, outcome.after[alive][order]).tolist()
    details = {"verdict": verdict, "schedule": schedule.origin, "quantiles": quantiles}
    return dict(zip(FIGURES, figures, strict=True)) | details
