"""`run_scan`: hand out the batches, keep what comes back, and write the table."""

import hashlib
import socket
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

from ..base.atomic import check_folder, staged_folder
from ..base.exceptions import BackendError, one_line
from ..base.progress import Progress, silent
from ..beams.kinds import KINDS
from ..files.lattices import built_in_name, read_lattice
from ..files.schedules import load_schedule, save_schedule
from ..files.text import read_bytes
from ..simulation.simulation import Simulation
from ..study.file import map_paths, save_study
from ..study.keys import Study
from .cases import Grid, Outcome, failure, run_batch
from .journal import Journal
from .table import FILE_NAMES, ScanTable

Batch = dict[int, dict[str, Any]]

_CONNECT_SECONDS = 2
_BATCHES_IN_FLIGHT = 4096


def run_scan(study: Study, *, client: Any = None, progress: Progress = silent) -> ScanTable:
    """Run every case of `study.vary`. A case that sets `turns` is designed.

    With `study.out`, a scan that was stopped goes on from its finished cases.

    Args:
        client: A `distributed.Client`, in place of `study.scheduler`. It is left open.
    """
    study = map_paths(study, lambda name: str(Path(name).absolute()))
    grid, out = Grid(study), Path(study.out) if study.out else None
    if out:
        check_folder(out, FILE_NAMES, study.overwrite)
    key = _fingerprint(study, grid)
    journal = Journal(out, key) if out else None
    outcomes = journal.load() if journal else {}
    batches = _batches(grid, (case for case in range(grid.size) if case not in outcomes))
    with ExitStack() as stack:
        if client is None and study.scheduler:
            client = stack.enter_context(_connect(study.scheduler))
        progress("Scanning", len(outcomes), grid.size, "")
        for finished in _on_dask(client, grid, batches) if client else _locally(grid, batches):
            if journal:
                journal.add(finished)
            outcomes |= finished
            progress("Scanning", len(outcomes), grid.size, "")
    table = ScanTable.of(grid, outcomes)
    if out and journal:
        from .figure import scan_figure  # Matplotlib is slow to import.

        with staged_folder(out, FILE_NAMES, study.overwrite) as stage:
            table.write(stage)
            scan_figure(table, study.title).savefig(stage / "scan.png")
            _save_rerun(study, stage)
        journal.path.unlink(missing_ok=True)
    return table


def _save_rerun(study: Study, folder: Path) -> None:
    """A study.toml with copies of its input files. Files along an axis keep their full paths."""
    changes: dict[str, Any] = {"out": None, "overwrite": False, "scheduler": None}
    # A built-in ring keeps its name, which also stands for its default action and slicing.
    if not built_in_name(study.lattice):
        changes["lattice"] = read_lattice(study.lattice).save_in(folder)
    if study.schedule:
        save_schedule(load_schedule(study.schedule), folder / "schedule.json")
        changes["schedule"] = "schedule.json"
    if study.beam not in KINDS:
        name = f"particles{Path(study.beam).suffix.lower()}"
        changes["beam"] = name if name in FILE_NAMES else "particles.txt"
        (folder / changes["beam"]).write_bytes(read_bytes(Path(study.beam)))
    save_study(study.updated(changes), folder / "study.toml")


def _fingerprint(study: Study, grid: Grid) -> str:
    """A digest of all that decides the table, with the contents of the input files."""
    digest = hashlib.sha256(
        (grid.base.model_dump_json(exclude={"threads"}) + repr(grid.axes)).encode()
    )
    digest.update(read_lattice(study.lattice).text.encode())
    for name in (study.beam, study.schedule):
        if name and name not in KINDS:
            digest.update(read_bytes(Path(name)))
    return digest.hexdigest()


def _batches(grid: Grid, cases: Iterator[int]) -> Iterator[Batch]:
    while batch := {case: grid.changes(case) for case in islice(cases, grid.batch_size())}:
        yield batch


def _locally(grid: Grid, batches: Iterator[Batch]) -> Iterator[dict[int, Outcome]]:
    setups: dict[str, Simulation] = {}
    return (run_batch(grid.base, batch, setups) for batch in batches)


def _on_dask(client: Any, grid: Grid, batches: Iterator[Batch]) -> Iterator[dict[int, Outcome]]:
    """Dask itself gives the batch of a lost worker to another."""
    from distributed import KilledWorker, as_completed

    base = grid.base.updated({"threads": grid.base.threads or 1})
    running, queue = {}, as_completed(loop=client.loop)

    def submit(some: Iterator[Batch] | list[Batch]) -> None:
        for batch in some:
            future = client.submit(run_batch, base, batch, pure=False)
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
                    yield dict.fromkeys(batch, failure(error))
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
