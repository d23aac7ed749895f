"""Pulses that are locked to the kick, against stock xtrack and against theory."""

import json

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from helpers import by_id, thin_fodo

import nlcool_xsuite as nc
from nlcool_xsuite.search.lockstep import minimised
from nlcool_xsuite.search.phased import Phased
from nlcool_xsuite.search.room import Room
from nlcool_xsuite.simulation.limits import Limits
from studies.locking import P0, replayed
from studies.rings import thick_line

EMITTANCE = 2e-6 * 938.27208816e6 / 14e9
BUNCH = nc.Beam("kicked", 50 * EMITTANCE, EMITTANCE, 0, EMITTANCE, 5e-4)
DELAY = 396


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked") / "plan"
    keys = {"delay": DELAY, "effort": 0.3, "max_turns": 1400, "out": folder}
    return nc.run_study(P0.updated(keys), design=True), folder


@pytest.fixture(scope="module")
def simulation():
    return nc.Simulation(thick_line(P0), BUNCH, delay=DELAY)


def test_it_cools_far_below_the_mixed_floor_and_stock_xtrack_agrees(plan):
    found, folder = plan
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["delay_turns"], summary["verdict"]) == (DELAY, "verified")
    assert summary["mixed_floor"] == pytest.approx(0.312, abs=1e-3)
    assert summary["liouville_floor"] == pytest.approx(1 / 51)
    assert 1 / 51 < found.cooling_ratio < 0.08
    exciter = folder.with_name("exciter.json")
    exciter.write_text(json.dumps(found.waveform.exciter().to_dict(), cls=xo.JEncoder))
    for each in (None, exciter):
        assert replayed(folder, each, 1024) == pytest.approx(found.cooling_ratio, abs=0.01)


def test_every_form_of_the_pulse_gives_the_same_kicks_on_the_same_turns(plan):
    found, folder = plan
    table = np.genfromtxt(folder / "waveform.csv", delimiter=",", names=True)
    assert table["turn"][0] == DELAY
    expected, line = np.r_[np.zeros(DELAY), table["kick_rad"]], thick_line(P0)
    signal = found.waveform.signal(4)
    np.testing.assert_allclose(signal["kick_rad"][::4], expected, atol=1e-14)
    assert signal["time_s"][0] == 0
    stored = nc.load_result(folder)
    for pulse in (stored.schedule, stored.plan, nc.load_plan(folder / "waveform.csv")):
        dipole = nc.CoolingDipole.from_dict(nc.install(line, pulse, start_turn=5).to_dict())
        probes = xt.Particles(p0c=14e9, at_turn=5 + np.arange(len(expected)))
        dipole.track(probes)
        np.testing.assert_allclose(probes.px, expected, atol=2e-10)


def test_the_saved_study_repeats_the_run_and_a_mixed_beam_is_warned_of(plan):
    found, folder = plan
    again = nc.run_study(nc.load_study(folder / "study.toml"))
    assert again.cooling_ratio == pytest.approx(found.cooling_ratio, abs=1e-6)
    with pytest.warns(UserWarning, match="give the delay 396"):
        mixed = nc.run_study(P0.updated({"schedule": folder / "waveform.csv", "particles": 256}))
    assert mixed.cooling_ratio > 0.312


@pytest.mark.parametrize(
    "error",
    [
        nc.Errors(tune=1e-4),
        nc.Errors(omega2=0.12),
        nc.Errors(first_kick=-0.08),
        nc.Errors(phase=0.4),
        nc.Errors(chromaticity=0.4),
        nc.Errors(ripple=2e-4, ripple_period=1500, ripple_phase=1),
    ],
    ids=lambda error: error.condition,
)
def test_an_error_acts_from_the_kick_on_in_tracking_and_in_the_model(plan, simulation, error):
    found = simulation.run(plan[0].plan, simulation.particles(512), ring_error=error)
    assert found.cooling_ratio > plan[0].cooling_ratio + 0.01
    assert found.details["expected"] == pytest.approx(found.cooling_ratio, rel=0.05)


def test_a_tune_error_is_a_ring_with_that_tune(plan, simulation):
    other = nc.Simulation(thick_line(P0.updated({"set": {"qx": 6.2102}})), BUNCH, delay=DELAY)
    beam = simulation.particles(256)
    expected = other.run(plan[0].plan, beam).points_after
    found = simulation.run(plan[0].plan, beam, ring_error=nc.Errors(tune=2e-4)).points_after
    assert np.median(np.abs(found - expected)) < 0.01 * EMITTANCE**0.5


@pytest.mark.parametrize("follow", [True, False])
def test_a_tune_curve_counts_from_the_kick(plan, follow):
    curve = nc.TuneCurve([0, 300, 3000], [0, 4e-4, 0], follow)
    drifting = nc.Simulation(thick_line(P0), BUNCH, delay=DELAY, tune_curve=curve)
    found = drifting.run(plan[0].schedule, drifting.particles(512))
    assert (found.cooling_ratio < 0.08) == follow
    assert found.details["expected"] == pytest.approx(found.cooling_ratio, rel=0.1)


@pytest.mark.parametrize(("plane", "place"), [("x", 31.0), ("y", 12.5)])
def test_the_bunch_is_one_that_a_kicker_elsewhere_has_kicked(plane, place):
    line = thin_fodo()
    beam = nc.Beam("kicked", 4e-6, 8e-8, emittance_other=8e-8, action_other=1e-6)
    locked = nc.Simulation(line, beam, plane=plane, delay=0, kick_at=place)
    line.insert("kicker", xt.Marker(), at=place)
    bunch, twiss = locked.particles(4096), line.twiss4d()
    line.track(bunch, ele_stop="kicker")
    for name in "xy":
        beta, action = twiss[f"bet{name}", "kicker"], 4e-6 if name == plane else 1e-6
        position, slope = by_id(bunch, name), by_id(bunch, f"p{name}")
        assert slope.mean() == pytest.approx(np.sqrt(2 * action / beta), rel=0.01)
        assert abs(position.mean()) < 0.05 * position.std()
        assert position.std() == pytest.approx(np.sqrt(8e-8 * beta), rel=0.03)


@pytest.mark.long
def test_own_particles_are_unwound_as_they_stand():
    line = thick_line(P0)
    x, px = np.random.default_rng(0).normal(size=(2, 4096)) * EMITTANCE**0.5
    own = line.build_particles(x=4 * (x + 8 * EMITTANCE**0.5), px=px / 4)
    found = nc.design(line, own, delay=300, max_kick=7e-6, max_turns=1500, effort=0.3)
    assert found.result.liouville_floor == pytest.approx(1 / 33, rel=0.1)
    assert found.cooling_ratio < 0.3 * nc.theory.kicked_floor(8)


@pytest.mark.long
def test_at_a_long_delay_it_is_the_design_that_is_not_locked():
    keys = {"max_turns": 3000, "effort": 0.1}
    late, plain = (nc.run_study(P0.updated(keys | x), design=True) for x in ({"delay": 9000}, {}))
    np.testing.assert_array_equal(late.schedule.knots, plain.schedule.knots)
    assert late.cooling_ratio == pytest.approx(plain.cooling_ratio, abs=0.02)


@pytest.mark.long
def test_a_slow_kicker_still_gets_below_the_mixed_floor():
    limits = {"rise_time": 200, "max_slew": 1e-5, "max_sweep": 3e-3, "max_turns": 2500}
    found = nc.run_study(P0.updated({"delay": DELAY, "effort": 0.3} | limits), design=True)
    assert found.verdict == "verified"
    assert found.cooling_ratio < 0.25


def test_the_prices_of_the_limits_have_the_right_slopes(simulation):
    limits = Limits(max_kick=7e-6, max_sweep=2e-3, max_slew=1e-5, rise_time=300)
    form = Phased(simulation.ring, Room(simulation.ring, 0, limits))
    random = np.random.default_rng(0)
    pulse, move = 2 * random.normal(size=(2, 1, 2, 12))
    scales = np.r_[[1e4] * 13, [1e7] * 13, 1]

    def gradient(flat, _):
        return 2 + np.sin(flat @ scales), np.cos(flat @ scales)[:, None] * scales

    (high, _), (low, _) = (form.costs(gradient, pulse + x * move) for x in (1e-6, -1e-6))
    slope = np.sum(form.costs(gradient, pulse)[1] * move)
    assert slope == pytest.approx((high - low)[0] / 2e-6, rel=1e-5)


def test_lockstep_descents_find_rosenbrocks_minimum():
    def valley(points):
        x, y = points.T
        slopes = [2 * (x - 1) - 400 * x * (y - x**2), 200 * (y - x**2)]
        return (1 - x) ** 2 + 100 * (y - x**2) ** 2, np.transpose(slopes)

    found = minimised(valley, np.array([[-1.2, 1.0], [2.0, -1.0], [0.0, 3.0]]), 150)
    np.testing.assert_allclose(found, 1, atol=1e-4)


@pytest.mark.long
def test_inspect_knows_that_fast_synchrotron_motion_does_not_save_a_spiral():
    """Its blur is Q′σ/Qs, though for an annulus this chromaticity averages out."""
    keys = {"set": {"dqx": 40, "qs": 0.02}, "max_turns": 600, "effort": 0.02, "t1": 300}
    keys |= {"free": {"set.dqy": [0, 1]}, "delay": DELAY}
    found = dict(rows := nc.inspect_study(P0.updated(keys)))
    assert float(found["  blur"].split()[0]) == pytest.approx(2**0.5 * 40 * 5e-4 / 0.02, rel=0.05)
    assert "to keep the spiral sharp" in str(rows)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kick_at": 0.0}, "give --delay"),
        ({"first_kick_error": 0.1}, "give --delay"),
        ({"ring_error": {"first_kick": 0.1}}, "give a delay"),
        ({"delay": -1}, "delay"),
        ({"delay": 5, "model": "averaged"}, "takes no delay"),
        ({"delay": 5, "kick_at": 100.0}, "choose a drift"),
        ({"delay": 5, "goal": "clean", "kick": None}, "has had none"),
    ],
)
def test_what_cannot_be_locked_is_refused(keys, words):
    with pytest.raises(nc.InputError, match=words):
        nc.run_study(P0.updated(keys | {"t1": 300}))
