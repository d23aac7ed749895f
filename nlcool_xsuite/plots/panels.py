"""Plots of one panel each. Labels are plain Unicode, since math text takes a second to start."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import theory
from ..base.arrays import Complexes, Floats
from ..drive.schedule import Schedule
from ..ring.coordinates import surviving_mean
from ..simulation.result import Result
from .axes import axes, label_plane, label_turns, second_scale

SEPARATRIX_COLOUR = "crimson"
TOLERANCE_LABELS = {
    "tune_error": "tune error",
    "tune_ripple": "tune ripple",
    "omega2_error": "relative error of Ω₂",
    "kick_error": "relative error of the kick",
    "first_kick_error": "relative error of the first kick",
    "phase_error": "error of the drive's phase [rad]",
    "chromatic_spread": "rms tune spread",
}
RATIO_LABEL = "cooling ratio ⟨J⟩/J₀"


def phase_portrait(lambda_: float, mu: float, ax: Axes | None = None) -> Axes:
    """Level curves of the averaged Hamiltonian, with the separatrix where there is one.

    Args:
        lambda_: The drive's detuning λ [m].
        mu: The drive's strength μ [m^1.5].
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = axes(ax)
    reach = 1.25 * max(abs(lambda_) ** 0.5, abs(mu) ** (1 / 3)) or 1.0
    axis = np.linspace(-reach, reach, 401)
    levels = np.unique(theory.hamiltonian(np.linspace(-reach, 0.1 * reach, 19), lambda_, mu))
    height = theory.hamiltonian(axis + 1j * axis[:, None], lambda_, mu)
    ax.contour(axis, axis, height, levels, colors="0.6", linewidths=0.6, linestyles="solid")
    if len(curve := separatrix_curve(lambda_, mu)):
        ax.plot(curve.real, curve.imag, color=SEPARATRIX_COLOUR, label="separatrix")
        _, centre1, centre2 = np.copysign(1, mu) * np.array(theory.fixed_points(lambda_, abs(mu)))
        for name, centre in (("G₁", centre1), ("G₂", centre2)):
            ax.text(centre, 0, name, ha="center", va="center", backgroundcolor="white")
    label_plane(ax, "X", "Y")
    return ax


def schedule(schedule: Schedule, ax: Axes | None = None) -> Axes:
    """λ against the turn, and μ on a second axis.

    Args:
        schedule: Any schedule or protocol that has a length.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = axes(ax)
    turns, lambdas, mus = schedule.knots
    for side, values, colour, label in (
        (ax, lambdas, "C0", "λ [m]"),
        (ax.twinx(), mus, "C1", "μ [m^1.5]"),
    ):
        side.plot(turns, values, color=colour)
        side.set_ylabel(label, color=colour)
        side.ticklabel_format(scilimits=(-3, 4))
    ax.set_xlabel("turn")
    return ax


def snapshot(result: Result, turn: int, ax: Axes | None = None, *, rotating: bool = False) -> Axes:
    """The beam in phase space, with each particle coloured by its angle at the start.

    For a locked pulse that is its angle within the bunch, just after the kick.

    Args:
        result: A run, or the `result` of a design.
        turn: Counted from the start of the schedule. The nearest turn that was sampled is shown.
        ax: The axes to draw on. By default those of a new figure.
        rotating: Whether to show the frame that rotates with the drive, and the separatrix. By
            default False.

    Returns:
        The axes.
    """
    ax = axes(ax)
    history = result.history
    sample = int(np.abs(history.turns - turn).argmin())
    points, start = history.points[sample].conj(), history.points[0]
    if rotating:
        shown = result.diagnostics()
        points = shown.rotating[np.abs(shown.turns - turn).argmin()]
    scatter(ax, points, np.angle(start - np.nanmean(start) * (result.ring.delay is not None)))
    if rotating:
        curve = separatrix_curve(*map(float, result.schedule(history.turns[sample])))
        ax.plot(curve.real, curve.imag, color=SEPARATRIX_COLOUR, linewidth=1)
        label_plane(ax, "X", "Y")
        points = np.append(points, curve)
    else:
        plane = result.ring.plane
        label_plane(ax, f"normalised {plane}", f"normalised p{plane}")
        second_scale(ax, "top", 1e3 * result.ring.beta**0.5, f"{plane} at the dipole's β [mm]")
        if emittance := result.details.get("emittance"):
            second_scale(ax, "right", emittance**-0.5, f"p{plane} [σ]")
    reach = 1.1 * np.nanmax(np.abs(np.append(history.points[0], points)))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), title=f"turn {history.turns[sample]:,}")
    return ax


def action_history(result: Result, ax: Axes | None = None) -> Axes:
    """The mean action against the turn, with the adiabatic invariant, its theory and the floor.

    While the dipole is on, trapped particles orbit off centre. The theory is for their invariant,
    which the linear action meets again as the dipole fades.

    Args:
        result: A run, or the `result` of a design.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = axes(ax)
    turns, first = result.history.turns, result.history.mean_action[result.history.turns == 0][0]
    ax.plot(turns, result.history.mean_action / first, linewidth=0.7, label="linear action")
    step = -(-len(turns) // 101)
    shown = result.diagnostics(max_particles=256, step=step)
    if result.ring.delay is not None:
        ax.axhline(result.mixed_floor or 0, color="C3", linestyle=":", label="mixed floor")
    elif np.ptp(result.outcome.weights) == 0:
        means = np.array([surviving_mean(row) for row in shown.invariant])
        ax.plot(shown.turns, means / means[0], label="adiabatic invariant")
    if result.predicted_ratio is not None:
        ax.plot(*_predicted_history(result), "k--", linewidth=1, label="theory")
    ax.axhline(result.liouville_floor, color="C2", linestyle=":", label="Liouville floor")
    ax.set_ylabel("⟨J⟩/⟨J⟩₀")
    label_turns(ax, result.ring)
    if result.ring.beta_gamma:
        second_scale(ax, "right", 1e6 * first * result.ring.beta_gamma, "normalised emittance [µm]")
    ax.legend(frameon=False, fontsize="small")
    return ax


def cooling_well(
    actions: ArrayLike,
    ratios: ArrayLike,
    ax: Axes | None = None,
    *,
    schedule: Schedule | None = None,
    **style: Any,
) -> Axes:
    """Cooling ratios against the initial action, which shows how thick an annulus can be cooled.

    Args:
        actions: The initial actions [m].
        ratios: The dimensionless cooling ratio at each.
        ax: The axes to draw on. By default those of a new figure.
        schedule: Whose adiabatic theory is drawn as a line. By default there is no line.
        **style: Passed to Matplotlib's `plot` for the points.

    Returns:
        The axes.
    """
    ax = axes(ax)
    style = {"marker": "o", "markersize": 3, "linestyle": "", **style}
    (points,) = ax.plot(actions, ratios, **style)
    if schedule is not None:
        fine = np.linspace(np.min(np.asarray(actions)), np.max(np.asarray(actions)), 400)
        predicted = theory.final_action(fine, schedule.knots.lambdas, schedule.knots.mus) / fine
        ax.plot(fine, predicted, color=points.get_color(), linewidth=1)
    ax.set(xlabel="J₀ [m]", ylabel=RATIO_LABEL)
    return ax


def tolerance(
    name: str,
    error: Floats,
    ratio: Floats,
    lost: Floats,
    ax: Axes | None = None,
    band: Floats | None = None,
    limits: Mapping[str, Any] | None = None,
) -> Axes:
    """One curve of `tolerances`, as in ``tolerance(name, *curve, band=curve.band)``.

    Args:
        name: The curve's key, such as "tune_error".
        error: The sizes of the error, as a tune or relative.
        ratio: The dimensionless cooling ratio at each.
        lost: The share of the beam that is lost at each.
        ax: The axes to draw on. By default those of a new figure.
        band: The standard error of each ratio, dimensionless too. By default none is drawn.
        limits: The curve's `limits`. Where one breaks is shaded, and by default nowhere.

    Returns:
        The axes.
    """
    ax, ratio = axes(ax), np.array(ratio, float)
    ax.plot(error, ratio)
    if band is not None:
        ax.fill_between(
            error,
            *(ratio + side * np.array(band, float) for side in (-1, 1)),
            alpha=0.3,
            linewidth=0,
        )
    if (losing := np.asarray(lost) > 0).any():
        ax.plot(np.asarray(error)[losing], np.asarray(ratio)[losing], "rx", label="with losses")
    if limits and not np.all(held := np.array(limits["keeps_limits"], bool)):
        sizes = np.asarray(error, float)
        edges = np.r_[sizes[0], (sizes[1:] + sizes[:-1]) / 2, sizes[-1]]
        style: Any = {
            "color": "r",
            "alpha": 0.12,
            "linewidth": 0,
            "transform": ax.get_xaxis_transform(),
        }
        ax.fill_between(edges, 0, np.r_[~held, 0], step="post", label="a limit breaks", **style)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    ax.set(xlabel=TOLERANCE_LABELS[name], ylabel=RATIO_LABEL)
    ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    ax.locator_params(axis="x", nbins=6)
    return ax


def scatter(ax: Axes, points: Complexes, angles: Floats) -> Any:
    return ax.scatter(
        points.real, points.imag, s=4, c=angles, cmap="hsv", vmin=-np.pi, vmax=np.pi, linewidths=0
    )


def separatrix_curve(lambda_: float, mu: float) -> Complexes:
    """Empty where there is none."""
    if abs(mu) >= theory.critical_mu(lambda_):
        return np.zeros(0, complex)
    return np.copysign(1, mu) * theory.separatrix(lambda_, abs(mu))


def _predicted_history(result: Result) -> tuple[Floats, Floats]:
    """The theory's final action for the schedule cut short at each of many turns."""
    knots, actions = result.schedule.knots.turns, result.theory_actions[4::8]
    ends = np.linspace(0, knots[-1], 101)
    paths = (result.schedule(np.append(knots[knots < end], end)) for end in ends[1:])
    means = [theory.final_action(actions, *path).mean() for path in paths]
    return ends, np.append(1, np.divide(means, actions.mean()))
