"""Carrying out a study: the run or the design, and its output folder."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..base.atomic import check_folder
from ..base.exceptions import NlcoolError
from ..base.progress import Progress, reporting, silent
from ..beams.kinds import KINDS
from ..designer.remarks import Notify, remarks, tell, unheard
from ..designer.solving import solve
from ..designer.tolerance import tolerances
from ..drive.plan import Plan, following
from ..files import results
from ..files.checkpoint import Checkpoint
from ..files.tables import write_records, write_table
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from ..simulation.verifying import Sample, verified
from .file import save_study
from .keys import Study
from .preparation import Workbench, errors_of, in_ring, plan_for

_CHECKPOINT = "checkpoint.h5"


class Job(NamedTuple):
    result: Result
    messages: Sequence[str] = ()
    """A design's."""
    interrupted: bool = False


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
    if design and study.schedule:
        design = False
        warnings.warn(
            f"The study names the schedule {study.schedule}, which is played and not designed "
            "again; remove that key for a new design",
            stacklevel=3,
        )
    out = Path(study.out) if study.out else None
    if out:
        check_folder(out, results.FILE_NAMES, study.overwrite)
    checkpoint = Checkpoint(out / _CHECKPOINT, overwrite=study.overwrite) if out else None
    if checkpoint and checkpoint.path.exists():
        notify("note", f"Found {checkpoint.path}, from which the same run resumes.")
    with reporting(progress):
        bench = Workbench(study)
        if design:
            found = solve(bench.problem(), progress, notify, checkpoint)
            job = Job(found.result, found.messages, found.interrupted)
            simulation = found.best.simulation
        else:
            plan = plan_for(bench.study, simulation := bench.simulation())
            job = Job(run_plan(bench, simulation, plan, notify, checkpoint, progress=progress))
        study, result = bench.study, job.result
        result.details.update(title=study.title, inputs=study.model_dump(), given=study.given())
        result.details["emittances"] = bench.emittances(simulation)
        if (study.tolerance or (out and design)) and not job.interrupted:
            plain: Any = in_ring(study, result.ring.revolution_frequency)
            if not _add_tolerances(result, simulation, plain.ripple_period, notify):
                job = job._replace(interrupted=design)
        if out:
            add_files = partial(_add_files, bench=bench, result=result)
            results.save_result(result, out, overwrite=study.overwrite, add_files=add_files)
    if checkpoint and result.sees_losses and not job.interrupted:
        checkpoint.remove()
    return job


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
    limits, sample = bench.limits(ring.revolution_frequency), Sample(particles, plain.seed)
    options = {"refuse_unfitted": True, "stride": plain.stride} | options
    result = verified(simulation, plan, limits, sample, errors_of(plain)[1], checkpoint, **options)
    result.details.update(said)
    if gap := result.details.get("model_gap"):
        notify("note", gap)
    return result


def _add_tolerances(
    result: Result, simulation: Simulation, period: float | None, notify: Notify
) -> bool:
    """False after Ctrl-C."""
    try:
        curves = tolerances(simulation, result.schedule, ripple_period=period)
        result.details["tolerance"] = {name: curve._asdict() for name, curve in curves.items()}
        result.details["tolerance_bands"] = {name: curve.band for name, curve in curves.items()}
        result.details["tolerance_worst"] = {name: curve.worst for name, curve in curves.items()}
    except (NlcoolError, KeyboardInterrupt) as error:  # The run must not go down with its appendix.
        notify("warning", f"There is no tolerance report: {str(error) or 'it was interrupted'}")
        return not isinstance(error, KeyboardInterrupt)
    return True


def _add_files(stage: Path, bench: Workbench, result: Result) -> None:
    from .. import plots  # Matplotlib is slow to import.

    _save_rerun(stage, bench, result)
    if curves := result.details.get("tolerance"):
        bands = result.details["tolerance_bands"]
        headings = ("size", "ratio", "lost_share", "ratio_error")
        rows = (
            (n, *row) for n, c in curves.items() for row in zip(*c.values(), bands[n], strict=True)
        )
        write_records(stage / "tolerance.csv", ("disturbance", *headings), rows)
    if bench.study.animate:
        plots.animate(result, stage / "animation.gif")


def _save_rerun(stage: Path, bench: Workbench, result: Result) -> None:
    """A study.toml that repeats the run from the folder's own files."""
    study, lattice, settings = bench.study, bench.lines.lattice, dict(result.settings)
    is_fixed = result.schedule.origin.get("kind") == "waveform"
    values = study.updated({"schedule": "waveform.csv" if is_fixed else "schedule.json"}).given()
    values["set"] = study.set | settings
    values |= {"model": result.model, "sideband": result.sideband}
    values["lattice"] = lattice.save_in(stage, bench.lines.thick(settings))
    dropped = {"out", "overwrite", "threads", "free", "max_tune_move", "band"}
    if lattice.format == "madx" and not lattice.text:  # The ring that came of a job.
        dropped |= {"set", "line", "particle", "p0c"}
    if curve := result.ring.tune_curve:
        write_table(stage / "tune_curve.csv", [{"turn": curve.turns, "tune_shift": curve.shifts}])
        values["tune_curve"] = "tune_curve.csv"
    if study.beam in KINDS:
        values["particles"] = None if result.grew else len(result.points_before)
        values["seed"] = result.details.get("sample_seed", study.seed)
    else:
        values |= {"beam": "beam.h5", "omega2": result.ring.omega2}
        dropped |= {"columns", "beam_turn", "particles"}
        if result.collimation:
            values |= {"emittance": result.collimation.emittance, "nemitt": None}
    save_study(
        Study.of({k: x for k, x in values.items() if k not in dropped}), stage / "study.toml"
    )
