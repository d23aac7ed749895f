"""`track`: what `Line.track` does, by the fastest path."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..backend.contexts import in_threads, thread_count
from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import BackendError, InputError, NlcoolError, one_line
from ..base.progress import progress_bar
from ..elements import CoolingDipole, OneTurnMap
from ..ring.cloud import Cloud
from ..ring.optics import by_id
from .kernels import ALIVE
from .recurrence import MapModel
from .swarm import Swarm

_LOST_ON_GLOBAL_APERTURE = -1
_WORTH_THREADS = 2_000_000
"""Passes of a particle through an element that repay splitting the beam."""

# Going from the kernel's state to (x, px) and back rounds. Remembering the state lets a run
# in several calls give the very bits of a run in one.
_last_states: WeakKeyDictionary[xt.Particles, Floats] = WeakKeyDictionary()


def track(
    line: xt.Line,
    particles: xt.Particles,
    num_turns: int = 1,
    *,
    threads: int | None = None,
    with_progress: bool = False,
) -> None:
    """Track the particles in place, with the result of `line.track(particles, num_turns=...)`.

    The one-turn map runs in a fused kernel, if the beam is horizontal only and arrives with
    the reference. Anything else goes through `Line.track`, on all cores where that is safe.

    Args:
        threads: For a serial CPU context. By default all cores. The result does not depend on it.
        with_progress: Show a progress bar.
    """
    if not (isinstance(line, xt.Line) and isinstance(particles, xt.Particles)):
        raise InputError("track takes an xt.Line and then xt.Particles")
    num_turns = checks.count("num_turns", num_turns, limits.MAX_TURNS, minimum=0)
    threads = thread_count(threads)
    chunk = max(1, num_turns // 100 if with_progress else num_turns)
    with progress_bar(with_progress) as report:
        for done in range(0, num_turns, chunk):
            turns = min(chunk, num_turns - done)
            if not _track_fused(line, particles, turns, threads):
                _track_elements(line, particles, turns, threads)
            report("Tracking", done + turns, num_turns, "")


def map_parameters(line: xt.Line) -> tuple[float, float, float, float] | None:
    """Tune, k₃, k₄ and aperture, if the line is one `OneTurnMap` after any cooling dipoles."""
    if not 0 < len(line.element_names) < 8 or not line.config.XTRACK_GLOBAL_XY_LIMIT:
        return None
    elements = lines.elements_of(line)
    *dipoles, ring = (elements[name] for name in line.element_names)
    if not isinstance(ring, OneTurnMap) or not all(isinstance(d, CoolingDipole) for d in dipoles):
        return None
    if abs(np.sin(2 * np.pi * ring.tune_x)) < 0.02:  # The recurrence would magnify rounding.
        return None
    return ring.tune_x, ring.sextupole, ring.octupole, line.config.XTRACK_GLOBAL_XY_LIMIT


def _track_fused(line: xt.Line, particles: xt.Particles, num_turns: int, threads: int) -> bool:
    """Track in the fused kernel, or return False if it cannot stand for `Line.track`."""
    parameters = map_parameters(line)
    unusual = line.enable_time_dependent_vars or line.skip_end_turn_actions
    if parameters is None or unusual or not line.reset_s_at_end_turn:
        return False
    elements = lines.elements_of(line)
    *dipoles, ring = (elements[name] for name in line.element_names)
    dipoles = [dipole for dipole in dipoles if dipole.enabled]
    slots = by_id(particles)
    alive = raw.read(particles, "state")[slots] > 0
    living = slots[alive]
    if not living.size or len(dipoles) > 1 or any(dipole.plane != "x" for dipole in dipoles):
        return False
    turn = int(raw.read(particles, "at_turn")[living[0]])
    expected = {"y": 0, "py": 0, "zeta": 0, "chi": 1, "at_element": 0, "at_turn": max(turn, 0)}
    if any(np.any(raw.read(particles, k)[living] != value) for k, value in expected.items()):
        return False

    model = MapModel(*parameters)
    arrays = {name: raw.read(particles, name) for name in ("x", "px")}
    cloud = Cloud.of(arrays["x"][living] - 1j * arrays["px"][living])
    if not np.isfinite(cloud.driven).all():
        return False
    state = model.enter(cloud)
    if (last := _last_states.get(particles)) is not None and last.shape == state.shape:
        state = np.where(model.leave(last, cloud, None, 0).driven == cloud.driven, last, state)
    start_turn, scale = (dipoles[0].start_turn, dipoles[0].scale) if dipoles else (0, 0.0)
    swarm = Swarm(
        model,
        [state],
        [dipole.drive for dipole in dipoles],
        context=lines.context_of(particles),
        threads=threads,
        turn=turn - start_turn,
        scale=scale * (dipoles[0].drive.beta ** -0.5 if dipoles else 0.0),
    )
    swarm.advance(num_turns)
    state, lost_turn = swarm.read()[0]

    lost = lost_turn != ALIVE
    driven = model.leave(state, cloud, None, 0).driven
    updates: dict[str, Any] = {"x": driven.real, "px": -driven.imag}
    updates["at_turn"] = np.where(lost, lost_turn + start_turn, turn + num_turns)
    updates["s"] = np.where(lost, ring.length, 0.0)
    updates["at_element"] = np.where(lost, len(line.element_names) - 1, 0)
    before = raw.read(particles, "state")[living]
    updates["state"] = np.where(lost, _LOST_ON_GLOBAL_APERTURE, before)
    for name, values in updates.items():
        array = raw.read(particles, name)
        array[living] = values
        raw.write(particles, {name: array})
    if lost.any():
        raw.recount(particles)
    lines.advance_clock(line, particles, num_turns)
    _last_states[particles] = state[:, ~lost]
    return True


def _track_elements(line: xt.Line, particles: xt.Particles, num_turns: int, threads: int) -> None:
    context = lines.context_of(line)
    try:
        lines.ensure_kernel(line)
    except NlcoolError:
        raise
    except Exception as error:  # Each driver has exception types of its own.
        raise BackendError(
            f"Xsuite cannot build this line's elements for {type(context).__name__} "
            f"({one_line(error)[:80]}); use the cpu context, or the fast model"
        ) from error
    living = np.flatnonzero(raw.read(particles, "state") > 0)
    work = len(living) * num_turns * len(line.element_names)
    splits = lines.is_serial(context) and lines.is_independent(line) and work > _WORTH_THREADS
    if not splits or min(threads, len(living)) == 1:
        line.track(particles, num_turns=num_turns)
        return
    arrays, scalars = raw.particle_arrays(particles), raw.particle_scalars(particles)
    shares = np.array_split(living, min(threads, len(living)))
    beams = [
        raw.particles_from_arrays({name: a[share] for name, a in arrays.items()}, scalars)
        for share in shares
    ]
    in_threads(lambda beam: line.track(beam, num_turns=num_turns), beams)
    for share, beam in zip(shares, beams, strict=True):
        for name, values in raw.particle_arrays(beam).items():
            arrays[name][share] = values
    raw.write(particles, arrays)
    raw.recount(particles)
    lines.advance_clock(line, particles, num_turns)
