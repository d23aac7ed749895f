"""The attempts at a design, and the `Design` that the best of them makes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..drive.schedule import Schedule
from ..search.ladder import Search
from ..search.locking import search_for
from ..settings.aim import Settings
from ..simulation.limits import HARDWARE, Limits
from ..simulation.report import html_table, text_table, tune_warnings, worst
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from ..simulation.verdict import Fault, Status
from ..simulation.verifying import Trial
from ..tracking.line import FastModel
from .problem import Problem

_OF_AN_ATTEMPT = "settings turns particles lost lost_bound peak_kick_rad verdict verdict_reason"


class Proposal(NamedTuple):
    """Settings, the ring that they give, and the search for a pulse in it."""

    settings: Settings
    simulation: Simulation
    unseen: Simulation
    """With the particles that judge it."""
    search: Search

    @staticmethod
    def of(
        problem: Problem, settings: Settings, simulation: Simulation, limits: Limits, attempt: int
    ) -> "Proposal":
        """Its search has not yet run."""
        seen, unseen = problem.halves(simulation, attempt)
        search = search_for(seen, limits, problem.seed_of(attempt), problem.effort)
        return Proposal(settings, simulation, unseen, search)


class Attempt(NamedTuple):
    simulation: Simulation
    search: Search
    seed: int
    """Of its sample."""
    result: Result
    trial: Trial
    cut: str = ""
    """Why its pulse was shortened, if it was."""

    @property
    def settings(self) -> Settings:
        return dict(self.result.settings)

    @property
    def rank(self) -> tuple[float, ...]:
        """By the verdict, then among failures by the harm, and then by the figure."""
        verdict, (figure, _) = self.result.judgement, self.result.goal.figure(self.result.outcome)
        is_idle, figure = verdict.fault == Fault.NO_GAIN, np.nan_to_num(figure, nan=np.inf)
        return list(Status).index(verdict.status), is_idle, verdict.excess, figure

    def summary(self) -> dict[str, Any]:
        whole = self.result.summary()
        figure, error = self.result.goal.figure(self.result.outcome)
        cause = self.result.judgement.cause or whole["verdict_reason"]
        kept = {key: whole[key] for key in _OF_AN_ATTEMPT.split()}
        return kept | {"figure": figure, "error": error, "seed": self.seed, "cause": cause}


def best_of(attempts: Sequence[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.rank)


@dataclass(frozen=True)
class Design:
    """A designed pulse, and what tracking found of it. Printed, or in Jupyter, it is a table.

    Attributes:
        result: The `Result` of the pulse on a fresh sample, which the search never saw.
        model_ratio: The cooling ratio of that sample in the model that the search used.
        worst_ratio: The ratio, or the halo left, at its worst within the stated errors, or None.
        verified: Whether the lattice itself was tracked. `verdict` says whether it holds.
        interrupted: Whether Ctrl-C cut the design short.
        messages: What holds the design back, and whatever else the figures need beside them.
        attempts: Every design that was tracked, each with its `settings` and its `result`.
    """

    result: Result
    model_ratio: float
    worst_ratio: float | None
    verified: bool
    interrupted: bool
    messages: list[str]
    attempts: Sequence[Attempt] = field(default=(), repr=False, compare=False)

    @property
    def best(self) -> Attempt:
        """The one of the `attempts` that this design is. Its `settings` are the chosen knobs."""
        return best_of(self.attempts)

    @property
    def schedule(self) -> Schedule:
        """The pulse, which `install` takes."""
        return self.result.schedule

    @property
    def cooling_ratio(self) -> float:
        """The emittance after the pulse, over that before."""
        return self.result.cooling_ratio

    @property
    def standard_error(self) -> float:
        """The statistical error of `cooling_ratio`."""
        return self.result.standard_error

    @property
    def verdict(self) -> str:
        """One of "verified", "unverified" and "fails". `result.judgement.reason` says why."""
        return self.result.verdict

    def __repr__(self) -> str:
        return f"<Design with {self.result!r}>"

    def __str__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        notes = self.messages + tune_warnings(self.result.safe_tune_error, self.verdict)
        shot = self.result.details.get("shot", {}).get("findings", ())
        return [*map(tuple, shot), *self.result.rows(), *(("Note", each) for each in notes)]


def design_of(
    attempts: Sequence[Attempt], messages: list[str], interrupted: bool, **details: Any
) -> Design:
    """With a view of it all in the best result's `details`."""
    simulation, search, seed, result, trial, cut = best_of(attempts)
    limits, known, left_out = trial.limits, result.details, list(result.not_modelled)
    messages = messages + [
        f"The limit {name} = {getattr(limits, name):g} binds: the design takes all of it."
        for name, share in limits.usage(result.waveform, result.ring).items()
        if share > 0.97 and not any(name in message for message in messages)
    ]
    messages += filter(None, [cut, known.get("model_gap")])
    if not result.sees_losses:
        rest = "; ".join([search.simulation.reduced.leaves_out, *simulation.left_out])
        messages += [f"Not checked element by element: the {result.model} model leaves out {rest}."]
    if names := [
        x["name"] for x in details.get("machine", {}).get("knobs", ()) if not x["is_rated"]
    ]:
        left_out.append(f"the ratings of the magnets of {', '.join(names)}, which are unknown")
    figures = {"model_ratio": known.get("expected_ratio", result.cooling_ratio)}
    figures |= {"worst_ratio": worst(known, result.goal.figure_key)}
    figures |= {"verified": result.sees_losses and result.model != FastModel.name}
    figures |= {"interrupted": interrupted, "messages": messages}
    worsts = {f"worst_{key}": worst(known, key) for key in ("core_lost", "core_growth", "lost")}
    account = figures | {name: getattr(limits, name) for name in HARDWARE}
    account |= {key: value for key, value in worsts.items() if value is not None}
    account |= {"num_turns": result.schedule.num_turns, "model": search.simulation.model}
    details |= {"design": account | {"trials": search.ranking.evaluations}, "sample_seed": seed}
    details["settings"] = result.summary()["settings"]
    details["attempts"] = [attempt.summary() for attempt in attempts]
    result = replace(result, details=known | details, not_modelled=left_out)
    return Design(result, **figures, attempts=attempts)
