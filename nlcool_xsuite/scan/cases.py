"""The cases of a grid, and running a batch of them."""

import math
import threading
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import InputError, NlcoolError, one_line, suggest
from ..drive.schedule import Schedule
from ..files.lattices import built_in_name
from ..ring.cloud import linear_action
from ..simulation.result import cooling_ratio, predicted_ratio
from ..simulation.simulation import Simulation
from ..study.keys import Study
from ..study.preparation import design_in, resolved, schedule_for, set_up, setup_key
from ..tracking.swarm import final_actions

Outcome = dict[str, Any]
"""The `FIGURES` of a case, its `schedule` and `quantiles`; or only the `error` that stopped it."""

FIGURES = (
    *("cooling_ratio", "predicted_ratio", "liouville_floor", "lost", "num_particles"),
    *("num_turns", "ring_tune", "ring_omega2", "ring_beta", "peak_kick_rad"),
)
QUANTILES = np.linspace(0, 1, 21)

_FIXED_GROUPS = ("scan", "output", "report")
_CASES_PER_BATCH = 16
_PARTICLES_PER_BATCH = 2**17
_KEPT_SETUPS = 4

# Xsuite's set-up is not made for threads, and a Dask worker may have several.
_setup_lock = threading.Lock()


class Grid:
    """The cases of a study's axes, numbered with the last axis running fastest."""

    def __init__(self, study: Study) -> None:
        if not study.vary:
            raise InputError("a scan needs an axis; add a [vary] table, or --vary KEY=VALUES")
        self.axes = {
            key if key.startswith("set.") else key.replace("-", "_"): axis
            for key, axis in study.vary.items()
        }
        known = [
            k for k in Study.model_fields if Study.group_of(k) not in _FIXED_GROUPS and k != "set"
        ]
        for key in self.axes:
            if key not in known and not key.startswith("set."):
                raise InputError(f"cannot vary {key!r}; {suggest(key, [*known, 'set.KNOB'])}")
        self.shape = tuple(len(axis) for axis in self.axes.values())
        self.size = math.prod(self.shape)
        fixed = {k: v for k, v in study.given().items() if Study.group_of(k) not in _FIXED_GROUPS}
        self.base = Study.of(fixed)

    def changes(self, case: int) -> dict[str, Any]:
        indices = np.unravel_index(case, self.shape)
        return {key: axis[i] for (key, axis), i in zip(self.axes.items(), indices, strict=True)}

    def batch_size(self) -> int:
        """Slow cases go alone, so that each is saved as it ends."""
        base = self.base
        is_fused = built_in_name(base.lattice) == "map" or base.model != "line"
        if not is_fused or base.turns or self.axes.keys() & {"lattice", "model", "turns"}:
            return 1
        return max(1, min(_CASES_PER_BATCH, _PARTICLES_PER_BATCH // (base.particles or 1024)))


def run_batch(
    base: Study, batch: dict[int, dict[str, Any]], setups: dict[str, Simulation] | None = None
) -> dict[int, Outcome]:
    """Run these cases, each a change of `base`. Those on one fused model share its lanes.

    Args:
        setups: Rings that earlier batches measured. It is kept up to date.
    """
    setups = {} if setups is None else setups
    outcomes: dict[int, Outcome] = {}
    waiting: dict[Hashable, list[tuple[int, Simulation, Schedule, Any]]] = defaultdict(list)
    for case, changes in batch.items():
        with _recording_failure(outcomes, [case]):
            study = _case_study(base, changes)
            simulation = _simulation(study, setups)
            if study.turns or simulation.is_element_by_element:
                outcomes[case] = _run_alone(study, simulation)
                continue
            schedule = schedule_for(study, simulation)
            beam = simulation.optics.normalise(simulation.particles(study.particles, study.seed))
            waiting[simulation.fused.key, study.context].append((case, simulation, schedule, beam))
    for group in waiting.values():
        with _recording_failure(outcomes, [case for case, *_ in group]):
            first = group[0][1]
            packed = [
                (s.ring.drive(schedule), beam, s.fused.enter(beam))
                for _, s, schedule, beam in group
            ]
            finals = final_actions(
                first.fused, packed, context=first.context, threads=first.threads
            )
            for (case, simulation, schedule, beam), final in zip(group, finals, strict=True):
                outcomes[case] = _outcome(simulation, schedule, beam.actions, final)
    return outcomes


@contextmanager
def _recording_failure(outcomes: dict[int, Outcome], cases: Sequence[int]) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Whatever stops one case must not stop the rest.
        outcomes.update(dict.fromkeys(cases, failure(error)))


def failure(error: BaseException) -> Outcome:
    is_ours = isinstance(error, NlcoolError)
    return {"error": str(error) if is_ours else f"{type(error).__name__}: {one_line(error)}"}


def _case_study(base: Study, changes: dict[str, Any]) -> Study:
    knobs = {key[4:]: value for key, value in changes.items() if key.startswith("set.")}
    others = {key: value for key, value in changes.items() if not key.startswith("set.")}
    return resolved(base.updated(others | {"set": knobs}))


def _simulation(study: Study, setups: dict[str, Simulation]) -> Simulation:
    if (key := setup_key(study)) not in setups:
        if len(setups) >= _KEPT_SETUPS:
            del setups[next(iter(setups))]
        with _setup_lock:
            setups[key] = set_up(study).simulation
    return setups[key]


def _run_alone(study: Study, simulation: Simulation) -> Outcome:
    if study.turns:
        design = design_in(study, simulation)
        if design.interrupted:
            raise KeyboardInterrupt
        result = design.result
    else:
        particles = simulation.particles(study.particles, study.seed)
        result = simulation.run(schedule_for(study, simulation), particles, kept_particles=1)
    before, after = map(linear_action, (result.points_before, result.points_after))
    return _outcome(simulation, result.schedule, before, after)


def _outcome(simulation: Simulation, schedule: Schedule, before: Floats, after: Floats) -> Outcome:
    ring, surviving = simulation.ring, after[np.isfinite(after)]
    figures = (
        cooling_ratio(before, after),
        predicted_ratio(schedule, simulation.theory_actions),
        simulation.liouville_floor,
        int(np.isfinite(before).sum()) - len(surviving),
        len(before),
        schedule.num_turns,
        *(ring.tune, ring.omega2, ring.beta, ring.drive(schedule).peak_kick),
    )
    quantiles = np.quantile(surviving, QUANTILES).tolist() if len(surviving) else None
    return dict(zip(FIGURES, figures, strict=True), schedule=schedule.origin, quantiles=quantiles)
