"""Reading what pickups and profile monitors recorded."""

import logging
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import FileError, one_line
from ..shots.records import Record, Scan
from .columns import LENGTH
from .extras import optional
from .foreign import refuse_by_suffix
from .grids import Grid, read_grid
from .text import read_bytes

_LABORATORIES = {
    rb"\ASDDS.*MonNames": "sps",
    rb"\ASDDS.*acqStampMilli": "psb",
    rb"\ASDDS.*bpmNames": "lhc",
    rb"\A\x89HDF.*METADATA": "doros",
    rb"\A\x89HDF": "iota",
    rb"#SDDSASCIIFORMAT": "ascii",
    rb'\(\s*"[A-Z0-9]+"\s*->\s*{': "superkekb",
}
"""What `turn_by_turn` calls each format, by how a file of it starts."""
_TURN = re.compile(r"(at_)?turns?([ _]?(n|no|nr|number|index))?\.?|n_?turns?|n|i|index|#", re.I)
_MOMENTUM = re.compile(r"p[xy]|[xy]p|[xy]'", re.I)
_PARTICLE = re.compile(r"particle([ _]?id)?|id|number|state|weight", re.I)
_ASIDE = re.compile(r"t|time\w*|s|z|zeta|delta|p[tz]\w*|dp\w*|e|intensity|sum|charge|index|i", re.I)
_PLANES = {
    plane: rf"(.*[._:/ -])?({plane}|{mark}|{word}\w*)(\d*|[._:/ -].*)"
    + rf"|bp[mc]?{mark}.*|{mark}bpm.*|(pos|mean){plane}|{plane}(pos|mean)"
    for plane, mark, word in (("x", "h", "hor"), ("y", "v", "ver"))
}
_READINGS = {"", *LENGTH, "a.u.", "au", "-", "counts"}
"""The units that a pickup's column may have."""
_POSITION = re.compile(r"[xyhv]|pos\w*|wire[ _]?pos\w*|[xy][ _]?pos\w*", re.I)
_PARTICLES = (
    "is a table of particles, and no pickup's record, which has the centroid of each turn; "
    "particles go to --beam of design or run"
)


def load_record(path: Path, plane: str) -> Record:
    """The pickups of this plane."""
    refuse_by_suffix(path)
    data = read_bytes(path)
    for pattern, kind in _LABORATORIES.items():
        if re.search(pattern, data[: 2**20], re.DOTALL):
            return _of_laboratory(data, kind, path, plane)
    grid = _by_turn(read_grid(data, path))
    names, values, counter = grid.names, grid.values, _counter(grid)
    hint = _PARTICLES if any(map(_MOMENTUM.fullmatch, names)) else ""
    if any(map(_PARTICLE.fullmatch, names)) and hint:
        raise FileError(f"{path} {hint}")
    kinds = _TURN, _MOMENTUM, _ASIDE
    own = [i for i, name in enumerate(names) if not any(x.fullmatch(name) for x in kinds)]
    own = [i for i in own if i != counter and grid.units[i] in _READINGS]
    own = [i for i in own if names[i] or not any(names)]  # A data frame's index has no heading.
    own = _in_plane([i for i in own if np.isfinite(values[:, i]).any()], names, plane, path)
    factors = [LENGTH.get(grid.units[i]) for i in own]
    unit = factors[0] if all(factors) else None
    positions = values[:, own] * (np.divide(factors, unit) if unit else 1)  # type: ignore[arg-type]
    turns = np.arange(len(values), dtype=float) if counter is None else values[:, counter]
    positions, first = _on_every_turn(positions, turns, f"{path} {hint}" if hint else "", path)
    called = [names[i] or f"column {i + 1}" for i in own]
    return Record(str(path), positions, called, unit, first, hint if counter is None else "")


def load_scans(path: Path) -> list[Scan]:
    """One for each column of signals."""
    refuse_by_suffix(path)
    names, units, values, _ = read_grid(read_bytes(path), path)
    if any(map(_MOMENTUM.fullmatch, names)):
        raise FileError(f"{path} is a table of particles, and no profile; give position and signal")
    if len(values) == 2 < values.shape[1]:
        names, units, values = ["", ""], units[:1] * 2, values.T
    own = [i for i, name in enumerate(names) if not _TURN.fullmatch(name) or name.lower() == "n"]
    own = [i for i in own if np.isfinite(values[:, i]).any()]
    if len(own) > 2 and not names[0] and np.all(np.diff(values[:, 0]) == 1):
        own = own[1:]  # A spreadsheet's or a data frame's own index.
    if len(own) < 2 or len(values) < 12:
        raise FileError(
            f"{path} must have a column of positions and one of signals, in 12 rows or more"
        )
    across = next((i for i in own if _POSITION.fullmatch(names[i]) or units[i] in LENGTH), own[0])
    own = [
        i for i in own if i != across and not re.search("err|std|sigma|low|high", names[i], re.I)
    ]
    scans = []
    for index in own:
        rows = values[np.isfinite(values[:, [across, index]]).all(axis=1)]
        rows = rows[np.argsort(rows[:, across])]
        source = f"{path}, {names[index] or f'column {index + 1}'}," if own[1:] else str(path)
        scans.append(Scan(source, rows[:, across], rows[:, index], LENGTH.get(units[across])))
    return scans


def _by_turn(grid: Grid) -> Grid:
    """With a row for each turn, also if the table has one for each pickup or for each reading."""
    names, units, values, labels = grid
    if values.shape[1] > max(32, 2 * len(values)):
        called = labels or [""] * len(values)
        return Grid(called, units[-1:] * len(values), values[:, bool(labels) :].T, [])
    turn = next((i for i, name in enumerate(names) if _TURN.fullmatch(name)), None)
    if turn is None or len(pickups := list(dict.fromkeys(labels))) * 8 > len(labels) or not labels:
        return grid
    turns, rows = np.unique(values[:, turn], return_inverse=True)
    wide = np.full((len(turns), len(pickups), values.shape[1]), np.nan)
    wide[rows, [pickups.index(each) for each in labels]] = values
    own = [i for i, name in enumerate(names) if i != turn and not _ASIDE.fullmatch(name)]
    marks = {i: f".{names[i]}" * (len(names[i]) == 1) for i in own}
    called = [f"{pickup}{marks[i]}" for pickup in pickups for i in own]
    values = np.column_stack([turns, wide[..., own].reshape(len(turns), -1)])
    return Grid(["turn", *called], ["", *[units[i] for i in own] * len(pickups)], values, [])


def _counter(grid: Grid) -> int | None:
    """The column of turns."""
    named = [i for i, name in enumerate(grid.names) if _TURN.fullmatch(name)]
    named.sort(key=lambda i: "turn" not in grid.names[i].lower())
    counts = np.all(np.diff(grid.values[:, 0]) == 1)
    return named[0] if named else 0 if counts else None


def _in_plane(columns: list[int], names: list[str], plane: str, path: Path) -> list[int]:
    other = "xy".replace(plane, "")
    marks = {
        each: {i for i in columns if re.fullmatch(_PLANES[each], names[i], re.I)} for each in "xy"
    }
    if own := [i for i in columns if i not in marks[other] - marks[plane]]:
        return own
    if not columns:
        raise FileError(f"{path} has no column of positions; give one for each pickup")
    raise _wrong_plane(path, plane, f"such as {names[columns[0]]!r}")


def _wrong_plane(path: Path, plane: str, example: str) -> FileError:
    return FileError(
        f"{path} is of the wrong plane: it has only pickups in {'xy'.replace(plane, '')}, "
        f"{example}, and the plan drives {plane}; give the record of that plane"
    )


def _on_every_turn(positions: Floats, turns: Floats, hint: str, path: Path) -> tuple[Floats, int]:
    """With NaN for the turns that were missed, and the first turn."""
    steps = np.diff(np.sort(turns))
    if not np.isfinite(turns).all() or np.any(turns % 1) or np.any(steps == 0):
        raise FileError(hint or f"{path} must have one row for each turn, and whole turns")
    if len(steps) and np.median(steps) > 1:
        raise FileError(f"{path} has one turn in {np.median(steps):g}; a tune needs every turn")
    rows = (turns - turns.min()).astype(int)
    size = checks.count(
        f"the size of {path}", (rows.max() + 1) * positions.shape[1], limits.MAX_SAMPLES
    )
    whole = np.full((size // positions.shape[1], positions.shape[1]), np.nan)
    whole[rows] = positions
    return whole, int(turns.min())


def _of_laboratory(data: bytes, kind: str, path: Path, plane: str) -> Record:
    reader = optional("turn_by_turn", "formats", f"reading {path}")
    logging.getLogger(reader.__name__).setLevel(logging.CRITICAL)
    with TemporaryDirectory() as folder:
        (copy := Path(folder, "record")).write_bytes(data)
        try:
            bunches = reader.read_tbt(copy, kind).matrices
            tables = bunches[0][plane.upper()], bunches[0]["XY".replace(plane.upper(), "")]
            positions = tables[0].to_numpy(float).T
        except Exception as error:  # Each of its readers fails in its own way.
            raise FileError(
                f"{path} is no whole record in the format {kind!r} ({one_line(error)}); "
                "save it as a table with a column for each pickup"
            ) from None
    if not positions.size:
        raise _wrong_plane(path, plane, f"{len(tables[1])} of them")
    notes = [f"Of its {len(bunches)} bunches the first is used."] * (len(bunches) > 1)
    positions = np.where(np.isfinite(positions), positions, np.nan)
    return Record(str(path), positions, list(map(str, tables[0].index)), notes=notes)
