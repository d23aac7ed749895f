"""Contexts by name, and work spread over threads."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import xobjects as xo

from ..base import checks, limits
from ..base.exceptions import BackendError, InputError, one_line, suggest

Item = TypeVar("Item")

_callers = threading.local()
_REMEDIES = {
    "cpu": "",
    "openmp": "",
    "opencl": "install the extra nlcool_xsuite[opencl] and an OpenCL driver",
    "cuda": "install CuPy on a machine with an NVIDIA GPU",
}


@cache
def make_context(name: str, threads: int | None = None) -> Any:
    """The context "cpu", "openmp", "opencl" or "cuda". One that is absent is an error."""
    if name not in _REMEDIES:
        raise InputError(f"unknown context {name!r}; {suggest(name, _REMEDIES)}")
    if name == "cpu":
        return xo.context_default
    if name == "openmp":
        return xo.ContextCpu(omp_num_threads=thread_count(threads))
    try:
        context = xo.ContextPyopencl() if name == "opencl" else xo.ContextCupy()
        context.zeros(1, dtype="float64")
    except Exception as error:  # Each driver has exception types of its own.
        raise BackendError(
            f"the {name} context is not available ({one_line(error)}); "
            f"{_REMEDIES[name]}, or use the cpu context"
        ) from error
    return context


def thread_count(threads: int | None) -> int:
    """`threads`, or every core that this process may use."""
    if threads is not None:
        return checks.count("threads", threads, limits.MAX_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Do the work on each item in a thread of its own. Kernels release the interpreter's lock."""
    if len(items) == 1:
        return work(items[0])
    # A search comes here thousands of times, so each caller keeps its threads. A fork loses them.
    pools, key = vars(_callers).setdefault("pools", {}), (os.getpid(), len(items) - 1)
    pool = pools.get(key) or pools.setdefault(key, ThreadPoolExecutor(len(items) - 1))
    others = [pool.submit(work, item) for item in items[1:]]
    try:
        work(items[0])
    finally:
        wait(others)
    for other in others:
        other.result()
    return None
