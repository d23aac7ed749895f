"""Cooling ratios against those of an independent prototype, at Q = 0.414, k₃ = 1, J₀ = 0.05."""

import numpy as np
import pytest
from helpers import ratios

import nlcool_xsuite as nc
from nlcool_xsuite.ring.action_scan import find_tori
from nlcool_xsuite.ring.resonances import WorkingPoint
from nlcool_xsuite.tracking.recurrence import FLOW_STEPS, FlowModel
from nlcool_xsuite.tracking.trials import ends, free_orbits

B = [nc.ProtocolB(0.05, x, 0.02, t1=50_000) for x in (0.15, 0.17, 0.19, 0.20, 0.21, 0.25)]
C = [nc.ProtocolC(0.05, x / 1000, t1=100_000) for x in (4, 8, 10, 12, 14, 15, 16)]
# Model, beam, Ω₂: the ratios for B, and those for C.
REFERENCE = {
    ("flow", "circle", -0.3196): (
        [0.525, 0.310, 0.140, 0.107, 0.124, 0.439],
        [0.465, 0.257, 0.187, 0.128, 0.091, 0.088, 0.222],
    ),
    ("line", "circle", -0.2353): (
        [0.499, 0.316, 0.224, 0.207, 0.223, 0.494],
        [0.484, 0.275, 0.209, 0.173, 0.178, 0.305, 0.422],
    ),
    ("line", "annulus", -0.2353): (
        [0.476, 0.241, 0.128, 0.122, 0.133, 0.522],
        [0.459, 0.240, 0.168, 0.106, 0.063, 0.032, 0.016],
    ),
    ("averaged", "circle", -0.2353): (
        [0.526, 0.251, 0.125, 0.121, 0.130, 0.496],
        [0.461, 0.252, 0.177, 0.112, 0.068, 0.052, 0.023],
    ),
}


@pytest.mark.long
@pytest.mark.parametrize(("model", "kind", "omega2"), REFERENCE)
def test_protocols_b_and_c(on_map, model, kind, omega2):
    for_b, for_c = REFERENCE[model, kind, omega2]
    simulation = on_map(kind, model=model, omega2=omega2)
    misses = [ratios(simulation, B) - for_b, ratios(simulation, C) - for_c]
    print("largest misses for B and C:", *(np.abs(each).max().round(4) for each in misses))
    assert np.abs(misses[0]).max() < 0.008
    assert np.abs(misses[1]).max() < 0.004


@pytest.mark.parametrize(
    ("action", "expected"), [(0.04, (0.455, 0.771)), (0.05, (0.413, 0.661)), (0.07, (0.993, 0.593))]
)
def test_protocol_a_on_the_flow(on_map, action, expected):
    schedules = [nc.ProtocolA(action, 0.0075, sweep, t1=50_000) for sweep in (0.15, 0.3)]
    found = ratios(on_map("circle", action, "flow", -0.3196), schedules, 2048)
    print("misses for A:", (found - expected).round(4))
    assert found == pytest.approx(expected, abs=0.005)


def test_the_flows_step_is_converged(on_map):
    simulation = on_map("circle", model="flow", omega2=-0.3196)
    beam, drive, found = simulation.sample(512), simulation.ring.drive(C[4]), []
    for steps in (FLOW_STEPS, 2 * FLOW_STEPS):
        model = FlowModel(0.414, 1, 0, 10, steps)
        found.append(ends(model, [(drive, beam, model.enter(beam))])[0].actions.mean() / 0.05)
        tori = find_tori(
            lambda start, n, m=model: free_orbits(m, start, n), WorkingPoint((0.414, 0.14)), 1e-6
        )
        assert tori.secant_detuning(1e-6) == pytest.approx(-5 / (12 * np.pi * 0.414), rel=1e-3)
    print("ratios:", found)
    assert found[0] == pytest.approx(found[1], abs=0.002)


def test_cooling_range_of_protocol_b(on_map):
    """λ*/6 to λ*/2. The second end needs a μ₁ at which G1 all but vanishes."""
    lambda_star, t1 = 0.02, 3_000_000
    schedule = nc.ProtocolB(0.005, lambda_star, 0.999 * (2 * lambda_star / 3) ** 1.5, t1, t1)
    shares = [1 / 6 - 0.01, 1 / 6 + 0.01, 1 / 4, 1 / 2 - 0.02, 1 / 2 + 0.02]
    simulations = [on_map(action=share * lambda_star, omega2=-0.2353) for share in shares]
    below, low, best, high, above = (ratios(each, [schedule], 64)[0] for each in simulations)
    print("ratios:", below, low, best, high, above)
    assert min(below, above) > 0.99
    assert max(low, high) < 0.98
    assert best < 0.1
