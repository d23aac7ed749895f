"""Distributions: the annulus, the paper's circle, a kicked Gaussian, and beams with tails."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xtrack as xt
from scipy.special import ndtri

from .. import theory
from ..backend import lines
from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import InputError, suggest
from ..base.spreading import GOLDEN, PLASTIC
from ..ring.action_scan import Orbits, find_tori
from ..ring.coordinates import Coordinates, linear_action
from ..ring.guards import no_length
from ..ring.kicker import FirstKick
from ..ring.measuring import Site
from ..ring.optics import Optics
from ..ring.resonances import WorkingPoint
from ..ring.tori import Tori
from .outcome import Collimation
from .replicas import REPLICAS, replica_sizes
from .tails import Focus, Mixture

TAILED = ("halo", "qgaussian")
KINDS = ("annulus", "circle", "kicked", *TAILED)

_KEPT = 1 - 1e-4
"""For a model, a kicked Gaussian is cut at this quantile of the action: 3.7 σ past the kick."""


@dataclass(frozen=True)
class Beam:
    """A distribution of particles, from which samples of any size are drawn.

    All emittances here are geometric. An amplitude of n σ is the action n²ε/2.

    Args:
        kind: "annulus" (the default) is a hollow beam on the ring's invariant tori, such as
            decoherence leaves. "circle" has a constant linear action, as in the paper. "kicked" is
            a Gaussian that was kicked and has decohered. "halo" is a double Gaussian and
            "qgaussian" a q-Gaussian; their samples favour the tail, and carry weights that make up
            for it.
        action: J₀ [m], which for a kicked beam is the action of the kick. By default 0.05, which
            suits only the one-turn map. A beam with tails sets it to that of two thirds of the cut.
        emittance: Of a kicked beam before the kick, or of the core of one with tails [m]. By
            default 0.
        width: Of an annulus [m], whose actions are uniform from J₀ − width/2 to J₀ + width/2. By
            default 0.
        emittance_other: Of a Gaussian in the plane that is not driven [m]. By default 0.
        momentum_spread: The relative rms δ. By default 0. The beam is a matched bunch if the ring
            has RF, and coasts otherwise.
        action_other: Of a kick in the other plane [m], which has decohered too. By default 0.
        halo_share: The share of a "halo" beam that is in its wider Gaussian. By default 0.05.
        halo_size: The factor by which that Gaussian is wider than the core. By default 2.
        q: The dimensionless parameter of a q-Gaussian, from 1 to 3. The larger it is, the heavier
            the tails. By default 1.2.
        cut: Where tails end in each plane [σ of the core]. By default 6.
    """

    kind: str = "annulus"
    action: float = 0.05
    emittance: float = 0.0
    width: float = 0.0
    emittance_other: float = 0.0
    momentum_spread: float = 0.0
    action_other: float = 0.0
    halo_share: float = 0.05
    halo_size: float = 2.0
    q: float = 1.2
    cut: float = 6.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"unknown beam {self.kind!r}; {suggest(str(self.kind), KINDS)}")
        checks.positive("action", self.action)
        for name in ("emittance", "width", "emittance_other", "momentum_spread", "action_other"):
            checks.non_negative(name, getattr(self, name))
        if self.kind == "kicked" and not self.emittance:
            raise InputError("a kicked beam needs its emittance before the kick, above zero")
        for name, owners in (("emittance", ("kicked", *TAILED)), ("width", ("annulus",))):
            if getattr(self, name) and self.kind not in owners:
                raise InputError(
                    f"{name} is for the beam {owners[0]!r}, not {self.kind!r}; drop it"
                )
        if self.kind in TAILED:
            self._check_tails()
            object.__setattr__(self, "action", (2 / 3 * self.cut) ** 2 * self.emittance / 2)
        if self.width > 2 * self.action:
            raise InputError(f"width must be at most twice the action, not {self.width:g}")
        if self.kind == "kicked" and self.emittance < 1e-8 * self.action:
            raise InputError("emittance is below 1e-8 of the action; use a thin annulus")

    def find_tori(
        self, orbits: Orbits, point: WorkingPoint, reach: float = 0.0, spared: float = 0.0
    ) -> Tori:
        """Internal: the tori that all but the share `spared` of this beam needs, in this motion."""
        needed, edge = self.quantiles(np.array([1.0 - spared, 1.0])).tolist()
        return find_tori(orbits, point, self.action, max(reach, needed), 0.0 if reach else edge)

    survey = find_tori  # Its name in earlier releases.

    def quantiles(self, levels: Floats) -> Floats:
        """The distribution of the action.

        Args:
            levels: Shares of the beam, from 0 to 1.

        Returns:
            The actions [m] below which those shares lie.
        """
        if self.kind in TAILED:
            return self._mixture.quantiles(levels) ** 2 * self.emittance / 2
        if self.kind == "kicked":
            return _kicked_actions(self.action, self.emittance, levels.tobytes()).copy()
        return self.action + self.width * (levels - 0.5)

    def true_actions(self, tori: Tori, size: int = 4096) -> Floats:
        """Internal: an even sample of the actions [m] of the tori that the beam lies on."""
        levels = (np.arange(size) + 0.5) / size
        if self.kind == "circle":
            points = np.sqrt(2 * self.action) * np.exp(2j * np.pi * levels)
            return np.sort(linear_action(tori.straighten(points)))
        return self.quantiles(levels)

    def floor(self, tori: Tori) -> float:
        """Internal: the Liouville floor of the cooling ratio, once the beam has decohered."""
        if self.kind in TAILED:  # Their density already falls with the amplitude.
            return 1.0
        if self.kind == "kicked":
            return float(theory.kicked_floor(np.sqrt(2 * self.action / self.emittance)))
        return theory.liouville_floor(self.true_actions(tori), num_shells=128)

    def locked_floor(self, tori: Tori) -> float:
        """Internal: that for a pulse that knows the kick's phase, which could undo it."""
        return self.emittance / (self.action + self.emittance)

    def sample(
        self,
        optics: Optics,
        tori: Tori,
        num_particles: int,
        seed: int,
        judged: Collimation | None = None,
        is_whole: bool = False,
        kick: FirstKick | None = None,
    ) -> Coordinates:
        """Internal: a sample spread evenly over action and angle, and shifted by the seed.

        With tails, it crowds where it can show whether the limits of `judged` hold. Only if
        it `is_whole` can it hold the rarest particles, far out in action or momentum. With its
        `kick`, a kicked beam is the bunch that has not yet decohered.
        """
        size = limits.particles(num_particles)
        random = np.random.default_rng(checks.seed(seed))
        if self.kind in TAILED:
            focus = Focus.to_rank(self.cut)
            if judged:
                sigma = (2 * judged.action(1) / self.emittance) ** 0.5
                focus = Focus.to_judge(sigma * judged.core, sigma * judged.halo, self.cut)
            return self._sample_tails(optics, tori, size, random, focus, is_whole)
        slots = np.arange(size)
        step = 1 / size
        if self.emittance or self.width:  # Shuffled, so that every n-th particle is a fair sample.
            slots, step = random.permutation(size), GOLDEN
        levels = (slots + random.random(size)) / size
        levels /= _KEPT if is_whole and self.kind == "kicked" else 1
        angles = 2 * np.pi * (slots * step + random.random())
        if kick:
            turns, others = (slots * PLASTIC[:, None] + random.random((2, 1))) % 1
            sizes = np.array([[self.emittance], [self.emittance_other]])
            radii = np.sqrt(-2 * sizes * np.log1p(-np.array([_KEPT * levels, others])))
            bunch = Coordinates.of(
                *radii * np.exp(2j * np.pi * np.array([turns, random.random(size)]))
            )
            return kick.applied(self._with_momenta(bunch, optics, random, is_whole, slots))
        if self.kind == "circle":
            normalised = Coordinates.of(np.sqrt(2 * self.action) * np.exp(1j * angles))
        else:
            normalised = tori.points(self.quantiles(levels), angles)
        if self.emittance_other or self.action_other:
            free = self.emittance_other**0.5 * np.array([1, 1j]) @ random.normal(size=(2, size))
            if self.action_other:
                free += np.sqrt(2 * self.action_other) * np.exp(2j * np.pi * random.random(size))
            normalised = normalised._replace(other=normalised.other + free)
        return self._with_momenta(normalised, optics, random, is_whole, slots)

    def replicated(
        self,
        optics: Optics,
        tori: Tori,
        num_particles: int,
        seed: int,
        judged: Collimation | None = None,
        replicas: int = REPLICAS,
        is_whole: bool = True,
        kick: FirstKick | None = None,
    ) -> Coordinates:
        """Internal: so many independent samples, end to end. With one it is just `sample`."""
        if len(sizes := replica_sizes(limits.particles(num_particles), replicas)) == 1:
            return self.sample(optics, tori, num_particles, seed, judged, kick=kick)
        seeds = np.random.default_rng(checks.seed(seed)).integers(2**52, size=len(sizes))
        parts = [
            self.sample(optics, tori, int(size), int(own), judged, is_whole, kick)
            for size, own in zip(sizes, seeds, strict=True)
        ]
        return Coordinates._make(map(np.concatenate, zip(*parts, strict=True)))

    def particles(
        self, line: xt.Line, num_particles: int = 1024, *, plane: str = "x", seed: int = 0
    ) -> xt.Particles:
        """Draw a sample that is matched to a ring, and spread evenly over action and angle.

        Args:
            line: The ring, with a reference particle.
            num_particles: The size of the sample. By default 1,024.
            plane: The plane that is driven, "x" (the default) or "y".
            seed: The seed of the random numbers. By default 0.

        Returns:
            The particles, at the start of the line and on its context.
        """
        limits.particles(num_particles)
        site = Site(line, None, plane)
        tori = self.find_tori(site.motion.steady_orbits, site.point)
        normalised = self.replicated(site.optics, tori, num_particles, seed)
        return site.optics.particles(normalised, lines.context_of(line))

    def _with_momenta(
        self,
        normalised: Coordinates,
        optics: Optics,
        random: np.random.Generator,
        is_whole: bool,
        slots: np.ndarray,
    ) -> Coordinates:
        if not self.momentum_spread:
            return normalised
        if not optics.has_length:
            raise no_length()
        places = np.array([random.permutation(slots) for _ in range(2)])
        normal = ndtri((places + (random.random(places.shape) if is_whole else 0.5)) / len(slots))
        if optics.bunched:
            zeta, pzeta = optics.matched_bunch(self.momentum_spread, normal)
        else:
            zeta = optics.circumference * (random.random(normalised.size) - 0.5)
            pzeta = self.momentum_spread * normal[1]
        return normalised._replace(zeta=zeta, pzeta=pzeta)

    def _sample_tails(
        self,
        optics: Optics,
        tori: Tori,
        size: int,
        random: np.random.Generator,
        focus: Focus,
        is_whole: bool,
    ) -> Coordinates:
        slots = np.arange(size)
        levels = (slots * np.r_[0, PLASTIC][:, None] + random.random((3, 1))) % 1
        levels[0] = (slots + random.random(size)) / size
        is_paired = focus.amplitudes(levels[0])[0][slots & ~1] < focus.mirrored
        levels[1:, is_paired] = levels[1:, slots[is_paired] // 2]
        levels[0, is_paired] = (slots[is_paired] // 2 + random.random()) * 2 / size
        amplitudes, others, weights = self._mixture.sample(levels, focus)
        angles, phases = np.exp(2j * np.pi * random.random((2, size)))
        free = others * self.emittance_other**0.5 * phases
        normalised = Coordinates.of(amplitudes * self.emittance**0.5 * angles, free)._replace(
            weight=weights
        )
        normalised = self._with_momenta(normalised, optics, random, is_whole, slots).take(
            slots & ~is_paired.astype(int)
        )
        return tori.join(normalised.driven * (-1) ** slots, normalised.other, normalised)

    @property
    def _mixture(self) -> Mixture:
        if self.kind == "halo":
            return Mixture.double(self.halo_share, self.halo_size, self.cut)
        return Mixture.q_gaussian(self.q, self.cut)

    def _check_tails(self) -> None:
        if not self.emittance:
            raise InputError(f"the beam {self.kind!r} needs its core's emittance, above zero")
        if self.action_other:
            raise InputError(
                f"action_other is a kick, which the beam {self.kind!r} has not; drop it"
            )
        checks.positive("cut", self.cut)
        for name, low, high in (("halo_share", 0, 1), ("halo_size", 1, 100), ("q", 1, 3)):
            if not low < checks.finite(name, value := getattr(self, name)) < high:
                raise InputError(f"{name} must be between {low} and {high}, not {value:g}")


def annulus(
    line: xt.Line,
    action: float,
    num_particles: int = 1024,
    *,
    width: float = 0.0,
    plane: str = "x",
    seed: int = 0,
) -> xt.Particles:
    """A hollow beam on the ring's invariant tori, such as decoherence leaves.

    Args:
        line: The ring, with a reference particle.
        action: The mean action J₀ [m].
        num_particles: The size of the sample. By default 1,024.
        width: The full width in action [m]. By default 0.
        plane: The plane that is driven, "x" (the default) or "y".
        seed: The seed of the random numbers. By default 0.

    Returns:
        The particles, at the start of the line and on its context.
    """
    beam = Beam("annulus", action, width=width)
    return beam.particles(line, num_particles, plane=plane, seed=seed)


def circle(
    line: xt.Line, action: float, num_particles: int = 1024, *, plane: str = "x", seed: int = 0
) -> xt.Particles:
    """The paper's beam: a circle in normalised phase space, whatever the shape of the tori.

    Args:
        line: The ring, with a reference particle.
        action: The linear action J₀ [m] of every particle.
        num_particles: The size of the sample. By default 1,024.
        plane: The plane that is driven, "x" (the default) or "y".
        seed: The seed of the random numbers. By default 0.

    Returns:
        The particles, at the start of the line and on its context.
    """
    return Beam("circle", action).particles(line, num_particles, plane=plane, seed=seed)


def kicked_gaussian(
    line: xt.Line,
    action: float,
    emittance: float,
    num_particles: int = 1024,
    *,
    plane: str = "x",
    seed: int = 0,
) -> xt.Particles:
    """A Gaussian beam that has been kicked and has decohered.

    Args:
        line: The ring, with a reference particle.
        action: That of the kick [m]. For a kick of n σ it is n²ε/2.
        emittance: The geometric emittance ε [m] before the kick.
        num_particles: The size of the sample. By default 1,024.
        plane: The plane that is driven, "x" (the default) or "y".
        seed: The seed of the random numbers. By default 0.

    Returns:
        The particles, at the start of the line and on its context.
    """
    return Beam("kicked", action, emittance).particles(line, num_particles, plane=plane, seed=seed)


@lru_cache(maxsize=64)
def _kicked_actions(action: float, emittance: float, levels: bytes) -> Floats:
    """The quantiles are slow to find, and the searches of a design draw the same samples."""
    return theory.kicked_actions(action, emittance, _KEPT * np.frombuffer(levels))
