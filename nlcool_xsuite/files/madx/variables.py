"""The variables that MAD-X text assigns and uses."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

from ...base.exceptions import InputError
from .source import NAME, Source

_ASSIGNMENT = re.compile(rf"(?:(?:real|int|const|shared) )*({NAME}) ?(:?=)(.*)")
_ATTRIBUTE = re.compile(rf"({NAME}) ?(:?=) ?(\{{[^}}]*\}}|[^,]*)")
_VARIABLE = re.compile(rf"(?<![\w.>]){NAME}(?![\w.$]| ?\(| ?->)")
_DIVISOR = re.compile(rf"/ ?\(? ?({NAME})(?![\w.$]| ?\(| ?->| ?[-+])")
_WORDS = {
    *("particle", "sequence", "period", "refer", "refpos", "from", "type", "apertype", "line"),
    *("range", "class", "pattern", "flag", "element", "table", "file", "column", "by", "text"),
}
"""Attributes whose values are not expressions."""
_READING_THE_RING = ("match", "correct", "efcomp", "exec", "taper", "setvars", "setvars_lin")
"""What these do may depend on any variable."""


class Variables:
    def __init__(self, source: Source) -> None:
        self.formulas: dict[str, list[str]] = defaultdict(list)
        """By the variable that they are assigned to. Those of attributes are under ""."""
        self.read_at_once: set[str] = set()
        self._declared: set[str] = set()
        for _, statement in source.statements():
            code = re.sub(r'"[^"]*"', "", statement.code)
            if statement.end == "{":
                found = [("", "=", code[len(statement.verb) :])]
            elif match := _ASSIGNMENT.fullmatch(code):
                found = [(match[1], match[2], match[3])]
                if "const " in code[: match.start(1)]:
                    self._declared.add(match[1])
            else:
                found = [
                    ("", sign, v) for k, sign, v in _ATTRIBUTE.findall(code) if k not in _WORDS
                ]
            for name, sign, formula in found:
                self.formulas[name].append(formula)
                if sign == "=":
                    self.read_at_once.update(_VARIABLE.findall(formula))
        self._is_state_read = any(
            each.verb in _READING_THE_RING and not each.in_macro for _, each in source.statements()
        )
        self.inputs = {
            name: set(_VARIABLE.findall(" , ".join(formulas)))
            for name, formulas in self.formulas.items()
        }
        self.names = {*self.formulas, *(n for names in self.inputs.values() for n in names)}
        self.names -= {"", "true", "false"}

    def fixed_in(self, numbers: Iterable[str]) -> set[str]:
        """The variables whose values are copied, and not followed, when the ring is built.

        Args:
            numbers: The formulas of attributes of which the line holds only the value.
        """
        if self._is_state_read:
            return self.names
        return self._sources({*self.read_at_once, *_VARIABLE.findall(" , ".join(numbers))})

    def constants(self, numbers: Iterable[str], values: Mapping[str, float]) -> set[str]:
        """Those that are declared so, MAD-X's own, and those in lengths, ratings and the like."""
        own = {name for name in self.names - self.formulas.keys() if values.get(name)}
        return own | self._declared | self._sources(set(_VARIABLE.findall(" , ".join(numbers))))

    def check_divisions(self, values: Mapping[str, float], knobs: Mapping[str, float]) -> None:
        """MAD-X takes an undefined variable for zero, and a division by zero for zero too."""
        for name, formulas in self.formulas.items():
            for divisor in sorted(set(_DIVISOR.findall(" , ".join(formulas)))):
                if values.get(divisor, 0) or "" not in self._followers({name}):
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
        found, pending = set[str](), names
        while pending:
            found |= pending
            pending = {each for one in pending for each in self.inputs.get(one, ())} - found
        return found
