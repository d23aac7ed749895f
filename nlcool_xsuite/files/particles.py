"""A user's particles, from a table, NumPy, Xsuite JSON or a result's beam.h5."""

import zipfile
from pathlib import Path

import numpy as np
import xtrack as xt

from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import FileError, NlcoolError, one_line
from ..ring.optics import check_line
from . import hdf5
from .columns import ANGLE, LENGTH, RATIO, Layout
from .tables import parse_table, split_headings
from .text import check_size, decode, is_json, parse_json, read_bytes, refuse_if_large

_LAYOUT = Layout(
    units={
        **dict.fromkeys(("x", "y", "zeta", "t"), LENGTH),
        **dict.fromkeys(("px", "py", "xp", "yp"), ANGLE),
        **dict.fromkeys(("delta", "pt", "chi", "state"), RATIO),
    },
    aliases={
        **{
            "x'": "xp",
            "y'": "yp",
            "p_x": "px",
            "p_y": "py",
            "z": "zeta",
            "ζ": "zeta",
            "ptau": "pt",
        },
        **dict.fromkeys(("dp", "dpp", "dp/p", "deltap", "δ"), "delta"),
    },
    required=[{"x", "px"}, {"x", "xp"}, {"y", "py"}, {"y", "yp"}],
    remedy="name x and px (or y and py) in a header, or give columns such as 'x[mm] px[mrad]'",
)


def load_particles(path: str | Path, line: xt.Line, columns: str | None = None) -> xt.Particles:
    """Particles at the start of this line. docs/files.md lists the formats, names and units.

    Args:
        columns: The headings, as in "x[mm] px[mrad]", for a file that has none.
    """
    check_line(line)
    path = Path(path)
    check_size(path)
    if path.suffix.lower() in (".h5", ".hdf5"):
        with hdf5.reading(path, "beam") as file:
            return _for_line(hdf5.read_particles(file["before"]), line, path)
    if path.suffix.lower() in (".npy", ".npz"):
        return _from_columns(_read_numpy(path, columns), line, path)
    data = read_bytes(path)
    checks.count(
        f"the number of lines in {path}", data.count(b"\n"), limits.MAX_PARTICLES, minimum=0
    )
    text, _ = decode(data, path)
    if is_json(text):
        return _for_line(_from_json(text, path), line, path)
    return _from_columns(parse_table(text, path, _LAYOUT, columns), line, path)


def _read_numpy(path: Path, headings: str | None) -> dict[str, Floats]:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                refuse_if_large(path, sum(member.file_size for member in archive.infolist()))
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
        else:
            arrays = {"": np.load(path, mmap_mode="r", allow_pickle=False)}
        if len(arrays) == 1:
            arrays = _name_columns(next(iter(arrays.values())), headings, path)
        values = list(arrays.values())
        columns = _LAYOUT.resolve(list(arrays), str(path))
        checks.count(
            f"the number of particles in {path}",
            values[columns[0].index].size,
            limits.MAX_PARTICLES,
        )
        if len({values[column.index].shape for column in columns}) > 1:
            raise FileError(f"{path}: its arrays differ in length; give one value a particle")
        return {
            c.name: values[c.index].astype(float, casting="same_kind").ravel() * c.factor
            for c in columns
        }
    except NlcoolError:
        raise
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise FileError(
            f"{path} is not a NumPy file of plain numbers ({one_line(error)})"
        ) from None


def _name_columns(table: np.ndarray, headings: str | None, path: Path) -> dict[str, np.ndarray]:
    if table.dtype.names:
        return {name: table[name] for name in table.dtype.names}
    names = split_headings(headings or "")
    if table.ndim != 2 or len(names) not in table.shape or not names:
        raise FileError(
            f"{path} holds an array of shape {table.shape} with no names for its columns; "
            "give one for each with columns, such as 'x[m] px[rad]'"
        )
    return dict(zip(names, table.T if table.shape[1] == len(names) else table, strict=True))


def _from_columns(columns: dict[str, Floats], line: xt.Line, path: Path) -> xt.Particles:
    reference = line.particle_ref
    for name, values in columns.items():
        if not np.isfinite(values).all():
            raise FileError(
                f"{path}: {name} holds NaN or an infinite value; remove those particles"
            )
    for position, *slopes in (("x", "px", "xp"), ("y", "py", "yp")):
        if (position in columns) != (sum(name in columns for name in slopes) == 1):
            raise FileError(f"{path}: {position} needs one of {' and '.join(slopes)} beside it")
    # MAD-X's pair (t, pt). A column t on its own may be anything.
    time, energy = columns.pop("t", None), columns.pop("pt", None)
    if time is not None and energy is not None:
        columns.setdefault("zeta", time * reference.beta0[0])
    if energy is not None and "delta" not in columns:
        columns["delta"] = np.sqrt(np.abs(1 + 2 * energy / reference.beta0[0] + energy**2)) - 1
    if np.any(columns.get("delta", 0.0) <= -1):
        raise FileError(f"{path}: delta must be above -1; check its unit")
    for momentum, slope in (("px", "xp"), ("py", "yp")):
        if slope in columns:
            columns[momentum] = columns.pop(slope) * (1 + columns.get("delta", 0.0))
    if "state" in columns:
        alive = columns.pop("state") > 0
        columns = {name: values[alive] for name, values in columns.items()}
        if not alive.any():
            raise FileError(f"{path}: no particle has a state above zero; nothing to cool")
    if "chi" in columns:
        columns["charge_ratio"] = columns["chi"]
    return xt.Particles(mass0=reference.mass0, q0=reference.q0, p0c=reference.p0c[0], **columns)


def _from_json(text: str, path: Path) -> xt.Particles:
    stored = {key.lower(): value for key, value in parse_json(text, path).items()}
    if not stored.keys() & {"x", "y"}:
        raise FileError(f"{path} holds no coordinates; save the beam with Particles.to_dict")
    if "_capacity" in stored:
        checks.count(f"_capacity in {path}", stored["_capacity"], limits.MAX_PARTICLES)
    try:
        particles = xt.Particles.from_dict(stored)
    except Exception as error:  # xtrack refuses with assertions, key errors and more.
        raise FileError(f"{path} does not hold Xsuite particles ({one_line(error)})") from None
    for name in ("x", "px", "y", "py", "zeta", "delta"):
        if not np.isfinite(getattr(particles, name)[particles.state > 0]).all():
            raise FileError(
                f"{path}: {name} holds NaN or an infinite value; remove those particles"
            )
    return particles


def _for_line(particles: xt.Particles, line: xt.Line, path: Path) -> xt.Particles:
    reference = line.particle_ref
    own, wanted = (np.array([each.p0c[0], each.mass0, each.q0]) for each in (particles, reference))
    if not np.allclose(own, wanted, rtol=1e-4, atol=0):
        raise FileError(
            f"{path} holds particles of p0c = {own[0]:g} eV, mass {own[1]:g} eV and charge "
            f"{own[2]:g}, unlike the ring's {wanted[0]:g}, {wanted[1]:g} and {wanted[2]:g}; "
            "set the ring's particle and p0c to match"
        )
    return particles
