"""The fused kernels' sources, and building them for a context."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import xobjects as xo

from ..backend import compiling
from ..elements.cooling_dipole import SOURCES as ELEMENT_SOURCES

GROUP = 8
"""So many neighbouring particles share a drive: the widest vector."""
ALIVE = 2**62
"""The step of loss of a particle that has none."""

_SOURCES = Path(__file__).parent / "kernels_src"


@dataclass(frozen=True)
class Program:
    """A model's step function, and the constants that it is compiled with."""

    header: str
    num_states: int
    constants: tuple[tuple[str, int], ...] = ()

    @property
    def source(self) -> str:
        defined = {"GROUP": GROUP, "ALIVE": ALIVE, "NUM_STATES": self.num_states}
        lines = [f"#define {name} {value}" for name, value in (*defined.items(), *self.constants)]
        headers = ("lanes.h", self.header, "advance.h")
        return "\n".join([*lines, *((_SOURCES / name).read_text() for name in headers)])


@cache
def advance_kernel(program: Program, context: Any) -> tuple[Any, int]:
    """The kernel of advance.h, and the number of particles in its block."""
    arguments = _arguments(
        num_blocks="int",
        first_step="int",
        num_steps="int",
        coefficients="float*",
        samples="float*",
        offsets="int*",
        states="float*",
        lost_at="int*",
    )
    kernels = {"advance": xo.Kernel(args=arguments, n_threads="num_blocks")}
    if not isinstance(context, xo.ContextCpu):
        built = context.build_kernels(sources=[program.source], kernel_descriptions=kernels)
        return built["advance"], 1
    kernels["block_size"] = xo.Kernel(args=[], ret=xo.Arg(xo.Int64))
    built = compiling.build_cached(context, kernels, sources=[program.source])
    return built["advance"], built["block_size"]()


@cache
def sample_kernel() -> Any:
    """The kernel of sample.h."""
    arguments = _arguments(
        tables="float*",
        bounds="int*",
        gains="float*",
        num_drives="int",
        first_step="int",
        num_steps="int",
        rate="float",
        lead="float",
        stride="int",
        kicks="float*",
    )
    sources = [ELEMENT_SOURCES / "drive.h", _SOURCES / "sample.h"]
    kernels = {"sample_kicks": xo.Kernel(args=arguments)}
    return compiling.build_cached(xo.context_default, kernels, sources=sources)["sample_kicks"]


def _arguments(**kinds: str) -> list[xo.Arg]:
    return [
        xo.Arg(xo.Int64 if kind.startswith("int") else xo.Float64, pointer="*" in kind, name=name)
        for name, kind in kinds.items()
    ]
