"""Figures of several panels."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from ..simulation.result import Result
from . import panels


def overview(result: Result) -> Figure:
    """Phase space before and after, the schedule, and mean action against the turn."""
    figure = Figure(figsize=(10, 8), dpi=100, layout="constrained")
    (before, schedule), (after, history) = figure.subplots(2, 2, width_ratios=(1, 1.35))
    panels.snapshot(result, 0, before).set_title("before, coloured by angle")
    panels.snapshot(result, result.schedule.num_turns, after).set_title("after")
    panels.schedule(result.schedule, schedule).set_title("schedule")
    panels.action_history(result, history).set_title("mean action")
    heading = f"cooling ratio {result.cooling_ratio:.3g}, {result.lost} lost"
    title = result.details.get("title")
    figure.suptitle(f"{title}: {heading}" if title else heading, parse_math=False, usetex=False)
    return figure


def tolerance_figure(curves: Mapping[str, Any]) -> Figure:
    """Every curve of `tolerances`, side by side."""
    figure = Figure(figsize=(2.9 * len(curves), 3.4), dpi=100, layout="constrained")
    for ax, (name, curve) in zip(
        figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True
    ):
        error, ratio, lost = curve.values() if isinstance(curve, Mapping) else curve
        panels.tolerance(name, error, ratio, lost, ax).label_outer()
    figure.axes[0].set_ylim(bottom=0)
    return figure
