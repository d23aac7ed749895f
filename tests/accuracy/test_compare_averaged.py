"""The element, tracked by Line.track, against the averaged Hamiltonian turn by turn."""

import numpy as np
import pytest
import xtrack as xt

import nlcool_xsuite as nc
from nlcool_xsuite.theory import Region

OMEGA2 = -0.2353
FAULTS = ["flipped detuning", "doubled kick", "phase = frequency × time"]
ORBIT_BOUND = 0.1
"""Of the distance by which the drive has moved the orbits."""
ENSEMBLE_BOUND = 0.03
"""rms of ⟨J⟩/J₀ at J₀ = 0.0025, where the prototype gives 0.010 for Protocol C."""


def protocol(kind, action, action_times_t1=2500):
    t1, size = round(action_times_t1 / action), action**1.5
    return {
        "A": lambda: nc.ProtocolA(action, 0.67 * size, 3 * action, t1),
        "B": lambda: nc.ProtocolB(action, 2.7 * action, 1.79 * size, t1),
        "C": lambda: nc.ProtocolC(action, 0.894 * size, t1),
    }[kind]()


def driven_line(schedule, omega2, fault=None):
    line = nc.one_turn_map()
    if fault == FAULTS[2]:  # The rate of ω(t)·t is ω + t dω/dt.
        turns = np.linspace(0, schedule.num_turns, 4001)
        lambdas, mus = schedule(turns)
        schedule = nc.Schedule(np.gradient(lambdas * turns, turns), mus, turns=turns)
    dipole = nc.install(line, schedule, omega2=-omega2 if fault == FAULTS[0] else omega2)
    dipole.scale = 2 if fault == FAULTS[1] else 1
    return line


def orbit_miss(on_map, kind, action, fault=None):
    """On every turn before the capture, in a schedule brief enough for phases to stay in step."""
    real, averaged = on_map(action=action), on_map(action=action, model="averaged")
    schedule = protocol(kind, action, 100)
    last = round({"A": 1.2, "B": 0.08, "C": 1.2}[kind] * schedule.origin["t1"])
    line = driven_line(schedule, real.ring.omega2, fault)
    line.track(real.particles(8), num_turns=last, turn_by_turn_monitor=True)
    record, turns = line.record_last_track, np.arange(last)
    frame = np.exp(-1j * real.ring.drive(schedule).phase(turns))[:, None]
    tracked = real.ring.tori.straighten((record.x - 1j * record.px).T) * frame

    lambdas, mus = schedule(
        knots := np.append(schedule.knots.turns[schedule.knots.turns < last], last)
    )
    cut = nc.Schedule(lambdas, mus, turns=knots)
    model = averaged.run(cut, averaged.particles(8), stride=1).diagnostics()
    assert (model.capture_turn == -1).all()
    advance = 2 * np.pi * 0.414 + real.ring.omega2 * action
    free = model.rotating[0] * np.exp(1j * advance * turns)[:, None] * frame
    return np.linalg.norm(tracked - model.rotating[:-1]) / np.linalg.norm(
        model.rotating[:-1] - free
    )


def ensemble_miss(on_map, kind, action, fault=None, track=xt.Line.track):
    schedule = protocol(kind, action)
    real, averaged = (on_map(action=action, model=model) for model in ("line", "averaged"))
    history = averaged.run(schedule, averaged.particles(128)).history
    line, beam, means = driven_line(schedule, real.ring.omega2, fault), real.particles(128), []
    for turns in np.diff(history.turns):
        track(line, beam, num_turns=int(turns))
        means.append(np.mean(beam.x**2 + beam.px**2) / 2)
    return np.sqrt(np.mean((means - history.mean_action[1:]) ** 2)) / action


@pytest.mark.long
@pytest.mark.parametrize("kind", "ABC")
def test_single_orbits_converge(on_map, kind):
    large, small = (orbit_miss(on_map, kind, action) for action in (0.05, 0.005))
    print("misses:", large, small)
    assert small < min(ORBIT_BOUND, large / 2)


@pytest.mark.long
@pytest.mark.parametrize("kind", "ABC")
def test_mean_action_converges(on_map, kind):
    large, small = (ensemble_miss(on_map, kind, action) for action in (0.05, 0.0025))
    print("misses:", large, small)
    assert small < min(ENSEMBLE_BOUND, large / 2)


@pytest.mark.long
@pytest.mark.parametrize("kind", "ABC")
@pytest.mark.parametrize("fault", FAULTS)
def test_the_comparison_sees_a_wrong_drive(on_map, kind, fault):
    miss = ensemble_miss(on_map, kind, 0.0025, fault, nc.track)
    print("miss:", miss)
    assert miss > ENSEMBLE_BOUND


def last_regions(on_map, schedule, action, turn, num_particles, **beam):
    simulation = on_map(action=action, **beam)
    result = simulation.run(
        schedule, simulation.particles(num_particles), stride=turn, kept_particles=num_particles
    )
    return result.diagnostics().region[1]


@pytest.mark.long
def test_capture_fractions_of_protocol_a(on_map):
    action, size = 0.005, 4096
    schedule = protocol("A", action, 10_000)
    saddle_terms = nc.theory.capture_lambda(action, schedule.mu_star), schedule.mu_star
    theta = np.arccos(saddle_terms[0] / (2 * nc.theory.fixed_points(*saddle_terms).saddle ** 2) - 2)
    p1 = (theta / 2) / (np.pi - theta / 2)
    # The probabilities assume random phases at the crossing, which takes a ring of some width.
    regions = last_regions(on_map, schedule, action, schedule.num_turns, size, width=0.01 * action)
    print("P1:", p1, "tracked:", np.mean(regions == Region.G1))
    assert not np.any(regions == Region.OUTSIDE)
    assert np.mean(regions == Region.G1) == pytest.approx(p1, abs=3 * np.sqrt(p1 * (1 - p1) / size))


@pytest.mark.parametrize(("kind", "phases", "region"), [("B", 1, Region.G2), ("C", 1.8, Region.G1)])
def test_capture_is_complete_for_b_and_c(on_map, kind, phases, region):
    schedule = protocol(kind, 0.005, 25_000)
    regions = last_regions(on_map, schedule, 0.005, round(phases * schedule.origin["t1"]), 512)
    print("captured:", np.mean(regions == region))
    assert np.mean(regions == region) > 0.99


@pytest.mark.parametrize("model", ["line", "fast", "flow", "averaged"])
def test_diagnostics_find_the_capture_where_theory_puts_it(on_map, model):
    schedule, simulation = nc.ProtocolC(0.05, 0.01, t1=100_000), on_map(model=model)
    found = simulation.run(schedule, simulation.particles(64)).diagnostics()
    expected = 100_000 * (1 + 0.114927 * 0.059789 / 0.016871)
    assert np.median(found.capture_turn) == pytest.approx(expected, rel=0.02)
    np.testing.assert_allclose(found.invariant[found.turns < 125_000], 0.05, rtol=0.05)
    # The averaged model ends at 0.177 in the prototype.
    assert found.invariant[-20].mean() == pytest.approx(0.177 * 0.05, rel=0.1)
