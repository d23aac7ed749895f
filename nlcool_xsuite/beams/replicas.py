"""Replicas: the independent parts of a sample, whose scatter gives its true errors.

A sample is spread evenly, so it errs far less than as many independent particles would. Only
whole samples with seeds of their own are independent.
"""

import numpy as np

from ..base.arrays import Floats, Integers

REPLICAS = 16

_SMALLEST = 4


def replica_sizes(num_particles: int, count: int) -> Integers:
    """All but the last are even, for particles that come in pairs. A tiny sample stays whole."""
    if num_particles < _SMALLEST * count:
        return np.array([num_particles])
    return np.diff(2 * (np.arange(count) * (num_particles // 2) // count), append=num_particles)


def replica_labels(num_particles: int, count: int) -> Integers | None:
    """Each particle's replica, if there are several."""
    sizes = replica_sizes(num_particles, count)
    return np.repeat(np.arange(count), sizes) if len(sizes) > 1 else None


def independent_labels(weights: Floats) -> Integers:
    """For particles of no known origin. Neighbours with weights may be mirror images."""
    return np.arange(len(weights)) // (2 if np.ptp(weights) else 1)
