"""The plain protocol for a halo."""

from typing import Any

import numpy as np

from .. import theory
from ..base import checks
from ..base.exceptions import InputError
from .protocols import Detuned, PaperProtocol, Phase

MOST_PASSES = 1000
_RAMP = 0.12
"""The share of a pass in which the island opens, and likewise closes."""
_KNOTS = 32
_SLOWNESS = 340
"""With this a pass moves the island's frequency by a fortieth of its square a turn."""


class ProtocolH(PaperProtocol):
    """The plain protocol for a halo: sweep an empty island inwards through it, several times.

    Each pass moves all that lies between `inner` and `outer` outwards, by `displacement`.

    Args:
        inner: The action [m] that the island's inner side gets to, at the halo's edge.
        outer: The action [m] at which that side starts. Give the collimator's, so that the island
            is empty.
        passes: How often the island is swept. By default 2.
        displacement: The action [m] that a particle gains in a pass. By default a fifth more than
            takes it from `inner` to `outer` in all the passes.
        t1: The length of one pass [turns]. By default as long as keeps it adiabatic.
        ring: A measured `Ring`, whose natural time sets the lengths that are left out. By default
            `install` sets them.
    """

    kind = "H"

    def __init__(
        self,
        inner: float,
        outer: float,
        passes: int = 2,
        displacement: float | None = None,
        t1: int | None = None,
        *,
        ring: Detuned | None = None,
    ) -> None:
        self.inner, self.outer = checks.positive("inner", inner), checks.positive("outer", outer)
        if inner >= outer:
            raise InputError(f"inner = {inner:g} m must be below outer = {outer:g} m")
        self.passes = checks.count("passes", passes, MOST_PASSES)
        if displacement is None:
            displacement = 1.2 * (outer - inner) / self.passes
        self.displacement = checks.positive("displacement", displacement)
        self._lambdas = 4 * np.linspace(outer, inner, _KNOTS) + 2 * self.displacement
        self.natural_times = _SLOWNESS * (outer - inner) * inner / self.displacement**2
        self._mus = theory.island_mu(self._lambdas, self.displacement)
        shape = {name: getattr(self, name) for name in ("inner", "outer", "passes", "displacement")}
        self._prepare(self.inner, ring, {"t1": t1}, **shape)

    def _phases(self, t1: int, **later: Any) -> list[Phase]:
        length, ramp = checks.count("t1", t1, np.inf, minimum=20), np.linspace(0, 1, _KNOTS)
        # The area grows as the root of μ, so it opens evenly. The last turn takes λ back.
        times = np.concatenate([_RAMP * ramp[:-1], _RAMP + (1 - 2 * _RAMP) * ramp])
        times = np.append(times, 1 - _RAMP + _RAMP * ramp[1:]) * (length - 1)
        lambdas = np.pad(self._lambdas, _KNOTS - 1, mode="edge")
        mus = np.pad(self._mus, _KNOTS - 1, mode="edge")
        mus *= np.concatenate([ramp[:-1], np.ones(_KNOTS), ramp[-2::-1]]) ** 2
        total = self.passes * length
        turns = np.append(length * np.arange(self.passes)[:, None] + times, total)
        lambdas = np.append(np.tile(lambdas, self.passes), lambdas[-1])
        return [(total, turns / total, lambdas, np.append(np.tile(mus, self.passes), 0))]

    def _lengths_to_report(self, lengths: tuple[int, ...]) -> dict[str, int]:
        return {"t1": self._lengths["t1"]}
