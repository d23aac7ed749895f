"""`shot`: from a plan and what the instruments saw of it to the next plan."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base.atomic import check_folder
from ..base.deferred import Deferred
from ..base.exceptions import FileError, InputError
from ..base.progress import Progress, progress_bar, reporting
from ..beams.kinds import TAILED
from ..designer.attempts import Design
from ..designer.problem import Problem
from ..designer.remarks import Notify, unheard
from ..designer.solving import solve
from ..files import results
from ..files.instruments import load_record, load_scans
from ..shots.learning import Lesson, learn
from ..shots.records import Record, Scan
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from .file import load_study
from .jobs import Job, finished
from .keys import Study
from .preparation import Workbench

Given = str | os.PathLike | np.ndarray

_EFFORT = 1 / 3
"""Of the usual search, for a mixed beam: it tries each pulse in three rings, one after another."""
_OF_THE_RUN = {"schedule", "particles", "replicas", "crowd", "maps", "omega2", "ring_error"}
"""Keys with which a result's study repeats its own run."""
_OF_THE_SHOT = {"plan", "pickup", "pulse_turn", "profile"}


def shot(
    plan: str | os.PathLike | Design,
    pickup: Given | Sequence[Given],
    *,
    pulse_turn: int | None = None,
    profile: Given | Sequence[Given] = (),
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    with_progress: bool = False,
    **keys: Any,
) -> Design:
    """Fit the real ring and beam to a shot's records, and design the next pulse for them.

    Args:
        plan: The folder of the result that was played, or the `Design` itself.
        pickup: A record or a list of them. Each is a file, or a NumPy array of positions [m] by
            turn and perhaps by pickup.
        pulse_turn: The record's turn on which the pulse starts. By default it is found.
        profile: A file, a NumPy array with rows of position [m] and signal, or a list of those. By
            default there is none.
        out: The folder for the next plan. By default nothing is written.
        overwrite: Whether to replace an earlier result there. By default False.
        with_progress: Whether to show a progress bar, also in a notebook. By default False.
        **keys: For a folder, any keys of a study that are to differ from its own, such as
            `pickup_at` or `max_kick`.

    Returns:
        The next `Design`. Its `result.fitted` has each quantity's value and error.
    """
    if keys and isinstance(plan, Design):
        raise InputError(f"{min(keys)} is a key of a study; give it to design, or give a folder")
    pickups, profiles = _listed(pickup), _listed(profile)
    study = Study.of(keys | {"pulse_turn": pulse_turn, "out": out, "overwrite": overwrite})
    with progress_bar(with_progress) as progress:
        if not isinstance(plan, Design):
            study = study.updated({"plan": plan})
            found, job = take_shot(study, progress, unheard, lambda _: None, pickups, profiles)
            return replace(found, result=job.result)
        if out:
            check_folder(Path(out), results.FILE_NAMES, overwrite)
        simulation, limits = plan.best.simulation, plan.best.trial.limits
        lesson = _learnt(simulation, plan.result, pickups, profiles, study.pulse_turn)
        found = _next(Problem(lambda _: simulation, limits), lesson, plan.result, progress, unheard)
    if out:
        results.save_result(found.result, Path(out), overwrite=overwrite)
    return found


def _listed(given: Any) -> list[Given]:
    return list(given) if isinstance(given, list | tuple) else [given]


def take_shot(
    study: Study,
    progress: Progress,
    notify: Notify,
    show: Callable[[Iterable[tuple[str, str]]], object],
    pickups: Sequence[Given] = (),
    profiles: Sequence[Given] = (),
) -> tuple[Design, Job]:
    """`show` gets the findings as soon as they are there, since a design may yet be refused."""
    folder, played = _plan_of(study)
    if study.out and Path(study.out).resolve() == folder.resolve():
        raise InputError("out is the plan's own folder, which its records need; name another")
    if study.out:
        check_folder(Path(study.out), results.FILE_NAMES, study.overwrite)
    given = played.details.get("given", {})
    values = {
        k: x for k, x in load_study(folder / "study.toml").given().items() if k not in _OF_THE_RUN
    }
    own = Study.of(values).updated({key: given[key] for key in given.keys() & {"band", "effort"}})
    changes = study.model_dump(include=study.model_fields_set - _OF_THE_SHOT - {"protocol"})
    with reporting(progress):
        bench = Workbench(own.updated({k: x for k, x in changes.items() if x is not None}))
        if bench.study.free:
            raise InputError("a shot keeps the plan's settings; drop free")
        simulation = bench.simulation()
        sources = [*study.pickup, *pickups], [*study.profile, *profiles]
        show((lesson := _learnt(simulation, played, *sources, study.pulse_turn)).findings)
        found = _next(bench.problem(), lesson, played, progress, notify)
        bench.study = bench.study.updated(
            _as_keys(lesson, bench.emittances(simulation), bench.study)
        )
        job = Job(found.result, found.messages, found.interrupted)
        keep = partial(_keep_settings, folder)
        return found, finished(job, bench, found.best.simulation, notify, add_files=keep)


def _plan_of(study: Study) -> tuple[Path, Result]:
    if not study.plan:
        raise InputError("a shot needs its plan; give the folder that design wrote")
    if not ((folder := Path(study.plan)) / "summary.json").is_file():
        raise FileError(f"{folder} holds no result; give the folder that design wrote")
    if not (folder / "study.toml").is_file():
        raise FileError(f"{folder} does not hold its ring; in Python, give shot the Design itself")
    return folder, results.load_result(folder)


def _learnt(
    simulation: Simulation,
    played: Result,
    pickups: Sequence[Given],
    profiles: Sequence[Given],
    pulse_turn: int | None,
) -> Lesson:
    records, scans = [], list[Scan]()
    for number, each in enumerate(pickups, 1):
        if isinstance(each, str | os.PathLike):
            records.append(load_record(Path(each), simulation.ring.plane))
        else:
            positions = _array(each, "pickup")
            names = [f"column {n + 1}" for n in range(positions.shape[1])]
            records.append(Record(f"record {number}", positions, names, 1.0))
    for number, each in enumerate(profiles, 1):
        if isinstance(each, str | os.PathLike):
            scans += load_scans(Path(each))
        elif (rows := _array(each, "profile")).shape[1] == 2 and np.isfinite(rows).all():
            positions, signals = rows[rows[:, 0].argsort()].T
            scans.append(Scan(f"profile {number}", positions, signals, 1.0))
        else:
            raise InputError("a profile must have finite rows of a position and a signal")
    return learn(simulation.on_sideband(played.sideband), played.plan, records, scans, pulse_turn)


def _array(given: Given, name: str) -> np.ndarray:
    if not (isinstance(given, np.ndarray) and given.ndim in (1, 2) and given.dtype.kind in "iuf"):
        raise InputError(f"{name} must be a file, a NumPy array of numbers, or a list of those")
    return np.where(np.isfinite(given), given, np.nan).reshape(len(given), -1)


def _next(
    problem: Problem, lesson: Lesson, played: Result, progress: Progress, notify: Notify
) -> Design:
    """For the fitted ring, with the magnets and the limits as they were."""
    real = lesson.known_error, lesson.beam, lesson.collimation, lesson.damping_time
    simulation = problem.simulation({}).corrected(*real)
    gap = played.details.get("handover", {}).get("gap", "")
    simulation.source = simulation.source._replace(gap=gap, open_questions=lesson.doubts)
    errors = replace(problem.limits.errors, rings=lesson.rings)
    limits = replace(problem.limits, errors=errors)
    effort = problem.effort * (_EFFORT if lesson.rings and simulation.ring.delay is None else 1)
    options = problem.seed, effort, problem.verify, problem.num_particles
    corrected = Problem(lambda _: simulation, limits, {}, *options, problem.stride, is_settled=True)
    found = solve(corrected, progress, notify)
    details = lesson.details | {
        key: played.details[key] for key in ("settings", "handover") if key in played.details
    }
    tables = Deferred(lambda: found.result.instruments() | lesson.tables)
    result = replace(found.result, details=found.result.details | details, instruments=tables)
    return replace(found, result=result)


def _as_keys(lesson: Lesson, emittances: dict[str, float | None], study: Study) -> dict[str, Any]:
    keys: dict[str, Any] = {"known_error": lesson.known_error, "damping_time": lesson.damping_time}
    if beam := lesson.beam:
        keys |= {"emittance_other": emittances["xy".replace(study.plane, "")] or 0.0}
        keys |= {"emittance": beam.emittance} if beam.emittance else {"width": beam.width}
        keys |= {} if beam.kind in TAILED else {"action": beam.action}
    if lesson.collimation:
        keys |= {name: getattr(lesson.collimation, name) for name in ("core", "halo", "collimator")}
    return keys


def _keep_settings(plan: Path, stage: Path) -> None:
    if (plan / "settings.str").is_file():
        (stage / "settings.str").write_bytes((plan / "settings.str").read_bytes())
