"""Schedules in files: our JSON, or a table of turn, λ and μ."""

import json
from pathlib import Path

from ..base.atomic import staged_file
from ..base.exceptions import FileError, NlcoolError
from ..drive.schedule import Schedule, check_schedule
from .columns import LENGTH, MU, TURNS, Layout
from .tables import parse_table
from .text import is_json, parse_json, read_text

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
    remedy="a schedule table needs a header with turn, lambda and mu",
)


def load_schedule(path: str | Path) -> Schedule:
    """Read a schedule.

    Args:
        path: A schedule.json, or a table with the columns turn, lambda [m] and mu [m^1.5].

    Returns:
        The `Schedule`.
    """
    path = Path(path)
    text = read_text(path)
    if is_json(text):
        stored = {key.lower(): value for key, value in parse_json(text, path).items()}
    else:
        stored = {
            "format_version": 1,
            "origin": {"kind": "table"},
            **parse_table(text, path, _LAYOUT),
        }
    try:
        return Schedule.from_dict(stored)
    except NlcoolError as error:
        raise FileError(f"{path}: {error}") from None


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
