"""`Line.track` is the authority: a table is used only once it has been seen to agree."""

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend import raw
from ..base.progress import stage
from ..elements import CoolingDipole
from . import kernel
from .operations import Unfused
from .table import Table

_TURNS = 3
_PROBES = 8
_TOLERANCE = 1e-9


@stage("Checking the fused kernel")
def checked_table(line: xt.Line, beam: xt.Particles | None = None) -> Table:
    """The table of a private line on the CPU. `Unfused` says why it may not be used.

    Args:
        beam: Gives the probes their species. By default the line's reference particle does.
    """
    table = Table.of(line)
    probes = _probes(line, line.particle_ref if beam is None else beam)
    ours, theirs = probes.copy(), probes.copy()
    kernel.track(table, ours, _TURNS, threads=1)
    line.track(theirs, num_turns=_TURNS)
    found, expected = (
        {name: raw.read(each, name)[raw.by_id(each)] for name in (*kernel.STATES, "state")}
        for each in (ours, theirs)
    )
    if np.any(found["state"] != expected["state"]):
        raise Unfused("whatever makes it lose other particles than Line.track")
    for name in kernel.STATES[:6]:
        size = max(np.abs(np.nan_to_num(expected[name])).max(), 1e-2 if name == "zeta" else 1e-4)
        miss = np.abs(found[name] - expected[name])[expected["state"] > 0].max(initial=0) / size
        if not miss <= _TOLERANCE:
            raise Unfused(f"whatever makes its {name} differ from Line.track's by {miss:.0e}")
    return table


def _probes(line: xt.Line, like: xt.Particles) -> xt.Particles:
    """From far inside any aperture to a few millimetres, at the height of the drive."""
    like = like.copy(_context=xo.context_default)
    sizes = np.outer([2e-3, 5e-5, 2e-3, 5e-5, 0.1, 3e-4], np.geomspace(0.02, 1, _PROBES))
    values = sizes * np.random.default_rng(0).uniform(-1, 1, sizes.shape)
    turn = 0
    for dipole in line.element_dict.values():
        if isinstance(dipole, CoolingDipole):
            turns, _, mus = dipole.schedule.knots
            turn = max(0, int(dipole.start_turn + turns[np.abs(mus).argmax()]) - 1)
    coordinates = dict(zip(kernel.STATES, values, strict=False))
    return xt.Particles(mass0=like.mass0, q0=like.q0, p0c=like.p0c[0], at_turn=turn, **coordinates)
