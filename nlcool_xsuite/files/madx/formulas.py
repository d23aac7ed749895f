"""MAD-X's deferred expressions as xtrack's."""

import math
import re
from contextlib import suppress
from typing import Any

import xtrack as xt

from ...backend.lines import is_formula, value_of
from .source import NAME, STRING

_TOKEN = re.compile(rf"{STRING.pattern}|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|{NAME}(?:->\w+)?|\s+|.")
_FUNCTION = re.compile(rf"({NAME}) ?\(")
_SAME_FUNCTIONS = frozenset(
    "sqrt log log10 exp sin cos tan asin acos atan sinh cosh tanh abs erf erfc".split()  # noqa: SIM905
)
"""Those that mean in xtrack what they mean in MAD-X."""


def calls_plain_functions(code: str) -> bool:
    return set(_FUNCTION.findall(STRING.sub("", code))) <= _SAME_FUNCTIONS


def bracketed(code: str) -> str:
    """With brackets round every power, since xtrack would read −a^2 as (−a)²."""
    if "^" not in code:
        return code
    tokens = _TOKEN.findall(re.sub(r"\s*\^\s*", "^", code))
    while "^" in tokens[1:-1]:
        at = tokens.index("^", 1)
        first, last = _operand_end(tokens, at - 1, -1), _operand_end(tokens, at + 1, 1)
        tokens[first : last + 1] = ["(" + "".join(tokens[first : last + 1]) + ")"]
    return "".join(tokens)


def _operand_end(tokens: list[str], at: int, way: int) -> int:
    """The far end of the name, number, bracket or call whose near end is `at`."""
    if way > 0 and re.fullmatch(NAME, tokens[at]) and tokens[at + 1 : at + 2] == ["("]:
        at += 1
    depth = 0
    while (depth := depth + {"(": 1, ")": -1}.get(tokens[at], 0)) and 0 <= at + way < len(tokens):
        at += way
    is_call = way < 0 and at and tokens[at] == "(" and re.fullmatch(NAME, tokens[at - 1])
    return at - bool(is_call)


class Formulas:
    """Puts the variables into an environment. A formula that xtrack lacks stays a number."""

    def __init__(self, env: xt.Environment, variables: dict[str, Any]) -> None:
        self._env, self._known = env, dict[str, Any]()
        self.numbers: set[str] = set()
        """The formulas of which only the value is kept."""
        for name, (value, _) in variables.items():
            if isinstance(value, int | float) and not name.startswith("nlcool_"):
                env.vars[name] = float(value)
        for name, (value, text) in variables.items():
            if is_formula(formula := self(text, value)):
                env.vars[name] = formula

    def __call__(self, text: str | None, value: float) -> Any:
        if not text:
            return value
        if text not in self._known:
            self._known[text] = self._translated(text, value)
        if self._known[text] is None:
            self.numbers.add(text)
        return value if self._known[text] is None else self._known[text]

    def _translated(self, text: str, value: float) -> Any:
        if calls_plain_functions(text):
            with suppress(Exception):  # Such as a reference to another element.
                formula = self._env.new_expr(bracketed(text))
                if math.isclose(value_of(formula), value, rel_tol=1e-12):
                    return formula
        return None
