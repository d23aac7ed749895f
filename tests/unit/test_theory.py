import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlcool_xsuite as nc
from nlcool_xsuite import theory

lambdas = st.floats(-12, 0.6).map(lambda power: 10.0**power)
chis = st.floats(1e-3, 0.54)


def grid(half_width=0.45, size=2001):
    axis = np.linspace(-half_width, half_width, size)
    return axis + 1j * axis[:, None], (axis[1] - axis[0]) ** 2


def test_reference_values_to_their_printed_digits():
    assert theory.fixed_points(0.1, 0.01).saddle == pytest.approx(0.192363675, abs=5e-10)
    assert theory.areas(0.1, 0.01)[:2] == pytest.approx((0.029362940, 0.255433386), abs=5e-10)
    ratio, chi = theory.protocol_a_optimum()
    assert ratio == pytest.approx(0.395703, abs=5e-7)
    assert chi == pytest.approx(0.17581, abs=5e-6)
    path = theory.protocol_c_parameters(0.05, 0.01)
    assert path[:3] == pytest.approx((0.114927, -0.059789, 0.016871), abs=5e-7)
    floors = theory.kicked_floor([3, 5, 10, 30])
    assert floors == pytest.approx([0.842, 0.585, 0.312, 0.106], abs=5e-4)
    assert theory.map_detuning(0.414, 1) == pytest.approx(-0.23530, abs=5e-6)
    assert theory.flow_detuning(0.414, 1) == pytest.approx(-0.32036, abs=5e-6)


def test_areas_against_counted_cells():
    points, cell = grid()
    regions = theory.region(points, 0.1, 0.01)
    counted = [cell * np.count_nonzero(regions == each) for each in (1, 2)]
    assert counted == pytest.approx(theory.areas(0.1, 0.01)[:2], rel=2e-3)


@pytest.mark.parametrize("point", [0.1 + 0.02j, -0.3, -0.1 + 0.2j, 0.3 + 0.1j])
def test_invariant_against_counted_cells(point):
    points, cell = grid()
    heights, level = theory.hamiltonian(points, 0.1, 0.01), theory.hamiltonian(point, 0.1, 0.01)
    in_g1 = theory.region(points, 0.1, 0.01) == theory.Region.G1
    inside = {
        theory.Region.G1: in_g1 & (heights > level),
        theory.Region.G2: heights < level,
        theory.Region.OUTSIDE: in_g1 | (heights < level),
    }[theory.Region(theory.region(point, 0.1, 0.01))]
    counted = cell * inside.sum() / (2 * np.pi)
    assert theory.adiabatic_invariant(point, 0.1, 0.01) == pytest.approx(counted, rel=3e-3)


def test_invariant_without_drive_is_the_action():
    points = np.array([0.1j, 0.3, -0.5])
    for mu in (0.0, 1e-9):
        assert theory.adiabatic_invariant(points, 0.1, mu) == pytest.approx(
            np.abs(points) ** 2 / 2, rel=1e-5
        )


@given(lambdas, chis)
def test_areas_add_up_and_scale(lambda_, chi):
    a1, a2, a3 = theory.areas(lambda_, chi * lambda_**1.5)
    np.testing.assert_allclose([a1 + a2, a1 + a3], [a3, np.pi * lambda_], rtol=1e-12)
    np.testing.assert_allclose(np.divide([a1, a2, a3], lambda_), theory.areas(1, chi), rtol=1e-8)


@given(lambdas, chis)
def test_fixed_points_are_stationary_and_the_separatrix_is_level(lambda_, chi):
    mu = chi * lambda_**1.5
    roots = np.array(theory.fixed_points(lambda_, mu))
    assert np.abs(4 * roots**3 - 2 * lambda_ * roots + mu).max() < 1e-13 * lambda_**1.5
    heights = theory.hamiltonian(np.append(theory.separatrix(lambda_, mu), roots[0]), lambda_, mu)
    assert np.ptp(heights) < 1e-13 * lambda_**2


@given(lambdas, st.floats(0.01, 0.5))
def test_derivatives_against_differences(lambda_, chi):
    mu, up, down = chi * lambda_**1.5, 1 + 1e-6, 1 - 1e-6
    by_lambda, by_mu = theory.area_derivatives(lambda_, mu)
    along_lambda = np.subtract(theory.areas(up * lambda_, mu), theory.areas(down * lambda_, mu))
    along_mu = np.subtract(theory.areas(lambda_, up * mu), theory.areas(lambda_, down * mu))
    np.testing.assert_allclose(by_lambda, along_lambda / (2e-6 * lambda_), rtol=1e-6)
    np.testing.assert_allclose(by_mu, along_mu / (2e-6 * mu), rtol=1e-6)


def test_protocol_c_obeys_its_scaling_laws_from_tiny_actions_to_one():
    actions = np.geomspace(1e-12, 1, 13)
    mu_star = 0.01 * (actions / 0.05) ** 1.5
    path = theory.protocol_c_parameters(actions, mu_star)
    np.testing.assert_allclose(path.lambda_star / actions, 0.114927 / 0.05, rtol=5e-6)
    np.testing.assert_allclose(path.slope / actions**0.5, -0.059789 / 0.05**0.5, rtol=1e-5)
    area = theory.areas(path.lambda_star, mu_star).a3
    np.testing.assert_allclose(area, 2 * np.pi * actions, rtol=1e-12)


def test_capture_is_certain_for_b_and_c():
    assert theory.capture_probabilities(0.17, 0.01, 0.0, 1.0) == (0, 1)
    path = theory.protocol_c_parameters(0.05, 0.01)
    odds = theory.capture_probabilities(path.lambda_star, 0.01, 1.0, path.slope)
    assert odds == pytest.approx((1, 0), abs=1e-12)


@pytest.mark.parametrize(
    ("schedule", "ratio"),
    [
        (nc.ProtocolA(0.05, t1=100), 0.395703),
        (nc.ProtocolB(0.05, 0.17, 0.02, t1=1000), 0.3),
        (nc.ProtocolB(0.05, 0.25, 0.02, t1=1000), 0.5),
        (nc.ProtocolC(0.05, 0.01, t1=100), (0.114927 - 0.1) / 0.1),
    ],
)
def test_crossing_along_a_path_gives_the_closed_forms(schedule, ratio):
    assert theory.final_action(0.05, *schedule.knots[1:]) / 0.05 == pytest.approx(ratio, abs=1e-5)


def test_protocol_b_on_both_branches_and_its_range():
    finals = theory.protocol_b_action(0.05, [0.09, 0.15, 0.2, 0.25])
    assert finals == pytest.approx([0.05, 0.025, 0.0, 0.025])
    strong = nc.ProtocolB(0.05, 0.2, 0.9999 * float(theory.critical_mu(0.2)), t1=1000)
    for found in (theory.protocol_b_range(0.2), theory.cooling_range(*strong.knots[1:])):
        assert found == pytest.approx((0.2 / 6, 0.1), rel=5e-3)


def test_floor_of_a_uniform_annulus_is_half_its_width():
    actions = np.linspace(0.04, 0.06, 100_001)
    assert theory.liouville_floor(actions) == pytest.approx(0.01 / 0.05, rel=1e-3)
    assert theory.liouville_floor(np.full(10, 0.05)) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("sigmas", "floor"), [(0, 1.0), (5, 0.585), (30, 0.106)])
def test_floor_of_a_sampled_gaussian(sigmas, floor):
    x, p = np.random.default_rng(1).normal(size=(2, 100_000))
    assert theory.liouville_floor((x**2 + (p + sigmas) ** 2) / 2) == pytest.approx(floor, rel=0.02)


def test_no_separatrix_is_an_error():
    with pytest.raises(nc.CoolingError, match="no separatrix"):
        theory.areas(0.1, 0.02)
