"""The resonant model and the tolerance report, against the real thing."""

import numpy as np
import pytest
import xtrack as xt
from helpers import needs_real_rings, thin_fodo, tracked

import nlcool_xsuite as nc
from nlcool_xsuite.study.preparation import Workbench
from studies.rings import ring_study


def both_ratios(simulation, num_particles=64):
    ring = simulation.ring
    schedule = nc.ProtocolC(
        ring.action, 1.252 * ring.action**1.5, t1=round(200 * ring.natural_time)
    )
    beam = simulation.particles(num_particles)
    real, model = (each.run(schedule, beam) for each in (simulation, simulation.modelled()))
    print("ratios:", real.cooling_ratio, model.cooling_ratio)
    assert real.lost == 0
    return real.cooling_ratio, model.cooling_ratio


@pytest.mark.long
@needs_real_rings
@pytest.mark.parametrize("name", ["pimms", "elena"])
def test_real_rings_cool_as_the_resonant_model_says(name):
    real, model = both_ratios(Workbench(ring_study(name)).simulation())
    assert real < 0.16
    assert model == pytest.approx(real, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("plane", ["x", "y"])
def test_cooling_with_orbit_coupling_and_dispersion_at_a_dipole_in_mid_ring(plane):
    line = thin_fodo()
    line.discard_tracker()
    line.insert("error", xt.Multipole(knl=[2e-4], ksl=[1e-4, 0.01]), at=1.5, with_progress=False)
    real, model = both_ratios(nc.Simulation(line, nc.Beam(action=1e-5), at=29.5, plane=plane))
    assert real < 0.16
    assert model == pytest.approx(real, abs=0.02)


@pytest.mark.long
def test_cooling_of_a_bunch_with_chromaticity():
    beam = nc.Beam(action=1e-5, momentum_spread=3e-4, emittance_other=5e-8)
    real, model = both_ratios(nc.Simulation(thin_fodo(ksf=0.1, vrf=1.0), beam), 128)
    assert real < 0.25
    assert model == pytest.approx(real, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("point", [7, 12])
@pytest.mark.parametrize("name", ["tune_error", "omega2_error", "kick_error"])
def test_tolerance_curves_match_machines_that_really_are_off(on_map, name, point):
    schedule, line = nc.ProtocolC(0.05, 0.012, t1=20_000), nc.one_turn_map()
    curve = nc.tolerances(on_map(), schedule)[name]
    error, dipole = curve.error[point], nc.install(line, schedule)
    line["one_turn_map"].tune_x += error * (name == "tune_error")
    line["one_turn_map"].sextupole *= np.sqrt(1 + error * (name == "omega2_error"))
    dipole.scale += error * (name == "kick_error")
    beam = nc.annulus(line, 0.05, 256)
    after = tracked(line, beam, schedule.num_turns, nc.track)
    assert curve.ratio[point] == pytest.approx(
        nc.mean_action(line, after) / nc.mean_action(line, beam), abs=0.01
    )


def test_tolerances_against_the_prototype(on_map):
    curves = nc.tolerances(on_map(omega2=-0.2353), nc.ProtocolC(0.05, 0.014, t1=50_000))
    spread = np.interp([1e-5, 1e-4, 3e-4], *curves["chromatic_spread"][:2])
    assert spread == pytest.approx([0.07, 0.09, 0.27], abs=0.04)
    assert curves["tune_ripple"].ratio[0] == pytest.approx(curves["tune_error"].ratio[10])
