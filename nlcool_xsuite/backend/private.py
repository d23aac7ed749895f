"""All that leans on Xsuite's internals. tests/unit/test_private_api.py says when they move."""

from functools import wraps
from pathlib import Path
from typing import Any

import cffi
import numpy as np
import xobjects as xo
import xtrack as xt
from xobjects.context_cpu import KernelCpu, cdef_from_kernel

from .cache import shared_library

_stock_build_kernels = xo.ContextCpu.build_kernels
_FOREIGN_OPTIONS = ("module_name", "extra_source_files", "preload_libraries", "extra_libraries")


def register_elements(*classes: type[xt.BeamElement]) -> None:
    """Let `xt.load` find these elements, and serve every CPU kernel that holds one from the cache.

    Xsuite has a hook for neither. Kernels without these elements are built as before.
    """
    xt.line.element_classes += classes
    structs = {cls._XoStruct for cls in classes}

    @wraps(_stock_build_kernels)
    def build_kernels(context: xo.ContextCpu, *args: Any, **options: Any) -> dict[str, KernelCpu]:
        ours = structs.intersection(options.get("extra_classes", ()))
        plain_c = options.get("compiler_language", "c") == "c"
        foreign = args or any(options.get(name) for name in _FOREIGN_OPTIONS)
        if not (ours and plain_c and options.get("compile", True)) or foreign:
            return _stock_build_kernels(context, *args, **options)
        kernels = options.pop("kernel_descriptions")
        if "track_line" in kernels:  # A tracker calls no other, and the rest triple the wait.
            kernels = {"track_line": kernels["track_line"]}
        return build_cached(context, kernels, **options)

    xo.ContextCpu.build_kernels = build_kernels


def build_cached(
    context: xo.ContextCpu, kernels: dict[str, xo.Kernel], **options: Any
) -> dict[str, KernelCpu]:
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
        declaration = cdef_from_kernel(kernel.description, name)
        pointer_type = declaration.replace(f" {kernel.description.c_name}(", "(*)(").rstrip(";")
        kernel.function, kernel.ffi_interface = ffi.cast(pointer_type, address), ffi
    if context.openmp_enabled:
        context.omp_set_num_threads = ffi.cast("void(*)(int)", addresses[-2])
        context.omp_get_max_threads = ffi.cast("int(*)(void)", addresses[-1])
    return built


def _is_handle(arg: xo.Arg) -> bool:
    return not hasattr(arg.atype, "_dtype")


def context_of(holder: xt.Line | xt.Particles) -> Any:
    """Where a line or a beam lives. A line without a tracker will get its environment's last."""
    if isinstance(holder, xt.Line) and not holder._has_valid_tracker():
        return holder.env._last_context or xo.context_default
    return holder._context


def elements_of(line: xt.Line) -> dict[str, Any]:
    """The elements in the line by name, themselves and not views of them."""
    return {name: line._element_dict[name] for name in line.element_names}


def named(line: xt.Line, name: str) -> Any:
    """Whatever has this name in the line's environment: an element, a knob's value, or None."""
    if line.env._var_management is not None and name in line.vars:
        return line.vars[name]
    return line._element_dict.get(name)


def put_element(line: xt.Line, name: str, element: xt.BeamElement | None, index: int = 0) -> None:
    """Put a thin element before the one at `index`, in place of any of that name; None removes it.

    `Line.insert` goes by position, so it cannot choose between elements at the same s.
    """
    line.discard_tracker()
    names = list(line.element_names)
    before, after = ([n for n in part if n != name] for part in (names[:index], names[index:]))
    line.element_names = [*before, *([] if element is None else [name]), *after]
    if element is None:
        del line._element_dict[name]
    else:
        line._element_dict[name] = element


def copy_line(line: xt.Line, context: Any) -> xt.Line:
    """A copy without knobs. Unlike `Line.copy` it works after `optimize_for_tracking`."""
    elements = {name: each.copy(_context=context) for name, each in line._element_dict.items()}
    copy = xt.Line(elements=elements, element_names=list(line.element_names))
    copy.particle_ref = line.particle_ref.copy(_context=xo.context_default)
    copy.config.update(line.config)
    copy.env._last_context = context
    return copy


def single_particle_line(line: xt.Line) -> xt.Line:
    """The line as Twiss sees it, where collective elements are drifts, on a serial CPU."""
    if not is_serial(context_of(line)):
        line = copy_line(line, xo.context_default)
    ensure_tracker(line)
    return line._get_non_collective_line() if line.iscollective else line


def is_serial(context: Any) -> bool:
    return isinstance(context, xo.ContextCpu) and not context.openmp_enabled


def ensure_tracker(line: xt.Line) -> None:
    if not line._has_valid_tracker():
        line.build_tracker(compile=False)


def ensure_kernel(line: xt.Line) -> None:
    """Build the tracking kernel now, so that threads do not race to."""
    ensure_tracker(line)
    line.tracker.get_track_kernel_and_data_for_present_config()


def is_independent(line: xt.Line) -> bool:
    """Whether particles pass without acting on one another, on a record or on a shared clock."""
    recording = any(
        "Monitor" in cls.__name__ or cls.__name__.startswith("SyncTime")
        for cls in line.tracker.line_element_classes - {xt.MultiElementMonitor._XoStruct}
    ) or any(getattr(each, "io_buffer", None) is not None for each in line._elements)
    return not (
        recording or line.iscollective or line.enable_time_dependent_vars or line._needs_rng
    )


def particle_arrays(particles: xt.Particles) -> dict[str, np.ndarray]:
    """A copy on the host of every per-particle array, in the present order."""
    return {name: read(particles, name) for _, name in particles.per_particle_vars}


def read(particles: xt.Particles, name: str) -> np.ndarray:
    """A copy on the host of one per-particle array."""
    stored = getattr(particles._xobject, name).to_nplike()
    return np.array(particles._context.nparray_from_context_array(stored))


def write(particles: xt.Particles, arrays: dict[str, np.ndarray]) -> None:
    """Overwrite per-particle arrays as they stand, without xtrack deriving others from them."""
    for name, values in arrays.items():
        stored = getattr(particles._xobject, name).to_nplike()
        host = np.ascontiguousarray(values, stored.dtype)
        stored[:] = particles._context.nparray_to_context_array(host)


def particles_from_arrays(arrays: dict[str, np.ndarray], scalars: dict[str, Any]) -> xt.Particles:
    """The inverse of `particle_arrays` and `particle_scalars`, bit for bit."""
    particles = xt.Particles(p0c=1.0, _capacity=len(arrays["x"]))
    for name, value in scalars.items():
        setattr(particles._xobject, name, value)
    write(particles, arrays)
    recount(particles)
    return particles


def particle_scalars(particles: xt.Particles) -> dict[str, Any]:
    return {name: getattr(particles._xobject, name) for _, name in particles.scalar_vars}


def recount(particles: xt.Particles) -> None:
    """Move the living to the front, as the CPU trackers expect."""
    if isinstance(particles._context, xo.ContextCpu):
        particles.reorganize()


def on_host(particles: xt.Particles) -> xt.Particles:
    """A copy on the serial CPU."""
    copy = particles.copy(_context=xo.context_default)
    recount(copy)
    return copy


def advance_clock(line: xt.Line, particles: xt.Particles, num_turns: int) -> None:
    """Move the beam's shared clock on, as `Line.track` does."""
    ensure_tracker(line)
    line.tracker._prepare_particle_time_s_and_reference_turns(particles)
    line.tracker._advance_particle_time_s_and_reference_turns(particles, num_turns)
