"""From named columns to particles. A column that bears on the physics is used or refused."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xtrack as xt

from ...base.arrays import Floats
from ...base.exceptions import FileError
from ..columns import ANGLE, ENERGY, LENGTH, RATIO, TIME, TURNS, Layout

Columns = dict[str, Floats]

_ALIASES = {
    "xp": ("x'",),
    "yp": ("y'",),
    "px": ("p_x",),
    "py": ("p_y",),
    "zeta": ("z", "ζ"),
    "pt": ("ptau",),
    "delta": ("dp", "dpp", "dp/p", "deltap", "δ", "dp_p", "delta_p"),
    "weight": ("w", "weights", "macrosize"),
    "turn": ("at_turn", "turns"),
    "number": ("particle_id", "id", "particleid"),
    "energy": ("e", "e_tot", "etot", "total_energy"),
    "kinetic_energy": ("ekin", "e_kin", "ek", "kinetic"),
    "momentum": ("p", "pc"),
    "de": ("delta_e", "deltae", "denergy"),
    "time": ("dt",),
}
LAYOUT = Layout(
    units={
        **dict.fromkeys(("x", "y", "zeta", "t", "tau", "s"), LENGTH),
        **dict.fromkeys(("px", "py", "xp", "yp"), ANGLE),
        **dict.fromkeys(("delta", "pt", "pzeta", "chi", "charge_ratio", "mass_ratio"), RATIO),
        **dict.fromkeys(("state", "weight", "number", "at_element", "q0", "gamma"), RATIO),
        **dict.fromkeys(("p0c", "mass0", "energy0", "energy", "kinetic_energy"), ENERGY),
        **dict.fromkeys(("momentum", "de", "pz"), ENERGY),
        **{"turn": TURNS, "time": TIME},
    },
    aliases={alias: name for name, aliases in _ALIASES.items() for alias in aliases},
    required=[{"x", "px"}, {"x", "xp"}, {"y", "py"}, {"y", "yp"}],
    remedy="name x and px (or y and py) in a header, or give columns such as 'x[mm] px[mrad]'",
)
_SAME = 1e-3
"""Tables print their reference energy with few digits."""
_NEAR = 0.1
"""No particle of this ring is further off its energy than this share."""
_ONE_MOMENTUM = 0.01
"""A beam with no spread that is further off than this is another ring's."""


class Source(NamedTuple):
    path: Path
    line: xt.Line
    turn: int | None = None

    def error(self, text: str) -> FileError:
        return FileError(f"{self.path}: {text}")

    def reference(self, name: str) -> float:
        return float(np.ravel(getattr(self.line.particle_ref, name))[0])

    def chosen(self, turns: Floats, what: str = "turn") -> float:
        """The one that was asked for, or else the last."""
        held = f"{what}s {turns.min():g} to {turns.max():g}"
        if self.turn is not None and self.turn not in turns:
            raise self.error(f"it has no {what} {self.turn} at the start of the line, but {held}")
        if self.turn is None and turns.min() < turns.max():
            message = f"{self.path} holds {held}, and the last was taken; --beam-turn takes another"
            warnings.warn(message, stacklevel=4)
        return turns.max() if self.turn is None else self.turn


def from_columns(columns: Columns, source: Source) -> xt.Particles:
    if "state" in columns:
        columns = _rows(columns, columns.pop("state") > 0)
        if not len(next(iter(columns.values()))):
            raise source.error("no particle has a state above zero; nothing to cool")
    for name, values in columns.items():
        if not np.isfinite(values).all():
            raise source.error(f"{name} holds NaN or an infinite value; remove those particles")
    for position, *slopes in (("x", "px", "xp"), ("y", "py", "yp")):
        if (position in columns) != (sum(name in columns for name in slopes) == 1):
            raise source.error(f"{position} needs one of {' and '.join(slopes)} beside it")
    faults = _foreign_reference(columns, source)
    columns = _one_turn_at_the_start(columns, source, faults)
    if np.any(columns.get("weight", 0.0) < 0) or not np.any(columns.get("weight", 1.0)):
        raise source.error("weights must not be negative, nor all zero")
    _set_zeta(columns, source)
    _set_delta(columns, source)
    for momentum, slope in (("px", "xp"), ("py", "yp")):
        if slope in columns:
            columns[momentum] = columns.pop(slope) * (1 + columns.get("delta", 0.0))
    if "chi" in columns and not columns.keys() & {"charge_ratio", "mass_ratio"}:
        columns["charge_ratio"] = columns["chi"]
    species = {name: source.reference(name) for name in ("mass0", "q0", "p0c")}
    try:
        return xt.Particles(**species, **columns)
    except (ValueError, AssertionError) as error:
        raise source.error(f"its columns contradict one another ({error})") from None


def _rows(columns: Columns, chosen: np.ndarray) -> Columns:
    return {name: values[chosen] for name, values in columns.items()}


def _foreign_reference(columns: Columns, source: Source) -> list[str]:
    faults = []
    for name in ("p0c", "energy0", "mass0", "q0"):
        if name in columns:
            own, wanted = columns.pop(name), source.reference(name)
            if not np.allclose(own * _unit_factor(own, wanted, name != "q0"), wanted, _SAME, 0):
                faults.append(f"its {name} is {own[0]:g}, unlike the ring's {wanted:g}")
    return faults


def _unit_factor(values: Floats, wanted: float, is_energy: bool = True) -> float:
    """Energies come in eV, keV, MeV or GeV, and only one of those can be near the ring's."""
    factors = (1.0, 1e3, 1e6, 1e9) if is_energy else (1.0,)
    return next((f for f in factors if abs(np.median(values) * f / wanted - 1) < _NEAR), 1.0)


def _one_turn_at_the_start(columns: Columns, source: Source, faults: list[str]) -> Columns:
    size = len(next(iter(columns.values())))
    s, elements, turns = (columns.pop(name, np.zeros(size)) for name in ("s", "at_element", "turn"))
    ids, length = columns.pop("number", None), source.line.get_length()
    laps = np.round(s / length) if length and s.any() else np.zeros(size)
    at_start = (np.abs(s - laps * length) < 1e-6 * max(length, 1)) & ((elements == 0) | (laps > 0))
    if not at_start.any():
        faults.insert(0, f"its particles are in mid-line (s = {s[0]:g} m, element {elements[0]:g})")
    if faults:
        raise source.error(f"{', and '.join(faults)}; give particles of this ring, at its start")
    kept = at_start
    is_one_record = ids is not None and len(np.unique(ids)) == size and source.turn is None
    if not is_one_record:
        kept = at_start & (turns == (turn := source.chosen(turns[at_start])))
        kept &= laps == laps[kept].max()
        if not at_start.all():
            warnings.warn(
                f"{source.path}: took the {kept.sum():,} of its {size:,} rows that are at the "
                f"start of the line on turn {turn:g}",
                stacklevel=4,
            )
    elif not at_start.all():
        raise source.error("some of its particles are in mid-line; give them all at the start")
    if ids is not None and len(np.unique(ids[kept])) < kept.sum():
        raise source.error("a particle comes more than once, and no turn or s tells when; add one")
    return _rows(columns, kept)


def _set_zeta(columns: Columns, source: Source) -> None:
    if "time" in columns and columns.pop("time").any():
        raise source.error("a time in seconds may run either way; give zeta = −β₀·c·t in its place")
    if "t" in columns and not columns.keys() & {"pt", "zeta"} and columns["t"].any():
        raise source.error("t is MAD-X's only beside pt; give zeta in its place, or rename it")
    for name in ("t", "tau"):
        if name in columns:
            columns.setdefault("zeta", columns.pop(name) * source.reference("beta0"))


def _is_rounded(value: float, exact: float) -> bool:
    """Whether it is that value, printed with fewer digits."""
    return any(np.isclose(value, float(f"{exact:.{digits}g}"), 1e-12, 0) for digits in range(1, 13))


def _set_delta(columns: Columns, source: Source) -> None:
    """From whichever columns give it. They must agree."""
    p0c, mass, total = (source.reference(name) for name in ("p0c", "mass0", "energy0"))
    speed = source.reference("beta0")
    if "pz" in columns and "delta" not in columns:
        raise source.error("pz may be a momentum or an offset; give delta in its place")
    columns.pop("pz", None)
    found = {"delta": columns.pop("delta")} if "delta" in columns else {}
    gains = {"pt": p0c, "pzeta": speed * p0c, "de": 1.0}
    energies = {name: total + columns.pop(name) * gains[name] for name in gains if name in columns}
    if "de" in energies and 0 < np.abs(energies["de"] / total - 1).max() < 1e-8:
        raise source.error("dE is too small to be in eV; state its unit, as in 'dE [GeV]'")
    usual = {
        "energy": total,
        "kinetic_energy": total - mass,
        "momentum": p0c,
        "gamma": total / mass,
    }
    has_delta = bool(found or energies)
    for name in usual.keys() & columns.keys():
        if not (values := columns.pop(name)).any():  # MAD-X's track leaves its E at zero.
            continue
        values = values * _unit_factor(values, usual[name], name != "gamma")
        miss, is_constant = np.abs(values / usual[name] - 1).max(), np.ptp(values) == 0
        if is_constant and miss <= _SAME and (has_delta or _is_rounded(values[0], usual[name])):
            continue  # It is the reference's.
        if miss > (_ONE_MOMENTUM if is_constant else _NEAR):
            raise source.error(
                f"its {name} is {values[0]:g}, unlike the ring's {usual[name]:g}; "
                "set the ring's particle and p0c to match"
            )
        in_total = {"kinetic_energy": values + mass, "momentum": np.hypot(values, mass)}
        energies[name] = in_total.get(name, values * (mass if name == "gamma" else 1))
    for name, energy in energies.items():
        found[name] = np.sqrt(np.maximum((energy - mass) * (energy + mass), 0)) / p0c - 1
    for name, delta in found.items():
        first = columns.setdefault("delta", delta)
        if np.any(delta <= -1):
            raise source.error(f"{name} leaves a particle no momentum; check its unit")
        if np.abs(delta - first).max() > 0.02 * np.abs(first).max() + 2e-6 / speed**2:
            raise source.error(f"{next(iter(found))} and {name} disagree; keep one of them")
