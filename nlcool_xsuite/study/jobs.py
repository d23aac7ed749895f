"""Carrying out a study: the run or the design, and its output folder."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..base.atomic import check_folder
from ..base.deferred import Deferred
from ..base.exceptions import NlcoolError
from ..base.progress import Progress, reporting, silent
from ..designer.remarks import Notify, remarks, tell, unheard
from ..designer.solving import solve
from ..designer.tolerance import tolerances
from ..drive.plan import Plan, following
from ..files import results
from ..files.checkpoint import Checkpoint
from ..files.lattices import built_in_name
from ..simulation.report import tune_warnings
from ..simulation.result import Result
from ..simulation.safety import with_safety
from ..simulation.simulation import Simulation
from ..simulation.verifying import Trial
from .folder import add_study_files
from .idle import tell_idle
from .keys import Study
from .preparation import Workbench, errors_of, in_ring, plan_for

_CHECKPOINT, _FRAGMENT = "checkpoint.h5", "interrupted"


class Job(NamedTuple):
    result: Result
    messages: Sequence[str] = ()
    """A design's."""
    interrupted: bool = False
    out: Path | None = None


def run_study(
    study: Study,
    *,
    design: bool = False,
    progress: Progress = silent,
    notify: Notify = unheard,
) -> Result:
    """Carry out a study as the command line does, and write its `out` folder if it has one.

    Args:
        study: The ring, the beam and all other parameters.
        design: True for `nlcool design`. By default False, for `nlcool run`.
        progress: Called with a stage's name, the work done, the work in all, and a remark. By
            default nothing is shown.
        notify: Called with "note" or "warning", and a sentence. By default these are only kept in
            the result.

    Returns:
        The `Result`.
    """
    return carry_out(study, design, progress, notify).result


def carry_out(study: Study, design: bool, progress: Progress, notify: Notify) -> Job:
    design, idle = design and not study.schedule, tell_idle(study, "design" if design else "run")
    out = Path(study.out) if study.out else None
    replaces = study.overwrite or bool(out and results.is_fragment(out, _job_of(study)))
    if out:
        check_folder(out, results.FILE_NAMES, replaces)
    checkpoint = Checkpoint(out / _CHECKPOINT, overwrite=study.overwrite) if out else None
    if checkpoint and checkpoint.path.exists():
        notify("note", f"Found {checkpoint.path}, from which the same run resumes.")
    with reporting(progress):
        bench = Workbench(study)
        if design:
            found = solve(bench.problem(), progress, notify, checkpoint)
            job = Job(found.result, found.messages, found.interrupted)
            simulation, handover = found.best.simulation, bench.lines.handover(found.best.settings)
            if handover:
                found.result.details["handover"] = handover._asdict()
        else:
            plan = plan_for(bench.study, simulation := bench.simulation())
            job = Job(run_plan(bench, simulation, plan, notify, checkpoint, progress=progress))
        job.result.details["warnings"] = idle + job.result.details["warnings"]
        job = finished(job, bench, simulation, notify, _job_of(study), replaces)
    if checkpoint and job.result.sees_losses and not job.interrupted:
        checkpoint.remove()
    return job


def finished(
    job: Job,
    bench: Workbench,
    simulation: Simulation,
    notify: Notify,
    name: str = "",
    replaces: bool = False,
    add_files: Callable[[Path], None] = lambda _: None,
) -> Job:
    """With its inputs and tolerances, and written. Its `name` tells it again if it is cut short."""
    study, replaces = bench.study, replaces or bench.study.overwrite
    out = Path(study.out) if study.out else None
    if study.set and not built_in_name(study.lattice):
        left_out = [*job.result.not_modelled, "the ratings of the magnets whose knobs were set"]
        job = job._replace(result=replace(job.result, not_modelled=left_out))
    details = job.result.details
    details |= {"title": study.title, "inputs": study.model_dump()}
    details |= {"given": study.given(), "emittances": bench.emittances(simulation)}
    if not job.interrupted:
        job = _with_tolerances(job, bench, simulation, bool(out and "design" in details), notify)
    if job.interrupted:
        details["design"]["interrupted"], details["unfinished"] = True, name
    if out:
        if job.interrupted and results.is_whole(out):
            out, replaces = out / _FRAGMENT, True
            notify("note", f"The earlier result stays as it was, and this one is in {out}.")

        def add_all(stage: Path) -> None:
            add_study_files(stage, bench, job.result)
            add_files(stage)

        results.save_result(job.result, out, overwrite=replaces, add_files=add_all)
    return job._replace(out=out)


def _job_of(study: Study) -> str:
    """What tells the same command again from another."""
    words = study.model_dump_json(exclude={"out", "overwrite", "threads"})
    return hashlib.sha256(words.encode()).hexdigest()[:16]


def run_plan(
    bench: Workbench,
    simulation: Simulation,
    plan: Plan,
    notify: Notify = unheard,
    checkpoint: Checkpoint | None = None,
    **options: Any,
) -> Result:
    """Play and judge it as the study asks. The `options` are those of `play`."""
    simulation, ring = simulation.on_sideband(plan.sideband), simulation.ring
    plain: Any = in_ring(bench.study, ring.revolution_frequency)
    tell(said := remarks(simulation, ring.schedule_of(plan), plan.drive.num_turns), notify)
    if moved := following(plan):
        said["notes"].append(moved)
        warnings.warn(moved, stacklevel=4) if notify is unheard else notify("note", moved)
    particles = simulation.particles(plain.particles, plain.seed) if plain.particles else None
    trial = Trial(simulation, plan, bench.limits(ring.revolution_frequency), errors_of(plain)[1])
    options = {"refuse_unfitted": True, "stride": plain.stride} | options
    *_, result = trial.looks(particles, plain.seed, checkpoint=checkpoint, **options)
    result = with_safety(trial, result)
    result.details.update(said)
    if gap := result.details.get("model_gap"):
        notify("note", gap)
    return result


def _with_tolerances(
    job: Job, bench: Workbench, simulation: Simulation, has_curves: bool, notify: Notify
) -> Job:
    """The safe tune error, and the curves if they are wanted."""
    result, details = job.result, job.result.details
    plain: Any = in_ring(bench.study, result.ring.revolution_frequency)
    options = {"ripple_period": plain.ripple_period, "max_lost": plain.max_lost}
    safe = None
    try:
        safe = result.safe_tune_error
        for text in tune_warnings(safe, result.verdict):
            notify("warning", text)
        if has_curves or plain.tolerance:
            curves = tolerances(simulation, result.plan, ring_error=result.ring_error, **options)
            details["tolerance"] = {name: curve._asdict() for name, curve in curves.items()}
            for key, part in (("bands", "band"), ("worst", "worst"), ("limits", "limits")):
                details[f"tolerance_{key}"] = {name: getattr(x, part) for name, x in curves.items()}
    except (NlcoolError, KeyboardInterrupt) as error:  # The run must not go down with its appendix.
        notify("warning", f"There is no tolerance report: {str(error) or 'it was interrupted'}")
        stopped = isinstance(error, KeyboardInterrupt) and "design" in details
        return job._replace(
            result=replace(result, safety=Deferred(None, safe)), interrupted=stopped
        )
    return job
