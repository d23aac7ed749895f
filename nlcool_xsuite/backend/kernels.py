"""Building a vectorised kernel for any context."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xobjects as xo

from . import compiling

ALIVE = 2**62
"""The time of loss of a particle that has none."""

_LANES = Path(__file__).with_name("lanes.h")


def vector_source(constants: Mapping[str, object], headers: Iterable[Path]) -> str:
    """The headers, after these constants and lanes.h."""
    defined = [f"#define {name} {value}" for name, value in {"ALIVE": ALIVE, **constants}.items()]
    return "\n".join([*defined, *(path.read_text() for path in (_LANES, *headers))])


def vector_kernel(source: str, name: str, args: list[xo.Arg], context: Any) -> tuple[Any, int]:
    """A kernel over `num_blocks` blocks, and the number of particles in a block."""
    kernels = {name: xo.Kernel(args=args, n_threads="num_blocks")}
    if not isinstance(context, xo.ContextCpu):
        return context.build_kernels(sources=[source], kernel_descriptions=kernels)[name], 1
    kernels["block_size"] = xo.Kernel(args=[], ret=xo.Arg(xo.Int64))
    built = compiling.build(context, kernels, sources=[source])
    return built[name], built["block_size"]()


def arguments(**kinds: str) -> list[xo.Arg]:
    """Each kind is "int" or "float", with a star for an array."""
    return [
        xo.Arg(xo.Int64 if kind.startswith("int") else xo.Float64, pointer="*" in kind, name=name)
        for name, kind in kinds.items()
    ]
