"""The resonant model and the simple ring, against tracking and against theory."""

import numpy as np
import pytest
import xtrack as xt
from helpers import assert_same_particles, needs_real_rings, thin_fodo, tracked

import nlcool_xsuite as nc
from nlcool_xsuite.ring.motion import orbit_tunes
from nlcool_xsuite.study.preparation import Workbench
from studies.rings import ring_study, thick_line

FODO_BUNCH = {"momentum_spread": 3e-4, "emittance_other": 1e-7}
CASES = {
    **{
        f"fodo {plane}, {vrf} MV": (
            "fodo",
            FODO_BUNCH | {"plane": plane, "set": {"vrf": vrf, "ksf": 0.18}},
        )
        for plane in "xy"
        for vrf in (0, 0.5)
    },
    "sidebands in reach": ("L", {"kick": "6sigma", "set": {"dqx": 15}}),
    "the central line alone": (
        "L",
        {"kick": "6sigma", "set": {"dqx": 15, "det_xx": 1e3, "det_xy": -700}},
    ),
    "a high sideband": ("P", {"kick": "10sigma", "sideband": 45}),
    "a coasting beam on one": (
        "P",
        {"kick": "10sigma", "sideband": 40, "set": {"qs": 0, "ddqx": 300}},
    ),
    "pimms": pytest.param("pimms", {}, marks=needs_real_rings),
}


def simulation_of(name, **changes):
    return Workbench(ring_study(name, **changes)).simulation()


@pytest.mark.long
@pytest.mark.parametrize(("name", "changes"), CASES.values(), ids=CASES)
def test_the_model_gives_what_tracking_gives(name, changes):
    simulation = simulation_of(name, **changes)
    action, turns = simulation.ring.action, round(150 * simulation.ring.natural_time)
    schedule, beam = nc.ProtocolC(action, 0.9 * action**1.5, t1=turns), simulation.particles(512)
    real, model = (each.run(schedule, beam) for each in (simulation, simulation.modelled()))
    print("tracking and model:", real.cooling_ratio, model.cooling_ratio, real.standard_error)
    assert model.cooling_ratio == pytest.approx(
        real.cooling_ratio, abs=max(0.01, 2 * real.standard_error)
    )
    assert (real.verdict, model.verdict) == ("verified", "unverified")
    assert model.details["at_half_step"] == pytest.approx(model.cooling_ratio, abs=0.02)
    # Before the capture, each particle follows its own orbit.
    early = np.abs(real.history.points[2] - model.history.points[2]) / np.sqrt(2 * action)
    assert np.median(early) < 0.15


@pytest.mark.long
def test_an_orbit_that_is_longer_than_the_line_does_not_detune_the_drive():
    line = thin_fodo()
    line.insert("steerer", xt.Multipole(knl=[-3e-3]), at=1.5, with_progress=False)
    simulation = nc.Simulation(line, nc.Beam(action=4e-6), sideband=20)
    assert abs(simulation.ring.tune_offset) > abs(simulation.ring.tune_shift)
    result = simulation.run(nc.ProtocolC(4e-6, t1=40_000), simulation.particles(32), max_lost=0.1)
    assert (result.cooling_ratio < 0.15, result.verdict) == (True, "verified")
    assert result.details["expected"] == pytest.approx(result.cooling_ratio, abs=0.02)


def test_the_model_is_symplectic():
    simulation = nc.Simulation(nc.one_turn_map(), nc.Beam(), model="resonant")
    start = 0.25 + 0.1j + 1e-4 * np.array([1, -1, 1j, -1j])
    beam = xt.Particles(p0c=1e9, x=start.real, px=-start.imag)
    end = simulation.run(nc.Schedule(0.15, [0, 0.01], 300), beam).points_after
    assert (np.conj(end[0] - end[1]) * (end[2] - end[3])).imag / 4e-8 == pytest.approx(1, abs=5e-3)


def test_its_cost_follows_the_natural_times():
    usual, weak = (
        simulation_of("L", kick="6sigma", set={"det_xx": det, "det_xy": -0.7 * det}).reduced
        for det in (1e4, 1e3)
    )
    assert weak.step > 10 * usual.step


def test_it_refuses_particles_that_it_was_not_made_for():
    line = thin_fodo()
    simulation = nc.Simulation(line, nc.Beam(action=1e-5), model="resonant")
    wider = nc.Beam(action=1e-5, momentum_spread=1e-3).particles(line, 8)
    with pytest.raises(nc.InputError, match="no momentum spread"):
        simulation.run(nc.ProtocolC(1e-5, t1=100), wider)


def test_a_simple_ring_has_the_numbers_that_it_was_given(tmp_path):
    line = thick_line(ring_study("L", set={"ddqx": 800, "bety": 90}))
    line.to_json(tmp_path / "ring.json")
    line = xt.load(tmp_path / "ring.json")
    line["qx"] = 62.28
    twiss = line.twiss()
    found = twiss.qx % 1, twiss.qy % 1, twiss.betx[0], twiss.bety[0], twiss.qs, twiss.slip_factor
    assert found == pytest.approx((0.28, 0.295, 200, 90, 5e-3, 3.2e-4), rel=1e-3)
    assert (twiss.dqx, twiss.ddqx) == pytest.approx((3, 800), rel=1e-3)
    jx, jy = 1e-7, 4e-8
    line["qs"] = 0
    beam = xt.Particles(p0c=450e9, x=np.sqrt(2 * jx * 200), y=np.sqrt(2 * jy * 90))
    line.track(beam, num_turns=64, turn_by_turn_monitor=True)
    record = line.record_last_track
    tune = orbit_tunes((record.x - 200j * record.px).T, 0.28)
    assert tune == pytest.approx(0.28 + 1e4 * jx - 7e3 * jy, abs=1e-10)


def test_a_simple_ring_is_symplectic_and_backtracks():
    line, step = thick_line(ring_study("P", set={"ddqx": 500})), 1e-7
    names, centre = ("x", "px", "y", "py", "zeta", "delta"), np.array([1e-2, 0, 5e-3, 0, 1, 1e-3])
    points = centre[:, None] + step * np.hstack([np.eye(6), -np.eye(6)])
    beam = xt.Particles(p0c=14e9, **dict(zip(names, points, strict=True)))
    after = tracked(line, beam, 3)
    moved = np.array([getattr(after, name) for name in names])
    jacobian = (moved[:, :6] - moved[:, 6:]) / (2 * step)
    form = np.kron(np.eye(3), [[0, 1], [-1, 0]])
    np.testing.assert_allclose(jacobian.T @ form @ jacobian, form, atol=1e-5)
    assert_same_particles(tracked(line, after, 3, backtrack=True), beam, atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"qy": None}, "needs qy"),
        ({"p0c": None}, "needs p0c"),
        ({"qs": 0.01}, "needs a slip_factor"),
        ({"betx": -1}, "betx must be above zero"),
        ({"qx": 6.5}, "linear resonance"),
        ({"det_x": 1}, "did you mean 'det_x"),
    ],
)
def test_a_missing_or_contradictory_number_is_named(changes, words):
    numbers = {"p0c": 1e9, "qx": 6.2, "qy": 6.3, "betx": 16, "circumference": 628} | changes
    with pytest.raises(nc.InputError, match=words):
        nc.simple_ring(**{name: value for name, value in numbers.items() if value is not None})


@pytest.mark.long
def test_a_bunch_stays_in_its_bucket_and_one_that_leaves_gains_no_action():
    line = nc.load_line("fodo", knobs={"vrf": 0.01})
    nc.make_thin(line)
    (cavity,) = (each for each in line.elements if isinstance(each, xt.Cavity))
    twiss = line.twiss()
    harmonic = cavity.harmonic or cavity.frequency * twiss.t_rev0
    height, length = 2 * twiss.qs / (harmonic * abs(twiss.slip_factor)), twiss.s[-1] / harmonic
    bunch = nc.Beam("annulus", 1e-7, momentum_spread=0.4 * height).particles(line, 512)
    nc.track(line, bunch, 20_000)
    assert np.abs(bunch.zeta).max() < length / 2
    with pytest.warns(UserWarning, match="bucket holds a momentum spread of only"):
        nc.Beam("annulus", 1e-7, momentum_spread=height).particles(line, 512)
    stray = line.build_particles(x_norm=[1e-7**0.5], zeta=0, delta=1.5 * height)
    before = nc.mean_action(line, stray)
    nc.track(line, stray, 1_000_000)
    assert abs(stray.zeta[0]) > 1000 * length
    assert nc.mean_action(line, stray) == pytest.approx(before, rel=0.1)


@pytest.mark.long
def test_a_full_bunch_has_its_momentum_spread_and_keeps_it():
    line = thin_fodo(vrf=0.5)
    twiss = line.twiss()
    cavity = next(each for each in line.elements if isinstance(each, xt.Cavity))
    harmonic = cavity.harmonic or cavity.frequency * twiss.t_rev0
    spread = 0.35 * 2 * twiss.qs / (harmonic * abs(twiss.slip_factor))
    bunch = nc.Beam("annulus", 1e-7, momentum_spread=spread).particles(line, 4096)
    for turns in (0, 1 / 8, 1 / 8, 5):
        nc.track(line, bunch, max(1, round(turns / twiss.qs)))
        assert bunch.pzeta.std() == pytest.approx(spread, rel=0.02)
