"""From the ring that MAD-X ends up with to an xtrack line whose knobs still work.

`xt.Line.from_madx_sequence` takes two minutes for the LHC, and drops some errors in silence.
"""

from dataclasses import dataclass, field
from typing import Any

import xobjects as xo
import xtrack as xt

from ...backend.lines import is_formula, value_of
from ...backend.ratings import RATINGS
from .elements import DRIVES, parts_of
from .formulas import Formulas
from .nodes import Node


@dataclass
class Conversion:
    line: xt.Line
    numbers: set[str] = field(default_factory=set)
    """The formulas of which the line holds only the value."""
    boundaries: list[int] = field(default_factory=list)
    """For each of MAD-X's elements, the place in the line that is its exit."""
    left_out: dict[str, str] = field(default_factory=dict)
    """What MAD-X holds and does not use, with the first element that has it."""
    unseen: list[tuple[str, str, int | None, float]] = field(default_factory=list)
    """What the line has beyond that: an element, a field, an index, and its share of the value."""
    quirks: dict[str, str] = field(default_factory=dict)
    """Known faults of MAD-X's twiss, with the first element that meets each."""
    drives: list[str] = field(default_factory=list)
    sparing: list[str] = field(default_factory=list)
    """The elements that must not move the closed orbit."""


def convert(ring: dict[str, Any]) -> Conversion:
    """With bv = −1 the line is turned round, to run the way that the beam does."""
    env, buffer = xt.Environment(), xo.context_default.new_buffer()
    formulas = Formulas(env, ring["variables"])
    found = Conversion(xt.Line(env=env, element_names=[]), formulas.numbers, [0])
    way, names = int(ring["beam"]["bv"]), []
    made: dict[str, tuple[dict[str, Any], list[str]]] = {}
    for number, held in enumerate(ring["elements"][1:-1][::way]):
        name = held["node_name"].split("[")[0]
        is_lens = held["base_type"] in ("beambeam", "wire")
        if name in made and (made[name][0] != held or name in env.vars or is_lens):
            name += f":{number}"  # It has errors of its own, or an orbit.
        if name in env.vars or name == ring["name"]:
            name += "_element"
        if name not in made:
            node = Node(held, formulas, ring["beam"], is_placed=not ring["is_line"])
            parts = parts_of(node)
            made[name] = held, [name + suffix for suffix, _, _ in parts]
            for suffix, kind, fields in parts:
                _put(env, name + suffix, kind, fields, buffer)
            found.left_out = dict.fromkeys(node.left_out, node.name) | found.left_out
            found.quirks = dict.fromkeys(node.quirks, node.name) | found.quirks
            found.unseen += [(name + suffix, *rest) for suffix, *rest in node.unseen]  # type: ignore[misc]
            if rating := node.rating:
                found.line.metadata.setdefault(RATINGS, {})[name] = rating
            if node.spares_orbit:
                found.sparing += [name + end for end, kind, _ in parts if kind is not xt.Drift]
            if node.kind in DRIVES and node.number("volt"):
                found.drives.append(node.name)
        names += made[name][1]
        found.boundaries.append(len(names))
    found.boundaries = [*found.boundaries[::way], found.boundaries[::way][-1]]
    found.line.element_names = names
    env.lines[ring["name"]] = found.line
    return found


def _put(env: xt.Environment, name: str, kind: type, fields: dict[str, Any], buffer: Any) -> None:
    def value(field: Any) -> Any:
        if isinstance(field, list):
            return [value(each) for each in field]
        return value_of(field)

    env.element_dict[name] = kind(**{k: value(v) for k, v in fields.items()}, _buffer=buffer)
    for key, given in fields.items():
        if is_formula(given):
            setattr(env.ref[name], key, given)
        for index, each in enumerate(given if isinstance(given, list) else ()):
            if is_formula(each):
                getattr(env.ref[name], key)[index] = each
