"""Ω₂ = dω/dJ [rad/turn/m] at small amplitude, for the potential k₃x³/3 + k₄x⁴/4."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats


def map_detuning(tune: ArrayLike, k3: ArrayLike, k4: ArrayLike = 0.0) -> Floats:
    """The amplitude detuning of a rotation with one thin kick a turn, from its normal form.

    Args:
        tune: The fractional tune Q.
        k3: The strength k₃ [m⁻²] of the potential k₃x³/3.
        k4: The strength k₄ [m⁻³] of the potential k₄x⁴/4. By default 0.

    Returns:
        Ω₂ [rad/turn/m] at small amplitude.
    """
    half = np.multiply(tune, np.pi)
    return np.multiply(k4, 0.75) - np.square(k3) * (3 / np.tan(half) + 1 / np.tan(3 * half)) / 8


def flow_detuning(tune: ArrayLike, k3: ArrayLike, k4: ArrayLike = 0.0) -> Floats:
    """The amplitude detuning of the continuous Hamiltonian that the paper simulates.

    Args:
        tune: The fractional tune Q.
        k3: The strength k₃ [m⁻²] of the potential k₃x³/3.
        k4: The strength k₄ [m⁻³] of the potential k₄x⁴/4. By default 0.

    Returns:
        Ω₂ [rad/turn/m] at small amplitude.
    """
    return np.multiply(k4, 0.75) - 5 * np.square(k3) / np.multiply(tune, 12 * np.pi)
