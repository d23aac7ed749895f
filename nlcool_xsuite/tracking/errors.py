"""By how much a real ring differs from the assumed one, and rings that fill a range of that."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from ..base import checks, limits
from ..base.exceptions import InputError
from ..drive.schedule import Schedule
from ..ring.measuring import Ring

SIZES = {
    **{"tune": "the tune off by", "omega2": "Ω₂ off by", "kick": "the kick off by"},
    **{"chromaticity": "Q′ off by", "ripple": "a ripple of"},
    **{"first_kick": "the first kick off by", "phase": "the drive's phase off by"},
}
"""The fields that say how large an error is, with their words."""

_MAINS_HZ = 50.0
_KNOTS_PER_RIPPLE = 24
_INSIDE, _PRIMES = 32, (2, 3, 5, 7, 11, 13, 17, 19)


@dataclass(frozen=True)
class Errors:
    """By how much the real ring and dipole differ from those that a pulse was made for.

    As a `ring_error` it is one ring. As `errors` it stands for every ring within ± these sizes,
    and for every phase of the ripple.

    Args:
        tune: The real tune, less the assumed one. By default 0.
        omega2: The relative error of the detuning Ω₂. By default 0.
        kick: The relative error of the dipole's calibration. By default 0.
        chromaticity: The real Q′, less the assumed one, as a tune for a unit of δ. By default 0.
        ripple: The amplitude of a sinusoidal ripple of the tune. By default 0.
        ripple_period: Its period [turns]. By default that of 50 Hz.
        ripple_phase: The phase of that sine on the pulse's first turn [rad]. By default 0.
        first_kick: The relative error of the kick that a locked pulse follows. By default 0.
        phase: What the trigger adds to the drive's phase [rad]. By default 0.
        rings: As `errors`, further rings to stand, the most telling pair first. By default none.
    """

    tune: float = 0.0
    omega2: float = 0.0
    kick: float = 0.0
    chromaticity: float = 0.0
    ripple: float = 0.0
    ripple_period: float | None = None
    ripple_phase: float = 0.0
    first_kick: float = 0.0
    phase: float = 0.0
    rings: tuple["Errors", ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for name in (*SIZES, "ripple_phase"):
            size = checks.finite(f"the {name} error", getattr(self, name))
            if abs(size) >= 0.5 and name not in ("chromaticity", "ripple_phase", "phase"):
                raise InputError(f"the {name} error must be below 0.5; it is not a percentage")
        if self.ripple_period is not None:
            checks.positive("ripple_period", self.ripple_period)

    def __bool__(self) -> bool:
        return any(getattr(self, name) for name in (*SIZES, "rings"))

    def __add__(self, other: "Errors") -> "Errors":
        """Both at once. Ripples must have one period."""
        if self.ripple and other.ripple and self.ripple_period != other.ripple_period:
            raise InputError("a ring can have only one ripple; give both the same ripple_period")
        sums: dict[str, Any] = {name: getattr(self, name) + getattr(other, name) for name in SIZES}
        if not (self.ripple and other.ripple):
            return replace(self if self.ripple else other, **sums)
        wave = sum(each.ripple * np.exp(1j * each.ripple_phase) for each in (self, other))
        sums |= {"ripple": abs(wave), "ripple_phase": np.angle(wave)}
        return replace(self, **sums)

    def period(self, ring: Ring) -> float:
        """Internal: of the ripple [turns]."""
        return self.ripple_period or ring.revolution_frequency / _MAINS_HZ

    def spanned(self, tune_points: int, shift: float = 0.0) -> list["Errors"]:
        """Internal: rings that span ± these errors, with a line of tunes at each corner.

        A ripple's phase goes once round along that line, and again at each of its ends.

        Args:
            shift: Moves the inner tunes and the phases, by this share of their spacing.
        """
        tunes, spacing = np.linspace(-self.tune, self.tune, tune_points, retstep=True)
        tunes[1:-1] += shift * spacing
        phases = 2 * np.pi * bool(self.ripple) * (np.arange(tune_points) + shift) / tune_points
        line = [*zip(tunes, phases, strict=True), *product(tunes[[0, -1]], phases[::2])]
        sizes = self.omega2, self.kick, self.chromaticity, self.first_kick, self.phase
        spread = [
            Errors(tune, omega2, kick, dq, self.ripple, self.ripple_period, phase, first, late)
            for omega2, kick, dq, first, late in sorted(product(*({-x, x} for x in sizes)))
            for tune, phase in line
        ]
        return list(dict.fromkeys([Errors(), *filter(None, spread), *self.rings[:2]]))

    def filled(self, tune_points: int) -> list["Errors"]:
        """Internal: `spanned`, and rings from all over the inside of the range."""
        rings = [*self.spanned(tune_points), *self.rings[2:]]
        if not replace(self, tune=0.0, rings=()):
            return rings
        sizes = vars(self) | {"ripple_phase": np.pi * bool(self.ripple)}
        del sizes["ripple_period"], sizes["rings"]
        shares = 2 * (np.arange(1, _INSIDE + 1)[:, None] * np.sqrt(_PRIMES) % 1) - 1
        rows = (shares * list(sizes.values()) + 0.0).tolist()
        return rings + [
            replace(self, rings=(), **dict(zip(sizes, row, strict=True))) for row in rows
        ]

    def applied(self, schedule: Schedule, ring: Ring) -> Schedule:
        """Internal: what does to the assumed ring as the schedule does to this one, on average.

        A higher tune is a lower drive frequency, and a stronger Ω₂ is a longer, weaker and narrower
        sweep. That holds only where a ring has no resonances, so no verdict rests on it.
        """
        if not (self.tune or self.omega2 or self.kick or self.ripple):
            return schedule.turned(self.phase) if self.phase else schedule
        (turns, lambdas, mus), scale = schedule.knots, 1 + self.omega2
        waited = self.tune * (delay := ring.delay or 0)
        if self.ripple:
            period = self.period(ring)
            count = np.ceil(_KNOTS_PER_RIPPLE * turns[-1] / period)
            count = checks.count("the ripple's number of knots", count, limits.MAX_SAMPLES / 100)
            turns = np.union1d(turns, np.linspace(0, turns[-1], count + 1))
            lambdas, mus = schedule(turns)
            wave = self.ripple * np.sin(2 * np.pi * turns / period + self.ripple_phase)
            lambdas -= 8 * np.pi * wave / ring.omega2
            ends = np.cos(self.ripple_phase - 2 * np.pi * np.array([delay, 0]) / period)
            waited += self.ripple * period / (2 * np.pi) * (ends[0] - ends[1])
        lambdas = (lambdas - 8 * np.pi * self.tune / ring.omega2) / scale
        if self.omega2:
            turns = turns / turns[-1] * max(1, round(scale * turns[-1]))
        felt = schedule.with_knots(turns, lambdas, mus * (1 + self.kick) / scale)
        return felt.turned(self.phase - 2 * np.pi * waited)

    def stated(self) -> dict[str, float]:
        """Internal: for a summary, which names the rarer ones only if need be."""
        kept = ("tune", "omega2", "kick")
        return {name: float(x) for name, x in vars(self).items() if x or name in kept}

    @property
    def condition(self) -> str:
        """Internal: the errors in words, as the start of a sentence."""
        named = [f"{x} {size:+.2g}" for name, x in SIZES.items() if (size := getattr(self, name))]
        phase = f" at the phase {self.ripple_phase:.2g}" if self.ripple else ""
        return f"with {' and '.join(named)}{phase}, " if named else ""
