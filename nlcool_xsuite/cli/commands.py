"""The commands, and how their errors reach the user."""

import gc
import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
import xobjects as xo

from ..base.atomic import check_folder, staged_file
from ..base.exceptions import CoolingError, InputError, NlcoolError
from ..base.progress import progress_bar
from ..designer.inspection import inspect as inspect_schedule
from ..files.results import load_result
from ..files.tables import write_table
from ..scan.run import run_scan
from ..study.jobs import run_study
from ..study.keys import Study
from ..study.preparation import resolved, schedule_for, set_up
from . import report
from .options import study_command

_INTERRUPTED = 130
_INSPECTION = "inspection.txt"
_COMMON = ("ring", "beam", "tracking")

app = typer.Typer(
    help="Cool an annular beam with a swept AC dipole.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command()
@study_command(*_COMMON, "schedule", "report", "output")
def run(study: Study) -> None:
    """Track one schedule and report."""
    _carry_out(study, design=False)


@app.command()
@study_command(*_COMMON, "schedule", "output")
def inspect(study: Study) -> None:
    """Tell whether and how a ring can cool a beam, without the long run."""
    if study.out:
        check_folder(Path(study.out), [_INSPECTION], study.overwrite)
    study = resolved(study)
    setup = set_up(study)
    simulation = setup.simulation
    text = report.show(report.ring_rows(simulation.ring))
    schedule = schedule_for(study, simulation)
    inspection = inspect_schedule(simulation, schedule, study.particles)
    text += report.show(report.inspection_rows(simulation, schedule, inspection))
    for kind, sentences in (("note", setup.notes), ("warning", inspection.warnings)):
        text += "".join(report.notify(kind, sentence) for sentence in sentences)
    if study.out:
        with staged_file(Path(study.out, _INSPECTION), study.overwrite) as staged:
            staged.write_text(text, encoding="utf-8")


@app.command()
@study_command(*_COMMON, "design", "report", "output")
def design(study: Study) -> None:
    """Find the best schedule, then verify and report as run does."""
    _carry_out(study, design=True)


@app.command()
@study_command(*_COMMON, "schedule", "design", "scan", "output")
def scan(study: Study) -> None:
    """Run a grid of cases. The same command resumes one that was stopped."""
    with progress_bar() as progress:
        table = run_scan(study, progress=progress)
    report.show_scan(table, study.out)
    if all(table.columns["error"]):
        raise CoolingError(f"every case failed, the first because {table.columns['error'][0]}")


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="RESULT", help="What run or design wrote.")],
    exciter: Annotated[Path | None, typer.Option(help="Write a stock xt.Exciter as JSON.")] = None,
    signal: Annotated[Path | None, typer.Option(help="Write a CSV in s, T·m and Hz.")] = None,
    samples_per_turn: Annotated[int | None, typer.Option(help="By default enough.")] = None,
    bunch_length: Annotated[
        float | None, typer.Option(help="In m, end to end. It makes the Exciter much smaller.")
    ] = None,
    overwrite: Annotated[bool, typer.Option(help="Replace existing files.")] = False,
) -> None:
    """Write a result's drive for a colleague's Xsuite, or for a signal generator."""
    if not (targets := [path for path in (exciter, signal) if path]):
        raise InputError("nothing to export; give --exciter FILE.json or --signal FILE.csv")
    for path in targets:
        check_folder(path.parent, [path.name], overwrite)
    waveform = load_result(folder).waveform
    if exciter:
        stored = waveform.exciter(samples_per_turn, bunch_length).to_dict()
        with staged_file(exciter, overwrite) as staged:
            staged.write_text(json.dumps(stored, cls=xo.JEncoder))
    if signal:
        with staged_file(signal, overwrite) as staged:
            write_table(staged, waveform.signal_pieces(samples_per_turn))
    report.show([("Written", ", ".join(map(str, targets)))])


def _carry_out(study: Study, design: bool) -> None:
    with progress_bar() as progress:
        result = run_study(study, design=design, progress=progress, notify=report.notify)
    report.show(report.result_rows(result, study.out))
    account = result.details.get("design", {})
    for message in account.get("messages", ()):
        report.notify("note", message)
    if np.isnan(result.cooling_ratio):
        raise CoolingError(
            "every particle was lost, since the drive took the beam beyond the dynamic or "
            "physical aperture; take a smaller action or a weaker drive"
        )
    if account.get("interrupted"):
        raise typer.Exit(_INTERRUPTED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    report.notify("warning", str(message))


def main() -> None:
    """Run the command line. A user's mistake ends in one line and the exit code 1."""
    gc.freeze()  # Otherwise the collector spends a second on Xsuite's modules.
    warnings.showwarning = _show_warning
    try:
        app(prog_name="nlcool")
    except NlcoolError as error:
        report.notify("error", str(error))
        sys.exit(1)
    except MemoryError:
        report.notify("error", "out of memory; take fewer particles or a longer stride")
        sys.exit(1)
