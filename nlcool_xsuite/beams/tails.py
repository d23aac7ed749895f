"""Beams with tails: Gaussians of several widths, sampled evenly from the core to the cut."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats

_GRID = 2001


class Focus(NamedTuple):
    """How densely a sample lies, against the amplitude."""

    cut: float
    places: Floats
    """As shares of the cut."""
    densities: Floats
    mirrored: float
    """Within this amplitude particles come in pairs, in which a drive's first order cancels."""

    @staticmethod
    def to_rank(cut: float) -> "Focus":
        """Most where core and halo meet, for the search."""
        places, densities = np.array([[0, 0.25, 0.42, 0.72, 1], [0.1, 0.5, 1.6, 1.6, 0.3]])
        return Focus(cut, places, densities, cut / 2)

    @staticmethod
    def to_judge(core: float, halo: float, cut: float) -> "Focus":
        """Half at the core's edge, whose rare losses take the most particles to bound."""
        if halo >= cut:
            return Focus.to_rank(cut)
        edges = np.array([0, 0.65 * core, core, halo, cut]) / cut
        widths = np.diff(edges)
        places = np.ravel([edges[:-1] + 0.02 * widths, edges[1:] - 0.02 * widths], "F")
        return Focus(cut, places, np.repeat([24, 52, 8, 16] / widths, 2), 0.65 * core)

    def amplitudes(self, levels: Floats) -> tuple[Floats, Floats]:
        """[σ], with the sample's density at each."""
        grid = np.linspace(0, self.cut, _GRID)
        found = _inverse(grid, np.interp(grid / self.cut, self.places, self.densities), levels)
        return found, np.interp(found / self.cut, self.places, self.densities)


class Mixture(NamedTuple):
    """Each part is a Gaussian in both planes, and is cut at the same amplitude in each."""

    shares: Floats
    sizes: Floats
    """The rms amplitudes, in σ of the core."""
    cut: float

    @staticmethod
    def double(share: float, size: float, cut: float) -> "Mixture":
        return Mixture(np.array([1 - share, share]), np.array([1, size]), cut)

    @staticmethod
    def q_gaussian(q: float, cut: float) -> "Mixture":
        """The profile (1 + (q − 1)x²/2σ²)^(1/(1 − q)), a mixture with a gamma law for 1/size²."""
        shape = (3 - q) / (2 * (q - 1))
        logs = np.linspace(-12, 5, 96) / max(shape, 1) ** 0.5
        shares = np.exp(shape * (logs - np.exp(logs) + 1))
        return Mixture(shares / shares.sum(), np.sqrt(2 / (3 - q) / np.exp(logs)), cut)

    def densities(self, amplitudes: Floats) -> Floats:
        """By amplitude [σ] and part, what is left within the cut in the other plane."""
        scaled = amplitudes[:, None] / self.sizes
        return self.shares * self._kept * scaled / self.sizes * np.exp(-(scaled**2) / 2)

    def quantiles(self, levels: Floats) -> Floats:
        """The amplitudes [σ] below which these shares of the beam lie."""
        grid = np.linspace(0, self.cut, _GRID)
        return _inverse(grid, self.densities(grid).sum(axis=1), levels)

    def sample(self, levels: Floats, focus: Focus) -> tuple[Floats, Floats, Floats]:
        """Both amplitudes [σ] and the weights, from three rows of numbers even from 0 to 1."""
        amplitudes, crowding = focus.amplitudes(levels[0])
        parts = self.densities(amplitudes).cumsum(axis=1)
        part = (parts < levels[1][:, None] * parts[:, -1:]).sum(axis=1)
        # The halo that is hardest to reach has a large action in the other plane, so favour that.
        power = 1 + np.clip(6 * amplitudes / self.cut - 3, 0, 1)
        beyond = (1 - levels[2]) ** power
        others = self.sizes[part] * np.sqrt(-2 * np.log1p(-(1 - beyond) * self._kept[part]))
        weights = parts[:, -1] / crowding
        weights *= power * beyond ** (1 - 1 / power)
        return amplitudes, others, weights / weights.mean()

    @property
    def _kept(self) -> Floats:
        return -np.expm1(-((self.cut / self.sizes) ** 2) / 2)


def _inverse(grid: Floats, density: Floats, levels: Floats) -> Floats:
    below = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.interp(levels, below / below[-1], grid)
