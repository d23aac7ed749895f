"""A simulation's `Watcher`, and the course on which that follows a shot."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..base.arrays import Floats
from ..base.spreading import GOLDEN
from ..beams.kinds import TAILED, Beam
from ..ring.coordinates import Coordinates, surviving_mean
from ..ring.kicker import FirstKick
from ..tracking.drive_curve import DriveCurve
from ..tracking.watching import Course, Variation, Watcher

if TYPE_CHECKING:
    from .simulation import Simulation

_SIZE, _SEED = 4096, 2**51 + 13
_FINEST, _STEPS = 1 / 8, 1000
"""A step is at least so many natural times, and longer if a run would have more steps."""
_SLIP = 0.35
"""[rad] of the drive against the beam in a step. The response is then 1 % too small."""


def watcher_of(simulation: "Simulation", needs_kick: bool = False) -> Watcher:
    """If it `needs_kick`, a mixed beam is replaced by the kicked Gaussian that is most like it."""
    beam, ring = simulation.beam, simulation.ring
    bare = simulation.varied(charge=None) if simulation.inputs.charge else simulation
    kind = getattr(beam, "kind", None)
    bunch = simulation.sample(_SIZE, _SEED)
    kick, action = simulation.inputs.kick, None
    if isinstance(beam, Beam) and kind == "kicked":
        bunch = _even_bunch(
            simulation, beam, kick or FirstKick.ideal(beam.action, beam.action_other)
        )
    elif needs_kick and (kind in TAILED or simulation.collimation):
        action = ring.action / 4
        bunch = _even_core(simulation, beam) if isinstance(beam, Beam) else bunch
    elif needs_kick and not kick:
        mean = surviving_mean(bunch.actions, bunch.weight)
        variance = surviving_mean((bunch.actions - mean) ** 2, bunch.weight)
        kicked = np.sqrt(np.clip(mean**2 - variance, 0.1 * mean**2, 0.97 * mean**2))
        points = np.sqrt(mean - kicked) * ([1, 1j] @ _normal(2, bunch.size))
        bunch = bunch._replace(driven=points - 1j * np.sqrt(2 * kicked))
    return Watcher(bare.resonant, ring, bunch, simulation.inputs.charge, action)


def _normal(rows: int, size: int) -> Floats:
    points = qmc.Sobol(rows, seed=0).random_base2(int(np.ceil(np.log2(size))))
    return ndtri(points[:size].T * (1 - 2e-4) + 1e-4)


def _even_bunch(simulation: "Simulation", beam: Beam, kick: FirstKick) -> Coordinates:
    """Even in all six coordinates, so that its centroid has little noise of its own."""
    normal, optics = _normal(6, _SIZE), simulation.optics
    sizes = np.sqrt([[beam.emittance], [beam.emittance_other]])
    modes = sizes * (normal[0:4:2] + 1j * normal[1:4:2])
    zeta, pzeta = np.zeros((2, _SIZE))
    if beam.momentum_spread and optics.bunched:
        zeta, pzeta = optics.matched_bunch(beam.momentum_spread, normal[4:])
    elif beam.momentum_spread:
        zeta = optics.circumference * (np.argsort(np.argsort(normal[4])) / _SIZE - 0.5)
        pzeta = beam.momentum_spread * normal[5]
    return kick.applied(Coordinates(modes[0], modes[1], zeta, pzeta, np.ones(_SIZE)))


def _even_core(simulation: "Simulation", beam: Beam) -> Coordinates:
    """A search's sample has few particles in the core, which makes most of a signal."""
    optics, tori = simulation.optics, simulation.ring.tori
    drawn = beam.sample(optics, tori, 2 * _SIZE, _SEED, simulation.collimation)
    (straight, free), slots = tori.split(drawn), np.arange(drawn.size)
    return tori.join(
        np.abs(straight) * np.exp(1j * np.pi * (slots // 2 * GOLDEN + slots)), free, drawn
    )


def course_of(
    watcher: Watcher,
    v: Variation,
    pulse: DriveCurve,
    wait: float | None,
    frame: float,
    longest: float,
) -> Course:
    """To the pulse's end, or for the `longest` time if there is no `wait` for one."""
    mixed = watcher.mixing_time(v) * bool(v.kick and watcher.has_kick)
    free = longest if wait is None else np.inf if wait < 1.2 * mixed else mixed
    free = 0.0 if wait == np.inf and not (watcher.is_charged or v.damping) else free
    turns = free if wait is None else min(free, wait) + pulse.turns
    centre = v.tune + watcher.ring.tune_shift * v.detuning * v.kick**2 * watcher.has_kick
    sweep = 2 * np.pi * np.abs(np.subtract(pulse.tunes, centre)).max() * (wait is not None)
    step = max(_FINEST * watcher.ring.natural_time / max(1, v.detuning * v.kick**2), turns / _STEPS)
    step = min(step, watcher.longest_step(v), _SLIP / (sweep + 1e-30), longest / 24)
    return Course(step, free, free + 1000 * step if wait == np.inf else wait, frame)


def planned_course(watcher: Watcher, v: Variation, pulse: DriveCurve) -> Course:
    ring = watcher.ring
    wait = np.inf if ring.delay is None else ring.delay
    return course_of(watcher, v, pulse, wait, ring.tune_shift, np.inf)
