"""Handing a line's knobs on from its thick magnets to their slices."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import xtrack as xt

from ..backend import knobs, lines, ratings
from ..backend.knobs import Field
from .pieces import Link


def driven_fields(line: xt.Line) -> dict[str, list[Field]]:
    """By the name of each element of the line, or parent of one, that follows a knob."""
    by_owner, found = defaultdict[str, list[Field]](list), {}
    for field in knobs.formulas(line):
        by_owner[field.element].append(field)
    for name in line.element_names:
        owner = getattr(element := line.element_dict[name], "parent_name", name)
        if owner in by_owner:
            found[name if isinstance(element, xt.Replica) else owner] = by_owner[owner]
    return found


def rewire(
    line: xt.Line,
    driven: Mapping[str, list[Field]],
    links: Sequence[Link],
    copies: Mapping[str, list[str]],
) -> None:
    """For a line that already holds its slices. Knobs that they cannot follow go in its metadata.

    Args:
        copies: The names that each new element has in the line.
    """
    formulas, terms = knobs.formulas(line), defaultdict[Field, list[Link]](list)
    thick_ratings, thin_ratings = ratings.of(line), {}
    largest: dict[str, float] = {}
    for link in links:
        for name in copies.get(link.field.element, ()):
            terms[link.field._replace(element=name)].append(link)
    for field, its in terms.items():
        value: Any = getattr(line.element_dict[field.element], field.name)
        value = float(value if field.order is None else value[field.order])
        for _, source, factor in its:
            value = value + factor * (formulas[source] - lines.value_of(formulas[source]))
            if rating := thick_ratings.get(source.element):
                whole = line.element_dict[source.element].length if source.order is None else 1.0
                if abs(factor) > largest.get(field.element, 0):  # The others are its errors.
                    largest[field.element] = abs(factor)
                    thin_ratings[field.element] = tuple(sorted(x * factor / whole for x in rating))
        knobs.drive(line, field, value)
    staying = {getattr(line.element_dict[n], "parent_name", n) for n in line.element_names}
    dropped = {
        field for fields in driven.values() for field in fields if field.element not in staying
    }
    dropped -= {link.source for link in links}
    lost = knobs.sources(line, [formulas[field] for field in dropped])
    if lost := lost.union(line.metadata.get(knobs.UNSLICED, ())):
        line.metadata[knobs.UNSLICED] = sorted(lost)
    if thin_ratings:
        line.metadata[ratings.RATINGS] = thick_ratings | thin_ratings
