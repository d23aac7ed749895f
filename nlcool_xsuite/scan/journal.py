"""The finished cases of a scan, on disk as they finish."""

import json
import os
from pathlib import Path

from ..base import checks
from ..base.atomic import staged_file
from ..base.exceptions import FileError
from .cases import Row

FORMAT_VERSION = 1
FILE_NAME = "journal.jsonl"


class Journal:
    """A line of JSON that names the scan, then one for each case."""

    def __init__(self, folder: Path, key: str | None = None) -> None:
        self.path, self._key = folder / FILE_NAME, key

    def load(self) -> dict[int, Row]:
        """The cases so far. A line that was cut short counts as not done."""
        if not self.path.exists():
            return {}
        with self.path.open("rb") as stream:
            header, *entries = (_parse(line) for line in (stream.readline(), *stream))
        checks.check_version(str(self.path), header.get("format_version"), FORMAT_VERSION)
        if self._key not in (None, header.get("key")):
            raise FileError(
                f"{self.path} belongs to another scan, or its input files have changed; "
                "delete it, or choose another place for the output"
            )
        return {entry["case"]: entry["outcome"] for entry in entries if "outcome" in entry}

    def add(self, outcomes: dict[int, Row]) -> None:
        if not self.path.exists():
            with staged_file(self.path, overwrite=False) as staged:
                staged.write_text(json.dumps({"format_version": FORMAT_VERSION, "key": self._key}))
        # Each entry begins its line, so one that was cut short cannot spoil the next.
        entries = ("\n" + json.dumps({"case": c, "outcome": o}) for c, o in outcomes.items())
        try:
            with self.path.open("a", encoding="utf-8") as stream:
                stream.writelines(entries)
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise FileError(
                f"cannot write to {self.path}: {error.strerror}; make room, then run the scan again"
            ) from error


def _parse(line: bytes) -> dict:
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}
