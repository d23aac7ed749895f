"""Beams to cool: the annulus, the paper's circle, and a kicked and decohered Gaussian."""

from dataclasses import dataclass

import numpy as np
import xtrack as xt
from scipy.special import ndtri

from .. import theory
from ..backend import lines, raw
from ..base import checks, limits
from ..base.arrays import Floats, Integers
from ..base.exceptions import InputError, suggest
from ..ring.cloud import Cloud, linear_action
from ..ring.optics import Optics, by_id, check_at_start
from ..ring.tori import Orbits, Tori, survey

KINDS = ("annulus", "circle", "kicked")

_KEPT = 1 - 1e-4
"""A kicked Gaussian is cut at this quantile of the action, about 3.7 σ past the kick."""
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Beam:
    """A distribution, from which samples of any size are drawn.

    Args:
        kind: "annulus" lies on the invariant tori and is uniform in the true angle. "circle"
            has a constant linear action, as in the paper. "kicked" is a Gaussian that was
            kicked and has decohered onto the tori.
        action: J₀ [m]. For a kicked beam, the action of the kick.
        emittance: Of a kicked beam before the kick [m], geometric.
        width: Of an annulus [m]: actions are uniform from J₀ − width/2 to J₀ + width/2.
        emittance_other: Of a Gaussian in the other plane [m], geometric.
        momentum_spread: The rms δ. The beam is a matched bunch if the ring has RF, and
            coasts all round the ring otherwise.
    """

    kind: str = "annulus"
    action: float = 0.05
    emittance: float = 0.0
    width: float = 0.0
    emittance_other: float = 0.0
    momentum_spread: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"unknown beam {self.kind!r}; {suggest(str(self.kind), KINDS)}")
        checks.positive("action", self.action)
        for name in ("emittance", "width", "emittance_other", "momentum_spread"):
            checks.non_negative(name, getattr(self, name))
        if self.kind == "kicked" and not self.emittance:
            raise InputError("a kicked beam needs its emittance before the kick, above zero")
        for name, owner in (("emittance", "kicked"), ("width", "annulus")):
            if getattr(self, name) and self.kind != owner:
                raise InputError(f"{name} is for the beam {owner!r}, not {self.kind!r}; drop it")
        if self.width > 2 * self.action:
            raise InputError(f"width must be at most twice the action, not {self.width:g}")
        if self.kind == "kicked" and self.emittance < 1e-8 * self.action:
            raise InputError("emittance is below 1e-8 of the action; use a thin annulus")

    def survey(self, orbits: Orbits, tune: float) -> Tori:
        """The tori that this beam needs, in a ring with this free motion."""
        return survey(orbits, tune, self.action, reach=float(self.quantiles(np.ones(1))[0]))

    def quantiles(self, levels: Floats) -> Floats:
        """The actions [m] below which these shares of the beam lie."""
        if self.kind == "kicked":
            return theory.kicked_actions(self.action, self.emittance, _KEPT * levels)
        return self.action + self.width * (levels - 0.5)

    def true_actions(self, tori: Tori, size: int = 4096) -> Floats:
        """An even sample of the actions [m] of the tori that the beam lies on."""
        levels = (np.arange(size) + 0.5) / size
        if self.kind == "circle":
            points = np.sqrt(2 * self.action) * np.exp(2j * np.pi * levels)
            return np.sort(linear_action(tori.straighten(points)))
        return self.quantiles(levels)

    def floor(self, tori: Tori) -> float:
        """The Liouville floor of the cooling ratio, once the beam has decohered."""
        if self.kind == "kicked":
            return float(theory.kicked_floor(np.sqrt(2 * self.action / self.emittance)))
        return theory.liouville_floor(self.true_actions(tori), num_shells=128)

    def sample(self, optics: Optics, tori: Tori, num_particles: int, seed: int) -> Cloud:
        """A sample spread evenly over action and angle, and shifted at random by the seed."""
        size = limits.particles(num_particles)
        random = np.random.default_rng(checks.seed(seed))
        slots = np.arange(size)
        step = 1 / size
        if self.emittance or self.width:  # Shuffled, so that every n-th particle is a fair sample.
            slots, step = random.permutation(size), _GOLDEN
        levels = (slots + random.random(size)) / size
        angles = 2 * np.pi * (slots * step + random.random())
        if self.kind == "circle":
            cloud = Cloud.of(np.sqrt(2 * self.action) * np.exp(1j * angles))
        else:
            cloud = tori.points(self.quantiles(levels), angles)
        if self.emittance_other:
            free = self.emittance_other**0.5 * np.array([1, 1j]) @ random.normal(size=(2, size))
            cloud = cloud._replace(other=cloud.other + free)
        if self.momentum_spread:
            normal = ndtri(np.array([random.permutation(slots + 0.5) / size for _ in range(2)]))
            if optics.bunched:
                zeta, delta = optics.matched_bunch(self.momentum_spread, normal)
            else:
                zeta = optics.circumference * (random.random(size) - 0.5)
                delta = self.momentum_spread * normal[1]
            cloud = cloud._replace(zeta=zeta, pzeta=delta)
        return cloud

    def particles(
        self, line: xt.Line, num_particles: int = 1024, *, plane: str = "x", seed: int = 0
    ) -> xt.Particles:
        """A sample matched to this line, at its start and on its context."""
        limits.particles(num_particles)
        optics = Optics(line, plane)
        tori = self.survey(optics.orbits, optics.tune)
        cloud = self.sample(optics, tori, num_particles, seed)
        return optics.particles(cloud, lines.context_of(line))


class GivenBeam:
    """A user's own particles, with the parts of `Beam`'s interface that make sense for them."""

    def __init__(
        self, optics: Optics, particles: xt.Particles, action: float | None = None
    ) -> None:
        check_at_start(particles)
        self.given = particles
        cloud = optics.normalise(particles)
        alive = np.isfinite(cloud.driven)
        self.cloud, self._slots = cloud.take(alive), by_id(particles)[alive]
        if not self.cloud.size or not self.cloud.actions.any():
            raise InputError(
                "the beam has no living particle off the closed orbit; nothing to cool"
            )
        self.action = checks.positive(
            "action", self.cloud.actions.mean() if action is None else action
        )

    def survey(self, orbits: Orbits, tune: float) -> Tori:
        return survey(
            orbits, tune, self.action, tail=min(self.cloud.actions.max(), 8 * self.action)
        )

    def true_actions(self, tori: Tori, size: int = 16384) -> Floats:
        some = self.cloud.driven[:: -(-self.cloud.size // size)]
        return np.sort(linear_action(tori.straighten(some)))

    def floor(self, tori: Tori) -> float:
        return theory.liouville_floor(self.true_actions(tori))

    def sample(self, optics: Optics, tori: Tori, num_particles: int, seed: int) -> Cloud:
        return self.cloud.take(self._choose(num_particles, seed))

    def particles(self, num_particles: int | None, seed: int) -> xt.Particles:
        """A copy of them all, or of at most so many."""
        if num_particles is None or num_particles >= self.cloud.size:
            return raw.on_host(self.given)
        return self.subset(self._choose(num_particles, seed))

    def subset(self, indices: Integers) -> xt.Particles:
        """A copy of these particles of `cloud`."""
        slots = np.sort(self._slots[indices])
        arrays = {name: a[slots] for name, a in raw.particle_arrays(self.given).items()}
        return raw.particles_from_arrays(arrays, raw.particle_scalars(self.given))

    def _choose(self, num_particles: int, seed: int) -> Integers:
        """At most so many, drawn evenly over the actions."""
        size = min(checks.count("num_particles", num_particles, np.inf), self.cloud.size)
        edges = np.arange(size + 1) * self.cloud.size // size
        ranks = np.random.default_rng(checks.seed(seed)).integers(edges[:-1], edges[1:])
        return np.argsort(self.cloud.actions)[ranks]


def annulus(
    line: xt.Line,
    action: float,
    num_particles: int = 1024,
    *,
    width: float = 0.0,
    plane: str = "x",
    seed: int = 0,
) -> xt.Particles:
    """A ring on the invariant tori about `action` [m], thin unless it has a `width` [m]."""
    beam = Beam("annulus", action, width=width)
    return beam.particles(line, num_particles, plane=plane, seed=seed)


def circle(
    line: xt.Line, action: float, num_particles: int = 1024, *, plane: str = "x", seed: int = 0
) -> xt.Particles:
    """The paper's beam: a constant linear `action` [m], uniform in the linear angle."""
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
    """A Gaussian of geometric `emittance` [m], kicked to `action` [m] and decohered."""
    return Beam("kicked", action, emittance).particles(line, num_particles, plane=plane, seed=seed)
