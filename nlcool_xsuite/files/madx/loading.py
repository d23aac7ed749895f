"""The ring that MAD-X gives for its files, or a refusal."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import xtrack as xt

from ...backend import lines
from ...backend.knobs import CONSTANTS, FIXED_KNOBS
from ...base.exceptions import FileError
from ...base.progress import stage
from ...elements.species import reference_particle
from ..choices import check_knobs, choose_line, no_such_line, warn_of_idle
from ..extras import missing
from . import plain, running
from .comparison import compare
from .conversion import Conversion, convert
from .nodes import ALIGNMENT, Unconvertible
from .running import MadxPermissions
from .script import Overrides
from .source import Source
from .variables import Variables

_PLACED_ASKEW = re.compile(rf"\bat ?:?=.*\b({'|'.join(ALIGNMENT)}) ?:?=")


def load(
    source: Source,
    name: str | None,
    knobs: Mapping[str, float],
    particle: str | None,
    p0c: float | None,
    permissions: MadxPermissions,
    is_built_in: bool = False,
) -> xt.Line:
    """`particle` and `p0c` [eV], if given, take the place of those in the files' beam."""
    variables = Variables(source)
    check_knobs(knobs, sorted(variables.names))
    if p0c and not any(each.verb == "beam" for _, each in source.statements()):
        particle = particle or "proton"
    if is_built_in or not running.is_available():
        if doubt := plain.first_doubt(source):
            raise missing("madx", doubt)
        line, numbers = _parsed(source, name, knobs, particle), set[str]()
        values = {key: line.vars.val[key] for key in line.vars.keys()}  # noqa: SIM118
        variables.check_divisions(values, knobs)
    else:
        answer = _run(source, name, knobs, particle, p0c, permissions)
        values = {key: value for key, (value, _) in answer["ring"]["variables"].items()}
        variables.check_divisions(values, knobs)
        conversion = _converted(source, answer, knobs, particle)
        line, numbers = conversion.line, conversion.numbers
    fixed = variables.fixed_in(numbers)
    line.metadata[FIXED_KNOBS] = sorted(fixed)
    line.metadata[CONSTANTS] = sorted(variables.constants(numbers, values) - knobs.keys())
    warn_of_idle(line, knobs.keys() - fixed)
    return line


def _parsed(
    source: Source, name: str | None, knobs: Mapping[str, float], particle: str | None
) -> xt.Line:
    line = choose_line(plain.parse(source, knobs), name or source.in_use, str(source.paths[0]))
    charge = abs(reference_particle(particle, 1e9).q0) if particle else 1
    for label, element in lines.elements_of(line).items():
        if isinstance(element, xt.Cavity) and charge != 1:
            formula = lines.expression_of(line, label, "voltage")
            line[label].voltage = (element.voltage if formula is None else formula) / charge
    return line


def _run(
    source: Source,
    name: str | None,
    knobs: Mapping[str, float],
    particle: str | None,
    p0c: float | None,
    permissions: MadxPermissions,
) -> dict[str, Any]:
    """The job, as if its files had the user's knobs and beam."""

    def run(beam: str) -> dict[str, Any]:
        answer = running.run(source, name, Overrides(knobs, beam), permissions)
        if "ring" not in answer:
            raise no_such_line(answer["names"], name, str(source.paths[0]))
        return answer

    if not (particle or p0c):
        return run("")
    if particle:
        if not p0c:  # Another species keeps the momentum, so that has to be found first.
            if not _has_beam(source, (plain_run := run(""))["ring"]["name"]):
                return plain_run
            p0c = float(_particle(plain_run["ring"]["beam"]).p0c[0])
        own = reference_particle(particle, p0c)
        return run(
            f"particle=ion, mass={own.mass0 / 1e9:.17g}, charge={own.q0:g}, pc={p0c / 1e9!r}"
        )
    assert p0c
    answer = run(f"pc={p0c / 1e9!r}")
    nucleons = _nucleons(answer["ring"]["beam"])
    return answer if nucleons == 1 else run(f"pc={p0c / 1e9 / nucleons!r}")


def _converted(
    source: Source, answer: dict[str, Any], knobs: Mapping[str, float], particle: str | None
) -> Conversion:
    ring, where = answer["ring"], str(source.paths[0])
    for path, each in source.statements():
        if not each.label and each.verb != "install" and (found := _PLACED_ASKEW.search(each.code)):
            raise FileError(
                f"{path}, line {each.line}: MAD-X does not hand over a {found[1]} that is given "
                f'with the place alone; give the element a name there, as in "e1: {each.verb}, …"'
            )
    try:
        with stage("Building the line"):
            conversion = convert(ring)
    except Unconvertible as lack:
        if ring["beam"]["bv"] < 0 or plain.first_doubt(source, with_rare_elements=True):
            raise FileError(f"{where}: {lack}") from None
        conversion = Conversion(_parsed(source, ring["name"], knobs, particle))
    for text in _notes(conversion, answer["solenoids"]):
        warnings.warn(text, stacklevel=2)
    line = conversion.line
    if _has_beam(source, ring["name"]) or ring["beam"]["particle"] == "ion":
        line.particle_ref = _particle(ring["beam"])
        line.metadata["madx"] = answer.get("optics", {})
        compare(conversion, answer, where)
    return conversion


def _notes(conversion: Conversion, solenoids: list[str]) -> list[str]:
    notes = [
        f"the AC dipole {name!r} is left out: the ring is measured and tracked without its drive"
        for name in conversion.drives
    ]
    if solenoids:
        notes.append(
            f"{len(solenoids)} solenoids, such as {solenoids[0]!r}, follow their ks := here. MAD-X "
            "itself keeps the value that ks had when they were defined, and gives other tunes"
        )
    if conversion.left_out:
        found = "; ".join(f"{what}, as in {name!r}" for what, name in conversion.left_out.items())
        notes.append(
            f"MAD-X's twiss and track do not use these, so they are left out here too: {found}. A "
            "field that should act belongs in a thin multipole"
        )
    if conversion.unseen:
        name, field, _, _ = conversion.unseen[0]
        what = "an aper_tilt" if field == "rot_s_rad" else "higher-order errors in a thick magnet"
        notes.append(f"{name!r} has {what}, which MAD-X's twiss and track do not use, and we do")
    return notes


def _has_beam(source: Source, ring: str) -> bool:
    """Whether the files say what particle is in this ring. MAD-X's default does not count."""
    beams = [each for _, each in source.statements() if each.verb == "beam" and "=" in each.code]
    return any(each.in_macro or "sequence" not in each.code or ring in each.code for each in beams)


def _nucleons(beam: dict[str, Any]) -> int:
    """Of a beam that is given per nucleon, with a name such as Pb54. For any other, 1."""
    charge, state = beam["charge"], re.search(r"\d+", beam["particle"])
    if float(charge).is_integer() or not state:
        return 1
    nucleons = int(state[0]) / abs(charge)
    return round(nucleons) if abs(nucleons - round(nucleons)) < 1e-3 else 1


def _particle(beam: dict[str, Any]) -> xt.Particles:
    """The whole ion, also if the beam is given per nucleon."""
    nucleons = _nucleons(beam)
    return xt.Particles(
        mass0=beam["mass"] * 1e9 * nucleons,
        q0=round(beam["charge"] * nucleons, 9),
        p0c=beam["pc"] * 1e9 * nucleons,
    )
