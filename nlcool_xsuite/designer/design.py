"""The best schedule for a simulation and a budget, with honest figures."""

from contextlib import suppress
from copy import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..base import checks, limits
from ..base.exceptions import InputError
from ..base.progress import Progress, silent
from ..beams.given import GivenBeam
from ..drive.protocols import default_phase_length, is_hopeless, too_little_detuning
from ..drive.schedule import Schedule
from ..simulation.evaluator import Errors, Evaluator
from ..simulation.recording import Store
from ..simulation.report import html_table, result_rows
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from .choosing import Range
from .goals import goal_of
from .limiting import Task, limiting_factors
from .retreats import retreat
from .search import Search
from .shape import Limits

_MODEL_PARTICLES = 16384
_FEWEST_GIVEN = 32
_MOST_DESIGNS = 3


@dataclass(frozen=True)
class Design:
    result: Result
    """The schedule's run on a fresh sample, which the optimiser never saw."""
    model_ratio: float
    """The ratio of that sample in the model that the optimiser used."""
    worst_ratio: float | None
    """That model's worst ratio, or halo left, over the stated errors. None if none were stated."""
    verified: bool
    """Whether `result` comes from the line itself. `verdict` says whether to believe it."""
    interrupted: bool
    messages: list[str]
    """What holds the design back, and whatever else the figures need beside them."""

    @property
    def schedule(self) -> Schedule:
        return self.result.schedule

    @property
    def cooling_ratio(self) -> float:
        return self.result.cooling_ratio

    @property
    def standard_error(self) -> float:
        return self.result.standard_error

    @property
    def verdict(self) -> str:
        return self.result.verdict

    def _repr_html_(self) -> str:
        return html_table([*result_rows(self.result), *(("Note", m) for m in self.messages)])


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
    budget: Limits,
    *,
    errors: Errors,
    verify: bool,
    num_particles: int | None,
    seed: int,
    effort: float,
    stride: int | None = None,
    progress: Progress = silent,
    checkpoint: Store | None = None,
    band: Range | None = None,
    explain: bool = True,
) -> Design:
    """`design`, for a simulation that is already set up. `explain` asks for its hindrances."""
    random, effort = np.random.default_rng(checks.seed(seed)), checks.positive("effort", effort)
    goal_of(simulation).check()
    if simulation.ring.tune_curve:
        simulation.ring.tune_curve.check_covers(budget.num_turns)
    tracks = verify and simulation.is_element_by_element
    training, unseen = _split(simulation, random)
    if num_particles is None and unseen is None:
        num_particles = _sample_size(simulation, budget, tracks)
    fresh = (simulation if unseen is None else unseen).particles(num_particles, seed)

    task, messages = Task(training.modelled(), budget, errors), list[str]()
    for left in reversed(range(_MOST_DESIGNS)):
        search = task.search(random, effort)
        schedule, is_whole = _searched(search, progress)
        result = estimate = task.simulation.run(
            schedule, fresh, stride=stride, refuse_unfitted=False
        )
        # Tracking is spared if the probe has shown already what to change.
        safer = retreat(task, estimate) if left and "probe" in estimate.details else None
        if not is_whole:
            messages.insert(0, "The search was interrupted; this is its best so far.")
        elif tracks and not safer:
            options: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint}
            try:
                result = simulation.run(schedule, fresh, stride=stride, **options)
            except KeyboardInterrupt:
                is_whole = False
            checkpoint = None  # A resumed job starts from the first design.
        if not (is_whole and left and (safer := retreat(task, result))):
            break
        task, messages = safer.task, [safer.message]
    with suppress(KeyboardInterrupt):
        if is_whole and explain:
            messages += limiting_factors(task, search, effort, band, own_limits=budget)
    verified = bool(result.details["sees_losses"])
    messages += _limits_in_use(budget, estimate, messages)
    if not verified:
        left_out = "; ".join([task.simulation.fused.leaves_out, *simulation.left_out])
        messages.append(
            f"Not checked element by element: the {result.model} model leaves out {left_out}."
        )
    worst = _worst_case(task, unseen, schedule, seed) if errors != Errors() else {}
    figures: dict[str, Any] = {
        "model_ratio": estimate.cooling_ratio,
        "worst_ratio": worst.pop("figure", None),
        "verified": verified,
        "interrupted": not is_whole,
        "messages": messages,
    }
    account = (
        figures | worst | asdict(budget) | {"model": estimate.model, "trials": search.evaluations}
    )
    return Design(replace(result, details=result.details | {"design": account}), **figures)


def _sample_size(simulation: Simulation, budget: Limits, tracks: bool) -> int:
    """A model can afford more than the line, and the map's kernel far more."""
    if tracks:
        return simulation.affordable(budget.num_turns)
    is_map = simulation.fused.name == "map"
    return _MODEL_PARTICLES // (1 if is_map or simulation.collimation else 4)


def _searched(search: Search, progress: Progress) -> tuple[Schedule, bool]:
    """The best schedule, and whether the search ran to its end."""
    try:
        search.run(progress)
    except KeyboardInterrupt:
        if search.best is None:
            raise
        return search.best, False
    assert search.best
    return search.best, True


def _split(
    simulation: Simulation, random: np.random.Generator
) -> tuple[Simulation, Simulation | None]:
    """With the user's particles that the optimiser may see, and with those that it may not.

    A `Beam` needs no split, since the optimiser draws its samples with seeds of its own.
    """
    beam = simulation.beam
    if not isinstance(beam, GivenBeam):
        return simulation, None
    if beam.cloud.size < _FEWEST_GIVEN:
        raise InputError(f"a design needs {_FEWEST_GIVEN} particles or more, not {beam.cloud.size}")
    _ = simulation.fused, simulation.liouville_floor  # Both halves share those of the whole.
    halves = copy(simulation), copy(simulation)
    for half, indices in zip(
        halves, np.array_split(random.permutation(beam.cloud.size), 2), strict=True
    ):
        half.beam = GivenBeam(
            simulation.optics, beam.subset(indices), beam.action, beam.favours_tail
        )
    return halves


def _worst_case(
    task: Task, unseen: Simulation | None, schedule: Schedule, seed: int
) -> dict[str, float]:
    simulation, limits = unseen or task.simulation, task.simulation.collimation
    evaluator = Evaluator(
        simulation, _MODEL_PARTICLES if limits else 1024, seed, task.simulation.fused
    )
    outcomes = evaluator.outcomes([(schedule, machine) for machine in task.errors.spanned(25)])
    worst = {"figure": max(map(goal_of(simulation).figure, outcomes))}
    for name in ("core_lost", "core_growth") if limits else ():
        worst[f"worst_{name}"] = max(limits.figures(outcome)[name].value for outcome in outcomes)  # type: ignore[union-attr]
    return worst


def _limits_in_use(budget: Limits, result: Result, said: list[str]) -> list[str]:
    return [
        f"The limit {name} = {getattr(budget, name):g} binds: the design takes all of it."
        for name, share in budget.usage(result.ring, result.schedule).items()
        if share > 0.97 and not any(name in message for message in said)
    ]
