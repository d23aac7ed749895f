"""Running a reduced model: many cases side by side, over all lanes and all cores."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import xobjects as xo

from ..backend import lines
from ..backend.contexts import in_threads, thread_count
from ..backend.kernels import ALIVE
from ..base.arrays import Floats, Integers
from ..drive.mapping import Drive
from .kernels import Program, advance_kernel

Sampler = Callable[[int, int, Floats], None]
"""Fills one row of an array for each drive, given the first step and the number of steps."""


class Stepping(Protocol):
    """What a batch needs of a model."""

    program: Program
    coefficients: Floats
    steps_per_turn: float
    samples_per_step: int
    is_rotating: bool

    def steps_until(self, turn: int) -> int: ...

    def sampler(self, drives: Sequence[Drive], scale: float) -> Sampler: ...


_BUFFERED_SAMPLES = 2**17
"""The drive is sampled a piece at a time, which stays in the cache whatever the turns."""
_PARTICLE_STEPS_PER_ROUND = 2**31
"""Threads meet after this much work, at most a second or two, so that Ctrl-C is heard."""


class Batch:
    """Cases, each a beam's state and a drive, packed into the blocks of one kernel.

    A particle's arithmetic does not depend on its neighbours, so neither the packing nor the
    number of threads changes a bit of the result.

    Args:
        states: For each case, what `model.enter` gives. A NaN marks a particle as lost.
        drives: One for each case, or none for free motion.
        turn: The turn of the drives that comes next.
        scale: A factor on the kicks.
    """

    def __init__(
        self,
        model: Stepping,
        states: Sequence[Floats],
        drives: Sequence[Drive] = (),
        *,
        context: Any = None,
        threads: int | None = None,
        turn: int = 0,
        scale: float = 1.0,
    ) -> None:
        context = context or xo.context_default
        _, block = advance_kernel(model.program, context)
        self.turn, self._model = turn, model
        group = model.program.group
        groups = [-(-state.shape[1] // group) for state in states]
        starts = group * np.cumsum([0, *groups])
        self._columns = [
            slice(start, start + state.shape[1])
            for start, state in zip(starts, states, strict=False)
        ]
        unit = np.lcm(block, group)
        num_units = -(-starts[-1] // unit)
        packed = np.full((model.program.num_states, num_units * unit), np.nan)
        for columns, state in zip(self._columns, states, strict=True):
            packed[:, columns] = state
        for columns, drive in zip(self._columns, drives, strict=False):
            if model.is_rotating and drive.schedule.phase and not turn:
                c, s = np.cos(drive.schedule.phase), np.sin(drive.schedule.phase)
                packed[:2, columns] = np.array([[c, s], [-s, c]]) @ packed[:2, columns]
        cases = np.repeat(np.arange(len(states)), groups)
        cases = np.pad(cases, (0, packed.shape[1] // group - len(cases)), mode="edge")

        num_parts = min(thread_count(threads), num_units) if lines.is_serial(context) else 1
        edges = unit * (num_units * np.arange(num_parts + 1) // num_parts)
        self._parts = [
            _Part(model, context, packed[:, a:b], cases[a // group : b // group], drives, scale)
            for a, b in pairwise(edges)
        ]
        self._steps_per_round = max(1024, _PARTICLE_STEPS_PER_ROUND * num_parts // packed.shape[1])

    def advance(self, num_turns: int) -> None:
        first, end = (self._model.steps_until(at) for at in (self.turn, self.turn + num_turns))
        for start in range(first, end, self._steps_per_round):
            stop = min(end, start + self._steps_per_round)
            in_threads(partial(_Part.advance, start=start, stop=stop), self._parts)
        self.turn += num_turns

    def read(self) -> list[tuple[Floats, Integers]]:
        """For each case, the state and each particle's turn of loss, which is `ALIVE` if none."""
        state, lost_at = (
            np.hstack(each) for each in zip(*map(_Part.read, self._parts), strict=True)
        )
        is_timed = np.abs(lost_at) != ALIVE
        lost_turn = lost_at.copy()
        lost_turn[is_timed] = np.minimum(lost_at[is_timed] // self._model.steps_per_turn, self.turn)
        return [(state[:, columns], lost_turn[columns]) for columns in self._columns]


class _Part:
    """The blocks of one thread, with the drives that they need."""

    def __init__(
        self,
        model: Stepping,
        context: Any,
        state: Floats,
        cases: Integers,
        drives: Sequence[Drive],
        scale: float,
    ) -> None:
        self._context = context
        self._kernel, block = advance_kernel(model.program, context)
        own = drives[cases[0] : cases[-1] + 1]
        self._sample = model.sampler(own, scale) if own else None
        num_rows = cases[-1] - cases[0] + 1
        self._steps_per_call = max(1024, _BUFFERED_SAMPLES // num_rows)
        # The spare samples keep the rows from all falling into one set of the cache.
        self._rows = np.zeros((num_rows, self._steps_per_call * model.samples_per_step + 8))
        arrays = {
            "coefficients": model.coefficients,
            "offsets": (cases - cases[0]) * self._rows.shape[1],
            "states": state.flatten(),
            "lost_at": np.where(np.isfinite(state).all(axis=0), ALIVE, -ALIVE),
        }
        self._arrays = {name: context.nparray_to_context_array(a) for name, a in arrays.items()}
        self._num_blocks, self._shape = state.shape[1] // block, state.shape

    def advance(self, start: int, stop: int) -> None:
        for first_step in range(start, stop, self._steps_per_call):
            num_steps = min(self._steps_per_call, stop - first_step)
            if self._sample:
                self._sample(first_step, num_steps, self._rows)
            self._kernel(
                num_blocks=self._num_blocks,
                first_step=first_step,
                num_steps=num_steps,
                samples=self._context.nparray_to_context_array(self._rows.ravel()),
                **self._arrays,
            )
        self._context.synchronize()

    def read(self) -> tuple[Floats, Integers]:
        state, lost_at = (
            self._context.nparray_from_context_array(self._arrays[name])
            for name in ("states", "lost_at")
        )
        return state.reshape(self._shape), lost_at


def survivors(state: Floats, lost_turn: Integers) -> Floats:
    """The state with NaN for every lost particle."""
    return np.where(lost_turn == ALIVE, state, np.nan)
