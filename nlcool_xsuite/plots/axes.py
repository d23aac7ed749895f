"""Axes, and the second scales that give them a physicist's units."""

from io import BytesIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..ring.measuring import Ring


class ShownFigure(Figure):
    """Jupyter shows a plain `Figure` only once pyplot has drawn something."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    figure.savefig(image := BytesIO(), format="png")
    return image.getvalue()


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Importing it chooses a backend, which files do not need.

    return pyplot.subplots(layout="constrained")[1]


def second_scale(ax: Axes, side: str, factor: float, label: str) -> None:
    add = ax.secondary_xaxis if side == "top" else ax.secondary_yaxis
    scale = add(side, functions=(lambda x: np.multiply(x, factor), lambda x: np.divide(x, factor)))  # type: ignore[arg-type]
    scale.locator_params("x" if side == "top" else "y", nbins=6)
    (scale.set_xlabel if side == "top" else scale.set_ylabel)(label)


def label_turns(ax: Axes, ring: Ring | None) -> None:
    ax.set_xlabel("turn")
    ax.ticklabel_format(axis="x", scilimits=(-3, 5))
    ax.locator_params(axis="x", nbins=5)
    if ring:
        unit, factor = ("s", 1) if ax.get_xlim()[1] > ring.revolution_frequency else ("ms", 1e3)
        second_scale(ax, "top", factor / ring.revolution_frequency, f"time [{unit}]")


def label_plane(ax: Axes, horizontal: str, vertical: str) -> None:
    ax.set(xlabel=f"{horizontal} [√m]", ylabel=f"{vertical} [√m]", aspect="equal")
    ax.ticklabel_format(scilimits=(-6, 3))  # A common factor would stand on the second scale.
    ax.locator_params(nbins=4)
