"""The linear optics of a line, and Xsuite's normalised coordinates."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xpart as xp
import xtrack as xt

from ..backend import raw
from ..base import checks
from ..base.arrays import Floats
from ..base.exceptions import CoolingError, NlcoolError, one_line
from ..base.progress import stage
from .bucket import Bucket
from .coordinates import Coordinates, surviving_mean
from .guards import check_at_start
from .measurement_copy import measurement_copy
from .rf import has_rf, voltage_of

COORDINATES = ("x", "px", "y", "py", "zeta", "pzeta")


class Longitudinal(NamedTuple):
    """How a particle off momentum moves, to the order that the reduced models keep."""

    chromaticity: float
    second_chromaticity: float
    """d²Q/dδ²."""
    slip_factor: float
    synchrotron_tune: float
    """At small amplitude. It is zero in a bucket with a flat floor too."""

    def seen_chromaticity(self, cycles_per_turn: float) -> float:
        """Against a signal of this frequency, whose phase slips as the particle slips in time."""
        return self.chromaticity - cycles_per_turn * self.slip_factor


class Optics:
    """One Twiss of a measurement copy. With RF it is 6D, unless the bucket's floor is flat."""

    @stage("Finding the optics")
    def __init__(self, line: xt.Line, plane: str = "x", *, chromatic: bool = False) -> None:
        self.line, self.plane = line, checks.plane(plane)
        self._mode, self.bunched = "xy".index(plane), has_rf(line)
        self.bucket: Bucket | None = None
        """None with no RF, or with a linear one."""
        self._is_6d, refusal = self.bunched, None
        if self.bunched:
            for key in ("delta0", "zeta0"):  # The RF decides these.
                line.twiss_default.pop(key, None)
            try:
                self._measure(chromatic)
            except CoolingError as error:
                refusal = error
        if not self.bunched or refusal or not self._is_6d:
            self._is_6d = False
            self._measure(chromatic)
            if refusal and (self.bucket is None or self.bucket.is_harmonic):
                raise refusal

    @staticmethod
    def of(line: xt.Line, plane: str = "x") -> "Optics":
        """Of a user's line, which it copies."""
        return Optics(measurement_copy(line), checks.plane(plane))

    @property
    def tunes(self) -> tuple[float, float]:
        """The full tunes of the driven mode and of the other."""
        both = float(self.twiss.qx), float(self.twiss.qy)
        return both[self._mode], both[1 - self._mode]

    @property
    def tune(self) -> float:
        """The fractional tune of the driven mode."""
        return self.tunes[0] % 1

    @property
    def has_length(self) -> bool:
        return bool(self.twiss.s[-1])

    @property
    def circumference(self) -> float:
        """[m]. A line of maps may have no length, and then counts as 1 m."""
        return float(self.twiss.s[-1]) or 1.0

    @property
    def lag(self) -> float:
        """The share of a turn by which the closed orbit falls behind the reference in each.

        Only without RF, and with an orbit that is off centre, is there any.
        """
        lag = float(self.twiss.zeta[0] - self.twiss.zeta[-1]) / self.circumference
        return 0.0 if self.bunched else lag

    def tune_offset(self, sideband: int) -> float:
        """What a drive must add to its tune to keep step with an orbit that lags."""
        offset = -(sideband + self.tune) * self.lag / (1 + self.lag)
        return offset if abs(offset) > 1e-8 else 0.0  # Less is only the noise of the Twiss.

    def beta(self, index: int, plane: str | None = None) -> float:
        """A mode's β [m] in its own plane, by default the driven one, at an element's entry."""
        row = 2 * "xy".index(plane or self.plane)
        return float(np.sum(self.twiss.W_matrix[index, row, row : row + 2] ** 2))

    def orbit(self, index: int) -> float:
        """The closed orbit [m] in the kicked plane."""
        return float(self.twiss[self.plane][index])

    def excursion(self, normalised: Coordinates, index: int) -> Floats:
        """What betatron motion adds to the orbit [m], for a beam at the entry of this element."""
        x, y = (normalised.driven, normalised.other)[:: 1 - 2 * self._mode]
        row = self.twiss.W_matrix[index, 2 * self._mode]
        return row[0] * x.real - row[1] * x.imag + row[2] * y.real - row[3] * y.imag

    def dispersion(self, index: int) -> float:
        """[m], in the kicked plane."""
        return float(self.twiss[f"d{self.plane}"][index])

    def phase_advance(self, index: int) -> float:
        """From the start of the line to the entry of this element [rad]."""
        return 2 * np.pi * float(self.twiss[f"mu{self.plane}"][index])

    @cached_property
    def longitudinal(self) -> Longitudinal:
        twiss = self.chromatic_twiss
        return Longitudinal(
            float(twiss[f"dq{self.plane}"]),
            float(twiss[f"ddq{self.plane}"]),
            float(np.nan_to_num(twiss.slip_factor)),
            abs(float(twiss.qs)) if self._is_6d else 0.0,
        )

    @cached_property
    def chromatic_twiss(self) -> xt.TwissTable:
        return self.twiss if "ddqx" in self.twiss.keys() else self._run_twiss(chrom=True)  # noqa: SIM118

    def momentum_swing(self, zeta: Floats, pzeta: Floats) -> Floats:
        """The largest |pζ| that each particle reaches."""
        if self.bucket:
            return np.sqrt(2 * self.bucket.energies(zeta, pzeta))
        length, height = np.linalg.norm(self.twiss.W_matrix[0, 4:, 4:], axis=1)
        return np.hypot(pzeta, zeta * height / length) if self.bunched else np.abs(pzeta)

    def matched_bunch(self, momentum_spread: float, normal: Floats) -> tuple[Floats, Floats]:
        """ζ and pζ of a stationary bunch, from two rows of normal deviates."""
        block = self.twiss.W_matrix[0, 4:, 4:] if self._is_6d else np.eye(2)
        length, height = np.linalg.norm(block, axis=1)
        if self.bucket:
            zeta, pzeta, held = self.bucket.bunch(momentum_spread, normal)
            if held < 0.99 * momentum_spread:
                warnings.warn(
                    f"the RF bucket holds a momentum spread of only {held:.1e}, and the bunch was "
                    "cut to that; raise the voltage for more",
                    stacklevel=1,
                )
            points = np.array([zeta / length, pzeta / height])
        else:
            points = normal * momentum_spread / height
        zeta, pzeta = block @ points  # Away from the cavities, the bunch is sheared.
        return zeta, pzeta

    def normalise(self, particles: xt.Particles, index: int = 0) -> Coordinates:
        """Particles at the entry of an element, by rising `particle_id`. Lost ones are NaN."""
        order = raw.by_id(particles)
        coordinates = np.array([raw.read(particles, name)[order] for name in COORDINATES])
        coordinates[:, raw.read(particles, "state")[order] <= 0] = np.nan
        return self.normalised(coordinates, index)._replace(
            weight=raw.read(particles, "weight")[order]
        )

    def normalised(self, coordinates: Floats, index: int = 0) -> Coordinates:
        """From an array whose first axis runs over `COORDINATES`."""
        orbit = [self.twiss[name][index] for name in COORDINATES[:-1]]
        orbit.append(self.twiss.ptau[index] / self.twiss.beta0)
        offsets = coordinates.T - orbit
        zeta, pzeta = offsets.T[4:].copy()
        offsets.T[4] -= self._whole_buckets(zeta)
        normal = (offsets @ np.linalg.inv(self.twiss.W_matrix[index]).T).T
        modes = normal[0:4:2] - 1j * normal[1:4:2]
        return Coordinates(
            modes[self._mode], modes[1 - self._mode], zeta, pzeta, np.ones(zeta.shape)
        )

    def particles(self, normalised: Coordinates, context: Any = None) -> xt.Particles:
        """The inverse of `normalise`, at the start of the line."""
        horizontal, vertical = (normalised.driven, normalised.other)[:: 1 - 2 * self._mode]
        orbit, away = self.twiss.particle_on_co, self._whole_buckets(normalised.zeta)
        particles = xp.build_particles(
            particle_on_co=orbit,
            W_matrix=self.twiss.W_matrix[0],
            x_norm=horizontal.real,
            px_norm=-horizontal.imag,
            y_norm=vertical.real,
            py_norm=-vertical.imag,
            zeta=orbit.zeta[0] + normalised.zeta - away,
            pzeta=orbit.pzeta[0] + normalised.pzeta,
        )
        raw.write(particles, {"weight": normalised.weight, "zeta": particles.zeta + away})
        return particles if context is None else particles.copy(_context=context)

    def _whole_buckets(self, zeta: Floats) -> Floats:
        """The part of ζ that the RF cannot see. The linear modes would take it for an action."""
        return self.bucket.whole(zeta) if self.bucket else np.zeros(np.shape(zeta))

    def _measure(self, chromatic: bool) -> None:
        self.twiss = self._run_twiss(chromatic)
        if self.bunched and (voltage := voltage_of(self.line, self.twiss.particle_on_co)):
            self.bucket = Bucket.of(voltage, -self.twiss.slip_factor * self.circumference)
            self._is_6d &= self.bucket.is_harmonic

    def _run_twiss(self, chrom: bool) -> xt.TwissTable:
        method = "6d" if self._is_6d else "4d"
        try:
            with xo.settings.override(print_mode="suppress"):
                return self.line.twiss(method=method, chrom=chrom, strengths=False, reverse=False)
        except NlcoolError:
            raise
        except Exception as error:  # xtrack reports unstable optics in many ways.
            raise CoolingError(
                f"the ring has no stable {method} optics ({one_line(error)}); "
                "check that its strengths are loaded and that line.twiss() works"
            ) from error


def mean_action(line: xt.Line, particles: xt.Particles, plane: str = "x") -> float:
    """The mean linear action of the surviving particles, which is their geometric emittance.

    It is taken about the closed orbit, with dispersion and coupling removed, and it honours the
    particles' weights.

    Args:
        line: The ring, with a reference particle.
        particles: At the start of the line.
        plane: "x" (the default) or "y".

    Returns:
        The action [m], or NaN if all are lost.
    """
    check_at_start(particles)
    normalised = Optics.of(line, plane).normalise(particles)
    return surviving_mean(normalised.actions, normalised.weight)
