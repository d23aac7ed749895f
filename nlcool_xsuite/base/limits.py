"""Size limits, which hold before anything is allocated."""

import os
import resource

from .checks import count
from .exceptions import InputError

MAX_PARTICLES = 10_000_000
MAX_TURNS = 100_000_000
MAX_SAMPLES = 100_000_000
"""Points in a history, or samples in an exported waveform."""
MAX_CASES = 1_000_000
MAX_THREADS = 4096
MAX_FILE_BYTES = 2**29
_BYTES_PER_PARTICLE = 1800
"""At the peak of a run, which holds several copies of the beam."""


def particles(value: object) -> int:
    """A number of particles that is within the limit, and within this process's memory."""
    number = count("num_particles", value, MAX_PARTICLES)
    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    memory = memory if cap == resource.RLIM_INFINITY else min(memory, cap)
    if (needed := number * _BYTES_PER_PARTICLE) > memory:
        raise InputError(
            f"{number:,} particles need about {needed / 2**30:.1f} GiB of memory, and there are "
            f"{memory / 2**30:.1f}; take fewer"
        )
    return number
