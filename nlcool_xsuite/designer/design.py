"""`design`: the best schedule for a ring, a beam and a budget, with honest figures."""

from contextlib import suppress
from copy import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xtrack as xt

from ..base import checks, limits
from ..base.exceptions import InputError
from ..base.progress import Progress, progress_bar, silent
from ..beams.kinds import Beam, GivenBeam
from ..drive.protocols import ProtocolC, default_phase_length, is_hopeless, too_little_detuning
from ..drive.schedule import Schedule
from ..ring.places import Place
from ..simulation.recording import Store
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from .objective import FAILURE
from .search import Search
from .shape import Budget
from .tolerance import Errors, Trial

_FUSED_PARTICLES = 16384
_FEWEST_GIVEN = 32
_AMPLE_NATURAL_TIMES = 4000


@dataclass(frozen=True)
class Design:
    result: Result
    """The schedule's run on a fresh sample, which the optimiser never saw."""
    model_ratio: float
    """The ratio of that sample in the model that the optimiser used."""
    worst_ratio: float | None
    """In that model, over the stated errors. None if none were stated."""
    verified: bool
    """False if the line was real and `result` comes from the fast model alone."""
    interrupted: bool
    messages: list[str]
    """The limits that bind, and whatever else the figures need beside them."""

    @property
    def schedule(self) -> Schedule:
        return self.result.schedule

    @property
    def cooling_ratio(self) -> float:
        return self.result.cooling_ratio

    @property
    def standard_error(self) -> float:
        return self.result.standard_error


def design(
    line: xt.Line,
    beam: Beam | xt.Particles | None = None,
    *,
    action: float | None = None,
    num_turns: int | None = None,
    max_kick: float | None = None,
    max_sweep: float | None = None,
    max_slew: float | None = None,
    errors: Errors | None = None,
    at: Place = None,
    plane: str = "x",
    omega2: float | None = None,
    sideband: int = 0,
    verify: bool = True,
    num_particles: int | None = None,
    seed: int = 0,
    effort: float = 1.0,
    threads: int | None = None,
    with_progress: bool = False,
) -> Design:
    """Find the schedule that cools a beam furthest in this line, which is left as it was.

    Ctrl-C ends the search and returns the best schedule so far.

    Args:
        beam: A `Beam`, or particles. Half of those train, and the other half give the ratio.
        action: In place of `beam`, the action [m] of a thin annulus.
        num_turns: The schedule's length. By default 2,000 natural times.
        max_kick: The peak kick [rad].
        max_sweep: The furthest that the drive's tune may go from the ring's.
        max_slew: The fastest that the drive's tune may change, per turn.
        errors: Design for the worst case within ± these errors.
        at, plane, omega2, sideband: As for `install`.
        verify: Check the schedule element by element.
        num_particles: In the fresh sample.
        effort: A factor on the length of the search.
    """
    if (beam is None) == (action is None):
        raise InputError("design needs either a beam or the action of a thin annulus")
    beam = Beam(action=action) if action is not None else beam
    simulation = Simulation(
        line, beam, at=at, plane=plane, omega2=omega2, sideband=sideband, threads=threads
    )
    budget = Budget(turns_for(simulation, num_turns), max_kick, max_sweep, max_slew)
    with progress_bar(with_progress) as progress:
        return design_for(
            simulation,
            budget,
            errors=errors or Errors(),
            verify=verify,
            num_particles=num_particles,
            seed=seed,
            effort=effort,
            progress=progress,
        )


def turns_for(simulation: Simulation, num_turns: int | None) -> int:
    """The turns that were asked for, or a default, unless the ring's detuning is hopeless."""
    omega2, action = simulation.ring.omega2, simulation.ring.action
    if num_turns is None:
        return 2 * default_phase_length(omega2, action)
    if is_hopeless(omega2, action, checks.count("turns", num_turns, limits.MAX_TURNS)):
        raise too_little_detuning(omega2, action)
    return num_turns


def design_for(
    simulation: Simulation,
    budget: Budget,
    *,
    errors: Errors,
    verify: bool,
    num_particles: int | None,
    seed: int,
    effort: float,
    stride: int | None = None,
    progress: Progress = silent,
    checkpoint: Store | None = None,
) -> Design:
    """`design`, for a simulation that is already set up."""
    random = np.random.default_rng(checks.seed(seed))
    modelled = simulation.in_fused_model()
    tracks = verify and simulation.is_element_by_element
    if num_particles is None and not tracks and isinstance(simulation.beam, Beam):
        num_particles = _FUSED_PARTICLES if modelled.fused.cost == 1 else _FUSED_PARTICLES // 8
    training, unseen = _split(modelled, random)
    judging = simulation if unseen is None else _with_beam(simulation, unseen)
    fresh = judging.particles(num_particles, seed)
    machines = errors.spanned(3 if errors.omega2 or errors.kick else 5)
    search = Search(training, budget, machines, random, checks.positive("effort", effort))
    finished = False
    with suppress(KeyboardInterrupt):
        search.run(progress)
        finished = True
    if (schedule := search.best) is None:
        raise KeyboardInterrupt

    result = estimate = modelled.run(schedule, fresh, stride=stride, refuse_unfitted=False)
    if tracks and finished:
        with suppress(KeyboardInterrupt):
            result = simulation.run(
                schedule, fresh, stride=stride, progress=progress, checkpoint=checkpoint
            )
    verified = result.model == "line"

    messages = [] if finished else ["The search was interrupted; this is its best so far."]
    if not verified:
        messages.append(f"Not checked element by element: the ratio is the {result.model} model's.")
    if result.lost or search.best_cost >= FAILURE:
        messages.append("The design fails: it loses particles. Try a smaller max_kick or action.")
    if finished:
        messages += _binding_limits(budget, estimate, errors)
    worst = None
    if len(machines) > 1:
        trial = Trial(_with_beam(modelled, fresh), 1024, seed)
        worst = float(trial.score([(schedule, each) for each in errors.spanned(25)])[0].max())
    figures: dict[str, Any] = {
        "model_ratio": estimate.cooling_ratio,
        "worst_ratio": worst,
        "verified": verified,
        "interrupted": not finished or (tracks and not verified),
        "messages": messages,
    }
    account = figures | asdict(budget) | {"model": estimate.model, "trials": search.evaluations}
    return Design(replace(result, details=estimate.details | {"design": account}), **figures)


def _split(
    simulation: Simulation, random: np.random.Generator
) -> tuple[Simulation, xt.Particles | None]:
    """What the optimiser may see, and those of a user's particles that it may not.

    A `Beam` needs no split, since the optimiser draws its samples with seeds of its own.
    """
    beam = simulation.beam
    if not isinstance(beam, GivenBeam):
        return simulation, None
    if beam.cloud.size < _FEWEST_GIVEN:
        raise InputError(f"a design needs {_FEWEST_GIVEN} particles or more, not {beam.cloud.size}")
    seen, unseen = map(beam.subset, np.array_split(random.permutation(beam.cloud.size), 2))
    return _with_beam(simulation, seen), unseen


def _with_beam(simulation: Simulation, particles: xt.Particles) -> Simulation:
    twin = copy(simulation)
    twin.beam = GivenBeam(simulation.optics, particles, simulation.ring.action)
    return twin


def _binding_limits(budget: Budget, result: Result, errors: Errors) -> list[str]:
    ring, floor = result.ring, result.liouville_floor
    is_short = result.cooling_ratio - result.standard_error > 1.02 * floor + 0.003
    used = budget.usage(ring, result.schedule)
    usual = budget.usage(ring, ProtocolC(ring.action, t1=budget.num_turns // 2))
    messages = [
        f"The limit {name} = {getattr(budget, name):g} binds: Protocol C would use "
        f"{usual[name] * getattr(budget, name):.2g}, and this is the best found within it."
        for name in used
        if used[name] > 0.97 or (is_short and usual[name] > 1)
    ]
    natural_times = budget.num_turns / ring.natural_time
    if is_short and errors != Errors():
        messages.append("The stated errors keep the ratio above the floor.")
    elif is_short and (messages or natural_times < _AMPLE_NATURAL_TIMES):
        messages.append(
            f"The limit turns = {budget.num_turns:,} binds: it is {natural_times:,.0f} natural "
            "times, and more would bring the ratio nearer the floor."
        )
    return messages
