"""The linear optics of a line, and its free motion, in Xsuite's normalised coordinates."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xpart as xp
import xtrack as xt

from ..backend import lines, raw
from ..base import checks
from ..base.arrays import Floats
from ..base.exceptions import CoolingError, InputError, NlcoolError, one_line
from ..elements import CoolingDipole
from .cloud import Cloud

_COORDINATES = ("x", "px", "y", "py", "zeta", "pzeta")


class Longitudinal(NamedTuple):
    """How a particle off momentum moves, to the order that the fast model keeps."""

    chromaticity: float
    second_chromaticity: float
    """d²Q/dδ²."""
    slip_factor: float
    synchrotron_tune: float

    def seen_chromaticity(self, cycles_per_turn: float) -> float:
        """Against a signal of this frequency, whose phase slips as the particle slips in time."""
        return self.chromaticity - cycles_per_turn * self.slip_factor


class Optics:
    """One Twiss of a line, with its cooling dipoles off. It is 6D if the line has RF."""

    def __init__(self, line: xt.Line, plane: str = "x") -> None:
        check_line(line)
        self.plane = checks.plane(plane)
        self.line = lines.single_particle_line(line)
        with self._undriven():
            self.bunched = _has_rf(self.line)
        self._twiss = self._run_twiss(chrom=False)
        self._mode = "xy".index(plane)

    @property
    def tunes(self) -> tuple[float, float]:
        """The full tunes of the driven mode and of the other."""
        both = float(self._twiss.qx), float(self._twiss.qy)
        return both[self._mode], both[1 - self._mode]

    @property
    def tune(self) -> float:
        """The fractional tune of the driven mode."""
        return self.tunes[0] % 1

    @property
    def circumference(self) -> float:
        """[m]. A line of maps may have no length, and then counts as 1 m."""
        return float(self._twiss.s[-1]) or 1.0

    def beta(self, index: int) -> float:
        """The driven mode's β [m] in the kicked plane, at the entry of this element."""
        row = 2 * self._mode
        return float(np.sum(self._twiss.W_matrix[index, row, row : row + 2] ** 2))

    def phase_advance(self, index: int) -> float:
        """From the start of the line to the entry of this element [rad]."""
        return 2 * np.pi * float(self._twiss[f"mu{self.plane}"][index])

    @cached_property
    def longitudinal(self) -> Longitudinal:
        twiss = self._run_twiss(chrom=True)
        return Longitudinal(
            float(twiss[f"dq{self.plane}"]),
            float(twiss[f"ddq{self.plane}"]),
            float(np.nan_to_num(twiss.slip_factor)),
            abs(float(twiss.qs)) if self.bunched else 0.0,
        )

    def matched_bunch(self, momentum_spread: float, normal: Floats) -> tuple[Floats, Floats]:
        """ζ and δ, linearly matched to the bucket, from two rows of normal deviates."""
        block = self._twiss.W_matrix[0, 4:, 4:]
        zeta, delta = block @ normal * momentum_spread / np.linalg.norm(block[1])
        return zeta, delta

    def normalise(self, particles: xt.Particles, index: int = 0) -> Cloud:
        """Particles at the entry of an element, by rising `particle_id`. Lost ones are NaN."""
        order = by_id(particles)
        coordinates = np.array([raw.read(particles, name)[order] for name in _COORDINATES])
        coordinates[:, raw.read(particles, "state")[order] <= 0] = np.nan
        return self._cloud(coordinates, index)

    def particles(self, cloud: Cloud, context: Any = None) -> xt.Particles:
        """The inverse of `normalise`, at the start of the line."""
        horizontal, vertical = (cloud.driven, cloud.other)[:: 1 - 2 * self._mode]
        orbit = self._twiss.particle_on_co
        return xp.build_particles(
            _context=context,
            particle_on_co=orbit,
            W_matrix=self._twiss.W_matrix[0],
            x_norm=horizontal.real,
            px_norm=-horizontal.imag,
            y_norm=vertical.real,
            py_norm=-vertical.imag,
            zeta=orbit.zeta[0] + cloud.zeta,
            pzeta=orbit.pzeta[0] + cloud.pzeta,
        )

    def orbits(self, start: Cloud, num_turns: int) -> Cloud:
        """Free motion, as arrays of turns by particles that begin with `start`. NaN once lost."""
        with self._undriven():
            self.line.track(self.particles(start), num_turns=num_turns, turn_by_turn_monitor=True)
        record = self.line.record_last_track
        coordinates = np.array([getattr(record, name).T for name in _COORDINATES])
        coordinates[:, record.state.T <= 0] = np.nan
        return self._cloud(coordinates, 0)

    def carry(self, start: Cloud, num_turns: int, index: int = 0) -> Cloud:
        """`start` after whole turns of free motion, and on to the entry of an element."""
        particles = self.particles(start)
        with self._undriven():
            if num_turns:
                self.line.track(particles, num_turns=num_turns)
            if index:
                self.line.track(particles, ele_start=0, num_elements=index)
        return self.normalise(particles, index)

    def _cloud(self, coordinates: Floats, index: int) -> Cloud:
        orbit = [self._twiss[name][index] for name in _COORDINATES[:-1]]
        orbit.append(self._twiss.ptau[index] / self._twiss.beta0)
        offsets = coordinates.T - orbit
        normal = (offsets @ np.linalg.inv(self._twiss.W_matrix[index]).T).T
        modes = normal[0:4:2] - 1j * normal[1:4:2]
        # pζ stands for δ, which it equals to first order.
        return Cloud(modes[self._mode], modes[1 - self._mode], *offsets.T[4:])

    def _run_twiss(self, chrom: bool) -> xt.TwissTable:
        method = "6d" if self.bunched else "4d"
        try:
            with self._undriven(), xo.settings.override(print_mode="suppress"):
                return self.line.twiss(method=method, chrom=chrom, strengths=False, reverse=False)
        except NlcoolError:
            raise
        except Exception as error:  # xtrack reports unstable optics in many ways.
            raise CoolingError(
                f"the ring has no stable {method} optics ({one_line(error)}); "
                "check that its strengths are loaded and that line.twiss() works"
            ) from error

    @contextmanager
    def _undriven(self) -> Iterator[None]:
        ramping, self.line.enable_time_dependent_vars = self.line.enable_time_dependent_vars, False
        try:
            with dipoles_off(self.line):
                yield
        finally:
            self.line.enable_time_dependent_vars = ramping


def mean_action(line: xt.Line, particles: xt.Particles, plane: str = "x") -> float:
    """The mean linear action [m] of the surviving particles: their geometric emittance.

    It is taken about the closed orbit, with dispersion and coupling removed. NaN if all are lost.
    """
    check_at_start(particles)
    return surviving_mean(Optics(line, plane).normalise(particles).actions)


def surviving_mean(values: Floats) -> float:
    surviving = values[np.isfinite(values)]
    return float(surviving.mean()) if surviving.size else np.nan


def by_id(particles: xt.Particles) -> np.ndarray:
    """The slots that hold a particle, alive or lost, by rising `particle_id`."""
    used = np.flatnonzero(raw.read(particles, "state") > xt.particles.LAST_INVALID_STATE)
    return used[np.argsort(raw.read(particles, "particle_id")[used], kind="stable")]


def check_line(line: object) -> None:
    if not isinstance(line, xt.Line):
        raise InputError(f"line must be an xt.Line, not {type(line).__name__}")
    if line.mode == "compose":
        raise InputError("the line is still being composed; call line.end_compose() first")
    if not line.element_names:
        raise InputError("the line has no elements; load a ring")
    if line.particle_ref is None:
        raise InputError("the line has no reference particle; call line.set_particle_ref(...)")


def check_at_start(particles: object) -> None:
    if not isinstance(particles, xt.Particles):
        raise InputError(f"particles must be xt.Particles, not {type(particles).__name__}")
    if raw.read(particles, "at_element")[raw.read(particles, "state") > 0].any():
        raise InputError("the particles are in mid-line; track them to the end of the turn first")


@contextmanager
def dipoles_off(line: xt.Line) -> Iterator[None]:
    elements = lines.elements_of(line).values()
    running = [each for each in elements if isinstance(each, CoolingDipole) and each.enabled]
    for dipole in running:
        dipole.enabled = False
    try:
        yield
    finally:
        for dipole in running:
            dipole.enabled = True


def _has_rf(line: xt.Line) -> bool:
    """Whether a particle's energy after a turn depends on when it arrives."""
    probes = xp.build_particles(particle_ref=line.particle_ref.copy(), zeta=[0.0, 1e-3])
    line.track(probes)
    return bool(np.all(probes.state > 0) and probes.delta[0] != probes.delta[1])
