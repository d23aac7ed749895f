"""CMA-ES over smooth schedules, from the best of Protocols B and C."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..progress import Progress
from ..protocols import PROTOCOLS
from ..simulation import Simulation
from ..tolerance import Errors, Trial
from .defaults import candidate_shapes
from .objective import costs
from .shape import Budget, Shape

_POPULATION = 32
_HEAT_SHARE = 0.15
"""Of the generations, the share that each seed gets before the better one goes on alone."""


class Search:
    """Keeps the best schedule so far, which stays valid if `run` is interrupted."""

    def __init__(
        self, simulation: Simulation, budget: Budget, machines: Sequence[Errors], seed: int
    ) -> None:
        self._simulation, self._machines = simulation, machines
        self._shape = Shape(simulation.ring, budget)
        self._random = np.random.default_rng(seed)
        self._size = SIZE
        self.evaluations = 0
        self._finalists: list[Floats] = []
