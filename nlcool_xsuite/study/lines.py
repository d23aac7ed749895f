"""A study's lattice at any values of its knobs, loaded and sliced no more often than it must be."""

import hashlib
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import xtrack as xt

from ..backend import knobs
from ..backend.copies import copy_line
from ..backend.differences import difference
from ..backend.keeping import kept
from ..base.exceptions import NlcoolError
from ..files.lattices import Lattice, build_line, madx_job, read_lattice
from ..files.madx.handing import hand_over
from ..files.madx.loading import MadxJob
from ..files.madx.running import MadxPermissions
from ..files.strengths import Handover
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
        self._followed: dict[str, bool] = {}
        self._answers: dict[str, Any] = {}
        self._permissions = MadxPermissions(study.run_madx, study.madx_seconds)

    @cached_property
    def lattice(self) -> Lattice:
        return read_lattice(self._study.lattice)

    def spelt(self, knob: str) -> str:
        """As the line has it. Only JSON tells the cases apart."""
        return knob if self.lattice.format == "json" else knob.lower()

    def thick(self, settings: Settings) -> xt.Line:
        """Knobs that the elements follow are just turned. Any other takes a new load."""
        if self.follows(settings):
            assert self._setter
            return self._setter.turn(self._turned(settings))
        return self._afresh(settings)

    def exact(self, settings: Settings) -> xt.Line:
        """Just as `set` gives it, and compared with MAD-X there: the files may branch on a knob."""
        is_turned = self._job and self._spelt(settings) != self._loaded_with
        return self._afresh(settings) if is_turned else self.thick(settings)

    def _afresh(self, settings: Settings) -> xt.Line:
        line = self._kept(settings, lambda: self._loaded(self._all(settings)))
        self._setter, self._loaded_with = knobs.KnobSetter(line), self._spelt(settings)
        return line

    def follows(self, settings: Settings) -> bool:
        """Whether turning the loaded line gives the ring that a new load would.

        Only MAD-X knows what its files do with a knob, so it is asked when one is first turned.
        """
        setter, turned = self._setter, self._turned(settings)
        if not (setter and self._loaded_with.keys() <= self._spelt(settings).keys()):
            return False
        if not (self.lattice.name and all(knobs.follows(setter.line, knob) for knob in turned)):
            return False
        known = [self._followed.get(knob) for knob in turned]
        if False in known or None not in known or not self._job:
            return False not in known

        def ask(job: MadxJob = self._job) -> bool:
            with suppress(NlcoolError):  # A new load will say what is wrong.
                return not difference(setter.turn(turned), job.held(self._all(settings))[0])
            return False

        facts = "follows", sorted(self._loaded_with.items())
        self._followed |= dict.fromkeys(turned, found := self._once(settings, ask, *facts))
        return found

    def handover(self, settings: Settings) -> Handover | None:
        """From the files afresh, with all knobs set after them. None if there is none of either."""
        if not (self.lattice.name and (every := self._all(settings))):
            return None

        def check() -> Handover:
            tracked = self.exact(settings)
            if self._job:
                return hand_over(self._job, every, list(self._all({})), tracked)
            with warnings.catch_warnings(action="ignore"):
                return Handover(gap=difference(self._loaded(every), tracked))

        return self._once(settings, check, "handover")

    def tracked(self, settings: Settings, action: float | None) -> Tracked:
        """Sliced if the study asks for that, with Ω₂ kept at this action."""
        thick, at = self.exact(settings), self._study.at
        if not (self._study.thin and gains_from_slicing(thick)):
            advice = "The magnets are thick; --thin would track them hundreds of times as fast."
            return Tracked(thick, at, [advice] if has_thick_magnets(thick) else [])

        def sliced() -> Tracked:
            slicing = slice_ring(thick, at, action)
            thin = copy_line(thin_copy(thick, slicing.slices))
            thin.metadata.setdefault(SLICING_FAULTS, slicing.faults)
            return Tracked(thin, slicing.marker, [str(slicing)])

        return self._kept(settings, sliced, "thin", at, action)

    @cached_property
    def _job(self) -> MadxJob | None:
        study, source = self._study, self.lattice.source
        beam = study.particle, study.p0c
        return madx_job(source, study.line, *beam, self._permissions) if source else None

    def _loaded(self, every: Settings) -> xt.Line:
        beam = self._study.particle, self._study.p0c
        return build_line(self.lattice, self._study.line, every, *beam, self._permissions)

    def _spelt(self, settings: Settings) -> Settings:
        return {self.spelt(knob): value for knob, value in settings.items()}

    def _turned(self, settings: Settings) -> Settings:
        return {k: x for k, x in self._spelt(settings).items() if self._loaded_with.get(k) != x}

    def _all(self, settings: Settings) -> Settings:
        return self._spelt(self._study.set | settings)

    def _once(self, settings: Settings, ask: Callable[[], T], *facts: object) -> T:
        if (key := repr((sorted(self._all(settings).items()), facts))) not in self._answers:
            self._answers[key] = self._kept(settings, ask, *facts)
        return self._answers[key]

    def _kept(self, settings: Settings, build: Callable[[], T], *facts: object) -> T:
        """A job is known again by its files, and by those others that MAD-X was seen to open."""
        study, lattice = self._study, self.lattice
        if study.run_madx or not lattice.name:
            return build()
        ring = self._digest, lattice.name, study.line, study.particle, study.p0c
        opened = None if lattice.text else self._permissions.opened
        return kept((ring, sorted(self._all(settings).items()), facts), build, opened)

    @cached_property
    def _digest(self) -> str:
        source = self.lattice.source
        read = self.lattice.text or repr(source and source.files)
        return hashlib.sha256(read.encode(errors="replace")).hexdigest()
