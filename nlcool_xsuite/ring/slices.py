"""A line of thin pieces, with its drifts joined, and places for the dipole and for trims."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend import lines
from ..backend.knobs import Field
from ..base.spreading import spread
from ..lattice.table import lacks
from .pieces import Cutter, Gap, Link

_MOST_TRIMS = 64
_CLOSE = 1e-9


def has_thick_magnets(line: xt.Line) -> bool:
    elements = lines.elements_of(line).values()
    return any(isinstance(each, xt.Bend | xt.RBend | xt.Quadrupole) for each in elements)


def gains_from_slicing(line: xt.Line) -> bool:
    """Whether it has an element that the fused kernel lacks, and that slicing would replace."""
    if has_thick_magnets(line):
        return True
    cutter = Cutter(line, np.inf, lambda name, element: "")
    return any(cutter.pieces(name, lines.element(line, name)) != [name] for name in lacks(line))


@dataclass
class Slices:
    """A thin line in the making. Names that are not in `elements` are the thick line's own."""

    names: list[str] = field(default_factory=list)
    elements: dict[str, Any] = field(default_factory=dict)
    trims: list[str] = field(default_factory=list)
    """Empty multipoles among the magnets, with which the ring can be put right."""
    links: list[Link] = field(default_factory=list)


class Slicer:
    """Slices a private line with ever finer cuts.

    Args:
        marker: The name for a marker at `place`, which is an element's index or a position [m].
        is_taken: Tells the names that new elements may not have.
        driven: As for `Cutter`.
    """

    def __init__(
        self,
        line: xt.Line,
        marker: str,
        place: int | float,
        is_taken: Callable[[str], bool],
        driven: Mapping[str, list[Field]],
    ) -> None:
        self._driven = driven
        self._line, self._elements = line, lines.elements_of(line)
        self._marker, self._place, self._is_taken = marker, place, is_taken
        if any(hasattr(each, "parent_name") for each in self._elements.values()):
            lines.ensure_tracker(line)  # It shows slices their parents.
        self._buffer = xo.context_default.new_buffer()

    def slices(self, phase: float) -> Slices:
        """With at most this √|k|·L, or bending angle, to a slice."""
        self._out, self._gap, self._s = Slices(elements={self._marker: xt.Marker()}), 0.0, 0.0
        self._drifts: dict[tuple[float, str], str] = {}
        self._model, self._is_marked = "adaptive", False
        cutter = Cutter(self._line, phase, self._adopt, self._driven)
        self._out.links = cutter.links
        pieces = {name: cutter.pieces(name, each) for name, each in self._elements.items()}
        names = self._line.element_names
        lenses = [index for index, name in enumerate(names) if None in pieces[name]]
        if len(lenses) > _MOST_TRIMS:
            lenses = [lenses[int(share * len(lenses))] for share in spread(_MOST_TRIMS)]
        trimmed = set(lenses)
        for index, name in enumerate(names):
            if isinstance(self._place, int) and index == self._place:
                self._mark()
            for piece in pieces[name]:
                if isinstance(piece, Gap):
                    self._advance(*piece)
                elif piece is not None:
                    self._put(piece)
                elif index in trimmed:
                    self._out.trims.append(self._new("trim", xt.Multipole, order=3))
                    self._put(self._out.trims[-1])
        self._flush()
        if not self._is_marked:
            self._out.names.insert(0, self._marker)
        return self._out

    def _new(self, stem: str, kind: Any, **fields: Any) -> str:
        return self._adopt(stem, kind(**fields, _buffer=self._buffer))

    def _adopt(self, stem: str, element: Any) -> str:
        name = f"{stem}..thin{len(self._out.elements)}"
        while self._is_taken(name):
            name += "_"
        self._out.elements[name] = element
        return name

    def _advance(self, length: float, model: str) -> None:
        if length and model != self._model:
            self._flush()
            self._model = model
        ahead = self._place - self._s
        if isinstance(self._place, float) and not self._is_marked and ahead < length - _CLOSE:
            self._gap, self._s, length = self._gap + ahead, self._place, length - ahead
            self._mark()
        self._gap, self._s = self._gap + length, self._s + length

    def _mark(self) -> None:
        self._is_marked = True
        self._put(self._marker)

    def _put(self, name: str) -> None:
        element = self._out.elements.get(name) or self._elements[name]
        length = element.length if getattr(element, "isthick", False) else 0.0
        is_due = isinstance(self._place, float) and self._place < self._s + length - _CLOSE
        if length and is_due and not self._is_marked:
            self._mark()
        self._flush()
        self._out.names.append(name)
        self._s += length

    def _flush(self) -> None:
        key, length, self._gap = (round(self._gap, 13), self._model), self._gap, 0.0
        if key[0]:
            if key not in self._drifts:
                self._drifts[key] = self._new("drift", xt.Drift, length=length, model=self._model)
            self._out.names.append(self._drifts[key])
