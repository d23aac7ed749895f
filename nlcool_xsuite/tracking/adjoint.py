"""The gradient of the resonant model's cooling ratio by the knots of a schedule."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..backend.contexts import in_threads
from ..base.arrays import Floats
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates
from .errors import Errors
from .evaluator import Modelled
from .kernels import adjoint_kernel
from .resonant import ResonantModel

Gradient = Callable[[Floats, int], tuple[Floats, Floats]]
"""From pulses (by number, λ or μ, and knot) and a sample's number, to costs and their slopes."""

_MOST_STEPS = 1024
"""The kernel keeps a block's whole trail on the stack."""
_WALL, _STIFFNESS = 1.7, 40.0
"""A particle is lost at the level 2. From this one on it costs, whatever its weight."""
_LOCKED_WALL = 1.3
"""A locked pulse flings a few particles further than any of its sample."""
_MOST_SENSITIVE = 3000.0
_PHASES = 12


class Adjoint:
    """The cost is the mean final action over the first, plus a penalty near the model's edge.

    With several rings, the particles of each sample are shared out among them. A cost with
    no noise `is_fine`: its step is halved, since a descent would exploit the usual one.
    """

    def __init__(
        self,
        subject: Modelled,
        samples: Sequence[Coordinates],
        rings: Sequence[Errors],
        is_fine: bool = False,
        delay: int | None = None,
    ) -> None:
        self._ring, self._threads = replace(subject.ring, delay=delay), subject.inputs.threads
        model = subject.resonant.refined() if is_fine else subject.resonant
        self.model = model.for_search().after(delay)
        self._kernel, self._block = adjoint_kernel(self.model.program)
        errors = np.array([[x.tune, x.omega2, x.kick, x.first_kick, x.phase] for x in rings])
        self._ripple = Errors(ripple=rings[-1].ripple, ripple_period=rings[-1].ripple_period)
        self._states = [
            self._packed(normalised, np.roll(errors, n * normalised.size + n, 0))
            for n, normalised in enumerate(samples)
        ]
        edge = max(np.max(2 * (each[0] ** 2 + each[1] ** 2)) for each in self._states)
        self._wall = _WALL if delay is None else float(np.clip(1.1 * edge, _LOCKED_WALL, _WALL))

    @staticmethod
    def reaches(model: ResonantModel, num_turns: int) -> bool:
        return model.steps_until(num_turns) <= _MOST_STEPS

    def at(self, knots: Floats) -> Gradient:
        """For pulses with their knots on these turns. A locked one ends with its phase."""
        model, steps = self.model, self.model.steps_until(int(knots[-1]))
        # The kernel's samples are linear in the knots, so unit pulses give the matrices.
        scales = self._ring.action ** np.array([1, 1.5])
        units = np.vstack([np.zeros_like(knots), np.eye(len(knots))])
        pulses = [Schedule(*np.outer(scales, unit), turns=knots) for unit in units]
        pulses += [
            each.applied(pulses[0], self._ring) for each in self._ripple.spanned(_PHASES)[1:]
        ]
        drives = [self._ring.felt_drive(pulse) for pulse in pulses]
        model.sampler(drives, 1.0)(0, steps, rows := np.zeros((len(drives), 2 * steps)))
        # What the tune has done through a delay turns the beam before the first kick that counts.
        rows[:, 1] -= [each.schedule.phase / 2 for each in drives]
        rows, rippled = np.split(rows, [len(units)])
        idle, matrices = rows[0], np.zeros((2, len(knots), 2 * steps))
        for curve, column in enumerate((1, 0)):
            matrices[curve, :, column::2] = (rows[1:] - idle)[:, column::2] / scales[curve]
        matrix = matrices.reshape(-1, 2 * steps)
        if self._ring.delay is not None:
            matrix = np.vstack([matrix, -np.eye(1, 2 * steps, 1) / 2])

        def gradient(pulses: Floats, sample: int) -> tuple[Floats, Floats]:
            # A ripple comes at four phases a quarter apart, and at others for the next sample.
            idles = rippled[sample % 3 :: 3] if len(rippled) else idle[None]
            samples = idles[:, None] + pulses.reshape(len(pulses), -1) @ matrix
            if self._ring.delay is not None:
                samples[..., 1] = (samples[..., 1] + np.pi / 2) % np.pi - np.pi / 2
            state = self._states[sample % len(self._states)]
            costs, slopes = self._slopes(samples.reshape(-1, 2 * steps), state)
            slopes = slopes.reshape(samples.shape).mean(axis=0) @ matrix.T
            return costs.reshape(len(idles), -1).mean(axis=0), slopes.reshape(pulses.shape)

        return gradient

    def _slopes(self, samples: Floats, state: Floats) -> tuple[Floats, Floats]:
        costs, slopes = np.zeros(len(samples)), np.zeros_like(samples)

        def work(rows: slice) -> None:
            self._kernel(
                num_blocks=state.shape[1] // self._block,
                num_drives=len(costs[rows]),
                num_steps=samples.shape[1] // 2,
                wall=self._wall,
                stiffness=_STIFFNESS / state.shape[1],
                most=_MOST_SENSITIVE * state[-1].max(),
                coefficients=self.model.coefficients,
                states=state.ravel(),
                samples=samples[rows].ravel(),
                costs=costs[rows],
                slopes=slopes[rows].ravel(),
            )

        edges = np.linspace(0, len(costs), min(self._threads, len(costs)) + 1).astype(int)
        in_threads(work, [slice(*ends) for ends in pairwise(edges)])
        is_sound = np.isfinite(costs + slopes.sum(axis=1))
        return np.where(is_sound, costs, 1e6), np.where(is_sound[:, None], slopes, 0.0)

    def _packed(self, normalised: Coordinates, errors: Floats) -> Floats:
        """The model's state with a row of weights, in whole blocks."""
        state = self.model.enter(normalised, errors[np.arange(normalised.size) % len(errors)].T)
        state = np.vstack([state, normalised.weight])[:, np.isfinite(state).all(axis=0)]
        state[-1] /= state[-1] @ (state[0] ** 2 + state[1] ** 2)
        return np.ascontiguousarray(np.pad(state, ((0, 0), (0, -state.shape[1] % self._block))))
