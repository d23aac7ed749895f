"""How a schedule suffers from errors in the ring or the dipole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import checks, limits
from ..base.arrays import Floats
from ..base.progress import stage
from ..drive.schedule import Schedule
from ..simulation.evaluator import Errors, Evaluator
from ..simulation.simulation import Simulation

_POINTS = 21
_KNOTS_PER_RIPPLE = 16
_MAINS_HZ = 50.0


class Curve(NamedTuple):
    error: Floats
    ratio: Floats
    """The cooling ratio, or for cleaning the halo left."""
    lost: Floats
    """The share of the beam."""


@stage("Trying errors")
def tolerances(
    simulation: Simulation,
    schedule: Schedule,
    *,
    ripple_period: float | None = None,
    num_particles: int = 256,
    seed: int = 0,
) -> dict[str, Curve]:
    """The ratio against each error in turn, from the simulation's reduced model.

    The curves are "tune_error", "tune_ripple" (its amplitude), "omega2_error" and "kick_error"
    (both relative), and "chromatic_spread" (a static rms spread of tunes, as in a coasting beam).

    Args:
        ripple_period: In turns. By default that of 50 Hz.
    """
    simulation.warn_of_omissions()
    ring, goal = simulation.ring, simulation.goal
    evaluator = Evaluator(simulation, max(num_particles, goal.usual_particles // 8), seed)
    period = ring.revolution_frequency / _MAINS_HZ if ripple_period is None else ripple_period
    num_knots = _KNOTS_PER_RIPPLE * schedule.num_turns / checks.positive("ripple_period", period)
    checks.count("the ripple's number of knots", np.ceil(num_knots), limits.MAX_SAMPLES / 100)
    both_ways, upwards = np.linspace(-1, 1, _POINTS), np.linspace(0, 1, _POINTS)
    span = 0.2 * abs(ring.tune_shift)

    def score(cases: Sequence[tuple[Schedule, Errors]]) -> Floats:
        return np.transpose(
            [
                (goal.figure(outcome).value, outcome.lost_share)
                for outcome in evaluator.outcomes(cases)
            ]
        )

    def curve(name: str, sizes: Floats) -> Curve:
        return Curve(sizes, *score([(schedule, Errors(**{name: size})) for size in sizes]))

    turns = np.union1d(schedule.knots.turns, np.linspace(0, schedule.num_turns, int(num_knots) + 2))
    lambdas, mus = schedule(turns)
    wave = np.sin(2 * np.pi * turns / period) / ring.drive(schedule).tune_per_lambda
    rippled = [Schedule(lambdas - size * wave, mus, turns=turns) for size in span * upwards]

    # A static spread is a mixture of beams that each have one tune error.
    wide = curve("tune", span * np.linspace(-3, 3, 6 * _POINTS + 1))
    weights = np.exp(-0.5 * (wide.error / (span * upwards[:, None] + 1e-9 * span)) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    surviving = weights * (1 - wide.lost)
    mixed = surviving @ np.nan_to_num(wide.ratio) / surviving.sum(axis=1)
    return {
        "tune_error": curve("tune", span * both_ways),
        "tune_ripple": Curve(span * upwards, *score([(each, Errors()) for each in rippled])),
        "omega2_error": curve("omega2", 0.1 * both_ways),
        "kick_error": curve("kick", 0.2 * both_ways),
        "chromatic_spread": Curve(span * upwards, mixed, weights @ wide.lost),
    }
