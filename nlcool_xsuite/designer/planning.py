"""`design`: from a user's line and beam to settings and a schedule."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xtrack as xt

from ..backend import lines
from ..backend.copies import copy_line
from ..base.exceptions import InputError, suggest
from ..base.progress import Progress, progress_bar, silent
from ..beams.kinds import Beam
from ..beams.outcome import Collimation
from ..drive.tune_curve import TuneCurve
from ..ring.guards import check_line
from ..ring.places import Place
from ..simulation.evaluator import Errors
from ..simulation.neglected import doubt, neglected
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from .choosing import Choice, Range, best_sideband, check_range, choose_knobs
from .design import Design, design_for, turns_for
from .goal import FAILURE, Start
from .goals import goal_of
from .limiting import Task
from .shape import Limits

_CHOOSING_EFFORT = 0.4
_PROBED_PARTICLES = 1024


@dataclass(frozen=True)
class Wishes:
    """What a design is asked for, whatever the knobs are set to."""

    num_turns: int | None = None
    max_kick: float | None = None
    max_sweep: float | None = None
    max_slew: float | None = None
    errors: Errors = Errors()  # noqa: RUF009
    band: Range | None = None
    seed: int = 0
    effort: float = 1.0

    def task(self, simulation: Simulation) -> Task:
        turns = turns_for(simulation, self.num_turns)
        budget = Limits(turns, self.max_kick, self.max_sweep, self.max_slew)
        return Task(in_band(simulation, self.band), budget, self.errors)

    def design(
        self, simulation: Simulation, choice: Choice | None = None, **options: Any
    ) -> Design:
        task = self.task(simulation)
        options |= {"errors": self.errors, "seed": self.seed, "effort": self.effort}
        found = design_for(task.simulation, task.budget, band=self.band, **options)
        if choice:
            found.result.details.update(
                settings={f"set.{k}": x for k, x in choice.settings.items()}, tried=choice.curves()
            )
            found.messages.insert(0, _gain(choice, goal_of(simulation).figure_name))
        return found

    def choose(
        self,
        simulate: Callable[[dict[str, float]], Simulation],
        free: Mapping[str, Range],
        progress: Progress = silent,
    ) -> Choice:
        """The knobs at which a short design does best, and a probe of the line meets no harm."""
        safest, found = np.inf, list[tuple[float, Start | None]]()

        def cost(settings: dict[str, float]) -> float:
            nonlocal safest
            task = self.task(simulate(settings))
            goal_of(task.simulation).check()
            task = replace(task, simulation=task.simulation.modelled())
            # A short search may miss the better family of schedules, so it also gets the best yet.
            hint = min(found, key=lambda each: each[0])[1] if found else None
            search = task.solved(_CHOOSING_EFFORT * self.effort, self.seed, hint)
            found.append((search.best_cost, search.best_start))
            if search.best and search.best_cost < safest:
                beam = task.simulation.particles(_PROBED_PARTICLES, self.seed)
                if "probe" in task.simulation.run(search.best, beam, refuse_unfitted=False).details:
                    return FAILURE + search.best_cost
                safest = search.best_cost
            return search.best_cost

        return choose_knobs(free, cost, progress)


def in_band(simulation: Simulation, band: Range | None) -> Simulation:
    best = best_sideband(simulation, check_range("band", band)) if band else simulation.sideband
    return simulation if best == simulation.sideband else simulation.varied(sideband=best)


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
    goal: str | Collimation = "cool",
    band: Range | None = None,
    free: Mapping[str, Range] | None = None,
    tune_curve: TuneCurve | None = None,
    model: str = "line",
    intensity: float | None = None,
) -> Design:
    """Find the schedule that cools a beam furthest, or cleans it best. The line stays as it was.

    Ctrl-C ends the search and returns the best schedule so far.

    Args:
        beam: A `Beam`, or particles. Half of those train, and the other half give the figures.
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
        goal: "cool", "clean", or a `Collimation` for cleaning with other than its defaults.
        band: The kicker's lowest and highest frequency [Hz], within which the sideband is chosen.
        free: Knobs of the line that may be chosen, each with its range. The choice is
            `result.details["settings"]`, by the keys "set.KNOB".
        intensity: Particles in a bunch, to say how large space charge would be.
        tune_curve, model: As for `Simulation`.
    """
    if (beam is None) == (action is None):
        raise InputError("design needs either a beam or the action of a thin annulus")
    if not isinstance(goal, Collimation) and goal not in ("cool", "clean"):
        raise InputError(f"unknown goal {goal!r}; {suggest(str(goal), ['cool', 'clean'])}")
    if band and sideband:
        raise InputError("band chooses the sideband; drop one of the two")
    collimation = (
        goal if isinstance(goal, Collimation) else Collimation() if goal == "clean" else None
    )
    wishes = Wishes(
        num_turns, max_kick, max_sweep, max_slew, errors or Errors(), band, seed, effort
    )

    def simulate(settings: dict[str, float]) -> Simulation:
        return Simulation(
            _with_knobs(line, settings) if settings else line,
            Beam(action=action) if action is not None else beam,
            model=model,
            at=at,
            plane=plane,
            omega2=omega2,
            sideband=sideband,
            threads=threads,
            collimation=collimation,
            tune_curve=tune_curve,
        )

    def attempt(choice: Choice | None) -> Design:
        simulation = simulate(choice.settings if choice else {})
        missing = neglected(simulation, line, turns_for(simulation, num_turns), intensity)
        options = {"verify": verify, "num_particles": num_particles, "progress": progress}
        found = wishes.design(simulation, choice, **options)
        doubt(found.result, missing)
        found.messages.extend(each.text for each in missing)
        return found

    with progress_bar(with_progress) as progress:
        choice = wishes.choose(simulate, free, progress) if free else None
        found = attempt(choice)
        while choice := next_choice(choice, found.result):
            found = attempt(choice)
    return found


def next_choice(choice: Choice | None, result: Result) -> Choice | None:
    """Other settings to try, if these have failed."""
    is_whole = choice and not result.details["design"]["interrupted"]
    return choice.without_best() if choice and is_whole and result.verdict == "fails" else None


def _with_knobs(line: xt.Line, settings: dict[str, float]) -> xt.Line:
    check_line(line)
    twin = copy_line(line, with_knobs=True)
    for knob, value in settings.items():
        if knob not in twin.vars or not lines.knob_reaches(twin, knob):
            raise InputError(f"no element of the line follows a knob {knob!r}; check its name")
        twin[knob] = value
    return twin


def _gain(choice: Choice, figure_name: str) -> str:
    def named(settings: dict[str, float]) -> str:
        return ", ".join(f"{knob} = {value:g}" for knob, value in settings.items())

    costs = [cost for _, cost in choice.tried]
    usable = [cost for cost in costs if cost < FAILURE]
    if not usable:
        return f"All {len(costs)} settings that were tried fail; this is {named(choice.settings)}."
    own = next(cost for at, cost in choice.tried if at == choice.settings)
    middle = f"{costs[2]:.3f} in the middle of the range and " if costs[2] < FAILURE else ""
    sentences = [
        f"Chose {named(choice.settings)}: in short designs the {figure_name} is {own:.3f} there, "
        f"against {middle}{max(usable):.3f} at worst.",
        *(f"A design at {named(at)} failed in tracking." for at in choice.dropped),
    ]
    if failed := len(costs) - len(usable):
        sentences.append(f"{failed} of {len(costs)} settings fail.")
    return " ".join(sentences)
