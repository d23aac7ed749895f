"""`run_scan`: hand out the batches, keep what comes back, and write the table."""

import pickle
import socket
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from ..base.atomic import check_folder, staged_folder
from ..base.exceptions import BackendError, one_line
from ..base.progress import Progress, silent
from ..drive.schedule import Schedule
from ..files.lattices import built_in_name, read_lattice
from ..files.schedules import load_pulse, save_schedule
from ..files.text import is_file, read_bytes, read_once
from ..study.file import is_path, map_paths, save_study
from ..study.idle import tell_idle
from ..study.keys import Study
from .batches import Setups, failure, is_final, run_batch
from .cases import Grid, Row
from .inputs import Inputs
from .journal import Journal
from .table import FILE_NAMES, ScanTable

Batch = dict[int, dict[str, Any]]

_CONNECT_SECONDS = 2
_BATCHES_IN_FLIGHT = 4096


def run_scan(study: Study, *, client: Any = None, progress: Progress = silent) -> ScanTable:
    """Run every case of a grid, as `nlcool scan` does.

    A saved pulse is played in every case as it was saved. Without a `schedule`, a case with `turns`
    or `max_turns` is designed. With `study.out`, a scan that was stopped goes on where it was.

    Args:
        study: With the grid's axes in `vary`.
        client: A Dask `distributed.Client`, which is left open. By default that of
            `study.scheduler`, or else the cases run here.
        progress: Called with a stage's name, the work done, the work in all, and a remark. By
            default nothing is shown.

    Returns:
        A table with a row for each case. Its `columns` are those of scan.csv by name, and it also
        has the `axes`, the `schedules` and the `final_action_quantiles` [m].
    """
    study = map_paths(study, lambda name: str(Path(name).absolute()))
    grid, out = Grid(study), Path(study.out) if study.out else None
    tell_idle(study, "scan")
    if out:
        check_folder(out, FILE_NAMES, study.overwrite)
    inputs = Inputs.of(study, grid)
    journal = Journal(out, inputs.key) if out else None
    outcomes = journal.load() if journal else {}
    batches = _batches(grid, (case for case in range(grid.size) if case not in outcomes))
    with ExitStack() as stack:
        if client is None and study.scheduler:
            client = stack.enter_context(_connect(study.scheduler))
        progress("Scanning", len(outcomes), grid.size, "")
        for finished in _on_dask(client, inputs, batches) if client else _locally(inputs, batches):
            if journal:
                journal.add({case: each for case, each in finished.items() if is_final(each)})
            outcomes |= finished
            progress("Scanning", len(outcomes), grid.size, "")
    table = ScanTable.of(grid, outcomes)
    if out and journal:
        from .figure import scan_figure  # Matplotlib is slow to import.

        with staged_folder(out, FILE_NAMES, study.overwrite) as stage, read_once(inputs.files):
            table.write(stage)
            scan_figure(table, study.title).savefig(stage / "scan.png")
            _save_rerun(study, stage)
        if pending := sum(not is_final(each) for each in outcomes.values()):
            warnings.warn(
                f"{pending} cases failed for want of something on this machine; once that is "
                "mended, the same scan with --overwrite runs only those",
                stacklevel=2,
            )
        else:
            journal.path.unlink(missing_ok=True)
    return table


def _save_rerun(study: Study, folder: Path) -> None:
    """A study.toml with copies of its input files. Files along an axis keep their full paths."""
    changes: dict[str, Any] = {"out": None, "overwrite": False, "scheduler": None}
    # A built-in ring keeps its name, which also stands for its default action and slicing.
    if not built_in_name(study.lattice):
        changes["lattice"] = read_lattice(study.lattice).save_in(folder) or study.lattice
    if study.schedule and isinstance(pulse := load_pulse(Path(study.schedule)), Schedule):
        save_schedule(pulse, folder / "schedule.json")
        changes["schedule"] = "schedule.json"
    elif study.schedule:
        (folder / "waveform.csv").write_bytes(read_bytes(Path(study.schedule)))
        changes["schedule"] = "waveform.csv"
    particles = f"particles{Path(study.beam).suffix.lower()}"
    names = {"beam": particles if particles in FILE_NAMES else "particles.txt"}
    names |= {"detuning": "detuning.tfs", "tune_curve": "tune_curve.txt", "wake": "wake.dat"}
    for key, name in names.items():
        if is_path(key, path := getattr(study, key)) and is_file(Path(path)):
            (folder / name).write_bytes(read_bytes(Path(path)))
            changes[key] = name
    save_study(Study.of(study.given() | changes), folder / "study.toml")


def _batches(grid: Grid, cases: Iterator[int]) -> Iterator[Batch]:
    while batch := {case: grid.changes(case) for case in islice(cases, grid.batch_size())}:
        yield batch


def _locally(inputs: Inputs, batches: Iterator[Batch]) -> Iterator[dict[int, Row]]:
    setups: Setups = {}
    return (run_batch(inputs, batch, setups) for batch in batches)


def _on_dask(client: Any, inputs: Inputs, batches: Iterator[Batch]) -> Iterator[dict[int, Row]]:
    """Dask itself gives the batch of a lost worker to another."""
    from distributed import KilledWorker, as_completed

    # As a task, the files go to each worker once, and come again if a worker is lost.
    base = inputs.base.updated({"threads": inputs.base.threads or 1})
    shared = client.submit(pickle.loads, pickle.dumps(replace(inputs, base=base)), pure=False)
    running, queue = {}, as_completed(loop=client.loop)

    def submit(some: Iterator[Batch] | list[Batch]) -> None:
        for batch in some:
            future = client.submit(run_batch, shared, batch, pure=False)
            running[future] = batch
            queue.add(future)

    try:
        submit(islice(batches, _BATCHES_IN_FLIGHT))
        for future in queue:
            batch = running.pop(future)
            try:
                yield future.result()
            except KilledWorker as error:  # One of the cases takes every worker down with it.
                if len(batch) == 1:
                    yield dict.fromkeys(batch, failure(BackendError(one_line(error))))
                else:
                    submit([{case: changes} for case, changes in batch.items()])
            except Exception as error:
                raise BackendError(
                    f"the Dask cluster failed ({one_line(error)}); check that its workers have "
                    "this package, then run the scan again to resume it"
                ) from error
            submit(islice(batches, 1))
    finally:
        for future in running:
            future.release()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port, parse_address
    except ImportError:
        raise BackendError(
            "a scheduler needs Dask; install the extra nlcool_xsuite[dask]"
        ) from None
    try:
        # Dask would keep trying a closed port for its whole time-out.
        if parse_address(address)[0] in ("tcp", "tls"):
            socket.create_connection(get_address_host_port(address), _CONNECT_SECONDS).close()
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"cannot reach the Dask scheduler at {address} ({one_line(error)}); check the address"
        ) from None
