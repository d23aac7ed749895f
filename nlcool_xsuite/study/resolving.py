"""A study's defaults, and all the checks that need no ring."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..backend.contexts import make_context
from ..base import limits
from ..base.exceptions import InputError, suggest
from ..beams.kinds import KINDS, TAILED, Beam
from ..beams.outcome import Collimation
from ..designer.problem import FIXED_BY_MEASUREMENT
from ..drive.plan import Plan
from ..drive.protocols import PROTOCOLS
from ..files.lattices import BUILT_IN_ACTIONS, built_in_name, read_lattice
from ..files.measurements import Curvature, read_detuning
from ..files.particles import is_result
from ..files.schedules import load_pulse
from ..files.text import check_size, is_file
from ..tracking.recording import KEPT_PARTICLES, check_history_size
from .keys import ALL_PROTOCOL_KEYS, PROTOCOL_KEYS, SHAPE_KEYS, Study

_HALO_KEYS = ("core", "halo", "collimator", "max_core_lost", "max_core_growth", "max_loss_rate")
_LARGEST_ERROR = 0.49
_SLIPS = {
    # By key: from where on a value is a slip in a real ring and on the map, and its likely unit.
    **dict.fromkeys(("action", "emittance", "emittance_other", "width"), (0.1, 5.0, "um")),
    **dict.fromkeys(("nemitt", "nemitt_other"), (0.01, 0.5, "um")),
    "max_kick": (0.1, 1.0, "urad"),
    **dict.fromkeys(("max_sweep", "tune_error", "ripple_error"), (0.5, 0.5, "Hz")),
    "max_slew": (0.5, 0.5, "Hz/s"),
}
_LEAST_P0C = 1e5


def resolved(study: Study) -> Study:
    """The study with the defaults that need no ring, once it is checked as far as that allows."""
    study.check_knobs()
    built_in = built_in_name(study.lattice)
    _check_slips(study, is_map=built_in == "map")
    pulse = load_pulse(Path(study.schedule)) if study.schedule else None
    schedule = pulse.drive.schedule if isinstance(pulse, Plan) else pulse
    changes = _goal(study) | ({"thin": True} if study.thin is None and built_in == "fodo" else {})
    study = study.updated(changes)
    if study.beam not in KINDS:
        _check_beam_file(study)
    else:
        is_stated = schedule and schedule.origin.get("kind") not in ("table", "waveform")
        stated = schedule.action if schedule and is_stated else None
        study = study.updated(_built_in_beam(study, stated or BUILT_IN_ACTIONS.get(built_in)))
    if study.free and (study.known_error or (study.detuning and built_in != "simple")):
        raise InputError(FIXED_BY_MEASUREMENT)
    if study.free_kicks and not study.detuning:
        raise InputError("free_kicks says how a detuning was measured; give --detuning, or drop it")
    for key in ("kick_at", "first_kick_error", "phase_error"):
        if key in study.given() and study.delay is None:
            raise InputError(f"{key} is for a pulse that is locked to its kick; give --delay")
    if built_in == "simple":
        _check_simple(study)

    for key in sorted(study.given().keys() & ALL_PROTOCOL_KEYS):
        if schedule or key not in PROTOCOL_KEYS[study.protocol]:
            owner = "a schedule from a file" if schedule else f"Protocol {study.protocol}"
            raise InputError(f"{key} is no parameter of {owner}; drop it, or change the protocol")
    limits.particles(study.particles or 1)
    parameters = protocol_parameters(study)
    if (
        study.action
        and study.goal == "cool"
        and not any(isinstance(p, str) for p in parameters.values())
    ):
        protocol = PROTOCOLS[study.protocol](study.action, **parameters)
        turns = schedule.num_turns if schedule else study.turns or (study.t1 and protocol.num_turns)
        if isinstance(turns, int) and not isinstance(study.stride, str):
            check_history_size(turns, study.stride, min(study.particles or 1024, KEPT_PARTICLES))
    make_context(study.context, study.threads)
    return study


def protocol_parameters(study: Study) -> dict[str, Any]:
    return {key: value for key, value in study.given().items() if key in ALL_PROTOCOL_KEYS}


def collimation_of(study: Study, emittance: float | None) -> Collimation | None:
    limits_ = {key: getattr(study, key) for key in _HALO_KEYS}
    return Collimation(emittance=emittance, **limits_) if study.goal == "clean" else None


def with_detuning(
    study: Study, lattice_numbers: Callable[[], dict[str, float]]
) -> tuple[Study, list[str], list[Curvature]]:
    """The study with its measured detuning, how that was read, and its rest.

    A simple ring takes it as its knobs, and a lattice as a known error of its own numbers.
    """
    if not study.detuning:
        return study, [], []
    found, curvatures = read_detuning(Path(study.detuning), study.free_kicks)
    own = f"det_{study.plane * 2}"
    if own not in found.values:
        raise InputError(
            f"{study.detuning} has no {own}, since the beam was not kicked in {study.plane}; it "
            f"holds only {' and '.join(found.values)}. Measure it, or drive the other plane"
        )
    is_simple = built_in_name(study.lattice) == "simple"
    for name in found.values.keys() & {*study.known_error, *(study.set if is_simple else ())}:
        raise InputError(f"{name} is both set and measured in {study.detuning}; drop one")
    changes: dict[str, Any] = {"detuning": None, "free_kicks": False}
    share = abs(found.errors[own] / found.values[own]) if found.values[own] else 1.0
    values = ", ".join(f"{k} = {x:,.0f} ± {found.errors[k]:,.0f}" for k, x in found.values.items())
    note = f"{study.detuning} gives {values} per metre. {found.convention}"
    if is_simple:
        changes["set"] = found.values
    else:
        had = lattice_numbers()
        changes["known_error"] = {name: x - had[name] for name, x in found.values.items()}
        note += f" The lattice alone has {', '.join(f'{had[k]:,.0f}' for k in found.values)}."
    if "omega2_error" not in study.given():
        changes["omega2_error"] = min(share, _LARGEST_ERROR)
        note += f" A design stands an error of {changes['omega2_error']:.1%} in Ω₂."
    if share > _LARGEST_ERROR / 2:
        warnings.warn(f"{own} is known only to {share:.0%}; measure it again", stacklevel=2)
    if is_simple and "det_xy" not in found.values.keys() | study.set.keys():
        warnings.warn(f"{study.detuning} has no det_xy, which is taken as zero", stacklevel=2)
    return study.updated(changes), [note], curvatures


def _check_slips(study: Study, is_map: bool) -> None:
    if study.p0c and study.p0c < _LEAST_P0C:
        raise InputError(
            f"p0c = {study.p0c:g} is in eV, which is no beam; did you mean "
            f"{study.p0c:g}GeV, or MeV?"
        )
    for key, (real, on_map, unit) in _SLIPS.items():
        value = getattr(study, key)
        if isinstance(value, float) and value >= (on_map if is_map else real):
            base = {"um": "m", "urad": "rad"}.get(unit, "units of the tune")
            raise InputError(
                f"{key} = {value:g} is in {base}, far beyond any ring; did you mean "
                f"{value:g}{unit}?"
            )


def _goal(study: Study) -> dict[str, Any]:
    given = study.given()
    if study.goal == "cool":
        for key in given:
            if key in _HALO_KEYS or (key, given[key]) == ("protocol", "H"):
                raise InputError(
                    f"{key} = {given[key]} is for cleaning; add --goal clean, or drop it"
                )
        return {}
    if study.protocol in ("A", "B") or (cooling := given.keys() & {"mu_star", "t2"}):
        name = f"Protocol {study.protocol}" if study.protocol in ("A", "B") else min(cooling)
        raise InputError(f"{name} is for cooling; the protocol for a halo is H")
    collimation_of(study, None)
    is_plain = study.beam == "annulus" and not (study.action or study.kick)
    return ({} if study.schedule else {"protocol": "H"}) | ({"beam": "halo"} if is_plain else {})


def _built_in_beam(study: Study, usual_action: float | None) -> dict[str, Any]:
    kind, given = study.beam, study.given()
    for key in given.keys() & {"columns", "beam_turn"}:
        raise InputError(f"{key} is for a beam from a file, not {kind!r}; drop it")
    has_size = bool(study.nemitt or study.emittance)
    if kind == "annulus" and (study.nemitt or (study.kick and has_size)):
        kind = "kicked"
    owners = {"halo_share": ("halo",), "halo_size": ("halo",), "q": ("qgaussian",)}
    owners |= dict.fromkeys(("action", "kick", "kick_other"), ("annulus", "circle", "kicked"))  # type: ignore[arg-type]
    for key in given.keys() & owners.keys():
        if kind not in owners[key]:
            raise InputError(f"{key} does not apply to the beam {kind!r}; drop it")
    if not has_size and (kind in TAILED or "sigma" in f"{study.kick}{study.kick_other}"):
        raise InputError("amplitudes in σ need the beam's size; give --nemitt, such as 2.5um")
    changes: dict[str, Any] = {"beam": kind}
    if kind not in TAILED and not (study.action or study.kick):
        if usual_action is None:
            read_lattice(study.lattice)  # A wrong path is the likelier mistake.
            raise InputError(
                "this ring needs the beam's size; give --kick and --nemitt, or --action"
            )
        changes["action"] = usual_action
    if (action := changes.get("action", study.action)) and not study.nemitt:
        Beam(kind, action, study.emittance or 0.0, study.width)
    return changes


def _check_beam_file(study: Study) -> None:
    path = Path(study.beam)
    if not is_result(path):
        if not path.suffix and not is_file(path):
            raise InputError(f"no beam, file or result {study.beam!r}; {suggest(path.name, KINDS)}")
        check_size(path)
    allowed = {"action"} | ({"emittance"} if study.goal == "clean" else set())
    if extra := sorted(study.given().keys() & set(SHAPE_KEYS) - allowed):
        raise InputError(f"{extra[0]} does not apply to particles from a file; drop it")


def _check_simple(study: Study) -> None:
    """Its defaults suit the plane that is not driven, and no more."""
    knobs = {knob.lower() for knob in study.set} | {knob.lower() for knob in study.ranges}
    needed = {f"bet{study.plane}": "the driven plane"}
    if not study.detuning:
        needed[f"det_{study.plane * 2}"] = "the driven plane"
    if study.kick_other and "sigma" not in study.kick_other:
        needed["bety"] = "a kick in the other plane"
    if study.momentum_spread and (study.band or study.sideband):
        needed["slip_factor"] = "a sideband"
    for knob, purpose in needed.items():
        if knob not in knobs:
            raise InputError(f"a simple ring needs {knob} for {purpose}; give --set {knob}=VALUE")
