"""The two hooks into Xsuite: finding our elements, and building their kernels from the cache."""

import warnings
from collections.abc import Hashable
from contextlib import chdir
from functools import cache, wraps
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cffi
import xobjects as xo
import xtrack as xt

from ..base.exceptions import BackendError, one_line
from ..base.progress import stage
from .cache import processor_flags, shared_library

_stock_build_kernels = xo.ContextCpu.build_kernels
_track_kernels: dict[xo.ContextCpu, dict[Hashable, dict[str, Any]]] = {}
"""Even a kernel from the cache takes half a second to write out and find, so lines share them."""
_FOREIGN_OPTIONS = ("module_name", "extra_source_files", "preload_libraries", "extra_libraries")


def register_elements(*classes: type[xt.BeamElement]) -> None:
    """Let `xt.load` find these elements, and serve every CPU kernel that holds one from the cache.

    Xsuite has a hook for neither. Kernels without these elements are built as before.
    """
    xt.line.element_classes += classes
    structs = {cls._XoStruct for cls in classes}

    @wraps(_stock_build_kernels)
    def build_kernels(context: xo.ContextCpu, *args: Any, **options: Any) -> dict[str, Any]:
        ours = structs.intersection(options.get("extra_classes", ()))
        plain_c = options.get("compiler_language", "c") == "c"
        foreign = args or any(options.get(name) for name in _FOREIGN_OPTIONS)
        if not (ours and plain_c and options.get("compile", True)) or foreign:
            return _stock_build_kernels(context, *args, **options)
        kernels = options.pop("kernel_descriptions")
        if "track_line" not in kernels:
            return build(context, kernels, **options)
        known = _track_kernels.setdefault(context, {})
        if (key := _key_of(options)) not in known:
            # A tracker calls no other kernel, and the rest triple the wait.
            known[key] = build(context, {"track_line": kernels["track_line"]}, **options)
        return dict(known[key])

    xo.ContextCpu.build_kernels = build_kernels


def _key_of(options: dict[str, Any]) -> Hashable:
    """Each tracker makes its table's classes anew, and its source says all about those."""
    classes = (c if hasattr(c, "_DressingClass") else c.__name__ for c in options["extra_classes"])
    return *classes, repr({**options, "extra_classes": None})


@stage("Compiling")
def build(context: xo.ContextCpu, kernels: dict[str, xo.Kernel], **options: Any) -> dict[str, Any]:
    """From the cache, or with Xsuite's own compiler if the cache's hooks into it have moved."""
    try:
        return _build_cached(context, kernels, **options)
    except (AttributeError, ImportError, KeyError, TypeError, ValueError, cffi.CDefError) as error:
        _warn_once()
        flags = [*options.pop("extra_compile_args", ()), "-ffp-contract=off", *processor_flags()]
        try:
            with TemporaryDirectory() as scratch, chdir(scratch):  # It builds where it stands.
                return _stock_build_kernels(context, kernels, extra_compile_args=flags, **options)
        except Exception as second:
            raise BackendError(f"Xsuite cannot build the kernel ({one_line(second)})") from error


@cache
def _warn_once() -> None:
    warnings.warn(
        f"the kernel cache does not know xobjects {xo.__version__}, so every process compiles "
        "again; upgrade nlcool_xsuite",
        stacklevel=1,
    )


def _build_cached(
    context: xo.ContextCpu, kernels: dict[str, xo.Kernel], **options: Any
) -> dict[str, Any]:
    """`ContextCpu.build_kernels`, through the cache.

    xobjects writes the source. It would also compile a Python wrapper for every accessor of
    every class, in the current folder; a plain library of the kernels alone is far quicker.
    """
    built = _stock_build_kernels(context, kernels, **options | {"compile": False})
    names = [kernel.c_name or name for name, kernel in kernels.items()]
    mode = "OPENMP" if context.openmp_enabled else "SERIAL"
    # No multiply-add is fused unless the source asks, so Xsuite's elements keep their last bits.
    flags = ["-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fwhole-program"]
    flags += options.get("extra_compile_args", ())
    flags += ["-DXO_CONTEXT_CPU", f"-DXO_CONTEXT_CPU_{mode}"]
    if context.openmp_enabled:
        names += ["omp_set_num_threads", "omp_get_max_threads"]
        flags.append("-fopenmp")
    source = (
        "#include <math.h>\n#include <stdlib.h>\n" + next(iter(built.values())).specialized_source
    )
    source += "\n__attribute__((used, externally_visible)) void* entry_points[] = "
    source += "{" + ", ".join(f"(void*) {name}" for name in names) + "};\n"
    folders, libraries, library_folders = context.get_installed_c_source_and_library_paths()
    flags += [f"-L{path}" for path in sorted(library_folders)]
    flags += [f"-l{name}" for name in sorted(libraries)]
    library = shared_library(source, flags, sorted(map(Path, folders)))

    ffi = cffi.FFI()
    handles = {arg.atype._c_type for k in kernels.values() for arg in k.args if _is_handle(arg)}
    ffi.cdef("".join(f"typedef struct {name}_s* {name};" for name in sorted(handles)))
    ffi.cdef(f"extern void* entry_points[{len(names)}];")
    # The library must outlive every kernel that points into it.
    addresses = ffi.dlopen(
        str(library), ffi.RTLD_NOW | getattr(ffi, "RTLD_NODELETE", 0)
    ).entry_points
    addresses = list(addresses)
    for (name, kernel), address in zip(built.items(), addresses, strict=False):
        declaration = xo.context_cpu.cdef_from_kernel(kernel.description, name)
        pointer_type = declaration.replace(f" {kernel.description.c_name}(", "(*)(").rstrip(";")
        kernel.function, kernel.ffi_interface = ffi.cast(pointer_type, address), ffi
    if context.openmp_enabled:
        context.omp_set_num_threads = ffi.cast("void(*)(int)", addresses[-2])
        context.omp_get_max_threads = ffi.cast("int(*)(void)", addresses[-1])
    return built


def _is_handle(arg: xo.Arg) -> bool:
    return not hasattr(arg.atype, "_dtype")
