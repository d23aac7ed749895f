"""Lines as users have them: shared, watched, driven, ramped, and already tracked."""

import copy
import json
import pickle

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from helpers import assert_same_particles, thin_fodo, tracked
from hypothesis import given, settings
from hypothesis import strategies as st

import nlcool_xsuite as nc

pytestmark = pytest.mark.filterwarnings("ignore:Line.track was used")


def brief():
    return nc.ProtocolC(1e-5, t1=100)


def siblings():
    first = nc.load_line("fodo")
    first.env.new("trim", xt.Multipole, knl=[0, 0.02])
    second = first.env.new_line(name="second", components=[*first.element_names, "trim"])
    second.particle_ref = first.particle_ref.copy()
    return first, second


def test_a_monitor_counts_only_the_users_beam():
    line = thin_fodo()
    line.append("counter", xt.BeamStatsMonitor(start_at_turn=0, stop_at_turn=3))
    nc.install(line, brief())
    line.track(line.build_particles(x=[1e-3] * 5, method="4d"), num_turns=3)
    assert list(line.get("counter").num_particles) == [5, 5, 5]


@pytest.mark.long
def test_another_drive_is_left_out_of_the_measurement_and_kept_in_a_run():
    line, plain = thin_fodo(), thin_fodo()
    line.append("ac", xt.ACDipole(volt=2e-4, freq=0.3, lag=0, ramp=[0, 20, 300, 320], plane="h"))
    assert nc.characterize(line, 1e-5).omega2 == nc.characterize(plain, 1e-5).omega2
    beam, schedule = nc.annulus(plain, 1e-5, 8), brief()
    result = nc.Simulation(line, nc.Beam(action=1e-5)).run(schedule, beam)
    nc.install(line, schedule)
    assert_same_particles(result.after, tracked(line, beam, 200), atol=1e-12)
    with pytest.raises(nc.InputError, match="cannot represent the drive 'ac'"):
        nc.Simulation(line, nc.Beam(action=1e-5), model="resonant")


def test_dipoles_in_one_environment_are_each_lines_own():
    both = siblings()
    for line in both * 2:
        nc.install(line, brief(), omega2=2000)
    for line in both:
        (dipole,) = (line.get(name) for name in line.element_names if "cooling" in name)
        assert dipole.drive.tune == pytest.approx(line.twiss4d().qx % 1, abs=1e-9)


def test_slicing_spares_a_sibling():
    first, second = siblings()
    before = second.twiss4d()
    nc.make_thin(first)
    after = second.twiss4d()
    assert (after.s[-1], after.qx) == (pytest.approx(96), before.qx)
    second["kof"] = 50
    assert second["of.1"].k3 == 50


def test_replicas_are_sliced():
    whole = nc.load_line("fodo")
    line = whole.replicate(suffix="r")
    line.particle_ref = whole.particle_ref.copy()
    nc.make_thin(line)
    assert line.twiss4d().qx == pytest.approx(whole.twiss4d().qx, abs=1e-5)
    assert not any(
        isinstance(line.get(name), xt.Replica) and "q" in name for name in line.element_names
    )


def test_a_sliced_line_copies_and_saves(tmp_path):
    line, beam = thin_fodo(vrf=0.5), xt.Particles(p0c=1e9, x=1e-3, zeta=0.1)
    line.to_json(tmp_path / "thin.json")
    for twin in line.copy(), xt.load(tmp_path / "thin.json"):
        assert_same_particles(tracked(twin, beam, 9), tracked(line, beam, 9), atol=1e-14)


@pytest.mark.long
def test_a_drifting_tune_is_tracked_on_a_copy():
    line = nc.one_turn_map()
    line["q0"] = 0.414
    line["one_turn_map"].tune_x = line.ref["q0"] + line.ref["t_turn_s"]
    line.enable_time_dependent_vars = True
    simulation, schedule = nc.Simulation(line, nc.Beam()), nc.ProtocolC(0.05, 0.012, t1=1500)
    result = simulation.run(schedule, beam := simulation.particles(32))
    assert line.get("one_turn_map").tune_x == 0.414
    with pytest.raises(nc.InputError, match="cannot represent time-dependent knobs"):
        nc.Simulation(line, nc.Beam(), model="fast")
    nc.install(line, schedule)
    assert_same_particles(result.after, tracked(line, beam, 3000), atol=1e-9)


@pytest.mark.long
def test_radiation_acts_in_a_run_and_not_by_its_quanta_in_a_measurement():
    line = nc.load_line("fodo", knobs={"vrf": 0.5}, particle="electron", p0c=1e9)
    line["cavity"].phase = np.pi
    nc.make_thin(dark := line.copy())
    quiet = nc.Simulation(dark, nc.Beam(action=1e-5))
    line.configure_radiation("quantum")
    nc.make_thin(line)
    first, second = (nc.characterize(line, 1e-5).omega2 for _ in range(2))
    assert first == second == pytest.approx(quiet.ring.omega2, rel=0.05)
    result = nc.Simulation(line, nc.Beam(action=1e-5)).run(brief(), quiet.particles(4))
    assert "Line.track" in result.details["tracker"]
    assert np.abs(result.after.delta).max() > 1e-5


def test_a_beam_that_was_tracked_before_gets_the_remedy(recwarn):
    line, schedule = thin_fodo(), nc.ProtocolC(1e-5, t1=4000)
    line.track(beam := nc.annulus(line, 1e-5, 12), num_turns=9000)
    nc.install(line, schedule)
    with pytest.warns(UserWarning, match="ended on turn 8,000.*start_turn=9000"):
        nc.track(line, beam.copy(), 10)
    recwarn.clear()
    nc.install(line, schedule, start_turn=beam.at_turn.max())
    for _ in range(2):
        nc.track(line, beam, schedule.num_turns // 2)
    assert not recwarn
    assert nc.mean_action(line, beam) / 1e-5 < 0.3


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_everything_survives_pickle_and_deepcopy(twin_of, short_result):
    simple = nc.simple_ring(p0c=1e9, qx=0.3, qy=0.2, betx=2, det_xx=0.1, circumference=9)
    for line in nc.one_turn_map(), simple:
        dipole = nc.install(line, schedule := nc.ProtocolC(0.05, t1=1000))
        expected = tracked(line, beam := xt.Particles(p0c=1e9, x=0.2), 50)
        twin = twin_of(line)
        assert (
            twin.get("cooling_dipole_x").to_dict() == twin_of(dipole).to_dict() == dipole.to_dict()
        )
        assert_same_particles(tracked(twin, twin_of(beam), 50, nc.track), expected, atol=1e-12)
    assert twin_of(schedule).to_dict() == schedule.to_dict()
    assert twin_of(nc.Beam("halo", emittance=1e-6)) == nc.Beam("halo", emittance=1e-6)
    assert twin_of(short_result).summary() == short_result.summary()


def test_a_knob_survives_installing_again():
    line = nc.one_turn_map()
    nc.install(line, nc.ProtocolC(0.05, t1=1000))
    line["gain"] = 0.0
    line["cooling_dipole_x"].scale = "gain"
    dipole = nc.install(line, nc.ProtocolC(0.05, t1=2000))
    assert dipole.scale == 0
    line["gain"] = 0.5
    assert dipole.scale == 0.5


CALLS = {
    "characterize": lambda line, beam, at: nc.characterize(line, 1e-5, at=at),
    "annulus": lambda line, beam, at: nc.annulus(line, 1e-5, 4),
    "mean_action": lambda line, beam, at: nc.mean_action(line, beam),
    "run": lambda line, beam, at: nc.Simulation(line, beam, at=at).run(brief(), beam),
    "fast": lambda line, beam, at: nc.Simulation(line, beam, at=at, model="fast").run(brief()),
    "tolerances": lambda line, beam, at: nc.tolerances(nc.Simulation(line, beam), brief()),
    "design": lambda line, beam, at: nc.design(line, beam, at=at, num_turns=200, effort=0.01),
    "refused install": lambda line, beam, at: nc.install(line, nc.ProtocolC(9.0, t1=9), at=at),
    "refused make_thin": lambda line, beam, at: nc.make_thin(line, at, action=-1),
}


@pytest.fixture(scope="module")
def watched():
    first, second = siblings()
    nc.make_thin(first, "kicker_y")
    first.append("watch", xt.ParticlesMonitor(start_at_turn=0, stop_at_turn=4, num_particles=32))
    return first, second, nc.annulus(first, 1e-5, 32)


@pytest.mark.long
@settings(max_examples=14)
@given(st.sampled_from(sorted(CALLS)), st.sampled_from([None, "cooling_dipole_place", 17.0]))
def test_no_call_changes_the_line_its_sibling_or_the_particles(watched, name, at):
    def state():
        return json.dumps([each.to_dict() for each in watched], cls=xo.JEncoder)

    before, (line, _, beam) = state(), watched
    if name.startswith("refused"):
        with pytest.raises(nc.NlcoolError):
            CALLS[name](line, beam, at)
    else:
        CALLS[name](line, beam, at)
    assert state() == before
    assert not line.get("watch").x.any()


def no_limit(line, beam):
    line.config.XTRACK_GLOBAL_XY_LIMIT = None


def ignored_aperture(line, beam):
    line.config.XTRACK_GLOBAL_XY_LIMIT = 1e-3
    line.build_tracker(compile=False)
    line.tracker.track_flags.XS_FLAG_IGNORE_GLOBAL_APERTURE = True


def late_start(line, beam):
    beam.start_tracking_at_element = 1


def frozen(line, beam):
    line.freeze_vars(["px"])


def heavy(line, beam):
    beam.chi = 0.99


@pytest.mark.long
@pytest.mark.parametrize(
    "change", [no_limit, ignored_aperture, late_start, frozen, heavy, lambda *_: 0]
)
@pytest.mark.parametrize("action", [0.05, 1e-5])
def test_track_gives_what_line_track_gives_in_every_configuration(change, action):
    line = nc.one_turn_map() if action == 0.05 else thin_fodo()
    beam = nc.annulus(line, action, 40)
    nc.install(line, nc.ProtocolC(action, t1=100))
    change(line, beam)
    expected, found = tracked(line, beam, 200), tracked(line, beam, 200, nc.track, threads=2)
    assert_same_particles(found, expected, atol=1e-9)
    assert found.time_s == pytest.approx(expected.time_s, rel=1e-12, abs=0)
    assert expected.time_s > 0


def test_track_follows_a_knob_that_was_turned_between_calls():
    line = nc.simple_ring(p0c=1e9, qx=0.3, qy=0.2, betx=2, circumference=9)
    beam = xt.Particles(p0c=1e9, x=1e-3)
    for tune in (0.3, 0.41):
        line["qx"] = tune
        assert tracked(line, beam, 1, nc.track).x == pytest.approx(1e-3 * np.cos(2 * np.pi * tune))


def test_a_clock_that_stands_still_and_a_line_without_length_are_refused():
    line = nc.one_turn_map()
    nc.install(line, nc.ProtocolC(0.05, t1=10))
    line.reset_s_at_end_turn = False
    with pytest.raises(nc.InputError, match="reset_s_at_end_turn"):
        nc.track(line, xt.Particles(p0c=1e9))
    with pytest.raises(nc.InputError, match="reset_s_at_end_turn"):
        nc.install(line, nc.ProtocolC(0.05, t1=10))
    line = nc.one_turn_map()
    line["one_turn_map"].length = 0
    bunch = xt.Particles(p0c=1e9, x=[0.2, 0.3], zeta=0.1)
    with pytest.raises(nc.InputError, match="no length"):
        nc.Simulation(line, bunch)
    nc.install(line, nc.ProtocolC(0.05, t1=10))
    with pytest.raises(nc.InputError, match="no length"):
        nc.track(line, bunch)


class Damper:
    iscollective = True

    def __init__(self, gain):
        self.gain = gain

    def track(self, particles):
        particles.px -= self.gain * particles.px.mean()


@pytest.mark.long
def test_a_checkpoint_knows_collective_elements(tmp_path):
    def run(gain):
        ring = nc.one_turn_map()
        line = xt.Line([ring.get("one_turn_map"), Damper(gain)], particle_ref=ring.particle_ref)
        simulation, store = nc.Simulation(line, nc.Beam()), nc.Checkpoint(tmp_path / "c.h5", 0)
        return simulation.run(nc.ProtocolC(0.05, t1=5), simulation.particles(4), checkpoint=store)

    assert_same_particles(run(0.1).after, run(0.1).after)
    with pytest.raises(nc.FileError, match="another run"):
        run(0.2)
