"""The ring that MAD-X gives for its files, or a refusal."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import xtrack as xt

from ...backend import lines
from ...base.exceptions import CoolingError, FileError, InputError
from ...base.progress import stage
from ...ring.optics import Optics
from ...ring.quiet import quiet_copy
from ..choices import check_knobs, choose_line, no_such_line, warn_of_idle
from ..extras import missing
from . import plain, running, safety
from .conversion import Unconvertible, convert
from .source import Source
from .variables import Variables

_AGREES, _DIFFERS = 1e-4, 0.02
"""A tune further than the first from MAD-X's gets a warning, and than the second a refusal."""
_PARSED_TOO = frozenset(
    ("srotation", "xrotation", "yrotation", "translation", "rfmultipole", "crabcavity")
)


@dataclass(frozen=True)
class Leave:
    """What the user allows MAD-X."""

    may_run: bool = False
    seconds: float = running.SECONDS


def load(
    source: Source,
    name: str | None,
    knobs: Mapping[str, float],
    particle: xt.Particles | None,
    leave: Leave,
    is_built_in: bool = False,
) -> xt.Line:
    """`particle`, if any, takes the place of the files' beam."""
    variables = Variables(source)
    check_knobs(knobs, sorted(variables.names))
    if is_built_in or not running.is_available():
        if not leave.may_run:
            safety.check(source)
        if doubt := plain.first_doubt(source):
            raise missing("madx", doubt)
        line = _parsed(source, name, knobs, particle)
        variables.check_divisions({k: line.vars.val[k] for k in line.vars.keys()}, knobs)  # noqa: SIM118
    else:
        line = _through_madx(source, name, knobs, particle, leave, variables)
    warn_of_idle(line, [knob for knob in knobs if not variables.may_act_at_once(knob)])
    return line


def _parsed(
    source: Source, name: str | None, knobs: Mapping[str, float], particle: xt.Particles | None
) -> xt.Line:
    environment = plain.parse(source, knobs)
    line = choose_line(environment, name or source.in_use, str(source.paths[0]))
    for knob, value in knobs.items():
        line.vars[knob] = value
    charge = abs(particle.q0) if particle is not None else 1
    for label, element in lines.elements_of(line).items():
        if isinstance(element, xt.Cavity) and charge != 1:
            formula = lines.expression_of(line, label, "voltage")
            line[label].voltage = (element.voltage if formula is None else formula) / charge
    return line


def _through_madx(
    source: Source,
    name: str | None,
    knobs: Mapping[str, float],
    particle: xt.Particles | None,
    leave: Leave,
    variables: Variables,
) -> xt.Line:
    answer = running.run(source, name, knobs, particle, leave.may_run, leave.seconds)
    if (ring := answer.get("ring")) is None:
        raise no_such_line(answer["names"], name, str(source.paths[0]))
    variables.check_divisions({key: value for key, (value, _) in ring["variables"].items()}, knobs)
    if revived := answer["solenoids"]:
        warnings.warn(
            f"{len(revived)} solenoids, such as {revived[0]!r}, follow their ks := here. MAD-X "
            "itself keeps the value that ks had when they were defined, and gives other tunes",
            stacklevel=2,
        )
    own = _particle(ring["beam"]) if particle is None else particle
    try:
        with stage("Building the line"):
            line = convert(ring)
    except Unconvertible as lack:
        if plain.first_doubt(source, _PARSED_TOO):
            raise FileError(
                f"{source.paths[0]}: {lack} is not converted here; take it out, or build the line "
                "with xt.Line.from_madx_sequence and save it with to_json"
            ) from None
        line = _parsed(source, ring["name"], knobs, particle)
    beams = [s.code for _, s in source.statements() if s.verb == "beam" and "," in s.code]
    if particle is not None or any("sequence" not in c or ring["name"] in c for c in beams):
        line.particle_ref = own
        _compare(line, answer.get("optics") or {}, str(source.paths[0]))
    return line


def _particle(beam: dict[str, Any]) -> xt.Particles:
    """A beam that is given per nucleon, with a name such as Pb54, becomes the whole ion."""
    charge, nucleons = beam["charge"], 1.0
    if not float(charge).is_integer() and (state := re.search(r"\d+", beam["particle"])):
        nucleons = int(state[0]) / abs(charge)
        nucleons = round(nucleons) if abs(nucleons - round(nucleons)) < 1e-3 else 1.0
    return xt.Particles(
        mass0=beam["mass"] * 1e9 * nucleons,
        q0=round(charge * nucleons, 9),
        p0c=beam["pc"] * 1e9 * nucleons,
    )


def _compare(line: xt.Line, theirs: dict[str, float], where: str) -> None:
    """The conversion is checked on every ring, by the tunes that MAD-X itself finds."""
    line.metadata["madx"] = theirs
    if not (theirs.get("q1") and theirs.get("q2")):
        return
    with suppress(CoolingError, InputError):
        ours = Optics(quiet_copy(line, static=True)).tunes
        misses = [
            max(abs((q - theirs[key] + 0.5) % 1 - 0.5) for q, key in zip(ours, keys, strict=True))
            for keys in (("q1", "q2"), ("q2", "q1"))  # Coupled modes may come in either order.
        ]
        text = (
            f"{where} has the tunes {ours[0]:.5f} and {ours[1]:.5f} in Xsuite, and "
            f"{theirs['q1']:.5f} and {theirs['q2']:.5f} in MAD-X"
        )
        if min(misses) > _DIFFERS:
            raise FileError(f"{text}; build the line yourself, and save it with to_json")
        if min(misses) > _AGREES:
            warnings.warn(
                f"{text}. MAD-X has the bends' edges to second order, which tells on an orbit "
                "that is off centre; the drive is made for Xsuite's ring",
                stacklevel=2,
            )
