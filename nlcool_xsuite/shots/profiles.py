"""What a profile tells: the beam's size, and how hollow it is."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from ..ring.coordinates import surviving_mean
from ..ring.instruments import Instrument
from .records import Scan

_EDGE, _MARGIN = 0.06, 0.12
"""Of a scan, the share at each end that is its baseline. Of the beam's width, what is added."""
_FLOORS = np.array([0.03, 0.12])
"""What a scan's thin tails and a model's leave open, in the logarithms of the two moments."""


class Profile(NamedTuple):
    source: str
    moments: Floats
    """The logarithms of the variance, in the scan's unit, and of the kurtosis."""
    errors: Floats
    unit: float | None
    """[m]"""
    positions: Floats
    """From the beam's centre."""
    densities: Floats
    stage: str = ""
    """Which of `STAGES` it shows."""

    @property
    def moments_in_metres(self) -> Floats:
        return self.moments + np.array([2 * np.log(self.unit or 1), 0])


STAGES = {"unkicked": "before the kick", "before": "before the pulse", "after": "after the pulse"}


def profile_of(scan: Scan) -> Profile:
    """The baseline may slope, and the signal may be negative."""
    positions, signals, size = scan.positions, scan.signals, len(scan.positions)
    if size < 12 or not np.ptp(positions):
        raise CoolingError(f"{scan.source} has too few positions for a profile; give 12 or more")
    ends = np.r_[: (count := max(2, int(_EDGE * size))), size - count : size]
    signals = signals - np.polynomial.Polynomial.fit(positions[ends], signals[ends], 1)(positions)
    signals, noise = signals * np.sign(signals.sum()), signals[ends].std()
    width = max(1, size // 30)
    smooth = np.convolve(signals, np.ones(width) / width, "same")
    if smooth.max() <= 6 * noise / width**0.5 or smooth.max() <= 1e-9 * np.abs(scan.signals).max():
        raise CoolingError(f"{scan.source} shows no beam above its noise; check the scan")
    first, last = positions[np.flatnonzero(smooth > 3.5 * noise / width**0.5)[[0, -1]]]
    margin = _MARGIN * (last - first)
    cells = np.gradient(positions) * (positions >= first - margin) * (positions <= last + margin)
    shares = signals * cells / (total := signals @ cells)
    offsets = positions - shares @ positions
    powers = offsets ** np.array([[2], [4]])
    if (moments := powers @ shares).min() <= 0:
        raise CoolingError(f"{scan.source} is too noisy to give a width; check the scan")
    second, fourth = (powers / moments[:, None] - 1) * cells / total
    errors = 1.3 * noise * np.linalg.norm([second, fourth - 2 * second], axis=1)
    logarithms = np.log([moments[0], moments[1] / moments[0] ** 2])
    return Profile(
        scan.source, logarithms, np.hypot(errors, _FLOORS), scan.unit, offsets, signals / total
    )


def moments_of(actions: Floats, weights: Floats, monitor: Instrument, spread: float) -> Floats:
    """As a `Profile` has them in metres, for a beam with these actions [m] and this rms δ."""
    mean, square = (surviving_mean((monitor.beta * actions) ** n, weights) for n in (1, 2))
    blur = (monitor.dispersion * spread) ** 2
    fourth = 1.5 * square + 6 * mean * blur + 3 * blur**2
    return np.nan_to_num(np.log([mean + blur, fourth / (mean + blur) ** 2]))
