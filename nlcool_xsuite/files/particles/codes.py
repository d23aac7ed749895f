"""The dumps of other codes: PyORBIT, elegant's SDDS, and openPMD."""

import re
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from scipy.constants import speed_of_light

from ...base.exceptions import NlcoolError, one_line
from ..extras import optional
from ..tables import parse_table
from .arrays import named_columns
from .columns import LAYOUT, Columns, Source

_PYORBIT = re.compile(r"^\s*%\s*(BUNCH_ATTRIBUTE|SYNC_PART_|PARTICLE_ATTRIBUTES)", re.M | re.I)


def is_pyorbit(text: str) -> bool:
    return bool(_PYORBIT.search(text[:8192]))


def read_pyorbit(text: str, source: Source) -> Columns:
    def header(key: str) -> list[str]:
        found = re.search(rf"^\s*%\s*{key}\b([^\n!#]*)", text[:8192], re.M | re.I)
        return found[1].lower().split() if found else []

    names = ["x", "px", "y", "py", "zeta", "de[GeV]"]
    attributes = header("PARTICLE_ATTRIBUTES_CONTROLLERS_NAMES")
    if "macrosize" in attributes[1:]:
        raise source.error("macrosize comes after other attributes; dump it first or alone")
    if "macrosize" in attributes:
        names.append("weight")
    body = re.sub(r"(?m)^\s*%.*$", "", text)
    width = max((len(row.split()) for row in body[:65536].split("\n")), default=0)
    names += [f"other{number}" for number in range(width - len(names))]
    columns = parse_table(body, source.path, LAYOUT, " ".join(names))
    stated = {
        "mass0": (header(r"BUNCH_ATTRIBUTE_DOUBLE\s+mass")[:1], 1e9),
        "q0": (header(r"BUNCH_ATTRIBUTE_DOUBLE\s+charge")[:1], 1),
        "p0c": (header("SYNC_PART_MOMENTUM")[2:3], 1e9),
    }
    for name, (words, factor) in stated.items():
        try:
            value = factor * float(words[0]) if words else 0.0
        except ValueError:
            raise source.error(f"its header gives {words[0]!r} for {name}; correct it") from None
        if value:
            columns[name] = np.full(len(columns["x"]), value)
    return columns


def read_sdds(data: bytes, source: Source) -> Columns:
    """Elegant's x, xp, y, yp, t and p = βγ. Other columns go by their names and units."""
    pysdds = optional("pysdds", "formats", f"reading {source.path}")
    with TemporaryDirectory() as scratch:
        Path(scratch, "beam.sdds").write_bytes(data)
        try:
            file = pysdds.read(str(Path(scratch, "beam.sdds")))
        except Exception as error:  # It has no exception of its own.
            raise source.error(f"it is not readable SDDS ({one_line(error)})") from None
    if not (file.columns and file.n_pages):
        raise source.error(
            "it is SDDS with no columns of particles; give elegant's output or watch"
        )
    stated = {each.name: each.data for each in file.parameters}
    passes = np.array(stated.get("Pass", np.arange(file.n_pages)), float)
    page = int(np.flatnonzero(passes == source.chosen(passes, "page"))[-1])
    arrays = {
        each.name: (np.asarray(each.data[page]), each.nm.get("units") or "")
        for each in file.columns
    }
    extra: Columns = {}
    if {"t", "p"} <= arrays.keys():
        (times, _), (momenta, _) = arrays.pop("t"), arrays.pop("p")
        arrays.pop("dt", None)
        extra = {
            "momentum": momenta * source.reference("mass0"),
            "zeta": _zeta(times, None, source),
        }
    columns = named_columns(
        {f"{n} [{u}]" if u else n: a for n, (a, u) in arrays.items()}, source.path
    )
    if "s" in stated and "s" not in columns:
        extra["s"] = np.full(len(columns["x"]), float(stated["s"][page]))
    if "pCentral" in stated:
        extra["p0c"] = np.full(
            len(columns["x"]), stated["pCentral"][page] * source.reference("mass0")
        )
    if "momentum" in extra and {"xp", "yp"} <= columns.keys():  # Its slopes are dx/ds exactly.
        secant = np.sqrt(1 + columns["xp"] ** 2 + columns["yp"] ** 2)
        columns |= {name: columns[name] / secant for name in ("xp", "yp")}
    return _on_the_asked_turn(columns | extra, source)


def is_openpmd(data: bytes) -> bool:
    with suppress(OSError), h5py.File(BytesIO(data), "r") as file:
        return "openPMD" in file.attrs
    return False


def read_openpmd(data: bytes, source: Source) -> Columns:
    library = optional("beamphysics", "formats", f"reading {source.path}")
    with h5py.File(BytesIO(data), "r") as file:
        if "BeamPhysics" not in str(file.attrs.get("openPMDextension")):
            raise source.error(
                "it is openPMD without the BeamPhysics extension, so its coordinates are its "
                "code's own; convert it with openPMD-beamphysics, or save a table"
            )
        try:
            paths = library.readers.particle_paths(file)
            chosen = source.chosen(np.arange(len(paths), dtype=float), "iteration")
            ordered = sorted(paths, key=lambda path: [int(n) for n in re.findall(r"\d+", path)])
            group = file[ordered[int(chosen)]]
            if len(species := [group] if "position" in group else list(group.values())) != 1:
                raise source.error(f"it has {len(species)} species; save one alone")
            beam = library.ParticleGroup(data=library.readers.load_species_data(species[0]))
        except NlcoolError:
            raise
        except Exception as error:  # It has no exception of its own.
            raise source.error(f"it is not readable openPMD ({one_line(error)})") from None
    beam = beam[beam.status == 1]
    if not len(beam):
        raise source.error("no particle has the status 1; nothing to cool")
    if not beam.weight.any():  # A beam of test particles.
        beam.weight = np.ones(len(beam))
    beam.drift_to_z()  # A snapshot at one time becomes the passage of one plane.
    p0c = source.reference("p0c")
    columns = {"x": beam.x, "px": beam.px / p0c, "y": beam.y, "py": beam.py / p0c}
    columns |= {"zeta": _zeta(beam.t, beam.weight, source), "momentum": beam.p}
    columns |= {"mass0": np.full(len(beam), beam.mass), "weight": beam.weight / beam.weight.mean()}
    return _on_the_asked_turn(columns, source)


def _on_the_asked_turn(columns: Columns, source: Source) -> Columns:
    """For a format whose page or iteration stands for the turn, and has been chosen already."""
    if source.turn is None:
        return columns
    return columns | {"turn": np.full(len(columns["x"]), float(source.turn))}


def _zeta(times: np.ndarray, weights: np.ndarray | None, source: Source) -> np.ndarray:
    """The bunch's own centre is the reference, since the file's clock is not the ring's."""
    return (
        -source.reference("beta0") * speed_of_light * (times - np.average(times, weights=weights))
    )
