"""RF as rings have it, equal tunes, and xcoll's collimators."""

import numpy as np
import pytest
import xcoll
import xtrack as xt
from helpers import INPUTS, thin_fodo, thin_line

import nlcool_xsuite as nc


def thin(**knobs):
    return thin_line(INPUTS / "plain.madx", **knobs)


@pytest.mark.long
@pytest.mark.parametrize(
    "second",
    [{}, {"v2": 0.01}, {"v2": 0.013}, {"v2": 0.01, "lag2": 0.5}],
    ids=["single", "flat", "humped", "shortening"],
)
def test_a_bunch_is_stationary_in_the_bucket_of_all_cavities(second):
    line = thin(v1=0.02, **second)
    bunch = nc.Beam("annulus", 1e-7, momentum_spread=6e-4).particles(line, 2048)
    sizes = []
    for _ in range(8):
        sizes.append([bunch.delta.std(), bunch.zeta.std()])
        nc.track(line, bunch, 250)
    assert np.array(sizes) == pytest.approx(np.tile([6e-4, sizes[0][1]], (8, 1)), rel=0.04)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:In the reduced models")
@pytest.mark.parametrize("second", [0, 0.01])
def test_the_resonant_model_follows_the_synchrotron_motion(second):
    line = thin(v1=0.02, v2=second)
    beam = nc.Beam("annulus", 1e-7, momentum_spread=6e-4)
    simulation = nc.Simulation(line, beam, model="resonant")
    bunch, idle = simulation.particles(256), nc.Schedule(0, 0, 1500, action=1e-7)
    modelled = simulation.run(idle, bunch).after
    nc.track(line, bunch, 1500)
    assert np.std(modelled.delta - bunch.delta) < 0.1 * 6e-4


def test_the_resonant_model_names_what_it_does_not_follow():
    beam = nc.Beam("annulus", 1e-7, momentum_spread=3e-4)
    simulation = nc.Simulation(thin(v1=0.02, v2=0.016), beam, model="resonant")
    with pytest.warns(UserWarning, match="one side of the bucket's hump.*trust only tracking"):
        simulation.run(nc.Schedule(0, 0, 10, action=1e-7), simulation.particles(16))


def test_slow_synchrotron_motion_does_not_spoil_the_tori():
    """A wide orbit is a long one, and the RF answers with a momentum 2πQ′J/(ηC)."""
    knobs = {"qx": 4.47, "qy": 4.38, "betx": 6, "det_xx": 300, "dqx": -15, "slip_factor": -0.047}
    line = nc.simple_ring(p0c=2.78e9, circumference=157, qs=1.5e-4, **knobs)
    detuning = 300 + 2 * np.pi * 15**2 / (-0.047 * 157)
    assert nc.characterize(line, 1.6e-5).omega2 == pytest.approx(2 * np.pi * detuning, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("lag", [0, 0.25])
def test_a_wrong_rf_phase_is_named(lag):
    with pytest.raises(nc.CoolingError, match=r"RF phase .* above transition"):
        nc.characterize(thin(v1=0.02, lag1=lag), 1e-5)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Line.track was used")
def test_an_acceleration_is_named_and_its_damping_is_no_cooling():
    line = thin(v1=0.02, lag1=0.5 - np.arcsin(0.25) / (2 * np.pi))
    line.append("up", xt.ReferenceEnergyIncrease(Delta_p0c=5e3 / line.particle_ref.beta0[0]))
    simulation = nc.Simulation(line, nc.Beam(action=1e-5))
    with pytest.warns(UserWarning, match=r"acceleration changed the momentum by \+2\.7"):
        result = simulation.run(
            nc.ProtocolC(1e-5, mu_star=1e-14, t1=2000), simulation.particles(16)
        )
    assert result.cooling_ratio == pytest.approx(1, abs=1e-3)


@pytest.mark.long
def test_equal_tunes_are_named():
    line = thin_fodo(kqf=0.67754167, kqd=-0.5164125)
    with pytest.warns(UserWarning, match=r"tunes are equal \(Qx − Qy = 0\)"):
        nc.characterize(line, 1e-5)
    line.append("skew", xt.Multipole(ksl=[0, 5e-8]))
    with pytest.raises(nc.CoolingError, match=r"tunes are equal \(Qx − Qy = 0\); split"):
        nc.characterize(line, 1e-5)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Line.track was used")
def test_a_collimator_is_off_for_measuring_and_on_for_tracking():
    line = thin()
    beta = line.twiss4d().betx[0]
    line.append("tcp", xcoll.BlackAbsorber(length=1e-3, jaw=0.03))
    assert nc.characterize(line, 1e-5).tune == pytest.approx(0.1453, abs=1e-4)

    line["tcp"].jaw = np.sqrt(2 * 1e-5 * beta)
    beam, idle = nc.Beam("annulus", 1e-5, width=1e-5), nc.Schedule(0, 0, 300, action=1e-5)
    simulation = nc.Simulation(line, beam)
    result = simulation.run(idle, simulation.particles(32))
    assert (result.lost, set(result.losses.element)) == (pytest.approx(16, abs=1), {"tcp"})

    halo = nc.Simulation(line, nc.Beam("halo", emittance=1e-6), collimation=nc.Collimation())
    result = halo.run(idle, halo.particles(64))
    assert (result.lost, "tcp" in result.losses.element) == (0, True)


def test_a_collimator_with_no_optics_is_refused():
    line = thin()
    line.append("tcp", xcoll.BlackAbsorber(length=1e-3, gap=6))
    with pytest.raises(nc.InputError, match="'tcp' has a gap in σ and no optics"):
        nc.Simulation(line, nc.Beam(action=1e-5))
