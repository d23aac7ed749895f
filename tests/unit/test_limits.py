"""Whatever curves an optimiser proposes, they are bent to the kicker's limits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlcool_xsuite as nc
from nlcool_xsuite.search.room import Room
from nlcool_xsuite.search.shape import Shape
from nlcool_xsuite.simulation.goal import Seed
from nlcool_xsuite.simulation.limits import Limits
from studies.rings import ring_study, thick_line

TURNS, ACTION = 3000, 1e-5


@pytest.fixture(scope="module")
def ring():
    return nc.characterize(thick_line(ring_study("P")), ACTION)


def sizes(low, high):
    return st.none() | st.floats(low, high)


@given(
    hardware=st.tuples(sizes(1e-7, 1e-4), sizes(1e-4, 1e-2), sizes(1e-7, 1e-4), sizes(5, 1400)),
    sideband=st.sampled_from([0, 45, -1]),
    passes=st.sampled_from([1, 3]),
    seed=st.integers(0, 2**30),
)
def test_every_turn_keeps_every_limit(ring, hardware, sideband, passes, seed):
    centre, hertz = abs(sideband + ring.tune), ring.revolution_frequency
    band = hertz * (centre - 2e-3), hertz * (centre + 4e-3)
    room = Room(ring, sideband, Limits(TURNS, None, *hardware, band))
    random = np.random.default_rng(seed)
    knots, along = np.linspace(0, TURNS, 41), np.linspace(0, 1, 11)
    lambdas, mus = random.normal(0, 8, (2, 1, 41)) * ACTION ** np.array([1, 1.5])[:, None, None]
    free = nc.Schedule(room.sweep(knots, lambdas)[0], room.envelope(knots, mus)[0], turns=knots)
    shape = Shape(ACTION, room, Seed(4 * ACTION * along, ACTION**1.5 * along, along, passes))
    for schedule in (free, *shape.schedules(random.normal(0, 6, (2, 30)), TURNS)):
        waveform, turns = nc.Waveform.in_ring(ring, schedule, sideband), np.arange(TURNS)
        drive, (kick, sweep, slew, rise) = waveform.drive, hardware
        amplitudes, offsets = drive.amplitude(turns), drive.drive_tune(turns) - ring.tune
        assert np.abs(amplitudes).max() <= (kick or np.inf)
        assert np.abs(offsets).max() <= (sweep or np.inf)
        assert np.abs(np.diff(offsets)).max() <= (slew or np.inf) + 1e-16
        assert (
            np.abs(np.diff(amplitudes, prepend=0, append=0)).max() * (rise or 0) <= drive.peak_kick
        )
        assert (
            band[0] <= waveform.frequency(turns).min() <= waveform.frequency(turns).max() <= band[1]
        )


def test_a_pulse_within_the_limits_is_left_as_it_is(ring):
    room, knots = Room(ring, 0, Limits(TURNS, None, 1.0, 0.1, 1e-3, 100)), np.linspace(0, TURNS, 7)
    lambdas, mus = (
        np.array([[4, 5, 3, 2, 2, 1, 0], [0, 1, 2, -3, 1, 1, 0]]) * ACTION ** np.c_[[1, 1.5]]
    )
    assert room.sweep(knots, lambdas) == pytest.approx(lambdas, rel=1e-9, abs=1e-15)
    assert room.envelope(knots, mus) == pytest.approx(mus, rel=1e-9, abs=1e-17)
