"""How the cooling ratio suffers from errors in the ring or the dipole.

Each error is applied to the drive or the beam in a form that the averaged Hamiltonian cannot
tell from the real one. So one fused model serves them all, with every case in one batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import NamedTuple

import numpy as np

from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..drive.schedule import Schedule
from ..ring.cloud import Cloud, linear_action
from ..simulation.result import cooling_ratio
from ..simulation.simulation import Simulation

_POINTS = 21
_KNOTS_PER_RIPPLE = 16
_MAINS_HZ = 50.0


@dataclass(frozen=True)
class Errors:
    """By how much the real machine differs from the one that the schedule was made for.

    Args:
        tune: The real tune, less the assumed one.
        omega2: The relative error of Ω₂.
        kick: The relative error of the dipole's calibration.
    """

    tune: float = 0.0
    omega2: float = 0.0
    kick: float = 0.0

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            if abs(checks.finite(f"the {name} error", getattr(self, name))) >= 0.5:
                raise InputError(f"the {name} error must be below 0.5; it is not a percentage")

    def spanned(self, tune_points: int) -> list["Errors"]:
        """Machines that span ± these errors: a line of tunes, at each corner of the other two."""
        tunes = np.linspace(-self.tune, self.tune, tune_points) if self.tune else [0.0]
        corners = product(*({-size, size} for size in (self.omega2, self.kick)))
        spread = [Errors(tune, *corner) for corner in sorted(corners) for tune in tunes]
        return list(dict.fromkeys([Errors(), *spread]))


class Curve(NamedTuple):
    error: Floats
    ratio: Floats
    lost: Floats
    """The share of the beam."""


class Trial:
    """A fixed sample of the beam, on which schedules are scored under errors."""

    def __init__(self, simulation: Simulation, num_particles: int, seed: int = 0) -> None:
        self.simulation = simulation
        self._beams = {0.0: simulation.sample(num_particles, seed)}

    @property
    def size(self) -> int:
        return self._beams[0.0].size

    def score(self, cases: Sequence[tuple[Schedule, Errors]]) -> tuple[Floats, Floats]:
        """For each case, the cooling ratio and the share of the beam that is lost."""
        schedules = [self._as_felt(schedule, errors) for schedule, errors in cases]
        beams = [self._beam(errors.omega2) for _, errors in cases]
        finals = self.simulation.final_actions(schedules, beams)
        ratios = [cooling_ratio(b.actions, final) for b, final in zip(beams, finals, strict=True)]
        return np.array(ratios), np.array([np.isnan(final).mean() for final in finals])

    def _as_felt(self, schedule: Schedule, errors: Errors) -> Schedule:
        if errors == Errors():
            return schedule
        turns, lambdas, mus = schedule.knots
        # A higher tune is a lower drive frequency. A stronger Ω₂ is a larger beam and kick.
        shift = errors.tune / self.simulation.ring.drive(schedule).tune_per_lambda
        gain = (1 + errors.kick) * (1 + errors.omega2) ** 0.5
        return Schedule(lambdas - shift, mus * gain, turns=turns)

    def _beam(self, omega2_error: float) -> Cloud:
        if omega2_error not in self._beams:
            tori, beam = self.simulation.ring.tori, self._beams[0.0]
            straight = tori.straighten(beam.driven)
            old, new = (
                tori.points(linear_action(straight) * scale, np.angle(straight))
                for scale in (1, 1 + omega2_error)
            )
            other = beam.other - old.other + new.other
            self._beams[omega2_error] = beam._replace(driven=new.driven, other=other)
        return self._beams[omega2_error]


def tolerances(
    simulation: Simulation,
    schedule: Schedule,
    *,
    ripple_period: float | None = None,
    num_particles: int = 256,
    seed: int = 0,
) -> dict[str, Curve]:
    """The ratio against each error in turn, from the simulation's fused model.

    The curves are "tune_error", "tune_ripple" (its amplitude), "omega2_error" and "kick_error"
    (both relative), and "chromatic_spread" (a static rms spread of tunes, as in a coasting beam).

    Args:
        ripple_period: In turns. By default that of 50 Hz.
    """
    ring, trial = simulation.ring, Trial(simulation, num_particles, seed)
    period = ring.revolution_frequency / _MAINS_HZ if ripple_period is None else ripple_period
    num_knots = _KNOTS_PER_RIPPLE * schedule.num_turns / checks.positive("ripple_period", period)
    checks.count("the ripple's number of knots", np.ceil(num_knots), limits.MAX_SAMPLES / 100)
    both_ways, upwards = np.linspace(-1, 1, _POINTS), np.linspace(0, 1, _POINTS)
    span = 0.2 * abs(ring.tune_shift)

    def curve(name: str, sizes: Floats) -> Curve:
        return Curve(sizes, *trial.score([(schedule, Errors(**{name: size})) for size in sizes]))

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
        "tune_ripple": Curve(span * upwards, *trial.score([(each, Errors()) for each in rippled])),
        "omega2_error": curve("omega2", 0.1 * both_ways),
        "kick_error": curve("kick", 0.2 * both_ways),
        "chromatic_spread": Curve(span * upwards, mixed, weights @ wide.lost),
    }
