"""The tune diagram."""

import math
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..base.exceptions import InputError
from ..ring.resonances import orders
from ..simulation.result import Result
from .axes import axes

_HIGHEST = 5
_MARGIN = 0.012


def tune_diagram(result: Result, ax: Axes | None = None) -> Axes:
    """The beam's footprint and the drive's sweep, among the resonances up to fifth order.

    Args:
        result: The `result` of a design.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    if not (machine := result.details.get("machine")):
        raise InputError("this result has no footprint; only that of a finished design has one")
    ax, own = axes(ax), "xy".index(result.ring.plane)
    footprint = np.array([machine["footprint"][key] for key in ("qx", "qy")])
    after = np.array([machine["after"][key] for key in ("qx", "qy")])
    before = np.array([(machine.get("before") or machine["after"])[key] for key in ("qx", "qy")])
    drive = result.ring.felt_drive(result.schedule).drive_tune(result.schedule.knots.turns)
    sweep = np.tile(after[:, None], 2)
    sweep[own] += np.array([drive.min(), drive.max()]) - result.ring.tune
    ax.plot(*footprint, ".", color="C0", markersize=3, alpha=0.6, label="the beam")
    ax.plot(*after, "k+", markersize=9, label="working point")
    ax.plot(*sweep, "|-" if own == 0 else "_-", color="C1", linewidth=2, label="the drive's sweep")
    if np.abs(before - after).max() > 1e-4:
        ax.plot(*before, "o", color="k", markerfacecolor="none", label="before")
    shown = np.column_stack([footprint, sweep, before])
    low, high = shown.min(axis=1) - _MARGIN, shown.max(axis=1) + _MARGIN
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="Qx", ylabel="Qy")
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(nbins=5)
    _resonances(ax, low, high)
    ax.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _resonances(ax: Axes, low: np.ndarray, high: np.ndarray) -> None:
    """Bolder for a lower order, dashed if only skew fields drive it, and marked with m and n."""
    corners = np.array(list(product(*zip(low, high, strict=True))))
    for m, n in orders(_HIGHEST, coupled=True):
        order = m + abs(n)
        sums = corners @ [m, n]
        for p in range(math.ceil(sums.min()), math.floor(sums.max()) + 1):
            if math.gcd(m, n, p) > 1:
                continue
            xs = np.linspace(low[0], high[0], 200) if n else np.full(200, p / m)
            ys = (p - m * xs) / n if n else np.linspace(low[1], high[1], 200)
            style: dict[str, Any] = {"color": "0.55", "linewidth": 3 / order, "zorder": 0}
            ax.plot(xs, ys, "--" if n % 2 else "-", scalex=False, scaley=False, **style)
            if len(inside := np.flatnonzero((ys >= low[1]) & (ys <= high[1]))) > 20:
                at = inside[len(inside) // (7 + order)]
                ax.text(
                    xs[at], ys[at], f"({m}, {n})", fontsize="x-small", color="0.3", clip_on=True
                )
