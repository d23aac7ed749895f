"""Whether and how a ring can cool a beam, without the long run."""

import math
import time
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..base.exceptions import CoolingError
from ..drive.schedule import Schedule
from ..ring.cloud import Cloud
from ..simulation.result import predicted_ratio
from ..simulation.simulation import Simulation
from .tolerance import Errors, Trial

_APERTURE_TURNS = 1024
_HIGHEST_ORDER = 5
_TOLERATED_RISE = 0.05


@dataclass(frozen=True)
class Inspection:
    departure: float
    """The most that the tune leaves the line Ω₂J within the beam, over its tune shift."""
    dynamic_aperture: float
    """The largest mean linear action [m] that lasts 1,024 turns. Infinite past 100 J₀."""
    resonances: list[str]
    """Those up to fifth order among the tunes of the beam and the drive."""
    expected_ratio: float | None
    """From the fused model. None if none fits."""
    tune_tolerance: tuple[float, float] | None
    """The tune errors, down and up, that add 0.05 to that ratio. Infinite past half the shift."""
    tracking_seconds: float
    warnings: list[str]


def inspect(
    simulation: Simulation, schedule: Schedule, num_particles: int | None = None
) -> Inspection:
    """Examine a schedule in a simulation's ring, for a run with so many particles."""
    expected, tolerance = _forecast(simulation, schedule, np.geomspace(0.002, 0.5, 16))
    return Inspection(
        departure=_departure(simulation),
        dynamic_aperture=dynamic_aperture(simulation),
        resonances=_resonances(simulation, schedule),
        expected_ratio=expected,
        tune_tolerance=tolerance,
        tracking_seconds=_tracking_seconds(simulation, schedule, num_particles),
        warnings=cautions(simulation, schedule),
    )


def cautions(simulation: Simulation, schedule: Schedule | None) -> list[str]:
    """What may keep this beam from being cooled, each with what would help."""
    ring, floor, found = simulation.ring, simulation.liouville_floor, []
    if floor > 0.8:
        found.append(
            f"Liouville's theorem allows no ratio below {floor:.2f}: this beam is hardly hollow, "
            "and only a larger kick would leave room to cool into."
        )
    if abs(ring.omega2 - simulation.measured_omega2) > 0.05 * abs(simulation.measured_omega2):
        found.append(
            f"The given Ω₂ = {ring.omega2:.4g} is far from the measured "
            f"{simulation.measured_omega2:.4g}; leave it out to use the measured one."
        )
    if (departure := _departure(simulation)) > 0.1:
        found.append(
            f"The tune departs from a line in the action by {departure:.0%} of the beam's shift, "
            "which the protocols do not allow for; design a schedule, or add octupoles."
        )
    if ring.tori.reach < 1.7 * ring.action:
        found.append(
            f"Regular motion ends at {ring.tori.reach / ring.action:.1f} times the beam's action, "
            "and the drive swings it further; expect losses unless the aperture is made larger."
        )
    if resonances := _resonances(simulation, schedule):
        found.append(f"The swept tunes meet {', '.join(resonances)}; move the working point.")
    found += _chromatic_cautions(simulation)
    return found if schedule is None else found + _schedule_cautions(simulation, schedule)


def dynamic_aperture(simulation: Simulation) -> float:
    radii = np.sqrt(2 * simulation.ring.action) * np.geomspace(0.7, 10, 16)
    aperture = 0.0
    for _ in range(2):
        actions = simulation.optics.orbits(Cloud.of(radii), _APERTURE_TURNS).actions.mean(axis=0)
        if not np.isnan(actions).any():
            return float(actions[-1]) if aperture else np.inf
        if not (first_lost := int(np.argmax(np.isnan(actions)))):
            break
        aperture = float(actions[first_lost - 1])
        radii = np.linspace(radii[first_lost - 1], radii[first_lost], 10)[1:-1]
    return aperture


def _departure(simulation: Simulation) -> float:
    tori, action = simulation.ring.tori, simulation.ring.action
    actions = np.linspace(0, min(tori.reach, max(action, simulation.true_actions[-1])), 50)
    shift = tori.tune_shift(action)
    return (
        float(np.abs(tori.tune_shift(actions) / shift - actions / action).max()) if shift else 0.0
    )


def _resonances(simulation: Simulation, schedule: Schedule | None) -> list[str]:
    ring = simulation.ring
    tunes = ring.tune + ring.tori.tune_shift(np.linspace(0, simulation.true_actions[-1], 9))
    if schedule is not None:
        tunes = np.append(tunes, ring.drive(schedule).drive_tune(schedule.knots.turns))
    full, other = simulation.optics.tunes
    ends = math.floor(full) + np.array([tunes.min() - 1e-9, tunes.max() + 1e-9])
    driven_name, other_name = ("Qx", "Qy") if ring.plane == "x" else ("Qy", "Qx")
    # A beam that stays exactly in one plane cannot feel a resonance that involves the other.
    reach = _HIGHEST_ORDER if simulation.sample(64).other.any() else 0
    found = []
    for m, n in product(range(1, _HIGHEST_ORDER + 1), range(-reach, reach + 1)):
        low, high = m * ends + n * other
        whole = math.ceil(low)
        if m + abs(n) <= _HIGHEST_ORDER and whole <= high and math.gcd(m, n, whole) == 1:
            coupled = f" {'+' if n > 0 else '−'} {abs(n)}{other_name}" if n else ""
            found.append(f"{m}{driven_name}{coupled} = {whole}".replace("1Q", "Q"))
    return found


def _chromatic_cautions(simulation: Simulation) -> list[str]:
    ring, spread = simulation.ring, simulation.sample(1024).pzeta.std()
    if spread < 1e-9:
        return []
    motion = simulation.optics.longitudinal
    tune_spread = spread * abs(motion.seen_chromaticity(simulation.sideband + ring.tune))
    shift = abs(ring.tune_shift)
    if tune_spread < 0.05 * shift or motion.synchrotron_tune > 2.5 * max(shift, tune_spread):
        return []
    return [
        f"The chromatic tune spread {tune_spread:.1e} is {tune_spread / shift:.0%} of the beam's "
        f"tune shift, and Qs = {motion.synchrotron_tune:.1e} is too slow to average it out; "
        "lower the chromaticity, change the sideband, or raise the RF voltage."
    ]


def _schedule_cautions(simulation: Simulation, schedule: Schedule) -> list[str]:
    ring, found = simulation.ring, []
    if schedule.num_turns < 100 * ring.natural_time:
        found.append(
            f"The schedule lasts only {schedule.num_turns / ring.natural_time:.2g} natural times "
            f"and is not adiabatic; take {round(1000 * ring.natural_time, -2):,.0f} turns or more."
        )
    if (predicted_ratio(schedule, simulation.theory_actions) or 0) > 0.99:
        found.append(
            "Theory predicts no cooling, since this beam lies outside the protocol's cooling "
            "range; leave the protocol's parameters to their defaults."
        )
    return found


def _forecast(
    simulation: Simulation, schedule: Schedule, shares: np.ndarray
) -> tuple[float | None, tuple[float, float] | None]:
    sizes = abs(simulation.ring.tune_shift) * shares
    machines = [Errors(tune=size) for size in (0.0, *-sizes, *sizes)]
    try:
        ratios, _ = Trial(simulation, 64).score([(schedule, errors) for errors in machines])
    except CoolingError:
        return None, None
    sides = []
    for rises in np.nan_to_num(ratios[1:] - ratios[0], nan=1).reshape(2, -1):
        worst = np.maximum.accumulate(np.append(0, rises))
        sides.append(float(np.interp(_TOLERATED_RISE, worst, np.append(0, sizes), right=np.inf)))
    return float(ratios[0]), (-sides[0], sides[1])


def _tracking_seconds(
    simulation: Simulation, schedule: Schedule, num_particles: int | None
) -> float:
    """From a run of a fraction of a second, on at most 4,096 particles."""
    particles = simulation.particles(num_particles and min(num_particles, 4096))
    with simulation.launcher(schedule, particles) as (launch, _):
        run, turns, seconds = launch(particles), 1, 0.0
        run.advance(1)
        while seconds < 0.15 and turns < schedule.num_turns:
            turns *= 4
            started = time.perf_counter()
            run.advance(turns)
            seconds = time.perf_counter() - started
    return seconds * schedule.num_turns / turns * max(1, (num_particles or 0) / 4096)
