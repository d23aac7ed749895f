import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

import nlcool_xsuite as nc
from nlcool_xsuite.drive.mapping import Drive

lengths = st.integers(100, 5000)
actions = st.floats(-12, 0).map(lambda power: 10.0**power)
protocols = st.one_of(
    st.builds(nc.ProtocolA, actions, t1=lengths, t2=lengths),
    st.builds(nc.ProtocolB, actions, t1=lengths, t2=lengths, t3=lengths),
    st.builds(nc.ProtocolC, actions, t1=lengths, t2=lengths),
)


@given(protocols)
def test_protocols_are_continuous_and_start_with_the_dipole_off(schedule):
    lambdas, mus = schedule(np.arange(schedule.num_turns + 1))
    assert mus[0] == 0
    assert schedule.num_turns == sum(schedule.origin.get(f"t{i}", 0) for i in (1, 2, 3))
    for values in (lambdas, mus):
        assert np.abs(np.diff(values)).max() < 0.03 * values.max()


@given(protocols, st.floats(0.05, 0.95), st.sampled_from([-0.01, 0.01]))
def test_phase_is_the_integral_of_the_frequency(schedule, tune, shift):
    omega2 = shift / schedule.action
    times = np.union1d(np.arange(schedule.num_turns + 1), schedule.knots.turns)
    omega = 2 * np.pi * tune + omega2 * schedule(times)[0] / 4
    miss = Drive(schedule, tune, omega2, 1.0).phase(times) - cumulative_trapezoid(
        omega, times, initial=0
    )
    assert np.abs(np.exp(1j * miss) - 1).max() < 1e-7


def test_protocol_a_and_c_as_the_paper_gives_them():
    a = nc.ProtocolA(0.05, 0.0075, 0.15, t1=1000)
    np.testing.assert_allclose(a([500, 1500]), [[0, 0.075], [0.00375, 0.0075]])
    c = nc.ProtocolC(0.05, 0.01, t1=1000)
    expected = [[0, 0.016871 / 0.059789], [0.016871, 0]]
    np.testing.assert_allclose(c([1000, 2000]), expected, rtol=5e-5)


def test_protocol_b_keeps_a2_and_then_follows_the_critical_mu():
    schedule = nc.ProtocolB(0.05, 0.2, 0.02, t1=50_000)
    area, t2 = nc.theory.areas(0.2, 0.02).a2, schedule.origin["t2"]
    assert t2 == round(50_000 * (0.2 - area / np.pi))  # dλ/dt = 1/t₁
    transport = schedule(50_000 + np.linspace(0, 0.99 * t2, 50))
    np.testing.assert_allclose(nc.theory.areas(*transport).a2, area, rtol=1e-4)
    lambdas, mus = schedule(50_000 + t2 + np.linspace(0, 45_000, 50))
    np.testing.assert_allclose(mus, (2 * lambdas / 3) ** 1.5, rtol=1e-3)
    assert nc.ProtocolB(5e-6, t1=50_000).origin["t2"] == t2


def test_lengths_follow_the_natural_time():
    line = nc.one_turn_map()
    ring = nc.characterize(line, 0.005)
    assert nc.ProtocolC(0.005, ring=ring).num_turns == pytest.approx(
        2000 / (0.2353 * 0.005), rel=0.02
    )
    untimed = nc.ProtocolB(0.005)
    with pytest.raises(nc.InputError, match="no length yet"):
        _ = untimed.num_turns
    nc.install(line, untimed)
    assert untimed.num_turns == pytest.approx(3000 / (0.2353 * 0.005), rel=0.02)


def test_any_function_is_followed():
    turns = np.arange(200_001)
    schedule = nc.Schedule(
        lambda t: math.sin(t / 300), lambda t: np.where(t < 12_345, 0, 1), 200_000
    )
    lambdas, mus = schedule(turns)
    np.testing.assert_allclose(lambdas, np.sin(turns / 300), atol=2e-6)
    np.testing.assert_array_equal(mus, turns >= 12_345)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: nc.ProtocolC(0.05, 0.02, 10), nc.CoolingError, "no separatrix"),
        (lambda: nc.ProtocolB(0.05, 0.1, 0.02, 10), nc.CoolingError, "no separatrix"),
        (lambda: nc.ProtocolA(0.05, 0.01, 0.01, 10), nc.CoolingError, "no separatrix"),
        (lambda: nc.ProtocolC(float("nan"), t1=10), nc.InputError, "action"),
        (lambda: nc.ProtocolC(0.05, -1, 10), nc.InputError, "mu_star"),
        (lambda: nc.ProtocolC(0.05, t1=0), nc.InputError, "t1"),
        (lambda: nc.ProtocolC(0.05, t1=10**12), nc.InputError, "limit"),
        (lambda: nc.Schedule([0, np.inf], 0, 10), nc.InputError, "lambda_"),
        (lambda: nc.Schedule([0, 1], [0, 1], turns=[1, 0]), nc.InputError, "rise"),
        (lambda: nc.Schedule([0, 1], [0, 1, 2], 10), nc.InputError, "knots"),
    ],
)
def test_bad_schedules_are_refused_by_name(make, error, words):
    with pytest.raises(error, match=words):
        make()
