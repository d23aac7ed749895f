"""The exported drive, played without this package's element."""

import numpy as np
import pytest
import xtrack as xt
from helpers import tracked

import nlcool_xsuite as nc


@pytest.mark.long
@pytest.mark.parametrize(
    ("rms_length", "options"), [(0, {}), (3.0, {}), (3.0, {"bunch_length": 30.0})]
)
def test_exciter_gives_the_elements_ratio(rms_length, options):
    ring = xt.LineSegmentMap(qx=0.414, qy=0.31, betx=1, bety=1, length=100, qs=0.011, bets=1e4)
    line = xt.Line({"sextupole": xt.Multipole(knl=[0, 0, 2]), "ring": ring})
    line.set_particle_ref("proton", p0c=1e9)
    beam = nc.Beam(momentum_spread=rms_length / 1e4).particles(line, 256)
    assert beam.zeta.std() == pytest.approx(rms_length, rel=0.1, abs=1e-9)
    schedule, stock = nc.ProtocolC(0.05, 0.012, t1=20_000), line.copy()
    exciter = nc.Waveform.of(line, nc.install(line, schedule)).exciter(**options)
    stock = xt.Line([exciter, *stock.elements], particle_ref=line.particle_ref)
    own, exported = (
        nc.mean_action(line, tracked(each, beam, schedule.num_turns, nc.track))
        / nc.mean_action(line, beam)
        for each in (line, stock)
    )
    print("ratios:", own, exported)
    assert own < 0.2
    assert exported == pytest.approx(own, abs=0.005)


@pytest.mark.parametrize("plane", ["x", "y"])
def test_exciter_gives_the_reference_particle_every_kick(plane):
    line = nc.one_turn_map()
    dipole = nc.install(
        line, nc.ProtocolC(0.05, t1=3000), plane=plane, omega2=0.2, sideband=-2, start_turn=9
    )
    found = []
    for element in (dipole, nc.Waveform.of(line, dipole).exciter()):
        probes = xt.Particles(p0c=1e9, at_turn=np.arange(-10, 6020))
        element.track(probes)
        found.append(getattr(probes, f"p{plane}"))
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize(("particle", "sign"), [("proton", -1), ("antiproton", 1)])
def test_signal_in_seconds_hertz_and_tesla_metres(particle, sign):
    line = nc.load_line("map", particle=particle, p0c=1e9)
    dipole = nc.install(line, nc.Schedule(0.0, 0.02, 1000), omega2=-0.2, sideband=-1)
    signal = nc.Waveform.of(line, dipole).signal()
    hertz = (1 - 0.414) * 299_792_458 / np.hypot(1, 0.93827209) / 100
    np.testing.assert_allclose(signal["frequency_Hz"], hertz, rtol=1e-7)
    # A positive By bends a proton towards negative x, and 1 GeV/c is 3.3356 T·m.
    field = sign * 3.33564 * 0.001 * np.cos(2 * np.pi * hertz * signal["time_s"])
    np.testing.assert_allclose(signal["field_Tm"], field, atol=1e-6)
