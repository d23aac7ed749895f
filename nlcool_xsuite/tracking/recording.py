"""Taking a run through its turns while its history is sampled, and resuming one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import xtrack as xt

from ..backend import raw
from ..base import checks, limits
from ..base.arrays import Complexes, Floats, Integers
from ..base.progress import Progress, silent
from ..ring.coordinates import Coordinates, surviving_mean
from .model import Run

Launch = Callable[[xt.Particles, int], Run]

KEPT_PARTICLES = 1024

_SAMPLES = 200


class History(NamedTuple):
    """The beam at the start of the line on the sampled turns, the first and last among them.

    They count from the start of the pulse, so those of a delay are negative.
    """

    turns: Integers
    mean_action: Floats
    """Of all survivors [m]."""
    lost: Integers
    particle_id: Integers
    """The particles that are kept in `points`."""
    points: Complexes
    """x̂ − i p̂ [√m] by sample and particle. NaN once lost."""


class Store(Protocol):
    """Somewhere to keep a run that is under way. `key` tells one run from another."""

    def load(self, key: str) -> tuple[int, xt.Particles, History] | None: ...

    def is_due(self) -> bool: ...

    def save(self, key: str, turn: int, particles: xt.Particles, history: History) -> None: ...

    def part(self, kind: str, number: int) -> "Store": ...


def check_history_size(num_turns: int, stride: int | None, num_particles: int) -> int:
    """The stride to use, once the history is known to fit the limit."""
    if stride is None:
        stride = -(-num_turns // _SAMPLES)
    stride = checks.count("stride", stride, limits.MAX_TURNS)
    size = (-(-num_turns // stride) + 1) * num_particles
    checks.count("the history's size (turns / stride × particles kept)", size, limits.MAX_SAMPLES)
    return stride


def empty_history(
    particles: xt.Particles, num_turns: int, stride: int | None, kept_particles: int, delay: int = 0
) -> History:
    ids = raw.read(particles, "particle_id")[raw.by_id(particles)]
    ids = ids[
        :: -(-len(ids) // checks.count("kept_particles", kept_particles, limits.MAX_PARTICLES))
    ]
    stride = check_history_size(delay + num_turns, stride, len(ids))
    turns = np.r_[-delay:0:stride, 0:num_turns:stride, num_turns]
    points = np.zeros((len(turns), len(ids)), complex)
    return History(turns, np.zeros(len(turns)), np.zeros_like(turns), ids, points)


def record(
    launch: Launch,
    particles: xt.Particles,
    history: History,
    progress: Progress,
    checkpoint: Store | None,
    key: str,
) -> tuple[Run, Coordinates | None]:
    """Fill the history in place. Returns the run at its end, and the beam after any delay."""
    ids = raw.read(particles, "particle_id")[raw.by_id(particles)]
    kept = np.searchsorted(ids, history.particle_id)
    alive_before = np.count_nonzero(raw.read(particles, "state") > 0)
    first, end = map(int, history.turns[[0, -1]])
    # Stop often enough for the bar and the checkpoint, however long the stride.
    pace = -(-(end - first) // _SAMPLES) if checkpoint or progress is not silent else end - first
    stops = np.union1d(history.turns, np.arange(first, end, pace))

    def follow(run: Run, turn: int, last: int) -> Run:
        for stop in map(int, stops[(stops >= turn) & (stops <= last)]):
            run.advance(stop - turn)
            turn, sample = stop, np.searchsorted(history.turns, stop)
            if history.turns[sample] == turn:
                seen = run.normalised()
                history.points[sample] = seen.driven[kept]
                history.mean_action[sample] = surviving_mean(seen.actions, seen.weight)
                history.lost[sample] = alive_before - np.count_nonzero(np.isfinite(seen.driven))
            progress("Tracking", turn - first, end - first, "")
            if checkpoint and turn >= 0 and checkpoint.is_due():
                checkpoint.save(key, turn, run.particles(), history)
        return run

    saved = checkpoint and checkpoint.load(key)
    waited = follow(launch(particles, first), first, 0) if first else None
    start = waited.normalised() if waited else None
    if not saved:
        return follow(waited or launch(particles, 0), 0, end), start
    turn, particles, so_far = saved
    for array, stored in zip(history, so_far, strict=True):
        array[...] = stored
    return follow(launch(particles, turn), turn, end), start
