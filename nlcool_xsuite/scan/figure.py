"""A scan as lines or as a heat map."""

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from ..plots.panels import RATIO_LABEL
from .table import ScanTable, is_numeric

_MOST_LINES = 5


def scan_figure(table: ScanTable, title: str | None = None) -> Figure:
    """The ratio over the two longest axes. Over any others, the best is shown."""
    ratios, theory = (
        table.columns[name].reshape([len(axis) for axis in table.axes.values()])
        for name in (table.figure_name, "predicted_ratio")
    )
    merit = RATIO_LABEL if table.figure_name == "cooling_ratio" else "halo left"
    order = np.argsort([-size for size in ratios.shape], kind="stable")
    names = [list(table.axes)[index] for index in order]
    sizes = [*np.take(ratios.shape, order), 1][:2]
    ratios, theory = (
        np.fmin.reduce(a.transpose(order).reshape(*sizes, -1), axis=2) for a in (ratios, theory)
    )
    figure = Figure(figsize=(7, 4.8), dpi=100, layout="constrained")
    ax = figure.subplots()
    along, across = (_positions(table.axes[name]) for name in (names * 2)[:2])
    if sizes[1] > _MOST_LINES:
        columns, rows = np.argsort(along), np.argsort(across)
        mesh = ax.pcolormesh(
            along[columns], across[rows], ratios[np.ix_(columns, rows)].T, shading="nearest"
        )
        figure.colorbar(mesh, label=merit)
        _label(ax.yaxis, names[1], table.axes[names[1]])
    else:
        rising = np.argsort(along)
        for index in range(sizes[1]):
            label = f"{names[1]} = {table.axes[names[1]][index]}" if len(names) > 1 else "tracked"
            ax.plot(
                along[rising],
                ratios[rising, index],
                "o-",
                color=f"C{index}",
                markersize=4,
                label=label,
            )
            ax.plot(along[rising], theory[rising, index], "--", color=f"C{index}", linewidth=1)
        if np.isfinite(theory).any():
            ax.plot([], [], "k--", linewidth=1, label="theory")
        ax.set_ylabel(merit)
        for text in ax.legend(frameon=False).get_texts():
            text.set_parse_math(False)
    _label(ax.xaxis, names[0], table.axes[names[0]])
    rest = f"best over {', '.join(names[2:])}" if names[2:] else None
    ax.set_title(", ".join(filter(None, (title, rest))), parse_math=False)
    return figure


def _positions(values: list) -> np.ndarray:
    return np.array(values, float) if is_numeric(values) else np.arange(len(values))


def _label(axis: Axis, name: str, values: list) -> None:
    axis.set_label_text(name, parse_math=False)
    if not is_numeric(values):
        axis.set_ticks(range(len(values)), list(map(str, values)), parse_math=False)
