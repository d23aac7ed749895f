"""What the commands print."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..scan.table import ScanTable
from ..simulation.report import text_table

_SHOWN_CASES = 24


def show(rows: Iterable[tuple[str, str]]) -> str:
    """Print labelled rows as they come, and return what was printed."""
    return "".join(_print(text_table([row]), sys.stdout) for row in rows)


def notify(kind: str, text: str) -> str:
    return _print(f"{kind.capitalize()}: {' '.join(text.splitlines())}", sys.stderr)


def show_scan(table: ScanTable, out: str | None) -> None:
    figures = ["halo_left", "core_lost", "core_growth"]
    if table.figure_name == "cooling_ratio":
        figures = ["cooling_ratio", "predicted_ratio"]
    names = [*table.axes, *figures, "lost", "verdict"]
    merits, errors = table.columns[figures[0]], table.columns["error"]
    is_cut = bool(out) and len(merits) > _SHOWN_CASES
    _print("".join(f"{name:>17}" for name in names), sys.stdout)
    for case in np.argsort(merits)[:_SHOWN_CASES] if is_cut else range(len(merits)):
        cells = {name: table.columns[name][case] for name in names}
        if cells["verdict"] == "unverified" and not cells["lost"]:
            cells["lost"] = "unknown"
        row = "".join(f"{c:>17}" if isinstance(c, str) else f"{c:>17.5g}" for c in cells.values())
        _print(f"{row}  {errors[case]}".rstrip(), sys.stdout)
    count = f"{len(merits):,}, of which {sum(map(bool, errors)):,} could not run"
    show([("Cases", count + ("; the best are shown" if is_cut else ""))])
    show([("Output", out or "none; give --out DIR to keep the table")])


def _print(text: str, stream: Any) -> str:
    """A terminal that lacks Greek letters gets question marks, and not an exception."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    return text + "\n"
