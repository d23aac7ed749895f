"""Resonances m·Q + n·Q′ = p by name, where Q is the driven mode's tune and Q′ the other's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

_HIGHEST_SWEPT = 5
_HIGHEST_DRIVEN = 4
_HIGHEST_FOUND = 8
_MOST_PHASES = 12
"""With more phases than this, an oscillation always comes within 3 % of its crest."""
_EQUAL = 1e-3


@dataclass(frozen=True)
class WorkingPoint:
    tunes: tuple[float, float]
    """The full tunes at zero amplitude, the driven mode's first."""
    plane: str = "x"
    truncated: str = ""
    """The name of an element whose map is not symplectic, if the ring has one."""

    @property
    def tune(self) -> float:
        return self.tunes[0] % 1

    @property
    def equality(self) -> str:
        """The coupling resonance, if the two fractional tunes are as good as equal."""
        gap = self.tunes[0] - self.tunes[1]
        return self.name(1, -1, round(gap)) if abs(gap - round(gap)) < _EQUAL else ""

    def crossed(self, low: float, high: float, coupled: bool) -> list[str]:
        """Those up to fifth order that the driven mode meets between these fractional tunes."""
        found = []
        for m, n in orders(_HIGHEST_SWEPT, coupled):
            ends = [m * (math.floor(self.tunes[0]) + q) + n * self.tunes[1] for q in (low, high)]
            if m and (p := math.ceil(ends[0] - 1e-9)) <= ends[1] + 1e-9 and math.gcd(m, n, p) == 1:
                found.append(self.name(m, n, p))
        return found

    def clearance(self, offset: float) -> float:
        """How far a drive, at this offset from the tune, is from a resonance m·Q + n·Q′ + k·Qd = p.

        These are those that upright sextupoles and octupoles give it, beside its own.
        """
        own, other = self.tunes
        misses = [
            abs((total := m * own + n * other + k * (own + offset)) - round(total)) / k
            for m, n, k in product(range(-3, 4), (-2, 0, 2), (1, 2, 3))
            if abs(m) + abs(n) + k <= _HIGHEST_DRIVEN and (n or m not in (0, -k))
        ]
        return min(misses)

    def slip(self, offset: float) -> float:
        """How fast a drive, at this offset from the tune, fills the gaps between its phases.

        At Qd = p/k the beam passes a pair of jaws at a few phases only, and those may all miss its
        crests. The answer is in gaps a turn.
        """
        totals = (k * (self.tunes[0] + offset) for k in range(2, _MOST_PHASES + 1, 2))
        return min(abs(total - round(total)) for total in totals)

    def nearest(self, tune: float, other: float | None) -> tuple[str, float]:
        """The likeliest to hold an orbit of these fractional tunes, and how far off it is.

        Args:
            other: None for an orbit that stays in the driven mode.
        """
        full = math.floor(self.tunes[0]) + tune, math.floor(self.tunes[1]) + (other or 0.0)
        sums = {(m, n): m * full[0] + n * full[1] for m, n in orders(_HIGHEST_FOUND, bool(other))}
        misses = {key: abs(total - round(total)) for key, total in sums.items()}
        # There are more of high order, and they are narrower.
        m, n = min(misses, key=lambda key: (misses[key] + 3e-4) * sum(map(abs, key)) ** 3)
        return self.name(m, n, round(sums[m, n])), misses[m, n] / math.hypot(m, n)

    def name(self, m: int, n: int, p: int) -> str:
        own, other = ("Qx", "Qy") if self.plane == "x" else ("Qy", "Qx")
        coupled = f" {'+' if n > 0 else '−'} {abs(n)}{other}" if n else ""
        return (f"{m}{own}{coupled} = {p}" if m else f"{n}{other} = {p}").replace("1Q", "Q")


def orders(highest: int, coupled: bool) -> Iterator[tuple[int, int]]:
    """Each (m, n) up to this order, without its negative."""
    reach = highest * coupled
    for m, n in product(range(highest + 1), range(-reach, reach + 1)):
        if m + abs(n) <= highest and (m or n > 0):
            yield m, n
