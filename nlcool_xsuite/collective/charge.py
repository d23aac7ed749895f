"""The collective forces on a bunch, as numbers that no longer need the lattice."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from scipy.constants import elementary_charge, epsilon_0
from scipy.optimize import least_squares

from ..backend import lines
from ..base import checks
from ..base.arrays import Floats
from ..base.exceptions import InputError
from ..base.spreading import spread
from ..elements import SimpleRing
from ..ring.coordinates import Coordinates, surviving_mean
from ..ring.optics import Optics
from .grid import USUAL, Grid
from .wakes import Wakes

_PLACES = 8192
_EVEN = [(2, 0), (0, 2), (4, 0), (0, 4), (2, 2), (2, -2)]
"""The resonances m·Q + n·Q′ = p that a bunch's own field drives, up to fourth order."""
_FAINT = 0.01
"""A harmonic below this share of the mean force drives no resonance to speak of."""


class Forces(NamedTuple):
    """What a user asks for, with the meanings that `Simulation` gives them."""

    intensity: float | None = None
    space_charge: bool = True
    wake: Any = None
    damping_time: float | None = None

    def checked(self) -> "Forces":
        for name in ("intensity", "damping_time"):
            if (value := getattr(self, name)) is not None:
                checks.positive(name, value)
        if self.wake is not None and not self.intensity:
            raise InputError("a wake acts by the bunch's charge; give the intensity")
        if self.damping_time and self.damping_time < 2:
            raise InputError("damping_time must be two turns or more; for a time, write its unit")
        return self


class Sizes(NamedTuple):
    """Of a bunch where it is densest: before its kick, if it has one."""

    emittances: tuple[float, float]
    """The driven mode's, and the other's [m]."""
    spread: float
    length: float
    """The rms [m]."""

    @staticmethod
    def of(beam: Coordinates, unkicked: tuple[float, float] | None) -> "Sizes":
        def variance(values: Any) -> float:
            mean = surviving_mean(values, beam.weight)
            return surviving_mean((values - mean) ** 2, beam.weight)

        own, other = ((variance(each.real) + variance(each.imag)) / 2 for each in beam[:2])
        return Sizes(
            unkicked or (own, other), variance(beam.pzeta) ** 0.5, variance(beam.zeta) ** 0.5
        )


@dataclass(frozen=True, eq=False)
class Charge:
    intensity: float
    perveance: float
    """Times a line density [1/m] and a field of unit charge [1/m], it is a turn's kick [rad]."""
    places: Floats
    """Rows of √β and then of the dispersion, for both planes, at four places that stand for all."""
    wakes: Wakes
    wake_gains: Floats
    """For each mode: from a wake [V/C/m] and a number of particles, to a normalised lens."""
    damping_time: float | None
    unit_shifts: Floats
    """The largest tune shifts of one particle's charge: space charge in both planes, and wakes."""
    tunes: Floats
    """With their whole parts, the driven mode's first."""
    harmonics: dict[tuple[int, int, int], float]
    """The share of space charge's force that drives each nearest m·Q + n·Q′ = p."""
    is_dispersive: bool
    """Whether the momentum spread adds to the bunch's width."""
    rigid_shifts: Floats
    """Of the driven tune by one particle's wake, if the bunch is rigid: dipolar and quadrupolar."""
    grid: Grid = USUAL

    @staticmethod
    def of(forces: Forces, optics: Optics, sizes: Sizes) -> "Charge":
        particle, circumference = optics.line.particle_ref, optics.circumference
        beta0, gamma0 = float(particle.beta0[0]), float(particle.gamma0[0])
        perveance = 2 * classical_radius(particle) * circumference / (beta0**2 * gamma0**3)
        perveance *= bool(forces.intensity and forces.space_charge)
        wakes = Wakes() if forces.wake is None else Wakes.of(forces.wake, optics.plane)
        if wakes and not (optics.bunched and sizes.length > 1e-9):
            lack = "give the momentum_spread" if optics.bunched else "this ring has no RF"
            raise InputError(f"a wake is tracked within a bunch, which needs a length; {lack}")
        gains = particle.q0**2 * elementary_charge / (particle.p0c[0] * beta0)
        gains = gains * circumference / (2 * np.pi * np.abs(tunes := _full_tunes(optics)))
        betas, dispersions, phases = _along(optics, _PLACES)
        lenses = _lenses(betas, dispersions, sizes)
        length = np.sqrt(2 * np.pi) * sizes.length if optics.bunched else circumference
        own = -perveance * lenses.mean(axis=1) / (4 * np.pi * max(length, 1e-9))
        rigid = _wake_shifts(wakes, gains, sizes.length, beta0)
        shifts = np.append(own, rigid.flat[np.abs(rigid).argmax()])
        places = _few_places(betas, dispersions, sizes)
        widths = places[:, 2:] * sizes.spread, places[:, :2] * np.sqrt(max(sizes.emittances))
        is_dispersive = bool(perveance) and bool(np.any(widths[0] > 0.2 * widths[1]))
        harmonics = dict(_harmonics(tunes, lenses, phases))
        rest = wakes, gains, forces.damping_time, shifts, tunes, harmonics
        return Charge(
            forces.intensity or 0.0, perveance, places, *rest, is_dispersive, rigid[:2, 0]
        )

    @staticmethod
    def acting(forces: Forces, optics: Optics, sizes: Sizes) -> "Charge | None":
        """None if nothing would. A bunch with no length has no space charge that can be known."""
        has_size = optics.has_length and (sizes.length > 1e-9 or not optics.bunched)
        found = Charge.of(
            forces._replace(space_charge=forces.space_charge and has_size), optics, sizes
        )
        return found if found.is_charged or found.damping_time else None

    @property
    def shifts(self) -> Floats:
        return self.intensity * self.unit_shifts

    @property
    def is_charged(self) -> bool:
        """Or else there is only the damper."""
        return bool(self.perveance or self.wakes)

    def resonances(self, detuning: float) -> list[tuple[int, int, int]]:
        """Those that the charge drives, for a beam whose own amplitude shifts its tune so far.

        Only if the footprint is within a resonance's own width does it matter.
        """
        found = []
        for (m, n, p), share in self.harmonics.items():
            bare = self.tunes @ [m, n] - p + np.array([0, m * detuning])
            own, other, _ = self.shifts
            width = share * (abs(m * own) + abs(n * other)) / (1 if m + abs(n) == 2 else 4)
            ends = np.r_[bare, bare + m * own + n * other]
            if share > _FAINT and ends.min() - width < 0 < ends.max() + width and width > 1e-5:
                found.append((m, n, p))
        return found


def classical_radius(particle: xt.Particles) -> float:
    return float(particle.q0**2 * elementary_charge / (4 * np.pi * epsilon_0 * particle.mass0))


def _lenses(betas: Floats, dispersions: Floats, sizes: Sizes) -> Floats:
    """β times the gradient at the centre of a Gaussian of unit charge, by mode and place."""
    widths = np.sqrt(betas * np.c_[[*sizes.emittances]] + (dispersions * sizes.spread) ** 2)
    return betas / (widths * widths.sum(axis=0) + 1e-300) * (widths > 1e-3 * widths.max())


def _few_places(betas: Floats, dispersions: Floats, sizes: Sizes) -> Floats:
    """The ring's flatter half and its taller one, each where dispersion is low and where high.

    Their dispersions are scaled to give the true shifts of a bunch, and of its particles that are
    off momentum. Many places in turn would act like noise, and heat the bunch.
    """
    shares = dispersions**2 / betas
    halves = np.split(np.argsort(betas[0] / betas[1]), 2)
    parts = [x for half in halves for x in np.split(half[np.argsort(shares.sum(axis=0)[half])], 2)]
    own = np.exp([np.log(betas[:, each]).mean(axis=1) for each in parts]).T
    widths = np.sqrt(own * np.transpose([shares[:, each].mean(axis=1) for each in parts]))

    def shifts(betas: Floats, dispersions: Floats) -> Floats:
        spreads = (sizes._replace(spread=x * sizes.spread) for x in (1, 2**0.5, 2))
        return np.concatenate([_lenses(betas, dispersions, each).mean(axis=1) for each in spreads])

    wanted = shifts(betas, dispersions) + 1e-300
    found = least_squares(
        lambda x: shifts(own, widths * np.tile(x, 2)) / wanted - 1, [1.0, 1.0], bounds=(0, 2)
    )
    return np.vstack([np.sqrt(own), widths * np.tile(found.x, 2)]).T


def _full_tunes(optics: Optics) -> Floats:
    """A Twiss cannot see the whole turns of phase within a map."""
    kinds, planes = SimpleRing | xt.LineSegmentMap, (optics.plane, "xy".replace(optics.plane, ""))
    elements = lines.elements_of(optics.line)
    maps = [x for name in optics.line.element_names if isinstance(x := elements[name], kinds)]
    whole = [sum(np.floor(getattr(each, f"q{plane}")) for each in maps) for plane in planes]
    return np.add(optics.tunes, whole)


def _along(optics: Optics, count: int) -> tuple[Floats, Floats, Floats]:
    """β, the dispersion and the phase less its smooth part, by mode, at places all round."""
    twiss, planes = optics.twiss, (optics.plane, "xy".replace(optics.plane, ""))
    shares = (np.arange(count) + spread(count)) / count
    places = shares * twiss.s[-1]
    row = np.clip(np.searchsorted(twiss.s, places, "right") - 1, 0, len(twiss.s) - 2)
    length = twiss.s[row + 1] - twiss.s[row] + 1e-300
    t = (places - twiss.s[row]) / length

    def line(values: Floats) -> Floats:
        return np.nan_to_num(values[row] + t * (values[row + 1] - values[row]))

    # In a drift β is a parabola, whose sag follows from its slopes at the ends.
    sags = [np.diff(twiss[f"alf{p}"])[row] * length * t * (1 - t) for p in planes]
    betas = [line(twiss[f"bet{p}"]) + sag for p, sag in zip(planes, sags, strict=True)]
    phases = [line(twiss[f"mu{p}"]) - shares * twiss[f"mu{p}"][-1] for p in planes]
    return np.array(betas), np.array([line(twiss[f"d{p}"]) for p in planes]), np.array(phases)


def _harmonics(
    tunes: Floats, lenses: Floats, phases: Floats
) -> Iterator[tuple[tuple[int, int, int], float]]:
    count = lenses.shape[1]
    shares = (np.arange(count) + spread(count)) / count
    for m, n in _EVEN:
        p, weights = round(m * tunes[0] + n * tunes[1]), lenses[int(m == 0)]
        waves = np.exp(2j * np.pi * ([m, n] @ phases + p * shares))
        yield (m, n, p), float(abs(weights @ waves) / (weights.sum() + 1e-300))


def _wake_shifts(wakes: Wakes, gains: Floats, length: float, beta0: float) -> Floats:
    """Of a rigid Gaussian bunch, by mode: dipolar, quadrupolar, and both."""
    if not wakes:
        return np.zeros((3, 2))
    lags = np.arange(-63, 64) / 8
    pairs = np.exp(-(lags**2) / 4)
    means = (wakes.by_lag(length / 8, 64, beta0) @ pairs / pairs.sum()).reshape(2, 2)
    return -gains * np.vstack([means, means.sum(axis=0)]) / (4 * np.pi)
