"""Space charge in the driven plane alone, averaged over the other, for the resonant model."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtri

from ..base.arrays import Floats
from .charge import Charge, Sizes

NODES, _SLICES = 64, 8
"""As in watched.h."""
_SLICE = 6 / (_SLICES - 1)
"""Its length, in σ of the bunch."""
_NORMAL = ndtri((np.arange(32) + 0.5) / 32)


class Projected(NamedTuple):
    spacing: float
    """Of the nodes [√m]."""
    per_zeta: float
    """Slices in a metre, or none in a coasting beam."""
    kicks: Floats
    """[√m] in a turn, by the nodes between a witness and a slice that holds all the charge."""

    @staticmethod
    def of(charge: Charge, sizes: Sizes, widest: float, circumference: float | None) -> "Projected":
        """The nodes reach ± `widest` [√m]. Only a coasting beam is given its circumference."""
        spacing = 2 * widest / (NODES - 1)
        lags, fields = spacing * np.arange(1 - NODES, NODES)[:, None], []
        for own, other, dispersion, rise in charge.places:
            apart = own * lags + 2**0.5 * dispersion * sizes.spread * _NORMAL
            height = 2**0.5 * np.hypot(other * sizes.emittances[1] ** 0.5, rise * sizes.spread)
            height = max(height, own * spacing / 2)
            field = np.sign(apart) * erfcx(np.abs(apart) / (2**0.5 * height)) / height
            fields.append(own * np.sqrt(np.pi / 2) * field.mean(axis=1))
        # Sharing between slices lengthens a bunch. A coasting beam sits between two of them.
        length = _SLICE * sizes.length / np.sqrt(1 + _SLICE**2 / 6)
        length, per_zeta = (
            (circumference / 2, 0.0) if circumference else (length, 1 / (_SLICE * sizes.length))
        )
        strength = charge.perveance * charge.intensity / length
        return Projected(spacing, per_zeta, strength * np.mean(fields, axis=0))

    def scaled(self, unit: float, step: float) -> Floats:
        """For the kernel, whose amplitudes are in this unit [√m] and whose step is in turns."""
        return np.r_[unit / self.spacing, self.per_zeta, self.kicks * step / unit]
