"""From a waveform's values on every turn to a drive that gives exactly those."""

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import InputError
from .mapping import Drive
from .schedule import Schedule

_PLAIN = {"tune": 0.0, "omega2": 8 * np.pi, "beta": (2 * np.pi) ** 2}
"""In these terms λ is the drive's tune, and −μ its amplitude."""
_ROUNDING, _LARGEST_SLIP = 1e-11, 0.01
"""[cycles] by which the phase may gain on the tune in a turn: unnoticed, and at all."""
_LONGEST_SPAN = 64
_KICK_TOLERANCE = 0.02
"""Of the peak."""


def drive_through(
    amplitudes: Floats, tunes: Floats, phases: Floats | None, kicks: Floats | None
) -> Drive:
    """Without phases it starts at 0, or at π if the kicks say so. Kicks are only checked."""
    advances = (tunes[1:] + tunes[:-1]) / 2
    if phases is None:
        phases = 2 * np.pi * np.append(0, np.cumsum(advances % 1) % 1)
        phases += np.pi * (kicks is not None and kicks @ (amplitudes * np.cos(phases)) < 0)
    if kicks is not None:
        misses = np.abs(kicks - amplitudes * np.cos(phases))
        if misses.max() > _KICK_TOLERANCE * np.abs(amplitudes).max():
            raise InputError(
                f"in row {misses.argmax() + 1:,}, kick_rad is not amplitude_rad times the cosine "
                "of the phase; if you changed one of them, remove the column kick_rad"
            )
    slips = np.diff(phases) / (2 * np.pi) - advances
    reversals = np.round(2 * slips)
    slips -= reversals / 2
    if np.abs(slips).max() > _LARGEST_SLIP:
        raise InputError(
            f"after row {np.abs(slips).argmax() + 1:,}, phase_rad does not advance by 2π times "
            "drive_tune; mend it, or remove phase_rad and kick_rad to have the phase worked out"
        )
    amplitudes = amplitudes * (-1) ** np.append(0, np.cumsum(reversals) % 2)
    # The last turn lasts until the next would begin.
    curves = np.array([np.append(each, 2 * each[-1] - each[-2]) for each in (tunes, amplitudes)])
    curves[:, -1] = np.clip(curves[:, -1], curves[:, :-1].min(axis=1), curves[:, :-1].max(axis=1))
    turns, bends = np.arange(curves.shape[1]), np.abs(np.diff(curves, 2))
    is_knot = np.pad((bends > 4e-15 * np.abs(curves).max(axis=1)[:, None]).any(axis=0), 1)
    # Where the phase slips, a knot between two turns bends the tune by what makes up for it.
    slipping = np.flatnonzero(np.abs(slips) > _ROUNDING)
    is_knot[np.r_[turns[::_LONGEST_SPAN], -1, slipping, slipping + 1]] = True
    knots = np.union1d(turns[is_knot], slipping + 0.5)
    tunes, amplitudes = (np.interp(knots, turns, curve) for curve in curves)
    tunes[knots % 1 > 0] += 2 * slips[slipping]
    pulse = Schedule(tunes, -amplitudes, turns=knots, origin={"kind": "waveform"}, phase=phases[0])
    return Drive(pulse, **_PLAIN)
