"""From a study to a simulation and a schedule. The cheap checks come first."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xtrack as xt

from ..backend import lines
from ..backend.contexts import make_context
from ..base import limits
from ..base.exceptions import InputError, suggest
from ..beams.kinds import KINDS, Beam
from ..designer.defaults import tuned_protocol
from ..designer.design import Design, design_for, turns_for
from ..designer.shape import Budget
from ..designer.tolerance import Errors
from ..drive.protocols import PROTOCOLS, is_hopeless, too_little_detuning
from ..drive.schedule import Schedule
from ..files.lattices import BUILT_IN_ACTIONS, LatticeText, build_line, built_in_name, read_lattice
from ..files.particles import load_particles
from ..files.schedules import load_schedule
from ..files.text import check_size
from ..ring.optics import Optics
from ..ring.places import Place, locate
from ..ring.thin import make_thin
from ..simulation.recording import check_history_size
from ..simulation.simulation import KEPT_PARTICLES, Simulation
from .keys import ALL_PROTOCOL_KEYS, PROTOCOL_KEYS, Study

_BEAM_KEYS = ("action", "emittance", "width", "emittance_other", "momentum_spread")
_SETUP_KEYS = (
    *(key for key in Study.model_fields if Study.group_of(key) in ("ring", "tracking")),
    *("beam", "columns", *_BEAM_KEYS),
)


@dataclass(frozen=True)
class Setup:
    simulation: Simulation
    lattice: LatticeText
    notes: list[str]
    """What was done to the lattice, or could be."""


def resolved(study: Study) -> Study:
    """The study with the defaults that need no ring, once it is checked as far as that allows."""
    built_in = built_in_name(study.lattice)
    changes: dict[str, Any] = {}
    schedule = load_schedule(study.schedule) if study.schedule else None
    if study.beam not in KINDS:
        _check_beam_file(study)
    elif study.columns:
        raise InputError(f"columns is for a beam from a file, not {study.beam!r}; drop it")
    elif study.action is None:
        stated = schedule.action if schedule and schedule.origin.get("kind") != "table" else None
        changes["action"] = stated or BUILT_IN_ACTIONS.get(built_in)
        if changes["action"] is None:
            read_lattice(study.lattice)  # A wrong path is the likelier mistake.
            raise InputError("a lattice from a file needs the beam's action; give --action in m")
    if study.thin is None and built_in == "fodo":
        changes["thin"] = True
    study = study.updated(changes)

    for key in sorted(study.given().keys() & ALL_PROTOCOL_KEYS):
        if schedule or key not in PROTOCOL_KEYS[study.protocol]:
            owner = "a schedule from a file" if schedule else f"Protocol {study.protocol}"
            raise InputError(f"{key} is no parameter of {owner}; drop it, or change the protocol")
    limits.particles(study.particles or 1)
    if study.action is not None:
        if study.beam in KINDS:
            _beam(study)
        protocol = PROTOCOLS[study.protocol](study.action, **_protocol_parameters(study))
        if turns := (
            schedule.num_turns if schedule else study.turns or (study.t1 and protocol.num_turns)
        ):
            check_history_size(turns, study.stride, min(study.particles or 1024, KEPT_PARTICLES))
    make_context(study.context, study.threads)
    return study


def setup_key(study: Study) -> str:
    """Equal for studies that can share a `Setup`."""
    return study.model_dump_json(include=set(_SETUP_KEYS))


def set_up(study: Study) -> Setup:
    """Load, slice and measure the ring of a `resolved` study."""
    lattice = read_lattice(study.lattice)
    line = build_line(lattice, study.line, study.set, study.particle, study.p0c)
    beam = _beam(study) if study.beam in KINDS else load_particles(study.beam, line, study.columns)
    at, notes = _thinned(line, study)
    simulation = Simulation(
        line,
        beam,
        action=None if study.beam in KINDS else study.action,
        model=study.model,
        at=at,
        plane=study.plane,
        omega2=study.omega2,
        sideband=study.sideband,
        context=study.context,
        threads=study.threads,
    )
    return Setup(simulation, lattice, notes)


def schedule_for(study: Study, simulation: Simulation) -> Schedule:
    ring = simulation.ring
    if study.schedule:
        schedule = load_schedule(study.schedule)
    else:
        schedule = tuned_protocol(simulation, study.protocol, **_protocol_parameters(study))
    if is_hopeless(ring.omega2, ring.action, schedule.num_turns):
        raise too_little_detuning(ring.omega2, ring.action)
    return schedule


def design_in(study: Study, simulation: Simulation, **options: Any) -> Design:
    turns = turns_for(simulation, study.turns)
    return design_for(
        simulation,
        Budget(turns, study.max_kick, study.max_sweep, study.max_slew),
        errors=Errors(study.tune_error, study.omega2_error, study.kick_error),
        verify=study.verify,
        num_particles=study.particles,
        seed=study.seed,
        effort=study.effort,
        stride=study.stride,
        **options,
    )


def _protocol_parameters(study: Study) -> dict[str, Any]:
    return {key: value for key, value in study.given().items() if key in ALL_PROTOCOL_KEYS}


def _beam(study: Study) -> Beam:
    return Beam(study.beam, **{key: getattr(study, key) or 0.0 for key in _BEAM_KEYS})


def _check_beam_file(study: Study) -> None:
    path = Path(study.beam)
    if not path.suffix and not path.exists():
        raise InputError(f"no beam or file {study.beam!r}; {suggest(path.name, KINDS)}")
    check_size(path)
    if extra := sorted(study.given().keys() & set(_BEAM_KEYS[1:])):
        raise InputError(f"{extra[0]} does not apply to particles from a file; drop it")


def _thinned(line: xt.Line, study: Study) -> tuple[Place, list[str]]:
    elements = lines.elements_of(line).values()
    if not any(isinstance(each, xt.Bend | xt.RBend | xt.Quadrupole) for each in elements):
        return study.at, []
    if not study.thin:
        return study.at, ["The magnets are thick; --thin would track them 30 to 200 times as fast."]
    locate(line, study.at)  # An unknown element is refused before the slow part.
    before = _working_point(line, study)
    at = make_thin(line, study.at)
    after = _working_point(line, study)
    return at, [f"Slicing moved {before} to {after}. The drive is made for the sliced ring."]


def _working_point(line: xt.Line, study: Study) -> str:
    optics = Optics(line, study.plane)
    text = f"Q{study.plane} = {optics.tunes[0]:.5f}"
    if study.momentum_spread or study.beam not in KINDS:
        text += f" and Q′ = {optics.longitudinal.chromaticity:.2f}"
    return text
