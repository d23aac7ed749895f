"""Quantities with units, as people write them."""

import math
import re
from typing import NamedTuple

from .numerals import COULD_BE_THOUSANDS, to_number

PREFIXES = {
    "T": 1e12,
    "G": 1e9,
    "M": 1e6,
    "k": 1e3,
    "": 1.0,
    "m": 1e-3,
    "u": 1e-6,
    "n": 1e-9,
    "p": 1e-12,
}
_WORDS = {
    **dict.fromkeys(("sigma", "sigmas", "sig", "σ"), ("sigma", 1.0)),
    **dict.fromkeys(("turn", "turns"), ("turns", 1.0)),
    **{"%": ("%", 0.01), "cm": ("m", 0.01), "min": ("s", 60.0), "sec": ("s", 1.0)},
    **dict.fromkeys(("mmmrad", "mm.mrad", "mm*mrad", "mm-mrad", "mm·mrad"), ("m", 1e-6)),
    # These have no twin in another case that anybody would mean.
    **{f"{p}ev".lower(): ("eV", PREFIXES[p]) for p in ("T", "G", "M", "k", "")},
    **{f"{p}hz".lower(): ("Hz", PREFIXES[p]) for p in ("G", "k", "")},
}
_PREFIXED = re.compile(r"([TGMkmunp]?)(rad|Hz/s|Hz|m|s)")
_QUANTITY = re.compile(r"([-+]?[\d.,]+(?:[eEdD][-+]?\d+)?)\s*([^\d\s].*)")


class Quantity(NamedTuple):
    value: float
    unit: str
    """Without its prefix. Empty for a bare number."""

    def __str__(self) -> str:
        return f"{self.value:.15g}{self.unit}"


def parse(text: str) -> Quantity | None:
    """None if the text does not begin with a number. An unknown unit is a ValueError."""
    text = text.strip()
    match = None if to_number(text) is not None else _QUANTITY.fullmatch(text)
    digits = match[1] if match else text
    if COULD_BE_THOUSANDS.fullmatch(digits):
        raise ValueError("its comma may be decimal or may mark thousands; write it without one")
    if (number := to_number(digits)) is None:
        return None
    if not match:
        return Quantity(number, "")
    word = re.sub("[µμ]", "u", match[2].replace(" ", "")).removesuffix("/c")
    if word.lower() in _WORDS and word != "meV":
        unit, factor = _WORDS[word.lower()]
    elif prefixed := _PREFIXED.fullmatch(word):
        unit, factor = prefixed[2], PREFIXES[prefixed[1]]
    else:
        raise ValueError(f"{match[2]!r} is no unit that is known here")
    return Quantity(float(f"{number * factor:.15g}"), unit)


def show(value: float, unit: str) -> str:
    """With three digits, and the prefix that suits them."""
    if not (value and math.isfinite(value)):
        return f"{value:g} {unit}"
    rounded = float(f"{value:.3g}")
    prefixes = {p: size for p, size in PREFIXES.items() if size <= 1 or unit not in ("m", "s")}
    prefix = next((p for p, size in prefixes.items() if abs(rounded) >= size), "p")
    return f"{rounded / PREFIXES[prefix]:.4g} {prefix.replace('u', 'µ')}{unit}"
