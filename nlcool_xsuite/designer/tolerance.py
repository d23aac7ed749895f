"""How a schedule suffers from errors in the ring or the dipole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.progress import stage
from ..beams.outcome import Outcome
from ..drive.plan import Plan
from ..drive.schedule import Schedule
from ..simulation.simulation import Simulation
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator

_POINTS = 21
_OF_A_CLEANING = ("core_lost", "core_growth", "collimated_share", "peak_loss_rate")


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
    limits: dict[str, Floats]
    """`keeps_limits`, and in cleaning the figures of the core and the collimator."""

    @staticmethod
    def of(sizes: Floats, halves: Floats, names: Sequence[str] = ()) -> "Curve":
        """From an array by size, half of the sample, and ratio, error, loss and the `names`."""
        ratios, errors, lost, *others = halves.T
        curve = Curve(sizes, ratios.mean(axis=0), lost.mean(axis=0))
        curve.band = np.hypot(*errors) / 2
        peaks = np.nan_to_num(ratios, nan=np.inf).argmax(axis=1)[::-1]
        curve.worst = ratios[[0, 1], peaks].mean(), np.hypot(*errors[[0, 1], peaks]) / 2
        curve.limits = {name: x.mean(axis=0) for name, x in zip(names, others, strict=True)}
        return curve


@stage("Trying errors")
def tolerances(
    simulation: Simulation,
    schedule: Schedule | Plan,
    *,
    ripple_period: float | None = None,
    num_particles: int = 256,
    seed: int = 0,
    max_lost: float | None = None,
    ring_error: Errors | None = None,
) -> dict[str, Curve]:
    """How a schedule suffers from each kind of error in turn, in the simulation's reduced model.

    Args:
        simulation: The ring and the beam.
        schedule: The one to try.
        ripple_period: Of a sinusoidal ripple of the tune [turns]. By default that of 50 Hz.
        num_particles: The size of the sample. By default 256; a halo gets at least 4,096.
        seed: The seed of the random numbers. By default 0.
        max_lost: The share of the beam that may be lost. By default none.
        ring_error: The `Errors` of the real ring, from which these count. By default none.

    Returns:
        The curves "tune_error", "tune_ripple" (its amplitude), "omega2_error" and "kick_error"
        (both relative), and "chromatic_spread" (a static rms spread of tunes). With a delay
        there are also "first_kick_error" (relative) and "phase_error" [rad]. Each has the arrays
        `error`, `ratio`, `lost` and `band`, the standard error. Its `worst` is the highest ratio,
        with its error. Its `limits` are arrays by name: `keeps_limits`, and for a halo `core_lost`,
        `core_growth`, `collimated_share` and `peak_loss_rate`.
    """
    simulation.uncharged.warn_of_omissions()
    simulation = simulation.on_sideband((plan := simulation.plan(schedule)).sideband).modelled()
    ring, goal, real = simulation.ring, simulation.goal, ring_error or Errors()
    pulse, seconds = ring.schedule_of(plan), plan.drive.num_turns / ring.revolution_frequency
    size = max(num_particles, goal.usual_particles // 4) // 2
    count = simulation.replicas = -(-simulation.replicas // 2)  # For each half. This is a copy.
    drawn = (simulation.particles(size, (seed + shift) % 2**52) for shift in (0, 2**48))
    halves = [Evaluator(simulation, simulation.optics.normalise(x), replicas=count) for x in drawn]
    names, span = _OF_A_CLEANING * bool(goal.collimation), 0.2 * abs(ring.tune_shift)
    both_ways, upwards = np.linspace(-1, 1, _POINTS), np.linspace(0, 1, _POINTS)

    def row(outcome: Outcome) -> list[float]:
        own = goal.summary(outcome, seconds)
        return [*goal.figure(outcome), outcome.lost_share, *(own[name] for name in names)]

    def scores(name: str, sizes: Floats) -> Floats:
        rings = [Errors(**{"ripple_period": ripple_period, name: size}) for size in sizes]
        return np.swapaxes([list(map(row, x.outcomes(pulse, rings, real))) for x in halves], 0, 1)

    # A static spread is a mixture of beams that each have one tune error.
    wide = scores("tune", offsets := span * np.linspace(-3, 3, 6 * _POINTS + 1))
    weights = np.exp(-0.5 * (offsets / (span * upwards[:, None] + 1e-9 * span)) ** 2)
    shares = np.ones_like(wide)
    shares[..., :2] -= wide[..., 2:3]  # The ratio is that of the survivors.
    mixed = np.tensordot(weights, shares * np.nan_to_num(wide), 1)
    mixed /= np.tensordot(weights, shares, 1)
    mixed[..., 2] = mixed[..., 2].round(6)  # Or the far tail of the spread counts as a loss.
    kinds = {"tune_error": ("tune", span * both_ways), "tune_ripple": ("ripple", span * upwards)}
    kinds |= {"omega2_error": ("omega2", 0.1 * both_ways), "kick_error": ("kick", 0.2 * both_ways)}
    if ring.delay is not None:
        kinds["first_kick_error"] = "first_kick", 0.1 * both_ways
        kinds["phase_error"] = "phase", 0.5 * both_ways
    curves = {key: Curve.of(sizes, scores(x, sizes), names) for key, (x, sizes) in kinds.items()}
    curves["chromatic_spread"] = Curve.of(span * upwards, mixed, names)
    ceilings = goal.collimation.ceilings if goal.collimation else {}
    for curve in curves.values():
        held = [curve.ratio < 1, curve.lost <= (max_lost or 0)]
        held += [curve.limits[name] <= most for name, most in ceilings.items()]
        curve.limits["keeps_limits"] = np.all(held, axis=0)
    return curves
