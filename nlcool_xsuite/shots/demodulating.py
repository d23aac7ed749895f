"""Pickups as they are: with spikes, offsets and drifts, and some of them dead."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import stft

from ..base.arrays import Complexes, Floats

_WINDOW, _STANDS_OUT = 24, 4.0
"""A spike is so many times as far out as is usual in the turns before it, and in those after."""
_OUTLIER, _OF_THE_AMPLITUDE = 5.0, 0.4
"""Within a block, it is so many times the noise off the best sinusoid, and that share more."""
_SLOWEST = 0.015
"""[1/turn]. What is slower is a drift of the orbit, or synchrotron motion."""
_SPECTRA = 64, 512, 4096


class Blocks(NamedTuple):
    amplitudes: Complexes
    """By block and pickup, which reads Re(amplitude · e^(2πi·tune·row)). NaN if it is unknown."""
    noise: Floats
    """Each pickup's rms in a turn."""
    spikes: Floats
    """The share of each pickup's readings that were passed over."""


def without_spikes(positions: Floats) -> Floats:
    """With NaN for those that stand out from any oscillation. `demodulated` finds the others."""
    size, width = len(positions), _WINDOW // 2
    rows = np.pad(positions, ((0, -size % width), (0, 0)), constant_values=np.nan)
    padded = np.pad(rows, ((_WINDOW, _WINDOW), (0, 0)), constant_values=np.nan)
    windows = sliding_window_view(padded, _WINDOW, axis=0)[::width]
    middles = _quantile(windows, 0.5)
    spreads = _quantile(np.abs(windows - middles[..., None]), 0.7)
    around = sliding_window_view(spreads, 4, axis=0)
    limits = _STANDS_OUT * np.fmax.reduce(around, axis=-1) + _resolution(positions)
    middles = _quantile(sliding_window_view(middles, 4, axis=0), 0.5)
    is_out = np.abs(rows - middles.repeat(width, 0)) > limits.repeat(width, 0)
    return np.where(is_out, np.nan, rows)[:size]


def lines(positions: Floats) -> list[tuple[Floats, Floats]]:
    """For short windows and long ones: tunes, and the highest power at each over the noise's."""
    steps, found = np.nan_to_num(positions - _quantile(positions.T, 0.5)), []
    for window in {min(each, len(steps)) for each in _SPECTRA}:
        tunes, _, spectra = stft(steps.T, nperseg=window, nfft=2 * window, detrend="linear")
        powers = np.abs(spectra[:, kept := tunes > max(_SLOWEST, 3 / window)]) ** 2
        noise = np.median(powers, axis=(1, 2), keepdims=True) / np.log(2)
        noise = np.maximum(noise, 1e-12 * powers.max(axis=(1, 2), keepdims=True)) + 1e-300
        found.append((tunes[kept], (powers / noise).mean(axis=0).max(axis=1)))
    return found


def demodulated(positions: Floats, tune: float, first: int, length: int) -> Blocks:
    """An offset and a sinusoid, fitted to blocks of this length from the row `first` on."""
    count = -(-(len(positions) - first) // length)
    rows = first + np.arange(count * length).reshape(count, length)
    values = positions[np.clip(rows, 0, len(positions) - 1)].swapaxes(1, 2)
    given = np.isfinite(values) & ((rows >= 0) & (rows < len(positions)))[:, None]
    angles, values = 2 * np.pi * (tune * rows % 1), np.nan_to_num(values)
    basis = np.stack([np.cos(angles), -np.sin(angles), np.ones(rows.shape)], axis=-1)
    products, kept = (basis[..., None] * basis[..., None, :]).reshape(count, length, 9), given
    for _ in range(3):
        normal = (kept @ products).reshape(count, -1, 3, 3) + 1e-9 * np.eye(3)
        fits = np.linalg.solve(normal, ((kept * values) @ basis)[..., None])[..., 0]
        misses = np.abs(values - fits @ basis.swapaxes(1, 2)) * kept
        is_whole = kept.sum(axis=2) >= max(5, length // 2)
        squares = (misses**2).sum(axis=2) / np.maximum(kept.sum(axis=2) - 3, 1)
        noise = np.sqrt(
            _quantile(np.where(is_whole, squares, np.nan).T, 0.5) / (1 - 0.7 / (length - 3))
        )
        amplitudes = np.where(is_whole, fits[..., 0] + 1j * fits[..., 1], np.nan)
        limits = _OUTLIER * noise + _OF_THE_AMPLITUDE * np.abs(amplitudes) + _resolution(positions)
        worst = misses.max(axis=2, keepdims=True)
        kept = kept & ~((misses == worst) & (worst > limits[..., None]))
    return Blocks(amplitudes, noise, (given & ~kept).sum(axis=(0, 2)) / len(positions))


def _quantile(values: Floats, level: float) -> Floats:
    """Along the last axis, of the values that are not NaN. NumPy's own takes each row by itself."""
    ranks = (level * (np.isfinite(values).sum(axis=-1, keepdims=True) - 1)).round().astype(int)
    return np.take_along_axis(np.sort(values, axis=-1), np.maximum(ranks, 0), axis=-1)[..., 0]


def _resolution(positions: Floats) -> Floats:
    """Three times each pickup's least step, by which a quiet one flickers."""
    steps = np.abs(np.diff(positions, axis=0))
    return 3 * np.nan_to_num(np.fmin.reduce(np.where(steps > 0, steps, np.nan), axis=0))
