"""The RF of a line, as one turn of tracking shows it."""

import numpy as np
import xpart as xp
import xtrack as xt

from ..backend import raw

_OFFSETS = 1e-4 * 2.0 ** np.arange(25)
"""[m], each twice the last."""


def has_rf(line: xt.Line) -> bool:
    """Whether a particle's energy after a turn depends on when it arrives."""
    probes = xp.build_particles(particle_ref=line.particle_ref.copy(), zeta=[0.0, 1e-3])
    line.track(probes)
    return bool(np.all(probes.state > 0) and probes.delta[0] != probes.delta[1])


def rf_wavenumber(line: xt.Line, orbit: xt.Particles) -> float:
    """k [1/m] of the sine that the energy gain follows about this orbit. Zero if it is linear."""
    probes = xp.build_particles(
        particle_ref=orbit.copy(), mode="shift", zeta=np.append(_OFFSETS, -_OFFSETS)
    )
    line.track(probes)
    gains = np.where(raw.read(probes, "state") > 0, raw.read(probes, "pzeta"), np.nan)
    odd = np.subtract(*gains[raw.by_id(probes)].reshape(2, -1))
    with np.errstate(invalid="ignore", divide="ignore"):
        cosines = odd[1:] / odd[:-1] / 2  # sin 2a = 2 sin a cos a
    for offset, cosine in zip(_OFFSETS, cosines, strict=False):
        if cosine < 0.95:
            return float(np.arccos(max(cosine, -1)) / offset)
    return 0.0
