"""Ω₂ = dω/dJ [rad/turn/m] at small amplitude, for the potential k₃x³/3 + k₄x⁴/4."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats


def map_detuning(tune: ArrayLike, k3: ArrayLike, k4: ArrayLike = 0.0) -> Floats:
    """For a rotation with one thin kick a turn, from its normal form."""
    half = np.multiply(tune, np.pi)
    return np.multiply(k4, 0.75) - np.square(k3) * (3 / np.tan(half) + 1 / np.tan(3 * half)) / 8


def flow_detuning(tune: ArrayLike, k3: ArrayLike, k4: ArrayLike = 0.0) -> Floats:
    """For the continuous Hamiltonian that the paper simulates."""
    return np.multiply(k4, 0.75) - 5 * np.square(k3) / np.multiply(tune, 12 * np.pi)
