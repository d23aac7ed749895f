"""How a schedule suffers from errors in the ring or the dipole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import checks, limits
from ..base.arrays import Floats
from ..base.progress import stage
from ..drive.schedule import Schedule
from ..simulation.simulation import Simulation
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator

_POINTS = 21
_KNOTS_PER_RIPPLE = 16
_MAINS_HZ = 50.0


class _Points(NamedTuple):
    error: Floats
    ratio: Floats
    """The cooling ratio, or for cleaning the halo left."""
    lost: Floats
    """The share of the beam."""


class Curve(_Points):
    band: Floats
    """The standard error of `ratio`."""
    worst: tuple[float, float]
    """The highest ratio and its error. One half of the sample finds it, and the other reads it."""

    @staticmethod
    def of(sizes: Floats, halves: Floats) -> "Curve":
        """From an array by size, half of the sample, and ratio, error and loss."""
        ratios, errors, lost = halves.T
        curve = Curve(sizes, ratios.mean(axis=0), lost.mean(axis=0))
        curve.band = np.hypot(*errors) / 2
        peaks = np.nan_to_num(ratios, nan=np.inf).argmax(axis=1)[::-1]
        curve.worst = ratios[[0, 1], peaks].mean(), np.hypot(*errors[[0, 1], peaks]) / 2
        return curve


@stage("Trying errors")
def tolerances(
    simulation: Simulation,
    schedule: Schedule,
    *,
    ripple_period: float | None = None,
    num_particles: int = 256,
    seed: int = 0,
) -> dict[str, Curve]:
    """How a schedule suffers from each kind of error in turn, in the simulation's reduced model.

    Args:
        simulation: The ring and the beam.
        schedule: The one to try.
        ripple_period: Of a sinusoidal ripple of the tune [turns]. By default that of 50 Hz.
        num_particles: The size of the sample. By default 256; a halo gets at least 2,048.
        seed: The seed of the random numbers. By default 0.

    Returns:
        The curves "tune_error", "tune_ripple" (its amplitude), "omega2_error" and "kick_error"
        (both relative), and "chromatic_spread" (a static rms spread of tunes). Each has the arrays
        `error`, `ratio`, `lost` and `band`, the standard error. Its `worst` is the highest ratio,
        with its error.
    """
    simulation.warn_of_omissions()
    ring, goal = simulation.ring, simulation.goal
    size = max(num_particles, goal.usual_particles // 8) // 2
    halves = [Evaluator(simulation, size, (seed + shift) % 2**52) for shift in (0, 2**48)]
    period = ring.revolution_frequency / _MAINS_HZ if ripple_period is None else ripple_period
    num_knots = _KNOTS_PER_RIPPLE * schedule.num_turns / checks.positive("ripple_period", period)
    checks.count("the ripple's number of knots", np.ceil(num_knots), limits.MAX_SAMPLES / 100)
    both_ways, upwards = np.linspace(-1, 1, _POINTS), np.linspace(0, 1, _POINTS)
    span = 0.2 * abs(ring.tune_shift)

    def score(cases: Sequence[tuple[Schedule, Errors]]) -> Floats:
        found = [[(*goal.figure(x), x.lost_share) for x in half.outcomes(cases)] for half in halves]
        return np.swapaxes(found, 0, 1)

    def curve(name: str, sizes: Floats) -> Curve:
        return Curve.of(sizes, score([(schedule, Errors(**{name: size})) for size in sizes]))

    turns = np.union1d(schedule.knots.turns, np.linspace(0, schedule.num_turns, int(num_knots) + 2))
    lambdas, mus = schedule(turns)
    wave = np.sin(2 * np.pi * turns / period) / ring.drive(schedule).tune_per_lambda
    rippled = [Schedule(lambdas - size * wave, mus, turns=turns) for size in span * upwards]

    # A static spread is a mixture of beams that each have one tune error.
    offsets = span * np.linspace(-3, 3, 6 * _POINTS + 1)
    wide = score([(schedule, Errors(tune=each)) for each in offsets])
    weights = np.exp(-0.5 * (offsets / (span * upwards[:, None] + 1e-9 * span)) ** 2)
    shares = np.ones_like(wide)
    shares[..., :2] -= wide[..., 2:]  # The ratio is that of the survivors.
    mixed = np.tensordot(weights, shares * np.nan_to_num(wide), 1) / np.tensordot(
        weights, shares, 1
    )
    mixed[..., 2] = mixed[..., 2].round(6)  # Or the far tail of the spread counts as a loss.
    return {
        "tune_error": curve("tune", span * both_ways),
        "tune_ripple": Curve.of(span * upwards, score([(each, Errors()) for each in rippled])),
        "omega2_error": curve("omega2", 0.1 * both_ways),
        "kick_error": curve("kick", 0.2 * both_ways),
        "chromatic_spread": Curve.of(span * upwards, mixed),
    }
