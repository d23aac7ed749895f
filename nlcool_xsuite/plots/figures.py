"""Figures of several panels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from ..base.exceptions import InputError
from ..simulation.result import Result
from . import halo, instruments, panels
from .axes import ShownFigure, label_turns


def overview(result: Result) -> Figure:
    """Phase space before and after, the waveform, and the mean action against the turn.

    Args:
        result: A run, or the `result` of a design.

    Returns:
        A Matplotlib figure.
    """
    figure = ShownFigure(figsize=(10.5, 8.5), dpi=100, layout="constrained")
    (before, wave), (after, history) = figure.subplots(2, 2, width_ratios=(1, 1.35))
    panels.snapshot(result, 0, before).set_title("before, coloured by angle")
    panels.snapshot(result, result.schedule.num_turns, after).set_title("after")
    instruments.waveform(result, wave).set_title("waveform")
    panels.action_history(result, history).set_title("mean action")
    return _titled(figure, result, f"cooling ratio {result.cooling_ratio:.3g}")


def cleaning_overview(result: Result) -> Figure:
    """The tail before and after, what was removed, the waveform, and the loss rate.

    Args:
        result: A run or a design that cleaned a halo.

    Returns:
        A Matplotlib figure.
    """
    figure = ShownFigure(figsize=(10.5, 8.5), dpi=100, layout="constrained")
    (tail, wave), (removed, rate) = figure.subplots(2, 2)
    halo.tail_population(result, tail).set_title("tail")
    halo.removed_share(result, removed).set_title("what the collimator took")
    instruments.waveform(result, wave).set_title("waveform")
    halo.loss_rate(result, rate).set_title("loss rate")
    return _titled(figure, result, f"halo left {result.summary()['halo_left']:.3g}")


def tolerance_figure(
    curves: Mapping[str, Any],
    label: str = panels.RATIO_LABEL,
    bands: Mapping[str, Any] | None = None,
    limits: Mapping[str, Any] | None = None,
) -> Figure:
    """The cooling ratio against each kind of error, side by side.

    Args:
        curves: What `tolerances` returns, or the `tolerance` of a summary.
        label: Of the vertical axis. By default "cooling ratio ⟨J⟩/J₀".
        bands: The standard errors of each curve, by its name. By default the curves' own.
        limits: Likewise the `limits` of each, by default the curves' own.

    Returns:
        A Matplotlib figure.
    """
    figure = ShownFigure(figsize=(2.9 * len(curves), 3.4), dpi=100, layout="constrained")
    for ax, (name, curve) in zip(
        figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True
    ):
        error, ratio, lost = curve.values() if isinstance(curve, Mapping) else curve
        band = getattr(curve, "band", (bands or {}).get(name))
        held = getattr(curve, "limits", (limits or {}).get(name))
        panels.tolerance(name, error, ratio, lost, ax, band, held).label_outer()
    figure.axes[0].set(ylabel=label, ylim=(0, None))
    return figure


def trade_figure(result: Result) -> Figure:
    """A design's ratio or halo, peak kick and tune tolerance, against the length of the pulse.

    Args:
        result: The `result` of a design.

    Returns:
        A Matplotlib figure.
    """
    rows = result.details["trade"]
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    turns, is_safe, chosen = column["turns"], column["harm"] == "", column["chosen"]
    figure = ShownFigure(figsize=(5.2, 6.4), dpi=100, layout="constrained")
    shown = {
        result.goal.figure_label: column["figure"].astype(float),
        "peak kick [µrad]": 1e6 * column["peak_kick_rad"],
        "tune tolerance [10⁻⁴]": 1e4 * column["tune_tolerance"].astype(float),
    }
    for ax, (label, values) in zip(figure.subplots(3, sharex=True), shown.items(), strict=True):
        ax.semilogx(turns[is_safe], values[is_safe], "o-", markersize=4)
        ax.axvline(turns[chosen][0], color="C1", label="chosen", zorder=0)
        if not is_safe.all():
            ax.plot(turns[~is_safe], values[~is_safe], "rx", label="does harm")
        ax.set_ylabel(label)
        if ax is not figure.axes[0]:
            ax.set_ylim(0, 1.08 * np.nanmax(np.append(values, 1e-9)))
    top, bottom = figure.axes[0], figure.axes[-1]
    if result.goal.has_floor:
        top.axhline(result.liouville_floor, color="C2", linestyle=":", label="Liouville floor")
        if result.ring.delay is not None:
            top.axhline(result.mixed_floor or 0, color="C3", linestyle=":", label="mixed floor")
    top.legend(frameon=False, fontsize="small")
    bottom.set_xlabel("length of the pulse [turns]")
    bottom.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    bottom.xaxis.set(major_formatter=EngFormatter(sep=""), minor_formatter=NullFormatter())
    return figure


def delay_figure(result: Result) -> Figure:
    """The ratio against the delay, between the two floors.

    Args:
        result: The `result` of a design with a delay.

    Returns:
        A Matplotlib figure.
    """
    figure = ShownFigure(figsize=(5.2, 4.0), dpi=110, layout="constrained")
    ax, rows = figure.subplots(), result.details["by_delay"]
    curve = ([row[key] for row in rows] for key in ("delay_turns", "figure"))
    ax.plot(*curve, "o-", markersize=4, label="quick searches, in the model")
    ax.plot(result.ring.delay or 0, result.cooling_ratio, "C1*", markersize=12, label="this design")
    ax.axhline(result.mixed_floor or 0, color="C3", linestyle=":", label="mixed floor")
    ax.axhline(result.liouville_floor, color="C2", linestyle=":", label="Liouville floor")
    label_turns(ax, result.ring)
    ax.set(xlabel="delay [turns]", ylabel=result.goal.figure_label, ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return figure


def shot_figure(result: Result, record: int = 1) -> Figure:
    """A record's signal over the planned and the fitted one, in amplitude and in phase.

    Args:
        result: The `result` of a `shot`.
        record: Which of its records. By default 1, the first.

    Returns:
        A Matplotlib figure.
    """
    if not (table := result.instruments().get(f"shot_{record}")):
        raise InputError(f"this result was fitted to no record {record}; give one that shot made")
    figure = ShownFigure(figsize=(10.4, 5.6), dpi=100, layout="constrained")
    (size, angle), turns = figure.subplots(2, sharex=True), table["turn"]
    least = 0.03 * table["measured_amplitude_m"].max()
    for name, style in (("measured", "k."), ("planned", "C0--"), ("fitted", "C1-")):
        sizes, phases = table[f"{name}_amplitude_m"], table[f"{name}_phase_rad"].copy()
        phases[sizes < least] = np.nan
        phases[1:][(np.abs(np.diff(phases)) > np.pi) & (name != "measured")] = np.nan
        size.plot(turns, 1e3 * sizes, style, markersize=2.5, linewidth=1.2, label=name)
        angle.plot(turns, phases, style, markersize=2.5, linewidth=1.2)
    size.set(ylabel=f"amplitude in {result.ring.plane} [mm]", ylim=(0, None))
    size.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    angle.set(xlabel="turn of the record", ylabel="phase [rad]", ylim=(-3.3, 3.3))
    return figure


def settings_figure(result: Result) -> Figure:
    """What quick designs reached at each value of each free knob.

    Args:
        result: The `result` of a design that chose knobs.

    Returns:
        A Matplotlib figure.
    """
    tried = result.details["tried"]
    columns = min(len(tried), 2)
    rows = -(-len(tried) // columns)
    figure = ShownFigure(figsize=(5.2, 1 + 2.6 * rows), dpi=110, layout="constrained")
    for number, (knob, curve) in enumerate(tried.items(), 1):
        ax = figure.add_subplot(rows, columns, number)
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=3)
        order = np.argsort(curve["value"])
        values, costs = np.array([curve["value"], curve["cost"]], float)[:, order]
        works = costs < 2
        ax.plot(values[works], costs[works], "o-" if len(tried) == 1 else "o", markersize=4)
        if not works.all():
            top = np.full((~works).sum(), 0.95)
            ax.plot(values[~works], top, "rx", transform=ax.get_xaxis_transform(), label="fails")
        ax.axvline(result.settings[knob], color="C1", label="chosen", zorder=0)
        if values[0] * values[-1] > 0 and not 0.2 < values[0] / values[-1] < 5:
            ax.set_xscale("symlog", linthresh=np.abs(values).min() / 2)
            ax.set_xlim(*np.sort(np.outer(values[[0, -1]], [1 / 1.2, 1.2]), axis=None)[[0, -1]])
        ax.set_xlabel(knob, parse_math=False)
        ax.set_ylabel(result.goal.figure_label)
        ax.legend(frameon=False, fontsize="small")
    return figure


def _titled(figure: Figure, result: Result, heading: str) -> Figure:
    if result.lost:
        heading += f", {result.lost} lost"
    heading += f" ({result.verdict})"
    title = result.details.get("title")
    figure.suptitle(f"{title}: {heading}" if title else heading, parse_math=False, usetex=False)
    return figure
