"""Versioned HDF5 files, and the pieces that several of them hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import xtrack as xt

from ..backend import raw
from ..base import checks, limits
from ..base.exceptions import FileError, NlcoolError, one_line
from ..tracking.recording import History

FORMAT_VERSIONS = {"beam": 3, "checkpoint": 1, "scan": 4}

TEXT = h5py.string_dtype()

_LARGEST_DATASET = 16 * limits.MAX_SAMPLES


@contextmanager
def writing(path: Path, kind: str) -> Iterator[h5py.File]:
    # Through a Python file, a full disk is an OSError and not a fault inside the HDF5 library.
    with path.open("w+b") as stream, h5py.File(stream, "w", track_order=True) as file:
        file.attrs.update(format=f"nlcool {kind}", format_version=FORMAT_VERSIONS[kind])
        yield file


@contextmanager
def reading(path: Path, kind: str, data: bytes | None = None) -> Iterator[h5py.File]:
    """`data` is the file's contents, if they have been read already."""
    try:
        with h5py.File(path if data is None else BytesIO(data), "r") as file:
            if file.attrs.get("format") != f"nlcool {kind}":
                raise FileError(f"{path} is not a {kind} file of nlcool; check the path")
            checks.check_version(str(path), file.attrs.get("format_version"), FORMAT_VERSIONS[kind])
            yield file
    except NlcoolError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise FileError(
            f"cannot read {path}: it is missing or damaged ({one_line(error)})"
        ) from None


def write_group(parent: h5py.Group, name: str, arrays: dict[str, Any]) -> h5py.Group:
    group = parent.create_group(name, track_order=True)
    for key, values in arrays.items():
        group[key] = values
    return group


def read_group(group: h5py.Group) -> dict[str, Any]:
    for name, dataset in group.items():
        checks.count(f"the size in bytes of {name}", dataset.nbytes, _LARGEST_DATASET, minimum=0)
    return {
        name: dataset.asstr()[()].tolist() if dataset.dtype.kind == "O" else dataset[()]
        for name, dataset in group.items()
    }


def write_particles(parent: h5py.Group, name: str, particles: xt.Particles) -> None:
    group = write_group(parent, name, raw.particle_arrays(particles))
    group.attrs.update(raw.particle_scalars(particles))


def read_particles(group: h5py.Group) -> xt.Particles:
    checks.count("the number of particles", group["x"].size, limits.MAX_PARTICLES)
    return raw.particles_from_arrays(read_group(group), dict(group.attrs))


def read_history(parent: h5py.Group) -> History:
    return History(**read_group(parent["history"]))
