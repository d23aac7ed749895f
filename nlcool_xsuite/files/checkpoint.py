"""A file from which a run through a lattice goes on after it was stopped."""

import time
from pathlib import Path

import xtrack as xt

from ..base import checks
from ..base.atomic import staged_file
from ..base.exceptions import FileError
from ..tracking.recording import History
from . import hdf5


class Checkpoint:
    """A file in which `Simulation.run` saves its state, so that a run can go on after a stop.

    The same run, started again, ends with the same particles as one that was never stopped.
    Through maps it may end with only the same statistics.

    Args:
        path: The HDF5 file.
        interval: The time between saves [s]. By default 30.
        overwrite: Whether to start afresh if the file is damaged, or belongs to another run. By
            default False, which makes that an error.
    """

    def __init__(self, path: str | Path, interval: float = 30.0, overwrite: bool = False) -> None:
        self.path, self._overwrite = Path(path), overwrite
        self._interval = checks.non_negative("interval", interval)
        self._last = time.monotonic()

    def is_due(self) -> bool:
        """Internal: whether it is time to save again."""
        return time.monotonic() - self._last >= self._interval

    def part(self, kind: str, number: int) -> "Checkpoint":
        """Internal: for a further sample or attempt of the same job, in a file beside this one."""
        path = self.path.with_suffix(f".{kind}{number}{self.path.suffix}")
        return Checkpoint(path, self._interval, self._overwrite) if number else self

    def remove(self) -> None:
        """Delete the file, and those of further samples and attempts beside it."""
        for kind in ("sample", "attempt", "elements"):
            for part in self.path.parent.glob(f"{self.path.stem}.{kind}[0-9]*{self.path.suffix}"):
                part.unlink()
        self.path.unlink(missing_ok=True)

    def save(self, key: str, turn: int, particles: xt.Particles, history: History) -> None:
        """Internal: write the state of the run that has this key."""
        with (
            staged_file(self.path, overwrite=True) as staged,
            hdf5.writing(staged, "checkpoint") as file,
        ):
            file.attrs.update(key=key, turn=turn)
            hdf5.write_particles(file, "particles", particles)
            hdf5.write_group(file, "history", history._asdict())
        self._last = time.monotonic()

    def load(self, key: str | None = None) -> tuple[int, xt.Particles, History] | None:
        """Read the state that was last saved.

        Args:
            key: The digest of the run that the file must belong to. By default any will do.

        Returns:
            The turn, the particles and the history so far, or None if nothing was saved.
        """
        if not self.path.exists():
            return None
        try:
            with hdf5.reading(self.path, "checkpoint") as file:
                if key not in (None, file.attrs["key"]):
                    raise FileError(f"{self.path} belongs to another run, which it can finish")
                particles = hdf5.read_particles(file["particles"])
                return int(file.attrs["turn"]), particles, hdf5.read_history(file)
        except FileError as error:
            if self._overwrite:
                return None
            raise FileError(
                f"{error}; ask to overwrite it (--overwrite), or put the output elsewhere"
            ) from None
