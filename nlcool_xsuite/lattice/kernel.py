"""Running the lattice kernel on a beam, over all lanes and all cores."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend import lines, raw
from ..backend.contexts import in_threads, thread_count
from ..backend.kernels import ALIVE, arguments, bound, vector_kernel, vector_source
from ..base.arrays import Floats, Integers
from ..base.spreading import spread
from ..elements.storing import SOURCES
from .generating import ORDER
from .operations import WIDTH, Code
from .table import FusedLattice

STATES = ("x", "px", "y", "py", "zeta", "delta", "pzeta", "rpp", "rvv")
CANONICAL = ("x", "px", "y", "py", "zeta", "pzeta")
SOURCE = vector_source(
    {"HEAVY": 1, "NUM_STATES": len(STATES), "WIDTH": WIDTH, "MAP_ORDER": ORDER}
    | {c.name: c.value for c in Code},
    [
        *(SOURCES / name for name in ("drive.h", "twiss_turn.h", "twist.h")),
        *(Path(__file__).with_name(name) for name in ("walk.h", "rare.h", "map.h", "turns.h")),
    ],
)

_CANONICAL = [STATES.index(name) for name in CANONICAL]
_RECORDS_PER_ROUND = 2**31
"""Threads meet after this many passes of a particle through a record, so Ctrl-C is heard."""
_WORTH_THREADS = 2**21


class Batch(NamedTuple):
    """Living particles of one kind, all at the start of one turn."""

    states: Floats
    """A row for each of `STATES`."""
    beta0: float
    charge_per_momentum: float
    turn: int
    context: Any

    @staticmethod
    def of(particles: xt.Particles) -> "Batch":
        alive = raw.read(particles, "state") > 0
        states = np.array([raw.read(particles, name)[alive] for name in STATES])
        beta0, p0c, turn = (raw.read(particles, x)[alive][0] for x in ("beta0", "p0c", "at_turn"))
        return Batch(states, beta0, abs(particles.q0) / p0c, int(turn), lines.context_of(particles))

    @property
    def points(self) -> Floats:
        """Rows of x, px, y, py, ζ and pζ."""
        return self.states[_CANONICAL]

    def at(self, points: Floats) -> "Batch":
        """The same kind of particle at these points, on the host."""
        pzeta = points[5]
        squares = pzeta * (2 + self.beta0**2 * pzeta)
        delta = squares / (1 + np.sqrt(1 + squares))
        speeds = 1 / (1 + delta), (1 + delta) / (1 + self.beta0**2 * pzeta)
        states = np.vstack([points[:5], delta, pzeta, *speeds])
        return self._replace(states=states, context=xo.context_default)

    def take(self, some: Any) -> "Batch":
        return self._replace(states=self.states[:, some])

    def evenly(self, size: int) -> "Batch":
        """At most so many, in step with no pattern that the particles' order may have."""
        count = self.states.shape[1]
        return self.take(np.unique((spread(min(size, count)) * count).astype(int)))

    def beside(self, other: "Batch") -> "Batch":
        return self._replace(states=np.hstack([self.states, other.states]))


class Flight(NamedTuple):
    states: Floats
    """A row for each of `STATES`. A lost particle stays as it was when lost."""
    lost_turn: Integers
    """`ALIVE` for those that are not."""
    lost_place: Integers
    strayed: Integers
    """The records that each has taken in place of maps."""
    log: Floats
    """The states at the start of each turn, if they were asked for. NaN once lost."""

    @property
    def is_lost(self) -> np.ndarray:
        return self.lost_turn != ALIVE

    @property
    def points(self) -> Floats:
        """As those of a `Batch`, with NaN for the lost."""
        return np.where(self.is_lost, np.nan, self.states[_CANONICAL])

    @property
    def logged_points(self) -> Floats:
        return self.log[:, _CANONICAL]

    @staticmethod
    def merged(flights: Sequence["Flight"], places: Sequence[Integers]) -> "Flight":
        """Of the parts that were taken from these places of one batch."""
        order = np.argsort(np.concatenate(places))
        return Flight(*(np.concatenate(x, axis=-1)[..., order] for x in zip(*flights, strict=True)))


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
    batch: Batch,
    num_turns: int,
    threads: int | None = None,
    *,
    logged: bool = False,
) -> Flight:
    """Where the particles get to. The batch stays as it is."""
    block, size = _kernel(batch.context, table.is_wide)[1], batch.states.shape[1]
    num_blocks = -(-size // block)
    is_split = lines.is_serial(batch.context) and size * num_turns * table.cost > _WORTH_THREADS
    num_parts = min(thread_count(threads), num_blocks) if is_split else 1
    # Blocks are dealt out in turn, since neighbours are often alike in their cost.
    places = [np.flatnonzero(np.arange(size) // block % num_parts == n) for n in range(num_parts)]
    parts = [Part(table, batch.take(some), num_turns * logged) for some in places]
    stride = max(1, _RECORDS_PER_ROUND * num_parts // (max(num_blocks, 1) * block * table.cost))
    stride = num_turns if logged else stride
    for done in range(0, num_turns * bool(size), stride):
        turns = min(stride, num_turns - done)
        in_threads(partial(Part.walk, first_turn=batch.turn + done, num_turns=turns), parts)
    flight = Flight.merged([part.read() for part in parts], places)
    if logged:
        is_gone = batch.turn + np.arange(num_turns)[:, None, None] > flight.lost_turn
        np.copyto(flight.log, np.nan, where=is_gone)
    return flight


def track(
    table: FusedLattice, particles: xt.Particles, num_turns: int, threads: int | None
) -> None:
    """Move the particles in place, as `Line.track` does but for the beam's clock."""
    if num_turns and len(raw.living(particles, "state")):
        flight = fly(table, Batch.of(particles), num_turns, threads)
        land(particles, flight, table.places, num_turns)


def land(particles: xt.Particles, flight: Flight, places: Floats, num_turns: int) -> None:
    """Put the living particles at the end of their flight through a table of these `places`."""
    alive, lost = raw.read(particles, "state") > 0, flight.is_lost
    element, s, state = places[flight.lost_place].T
    turn, first_s = raw.living(particles, "at_turn"), raw.living(particles, "s")
    updates: dict[str, Any] = dict(zip(STATES, flight.states, strict=True))
    updates["at_turn"] = np.where(lost, flight.lost_turn, turn + num_turns)
    updates["at_element"] = np.where(lost, element, 0)
    updates["s"] = np.where(lost, s + first_s * (flight.lost_turn == turn), 0.0)
    updates["state"] = np.where(lost, state, raw.living(particles, "state"))
    raw.update(particles, alive, updates)


@cache
def _kernel(context: Any, is_wide: bool) -> tuple[Any, int]:
    kinds = dict.fromkeys(("num_blocks", "first_turn", "num_turns", "is_logged"), "int")
    kinds |= dict.fromkeys(("beta0", "charge_per_momentum", "limit"), "float")
    kinds |= {"operations": "int*", "records": "float*", "extra": "float*", "states": "float*"}
    kinds |= {"lost_turn": "int*", "lost_place": "int*", "strayed": "int*", "log": "float*"}
    source = "#define WIDE 4\n" * is_wide + SOURCE
    return vector_kernel(source, "walk", arguments(**kinds), context)


class Part:
    """The blocks of one thread."""

    def __init__(self, table: FusedLattice, batch: Batch, logged: int = 0) -> None:
        self._context, self._size, self._logged = batch.context, batch.states.shape[1], logged
        kernel, block = _kernel(self._context, table.is_wide)
        self._width = max(1, -(-self._size // block)) * block
        states = np.zeros((len(STATES), self._width))
        states[:, : self._size] = batch.states
        arrays = {name: getattr(table, name) for name in ("operations", "records", "extra")}
        arrays |= {
            "states": states.ravel(),
            "lost_turn": np.where(np.arange(self._width) < self._size, ALIVE, -ALIVE),
            "lost_place": np.zeros(self._width, np.int64),
            "strayed": np.zeros(self._width, np.int64),
            "log": np.zeros(max(1, logged * states.size)),
        }
        self._arguments = {x: self._context.nparray_to_context_array(a) for x, a in arrays.items()}
        self._arguments |= {"beta0": batch.beta0, "charge_per_momentum": batch.charge_per_momentum}
        self._arguments |= {"limit": table.limit, "is_logged": int(logged > 0)}
        self._arguments["num_blocks"] = self._width // block
        self._kernel = bound(kernel, **self._arguments)

    def walk(self, first_turn: int, num_turns: int) -> None:
        self._kernel(first_turn=first_turn, num_turns=num_turns)
        self._context.synchronize()  # Or every round would be queued at once, deaf to Ctrl-C.

    def views(self) -> tuple[Floats, Integers, Integers]:
        """On the host: the states, and the turns and places of losses, which may be written."""
        states, *lost = (self._arguments[name] for name in Flight._fields[:3])
        return states.reshape(len(STATES), -1), lost[0], lost[1]

    def read(self) -> Flight:
        arrays = (self._arguments[name] for name in Flight._fields)
        states, *counts, log = map(self._context.nparray_from_context_array, arrays)
        shape = len(STATES), self._width
        log = log[: self._logged * states.size].reshape(-1, *shape)
        return Flight(*(each[..., : self._size] for each in (states.reshape(shape), *counts, log)))
