"""Steps with which any run of numbers lies evenly between 0 and 1."""

import numpy as np

from .arrays import Floats

GOLDEN = (5**0.5 - 1) / 2
"""It falls into step with no period."""
PLASTIC = np.array([0.7548776662466927, 0.5698402909980532])
"""Two that fill a square together: the powers of the inverse plastic number."""


def spread(count: int) -> Floats:
    """So many numbers from 0 to 1, of which the first few are as even as all."""
    return np.mod(np.arange(count) * GOLDEN, 1)
