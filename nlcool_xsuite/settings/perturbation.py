"""What a change of a magnet's field does to a ring, by perturbation theory on one Twiss."""

from functools import cached_property
from math import factorial

import numpy as np

from ..base.arrays import Floats, Integers
from ..ring.optics import Optics

ORDERS = (1, 2, 3)
"""Quadrupole, sextupole and octupole."""

_DELTA = 1e-4


class Lenses:
    """Each element of a line as one thin lens at its middle. Planes run over x and y."""

    def __init__(self, optics: Optics) -> None:
        twiss, self._line = optics.chromatic_twiss, optics.line

        def middle(*keys: str) -> Floats:
            ends = np.nan_to_num([twiss[key] for key in keys])
            return (ends[:, 1:] + ends[:, :-1]) / 2

        self._tunes = np.array([twiss.qx, twiss.qy])
        self._betas, self._phases = middle("betx", "bety"), 2 * np.pi * middle("mux", "muy")
        self._beating = middle("bx_chrom", "by_chrom")
        self._orbit = [[1, 1j] @ middle(f"{d}x", f"{d}y") for d in ("", "d", "dd")]

    @cached_property
    def strengths(self) -> Floats:
        """The present upright kₙL, by order and element."""
        attr, orders = self._line.attr, range(max(ORDERS) + 1)
        return np.array([attr[f"k{n}l"] * np.cos((n + 1) * attr["rot_s_rad"]) for n in orders])

    def linear(self, sites: Integers, order: int) -> Floats:
        """For a unit of kₙL at each site: Q, Q′ and Q″ by plane, then det_xx, det_yy and det_xy.

        Sextupoles give their detuning in `detuning_form`.
        """
        (bx, by), tunes = self._betas[:, sites], []
        for delta in (-_DELTA, 0.0, _DELTA):
            closed, first, second = (each[sites] for each in self._orbit)
            orbit = closed + delta * (first + delta * second / 2)
            gradient = (orbit ** (order - 1)).real / factorial(order - 1) / (1 + delta)
            betas = np.array([bx, -by]) * (1 + delta * self._beating[:, sites])
            tunes.append(betas * gradient / (4 * np.pi))
        low, own, high = tunes
        chromatic = (high - low) / (2 * _DELTA), (high - 2 * own + low) / _DELTA**2
        detunings = np.array([bx**2, by**2, -2 * bx * by]) * (order == 3) / (16 * np.pi)
        return np.vstack([own, *chromatic, detunings])

    def detuning_form(self, sites: Integers, patterns: Floats) -> Floats:
        """det_xx, det_yy and det_xy as quadratic forms in the strengths of sextupole patterns.

        Args:
            sites: In rising order.
            patterns: k₂L, by site and pattern.
        """
        (bx, by), halves = self._betas[:, sites, None], patterns / 2
        own, mixed = halves * bx**1.5, halves * bx**0.5 * by

        def term(m: int, n: int, left: Floats, right: Floats) -> Floats:
            """The sum over pairs of cos(|Δφ| − πQ)/sin(πQ), for the phase φ = m·φx + n·φy."""
            half = np.pi * self._tunes @ [m, n]
            turn = np.exp(1j * ([m, n] @ self._phases[:, sites]))
            waves = right * turn[:, None]
            before = np.cumsum(waves, axis=0)
            sums = before.conj() * turn[:, None] + (before[-1] - before) * turn.conj()[:, None]
            form = left.T @ (sums * np.exp(-1j * half)).real / (np.sin(half) or 1e-9)
            return (form + form.T) / 2

        total, difference = term(1, 2, mixed, mixed), term(1, -2, mixed, mixed)
        xx = -3 * term(1, 0, own, own) - term(3, 0, own, own)
        yy = -4 * term(1, 0, mixed, mixed) - total - difference
        xy = 2 * (2 * term(1, 0, own, mixed) - total + difference)
        return np.array([xx, yy, xy]) / (16 * np.pi)

    def detunings(self) -> Floats:
        """The ring's own det_xx, det_yy and det_xy, from its sextupoles and octupoles."""
        _, _, sextupoles, octupoles = self.strengths
        sites = np.arange(len(sextupoles))
        second = self.detuning_form(sites, sextupoles[:, None])[:, 0, 0]
        return second + self.linear(sites, 3)[-3:] @ octupoles

    def kicks(self, sites: Integers, order: int, actions: Floats) -> Floats:
        """What a unit of kₙL does to a particle with these two actions, over its amplitude."""
        betas = self._betas[:, sites]
        reach = np.sqrt(2 * actions @ betas) + np.abs(self._orbit[0][sites])
        return reach**order / factorial(order) * np.sqrt(betas.max(axis=0) / (2 * actions.sum()))
