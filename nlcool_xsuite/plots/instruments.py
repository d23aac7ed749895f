"""What the machine's hardware plays, and what its instruments should show."""

import numpy as np
from matplotlib.axes import Axes

from ..backend import raw
from ..ring.instruments import DIPOLE
from ..simulation.result import Result
from .axes import axes, label_turns, second_scale

_PHASES, _ENDS = 32, ("low", "high")


def waveform(result: Result, ax: Axes | None = None) -> Axes:
    """The kick's amplitude and the signal's frequency. A negative amplitude reverses the phase.

    Args:
        result: A run, or the `result` of a design.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, wave = axes(ax), result.waveform
    turns, _, mus = wave.drive.schedule.knots
    centre = abs(result.sideband + result.ring.tune) * result.ring.revolution_frequency
    for side, values, colour, label in (
        (ax, 1e6 * abs(wave.drive.kick_per_mu) * mus, "C1", "kick [µrad]"),
        (ax.twinx(), wave.frequency(turns) - centre, "C0", f"frequency − {centre:,.1f} [Hz]"),
    ):
        side.plot(turns, values, color=colour, linewidth=1.2)
        side.set_ylabel(label, color=colour)
    label_turns(ax, result.ring)
    return ax


def centroid(result: Result, ax: Axes | None = None) -> Axes:
    """The envelope of the oscillation that the pickup sees, with the band of the safe errors.

    Args:
        result: A run, or the `result` of a design.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, history = axes(ax), result.history
    if table := result.instruments().get("pickup"):
        turns, low, high = table["turn"], *(1e3 * table[f"amplitude_{x}_m"] for x in _ENDS)
        ax.fill_between(turns, low, high, linewidth=0, alpha=0.3, label="within the safe errors")
        ax.plot(turns, 1e3 * table["amplitude_m"], linewidth=1.2, label="as planned")
        ax.set(
            ylabel=f"centroid's amplitude in {result.ring.plane} [mm]",
            ylim=(0, 1.25 * ax.get_ylim()[1]),
        )
        label_turns(ax, result.ring)
        ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)
        return ax
    ids = raw.read(result.before, "particle_id")[raw.by_id(result.before)]
    weights = result.outcome.weights[np.searchsorted(ids, history.particle_id)]
    weights = weights * np.isfinite(history.points)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    shares = weights * np.nan_to_num(history.points) * 1e3 * result.ring.beta**0.5
    envelope = np.abs(shares.sum(axis=1))
    ax.fill_between(history.turns, -envelope, envelope, linewidth=0, alpha=0.6, label="envelope")
    noise = np.linalg.norm(shares, axis=1)
    ax.plot(history.turns, np.transpose([noise, -noise]), "k:", linewidth=1)
    ax.plot([], [], "k:", linewidth=1, label="noise of this sample")
    ax.set_ylabel(f"centroid in {result.ring.plane} [mm]")
    ax.margins(y=0.15)
    label_turns(ax, result.ring)
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)
    return ax


def profile(result: Result, ax: Axes | None = None) -> Axes:
    """What the profile monitor sees over many turns, before and after.

    Args:
        result: A run, or the `result` of a design.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, ring = axes(ax), result.ring
    if table := result.instruments().get("profile"):
        for name in ("before", "after"):
            positions = 1e3 * table["position_m"]
            low, high = (table[f"{name}_{x}_per_m"] for x in _ENDS)
            ax.fill_between(positions, 1e-3 * low, 1e-3 * high, linewidth=0, alpha=0.3)
            ax.plot(positions, 1e-3 * table[f"{name}_per_m"], label=name, linewidth=1.3)
    else:
        _tracked_profiles(result, ax)
    ax.set(xlabel=f"{ring.plane} [mm]", ylabel="share of the beam per mm")
    if result.collimation:
        ax.set_yscale("log")
    is_at_dipole = result.details.get("profile_at", DIPOLE) == DIPOLE
    if is_at_dipole and (emittance := result.details.get("emittance")):
        second_scale(ax, "top", 1e-3 / (emittance * ring.beta) ** 0.5, f"{ring.plane} [σ]")
    ax.legend(frameon=False, fontsize="small")
    return ax


def _tracked_profiles(result: Result, ax: Axes) -> None:
    """At the dipole, for a result that has no table."""
    ring = result.ring
    rotations = np.exp(2j * np.pi * (np.arange(_PHASES) + 0.5 * 5**0.5) / _PHASES)
    stride = -(-len(result.points_before) // 32768)
    weights = np.repeat(result.outcome.weights[::stride], _PHASES)
    seen = []
    for points, particles in (
        (result.points_before, result.before),
        (result.points_after, result.after),
    ):
        dispersive = ring.dispersion * raw.read(particles, "delta")[raw.by_id(particles)]
        betatron = ring.beta**0.5 * (points[::stride, None] * rotations).real
        seen.append(1e3 * (betatron + dispersive[::stride, None]).ravel())
    edges = 1.05 * np.nanmax(np.abs(seen)) * np.linspace(-1, 1, 62)
    for positions, label in zip(seen, ("before", "after"), strict=True):
        counts = np.histogram(np.nan_to_num(positions, nan=1e99), edges, weights=weights)[0]
        ax.stairs(counts / (weights.sum() * np.diff(edges)), edges, label=label, linewidth=1.3)
