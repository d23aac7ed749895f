"""The variables that MAD-X text names, and those that a formula rests on."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from ...base.exceptions import InputError
from .source import NAME, Source

_ASSIGNMENT = re.compile(rf"(?:(?:real|int|const|shared) )*({NAME}) ?:?=(.*)")
_ATTRIBUTE = re.compile(rf"({NAME}) ?:?= ?(\{{[^}}]*\}}|[^,]*)")
_VARIABLE = re.compile(rf"(?<![\w.>]){NAME}(?![\w.$]| ?\(| ?->)")
_DIVISOR = re.compile(rf"/ ?\(? ?({NAME})(?![\w.$]| ?\(| ?->| ?[-+])")
_WORDS = {
    *("particle", "sequence", "period", "refer", "refpos", "from", "type", "apertype", "line"),
    *("range", "class", "pattern", "flag", "element", "table", "file", "column", "by", "text"),
}
"""Attributes whose values are not expressions."""


def rested_on(formulas: Iterable[str], variables: Mapping[str, Any]) -> set[str]:
    """The variables that these follow, directly or not. `variables` are a ring's of MAD-X."""
    found, pending = set[str](), {" , ".join(formulas)}
    while names := set(_VARIABLE.findall(" , ".join(pending))) - found:
        found |= names
        pending = {variables[name][1] or "" for name in names & variables.keys()}
    return found


def in_use(ring: Mapping[str, Any]) -> set[str]:
    """The variables that the elements of a ring of MAD-X's follow."""
    given = (each for node in ring["elements"] for each in node["formulas"].values())
    texts = {text for each in given for text in (each if isinstance(each, list) else [each])}
    return rested_on(filter(None, texts), ring["variables"])


class Variables:
    """Only the text shows a variable that is read at once, and a division by it."""

    def __init__(self, source: Source) -> None:
        self.formulas: dict[str, list[str]] = defaultdict(list)
        """By the variable that they are assigned to. Those of attributes are under ""."""
        for _, statement in source.statements():
            code = re.sub(r'"[^"]*"', "", statement.code)
            if statement.end == "{":
                self.formulas[""].append(code[len(statement.verb) :])
            elif match := _ASSIGNMENT.fullmatch(code):
                self.formulas[match[1]].append(match[2])
            else:
                self.formulas[""] += [x for key, x in _ATTRIBUTE.findall(code) if key not in _WORDS]
        self.inputs = {
            name: set(_VARIABLE.findall(" , ".join(formulas)))
            for name, formulas in self.formulas.items()
        }
        self.names = {*self.formulas, *(n for names in self.inputs.values() for n in names)}
        self.names -= {"", "true", "false"}

    def check_divisions(self, values: Mapping[str, float], knobs: Mapping[str, float]) -> None:
        """MAD-X takes an undefined variable for zero, and a division by zero for zero too.

        A name with no value never ran as one: it is a macro's argument, or in a branch not taken.
        """
        for name, formulas in self.formulas.items():
            for divisor in sorted(set(_DIVISOR.findall(" , ".join(formulas)))):
                if values.get(divisor, 1) or "" not in self._followers({name}):
                    continue
                unset = self._sources({divisor}) - self.formulas.keys() - knobs.keys()
                if lacking := sorted(each for each in unset if not values.get(each, 0)):
                    raise InputError(
                        f"the lattice divides by {divisor}, which is zero; give "
                        f"{' and '.join(lacking)} a value with --set"
                    )

    def _followers(self, names: set[str]) -> set[str]:
        more = {name for name, inputs in self.inputs.items() if inputs & names} - names
        return self._followers(names | more) if more else names

    def _sources(self, names: set[str]) -> set[str]:
        more = {each for name in names for each in self.inputs.get(name, ())} - names
        return self._sources(names | more) if more else names
