"""The beam that a kick really makes of a charged bunch, as the pulse finds it."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..backend.kernels import ALIVE
from ..base.arrays import Floats
from ..base.exceptions import CoolingError
from ..base.progress import stage
from ..beams.given import GivenBeam
from ..beams.kinds import Beam
from ..collective.pushing import ALIGNED, Pusher
from ..drive.schedule import Schedule
from ..lattice.kernel import Batch
from ..lattice.operations import Unmapped
from ..ring.coordinates import Coordinates, coherent_share, surviving_mean
from ..tracking.line import LineModel
from ..tracking.model import Run

if TYPE_CHECKING:
    from .simulation import Simulation

_SIZE, _SEED = 8192, 2**51 + 7
_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 12.5, 2, 12
"""The bunch is looked at every so many natural times."""
_LONGEST = 1e6
_STEADY = np.array([0.01, 0.015, 0.05])
"""Changes within a block: of the mean action and its rms, over the first mean, and of the share."""
_KICKS, _BINS = 64, 12


class Settled(NamedTuple):
    turns: int
    """From the kick."""
    beam: Coordinates
    is_steady: bool = True


@stage("Tracking from the kick")
def settle(simulation: "Simulation") -> Settled:
    """Through the delay, or with none until the bunch no longer changes."""
    block, delay = int(np.ceil(_BLOCK * simulation.ring.natural_time)), simulation.ring.delay
    if delay is None and (least := _FEWEST_BLOCKS * block) > _LONGEST:
        raise CoolingError(
            f"the bunch would take over {least:.1e} turns to decohere, which is too long to track "
            "with its charge; take more detuning or a larger kick, or give a delay"
        )
    size = min(_SIZE, simulation.affordable(4 * block))
    run, turns = _waiting(simulation, size, _MOST_BLOCKS * block if delay is None else delay), 0
    if delay is not None:
        run.advance(delay)
        return Settled(delay, run.normalised())
    labels, first = simulation.labels(size), surviving_mean(run.normalised().actions)
    before = np.full(3, np.inf)
    while turns < _MOST_BLOCKS * block:
        run.advance(block)
        turns, beam = turns + block, run.normalised()
        mean = surviving_mean(beam.actions)
        spread = surviving_mean((beam.actions - mean) ** 2) ** 0.5
        now = np.array([mean / first, spread / first, coherent_share(beam, labels)])
        if turns >= _FEWEST_BLOCKS * block and np.all(np.abs(now - before) < _STEADY):
            return Settled(turns, beam)
        before = now
    return Settled(turns, beam, is_steady=False)


def _waiting(simulation: "Simulation", size: int, turns: int) -> Run:
    model, inputs, beam = simulation.engine, simulation.inputs, simulation.particles(size, _SEED)
    assert isinstance(model, LineModel)
    start = inputs, Schedule(0, 0, 1), beam, -turns
    model = model.bunched(simulation.labels(size))
    if not simulation.why_no_maps(size, turns):
        try:
            return model.mapping(inputs.ring, beam, turns).launch(*start)
        except Unmapped:
            pass
    return model.launch(*start)


def stand_in(simulation: "Simulation") -> "Simulation":
    """For models, which have no charge: the beam as that leaves it, with its mean tune shifts."""
    ring, optics, settled = simulation.ring, simulation.optics, simulation.settled
    if not settled:
        return simulation.varied(charge=None, frozen=_shifts(simulation, simulation.inputs.beam))
    beam = settled.beam.take(np.isfinite(settled.beam.driven))
    if beam.size < settled.beam.size / 2:
        raise CoolingError(
            f"the bunch is unstable: most of it is lost within {settled.turns:,} turns of the "
            "kick, with no pulse; take a lower intensity, or another detuning or chromaticity"
        )
    assert isinstance(simulation.beam, Beam)

    def standing(points: Coordinates) -> GivenBeam:
        return GivenBeam(optics, optics.particles(points), ring.action)

    if ring.delay is None:
        given = standing(beam).mixed(optics, ring.tori)
        return simulation.varied(
            beam=given, charge=None, frozen=_shifts(simulation, given.normalised)
        )
    # The models wait through the delay, so they get the bunch that would come to this spiral.
    twin = simulation.varied(beam=standing(beam), charge=None, frozen=_shifts(simulation, beam))
    model = twin.resonant.after(0)
    return twin.varied(beam=standing(model.leave(model.enter(beam), beam, None, -ring.delay)))


def _shifts(simulation: "Simulation", beam: Coordinates) -> tuple[Floats, Floats] | None:
    """Actions [m], and the mean tune shift that the charge gives at each."""
    charge, optics = simulation.inputs.charge, simulation.optics
    beam = beam.take(slice(beam.size // ALIGNED * ALIGNED))
    if not (charge and charge.is_charged and beam.size):
        return None
    batch = Batch.of(optics.particles(beam))
    pusher = Pusher(replace(charge, damping_time=None), optics, simulation.ring, batch.states[4])
    moves = np.zeros(beam.size)
    for number in range(_KICKS):
        kicked = batch._replace(states=batch.states.copy())
        how = np.full(beam.size, ALIVE), beam.weight / beam.weight.sum()
        pusher.of_bunch(kicked.states, *how, is_still=True)(number * pusher.pace.turns)
        moves += (optics.normalised(kicked.points).driven * beam.driven.conj()).imag
    bins = np.array_split(np.argsort(beam.actions), _BINS)
    actions, sums = (np.array([x[each].mean() for each in bins]) for x in (beam.actions, moves))
    return actions, sums / (4 * np.pi * actions * _KICKS * pusher.pace.turns)
