"""A scan's input files, read once before its first case."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..base.exceptions import NlcoolError
from ..files.lattices import read_lattice
from ..files.particles import is_result
from ..files.schedules import load_pulse
from ..files.text import Snapshot, read_bytes, read_once
from ..study.file import is_path
from ..study.keys import Study
from .cases import Grid


@dataclass(frozen=True)
class Inputs:
    base: Study
    files: Snapshot
    key: str
    """A digest of all that decides the table."""

    @staticmethod
    def of(study: Study, grid: Grid) -> "Inputs":
        files: Snapshot = {}
        with read_once(files):
            for key in ("lattice", "beam", "schedule", "detuning", "tune_curve", "wake"):
                if key not in grid.axes:
                    _read(key, getattr(study, key))
                for value in grid.axes.get(key, ()):
                    with suppress(NlcoolError):  # It is that case's error.
                        _read(key, value)
        words = grid.base.model_dump_json(exclude={"threads"}) + repr(grid.axes)
        digest = hashlib.sha256(words.encode())
        for contents in files.values():
            digest.update(hashlib.sha256(contents).digest())
        return Inputs(grid.base, files, digest.hexdigest())


def _read(key: str, value: str | list[str] | None) -> None:
    if key == "lattice":
        read_lattice(value or [])
    elif key == "schedule" and isinstance(value, str):
        load_pulse(Path(value))
    elif isinstance(value, str) and is_path(key, value):
        path = Path(value)
        for each in (path / "beam.h5", path / "summary.json") if is_result(path) else (path,):
            read_bytes(each)
