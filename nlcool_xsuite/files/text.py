"""The one place where bytes become text."""

import codecs
import gzip
import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.exceptions import FileError, one_line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPESET = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",
    "\x1a": "",
    "\u200b": "",
    "\u00a0": " ",
    "\u2212": "-",
}
_COMMENT_LINE = re.compile(r"^[ \t]*(#|//).*$", re.MULTILINE)


Snapshot = dict[str, bytes]
"""The contents of files, by their absolute paths."""
_snapshot: ContextVar[Snapshot | None] = ContextVar("snapshot", default=None)


@contextmanager
def read_once(snapshot: Snapshot) -> Iterator[None]:
    """Within the block a file is read into the snapshot, and ever after from there."""
    token = _snapshot.set(snapshot)
    try:
        yield
    finally:
        _snapshot.reset(token)


def is_file(path: Path) -> bool:
    return _key(path) in (_snapshot.get() or ()) or os.path.isfile(path)  # noqa: PTH113


def _key(path: Path) -> str:
    return os.path.normpath(path.absolute())


def check_size(path: Path) -> None:
    if _key(path) in (_snapshot.get() or ()):
        return
    try:
        size, is_regular = path.stat().st_size, path.is_file()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"cannot read {path}: {cause}; check the path") from None
    if not is_regular:
        raise FileError(f"cannot read {path}: it is not a regular file; check the path")
    refuse_if_large(path, size)


def refuse_if_large(path: Path, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise FileError(
            f"{path} holds more than the limit of {limits.MAX_FILE_BYTES // 2**20} MiB; "
            "give a smaller file"
        )


def read_bytes(path: Path) -> bytes:
    """A file's contents, unpacked if its name ends in .gz."""
    if (snapshot := _snapshot.get()) is None:
        return _read_bytes(path)
    if _key(path) not in snapshot:
        snapshot[_key(path)] = _read_bytes(path)
    return snapshot[_key(path)]


def _read_bytes(path: Path) -> bytes:
    check_size(path)
    try:
        if path.suffix.lower() != ".gz":
            return path.read_bytes()
        with gzip.open(path) as stream:
            # Measured first, a piece at a time, so that a refusal costs no memory.
            while stream.read(2**20):
                refuse_if_large(path, stream.tell())
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(f"cannot read {path}: {one_line(error)}; check the file") from None


def decode(data: bytes, path: Path) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be assumed.

    Legacy code pages differ only outside ASCII, so numbers and names read alike in them all.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 8 * (head := data[:512]).count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, assumed = data.decode(encoding), False
    except UnicodeDecodeError:
        text, assumed = data.decode("cp1252", errors="replace"), True
    if "\0" in text[:4096] or data.startswith(b"PK\3\4"):
        raise FileError(f"{path} is not a text file, or is cut short; save it as UTF-8 text")
    for typeset, plain in _TYPESET.items():
        text = text.replace(typeset, plain)
    if "```" in text:  # Pasted from a page, with its fences.
        text = re.sub(r"(?m)^```\w*$", "", text)
    if not text.strip():
        raise FileError(f"{path} is empty; check the file")
    return text, assumed


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)[0]


def is_json(text: str) -> bool:
    return _COMMENT_LINE.sub("", text[:65536]).lstrip().startswith("{")


def parse_json(text: str, path: Path) -> dict[str, Any]:
    """A JSON object, which may have whole lines of comment."""
    try:
        parsed = json.loads(_COMMENT_LINE.sub("", text))
    except json.JSONDecodeError as error:
        raise FileError(
            f"{path}, line {error.lineno}: {error.msg}; it must be valid JSON"
        ) from None
    except (RecursionError, ValueError) as error:
        raise FileError(f"{path} is not usable JSON ({one_line(error)})") from None
    if not isinstance(parsed, dict):
        raise FileError(f"{path} must hold a JSON object, in braces")
    return parsed
