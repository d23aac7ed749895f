"""The dipole's kick, against the formulas of the paper."""

import numpy as np
import pytest
import xtrack as xt
from helpers import assert_same_particles, by_id, tracked
from hypothesis import given
from hypothesis import strategies as st

import nlcool_xsuite as nc

RAMP = nc.Schedule([0.0, 0.2], [0.01, 0.03], 1000)


def dipole(**options):
    return nc.CoolingDipole(RAMP, tune=0.31, omega2=-0.4, beta=9.0, circumference=50.0, **options)


def expected_kick(time, sideband=0):
    phase = 2 * np.pi * (0.31 + sideband) * time - 0.4 / 4 * 0.2 * time**2 / 2000
    epsilon = -0.4 / 4 * (0.01 + 0.02 * time / 1000)
    return np.where((time >= 0) & (time < 1000), -epsilon * np.cos(phase) / 3, 0)


def kicks(element, name="px", **coordinates):
    particles = xt.Particles(p0c=1e9, _context=element._context, **coordinates)
    element.track(particles)
    return by_id(particles, name)


@pytest.mark.parametrize("plane", ["x", "y"])
def test_kick_follows_each_particles_own_turn(context, plane):
    turns = np.array([-10, 0, 1, 7, 500, 999, 1000, 5000])
    element = dipole(plane=plane, _context=context)
    found = kicks(element, f"p{plane}", at_turn=turns)
    np.testing.assert_allclose(found, expected_kick(turns), rtol=0, atol=1e-14)
    assert not kicks(element, "py" if plane == "x" else "px", at_turn=turns).any()


@pytest.mark.parametrize("sideband", [0, 3, -2])
@pytest.mark.parametrize("span", [1.0, 40_000.0])
def test_phase_follows_arrival_time(context, sideband, span):
    zeta = span * np.linspace(-1, 1, 21)
    found = kicks(dipole(sideband=sideband, _context=context), at_turn=400, zeta=zeta)
    np.testing.assert_allclose(found, expected_kick(400 - zeta / 50, sideband), rtol=0, atol=1e-14)


def test_kick_scales_with_chi_and_not_with_the_sign_of_the_charge():
    chi = np.array([1.0, 0.5, -1.0])
    found = kicks(dipole(), q0=-1, at_turn=3, chi=chi, charge_ratio=chi)
    np.testing.assert_allclose(found, chi * expected_kick(3), rtol=1e-12)


def test_switch_scale_start_and_new_schedule():
    assert kicks(dipole(enabled=False), at_turn=3) == 0
    assert kicks(dipole(scale=2.5), at_turn=3) == pytest.approx(2.5 * expected_kick(3))
    late = kicks(dipole(start_turn=100), at_turn=[99, 103])
    assert late == pytest.approx(expected_kick(np.array([-1, 3])))
    early = kicks(dipole(start_turn=-100), at_turn=[-10, 3])
    assert early == pytest.approx([0, float(expected_kick(103))])
    element = dipole()
    element.schedule = nc.Schedule(np.zeros(500), 0.06, 2000)
    assert kicks(element, at_turn=1500) == pytest.approx(0.002 * np.cos(2 * np.pi * 0.31 * 1500))


def driven_map():
    line = nc.one_turn_map(k4=0.3)
    nc.install(line, RAMP, omega2=-0.2, sideband=1)
    return line


LINE = driven_map()
small = st.floats(-0.15, 0.15)


@given(st.tuples(small, small, small, small), st.integers(0, 990), st.floats(-20, 20))
def test_turns_are_symplectic_and_backtrack(point, turn, zeta):
    steps = 1e-5 * np.hstack([np.eye(4), -np.eye(4)])
    coordinates = dict(zip(("x", "px", "y", "py"), np.array(point)[:, None] + steps, strict=True))
    start = xt.Particles(p0c=1e9, at_turn=turn, zeta=zeta, **coordinates)
    end = tracked(LINE, start, 5)
    moved = np.array([getattr(end, name) for name in coordinates])
    jacobian = (moved[:, :4] - moved[:, 4:]) / 2e-5
    form = np.kron(np.eye(2), [[0, 1], [-1, 0]])
    np.testing.assert_allclose(jacobian.T @ form @ jacobian, form, atol=1e-7)
    assert_same_particles(tracked(LINE, end, 5, backtrack=True), start, atol=1e-14)


def test_one_turn_map_is_a_stock_multipole_and_rotation():
    rotation = xt.LineSegmentMap(qx=0.414, qy=0.14, betx=1, bety=1, length=100)
    stock = xt.Line([xt.Multipole(knl=[0, 0, 2 * 0.8, 6 * 0.3]), rotation])
    beam = xt.Particles(p0c=1e9, x=[0.1, -0.2], px=0.05, y=[0.02, 0.03])
    ours = tracked(nc.one_turn_map(0.414, 0.8, 0.3), beam, 100)
    assert_same_particles(ours, tracked(stock, beam, 100), atol=1e-12)
