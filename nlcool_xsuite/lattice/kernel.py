"""Running the lattice kernel on a beam, over all lanes and all cores."""

from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..backend.contexts import in_threads, thread_count
from ..backend.kernels import ALIVE, arguments, vector_kernel, vector_source
from ..base.arrays import Floats, Integers
from ..elements.storing import SOURCES
from .operations import WIDTH, Code
from .table import FusedLattice

STATES = ("x", "px", "y", "py", "zeta", "delta", "pzeta", "rpp", "rvv")
SOURCE = vector_source(
    {"HEAVY": 1, "NUM_STATES": len(STATES), "WIDTH": WIDTH} | {c.name: c.value for c in Code},
    [
        *(SOURCES / name for name in ("drive.h", "twiss_turn.h", "twist.h")),
        *(Path(__file__).with_name(name) for name in ("walk.h", "rare.h", "turns.h")),
    ],
)

_RECORDS_PER_ROUND = 2**31
"""Threads meet after this many passes of a particle through a record, so Ctrl-C is heard."""
_WORTH_THREADS = 2**21


class Flight(NamedTuple):
    states: Floats
    """A row for each of `STATES`. A lost particle stays as it was when lost."""
    lost_turn: Integers
    """`ALIVE` for those that are not."""
    lost_place: Integers
    log: Floats
    """The states at the start of each turn, if they were asked for. NaN once lost."""


def obstacle(particles: xt.Particles) -> str | None:
    """What keeps the kernel from taking this beam."""
    alive = raw.read(particles, "state") > 0
    usual = {"chi": 1, "charge_ratio": 1, "at_element": 0, "spin_x": 0, "spin_y": 0, "spin_z": 0}
    for name, value in usual.items():
        if np.any(raw.read(particles, name)[alive] != value):
            return f"{name} other than {value}"
    for name in ("at_turn", "p0c"):
        if len(np.unique(raw.read(particles, name)[alive])) > 1:
            return f"particles that differ in {name}"
    if particles.start_tracking_at_element >= 0:
        return "start_tracking_at_element"
    if np.any(raw.read(particles, "at_turn")[alive] < 0):
        return "a negative turn"
    return None


def fly(
    table: FusedLattice,
    particles: xt.Particles,
    num_turns: int,
    threads: int | None = None,
    *,
    logged: bool = False,
) -> Flight:
    """Where the living particles get to, on their own context. They stay as they are."""
    context, alive = lines.context_of(particles), raw.read(particles, "state") > 0
    states = np.array([raw.read(particles, name)[alive] for name in STATES])
    beta0, p0c, first_turn = (
        raw.read(particles, name)[alive][0] for name in ("beta0", "p0c", "at_turn")
    )
    block = _kernel(context)[1]
    size = states.shape[1]
    num_blocks = -(-size // block)
    is_split = lines.is_serial(context) and size * num_turns * table.cost > _WORTH_THREADS
    num_parts = min(thread_count(threads), num_blocks) if is_split else 1
    edges = block * (num_blocks * np.arange(1, num_parts) // num_parts)
    constants = {"beta0": beta0, "charge_per_momentum": abs(particles.q0) / p0c}
    parts = [
        _Part(table, context, share, constants, num_turns * logged)
        for share in np.split(states, edges, axis=1)
    ]
    stride = max(1, _RECORDS_PER_ROUND * num_parts // (num_blocks * block * table.cost))
    stride = num_turns if logged else stride
    for done in range(0, num_turns, stride):
        turns = min(stride, num_turns - done)
        in_threads(partial(_Part.walk, first_turn=first_turn + done, num_turns=turns), parts)
    pieces = zip(*(part.read() for part in parts), strict=True)
    flight = Flight(*(np.concatenate(each, axis=-1) for each in pieces))
    if logged:
        is_gone = first_turn + np.arange(num_turns)[:, None, None] > flight.lost_turn
        np.copyto(flight.log, np.nan, where=is_gone)
    return flight


def track(
    table: FusedLattice, particles: xt.Particles, num_turns: int, threads: int | None
) -> None:
    """Move the particles in place, as `Line.track` does but for the beam's clock."""
    alive = raw.read(particles, "state") > 0
    if not (alive.any() and num_turns):
        return
    flight = fly(table, particles, num_turns, threads)
    lost = flight.lost_turn != ALIVE
    element, s, state = table.places[flight.lost_place].T
    turn, first_s = raw.living(particles, "at_turn"), raw.living(particles, "s")
    updates: dict[str, Any] = dict(zip(STATES, flight.states, strict=True))
    updates["at_turn"] = np.where(lost, flight.lost_turn, turn + num_turns)
    updates["at_element"] = np.where(lost, element, 0)
    updates["s"] = np.where(lost, s + first_s * (flight.lost_turn == turn), 0.0)
    updates["state"] = np.where(lost, state, raw.living(particles, "state"))
    raw.update(particles, alive, updates)


@cache
def _kernel(context: Any) -> tuple[Any, int]:
    kinds = dict.fromkeys(("num_blocks", "first_turn", "num_turns", "is_logged"), "int")
    kinds |= dict.fromkeys(("beta0", "charge_per_momentum", "limit"), "float")
    kinds |= {"operations": "int*", "records": "float*", "extra": "float*", "states": "float*"}
    kinds |= {"lost_turn": "int*", "lost_place": "int*", "log": "float*"}
    return vector_kernel(SOURCE, "walk", arguments(**kinds), context)


class _Part:
    """The blocks of one thread."""

    def __init__(
        self,
        table: FusedLattice,
        context: Any,
        states: Floats,
        constants: dict[str, float],
        logged: int,
    ) -> None:
        self._context, self._size = context, states.shape[1]
        self._kernel, block = _kernel(context)
        self._width = -(-self._size // block) * block
        arrays = {name: getattr(table, name) for name in ("operations", "records", "extra")}
        arrays |= {
            "states": np.pad(states, ((0, 0), (0, self._width - self._size))).ravel(),
            "lost_turn": np.where(np.arange(self._width) < self._size, ALIVE, -ALIVE),
            "lost_place": np.zeros(self._width, np.int64),
            "log": np.zeros(max(1, logged) * len(STATES) * self._width),
        }
        self._arguments = {name: context.nparray_to_context_array(a) for name, a in arrays.items()}
        self._arguments |= constants | {"limit": table.limit, "is_logged": int(logged > 0)}
        self._arguments["num_blocks"] = self._width // block

    def walk(self, first_turn: int, num_turns: int) -> None:
        self._kernel(first_turn=first_turn, num_turns=num_turns, **self._arguments)
        self._context.synchronize()  # Or every round would be queued at once, deaf to Ctrl-C.

    def read(self) -> Flight:
        shapes = (len(STATES), -1), (-1,), (-1,), (-1, len(STATES), self._width)
        arrays = (self._arguments[name] for name in Flight._fields)
        on_host = map(self._context.nparray_from_context_array, arrays)
        return Flight(
            *(a.reshape(shape)[..., : self._size] for a, shape in zip(on_host, shapes, strict=True))
        )
