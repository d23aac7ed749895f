"""A user's own particles, with the parts of `Beam`'s interface that make sense for them."""

import numpy as np
import xtrack as xt

from .. import theory
from ..backend import raw
from ..base import checks
from ..base.arrays import Floats, Integers
from ..base.exceptions import InputError
from ..ring.action_scan import Orbits, find_tori
from ..ring.coordinates import Coordinates, linear_action, surviving_mean
from ..ring.guards import check_at_start
from ..ring.optics import Optics
from ..ring.resonances import WorkingPoint
from ..ring.tori import Tori
from ..theory.liouville import restacked

_TAIL_BINS = 24


class GivenBeam:
    """With `favours_tail`, a `sample` is drawn evenly over the amplitudes, and weighted to suit."""

    def __init__(
        self,
        optics: Optics,
        particles: xt.Particles,
        action: float | None = None,
        favours_tail: bool = False,
    ) -> None:
        check_at_start(particles)
        self.given, self.favours_tail = raw.on_host(particles), favours_tail
        normalised = optics.normalise(self.given)
        alive = np.isfinite(normalised.driven)
        self.normalised, self._slots = normalised.take(alive), raw.by_id(self.given)[alive]
        weights = self.normalised.weight
        if not self.normalised.size or not self.normalised.actions.any():
            raise InputError(
                "the beam has no living particle off the closed orbit; nothing to cool"
            )
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise InputError(
                "the particles' weights must be finite, not negative, and not all zero"
            )
        mean = surviving_mean(self.normalised.actions, weights)
        self.action = checks.positive("action", mean if action is None else action)

    def find_tori(
        self, orbits: Orbits, point: WorkingPoint, reach: float = 0.0, spared: float = 0.0
    ) -> Tori:
        """They need not last to its tail, whatever is `spared`."""
        tail = min(self.normalised.actions.max(), 8 * self.action)
        return find_tori(orbits, point, self.action, reach, tail)

    def true_actions(self, tori: Tori, size: int = 16384) -> Floats:
        """Sorted, and each for an equal share of the beam."""
        some = self.normalised.take(slice(None, None, -(-self.normalised.size // size)))
        actions = linear_action(tori.straighten(some.driven))
        order = np.argsort(actions)
        if np.ptp(some.weight) == 0:
            return actions[order]
        below = np.cumsum(some.weight[order]) - some.weight[order] / 2
        levels = (np.arange(max(some.size, 256)) + 0.5) / max(some.size, 256)
        return np.interp(levels * some.weight.sum(), below, actions[order])

    def floor(self, tori: Tori) -> float:
        weights = self.normalised.weight
        worth = min(weights.sum() ** 2 / np.sum(weights**2), 16384)
        return theory.liouville_floor(self.true_actions(tori), round(2 * worth ** (1 / 3)))

    def locked_floor(self, tori: Tori) -> float:
        """As far as their number resolves their structure in phase."""
        some = self.normalised.take(slice(None, None, -(-self.normalised.size // 16384)))
        return min(restacked(tori.straighten(some.driven), some.weight), self.floor(tori))

    def mixed(self, optics: Optics, tori: Tori) -> "GivenBeam":
        """With each particle moved to any phase on its torus."""
        (straight, free), size = tori.split(self.normalised), self.normalised.size
        turned = straight * np.exp(2j * np.pi * np.random.default_rng(0).random(size))
        particles = optics.particles(tori.join(turned, free, self.normalised))
        return GivenBeam(optics, particles, self.action, self.favours_tail)

    def sample(
        self, optics: Optics, tori: Tori, num_particles: int, seed: int, kick: object = None
    ) -> Coordinates:
        """They stand as they are, whatever their `kick` was."""
        if not self.favours_tail or num_particles >= self.normalised.size:
            return self.normalised.take(self._choose(num_particles, seed))
        order = np.argsort(self.normalised.actions)
        bins = (_TAIL_BINS * np.sqrt(self.normalised.actions[order] / self.action)).astype(int)
        crowds = np.bincount(bins)[bins]
        chances = np.cumsum(1 / crowds)
        levels = np.arange(num_particles) + np.random.default_rng(seed).random(num_particles)
        ranks = np.searchsorted(chances, levels * chances[-1] / num_particles)
        drawn = self.normalised.take(order[ranks])
        return drawn._replace(weight=drawn.weight * crowds[ranks])

    def particles(self, num_particles: int | None, seed: int) -> xt.Particles:
        """A copy of them all, or of at most so many."""
        if num_particles is None or num_particles >= self.normalised.size:
            return raw.on_host(self.given)
        return self.subset(self._choose(num_particles, seed))

    def subset(self, indices: Integers) -> xt.Particles:
        """A copy of these particles of `normalised`."""
        return raw.subset(self.given, np.sort(self._slots[indices]))

    def _choose(self, num_particles: int, seed: int) -> Integers:
        """At most so many, drawn evenly over the actions."""
        size = min(checks.count("num_particles", num_particles, np.inf), self.normalised.size)
        edges = np.arange(size + 1) * self.normalised.size // size
        ranks = np.random.default_rng(checks.seed(seed)).integers(edges[:-1], edges[1:])
        return np.argsort(self.normalised.actions)[ranks]
