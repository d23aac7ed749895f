"""The figures that a collimation physicist asks for."""

import numpy as np
from matplotlib.axes import Axes

from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..beams.outcome import LOSS_WINDOWS, Collimation, loss_rates
from ..simulation.result import Result
from .axes import axes, label_turns, second_scale


def tail_population(result: Result, ax: Axes | None = None) -> Axes:
    """The share of the beam beyond each amplitude, before and after.

    Args:
        result: A run or a design that cleaned a halo.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, outcome, limits = axes(ax), result.outcome, _limits(result)
    edges = np.linspace(0, limits.collimator, 121)
    for actions, label in ((outcome.before, "before"), (outcome.after, "after")):
        counts = _histogram(result, actions, np.append(edges, np.inf), outcome.weights)
        ax.plot(edges, np.cumsum(counts[::-1])[::-1] / outcome.weights.sum(), label=label)
    ax.set_ylabel("share of the beam beyond")
    ax.set_yscale("log", nonpositive="mask")
    ax.legend(frameon=False, fontsize="small")
    return _mark_amplitudes(ax, result, "amplitude")


def removed_share(result: Result, ax: Axes | None = None) -> Axes:
    """The share that the collimator takes, against the amplitude at the start.

    Args:
        result: A run or a design that cleaned a halo.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, outcome = axes(ax), result.outcome
    edges = np.linspace(0, _limits(result).collimator, 31)
    whole, taken = (
        _histogram(result, outcome.before, edges, outcome.weights * each)
        for each in (1, outcome.is_collimated)
    )
    ax.stairs(taken / np.where(whole > 0, whole, np.nan), edges, baseline=None, linewidth=1.5)
    ax.set(ylabel="share removed", ylim=(-0.02, 1.02))
    return _mark_amplitudes(ax, result, "initial amplitude")


def loss_rate(result: Result, ax: Axes | None = None) -> Axes:
    """The share of the beam a second that the collimator gets, with its peak.

    Args:
        result: A run or a design that cleaned a halo.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, rates = axes(ax), loss_rates(result.outcome, result.seconds)
    ax.stairs(rates, np.linspace(0, result.schedule.num_turns, LOSS_WINDOWS + 1), fill=True)
    ax.axhline(rates.max(), color="k", linestyle=":", label=f"peak {rates.max():.2g} /s")
    if limit := _limits(result).max_loss_rate:
        ax.axhline(limit, color="crimson", linestyle="--", label="limit")
    ax.set(
        ylabel="share of the beam collimated [1/s]",
        ylim=(0, 1.3 * max(rates.max(), limit or 1e-12)),
    )
    label_turns(ax, result.ring)
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)
    return ax


def _limits(result: Result) -> Collimation:
    if not result.collimation:
        raise InputError("this plot is of a halo's cleaning, and the result has no collimator")
    return result.collimation


def _histogram(result: Result, actions: Floats, edges: Floats, weights: Floats) -> Floats:
    amplitudes = np.sqrt(actions / _limits(result).action(1.0))
    return np.histogram(np.nan_to_num(amplitudes, nan=-1), edges, weights=weights)[0]


def _mark_amplitudes(ax: Axes, result: Result, name: str) -> Axes:
    limits = _limits(result)
    for low, high, colour in ((0, limits.core, "C2"), (limits.halo, limits.collimator, "C3")):
        ax.axvspan(low, high, color=colour, alpha=0.07, linewidth=0)
    ax.set(xlabel=f"{name} [σ]; core green, halo red", xlim=(0, limits.collimator))
    second_scale(
        ax, "top", 1e3 * (2 * limits.action(1.0) * result.ring.beta) ** 0.5, f"{name} [mm]"
    )
    return ax
