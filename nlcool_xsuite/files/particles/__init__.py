"""A user's particles, from any of the formats in docs/files.md."""

from pathlib import Path

import numpy as np
import xtrack as xt

from ...backend import raw
from ...base import checks, limits
from ...base.exceptions import FileError
from ...ring.guards import check_line
from .. import hdf5
from ..foreign import refuse_by_suffix, refuse_foreign
from ..tables import parse_table
from ..text import decode, is_file, is_json, read_bytes
from . import arrays, codes, xsuite
from .columns import LAYOUT, Source, from_columns

_HDF5, _PARQUET = b"\x89HDF", b"PAR1"


def load_particles(
    path: str | Path, line: xt.Line, columns: str | None = None, *, turn: int | None = None
) -> xt.Particles:
    """Read particles that stand at the start of a line. The manual lists the formats and units.

    Args:
        path: A file, or a result's folder for the survivors of its run.
        line: The ring, with a reference particle.
        columns: The headings, as in "x[mm] px[mrad]", for a file that has none. By default the
            file's own.
        turn: Which to take from a file with many turns. By default the last, and a warning says so.

    Returns:
        The particles.
    """
    check_line(line)
    path, source = Path(path), Source(Path(path), line, turn)
    if is_result(path):
        stored = path / "beam.h5"
        with hdf5.reading(stored, "beam", read_bytes(stored)) as file:
            return _survivors(xsuite.for_line(hdf5.read_particles(file["after"]), source), path)
    refuse_by_suffix(path)
    data, suffix = read_bytes(path), path.suffix.lower()
    if data.startswith(_HDF5) or suffix in (".h5", ".hdf5"):
        if codes.is_openpmd(data):
            return from_columns(codes.read_openpmd(data, source), source)
        with hdf5.reading(path, "beam", data) as file:
            return xsuite.for_line(hdf5.read_particles(file["before"]), source)
    if suffix in (".npy", ".npz"):
        return from_columns(arrays.read_numpy(data, path, columns), source)
    if data.startswith(_PARQUET):
        return from_columns(arrays.read_parquet(data, path), source)
    refuse_foreign(path, data)
    if data.startswith(b"SDDS"):
        return from_columns(codes.read_sdds(data, source), source)
    size = data.count(b"\n")
    checks.count(f"the number of lines in {path}", size, limits.MAX_PARTICLES, minimum=0)
    text, _ = decode(data, path)
    if is_json(text):
        return xsuite.read_json(text, source)
    if codes.is_pyorbit(text):
        return from_columns(codes.read_pyorbit(text, source), source)
    return from_columns(parse_table(text, path, LAYOUT, columns), source)


def is_result(path: Path) -> bool:
    return is_file(path / "beam.h5")


def _survivors(particles: xt.Particles, path: Path) -> xt.Particles:
    slots = raw.by_id(particles)
    slots = slots[raw.read(particles, "state")[slots] > 0]
    if not len(slots):
        raise FileError(f"{path}: no particle survived that run; nothing to go on with")
    survivors = raw.subset(particles, slots)
    raw.write(survivors, {"at_turn": np.zeros(len(slots))})
    return survivors
