"""Lines that are slow to make, kept on disk beside the kernels for the next command."""

import hashlib
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypeVar

from ..base.atomic import staged_file
from .cache import cache_folder

T = TypeVar("T")
Said = list[tuple[str, type[Warning]]]

_MOST_KEPT = 48
_LIBRARIES = ("xtrack", "xobjects", "xdeps", "xpart", "xfields", "xcoll", "cpymad", "numpy")
_listening = threading.RLock()


def kept(facts: object, build: Callable[[], T]) -> T:
    """What `build` returns, with its warnings. `repr(facts)` must hold all that it reads."""
    key = hashlib.sha256(_code() + repr(facts).encode()).hexdigest()[:32]
    path, said = cache_folder() / "rings" / f"{key}.pickle", Said()
    try:
        if not (found := _read(path)):
            with _heard(said):
                found = build(), said
            _write(path, found)
        value, said = found
    finally:
        for text, category in said:
            warnings.warn(text, category, stacklevel=2)
    return value


def _read(path: Path) -> tuple[Any, Said] | None:
    with suppress(Exception):  # Whatever is wrong with a copy, a new one mends it.
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            found = pickle.loads(stored[32:])
            path.touch()
            return found
    return None


def _write(path: Path, found: tuple[Any, Said]) -> None:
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
