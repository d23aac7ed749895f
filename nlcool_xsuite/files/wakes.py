"""Wake tables in HEADTAIL's format, which xwakes reads."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..base.exceptions import FileError, InputError, suggest
from ..base.numerals import to_number
from .text import read_text

_KINDS = [f"{x}polar_{y}" for x in ("di", "quadru") for y in ("x", "y", "xy", "yx")]
_NAMES = ("time", "longitudinal", "constant_x", "constant_y", *_KINDS)
_SKIPPED = ("_", "-")


def load_wake(path: Path, columns: str | None) -> Any:
    """Times are in ns, and transverse wakes in V/pC/mm. A header may name the columns."""
    import xwakes  # It is slow to import.

    header, rows = _rows(path)
    if not (names := _words(columns) if columns else header):
        raise InputError(
            f"{path} has {len(rows[0])} columns, whose order cannot be guessed; give "
            "--wake-columns, such as 'time dipolar_x dipolar_y quadrupolar_x quadrupolar_y'"
        )
    names = [name.replace("pole_", "polar_") for name in names]
    kept = [index for index, name in enumerate(names) if name not in _SKIPPED]
    for name in (names[index] for index in kept):
        if name not in _NAMES:
            raise InputError(f"a wake table has no column {name!r}; {suggest(name, _NAMES)}")
        if names.count(name) > 1:
            raise InputError(f"the wake's column {name!r} is named twice")
    if len(names) != len(rows[0]) or "time" not in names or len(kept) < 2:
        raise InputError(
            f"{path} has {len(rows[0])} columns, and {len(names)} are named; name each, with time "
            "and a wake among them, and _ for one to skip"
        )
    if np.any(np.diff(np.array(rows)[:, names.index("time")]) <= 0):
        raise FileError(f"{path}: the times must rise from row to row; check the columns' order")
    lines = [" ".join(repr(row[index]) for index in kept) for row in rows]
    return xwakes.WakeFromTable(xwakes.read_headtail_file(lines, [names[i] for i in kept]))


def _words(text: str) -> list[str]:
    return re.split(r"[\s,;]+", text.strip().lower())


def _rows(path: Path) -> tuple[list[str], list[list[float]]]:
    """Any heading that names a time, and the numbers."""
    header, rows = list[str](), list[list[float]]()
    for number, line in enumerate(read_text(path).splitlines(), 1):
        text = re.split(r"#|!|//", line)[0].strip().strip(",;")
        cells = re.split(r"\s*[;,]\s+|\s*;|\s+" if re.search(r"[\s;]", text) else ",", text)
        values = [to_number(each) for each in cells]
        if not text or (None in values and not rows):
            words = _words(line.lstrip("#!/ "))
            header = words if not rows and "time" in words and set(words) <= {*_NAMES} else header
        elif not np.isfinite(np.array(values, float)).all() or (
            rows and len(values) != len(rows[0])
        ):
            raise FileError(f"{path}, line {number}: each row must hold as many finite numbers")
        else:
            rows.append(np.array(values, float).tolist())
    if len(rows) < 2:
        raise FileError(f"{path} holds no wake table: rows of a time [ns] and wakes [V/pC/mm]")
    return header, rows
