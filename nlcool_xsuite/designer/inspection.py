"""Whether and how a ring can serve a beam, without the long run. Findings come one by one."""

import time
from dataclasses import replace
from itertools import chain, repeat
from shlex import quote

import numpy as np

from ..base.exceptions import CoolingError, NlcoolError
from ..base.progress import stage
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates
from ..search.ladder import Search
from ..search.locking import search_for
from ..settings.diagnosis import needs
from ..settings.machine import Machine
from ..settings.twin import quick_score, twin_score
from ..simulation.cleaning import goal_for
from ..simulation.goal import TOLERATED_RISE, Score
from ..simulation.report import Rows, delay_curve_rows, knob_rows, safe_text, trade_rows
from ..simulation.safety import modelled_range
from ..simulation.simulation import Simulation
from ..simulation.verifying import Trial
from .choosing import USELESS, Choice
from .limiting import limiting_factors, trade
from .problem import Problem
from .remarks import departure, resonances

_APERTURE_TURNS = 1024
_EFFORT = 0.4
_OCTAVES, _HALVINGS = 6.0, 5
"""The highest intensity is sought within so many doublings of the given one."""


def need_findings(problem: Problem, machine: Machine) -> Rows:
    phrases, ideal = needs(machine.numbers, machine.aim)
    yield from zip(chain(["Needs"], repeat("")), phrases, strict=False)
    if phrases:
        with stage("Trying a quick design"):
            score = twin_score(ideal, machine.aim, problem.seed, problem.effort)
        if score.cost < USELESS:
            yield "  to expect then", f"{_figure(machine)} near {score.figure:.2f}"
        else:
            yield "  even then", score.harm or "no gain; allow more turns, or a stronger kick"


def knob_findings(choice: Choice) -> Rows:
    best, name = choice.best, _figure(choice.machine)
    if best.score.cost >= USELESS:
        cause = best.score.harm if best.settings else choice.shortfall
        yield "Knobs", "nothing within reach will do" + (f": {cause}" if cause else "")
    elif not best.settings:
        yield "Knobs", f"none to turn: {choice.shortfall}"
    else:
        yield "Knobs", f"these give {name} of {best.score} in a quick design"
        yield from knob_rows(choice.knobs(best))
        yield "Flags", " ".join(f"--set {quote(k)}={x:.10g}" for k, x in best.settings.items())


def _figure(machine: Machine) -> str:
    return f"a {goal_for(machine.aim.collimation).figure_name}"


def ring_findings(simulation: Simulation) -> Rows:
    yield "Detuning", f"departs from a line by {departure(simulation):.1%} of the tune shift"
    if simulation.goal.has_floor:
        yield "Liouville floor", f"{simulation.liouville_floor:.4f}"
        if simulation.ring.delay is not None:
            yield "  mixed floor", f"{simulation.mixed_floor:.4f}, for a pulse that is not locked"
    if gap := simulation.ring.tori.gap:
        yield "Gap in the tori", gap
    if ending := simulation.ring.tori.ending:
        yield "Tori end", ending
    aperture = dynamic_aperture(simulation)
    size = f"{aperture:.3g} m, {aperture / simulation.ring.action:.3g} J₀"
    size = size if np.isfinite(aperture) else "above 100 J₀"
    yield "Dynamic aperture", f"{size} over 1,024 turns"


def schedule_findings(trial: Trial, num_particles: int | None) -> Rows:
    simulation, name = trial.subject, trial.subject.goal.figure_name
    schedule = simulation.ring.schedule_of(trial.plan)
    yield "Resonances", ", ".join(resonances(simulation, schedule)) or "none up to fifth order"
    if breach := trial.limits.breach(simulation.ring, trial.plan):
        yield "Kicker", f"{breach.cause}. That is the pulse above; a design keeps within the limits"
    try:
        with stage("Trying errors"):
            expected, safe = modelled_range(trial, TOLERATED_RISE)
    except NlcoolError as error:
        yield f"Expected {name}", f"unknown, since {error}"
    else:
        yield f"Expected {name}", f"{expected:.3f}"
        yield "Tune tolerance", safe_text(safe or (0, 0), TOLERATED_RISE, name)
    seconds = _seconds(simulation, schedule, num_particles)
    threads = "one thread" if simulation.threads == 1 else f"{simulation.threads} threads"
    yield "Tracking time", f"about {_duration(seconds)} on {threads}"


def design_findings(problem: Problem, simulation: Simulation) -> Rows:
    ring, name = simulation.ring, simulation.goal.figure_name
    limits = problem.limits_in(ring).for_ring(ring)
    with stage("Trying a quick design"):
        search = search_for(simulation, limits, problem.seed, _EFFORT * problem.effort).run()
    yield "A quick design", f"{name} {search.score} in {search.chosen.schedule.num_turns:,} turns"
    yield from trade_rows(trade(search), name)
    if simulation.inputs.charge:
        yield from _charge_findings(simulation, search)
    yield from delay_curve_rows(search.by_delay(), name)
    for sentence in limiting_factors(problem, search):
        yield "  held back", sentence


def _charge_findings(simulation: Simulation, search: Search) -> Rows:
    with stage("Tracking with the collective forces"):
        own, goal = quick_score(simulation, search), simulation.goal
        yield "  tracked", f"{goal.figure_name} {own}, with the collective forces"
        if simulation.is_charged:
            yield "Highest intensity", _highest_intensity(simulation, search, own)


def _highest_intensity(simulation: Simulation, search: Search, own: Score) -> str:
    """By bisection. A plan holds while it is nearly as good as here, or as with no charge."""
    charge = simulation.inputs.charge
    assert charge

    def score(factor: float) -> Score:
        try:
            return quick_score(
                simulation.with_charge(replace(charge, intensity=factor * charge.intensity)), search
            )
        except CoolingError:
            return Score()

    bound = min(own.cost, score(1e-6).cost, USELESS) + TOLERATED_RISE
    low, high = (0.0, _OCTAVES) if own.cost <= bound else (-_OCTAVES, 0.0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if score(2**middle).cost <= bound else (low, middle)
    where = "below" if low == -_OCTAVES else "at least" if high == _OCTAVES else "about"
    found = charge.intensity * 2 ** (high if low == -_OCTAVES else low)
    return f"{where} {found:.2g}, up to which that pulse stays below {bound:.2f}"


@stage("Finding the dynamic aperture")
def dynamic_aperture(simulation: Simulation) -> float:
    """The largest mean linear action [m] that lasts 1,024 turns. Infinite past 100 J₀."""
    radii = np.sqrt(2 * simulation.ring.action) * np.geomspace(0.7, 10, 16)
    aperture, motion = 0.0, simulation.inputs.site.motion
    for _ in range(2):
        actions = motion.orbits(Coordinates.of(radii), _APERTURE_TURNS).actions.mean(axis=0)
        if not np.isnan(actions).any():
            return float(actions[-1]) if aperture else np.inf
        if not (first_lost := int(np.argmax(np.isnan(actions)))):
            break
        aperture = float(actions[first_lost - 1])
        radii = np.linspace(radii[first_lost - 1], radii[first_lost], 10)[1:-1]
    return aperture


@stage("Timing the tracking")
def _seconds(simulation: Simulation, schedule: Schedule, num_particles: int | None) -> float:
    """From a run of a fraction of a second, on a part of a large sample."""
    particles = simulation.particles(
        num_particles and min(num_particles, 4096), 0, schedule.num_turns
    )
    whole = max(num_particles or 0, len(particles.x))
    run, turns, seconds = simulation.engine.launch(simulation.inputs, schedule, particles), 1, 0.0
    run.advance(1)
    while seconds < 0.15 and turns < schedule.num_turns:
        turns *= 4
        started = time.perf_counter()
        run.advance(turns)
        seconds = time.perf_counter() - started
    seconds *= (
        (schedule.num_turns + (simulation.ring.delay or 0)) / turns * whole / len(particles.x)
    )
    return seconds / simulation.speed_of_maps(whole, schedule.num_turns)


def _duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds > 10 else f"{seconds:.1g} s"
