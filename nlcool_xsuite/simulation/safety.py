"""The tune errors within which every limit holds: found in a model, and confirmed by tracking."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from ..base.arrays import Floats
from ..base.deferred import Deferred
from ..base.exceptions import NlcoolError
from ..base.progress import stage
from ..beams.kinds import Beam
from ..beams.outcome import Outcome
from ..ring.waveform import Columns
from ..tracking.errors import Errors
from ..tracking.evaluator import Evaluator
from ..tracking.rival import damper_ratio
from .evidence import Case, of_model
from .foreseeing import foreseen
from .limits import Range
from .playing import Scenario, play
from .result import Result, joined
from .verdict import Fault, Status, stands
from .verifying import Trial, fitting

_SEED, _FEWEST, _FEWEST_CHARGED = 2**51 + 2, 256, 4096
_MARGIN = 1.7
"""In standard errors, which is about 95 % confidence."""
_LADDER, _RUNGS = np.geomspace(0.002, 1, 12), np.linspace(0, 1, 6)[1:-1]
"""Sizes as shares of the beam's tune shift, and then as shares of the step in which a side ends."""
RETREATS = np.array([0.9, 0.65, 0.45, 0.3, 0.15])


def modelled_range(trial: Trial, rise: float, share: int = 2) -> tuple[float, Range | None]:
    """The figure, and the range in which it rises by at most so much and the limits hold."""
    (subject, plan, limits, real), goal, ring = trial, trial.subject.goal, trial.subject.ring
    subject = subject.uncharged
    sample = subject.optics.normalise(subject.particles(goal.usual_particles // share, _SEED + 1))
    evaluator, pulse = Evaluator(subject, sample), ring.schedule_of(plan)
    (nominal,) = evaluator.outcomes(pulse, real=real)
    figure, seconds = goal.figure(nominal).value, pulse.num_turns / ring.revolution_frequency

    def holds(outcome: Outcome) -> bool:
        found = of_model(goal, [Case(outcome, seconds)], "")._replace(max_lost=limits.max_lost)
        return stands(found, 0) and goal.figure(outcome).value <= figure + rise

    def held(tunes: Floats) -> int:
        outcomes = evaluator.outcomes(pulse, list(map(Errors, tunes)), real)
        return [*map(holds, outcomes), False].index(False)

    def edge(side: int) -> float:
        tunes = side * min(abs(ring.tune_shift), 0.1) * np.r_[0, _LADDER, 1]
        low, high = tunes[held(tunes[1:-1]) :][:2]
        return float(np.r_[low, (finer := low + (high - low) * _RUNGS)][held(finer)])

    return figure, (edge(-1), edge(1)) if holds(nominal) else None


def with_safety(trial: Trial, result: Result) -> Result:
    safety = Deferred(partial(_safe_range, trial, result))
    result = replace(result, safety=safety, rival=Deferred(partial(_rival, trial, result)))
    return replace(result, instruments=Deferred(partial(_instruments, trial, result)))


def _instruments(trial: Trial, result: Result) -> dict[str, Columns]:
    try:
        return foreseen(trial.subject, result, trial.limits.errors)
    except NlcoolError as error:
        warnings.warn(f"No pickup or profile is foreseen, since {error}", stacklevel=1)
        return {}


def _rival(trial: Trial, result: Result) -> float | None:
    with suppress(NlcoolError):
        if result.goal.has_floor:
            kick = trial.limits.max_kick or result.drive.peak_kick
            return damper_ratio(trial.subject.uncharged, result.schedule.num_turns, kick)
    return None


@stage("Finding the safe tune error")
def _safe_range(trial: Trial, result: Result) -> Range:
    """No model sees the ring's resonances, so an edge retreats until tracking bears it out."""
    (subject, plan, limits, real), goal, verdict = trial, result.goal, result.judgement
    if verdict.fault == Fault.KICKER or (verdict.status == Status.FAILS and not limits.errors):
        return 0.0, 0.0
    edges, guess = None, min(abs(subject.ring.tune_shift), 0.1) / 4
    with suppress(NlcoolError):
        _, edges = modelled_range(trial, goal.safe_rise, share=1)
    if not result.sees_losses:
        return edges or (0.0, 0.0)
    subject = subject if result.mapped else subject.by_elements("the verdict has none")
    size = len(result.points_before)  # A cooling's limits show in a far smaller sample.
    size //= 1 if result.collimation else max(2, subject.map_gain(plan.drive.num_turns) // 2)
    size = max(size, _FEWEST_CHARGED if subject.inputs.charge else _FEWEST)
    trial = trial._replace(subject=subject)
    most = fitting(subject, plan.drive.num_turns) * isinstance(subject.beam, Beam)
    nominal, batches = goal.figure(result.outcome), range(int(np.clip(most / size / 2, 1, 4)))
    # What the verdict has shown needs no more tracking, unless the figure has a limit too.
    shown = abs(limits.errors.tune) * (verdict.status == Status.VERIFIED and goal.safe_rise > 1)

    def bears(tune: float) -> bool:
        samples = (subject.particles(size, _SEED - number) for number in batches)
        off = real + Errors(tune)
        runs = (play(plan, Scenario(subject, each, off), stride=2**26) for each in samples)
        for run in accumulate(runs, joined):  # It grows while it is within the limits, but barely.
            if run.doubt_of_maps:
                return False
            found = trial.evidence([run], has_control=False)
            value, error = goal.figure(run.outcome)
            rise = value - nominal.value - 2 * np.hypot(error, nominal.error)
            if rise > goal.safe_rise or not stands(found, 0) or stands(found, _MARGIN):
                break
        return not rise > goal.safe_rise and stands(found, _MARGIN)

    def confirmed(edge: float) -> float:
        tunes = (tune for tune in edge * RETREATS if abs(tune) > shown and bears(tune))
        return float(next(tunes, np.copysign(shown, edge)) + 0)

    low, high = edges or (-guess, guess)
    return confirmed(low), confirmed(high)
