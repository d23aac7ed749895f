"""The grids of field.h, with their kernels and Green's functions."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
from numpy.lib.stride_tricks import sliding_window_view

from ..backend import compiling
from ..backend.kernels import ALIVE, arguments
from ..base.arrays import Floats
from ..elements.storing import SOURCES

_SHAPES = 32
"""Cells are up to so many quarters of an octave taller or flatter than a square."""
_DIFFERENCES = np.array([[0, 0, 1, 0, 0], [0, -1, 2, -1, 0], [1, -4, 6, -4, 1]])
_SHARPENING = _DIFFERENCES.T @ [1, 7 / 24, 133 / 1920]
"""It undoes the blur of two splines and of a cell's own size, to fourth order."""


class Grid(NamedTuple):
    """Nodes across the driven plane and the other, and along the bunch."""

    driven: int
    other: int
    slices: int
    line: int
    """For the density along the bunch, and for its wakes."""


USUAL, FINE = Grid(48, 16, 8, 64), Grid(72, 24, 16, 96)


@cache
def kernel_of(grid: Grid) -> Any:
    sizes = dict(zip(("NX", "NY", "NZ", "NL"), grid, strict=True))
    defined = (
        f"#define {k} {x}\n" for k, x in (sizes | {"SHAPES": _SHAPES, "ALIVE": ALIVE}).items()
    )
    kinds = {"count": "int", "stride": "int"}
    kinds |= dict.fromkeys(("numbers", "place", "waves", "greens", "wakes", "weights"), "float*")
    kinds |= {"lost_turn": "int*", "states": "float*", "scratch": "float*"}
    own = (Path(__file__).with_name(name) for name in ("field.h", "push.h"))
    sources = ["".join(defined), SOURCES / "drive.h", *own]
    # A bunch is always taken whole and in one order, so the compiler may fuse what it likes.
    how = {"sources": sources, "extra_compile_args": ["-ffp-contract=fast", "-fno-trapping-math"]}
    kernels = {"push": xo.Kernel(args=arguments(**kinds))}
    return compiling.build(xo.context_default, kernels, **how)["push"]


@cache
def tables_of(grid: Grid) -> dict[str, Floats]:
    """The waves across the other plane, both ways, and each one's potential by the cells' shape.

    They are in single precision, two to a number.
    """
    count = grid.other
    orders = np.r_[0 : count + 1, 1:count]
    angles = np.pi / count * np.outer(orders, np.arange(count))
    waves = np.vstack([np.cos(angles[: count + 1]), np.sin(angles[count + 1 :])])
    # The mean of ln r over each cell, from its integral at the corners.
    x = np.arange(-grid.driven - 1, grid.driven + 3)[:, None] - 0.5
    aspects = 2 ** (np.arange(-_SHAPES, _SHAPES + 1)[:, None, None] / 4)
    y = (np.arange(-2, count + 4) - 0.5) * aspects
    corners = x * y * (np.log(x**2 + y**2) - 3) + x**2 * np.arctan(y / x) + y**2 * np.arctan(x / y)
    sharp = np.diff(np.diff(corners, axis=1), axis=2) / (2 * aspects)
    for axis in (1, 2):
        sharp = sliding_window_view(sharp, len(_SHARPENING), axis) @ _SHARPENING
    spectra = np.fft.irfft(sharp, axis=2)[..., orders] * np.where(orders % count, 2, 1)
    arrays = {"waves": np.r_[waves.T.ravel(), waves.ravel()], "greens": spectra}
    return {name: x.astype(np.float32).ravel().view(float) for name, x in arrays.items()}
