"""What a control room measures: amplitude detuning from omc3, and the tune against time."""

import re
import warnings
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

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
_CLOCK_TIME = re.compile(
    r"(\d{4})[-_](\d\d)[-_](\d\d)[@T ](\d\d)[:_](\d\d)[:_](\d\d)(?:[._](\d+))?"
)
_EPOCH_TIME = 1e8
"""[s]. A time beyond this is a clock's."""


class Detuning(NamedTuple):
    values: dict[str, float]
    """Those of `det_xx`, `det_xy` and `det_yy` that were measured, as dQ/dJ [1/m]."""
    errors: dict[str, float]
    convention: str
    """What was done to the file's slopes."""


class Curvature(NamedTuple):
    """The second order of a measured detuning, which a simple ring does not have."""

    name: str
    relative: float
    """Its share of the first order's tune shift, over the action [1/m]."""


def load_detuning(path: str | Path, *, free_kicks: bool = False) -> Detuning:
    """Read the amplitude detuning that omc3 has measured, as knobs for `simple_ring`.

    A second order in the file is left out, and a warning gives the action from which it matters.

    Args:
        path: A kick_ampdet TFS file.
        free_kicks: Whether the beam oscillated freely. By default False, for the kicks of an AC
            dipole, which double the direct terms.

    Returns:
        A named tuple of the `values` and their `errors`, each with those of `det_xx`, `det_xy` and
        `det_yy` [1/m] that were measured, and of the `convention` in words.
    """
    detuning, curvatures = read_detuning(Path(path), free_kicks)
    for each in curvatures:
        message = (
            f"{path}: the second order of {each.name} is left out, and changes the tune shift by "
            f"a tenth at the action {0.1 / abs(each.relative):.3g} m"
        )
        warnings.warn(message, stacklevel=2)
    return detuning


def read_detuning(path: Path, free_kicks: bool) -> tuple[Detuning, list[Curvature]]:
    headers = _tfs_headers(path)
    kind = "CORRCOEFF1" if any(key.endswith("_corrcoeff1") for key in headers) else "COEFF1"
    values, errors, curvatures = {}, {}, []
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
            second: Any = headers.get(f"odr_{terms[0]}_{kind[:-1]}2".lower(), 0.0)
            if second and values[name]:  # An AC dipole triples the direct term of second order.
                curvatures.append(
                    Curvature(name, (4 if factor == 2 else 4 / 3) * second / values[name])
                )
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
    convention = f"Its slopes dQ/d(2J), {slopes}, are doubled to dQ/dJ. {kicks}"
    return Detuning(values, errors, convention), curvatures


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
    path: Path, tune: float, revolution_frequency: float, follow: bool, plane: str = "x"
) -> TuneCurve:
    """For a ring of this nominal fractional tune. Time counts from the schedule's start.

    A clock's time, as in the files of a tune meter, counts from the first row.
    """
    refuse_by_suffix(path)
    own = dict.fromkeys((f"{stem}{plane}" for stem in ("bbq", "q", "tune_", "tune")), "tune")
    layout = replace(_CURVE, aliases={**_CURVE.aliases, **own})
    columns = parse_table(_CLOCK_TIME.sub(_seconds, read_text(path)), path, layout)
    if "time" in columns and columns["time"][0] > _EPOCH_TIME:
        columns["time"] -= columns["time"][0]
    turns = columns["turn"] if "turn" in columns else columns["time"] * revolution_frequency
    shifts = columns.get("tune_shift")
    if shifts is None:
        shifts = (columns["tune"] - tune + 0.5) % 1 - 0.5
    try:
        return TuneCurve(turns, shifts, follow)
    except NlcoolError as error:
        raise FileError(f"{path}: {error}") from None


def _seconds(time: re.Match[str]) -> str:
    try:
        since = datetime.fromisoformat("{}-{}-{}T{}:{}:{}".format(*time.groups())) - datetime(
            1970, 1, 1
        )
    except ValueError:
        return time[0]
    return f"{since.total_seconds():.0f}.{time[7] or 0}"
