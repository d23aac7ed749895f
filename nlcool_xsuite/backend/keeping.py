"""Lines that are slow to make, kept on disk beside the kernels for the next command."""

import hashlib
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypeVar

from ..base.atomic import staged_file
from .cache import cache_folder

T = TypeVar("T")
Said = list[tuple[str, type[Warning]]]
Copy = tuple[Any, Said, dict[Path, bytes]]

_MOST_KEPT = 96
_LIBRARIES = ("xtrack", "xobjects", "xdeps", "xpart", "xfields", "xcoll", "cpymad", "numpy")
_listening = threading.RLock()


def kept(facts: object, build: Callable[[], T], opened: set[Path | None] | None = None) -> T:
    """What `build` returns, with its warnings. `repr(facts)` must hold all that it reads.

    Args:
        opened: Or else it adds the files here, and a copy lasts while they stay as they are. None
            among them keeps nothing.
    """
    key = hashlib.sha256(_code() + repr(facts).encode()).hexdigest()[:32]
    path, said = cache_folder() / "rings" / f"{key}.pickle", Said()
    opened = set() if opened is None else opened
    try:
        if not ((found := _read(path)) and found[2] == _digests(found[2])):
            with _heard(said):
                found = build(), said, _digests(filter(None, opened))
            if None not in opened:
                _write(path, found)
        value, said, files = found
        opened.update(files)
    finally:
        for text, category in said:
            warnings.warn(text, category, stacklevel=2)
    return value


def _digests(paths: Iterable[Path]) -> dict[Path, bytes]:
    """Of a file that is missing too, since it may come. The system's own views are no input."""
    found = {path: b"" for path in paths if path.parts[1:2] not in (("proc",), ("sys",), ("dev",))}
    for path in found:
        with suppress(OSError):
            found[path] = hashlib.sha256(path.read_bytes()).digest() if path.is_file() else b""
    return found


def _read(path: Path) -> Copy | None:
    with suppress(Exception):  # Whatever is wrong with a copy, a new one mends it.
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            found = pickle.loads(stored[32:])
            path.touch()
            return found
    return None


def _write(path: Path, found: Copy) -> None:
    with suppress(Exception):  # The folder may be closed, and an element may not pickle.
        data = pickle.dumps(found)
        with staged_file(path, overwrite=True) as staged:
            staged.write_bytes(hashlib.sha256(data).digest() + data)
        for old in sorted(path.parent.glob("*.pickle"), key=os.path.getmtime)[:-_MOST_KEPT]:
            old.unlink()


@contextmanager
def _heard(said: Said) -> Iterator[None]:
    """Collects this thread's warnings, and shows those of the others."""
    own = threading.get_ident()
    with _listening, warnings.catch_warnings():
        show = warnings.showwarning

        def hear(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if threading.get_ident() == own:
                said.append((str(message), category))
            else:
                show(message, category, *rest)

        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = hear  # type: ignore[assignment]
        yield


@cache
def _code() -> bytes:
    """A digest of this package's source, and of the versions of what it builds lines with."""
    digest = hashlib.sha256(sys.version.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            digest.update(f"{name} {version(name)}".encode())
    return digest.digest()
