"""Lines from MAD-X files, Xsuite JSON and the built-in rings."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xobjects as xo
import xtrack as xt

from ..base import checks
from ..base.exceptions import FileError, InputError, NlcoolError, one_line, suggest
from ..base.progress import stage
from ..elements import one_turn_map, simple_ring
from ..elements.species import with_species
from ..ring.guards import open_arc
from .choices import check_knobs, choose_line, warn_of_idle
from .foreign import refuse_by_suffix, refuse_foreign
from .madx import safety
from .madx.loading import MadxJob
from .madx.running import SECONDS, MadxPermissions
from .madx.source import Source
from .text import decode, is_file, is_json, parse_json, read_bytes

BUILT_IN_ACTIONS = {"map": 0.05, "fodo": 1e-5, "simple": None}
"""The built-in rings, and the action [m] of a beam that suits each."""

_FODO = Path(__file__).with_name("fodo.madx")
_MAP_KNOBS = ("tune", "k3", "k4", "tune_y")


@dataclass(frozen=True)
class Lattice:
    """What lattice files hold, with all that they call."""

    format: str
    """"map", "simple", "madx" or "json"."""
    text: str = ""
    """All the files as one text, if they can be joined and are known to be harmless."""
    name: str = ""
    source: Source | None = None

    def save_in(self, folder: Path, line: xt.Line | None = None) -> str | None:
        """Write the text there, or for a job the line that came of it.

        Returns what a study in that folder gives as its lattice, or None if nothing was written.
        """
        if self.format in BUILT_IN_ACTIONS:
            return self.format
        if self.text:
            (folder / f"lattice.{self.format}").write_text(self.text, encoding="utf-8")
            return f"lattice.{self.format}"
        if line is not None:
            (folder / "lattice.json").write_text(json.dumps(line.to_dict(), cls=xo.JEncoder))
            return "lattice.json"
        return None


def load_line(
    files: str | Path | Sequence[str | Path],
    name: str | None = None,
    *,
    knobs: Mapping[str, float] | None = None,
    particle: str | None = None,
    p0c: float | None = None,
    run_madx: bool = False,
    madx_seconds: float = SECONDS,
) -> xt.Line:
    """Load a ring from MAD-X files or Xsuite JSON, or make a built-in one.

    Args:
        files: MAD-X files in order, one Xsuite JSON file, or "fodo", "simple" or "map".
        name: The line or sequence. By default the one in `use`, or the only one.
        knobs: Values for the lattice's variables, in place of every value that the files give them.
            Those of "map" are tune, tune_y, k3 and k4. By default none is changed.
        particle: The species, such as "proton" or "Pb54+". By default the files', or else a proton.
        p0c: The reference momentum [eV]. By default the files'.
        run_madx: Whether a MAD-X job may start programs, and write files wherever it likes. By
            default False.
        madx_seconds: The time [s] after which a job is stopped. By default 120.

    Returns:
        The line, with its reference particle.
    """
    permissions = MadxPermissions(run_madx, checks.positive("madx_seconds", madx_seconds))
    line = build_line(read_lattice(files), name, knobs or {}, particle, p0c, permissions)
    if arc := open_arc(line):
        warnings.warn(arc, stacklevel=2)
    return line


def built_in_name(files: Sequence[str]) -> str:
    """The built-in ring that these lattice files name, or "" if they name none."""
    return files[0].lower() if len(files) == 1 and files[0].lower() in BUILT_IN_ACTIONS else ""


def read_lattice(files: str | Path | Sequence[str | Path]) -> Lattice:
    given = [str(each) for each in ([files] if isinstance(files, str | Path) else files)] or ["map"]
    if (built_in := built_in_name(given)) in ("map", "simple"):
        return Lattice(built_in)
    paths = [_FODO if each.lower() == "fodo" else Path(each) for each in given]
    for path in paths:
        refuse_by_suffix(path)
        if not is_file(path) and not path.suffix:
            remedy = suggest(str(path), BUILT_IN_ACTIONS)
            raise FileError(f"no lattice file {path}; check the path, or {remedy}")
        refuse_foreign(path, data := read_bytes(path))
        if is_json(text := decode(data, path)[0]):
            if len(paths) > 1:
                raise InputError(f"{path} is JSON, which cannot be joined to other lattice files")
            return Lattice("json", text, str(path))
    source = Source.read(paths)
    flat = (source.flat or []) if safety.is_harmless(source) else []
    is_whole = not any(each.file_name for _, each in flat)
    text = "".join(each.text + each.end for _, each in flat) + "\n" if flat and is_whole else ""
    return Lattice("madx", text, ", ".join(map(str, paths)), source)


@stage("Loading the lattice")
def build_line(
    lattice: Lattice,
    name: str | None,
    knobs: Mapping[str, float],
    particle: str | None,
    p0c: float | None,
    permissions: MadxPermissions,
) -> xt.Line:
    knobs = {knob: checks.finite(knob, value) for knob, value in knobs.items()}
    p0c = p0c and checks.positive("p0c", p0c)
    if lattice.format != "json":
        knobs = {knob.lower(): value for knob, value in knobs.items()}
    if lattice.format == "simple":
        return simple_ring(p0c=p0c, particle=particle or "proton", **knobs)
    if lattice.format == "map":
        check_knobs(knobs, _MAP_KNOBS)
        line = one_turn_map(**knobs)
    elif lattice.source:
        line = madx_job(lattice.source, name, particle, p0c, permissions).load(knobs)
    else:
        line = _from_json(lattice, name)
        check_knobs(knobs, list(line.vars.keys()))
        for knob, value in knobs.items():
            line.vars[knob] = value
        warn_of_idle(line, knobs)
    if particle or p0c or line.particle_ref is None:
        line.particle_ref = with_species(line.particle_ref, particle, p0c)
    return line


def madx_job(
    source: Source,
    name: str | None,
    particle: str | None,
    p0c: float | None,
    permissions: MadxPermissions,
) -> MadxJob:
    return MadxJob(source, name, particle, p0c, permissions, is_built_in=source.paths == [_FODO])


def _from_json(lattice: Lattice, name: str | None) -> xt.Line:
    whole = parse_json(lattice.text, Path(lattice.name))
    stored: dict[str, Any] = whole.get("line", whole)
    if not (isinstance(stored, dict) and stored.keys() & {"lines", "element_names"}):
        raise FileError(
            f"{lattice.name} holds no Xsuite line or environment; save one with to_json"
        )
    try:
        with xo.settings.override(print_mode="suppress"), warnings.catch_warnings(action="ignore"):
            if "lines" in stored:
                environment = xt.Environment.from_dict(stored, with_progress=False)
                line = choose_line(environment, name, lattice.name)
            else:
                line = xt.Line.from_dict(stored, verbose=False, with_progress=False)
            beside = whole.get("particle") or whole.get("particle_ref")
            if line.particle_ref is None and isinstance(beside, dict):
                given = xt.Particles.from_dict(beside)
                line.particle_ref = xt.Particles(mass0=given.mass0, q0=given.q0, p0c=given.p0c[0])
    except NlcoolError:
        raise
    except Exception as error:  # Each element refuses in its own way.
        raise FileError(
            f"cannot load {lattice.name} ({type(error).__name__}: {one_line(error)}); check it"
        ) from None
    if line.mode == "compose":
        line.end_compose()
    return line
