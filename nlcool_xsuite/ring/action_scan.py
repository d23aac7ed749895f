"""Finding a ring's tori by tracking, and what ends them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Complexes, Floats
from ..base.exceptions import CoolingError
from ..base.progress import stage
from .coordinates import Coordinates, linear_action
from .motion import orbit_tunes, window
from .resonances import WorkingPoint
from .tori import ORDERS, Tori

Orbits = Callable[[Coordinates, int], Coordinates]
"""Free motion from a start for a number of turns, as `Motion.orbits` gives it."""
Rung = tuple[float, float, Complexes]
"""The action, the tune and the harmonics of a torus."""

_RUNGS = 20
_ROOM = 2.2
"""A short, strong pulse swings the edge of a beam out to so many times its action."""
_TURNS = 1024
_SCOUT_RUNGS = 12
_SCOUT_TURNS = 256
_IRREGULAR = 0.02
"""An orbit that departs from its Fourier series by this share of its radius is no torus."""
_WIDE_GAP = 1.5
"""A ratio of actions."""
_WILD, _MISPLACED = 0.4, 0.08
_ON_RESONANCE = 0.004
"""So near a resonance, in tune, an orbit that is no torus is put down to it."""


@dataclass(frozen=True)
class Obstacle:
    """Why an orbit is no torus: it is lost, it is resonant, or our series does not follow it."""

    action: float
    is_lost: bool = False
    resonance: str = ""
    has_equal_tunes: bool = False

    def __str__(self) -> str:
        where = f"at the action {self.action:.3g} m"
        if self.is_lost:
            return f"particles are lost {where}, beyond the dynamic or physical aperture"
        if self.has_equal_tunes:
            return (
                f"motion {where} does not stay in one plane, since the fractional tunes are equal "
                f"({self.resonance})"
            )
        if self.resonance:
            return f"motion {where} is bounded, but is held by the resonance {self.resonance}"
        return f"motion {where} is bounded and near no resonance, but our fit of its torus failed"

    @property
    def remedy(self) -> str:
        if self.is_lost:
            return "take a smaller action, or weaker sextupoles or octupoles"
        if self.has_equal_tunes:
            return "split the tunes by 0.01 or more"
        if self.resonance:
            return "move the tunes away from it, or take a smaller action"
        return "take a smaller action, or weaker coupling, damping or nonlinearity"


@stage("Finding the tori")
@threadpool_limits.wrap(1, "blas")  # On a busy machine, its threads make small fits far slower.
def find_tori(
    orbits: Orbits, point: WorkingPoint, action: float, reach: float = 0, tail: float = 0
) -> Tori:
    """The tori under a beam about `action`, and on through the amplitudes that a drive gives it.

    They must last to the action `reach`. They need not last to the beam's `tail`, and past it.
    """
    needed, wanted = max(action, reach), max(2.5 * action, 1.4 * reach, 1.4 * tail)
    radius = 1.2 * np.sqrt(2 * wanted)
    steps = np.arange(1, _SCOUT_RUNGS + 1) / _SCOUT_RUNGS
    losses: list[Obstacle] = []
    for _ in range(12):
        scouts = orbits(Coordinates.of(radius * steps), _SCOUT_TURNS)
        losses += [
            Obstacle(j, is_lost=True) for j in scouts.actions[0, np.isnan(scouts.driven[-1])]
        ]
        tori, ending = _ladder(scouts, point)
        if scouted := tori:
            spare = (1 + 1 / len(scouted.actions)) ** 2
            top = min(wanted, scouted.reach * spare) if ending else wanted
            actions = top * (np.arange(1, _RUNGS + 1) / _RUNGS) ** 2
            tori, nearer = _ladder(orbits(_starts(scouts, scouted, actions), _TURNS), point)
            if tori and tori.reach < needed < top < scouted.reach:
                # The beam's edge is in a chain of islands, and the scouts found tori beyond it.
                beyond = np.append(actions, scouted.actions[scouted.actions > top])
                tori, nearer = _ladder(orbits(_starts(scouts, scouted, beyond), _TURNS), point)
            ending = nearer or (ending if top < wanted else None)
            if tori and tori.reach >= needed:
                if not ending:
                    tori, ending = _extended(tori, orbits, point, _ROOM * tail)
                return replace(tori, ending=str(ending or ""))
            if ending and (ending.action <= 1.3 * needed or radius < np.sqrt(2 * wanted)):
                break
            wanted, radius = max(1.2 * needed, wanted / 2), radius / 1.4
        else:
            radius /= 1.5 if ending and ending.action > needed / 2 else 3
    within = [each for each in losses if each.action <= needed]
    ending = min(within, key=lambda each: each.action, default=ending or Obstacle(needed))
    if point.truncated and not ending.resonance:
        raise CoolingError(
            f"second-order maps such as {point.truncated!r} are not symplectic, so a beam at the "
            f"action {needed:.3g} m keeps to no torus; give the line that they were made from"
        )
    raise CoolingError(f"the beam reaches the action {needed:.3g} m, and {ending}; {ending.remedy}")


def _starts(scouts: Coordinates, scouted: Tori, actions: Floats) -> Coordinates:
    """On the scouted tori, which leaves the other mode without a motion of its own.

    Near a resonance a short orbit's series can be wild between its points. The sizes of the scouts
    cannot, so a start that they belie is moved to where they put it.
    """
    starts, sizes = scouted.points(actions, 0.0), np.sqrt(scouts.actions.mean(axis=0))
    known = np.isfinite(sizes)
    stretch = scouts.driven[0, known].real / sizes[known]
    plain = actions**0.5 * np.interp(actions**0.5, np.maximum.accumulate(sizes[known]), stretch)
    is_wild = np.abs(np.abs(starts.driven) / plain - 1) > _MISPLACED
    return Coordinates.of(np.where(is_wild, plain, starts.driven), starts.other * ~is_wild)


def _extended(
    tori: Tori, orbits: Orbits, point: WorkingPoint, top: float
) -> tuple[Tori, Obstacle | None]:
    """On to the action `top`, or to the first orbit that is no torus: no beam needs to pass it."""
    steps = np.arange(_RUNGS + 1, _RUNGS * (top / tori.reach) ** 0.5 + 0.5) / _RUNGS
    if not len(steps):
        return tori, None
    further = orbits(tori.points(tori.reach * steps**2, 0.0), _TURNS)
    for rung in _rungs(further, point):
        if isinstance(rung, Obstacle):
            return tori, rung
        if rung[0] > 1.01 * tori.reach:
            old = tori.actions, tori.tunes, tori.harmonics
            actions, tunes, series = (np.append(a, [b], 0) for a, b in zip(old, rung, strict=True))
            tori = Tori(actions, tunes, series, gap=tori.gap)
    return tori, None


def _rungs(orbits: Coordinates, point: WorkingPoint) -> Iterator[Rung | Obstacle]:
    """What each orbit is, up to the first that is lost."""
    for column, own_tune in enumerate(orbit_tunes(orbits.driven, point.tune)):
        modes = np.column_stack([orbits.driven[:, column], orbits.other[:, column]])
        if np.isnan(own_tune):
            yield Obstacle(float(linear_action(modes[0, 0])), is_lost=True)
            return
        harmonics, departure = _fourier_series(modes, own_tune)
        action = float(np.sum(ORDERS * np.abs(harmonics) ** 2) / 2)
        # A series can also pass through a chain of islands, on a curve that is far too wild.
        is_tame = abs(action / linear_action(modes[:, 0]).mean() - 1) < _WILD
        is_torus = is_tame and departure < _IRREGULAR * np.sqrt(2 * action)
        yield (action, own_tune, harmonics) if is_torus else irregular(modes, point)


def _ladder(orbits: Coordinates, point: WorkingPoint) -> tuple[Tori | None, Obstacle | None]:
    """The regular orbits below the first lost one, if enough to interpolate, and what ends them.

    Irregular orbits between regular ones are passed over, since a beam can cross a narrow chain
    of islands.
    """
    rungs: list[Rung] = []
    ending, gap, widest = None, "", _WIDE_GAP
    for rung in _rungs(orbits, point):
        below = rungs[-1][0] if rungs else 0.0
        if isinstance(rung, Obstacle):
            ending = ending or rung
        elif (action := rung[0]) > 1.01 * below:
            if ending and below and action / below > widest:
                low, high = sorted((rungs[-1][1], rung[1]))
                crossed = point.crossed(low, high, coupled=False)
                gap = str(replace(ending, resonance=crossed[0]) if crossed else ending)
                widest = action / below
            rungs.append(rung)
            ending = None
    if len(rungs) < 5:
        return None, ending
    actions, tunes, series = map(np.array, zip(*rungs, strict=True))
    return Tori(actions, tunes, series, gap=gap), ending


def irregular(modes: Complexes, point: WorkingPoint) -> Obstacle:
    """What holds an orbit, given as turns by the two modes."""
    actions = linear_action(modes).mean(axis=0)
    if point.equality and actions[1] > 1e-6 * actions[0]:
        return Obstacle(float(actions[0]), resonance=point.equality, has_equal_tunes=True)
    own, other = (float(orbit_tunes(modes[:, i], point.tunes[i] % 1)) for i in (0, 1))
    name, distance = point.nearest(own, other if actions[1] > 1e-3 * actions[0] else None)
    return Obstacle(float(actions[0]), resonance=name if distance < _ON_RESONANCE else "")


def _fourier_series(modes: Complexes, tune: float) -> tuple[Complexes, float]:
    """Harmonics by mode and order with the first one real, and the driven mode's rms misfit."""
    weights = np.sqrt(window(len(modes)))[:, None]
    basis = weights * np.exp(2j * np.pi * tune * np.outer(np.arange(len(modes)), ORDERS))
    # Near a rational tune orders alias one another. The penalty settles it for the lowest.
    penalty = np.diag(1e-6 * (2.5 ** np.abs(ORDERS - 1) - 1))
    targets = np.vstack([weights * modes, np.zeros((len(ORDERS), 2))])
    harmonics = np.linalg.lstsq(np.vstack([basis, penalty]), targets, rcond=None)[0].T
    departure = np.linalg.norm(basis @ harmonics[0] - weights[:, 0] * modes[:, 0])
    first = harmonics[0, ORDERS == 1]
    return harmonics * np.exp(-1j * ORDERS * np.angle(first)), float(departure)
