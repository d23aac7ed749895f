"""Measured rings and beams, against normal forms and geometry."""

import numpy as np
import pytest
import xtrack as xt
from helpers import thin_fodo, tracked

import nlcool_xsuite as nc


@pytest.mark.parametrize("tune", [0.414, 0.586, 0.23, 0.71])
@pytest.mark.parametrize(("k3", "k4"), [(1, 0), (1, 2), (1, -2), (0, -1)])
def test_detuning_at_small_amplitude(tune, k3, k4):
    omega = 2 * np.pi * tune
    expected = 3 * k4 / 4 - k3**2 * (3 / np.tan(omega / 2) + 1 / np.tan(3 * omega / 2)) / 8
    ring = nc.characterize(nc.one_turn_map(tune, k3, k4), action=1e-6)
    print("relative miss:", ring.omega2 / expected - 1)
    assert ring.omega2 == pytest.approx(expected, rel=1e-3)
    assert (ring.tune, ring.beta) == pytest.approx((tune, 1.0), abs=1e-9)


def test_secant_detuning_at_the_beams_amplitude():
    assert nc.characterize(nc.one_turn_map(), 0.0516).omega2 == pytest.approx(-0.2321, abs=1e-4)


@pytest.mark.parametrize("plane", ["x", "y"])
def test_stock_line_with_alpha_orbit_and_a_given_detuning(plane):
    optics = {"betx": 30.0, "bety": 7.0, "alfx": 1.5, "alfy": -0.8, "x_ref": 2e-3, "y_ref": -1e-3}
    ring_map = xt.LineSegmentMap(qx=0.69, qy=0.22, det_xx=-150, det_yy=400, **optics)
    line = xt.Line([ring_map], particle_ref=xt.Particles("Pb208", p0c=1e12))
    ring = nc.characterize(line, 2e-6, plane=plane)
    expected = {"x": (0.69, 30, -2 * np.pi * 150), "y": (0.22, 7, 2 * np.pi * 400)}[plane]
    assert (ring.tune, ring.beta, ring.omega2) == pytest.approx(expected, rel=1e-5)


def test_fodo_detuning_against_its_octupoles():
    line = nc.load_line("fodo", knobs={"ksf": 0, "ksd": 0})
    twiss = line.twiss4d().rows["o[fd].[1-8]"]
    beta = twiss.betx - 0.2 * twiss.alfx  # At each magnet's centre.
    nc.make_thin(line)
    assert nc.characterize(line, 1e-6).omega2 == pytest.approx(
        np.sum(40 * 0.2 * beta**2) / 8, rel=0.02
    )


def test_annulus_encloses_its_action_and_stays_on_its_torus():
    line = nc.one_turn_map()
    beam = nc.annulus(line, 0.05, 2000)
    for each in (beam, tracked(line, beam, 777)):
        order = np.argsort(np.arctan2(each.px, each.x))
        x, p = each.x[order], each.px[order]
        area = np.sum(x * np.roll(p, -1) - p * np.roll(x, -1)) / 2
        assert area == pytest.approx(2 * np.pi * 0.05, rel=1e-5)
        # Uniform in the true angle means that no moment changes.
        assert np.mean(x**3) == pytest.approx(np.mean(beam.x**3), rel=1e-4)


def test_circle_thick_annulus_and_kicked_gaussian():
    line = thin_fodo(ksf=0, ksd=0, kof=1, kod=1)

    def actions(beam):
        normal = line.twiss4d().get_normalized_coordinates(beam)
        return (normal.x_norm**2 + normal.px_norm**2) / 2

    np.testing.assert_allclose(actions(nc.circle(line, 1e-6, 50)), 1e-6, rtol=1e-8)
    thick = np.sort(actions(nc.annulus(line, 1e-6, 1000, width=4e-7)))
    np.testing.assert_allclose(thick, np.linspace(8e-7, 1.2e-6, 1000), rtol=3e-3)
    kicked = actions(nc.kicked_gaussian(line, 1e-6, 8e-8, 4000))
    assert kicked.mean() == pytest.approx(1e-6 + 8e-8, rel=2e-3)
    assert kicked.var() == pytest.approx(2 * 1e-6 * 8e-8 + 8e-8**2, rel=0.01)


def test_a_bunch_is_matched():
    line = thin_fodo(vrf=0.1)
    beam = nc.Beam(action=1e-6, momentum_spread=2e-4, emittance_other=1e-7).particles(line, 2000)
    assert nc.mean_action(line, beam, "y") == pytest.approx(1e-7, rel=0.08)
    for each in (beam, tracked(line, beam, 20), tracked(line, beam, 45)):
        assert each.delta.std() == pytest.approx(2e-4, rel=0.04)


def test_beyond_the_dynamic_aperture_is_an_error():
    with pytest.raises(nc.CoolingError, match="beyond the dynamic"):
        nc.annulus(nc.one_turn_map(), 2.0)
