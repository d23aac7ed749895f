"""Named arrays, from NumPy's files and from Parquet."""

import zipfile
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

import numpy as np

from ...base import checks, limits
from ...base.exceptions import FileError, NlcoolError, one_line
from ..extras import optional
from ..tables import split_headings
from ..text import refuse_if_large
from .columns import LAYOUT, Columns


def named_columns(arrays: Mapping[str, np.ndarray], path: Path) -> Columns:
    """The known ones, flat and in SI units. A single number stands for a whole column."""
    values = list(arrays.values())
    columns = LAYOUT.resolve(list(arrays), str(path))
    shapes = {values[c.index].shape for c in columns if values[c.index].size > 1} or {(1,)}
    if len(shapes) > 1:
        raise FileError(f"{path}: its arrays differ in length; give one value a particle")
    (shape,) = shapes
    checks.count(f"the number of particles in {path}", np.prod(shape), limits.MAX_PARTICLES)
    if sum(size > 1 for size in shape) > 1 and "turn" not in [c.name for c in columns]:
        raise FileError(
            f"{path} holds arrays of shape {shape}, as of many turns; add at_turn, or save one turn"
        )
    return {
        c.name: np.broadcast_to(values[c.index], shape).astype(float, casting="same_kind").ravel()
        * c.factor
        for c in columns
    }


def read_numpy(data: bytes, path: Path, headings: str | None) -> Columns:
    try:
        if zipfile.is_zipfile(BytesIO(data)):
            with zipfile.ZipFile(BytesIO(data)) as archive:
                refuse_if_large(path, sum(member.file_size for member in archive.infolist()))
            with np.load(BytesIO(data), allow_pickle=False) as stored:
                arrays = dict(stored)
        else:
            arrays = {"": np.load(BytesIO(data), allow_pickle=False)}
        if len(arrays) == 1:
            arrays = _name_columns(next(iter(arrays.values())), headings, path)
        return named_columns(arrays, path)
    except NlcoolError:
        raise
    except (OSError, ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        raise FileError(
            f"{path} is not a NumPy file of plain numbers ({one_line(error)})"
        ) from None


def read_parquet(data: bytes, path: Path) -> Columns:
    parquet = optional("pyarrow.parquet", "formats", f"reading {path}")
    try:
        file = parquet.ParquetFile(BytesIO(data))
        checks.count(f"the number of rows in {path}", file.metadata.num_rows, limits.MAX_PARTICLES)
        table = file.read()
        return named_columns({name: table[name].to_numpy() for name in table.column_names}, path)
    except NlcoolError:
        raise
    except (OSError, ValueError, TypeError) as error:
        raise FileError(
            f"{path} is not a Parquet file of plain numbers ({one_line(error)})"
        ) from None


def _name_columns(table: np.ndarray, headings: str | None, path: Path) -> dict[str, np.ndarray]:
    if table.dtype.names:
        return {name: table[name] for name in table.dtype.names}
    names = split_headings(headings or "")
    if table.ndim != 2 or len(names) not in table.shape or not names:
        raise FileError(
            f"{path} holds an array of shape {table.shape} with no names for its columns; "
            "give one for each with columns, such as 'x[m] px[rad]'"
        )
    return dict(zip(names, table.T if table.shape[1] == len(names) else table, strict=True))
