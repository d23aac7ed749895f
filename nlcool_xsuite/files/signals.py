"""A waveform for a signal generator, as text or as one of NumPy's arrays."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..base.progress import Progress
from ..ring.waveform import Columns, Waveform
from .tables import write_table

_RECORD = np.dtype(
    {
        "names": ("time_s", "field_Tm", "amplitude_Tm", "frequency_Hz", "kick_rad"),
        "formats": ("<f8", "<f4", "<f4", "<f8", "<f4"),
    }
)
_TEXT_BYTES = 105
"""Of a row, about."""
_LARGE = 1e8


def described(waveform: Waveform, path: Path, samples_per_turn: int | None) -> str:
    """How large the file will be, and what the field's sign means."""
    rate, count = waveform.signal_size(samples_per_turn)
    size = count * (_RECORD.itemsize if _is_binary(path) else _TEXT_BYTES)
    text = f"{path} will hold {count:,} samples, {rate} to a turn, in about {size / 1e6:,.1f} MB. "
    if size > _LARGE and not _is_binary(path):
        text += "A file that ends in .npy takes a quarter of that, and far less time. "
    is_same = (waveform.plane == "y") == (waveform.rigidity > 0)
    return text + (
        f"Its field_Tm is ∫B{'xy'.replace(waveform.plane, '')} dl, which has the "
        f"{'same sign as' if is_same else 'opposite sign to'} its kick_rad."
    )


def save_signal(
    waveform: Waveform, path: Path, samples_per_turn: int | None, progress: Progress
) -> None:
    _, count = waveform.signal_size(samples_per_turn)

    def pieces() -> Iterator[Columns]:
        done = 0
        for piece in waveform.signal_pieces(samples_per_turn):
            yield piece
            progress("Writing the signal", done := done + len(piece["time_s"]), count, "")

    if not _is_binary(path):
        write_table(path, pieces())
        return
    with path.open("wb") as stream:
        header = {"descr": _RECORD.descr, "fortran_order": False, "shape": (count,)}
        np.lib.format.write_array_header_1_0(stream, header)
        for piece in pieces():
            stream.write(np.rec.fromarrays(list(piece.values()), dtype=_RECORD).tobytes())


def _is_binary(path: Path) -> bool:
    return path.suffix.lower() == ".npy"
