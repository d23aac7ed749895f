"""What a control room measures: amplitude detuning from omc3, and the tune against time."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from ..base.exceptions import FileError, NlcoolError, one_line
from ..drive.tune_curve import TuneCurve
from .columns import RATIO, TIME, TURNS, Layout
from .foreign import refuse_by_suffix
from .tables import parse_table
from .text import read_text

_TERMS = {"det_xx": ["dQXd2JX"], "det_yy": ["dQYd2JY"], "det_xy": ["dQXd2JY", "dQYd2JX"]}
_CURVE = Layout(
    units={"time": TIME, "turn": TURNS, "tune_shift": RATIO, "tune": RATIO},
    aliases={"t": "time", "turns": "turn", "seconds": "time"}
    | dict.fromkeys(
        ("shift", "dq", "δq", "delta_q", "dtune", "tune shift", "delta_tune"), "tune_shift"
    )
    | {"q": "tune"},
    required=[{time, tune} for time in ("time", "turn") for tune in ("tune_shift", "tune")],
    remedy="a tune curve needs a header with time [s] or turn, and tune_shift or tune",
)


class Detuning(NamedTuple):
    values: dict[str, float]
    """Those of `det_xx`, `det_xy` and `det_yy` that were measured, as dQ/dJ [1/m]."""
    errors: dict[str, float]
    convention: str
    """What was done to the file's slopes."""


def load_detuning(path: str | Path, *, free_kicks: bool = False) -> Detuning:
    """Read omc3's kick_ampdet file, as knobs for `simple_ring`.

    Args:
        free_kicks: By default the kicks were an AC dipole's, which doubles the direct terms.
    """
    headers = _tfs_headers(Path(path))
    kind = "CORRCOEFF1" if any(key.endswith("_corrcoeff1") for key in headers) else "COEFF1"
    values, errors = {}, {}
    for name, terms in _TERMS.items():
        keys = [(f"odr_{t}_{kind}".lower(), f"odr_{t}_ERR{kind}".lower()) for t in terms]
        try:
            found = np.array(
                [[headers[k] for k in pair] for pair in keys if pair[0] in headers], float
            )
        except (KeyError, ValueError):
            found = np.array([[np.nan] * 2])
        if not np.isfinite(found).all():
            raise FileError(f"{path}: the slope or the error for {name} is no number; fit it again")
        if len(found):
            factor = 2 if free_kicks or name == "det_xy" else 1
            values[name], errors[name] = (factor * found[found[:, 1].argmin()]).tolist()
    if not values:
        raise FileError(f"{path} has no ODR_dQ…d2J… headers; give omc3's kick_ampdet_xy.tfs")
    slopes = (
        "corrected for the tune's drift" if kind == "CORRCOEFF1" else "with no drift correction"
    )
    kicks = (
        "The kicks were free, so nothing else is corrected."
        if free_kicks
        else (
            "The kicks were an AC dipole's, so the direct terms are halved; --free-kicks "
            "says otherwise."
        )
    )
    return Detuning(values, errors, f"Its slopes dQ/d(2J), {slopes}, are doubled to dQ/dJ. {kicks}")


def _tfs_headers(path: Path) -> dict[str, object]:
    import tfs  # It brings pandas, which is slow to import.

    refuse_by_suffix(path)
    rows = [row.strip() for row in read_text(path).split("\n")]
    with TemporaryDirectory() as scratch:
        plain = Path(scratch, "headers.tfs")
        wanted = (row for row in rows if re.match(r"@\s*ODR_", row, re.IGNORECASE))
        plain.write_text("\n".join([*wanted, "* ANY", "$ %le", "0", ""]), encoding="utf-8")
        try:
            headers = tfs.reader.read_headers(plain)
        except Exception as error:  # It passes on whatever its parsing raises.
            raise FileError(f"{path} has a header that is not TFS ({one_line(error)})") from None
    return {key.lower(): value for key, value in headers.items()}


def load_tune_curve(
    path: Path, tune: float, revolution_frequency: float, follow: bool
) -> TuneCurve:
    """For a ring of this nominal fractional tune. Time counts from the schedule's start."""
    refuse_by_suffix(path)
    columns = parse_table(read_text(path), path, _CURVE)
    turns = columns["turn"] if "turn" in columns else columns["time"] * revolution_frequency
    shifts = columns.get("tune_shift")
    if shifts is None:
        shifts = (columns["tune"] - tune + 0.5) % 1 - 0.5
    try:
        return TuneCurve(turns, shifts, follow)
    except NlcoolError as error:
        raise FileError(f"{path}: {error}") from None
