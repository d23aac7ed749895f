"""Carrying out a study: the run or the design, and its output folder."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..base.atomic import check_folder
from ..base.exceptions import NlcoolError
from ..base.progress import Progress, reporting, silent
from ..beams.kinds import KINDS
from ..designer.choosing import Choice
from ..designer.design import turns_for
from ..designer.planning import next_choice
from ..designer.remarks import warnings_about
from ..designer.tolerance import tolerances
from ..files import results
from ..files.checkpoint import Checkpoint
from ..files.tables import write_records, write_table
from ..simulation.neglected import doubt, neglected
from ..simulation.result import Result
from .file import save_study
from .keys import Study
from .preparation import Setup, Workbench, design_in, in_ring, schedule_for
from .resolving import resolved

Notify = Callable[[str, str], object]
"""Called with "note" or "warning", and a sentence."""

_CHECKPOINT = "checkpoint.h5"


def run_study(
    study: Study,
    *,
    design: bool = False,
    progress: Progress = silent,
    notify: Notify = lambda kind, text: None,
) -> Result:
    """What `nlcool run` does, or with `design=True` what `nlcool design` does."""
    out = Path(study.out) if study.out else None
    if out:
        check_folder(out, results.FILE_NAMES, study.overwrite)
    with reporting(progress):
        bench = Workbench(resolved(study))
        choice = bench.choose(progress) if design else None
        study, path = bench.study, out and out / _CHECKPOINT
        while True:
            setup = bench.set_up(choice.settings if choice else {})
            result = _carry_out(study, setup, design, choice, path, progress, notify)
            if not (choice := next_choice(choice, result)):
                break
            notify("note", f"Trying other settings, since {result.details['verdict_reason']}.")
            path = None  # It belongs to the first settings, from which a resumed job starts.
        if study.tolerance or (out and design):
            plain: Any = in_ring(study, result.ring.revolution_frequency)
            _add_tolerances(result, setup, plain.ripple_period, notify)
        if out:
            add_files = partial(_add_files, study=study, setup=setup, result=result)
            results.save_result(result, out, overwrite=study.overwrite, add_files=add_files)
    if out and result.model == "line" and setup.simulation.is_element_by_element:
        (out / _CHECKPOINT).unlink(missing_ok=True)
    return result


def _carry_out(
    study: Study,
    setup: Setup,
    design: bool,
    choice: Choice | None,
    checkpoint_path: Path | None,
    progress: Progress,
    notify: Notify,
) -> Result:
    simulation = setup.simulation
    plain: Any = in_ring(study, simulation.ring.revolution_frequency)
    schedule = None if design else schedule_for(study, simulation)
    turns = schedule.num_turns if schedule else turns_for(simulation, plain.turns)
    missing = setup.omitted + neglected(simulation, setup.thick_line, turns, study.intensity)
    notes = setup.notes + [each.text for each in missing if not each.matters]
    warnings = warnings_about(simulation, schedule) + [
        each.text for each in missing if each.matters
    ]
    for kind, texts in (("note", notes), ("warning", warnings)):
        for text in texts:
            notify(kind, text)
    checkpoint = None
    if checkpoint_path and simulation.is_element_by_element and (study.verify or not design):
        checkpoint = Checkpoint(checkpoint_path, overwrite=study.overwrite)
        if checkpoint.path.exists():
            notify("note", f"Found {checkpoint.path}, from which the same run resumes.")

    options: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint}
    if schedule is None:
        result = design_in(study, simulation, choice, **options).result
    else:
        particles = simulation.particles(study.particles, study.seed, turns)
        result = simulation.run(schedule, particles, stride=plain.stride, **options)
    doubt(result, missing)
    result.details.update(title=study.title, notes=notes, warnings=warnings)
    result.details.update(inputs=study.model_dump(), given=study.given())
    result.details["emittances"] = setup.emittances
    return result


def _add_tolerances(result: Result, setup: Setup, period: float | None, notify: Notify) -> None:
    try:
        curves = tolerances(setup.simulation, result.schedule, ripple_period=period)
        result.details["tolerance"] = {name: curve._asdict() for name, curve in curves.items()}
    except NlcoolError as error:  # The run itself must not go down with its appendix.
        notify("warning", f"There is no tolerance report: {error}")


def _add_files(stage: Path, study: Study, setup: Setup, result: Result) -> None:
    from .. import plots  # Matplotlib is slow to import.

    _save_rerun(stage, study, setup, result)
    if curves := result.details.get("tolerance"):
        rows = ((name, *row) for name, c in curves.items() for row in zip(*c.values(), strict=True))
        write_records(stage / "tolerance.csv", ("disturbance", "size", "ratio", "lost_share"), rows)
    if study.animate:
        plots.animate(result, stage / "animation.gif")


def _save_rerun(stage: Path, study: Study, setup: Setup, result: Result) -> None:
    """A study.toml that repeats the run from the folder's own files."""
    values = study.updated({"schedule": "schedule.json"}).given()
    values["set"] = study.set | {k[4:]: x for k, x in result.details.get("settings", {}).items()}
    values |= {"model": result.model, "sideband": result.sideband}
    values["lattice"] = setup.lattice.save_in(stage, setup.thick_line)
    dropped = {"out", "overwrite", "threads", "free", "band"}
    if setup.lattice.format == "madx" and not setup.lattice.text:  # The ring that came of a job.
        dropped |= {"set", "line", "particle", "p0c"}
    if curve := result.ring.tune_curve:
        write_table(stage / "tune_curve.csv", [{"turn": curve.turns, "tune_shift": curve.shifts}])
        values["tune_curve"] = "tune_curve.csv"
    if study.beam in KINDS:
        values["particles"] = len(result.points_before)
    else:
        values |= {"beam": "beam.h5", "omega2": result.ring.omega2}
        dropped |= {"columns", "beam_turn", "particles"}
        if result.collimation:
            values |= {"emittance": result.collimation.emittance, "nemitt": None}
    save_study(
        Study.of({k: x for k, x in values.items() if k not in dropped}), stage / "study.toml"
    )
