"""The one-turn map with a horizontal beam, which has a far quicker kernel than any lattice."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..backend.kernels import ALIVE
from ..base.arrays import Floats
from ..lattice.kernel import obstacle
from ..ring.coordinates import Coordinates
from .batch import Batch
from .recurrence import MapModel, map_parameters

_LOST_ON_GLOBAL_APERTURE = -1

# Going from the kernel's state to (x, px) and back rounds. Remembering the state lets a run
# in several calls give the very bits of a run in one.
_last_states: WeakKeyDictionary[xt.Particles, Floats] = WeakKeyDictionary()


def is_planar(particles: xt.Particles) -> bool:
    flat = not any(raw.living(particles, name).any() for name in ("y", "py", "zeta"))
    return flat and bool(np.all(raw.living(particles, "chi") == 1))


def track_planar(line: xt.Line, particles: xt.Particles, num_turns: int, threads: int) -> bool:
    """Track in the map's kernel, or return False if it cannot stand for `Line.track`."""
    parameters = map_parameters(line)
    if parameters is None or line.skip_end_turn_actions or not line.reset_s_at_end_turn:
        return False
    *dipoles, ring = (lines.element(line, name) for name in line.element_names)
    dipoles = [dipole for dipole in dipoles if getattr(dipole, "enabled", False)]
    if len(dipoles) > 1 or any(dipole.plane != "x" for dipole in dipoles):
        return False
    if obstacle(particles) or not is_planar(particles):
        return False
    slots = raw.by_id(particles)
    living = slots[raw.read(particles, "state")[slots] > 0]
    x, px, turns, states = (raw.read(particles, k)[living] for k in ("x", "px", "at_turn", "state"))
    normalised, turn = Coordinates.of(x - 1j * px), int(turns[0])
    if not np.isfinite(normalised.driven).all():
        return False

    model = MapModel(*parameters)
    state = model.enter(normalised)
    if (last := _last_states.get(particles)) is not None and last.shape == state.shape:
        state = np.where(
            model.leave(last, normalised, None, 0).driven == normalised.driven, last, state
        )
    start_turn, scale = (dipoles[0].start_turn, dipoles[0].scale) if dipoles else (0, 0.0)
    batch = Batch(
        model,
        [state],
        [dipole.drive for dipole in dipoles],
        context=lines.context_of(particles),
        threads=threads,
        turn=turn - start_turn,
        scale=scale * (dipoles[0].drive.beta ** -0.5 if dipoles else 0.0),
    )
    batch.advance(num_turns)
    state, lost_turn = batch.read()[0]

    lost = lost_turn != ALIVE
    driven = model.leave(state, normalised, None, 0).driven
    updates: dict[str, Any] = {"x": driven.real, "px": -driven.imag}
    updates["at_turn"] = np.where(lost, lost_turn + start_turn, turn + num_turns)
    updates["s"] = np.where(lost, ring.length, 0.0)
    updates["at_element"] = np.where(lost, len(line.element_names) - 1, 0)
    updates["state"] = np.where(lost, _LOST_ON_GLOBAL_APERTURE, states)
    raw.update(particles, living, updates)
    _last_states[particles] = state[:, ~lost]
    return True
