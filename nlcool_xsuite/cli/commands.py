"""The commands, and how their errors reach the user."""

import gc
import json
import sys
import warnings
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
import xobjects as xo

from ..base import units
from ..base.atomic import check_folder, staged_file
from ..base.exceptions import CoolingError, InputError, NlcoolError
from ..base.progress import progress_bar
from ..files.results import load_result
from ..files.signals import described, save_signal
from ..scan.run import run_scan
from ..study.inspecting import ASIDES, findings
from ..study.jobs import Job, carry_out
from ..study.keys import Study
from ..study.shooting import take_shot
from . import report
from .options import study_command

_FAILS, _INTERRUPTED = 3, 130
_INSPECTION = "inspection.txt"
_COMMON = ("ring", "beam", "goal", "kicker", "errors", "tracking")

app = typer.Typer(
    help="Cool a kicked beam, or clean a halo, with a swept AC dipole.",
    epilog="Example: nlcool design --lattice fodo --kick 10sigma --nemitt 0.2um --turns 20000",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"nlcool {version('nlcool_xsuite')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    """Only holds the flag."""


def _command(example: str) -> Any:
    return app.command(
        epilog=f"Example: nlcool {example}", context_settings={"allow_extra_args": True}
    )


@_command("run --lattice fodo --kick 8mm --protocol C --t1 20ms --out first")
@study_command(*_COMMON, "schedule", "report", "output")
def run(study: Study) -> None:
    """Track one schedule and report."""
    _carry_out(study, design=False)


@_command("inspect --lattice ring.seq --lattice optics.str --thin --kick 6sigma --nemitt 2.5um")
@study_command(*_COMMON, "schedule", "design", "output")
def inspect(study: Study) -> None:
    """Tell whether and how a ring can serve a beam, without the long run."""
    if study.out:
        check_folder(Path(study.out), [_INSPECTION], study.overwrite)
    said = []
    with progress_bar():
        for label, text in findings(study):
            is_aside = label in ASIDES
            said.append(report.notify(label, text) if is_aside else report.show([(label, text)]))
    if study.out:
        with staged_file(Path(study.out, _INSPECTION), study.overwrite) as staged:
            staged.write_text("".join(said), encoding="utf-8")


@_command("design --lattice fodo --kick 10sigma --nemitt 0.2um --max-kick 10urad --out plan")
@study_command(*_COMMON, "design", "report", "output")
def design(study: Study) -> None:
    """Find the best schedule, then verify and report as run does."""
    _carry_out(study, design=True)


@_command("shot plan --pickup record.csv --out next")
@study_command("shot", *_COMMON, "design", "report", "output")
def shot(study: Study) -> None:
    """Fit the real ring to a shot's records, and design the next pulse for it."""
    with progress_bar() as progress:
        _, job = take_shot(study, progress, report.notify, report.show)
    _close(study, job)


@_command("scan --lattice fodo --model resonant --vary set.kof=20:80:4 --out grid")
@study_command(*_COMMON, "schedule", "design", "scan", "output")
def scan(study: Study) -> None:
    """Run a grid of cases. The same command resumes one that was stopped."""
    with progress_bar() as progress:
        table = run_scan(study, progress=progress)
    report.show_scan(table, study.out)
    if all(table.columns["error"]):
        raise CoolingError(f"every case failed, the first because {table.columns['error'][0]}")


@app.command(epilog="Example: nlcool export plan --signal signal.csv")
def export(
    folder: Annotated[Path, typer.Argument(metavar="RESULT", help="What run or design wrote.")],
    exciter: Annotated[Path | None, typer.Option(help="Write a stock xt.Exciter as JSON.")] = None,
    signal: Annotated[
        Path | None, typer.Option(help="Write a .csv or .npy in s, T·m and Hz.")
    ] = None,
    samples_per_turn: Annotated[int | None, typer.Option(help="By default enough.")] = None,
    bunch_length: Annotated[
        str | None, typer.Option(help="In m, end to end. It makes the Exciter much smaller.")
    ] = None,
    overwrite: Annotated[bool, typer.Option(help="Replace existing files.")] = False,
) -> None:
    """Write a result's drive for a colleague's Xsuite, or for a signal generator."""
    if not (targets := [path for path in (exciter, signal) if path]):
        raise InputError("nothing to export; give --exciter FILE.json or --signal FILE.csv")
    for path in targets:
        check_folder(path.parent, [path.name], overwrite)
    waveform = load_result(folder).waveform
    if signal:
        report.notify("note", described(waveform, signal, samples_per_turn))
    if exciter:
        stored = waveform.exciter(samples_per_turn, _metres(bunch_length)).to_dict()
        with staged_file(exciter, overwrite) as staged:
            staged.write_text(json.dumps(stored, cls=xo.JEncoder))
    if signal:
        with staged_file(signal, overwrite) as staged, progress_bar() as progress:
            save_signal(waveform, staged, samples_per_turn, progress)
    report.show([("Written", ", ".join(map(str, targets)))])


def _metres(text: str | None) -> float | None:
    if text is None:
        return None
    with suppress(ValueError):
        if (length := units.parse(text)) and length.unit in ("", "m"):
            return length.value
    raise InputError(f"bunch_length cannot be {text!r}: it must be a length, such as 0.5 or 50cm")


def _carry_out(study: Study, design: bool) -> None:
    with progress_bar() as progress:
        job = carry_out(study, design, progress, report.notify)
    _close(study, job)


def _close(study: Study, job: Job) -> None:
    result, messages, interrupted, out = job
    report.show([*result.rows(), ("Output", str(out or "") or "none; give --out DIR to keep it")])
    for message in messages:
        report.notify("note", message)
    if np.isnan(result.cooling_ratio) and not study.strict:
        raise CoolingError(
            "every particle was lost, since the drive took the beam beyond the dynamic or "
            "physical aperture; take a smaller action or a weaker drive"
        )
    if interrupted:
        raise typer.Exit(_INTERRUPTED)
    if study.strict and result.verdict == "fails":
        raise typer.Exit(_FAILS)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    report.notify("warning", str(message))


def main() -> None:
    """Run the command line. A user's mistake ends in one line and the exit code 1."""
    gc.freeze()  # Otherwise the collector spends a second on Xsuite's modules.
    gc.set_threshold(100_000)  # And a tenth of its time on the elements of a large ring.
    warnings.showwarning = _show_warning
    try:
        app(prog_name="nlcool")
    except NlcoolError as error:
        report.notify("error", str(error))
        sys.exit(1)
    except MemoryError:
        report.notify("error", "out of memory; take fewer particles or a longer stride")
        sys.exit(1)
