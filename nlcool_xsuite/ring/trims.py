"""Small quadrupole, sextupole and octupole trims that bring a sliced ring back to the thick one."""

from dataclasses import dataclass

import numpy as np
import xtrack as xt

from ..base.arrays import Floats
from .coordinates import Coordinates, linear_action
from .motion import Motion, orbit_tunes, window
from .optics import Optics

TUNE_BOUND, CHROMATICITY_BOUND, BETA_BOUND, DETUNING_BOUND = 1e-5, 0.1, 0.01, 0.03

_MARGIN = 0.2
"""Trimming goes on until the misses are this share of their bounds."""
_ROUNDS = 25
"""On an orbit far off centre, the tunes take five rounds to settle after each octupole's step."""
_TURNS = 256
_AMPLITUDE = 5e-3
"""[m] at the mean β, where the detuning is compared unless the beam's action is known."""


@dataclass(frozen=True)
class Parameters:
    """What slicing must keep. Each array runs over x and y."""

    tunes: Floats
    chromaticities: Floats
    betas: Floats
    """At the dipole."""
    detunings: Floats | None
    """det_xx, det_yy and det_xy, as secants to `action`. None if no regular orbit gives them.

    det_xy alone is NaN where coupling hides it.
    """
    action: float

    @staticmethod
    def of(optics: Optics, index: int, action: float | None) -> "Parameters":
        """Of the thick ring, at the largest action up to this one where motion is regular."""
        motion, twiss = Motion(optics), optics.twiss
        action = action or _AMPLITUDE**2 / (2 * max(twiss.betx.mean(), twiss.bety.mean()))
        for _ in range(4):
            if (detunings := _detunings(motion, action)) is not None:
                break
            action /= 5
        return Parameters(*_linear(optics, index), detunings, action)

    def misses(self, other: "Parameters") -> dict[str, tuple[float, float]]:
        """By name, how far the other is off, and the bound on that."""
        found = {}
        for mode, plane in enumerate("xy"):
            chromatic = other.chromaticities[mode] - self.chromaticities[mode]
            found[f"Q{plane}"] = _wrapped(other.tunes - self.tunes)[mode], TUNE_BOUND
            found[f"Q′{plane}"] = chromatic, CHROMATICITY_BOUND
            found[f"β{plane}"] = other.betas[mode] / self.betas[mode] - 1, BETA_BOUND
            if self.detunings is not None:
                theirs = np.nan if other.detunings is None else other.detunings[mode]
                found[f"Ω₂{plane}"] = (
                    (theirs - self.detunings[mode]) / self.sizes[mode],
                    DETUNING_BOUND,
                )
        return found

    @property
    def sizes(self) -> Floats:
        """Of the detunings, but no less than what the tracking can resolve."""
        own = np.zeros(3) if self.detunings is None else np.abs(self.detunings)
        return np.maximum([*own[:2], np.nanmax(own)], 1e-8 / self.action)


def trim(
    copied: xt.Line, trims: list[str], index: int, wanted: Parameters
) -> tuple[Parameters, Optics]:
    """Set the trims of a measurement copy in place, and return what comes of it."""
    is_trim = set(trims)
    sites = [number for number, name in enumerate(copied.element_names) if name in is_trim]
    for left in reversed(range(_ROUNDS)):
        optics = Optics(copied, chromatic=True)
        tunes, chromaticities, betas = _linear(optics, index)
        # By order of the trim: the misses, and their bounds.
        misses: dict[int, tuple[Floats, Floats | float]] = {
            1: (_wrapped(wanted.tunes - tunes), TUNE_BOUND),
            2: (wanted.chromaticities - chromaticities, CHROMATICITY_BOUND),
        }
        is_near = all(np.abs(miss).max() < 5 * bound for miss, bound in misses.values())
        detunings = None
        if wanted.detunings is not None and (is_near or not left or not trims):
            detunings = _detunings(Motion(optics), wanted.action, must_be_regular=False)
            if detunings is not None:
                misses[3] = (
                    np.nan_to_num(wanted.detunings - detunings),
                    DETUNING_BOUND * wanted.sizes,
                )
        due = [order for order, (m, bound) in misses.items() if np.any(abs(m) > _MARGIN * bound)]
        if not (due and left and trims):
            break
        for order in due:
            response = _response(optics.twiss, sites, order)
            steps = np.linalg.lstsq(response, misses[order][0], rcond=1e-3)[0]
            for name, step in zip(trims, steps, strict=True):
                copied.element_dict[name].knl[order] += step
    return Parameters(tunes, chromaticities, betas, detunings, wanted.action), optics


def _linear(optics: Optics, index: int) -> tuple[Floats, Floats, Floats]:
    twiss = optics.chromatic_twiss
    betas = [optics.beta(index, plane) for plane in "xy"]
    return np.array([twiss.qx, twiss.qy]), np.array([twiss.dqx, twiss.dqy]), np.array(betas)


def _detunings(motion: Motion, action: float, must_be_regular: bool = True) -> Floats | None:
    """From three orbits: a small one, one that is large in x, and one that is large in y."""
    small, large = np.sqrt(2 * action * np.array([1e-4, 1.0]))
    orbits = motion.orbits(Coordinates.of([small, large, small], [small, small, large]), _TURNS)
    if not np.isfinite(orbits.driven).all():
        return None
    x, y = orbits.driven, orbits.other
    qx, qy = motion.optics.tunes

    def secants(part: slice) -> Floats:
        tunes_x, tunes_y = orbit_tunes(x[part, :2], qx % 1), orbit_tunes(y[part, ::2], qy % 1)
        jx, jy = (window(len(x[part])) @ linear_action(mode[part]) for mode in (x[:, 1], y[:, 2]))
        # The small mode of a large orbit can be swamped by what the large one forces on it.
        cross = orbit_tunes(y[part, 1], qy % 1) - tunes_y[0]
        cross = cross if np.ptp(np.abs(y[:, 1])) < np.abs(y[:, 1]).mean() else np.nan
        return np.array([np.diff(tunes_x)[0] / jx, np.diff(tunes_y)[0] / jy, cross / jx])

    whole, most = secants(slice(None)), secants(slice(_TURNS // 4, None))
    is_regular = np.all(np.abs(whole - most)[:2] < 0.005 * np.abs(whole[:2]) + 1e-9 / action)
    return whole if is_regular or not must_be_regular else None


def _response(twiss: xt.TwissTable, sites: list[int], order: int) -> Floats:
    """First-order theory: what a unit of knl[order] at each site does."""
    squares = twiss.W_matrix[sites, 0:4:2, :4].reshape(-1, 2, 2, 2) ** 2
    (xx, xy), (yx, yy) = squares.sum(axis=3).transpose(1, 2, 0)  # β by plane, then by mode.
    if order == 3:
        return np.array([xx**2 + yx**2, yy**2 + xy**2, -2 * xx * yy]) / (16 * np.pi)
    return np.array([xx - yx, xy - yy]) * (twiss.dx[sites] if order == 2 else 1) / (4 * np.pi)


def _wrapped(tunes: Floats) -> Floats:
    return (tunes + 0.5) % 1 - 0.5
