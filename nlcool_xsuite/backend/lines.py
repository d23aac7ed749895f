"""What a line knows and does not say in public: its context, its tracker and its clock."""

from typing import Any

import xobjects as xo
import xtrack as xt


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


def advance_clock(line: xt.Line, particles: xt.Particles, num_turns: int) -> None:
    """Move the beam's shared clock on, as `Line.track` does."""
    ensure_tracker(line)
    line.tracker._prepare_particle_time_s_and_reference_turns(particles)
    line.tracker._advance_particle_time_s_and_reference_turns(particles, num_turns)
