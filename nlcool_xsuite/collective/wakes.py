"""What of xwakes' wakes acts within one bunch, on average over the betatron phase."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import InputError

_SAMPLES = 16
"""Of a wake, between two nodes."""


class Wakes(NamedTuple):
    components: Sequence[Sequence[Any]] = ((), (), (), ())
    """Dipolar in the driven plane and in the other, and then quadrupolar."""
    left_out: Sequence[str] = ()

    def __bool__(self) -> bool:
        return any(self.components)

    @staticmethod
    def of(wake: Any, plane: str) -> "Wakes":
        kept: list[list[Any]] = [[], [], [], []]
        left_out = []
        for each in _components(wake):
            own, none = (1, 0) if each.plane == "x" else (0, 1), (0, 0)
            kinds = [(own, none), (none, own)]
            powers = tuple(each.source_exponents), tuple(each.test_exponents)
            if each.plane == "z":
                left_out.append("longitudinal wakes")
            elif powers in kinds:
                kept[2 * kinds.index(powers) + (each.plane != plane)].append(each)
            else:
                left_out.append("wakes that are constant, nonlinear or couple the planes")
        if not any(kept):
            raise InputError("the wake has no dipolar or quadrupolar part, and no other is tracked")
        return Wakes(kept, list(dict.fromkeys(left_out)))

    def by_lag(self, spacing: float, num_nodes: int, beta0: float) -> Floats:
        """Four rows [V/C/m], by the nodes that a witness is ahead. Each is a cell's mean."""
        step = spacing / _SAMPLES
        zetas = (
            step * (np.arange((2 * num_nodes - 1) * _SAMPLES) + 0.5) - (num_nodes - 0.5) * spacing
        )
        rows = np.zeros((4, len(zetas)))
        for row, components in zip(rows, self.components, strict=True):
            for each in components:
                row += np.ravel(each.function_vs_zeta(zetas[None], beta0, step / 2))
        if not np.isfinite(rows).all():
            raise InputError("the wake is not finite within the bunch's length")
        return rows.reshape(4, -1, _SAMPLES).mean(axis=2)


def _components(wake: Any) -> Iterator[Any]:
    if hasattr(wake, "function_vs_zeta"):
        yield wake
    elif hasattr(wake, "components") or isinstance(wake, list | tuple):
        for each in getattr(wake, "components", wake):
            yield from _components(each)
    else:
        raise InputError(f"wake must be one of xwakes' objects, and not {type(wake).__name__}")
