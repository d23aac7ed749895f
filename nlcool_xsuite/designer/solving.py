"""The one way from a problem to a design."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.exceptions import InputError
from ..base.progress import Progress, silent
from ..beams.given import GivenBeam
from ..drive.schedule import Schedule
from ..simulation.evaluator import Errors, Evaluator
from ..simulation.recording import Store
from ..simulation.report import html_table
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from ..simulation.verdict import Fault, Status
from .choosing import choose
from .limiting import limiting_factors
from .problem import HARDWARE, Limits, Problem
from .remarks import Notify, remarks, tell, unheard
from .search import Search

_MODEL_PARTICLES = 16384
_FEWEST_GIVEN = 32
_MOST_DESIGNS = 3
_SAFETY = 0.9
_WEAKER = 0.6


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
    simulation: Any = field(default=None, repr=False, compare=False)
    """The `Simulation` at the chosen settings."""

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
        return html_table([*self.result.rows(), *(("Note", m) for m in self.messages)])


def solve(
    problem: Problem,
    progress: Progress = silent,
    notify: Notify = unheard,
    checkpoint: Store | None = None,
    explain: bool = True,
) -> Design:
    choice = choose(problem, progress)
    while True:
        simulation = problem.machine(choice.settings)
        said = remarks(simulation, None, problem.limits.for_ring(simulation.ring).turns)
        tell(said, notify)
        found = _at_settings(problem, simulation, progress, checkpoint, explain)
        found.result.details.update(said)
        if problem.free:
            settings = {f"set.{k}": x for k, x in choice.settings.items()}
            found.result.details.update(settings=settings, tried=choice.curves())
            found.messages.insert(0, choice.story(simulation.goal.figure_name))
        if (
            found.interrupted
            or found.result.judgement.status != Status.FAILS
            or not (other := choice.without_best())
        ):
            return found
        choice, checkpoint = other, None


def _at_settings(
    problem: Problem,
    simulation: Simulation,
    progress: Progress,
    checkpoint: Store | None,
    explain: bool,
) -> Design:
    random, limits = np.random.default_rng(problem.seed), problem.limits.for_ring(simulation.ring)
    simulation.goal.check(simulation)
    tracks = problem.verify and simulation.is_element_by_element
    training, unseen = _split(simulation, random)
    size = problem.num_particles
    if size is None and unseen is None:
        size = _sample_size(simulation, limits, tracks)
    fresh, messages = (unseen or simulation).particles(size, problem.seed), list[str]()
    for left in reversed(range(_MOST_DESIGNS)):
        search = Search(training, limits, random, problem.effort)
        schedule, is_whole = _searched(search, progress)
        result = estimate = search.simulation.run(
            schedule, fresh, stride=problem.stride, refuse_unfitted=False
        )
        safer = _learn(search, estimate) if left and "probe" in estimate.details else None
        if not is_whole:
            messages.insert(0, "The search was interrupted; this is its best so far.")
        elif tracks and not safer:
            try:
                result = simulation.run(
                    schedule, fresh, stride=problem.stride, progress=progress, checkpoint=checkpoint
                )
            except KeyboardInterrupt:
                is_whole = False
            checkpoint = None
        if not (is_whole and left and (safer := _learn(search, result))):
            break
        cause = result.judgement.reason.split(";")[0]
        limits, messages = (
            safer[0],
            [f"An earlier design was dropped, since {cause}. This one {safer[1]}."],
        )
    with suppress(KeyboardInterrupt):
        if is_whole and explain:
            messages += limiting_factors(problem, search)
    verified = bool(result.details["sees_losses"])
    messages += [
        f"The limit {name} = {getattr(problem.limits, name):g} binds: the design takes all of it."
        for name, share in problem.limits.usage(result.ring, schedule).items()
        if share > 0.97 and not any(name in message for message in messages)
    ]
    if not verified:
        left_out = "; ".join([simulation.fused.leaves_out, *simulation.left_out])
        messages.append(
            f"Not checked element by element: the {result.model} model leaves out {left_out}."
        )
    worst = None
    if limits.errors != Errors():
        evaluator = Evaluator(
            unseen or training,
            simulation.goal.usual_particles,
            problem.seed,
            search.simulation.fused,
        )
        outcomes = evaluator.outcomes(
            [(schedule, machine) for machine in limits.errors.spanned(25)]
        )
        worst = max(simulation.goal.figure(each).value for each in outcomes)
    figures: dict[str, Any] = {
        "model_ratio": estimate.cooling_ratio,
        "worst_ratio": worst,
        "verified": verified,
        "interrupted": not is_whole,
        "messages": messages,
    }
    own = {name: getattr(problem.limits, name) for name in HARDWARE} | {"num_turns": limits.turns}
    result.details["design"] = (
        figures | own | {"model": estimate.model, "trials": search.evaluations}
    )
    return Design(result, **figures, simulation=simulation)


def _learn(search: Search, failed: Result) -> tuple[Limits, str] | None:
    simulation, limits, fault = search.simulation, search.limits, failed.judgement.fault
    if fault in (Fault.CORE_LOST, Fault.CORE_GROWTH):
        return replace(limits, margin=limits.margin + 1), "keeps further from the core"
    if fault == Fault.DRIVEN_LOSSES:
        kick = _WEAKER * failed.drive.peak_kick
        return replace(limits, max_kick=kick), f"kicks by at most {kick:.2g} rad"
    if fault == Fault.DRIVEN_PROBE and simulation.fused.takes_ceiling:
        ceiling = _SAFETY * failed.details["probe"]["action"]
        if ceiling >= 1.05 * simulation.true_actions[-1] and not simulation.inputs.cut:
            return replace(limits, ceiling=ceiling), f"stays below the action {ceiling:.3g} m"
    return None


def _sample_size(simulation: Simulation, limits: Limits, tracks: bool) -> int:
    """A model can afford more than the line, and the map's kernel far more."""
    if tracks:
        return simulation.affordable(limits.turns)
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
    first, second = (
        simulation.varied(
            part=GivenBeam(simulation.optics, beam.subset(indices), beam.action, beam.favours_tail)
        )
        for indices in np.array_split(random.permutation(beam.cloud.size), 2)
    )
    return first, second
