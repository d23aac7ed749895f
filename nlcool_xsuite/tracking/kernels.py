"""The reduced models' kernels: their sources, and building them for a context."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import xobjects as xo

from ..backend import compiling
from ..backend.kernels import arguments, vector_kernel, vector_source
from ..elements.storing import SOURCES as ELEMENT_SOURCES

_SOURCES = Path(__file__).parent / "kernels_src"


@dataclass(frozen=True)
class Program:
    """A model's step function, and the constants that it is compiled with."""

    header: str
    num_states: int
    constants: tuple[tuple[str, int], ...] = ()

    @property
    def group(self) -> int:
        """So many neighbouring particles share a drive: the widest vector."""
        return 16 if "SINGLE" in dict(self.constants) else 8

    def source(self, loop: str) -> str:
        constants = {"GROUP": self.group, "NUM_STATES": self.num_states} | dict(self.constants)
        headers = ("samples.h", self.header, loop)
        return vector_source(constants, (_SOURCES / name for name in headers))


@cache
def advance_kernel(program: Program, context: Any) -> tuple[Any, int]:
    """The kernel of advance.h, and the number of particles in its block."""
    kinds = arguments(
        num_blocks="int",
        first_step="int",
        num_steps="int",
        coefficients="float*",
        samples="float*",
        offsets="int*",
        states="float*",
        lost_at="int*",
    )
    return vector_kernel(program.source("advance.h"), "advance_blocks", kinds, context)


@cache
def adjoint_kernel(program: Program) -> tuple[Any, int]:
    """Likewise for adjoint.h, which runs on the host."""
    kinds = dict.fromkeys(("num_blocks", "num_drives", "num_steps"), "int")
    kinds |= dict.fromkeys(("wall", "stiffness", "most"), "float")
    kinds |= dict.fromkeys(("coefficients", "states", "samples", "costs", "slopes"), "float*")
    source = program.source("adjoint.h")
    return vector_kernel(source, "take_slopes", arguments(**kinds), xo.context_default)


@cache
def damper_kernel(program: Program) -> tuple[Any, int]:
    """And for damped.h."""
    kinds = {"num_blocks": "int", "num_steps": "int", "gain": "float", "most": "float"}
    kinds |= {"coefficients": "float*", "states": "float*"}
    return vector_kernel(program.source("damped.h"), "damp", arguments(**kinds), xo.context_default)


@cache
def watcher_kernel(program: Program) -> tuple[Any, int]:
    """And for watched.h."""
    kinds = dict.fromkeys(("num_blocks", "num_steps", "num_traced", "interact"), "int")
    kinds |= dict.fromkeys(("coefficients", "forces", "samples", "dampings"), "float*")
    kinds |= {"bins": "int*"} | dict.fromkeys(("states", "centroids", "traces"), "float*")
    source = program.source("watched.h")
    return vector_kernel(source, "watch", arguments(**kinds), xo.context_default)


@cache
def sample_kernels() -> dict[str, Any]:
    """Those of sample.h. They differ in one argument."""
    kinds = {"tables": "float*", "bounds": "int*", "gains": "float*"}
    kinds |= {"num_drives": "int", "first_step": "int", "num_steps": "int", "rate": "float"}
    kernels = {
        name: xo.Kernel(args=arguments(**kinds, **{own: "float"}, stride="int", kicks="float*"))
        for name, own in (("sample_kicks", "lead"), ("sample_long_steps", "tune"))
    }
    sources = [ELEMENT_SOURCES / "drive.h", _SOURCES / "sample.h"]
    return compiling.build(xo.context_default, kernels, sources=sources)
