"""Questions to a reduced model that need no history."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, Integers
from ..drive.mapping import Drive
from ..ring.coordinates import Coordinates
from .batch import Batch, survivors
from .reduced import ReducedModel


class End(NamedTuple):
    actions: Floats
    """Linear [m], and NaN for the lost."""
    lost_turn: Integers


def free_orbits(model: ReducedModel, start: Coordinates, num_turns: int) -> Coordinates:
    """What `Motion.orbits` gives for a line."""
    batch = Batch(model, [model.enter(start)], threads=1)
    driven = np.empty((num_turns, start.size), complex)
    for turn in range(num_turns):
        driven[turn] = model.leave(survivors(*batch.read()[0]), start, None, turn).driven
        batch.advance(1)
    return Coordinates.of(driven)


def ends(
    model: ReducedModel,
    cases: Sequence[tuple[Drive, Coordinates, Floats]],
    *,
    context: Any = None,
    threads: int | None = None,
) -> list[End]:
    """Every particle at the end of its drive.

    A case is a drive, a beam, and what `model.enter` makes of that beam.
    """
    found: dict[int, End] = {}
    models = [model.suited_to(drive) for drive, _, _ in cases]
    for suited in dict.fromkeys(models):
        own = {index: case for index, case in enumerate(cases) if models[index] is suited}
        if suited is not model:
            states = {
                key: suited.enter(x) for key, x in {id(c[1]): c[1] for c in own.values()}.items()
            }
            own = {i: (drive, beam, states[id(beam)]) for i, (drive, beam, _) in own.items()}
        found |= zip(own, _side_by_side(suited, [*own.values()], context, threads), strict=True)
    return [found[index] for index in range(len(cases))]


def _side_by_side(
    model: ReducedModel,
    cases: Sequence[tuple[Drive, Coordinates, Floats]],
    context: Any,
    threads: int | None,
) -> list[End]:
    found: dict[int, End] = {}
    running = {index: state for index, (_, _, state) in enumerate(cases)}
    losses: dict[int, Integers] = {}
    turn = 0
    for end in sorted({drive.num_turns for drive, _, _ in cases}):
        drives = [cases[index][0] for index in running]
        states = list(running.values())
        batch = Batch(model, states, drives, context=context, threads=threads, turn=turn)
        batch.advance(end - turn)
        turn = end
        for index, (state, lost_turn) in zip(list(running), batch.read(), strict=True):
            drive, start, _ = cases[index]
            running[index] = survivors(state, lost_turn)
            losses[index] = np.where(lost_turn < 0, losses.get(index, 0), lost_turn)
            if drive.num_turns == end:
                actions = model.actions(running.pop(index), start, drive, end)
                found[index] = End(actions, losses[index])
    return [found[index] for index in range(len(cases))]
