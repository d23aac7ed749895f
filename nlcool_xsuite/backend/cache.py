"""Compile C into shared libraries, once for each source, flags, versions and processor."""

import atexit
import errno
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

from ..base.exceptions import BackendError

_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_INCLUDE = re.compile(rb'^\s*#\s*include\s*[<"]([^>"]+)[>"]', re.MULTILINE)


def shared_library(source: str, flags: Sequence[str], include_dirs: Sequence[Path]) -> Path:
    """The library built from `source`, compiled now if the cache lacks a whole copy."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    arguments = [*processor_flags(), *flags]
    facts = [*compiler, *arguments, _processor(), version("xobjects"), version("xtrack"), source]
    key = _digest("\0".join(facts).encode() + _included_text(source, include_dirs))
    folder = cache_folder()
    if library := _intact(folder, key):
        return library
    arguments += [f"-I{path}" for path in include_dirs]

    def built(place: Path) -> Path:
        place.mkdir(parents=True, exist_ok=True)
        with FileLock(place / f"{key}.lock"):
            return _intact(place, key) or _compile(source, compiler, arguments, place, key)

    with suppress(OSError):
        return built(folder)
    try:
        return built(_scratch_folder(folder))
    except OSError as error:
        raise BackendError(
            f"cannot compile in {folder}, nor in a temporary folder ({error.strerror}); make room, "
            "or set NLCOOL_CACHE_DIR"
        ) from None


def cache_folder() -> Path:
    override = os.environ.get("NLCOOL_CACHE_DIR")
    return Path(override).expanduser().absolute() if override else user_cache_path("nlcool_xsuite")


@cache
def _scratch_folder(refused: Path) -> Path:
    warnings.warn(
        f"cannot write to {refused}, so every process compiles again; set NLCOOL_CACHE_DIR",
        stacklevel=1,
    )
    folder = tempfile.mkdtemp(prefix="nlcool-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _intact(folder: Path, key: str) -> Path | None:
    """A library's name ends in the digest of its bytes, which exposes one that was cut short."""
    for library in folder.glob(f"{key}-*.so"):
        if library.stem == f"{key}-{_digest(library.read_bytes())}":
            return library
    return None


def _compile(source: str, compiler: list[str], flags: list[str], folder: Path, key: str) -> Path:
    if shutil.which(compiler[0]) is None:
        raise BackendError(
            f"no C compiler: {compiler[0]!r} was not found; install gcc or clang, or name one in CC"
        )
    with tempfile.TemporaryDirectory(dir=folder) as work:
        Path(work, "kernel.c").write_text(source, encoding="utf-8")
        library = ["-shared", "-fPIC", "-w", "kernel.c", "-o", "kernel.so"]
        command = [*compiler, *library, *flags, "-lm"]
        done = subprocess.run(command, cwd=work, capture_output=True, text=True, errors="replace")
        if full := next((x for x in _FULL if done.returncode and os.strerror(x) in done.stderr), 0):
            raise OSError(full, os.strerror(full))
        if done.returncode:
            lines = done.stderr.splitlines() or ["no message"]
            cause = next((line for line in lines if "error" in line), lines[-1])
            raise BackendError(f"the C compiler failed ({cause}); check CC and NLCOOL_CFLAGS")
        built = Path(work, "kernel.so")
        return built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")


def processor_flags() -> list[str]:
    if "NLCOOL_CFLAGS" in os.environ:
        return shlex.split(os.environ["NLCOOL_CFLAGS"])
    if platform.machine() in ("x86_64", "AMD64"):  # Plain loops should be as wide as our own.
        return ["-march=native", "-mprefer-vector-width=512"]
    return ["-mcpu=native"]


@cache
def _processor() -> str:
    """What tells apart the processors of a cluster that shares one home folder."""
    try:
        first_core = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    wanted = ("model name", "flags", "Features", "CPU part")
    return platform.machine() + "".join(x for x in first_core.splitlines() if x.startswith(wanted))


def _included_text(source: str, include_dirs: Sequence[Path]) -> bytes:
    """Every header that `source` reaches through `include_dirs`, in a fixed order."""
    texts: dict[Path, bytes] = {}
    pending = [(source.encode(), list(include_dirs))]
    while pending:
        text, folders = pending.pop()
        for name in dict.fromkeys(_INCLUDE.findall(text)):
            candidates = (folder / name.decode() for folder in folders)
            header = next((path for path in candidates if path.is_file()), None)
            if header is not None and (header := header.resolve()) not in texts:
                texts[header] = header.read_bytes()
                pending.append((texts[header], [header.parent, *include_dirs]))
    return b"".join(texts.values())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
