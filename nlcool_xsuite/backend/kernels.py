"""Building a vectorised kernel for any context."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import xobjects as xo

from . import compiling, lines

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


def bound(kernel: Any, **fixed: Any) -> Callable[..., object]:
    """Like `partial`. xobjects converts each array in every call, which outlasts a short kernel."""
    if not (lines.is_serial(kernel.context) and hasattr(kernel, "to_function_arg")):
        return partial(kernel, **fixed)
    args, convert = kernel.description.args, kernel.to_function_arg
    known = {x.name: convert(x, fixed[x.name]) for x in args if x.name in fixed}

    def call(**rest: Any) -> object:  # It refers to `fixed`, and so keeps those arrays alive.
        values = [known[x.name] if x.name in fixed else convert(x, rest[x.name]) for x in args]
        return kernel.function(*values)

    return call


def arguments(**kinds: str) -> list[xo.Arg]:
    """Each kind is "int" or "float", with a star for an array."""
    return [
        xo.Arg(xo.Int64 if kind.startswith("int") else xo.Float64, pointer="*" in kind, name=name)
        for name, kind in kinds.items()
    ]
