"""A ring with the knobs that may be turned: their response, and the real line behind it."""

import math
import warnings
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import xtrack as xt

from ..backend import knobs as graph
from ..backend import ratings
from ..base.exceptions import CoolingError, InputError
from ..base.progress import stage
from ..simulation.limits import Limits, Range
from .aim import Aim, Settings, Setup
from .knobs import KINDS, Knob, Wiring
from .numbers import Numbers, Reading
from .response import Curve, Response, measured, shortlist
from .selection import Draft
from .sidebands import check_range

_DIGITS = 3
"""Of a knob's change."""


def first_line(setup: Setup, free: Mapping[str, Range]) -> tuple[xt.Line, Settings]:
    """As the user gave it, unless it cannot be made without its free knobs."""
    try:
        return setup.line({}), {}
    except InputError:
        if not (middles := {knob: _along(ends, 0.5) for knob, ends in free.items()}):
            raise
    return setup.line(middles), middles


class Machine:
    """Measured as it stands, or as near to that as the ranges of the `free` knobs allow."""

    def __init__(self, setup: Setup, limits: Limits, free: Mapping[str, Range]) -> None:
        self._setup, self._free = setup, {k: check_range(k, ends) for k, ends in free.items()}
        line, _ = first_line(setup, free)
        names = {knob: setup.spelt(knob) for knob in free}
        self._own = {k: graph.value_of(line, x) for k, x in names.items() if graph.has(line, x)}
        self._starts, self.reading = self._stable_start()
        self.aim = Aim.of(setup, limits, setup.line(self._starts), self.reading.optics)
        self.numbers = self.reading.numbers(self.aim.action)
        self.screened = 0
        """How many knobs `response` has looked at, beside the user's."""

    @cached_property
    def as_given(self) -> Numbers | None:
        """With the free knobs at the values that the lattice gives them, if it has such a ring."""
        if self._starts.items() <= self._own.items():
            return self.numbers
        try:
            return self.read({})[1]
        except (CoolingError, InputError):
            return None

    def within(self, limits: Limits) -> "Machine":
        """The same measurements, for a pulse with other limits."""
        twin = copy(self)
        twin.aim = replace(self.aim, limits=limits)
        return twin

    def read(self, settings: Settings) -> tuple[Reading, Numbers]:
        reading = Reading.of(self._setup.line(settings), self._setup.plane)
        return reading, reading.numbers(self.aim.action)

    @stage("Finding what the knobs do")
    def response(self, is_auto: bool) -> Response:
        followed, lenses = set(filter(self._is_followed, self._free)), self.reading.lenses
        line = self._setup.line(self._starts)
        wiring, knobs, curves, spelt = Wiring(line), [], dict[str, Curve](), self._setup.spelt
        for name, ends in self._free.items():
            patterns = wiring.patterns(spelt(name)) if name in followed else None
            knobs.append(Knob(name, self._starts[name], *ends, patterns or {}, is_given=True))
        if is_auto:
            others = list(wiring.free({spelt(name) for name in (*self._setup.kept, *self._free)}))
            self.screened = len(others)
            knobs += shortlist(others, lenses, self.aim) if others else []
        for index, knob in enumerate(knobs):
            if not knob.patterns:
                knobs[index], curves[knob.name] = self._measured(knob)
        return Response(knobs, curves, self.aim, lenses, self.numbers)

    def settings(self, response: Response, draft: Draft) -> Settings:
        """The draft's, in no more digits than matter."""
        found = {}
        for index in draft.used:
            knob, value = response.knobs[index], float(draft.values[index])
            low, high = response.lows[index], response.highs[index]
            if scale := min(abs(value - knob.start), abs(value) or np.inf, high - low):
                step = 10.0 ** (digits := math.floor(math.log10(scale)) - _DIGITS)
                value = round(value, -digits)
                value = round(value + step * (int(value < low) - int(value > high)), -digits)
            found[knob.name] = value
        return found

    def described(self, response: Response, settings: Settings, reading: Reading) -> Iterator[dict]:
        """Each knob, with the strength that it asks of its magnets in the ring that was read."""
        for knob in (each for each in response.knobs if each.name in settings):
            magnets, is_rated = [], bool(knob.patterns)
            for order, (sites, _, rated) in sorted(knob.patterns.items()):
                strengths = reading.lenses.strengths[order, sites]
                shares = ratings.shares(rated, strengths)
                magnet = {"kind": KINDS[order], "count": len(set(sites.tolist())), "order": order}
                magnet["knl"] = float(strengths[np.abs(strengths).argmax()])
                magnets.append(
                    magnet | {"share_of_kmax": float(np.nan_to_num(shares).max()) or None}
                )
                is_rated &= not np.isnan(shares).any()
            before = self._own.get(knob.name) if knob.is_given else knob.start
            values = {"name": knob.name, "before": before, "after": settings[knob.name]}
            yield values | {"magnets": magnets, "is_rated": is_rated}

    def overloads(self, response: Response, reading: Reading) -> bool:
        """Whether knobs that share a magnet have together taken it past its rating."""
        before, after = self.reading.lenses.strengths, reading.lenses.strengths
        return not all(
            ratings.hold(rated, before[order, sites], after[order, sites])
            for knob in response.knobs
            for order, (sites, _, rated) in knob.patterns.items()
        )

    def _is_followed(self, knob: str) -> bool:
        line, (low, high) = self._setup.line(self._starts), self._free[knob]
        nudged = self._starts | {knob: self._starts[knob] + (high - low) / 20}
        return graph.follows(line, self._setup.spelt(knob)) and self._setup.follows(nudged)

    def _stable_start(self) -> tuple[Settings, Reading]:
        starts = {k: self._own.get(k, _along(ends, 0.5)) for k, ends in self._free.items()}
        own = {k: float(np.clip(starts[k], *ends)) for k, ends in self._free.items()}
        shares = (0.5, 0.25, 0.75, 0.0, 1.0) if own else ()
        for starts in (own, *({k: _along(x, s) for k, x in self._free.items()} for s in shares)):
            try:
                return starts, Reading.of(self._setup.line(starts), self._setup.plane)
            except CoolingError as error:
                if not own:
                    raise
                refusal = error
        ranges = ", ".join(f"set.{k}={low:g}:{high:g}" for k, (low, high) in self._free.items())
        raise CoolingError(f"no setting that was tried in {ranges} will do, since {refusal}")

    def _measured(self, knob: Knob) -> tuple[Knob, Curve]:
        def read(value: float) -> Numbers:
            return self.read(self._starts | {knob.name: value})[1]

        found, (slope, bend) = measured(knob, self.numbers, read)
        span = found.high - found.low
        if np.all(
            (np.abs(slope) + np.abs(bend) * span) * span <= 1e-7 * np.abs(self.numbers) + 1e-9
        ):
            what = "changes none of the tunes, chromaticities and detunings"
            warnings.warn(
                f"The free knob {knob.name} {what if span else 'makes the ring unstable'}, "
                f"so it stays at {knob.start:g}",
                stacklevel=1,
            )
            found = replace(found, low=knob.start, high=knob.start)
        return found, (slope, bend)


def _along(ends: Range, share: float) -> float:
    return float(f"{ends[0] + share * (ends[1] - ends[0]):.12g}")
