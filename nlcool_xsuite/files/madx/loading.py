"""The ring that MAD-X gives for its files, or a refusal."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import xtrack as xt

from ...backend import lines
from ...backend.differences import difference
from ...backend.knobs import CONSTANTS, FIXED_KNOBS
from ...base.exceptions import FileError, NlcoolError
from ...base.progress import stage
from ...elements.species import reference_particle, with_species
from ..choices import check_knobs, choose_line, no_such_line, warn_of_idle
from ..extras import missing
from . import plain, running
from .comparison import compare
from .conversion import Conversion, convert
from .nodes import ALIGNMENT, Unconvertible
from .rare import take_off_orbit_kicks
from .running import MadxPermissions
from .script import REACHED, Overrides
from .source import NAME, Source
from .variables import Variables, in_use, rested_on

Held = dict[str, Any]
"""A ring as child/ring.py finds it."""

_PLACED_ASKEW = re.compile(rf"\bat ?:?=.*\b({'|'.join(ALIGNMENT)}) ?:?=")


@dataclass(frozen=True)
class MadxJob:
    """`particle` and `p0c` [eV], if given, take the place of those in the files' beam."""

    source: Source
    name: str | None
    particle: str | None
    p0c: float | None
    permissions: MadxPermissions
    is_built_in: bool = False

    @property
    def is_parsed(self) -> bool:
        """Whether xtrack's parser stands in for MAD-X."""
        return self.is_built_in or not running.is_available()

    def load(self, knobs: Mapping[str, float]) -> xt.Line:
        """As if the files had these values for the knobs, wherever they give them one."""
        variables, fixed = Variables(self.source), set[str]()
        if self.is_parsed:
            check_knobs(knobs, sorted(variables.names))
            if doubt := plain.first_doubt(self.source):
                raise missing("madx", doubt)
            line = self._parsed(knobs)
            values = {key: line.vars.val[key] for key in line.vars.keys()}  # noqa: SIM118
            variables.check_divisions(dict.fromkeys(variables.names, 0.0) | values, knobs)
            constants = {name for name in values.keys() - variables.formulas.keys() if values[name]}
        else:
            if not all(re.fullmatch(NAME, knob) for knob in knobs):
                check_knobs(knobs, sorted(variables.names))
            ring = (answer := self._run(Overrides(knobs), with_behaviour=True))["ring"]
            if knobs.keys() - variables.names:  # A macro may have made its name.
                check_knobs(knobs, sorted(variables.names | in_use(ring)))
            variables.check_divisions({key: x for key, (x, _) in ring["variables"].items()}, knobs)
            if ring["variables"][REACHED][0] != (last := self.source.given[-1]):
                unread = self.source.paths[last]
                warnings.warn(f"the job stops before {unread}, which is not read", stacklevel=2)
            conversion = self._converted(ring)
            for text in _notes(conversion, answer["solenoids"]):
                warnings.warn(text, stacklevel=2)
            if (line := conversion.line).particle_ref is not None:
                line.metadata["madx"] = answer.get("optics", {})
                compare(conversion, answer, str(self.source.paths[0]))
            fixed = rested_on(conversion.numbers, ring["variables"])
            constants = fixed.union(ring["constants"])
        line.metadata[FIXED_KNOBS] = sorted(fixed)
        line.metadata[CONSTANTS] = sorted(constants - knobs.keys())
        warn_of_idle(line, knobs.keys() - fixed, lambda knob: self._acts(knob, knobs, line))
        return line

    def held(self, knobs: Mapping[str, float], afterwards: str = "") -> tuple[xt.Line, Held]:
        """A line to compare with, and the ring as MAD-X holds it. Neither is checked."""
        with warnings.catch_warnings(action="ignore"):
            if self.is_parsed:
                return self._parsed(knobs, afterwards), {}
            ring = self._run(Overrides(knobs, afterwards=afterwards), with_behaviour=False)["ring"]
            return self._converted(ring).line, ring

    def _acts(self, knob: str, knobs: Mapping[str, float], line: xt.Line) -> bool:
        """Whether the files' own value, or one a little off, gives another ring."""
        others = {name: value for name, value in knobs.items() if name != knob}
        trials = others, others | {knob: 1.01 * knobs[knob] or 1.0}
        try:
            return any(difference(self.held(each)[0], line) for each in trials)
        except NlcoolError:
            return True

    def _parsed(self, knobs: Mapping[str, float], afterwards: str = "") -> xt.Line:
        source, particle = self.source, self.particle
        environment = plain.parse(source, knobs, afterwards)
        line = choose_line(environment, self.name or source.in_use, str(source.paths[0]))
        charge = abs(reference_particle(particle, 1e9).q0) if particle else 1
        for label, element in lines.elements_of(line).items():
            if isinstance(element, xt.Cavity) and charge != 1:
                formula = lines.expression_of(line, label, "voltage")
                line[label].voltage = (element.voltage if formula is None else formula) / charge
        if particle or self.p0c:
            line.particle_ref = with_species(line.particle_ref, particle, self.p0c)
        return line

    def _run(self, overrides: Overrides, with_behaviour: bool) -> dict[str, Any]:
        """The job, as if its files had the user's beam."""
        source, particle, p0c = self.source, self.particle, self.p0c
        if p0c and not any(each.verb == "beam" for _, each in source.statements()):
            particle = particle or "proton"

        def run(beam: str) -> dict[str, Any]:
            own = replace(overrides, beam=beam)
            answer = running.run(source, self.name, own, self.permissions, with_behaviour)
            if "ring" not in answer:
                raise no_such_line(answer["names"], self.name, str(source.paths[0]))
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

    def _converted(self, ring: Held) -> Conversion:
        for path, each in self.source.statements():
            is_placing = not each.label and each.verb != "install"
            if is_placing and (found := _PLACED_ASKEW.search(each.code)):
                raise FileError(
                    f"{path}, line {each.line}: MAD-X does not hand over a {found[1]} that is "
                    "given with the place alone; give the element a name there, as in "
                    f'"e1: {each.verb}, …"'
                )
        try:
            with stage("Building the line"):
                conversion = convert(ring)
        except Unconvertible as lack:
            raise FileError(f"{self.source.paths[0]}: {lack}") from None
        if _has_beam(self.source, ring["name"]) or ring["beam"]["particle"] == "ion":
            conversion.line.particle_ref = _particle(ring["beam"])
        if conversion.sparing:
            take_off_orbit_kicks(conversion.line, conversion.sparing, _particle(ring["beam"]))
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
