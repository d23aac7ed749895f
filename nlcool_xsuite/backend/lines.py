"""What a line knows and does not say in public: its context, its tracker and its clock."""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import xobjects as xo
import xtrack as xt

T = TypeVar("T")

_MOST_RECALLED = 2**15
_OF_THE_ORBIT = r"method|delta|zeta0|co_|steps_|matrix_|symplectify|radiation_method|.*t_rev"
"""The Twiss defaults that help to find the optics. Others would change the table's rows."""


def context_of(holder: xt.Line | xt.Particles) -> Any:
    """Where a line or a beam lives. A line without a tracker will get its environment's last."""
    if isinstance(holder, xt.Line) and not holder._has_valid_tracker():
        return holder.env._last_context or xo.context_default
    return holder._context


def is_serial(context: Any) -> bool:
    return isinstance(context, xo.ContextCpu) and not context.openmp_enabled


def elements_of(line: xt.Line) -> dict[str, Any]:
    """The elements in the line by name: themselves, and neither views nor replicas of them."""
    return {name: element(line, name) for name in dict.fromkeys(line.element_names)}


def element(line: xt.Line, name: str) -> Any:
    found = line.element_dict[name]
    return found.resolve(line.element_dict) if isinstance(found, xt.Replica) else found


def once_for_equals(work: Callable[[Any], T]) -> Callable[[Any], T]:
    """For a slow function of an element's own fields. A ring has thousands that are alike."""
    known: dict[tuple[type, bytes], T] = {}

    @wraps(work)
    def recalled(element: Any) -> T:
        struct = element._xobject
        key = type(element), bytes(struct._buffer.to_bytearray(struct._offset, struct._size))
        if (found := known.get(key)) is None:
            if len(known) > _MOST_RECALLED:
                known.clear()
            found = known[key] = work(element)
        return found

    return recalled


def has_knobs(line: xt.Line) -> bool:
    """False after `optimize_for_tracking`."""
    return line.env._var_management is not None


def is_taken(line: xt.Line, name: str) -> bool:
    """Whether the line's environment has an element, a line or a knob of this name."""
    is_knob = has_knobs(line) and name in line.vars
    return is_knob or name in line.element_dict or name in line.env.lines


def siblings(line: xt.Line) -> list[xt.Line]:
    """The other lines that share its elements and knobs."""
    return [other for other in line.env._lines_weakrefs if other is not line]


def assemble(
    like: xt.Line, elements: dict[str, Any], names: list[str], context: Any, with_knobs: bool
) -> xt.Line:
    """A line of these elements in an environment of its own, with the settings of `like`."""
    knobs = like.env._var_management_to_dict() if with_knobs and has_knobs(like) else None
    particles = {name: each.copy() for name, each in like.env._particles.items()}
    env = xt.Environment(element_dict=elements, _var_management_dct=knobs, particles=particles)
    env._last_context = context
    line = xt.Line(env=env, element_names=names)
    if like.particle_ref is not None:
        line.particle_ref = like.particle_ref.copy(_context=xo.context_default)
    line.metadata = dict(like.metadata)
    line.config.clear()
    line.config.update(like.config)
    defaults = {key: x for key, x in like.twiss_default.items() if re.match(_OF_THE_ORBIT, key)}
    line._extra_config.update(like._extra_config, twiss_default=defaults)
    line._extra_config["_t_last_update_time_dependent_vars"] = None
    if line.energy_program is not None:
        line.energy_program.line = line
    return line


def rename_all(line: xt.Line, names: list[str]) -> None:
    """Make these the line's elements, in this order."""
    line.discard_tracker()
    line.element_names, line.composer = names, None
    line._element_names_before_slicing = line._line_before_slicing_cache = None


def expression_of(line: xt.Line, name: str, field: str) -> Any:
    """What drives an element's field, or None."""
    return getattr(line.element_refs[name], field)._expr if has_knobs(line) else None


def is_formula(field: Any) -> bool:
    return hasattr(field, "_get_value")


def value_of(field: Any) -> Any:
    return field._get_value() if is_formula(field) else field


def knob_reaches(line: xt.Line, knob: str) -> bool:
    """Whether any of the line's elements follows this knob."""
    targets = {str(each) for each in line.vars[knob]._find_dependant_targets()}
    return any(f"element_refs[{name!r}]" in targets for name in owners(line))


def owners(line: xt.Line) -> set[str]:
    """The line's elements, and those from which its slices and replicas take their fields."""
    found = {*line.element_names}
    for name in line.element_names:
        while name := getattr(line.element_dict[name], "parent_name", None):
            found.add(name)
    return found


def radiation_model(line: xt.Line) -> str | None:
    return line._radiation_model


def track_flags(line: xt.Line) -> dict[str, bool]:
    """Those that are raised."""
    flags = line.tracker.track_flags.flags if line._has_valid_tracker() else {}
    return {name: True for name, is_raised in flags.items() if is_raised}


@contextmanager
def flag_raised(line: xt.Line, flag: str) -> Iterator[None]:
    """Within the block, the line tracks with this one of xtrack's flags."""
    ensure_tracker(line)
    flags = line.tracker.track_flags
    before = getattr(flags, flag)
    setattr(flags, flag, True)
    try:
        yield
    finally:
        setattr(flags, flag, before)


def fingerprint(line: xt.Line) -> bytes:
    """Changes with any value of any element, for as long as the line keeps its tracker."""
    ensure_tracker(line)
    buffer = line._buffer
    digest = hashlib.sha1(buffer.to_bytearray(0, buffer.capacity), usedforsecurity=False)
    digest.update(repr((sorted(line.config.items()), track_flags(line))).encode())
    return digest.digest()


def ensure_tracker(line: xt.Line) -> None:
    if not line._has_valid_tracker():
        line.build_tracker(compile=False)


def ensure_kernel(line: xt.Line) -> None:
    """Build the tracking kernel now, so that threads do not race to."""
    ensure_tracker(line)
    line.tracker.get_track_kernel_and_data_for_present_config()


def is_monitor(element: Any) -> bool:
    return any("Monitor" in cls.__name__ for cls in type(element).__mro__)


def is_collimator(element: Any) -> bool:
    """One of xcoll's, which loses every particle until it is switched on."""
    return hasattr(element, "enable_scattering")


def is_collective(element: Any) -> bool:
    return getattr(element, "iscollective", True)


def is_independent(line: xt.Line) -> bool:
    """Whether particles pass without acting on one another, on a record or on a shared clock."""
    shared = any(
        is_monitor(each)
        or type(each).__name__.startswith("SyncTime")
        or getattr(each, "io_buffer", None) is not None
        for each in elements_of(line).values()
    )
    return not (shared or line.iscollective or line.enable_time_dependent_vars or line._needs_rng)


def advance_clock(line: xt.Line, particles: xt.Particles, first_turn: int, num_turns: int) -> None:
    """Move the beam's shared clock on, as `Line.track` does where Xsuite has such a clock."""
    ensure_tracker(line)
    if hasattr(line.tracker, "_advance_particle_time_s_and_reference_turns"):
        if np.isnan(particles.reference_turns):
            particles.reference_turns = first_turn
        line.tracker._prepare_particle_time_s_and_reference_turns(particles)
        line.tracker._advance_particle_time_s_and_reference_turns(particles, num_turns)
