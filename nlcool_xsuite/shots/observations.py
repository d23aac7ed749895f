"""All that is fitted, as one vector, and how well a fit describes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..base.arrays import Complexes, Floats
from ..ring.instruments import Instrument
from ..simulation.watching import planned_course
from ..tracking.watching import Variation
from .estimating import Belief, Unknown
from .profiles import STAGES, Profile, moments_of
from .takes import Take, Values

_KIN = 2.0
"""The windows over which an error of the model persists."""
_FEWEST_PARTICLES = 500
"""Scatter that only a smaller beam would have counts as a misfit."""


class Observations:
    """It is `Observed`: each take's real parts and imaginary parts, and then the profiles."""

    def __init__(
        self, takes: Sequence[Take], profiles: Sequence[Profile], monitor: Instrument, threads: int
    ) -> None:
        self.takes, self.profiles, self.monitor, self.threads = takes, profiles, monitor, threads
        self.subject = takes[0].subject
        moments = [each.moments_in_metres for each in profiles]
        self.values = np.concatenate([_parts(each.values) for each in takes] + moments)
        noises = [np.kron(np.eye(2) / 2, each.noise) for each in takes]
        self.noise = block_diag(*noises, *(np.diag(each.errors**2) for each in profiles))

    @property
    def shot(self) -> Take:
        """The one with a pulse, or else the one with the largest kick."""
        return min(self.takes, key=lambda x: (x.start is None, x.kick_name != self.subject.main))

    def predicted(self, values: Values) -> Floats:
        moments = self.moments(values) if self.profiles else {}
        signals = [_parts(each.predicted(values)) for each in self.takes]
        return np.concatenate(signals + [moments[each.stage] for each in self.profiles])

    def akin(self, sizes: Floats) -> Floats:
        *signals, rest = np.split(sizes, np.cumsum([2 * len(each.values) for each in self.takes]))
        blocks = []
        for parts in signals:
            own, places = np.hypot(*np.split(parts, 2)), np.arange(len(parts) // 2)
            own, kinship = own + 0.05 * own.mean(), np.exp(-np.abs(places - places[:, None]) / _KIN)
            blocks += [np.outer(own, own) / 2 * kinship] * 2
        return block_diag(*blocks, np.zeros((len(rest),) * 2))

    def grain(self, values: Values) -> Floats:
        blocks = (each.grain(values) for each in self.takes)
        return block_diag(*blocks, np.zeros((2 * len(self.profiles),) * 2))

    def moments(self, values: Values) -> dict[str, Floats]:
        """Of the profile at each stage."""
        (watcher, pulse, *_), shot = self.subject, self.shot
        v, course = shot.setting(values)
        if shot.start is None:
            trace = watcher.follow(v, course := planned_course(watcher, v, pulse), pulse)
        else:
            trace = shot.trace(values)
        beams = [(watcher.unkicked * v.emittance, watcher.bunch.weight)]
        beams += [(actions, watcher.weights(course)) for actions in (trace.before, trace.after)]
        wider = np.array([2 * values.get("width", 0.0), 0])
        found = (moments_of(*each, self.monitor, watcher.spread) + wider for each in beams)
        return dict(zip(STAGES, found, strict=True))


def _parts(values: Complexes) -> Floats:
    return np.append(values.real, values.imag)


@dataclass(frozen=True, eq=False)
class Fit:
    observed: Observations
    belief: Belief
    unknowns: dict[str, Unknown]

    @property
    def variation(self) -> Variation:
        return self.at(self.belief.values)

    def at(self, values: Values) -> Variation:
        return self.observed.subject.variation(values, self.observed.shot.kick_name)

    @property
    def is_driven(self) -> bool:
        return self.observed.shot.start is not None

    @cached_property
    def misfits(self) -> list[tuple[Take, str, float]]:
        """The share of each stage's signal that neither the fit nor the noise explains."""
        values, found = self.belief.values, []
        grain = min(self.belief.grain, 1 / _FEWEST_PARTICLES)
        for take in self.observed.takes:
            scatter = grain * take.grain(values).diagonal().reshape(2, -1).sum(axis=0)
            for stage, which in (("kick", ~take.is_driven), ("pulse", take.is_driven)):
                if which.sum() > 2:
                    found.append((take, stage, _unexplained(take, values, which, scatter)))
        return found

    @property
    def misfit(self) -> float:
        return max((share for *_, share in self.misfits), default=0.0)

    @cached_property
    def roughness(self) -> float:
        """That share while the kicks' signals are so strong that no grain can be blamed."""
        values, takes = self.belief.values, self.observed.takes
        early = ((x, x.times < 3 * (x.signal.half_life or np.inf)) for x in takes)
        return max(_unexplained(x, values, which, 0.0) for x, which in early)


def _unexplained(take: Take, values: Values, which: np.ndarray, scatter: Floats | float) -> float:
    model, lengths = take.predicted(values), take.lengths * which
    excess = np.abs(take.values - model) ** 2 - take.noise.diagonal() - scatter
    powers = np.maximum(np.abs(take.values), np.abs(model)) ** 2
    return float(np.sqrt(max(excess @ lengths / (powers @ lengths + 1e-300), 0)))
