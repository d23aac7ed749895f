"""Carrying out a study: the run or the design, and its output folder."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..base.atomic import check_folder
from ..base.exceptions import NlcoolError
from ..base.progress import Progress, silent
from ..beams.kinds import KINDS
from ..designer.inspection import cautions
from ..designer.tolerance import tolerances
from ..files import results
from ..files.checkpoint import Checkpoint
from ..files.tables import write_records
from ..simulation.result import Result
from .file import save_study
from .keys import Study
from .preparation import Setup, design_in, resolved, schedule_for, set_up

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
    study = resolved(study)
    setup = set_up(study)
    simulation = setup.simulation
    schedule = None if design else schedule_for(study, simulation)
    warnings = cautions(simulation, schedule)
    for kind, texts in (("note", setup.notes), ("warning", warnings)):
        for text in texts:
            notify(kind, text)
    checkpoint = None
    if out and simulation.is_element_by_element and (study.verify or not design):
        checkpoint = Checkpoint(out / _CHECKPOINT, overwrite=study.overwrite)
        if checkpoint.path.exists():
            notify("note", f"Found {checkpoint.path}, from which the same run resumes.")

    if schedule is None:
        result = design_in(study, simulation, progress=progress, checkpoint=checkpoint).result
    else:
        particles = simulation.particles(study.particles, study.seed)
        result = simulation.run(
            schedule, particles, stride=study.stride, progress=progress, checkpoint=checkpoint
        )
    account = {"title": study.title, "notes": setup.notes, "warnings": warnings}
    result = replace(result, details=result.details | account | {"inputs": study.model_dump()})
    if study.tolerance:
        try:
            curves = tolerances(simulation, result.schedule, ripple_period=study.ripple_period)
            result.details["tolerance"] = {name: curve._asdict() for name, curve in curves.items()}
        except NlcoolError as error:  # The run itself must not go down with its appendix.
            notify("warning", f"There is no tolerance report: {error}")
    if out:
        add_files = partial(_add_files, study=study, setup=setup, result=result)
        results.save_result(result, out, overwrite=study.overwrite, add_files=add_files)
    if checkpoint and result.model == "line":
        checkpoint.path.unlink(missing_ok=True)
    return result


def _add_files(stage: Path, study: Study, setup: Setup, result: Result) -> None:
    from .. import plots  # Matplotlib is slow to import.

    _save_rerun(stage, study, setup, result)
    if curves := result.details.get("tolerance"):
        rows = ((name, *row) for name, c in curves.items() for row in zip(*c.values(), strict=True))
        write_records(stage / "tolerance.csv", ("disturbance", "size", "ratio", "lost_share"), rows)
        plots.tolerance_figure(curves).savefig(stage / "tolerance.png")
    if study.animate:
        plots.animate(result, stage / "animation.gif")


def _save_rerun(stage: Path, study: Study, setup: Setup, result: Result) -> None:
    """A study.toml that repeats the run from the folder's own files."""
    changes: dict[str, Any] = {
        "schedule": "schedule.json",
        "model": result.model,
        "out": None,
        "overwrite": False,
    }
    changes["lattice"] = setup.lattice.save_in(stage)
    if study.beam in KINDS:
        changes["particles"] = len(result.points_before)
    else:
        changes |= {
            "beam": "beam.h5",
            "columns": None,
            "particles": None,
            "omega2": result.ring.omega2,
        }
    save_study(study.updated(changes | {"threads": None}), stage / "study.toml")
