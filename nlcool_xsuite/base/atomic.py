"""Outputs appear whole or not at all, and replace nothing unless asked."""

import fcntl
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .exceptions import FileError

_STAGE = ".nlcool-"


def check_folder(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    """Refuse now what `staged_folder` would refuse after the work is done."""
    with _explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
        for name in names:
            if (folder / name).is_dir():
                raise FileError(f"{folder / name} is a folder; choose another place for the output")
            if (folder / name).exists() and not (folder / names[-1]).exists():
                raise FileError(
                    f"{folder / name} exists and is no part of an earlier output of this kind; "
                    "choose another place"
                )
            if (folder / name).exists() and not overwrite:
                raise FileError(
                    f"{folder / name} exists; choose another place, or ask to overwrite it "
                    "(--overwrite)"
                )


@contextmanager
def staged_folder(folder: Path, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` if the block ends well.

    Args:
        names: Every file that such an output may have; the last one marks it. Those of an
            earlier output go, and any other file in the folder stays.
    """
    check_folder(folder, names, overwrite)
    is_new = not folder.exists()
    with _explained(folder), ExitStack() as locks:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(folder)
        # It gets a stage's name only once it is locked, or another writer could take it for dead.
        locks.enter_context(_locked(stage := Path(tempfile.mkdtemp(prefix=".", dir=folder))))
        stage = stage.rename(folder / f"{_STAGE}{stage.name[1:]}")
        try:
            yield stage
            for path in stage.iterdir():
                with path.open("rb") as stream:
                    os.fsync(stream.fileno())
            check_folder(folder, names, overwrite)
            with _interrupt_deferred():
                for name in names:
                    if (stage / name).exists():
                        (stage / name).replace(folder / name)
                    else:
                        (folder / name).unlink(missing_ok=True)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            if is_new:
                with suppress(OSError):
                    folder.rmdir()  # Succeeds only if nothing came of it.


@contextmanager
def staged_file(path: Path, overwrite: bool) -> Iterator[Path]:
    with staged_folder(path.parent, [path.name], overwrite) as stage:
        yield stage / path.name


def _remove_abandoned(folder: Path) -> None:
    """The stages of writers that were killed, and so hold no lock any more."""
    for stage in folder.glob(f"{_STAGE}*"):
        with _locked(stage) as is_abandoned:
            if is_abandoned:
                shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Whether the lock was had. Some file systems have none."""
    with ExitStack() as stack:
        try:
            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY | os.O_DIRECTORY))
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_had = True
        except OSError:
            is_had = False
        yield is_had


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(
            f"cannot write to {folder}: {error.strerror or error}; what was there is unchanged, "
            "so make room or choose another place"
        ) from error


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if caught:
        signal.raise_signal(signal.SIGINT)
