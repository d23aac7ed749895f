"""A study's lattice at any values of its knobs, loaded and sliced no more often than it must be."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import xtrack as xt

from ..backend import knobs
from ..backend.copies import copy_line
from ..backend.keeping import kept
from ..files.lattices import Lattice, build_line, read_lattice
from ..files.madx.running import MadxPermissions
from ..ring.places import Place
from ..ring.slices import gains_from_slicing, has_thick_magnets
from ..ring.thin import SLICING_FAULTS, slice_ring, thin_copy
from ..settings.aim import Settings
from .keys import Study

T = TypeVar("T")


class Tracked(NamedTuple):
    """The form of a line that is tracked."""

    line: xt.Line
    at: Place
    notes: list[str]


class Lines:
    """What these methods return is only to be read, and only until the next call."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._setter: knobs.KnobSetter | None = None
        self._loaded_with: Settings = {}

    @cached_property
    def lattice(self) -> Lattice:
        return read_lattice(self._study.lattice)

    def spelt(self, knob: str) -> str:
        """As the line has it. Only JSON tells the cases apart."""
        return knob if self.lattice.format == "json" else knob.lower()

    def thick(self, settings: Settings) -> xt.Line:
        """Knobs that the elements follow are just turned. Any other takes a new load."""
        study, settings = self._study, {self.spelt(k): x for k, x in settings.items()}
        if self._setter and self.lattice.name and self._loaded_with.keys() <= settings.keys():
            turned = dict(settings.items() - self._loaded_with.items())
            if all(knobs.follows(self._setter.line, knob) for knob in turned):
                return self._setter.turn(turned)
        permissions = MadxPermissions(study.run_madx, study.madx_seconds)
        beam = study.particle, study.p0c
        line = self._kept(
            settings,
            lambda: build_line(self.lattice, study.line, self._all(settings), *beam, permissions),
        )
        self._setter, self._loaded_with = knobs.KnobSetter(line), settings
        return line

    def tracked(self, settings: Settings, action: float | None) -> Tracked:
        """Sliced if the study asks for that, with Ω₂ kept at this action."""
        thick, at = self.thick(settings), self._study.at
        if not (self._study.thin and gains_from_slicing(thick)):
            advice = "The magnets are thick; --thin would track them hundreds of times as fast."
            return Tracked(thick, at, [advice] if has_thick_magnets(thick) else [])

        def sliced() -> Tracked:
            slicing = slice_ring(thick, at, action)
            thin = copy_line(thin_copy(thick, slicing.slices))
            thin.metadata.setdefault(SLICING_FAULTS, slicing.faults)
            return Tracked(thin, slicing.marker, [str(slicing)])

        return self._kept(settings, sliced, "thin", at, action)

    def _all(self, settings: Settings) -> Settings:
        return {self.spelt(k): x for k, x in (self._study.set | settings).items()}

    def _kept(self, settings: Settings, build: Callable[[], T], *facts: object) -> T:
        """Only a lattice whose one text is all that it reads can be known again."""
        study, lattice = self._study, self.lattice
        if study.run_madx or not lattice.text:
            return build()
        ring = lattice.text, lattice.name, study.line, study.particle, study.p0c
        return kept((ring, sorted(self._all(settings).items()), facts), build)
