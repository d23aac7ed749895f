"""Pulses in files: a schedule as our JSON or as a table of λ and μ, or a table of a waveform."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..base import checks
from ..base.atomic import staged_file
from ..base.exceptions import FileError, NlcoolError
from ..drive.plan import Plan
from ..drive.sampled import drive_through
from ..drive.schedule import Schedule, check_schedule, checked_delay
from .columns import ANGLE, LENGTH, MU, TURNS, Layout
from .tables import has_header, parse_table
from .text import is_file, is_json, parse_json, read_text

_LAYOUT = Layout(
    units={"turn": TURNS, "lambda": LENGTH, "mu": MU},
    aliases={
        "turns": "turn",
        "t": "turn",
        "λ": "lambda",
        "lambda_": "lambda",
        "μ": "mu",
        "µ": "mu",
    },
    required=[{"turn", "lambda", "mu"}],
    remedy="a schedule table needs a header with turn, lambda and mu, or a waveform one with "
    "turn, amplitude_rad and drive_tune",
)
_PLAIN = {"1": 1.0, "-": 1.0}
_WAVEFORM = Layout(
    units={"turn": TURNS, "amplitude": ANGLE, "kick": ANGLE, "drive_tune": _PLAIN}
    | {"phase": {"rad": 1.0, "deg": np.pi / 180}, "sideband": _PLAIN, "delay": TURNS},
    aliases={"turns": "turn", "drive tune": "drive_tune", "tune": "drive_tune"},
    required=[{"turn", "amplitude", "drive_tune"}],
    remedy="a waveform needs a header with turn, amplitude_rad and drive_tune",
)


def load_schedule(path: str | Path) -> Schedule:
    """Read a schedule.

    Args:
        path: A schedule.json, or a table with the columns turn, lambda [m] and mu [m^1.5].

    Returns:
        The `Schedule`.
    """
    if isinstance(pulse := load_pulse(Path(path)), Plan):
        raise FileError(f"{path} is a fixed waveform, which has no λ and μ; read it with load_plan")
    return pulse


def load_plan(path: str | Path, sideband: int = 0) -> Plan:
    """Read a waveform, which `Simulation.run` and `install` then play as it is in any ring.

    Args:
        path: A waveform.csv: a row for each turn, with the columns turn, amplitude_rad and
            drive_tune, and perhaps phase_rad, kick_rad, sideband and delay_turns.
        sideband: For a table that does not state its own. By default 0.

    Returns:
        The `Plan`.
    """
    path = Path(path)
    columns = parse_table(read_text(path), path, _WAVEFORM)
    if len(turns := columns["turn"]) < 2 or np.any(np.diff(turns) != 1):
        raise FileError(f"{path} must have a row for each turn, in order, and two or more")
    if "sideband" not in columns:
        columns["sideband"] = np.array([_beside(path, "waveform.csv").get("sideband", sideband)])
    if np.ptp(columns["sideband"]) or columns["sideband"][0] % 1:
        raise FileError(f"{path}: the sideband must be the same whole number in every row")
    if (delays := columns.get("delay")) is not None and np.any(delays != turns[0]):
        raise FileError(f"{path}: delay_turns must in every row be the turn of the first row")
    whole = np.floor(np.median(tunes := columns["drive_tune"]))
    try:
        given = columns.get("phase"), columns.get("kick")
        drive = drive_through(columns["amplitude"], tunes - whole, *given)
        drive = drive.after(None if delays is None else checked_delay(turns[0]))
        return Plan(drive, checks.sideband(int(columns["sideband"][0] + whole)))
    except NlcoolError as error:
        raise FileError(f"{path}: {error}") from None


def load_pulse(path: Path, sideband: int = 0) -> Schedule | Plan:
    """Whichever the file holds."""
    text = read_text(path)
    if is_json(text):
        stored = {key.lower(): value for key, value in parse_json(text, path).items()}
        summary = {} if "made_for" in stored else _beside(path, "schedule.json")
        if summary.get("schedule") == stored.get("origin", ""):  # An earlier release's result.
            stored["made_for"] = summary
    elif has_header(text, _WAVEFORM) and not has_header(text, _LAYOUT):
        return load_plan(path, sideband)
    else:
        stored = {"format_version": 1, "origin": {"kind": "table"}}
        stored |= parse_table(text, path, _LAYOUT)
    try:
        return Schedule.from_dict(stored)
    except NlcoolError as error:
        raise FileError(f"{path}: {error}") from None


def _beside(path: Path, name: str) -> dict[str, Any]:
    """The summary of the result whose file of this name it is, or nothing."""
    with suppress(NlcoolError):
        if path.name == name and is_file(summary := path.with_name("summary.json")):
            return parse_json(read_text(summary), summary)
    return {}


def save_schedule(schedule: Schedule, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a schedule as JSON.

    Args:
        schedule: Any schedule or protocol that has a length.
        path: The file to write.
        overwrite: Whether to replace a file that is there. By default False.
    """
    check_schedule(schedule)
    with staged_file(Path(path), overwrite) as staged:
        entries = (f'"{key}": {json.dumps(value)}' for key, value in schedule.to_dict().items())
        staged.write_text("{\n  " + ",\n  ".join(entries) + "\n}\n", encoding="utf-8")
