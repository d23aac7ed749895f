"""A scan's table, and its files."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..files import hdf5
from ..files.results import package_versions
from ..files.tables import write_records
from .cases import FIGURES, QUANTILES, Grid, Row

FILE_NAMES = (
    *("study.toml", "lattice.madx", "lattice.json", "schedule.json", "waveform.csv"),
    *(f"particles.{suffix}" for suffix in ("txt", "npy", "npz", "h5", "hdf5")),
    *("detuning.tfs", "tune_curve.txt", "wake.dat"),
    *("scan.png", "scan.h5", "scan.csv"),
)


@dataclass(frozen=True, eq=False)
class ScanTable:
    """One row for each case, with the last axis running fastest."""

    axes: dict[str, list[Any]]
    columns: dict[str, Any]
    """The axes, the figures (NaN where there is none), `verdict`, `error` and `verdict_reason`."""
    schedules: list[dict[str, Any]]
    """The parameters of each case's schedule."""
    final_action_quantiles: Floats
    """By case, and in 21 even steps from the least action to the greatest [m]."""

    @property
    def figure_name(self) -> str:
        """The column of the figure of merit."""
        is_cleaning = np.isfinite(self.columns.get("halo_left", np.nan)).any()
        return "halo_left" if is_cleaning else "cooling_ratio"

    @staticmethod
    def of(grid: Grid, outcomes: dict[int, Row]) -> "ScanTable":
        rows = [outcomes[case] | grid.changes(case) for case in range(grid.size)]
        columns = {key: _column([row[key] for row in rows]) for key in grid.axes}
        columns |= {
            name: np.array([row.get(name) for row in rows], float)
            for name in FIGURES
            if name not in columns
        }
        columns["verdict"] = [row.get("verdict", "") for row in rows]
        columns["error"] = [row.get("error", "") for row in rows]
        columns["verdict_reason"] = [row.get("verdict_reason", "") for row in rows]
        quantiles = [row.get("quantiles") or np.nan * QUANTILES for row in rows]
        schedules = [outcomes[case].get("schedule", {}) for case in range(grid.size)]
        return ScanTable(grid.axes, columns, schedules, np.array(quantiles))

    def write(self, folder: Path) -> None:
        cells = [[_cell(value) for value in column] for column in self.columns.values()]
        write_records(folder / "scan.csv", self.columns, zip(*cells, strict=True))
        with hdf5.writing(folder / "scan.h5", "scan") as file:
            file.attrs["versions"] = json.dumps(package_versions())
            details = {
                "axes": json.dumps(self.axes),
                "schedules": np.array(list(map(json.dumps, self.schedules)), hdf5.TEXT),
                "final_action_quantiles": self.final_action_quantiles,
            }
            hdf5.write_group(file, "details", details)
            stored = {
                n: np.array(c, hdf5.TEXT) if isinstance(c, list) else c
                for n, c in self.columns.items()
            }
            hdf5.write_group(file, "table", stored)


def load_scan(folder: str | Path) -> ScanTable:
    """Read back the table of a finished scan.

    Args:
        folder: The scan's `out`.

    Returns:
        The table, as `run_scan` returns it.
    """
    with hdf5.reading(Path(folder) / "scan.h5", "scan") as file:
        details = file["details"]
        return ScanTable(
            json.loads(details["axes"][()]),
            hdf5.read_group(file["table"]),
            list(map(json.loads, details["schedules"][()])),
            details["final_action_quantiles"][()],
        )


def is_numeric(values: list[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _column(values: list[Any]) -> Floats | list[str]:
    return np.array(values, float) if is_numeric(values) else list(map(str, values))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return "" if np.isnan(value) else int(value) if value.is_integer() else float(value)
