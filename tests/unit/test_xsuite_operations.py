"""Xsuite keeps working on a line that holds the dipole."""

import pickle

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from helpers import assert_same_particles, python, thin_fodo, tracked

import nlcool_xsuite as nc

# On from its first turn, so that a Twiss which felt it would show.
ALWAYS_ON = nc.Schedule([0, 4e-5], 1e-7, 1000)


@pytest.fixture
def fodo():
    line = nc.load_line("fodo")
    nc.install(line, ALWAYS_ON, at="qd.3", name="dipole", omega2=2000)
    return line


def probes(line):
    return xt.Particles(p0c=line.particle_ref.p0c[0], x=[0, 3e-3], y=1e-3, zeta=[0, 0.3])


def kick_effect(line):
    """Where the drive takes a particle that starts on the axis."""
    return tracked(line, xt.Particles(p0c=1e9), 20).x[0]


def test_twiss_and_survey_do_not_change(fodo):
    bare = nc.load_line("fodo")
    with_dipole, without = fodo.twiss4d(), bare.twiss4d()
    kept = with_dipole.name != "dipole"
    for name in ("x", "px", "betx", "bety", "dx", "mux"):
        np.testing.assert_allclose(with_dipole[name][kept], without[name], rtol=1e-12, atol=1e-14)
    open_orbits = (line.twiss(betx=1, bety=1).x[-1] for line in (fodo, bare))
    assert len(set(open_orbits)) == 1
    np.testing.assert_array_equal(fodo.survey().X[kept], bare.survey().X)


def test_matching(fodo):
    vary = xt.VaryList(["kqf", "kqd"], step=1e-6)
    fodo.match(method="4d", vary=vary, targets=xt.TargetSet(qx=2.43, qy=2.28, tol=1e-6))
    assert fodo.twiss4d().qx == pytest.approx(2.43, abs=1e-6)


def test_copy_is_equal_and_independent(fodo):
    copy = fodo.copy()
    assert_same_particles(tracked(copy, probes(fodo), 20), tracked(fodo, probes(fodo), 20))
    copy.get("dipole").schedule = nc.Schedule(0, 0, 10)
    assert kick_effect(copy) == kick_effect(nc.load_line("fodo"))
    assert abs(kick_effect(fodo)) > 1e-4


@pytest.mark.long
def test_slicing_and_optimising_keep_the_dipole(fodo):
    thick = kick_effect(fodo)
    strategies = [xt.Strategy(xt.Teapot(24))]
    fodo.slice_thick_elements(strategies, with_progress=False)
    sliced = kick_effect(fodo)
    fodo.optimize_for_tracking(verbose=False)
    assert sliced == pytest.approx(thick, rel=0.05)
    assert kick_effect(fodo) == pytest.approx(sliced, rel=1e-6)


def test_pickling_cycling_and_inserting_keep_the_dipole(fodo):
    expected = kick_effect(fodo)
    assert kick_effect(pickle.loads(pickle.dumps(fodo))) == expected
    fodo.insert("probe", xt.Marker(), at=1.5, with_progress=False)
    assert kick_effect(fodo) == pytest.approx(expected, rel=1e-9)
    assert fodo.cycle(name_first_element="dipole").twiss4d().qx == pytest.approx(2.42, abs=1e-4)


def test_the_map_passes_through_slicing_and_optimising():
    line, beam = nc.one_turn_map(), xt.Particles(p0c=1e9, x=0.2)
    nc.install(line, nc.ProtocolC(0.05, t1=10))
    expected = tracked(line, beam, 20)
    line.slice_thick_elements([xt.Strategy(None)], with_progress=False)
    line.build_tracker()
    line.optimize_for_tracking(verbose=False)
    assert_same_particles(tracked(line, beam, 20), expected)


def test_backtracking(fodo):
    there = tracked(fodo, probes(fodo), 20)
    assert_same_particles(tracked(fodo, there, 20, backtrack=True), probes(fodo), atol=1e-11)


def test_a_knob_scales_the_kick_and_survives_json(fodo, tmp_path):
    fodo.vars.update({"kof": 0, "kod": 0, "ksf": 0, "ksd": 0, "strength": 0.01})
    fodo["dipole"].scale = "strength"
    weak = kick_effect(fodo)
    fodo.to_json(tmp_path / "line.json")
    loaded = xt.load(tmp_path / "line.json")
    loaded["strength"] = 0.03
    assert kick_effect(loaded) == pytest.approx(3 * weak, rel=1e-4)


@pytest.mark.long
def test_json_round_trip_in_a_new_process(tmp_path):
    line = nc.one_turn_map(k4=0.1)
    nc.install(line, nc.ProtocolB(0.05, t1=300), sideband=-1, start_turn=5)
    line.to_json(tmp_path / "line.json")
    printed = python(
        "import nlcool_xsuite, xtrack as xt\n"
        "beam = xt.Particles(p0c=1e9, x=0.3, zeta=2.0)\n"
        "xt.load('line.json').track(beam, num_turns=500)\n"
        "print(beam.x[0].hex())",
        cwd=tmp_path,
    )
    here = tracked(line, xt.Particles(p0c=1e9, x=0.3, zeta=2.0), 500)
    assert printed.split()[-1] == here.x[0].hex()


def test_uneven_chunks_give_the_same_bits():
    line = thin_fodo(vrf=0.1)
    nc.install(line, ALWAYS_ON, omega2=2000)
    chunked = probes(line)
    for turns in (1, 37, 400, 562):
        line.track(chunked, num_turns=turns)
    assert_same_particles(chunked, tracked(line, probes(line), 1000))


@pytest.mark.parametrize("at", ["qd.3", "QD.3", 17.0, 30.1])
def test_install_at_an_element_or_a_position(at):
    line = nc.load_line("fodo")
    dipole = nc.install(line, ALWAYS_ON, at=at, plane="y", omega2=2000)
    twiss = line.twiss4d()
    assert twiss["s", "cooling_dipole_y"] == pytest.approx(30.0 if isinstance(at, str) else at)
    assert dipole.drive.beta == pytest.approx(twiss["bety", "cooling_dipole_y"], rel=1e-9)
    assert dipole.drive.tune == pytest.approx(twiss.qy % 1, abs=1e-12)


def test_installing_again_replaces_the_dipole_and_measures_without_it():
    line = nc.one_turn_map()
    first = nc.install(line, nc.Schedule(0.2, 0.02, 5000, action=0.05))
    second = nc.install(line, nc.ProtocolC(0.05, t1=10))
    assert list(line.element_names) == ["cooling_dipole_x", "one_turn_map"]
    assert second.drive.omega2 == first.drive.omega2


def test_refusals_leave_the_line_as_it_was():
    line = nc.load_line("fodo")
    names = list(line.element_names)
    with pytest.raises(nc.InputError, match="did you mean 'kicker_"):
        nc.install(line, ALWAYS_ON, at="kickr_x")
    with pytest.raises(nc.InputError, match="already uses"):
        nc.install(line, ALWAYS_ON, name="qf.1")
    with pytest.raises(nc.InputError, match="past the end"):
        nc.install(line, ALWAYS_ON, at=97.0)
    assert list(line.element_names) == names
    with pytest.raises(nc.CoolingError, match="too little amplitude detuning"):
        nc.install(nc.one_turn_map(k3=0), nc.ProtocolC(0.05, t1=1000))
    with pytest.raises(nc.InputError, match="cannot be cut"):
        nc.install(nc.one_turn_map(), ALWAYS_ON, at=50.0)


class Counter:
    """A collective element, which sees the whole beam at once."""

    iscollective = True

    def __init__(self):
        self.sizes = []

    def track(self, particles):
        self.sizes.append(len(particles.x))


def test_collective_line_is_tracked_whole():
    plain, counter = nc.one_turn_map(), Counter()
    line = xt.Line([plain.get("one_turn_map").copy(), counter], particle_ref=plain.particle_ref)
    beam = nc.annulus(line, 0.05, 4096)
    for each in (line, plain):
        nc.install(each, nc.ProtocolC(0.05, t1=150))
    after = tracked(line, beam, 300, nc.track, threads=2)
    assert counter.sizes == [4096] * 300
    np.testing.assert_allclose(after.x, tracked(plain, beam, 300).x, atol=1e-10)


@pytest.mark.long
def test_losses_are_reported_by_particle_turn_and_element():
    ring = nc.one_turn_map()
    elements = {
        "jaw": xt.LimitRect(min_x=-0.38, max_x=0.38),
        "ring": ring.get("one_turn_map").copy(),
    }
    line = xt.Line(elements, particle_ref=ring.particle_ref)
    schedule, beam = nc.ProtocolC(0.05, 0.016, t1=2000), nc.annulus(line, 0.05, 64)
    losses = nc.Simulation(line, beam).run(schedule).losses
    assert list(line.element_names) == ["jaw", "ring"]
    nc.install(line, schedule, omega2=nc.Simulation(line, beam).ring.omega2)
    line.track(beam, num_turns=schedule.num_turns)
    lost = beam.state <= 0
    assert lost.any()
    assert set(losses.element) == {"jaw"}
    expected = dict(zip(beam.particle_id[lost], beam.at_turn[lost], strict=True))
    assert dict(zip(losses.particle_id, losses.turn, strict=True)) == expected


def test_mean_action_is_xsuites_about_orbit_dispersion_and_coupling():
    line = thin_fodo()
    line.discard_tracker()
    error = xt.Multipole(knl=[2e-4], ksl=[1e-4, 0.01])
    line.insert("error", error, at=1.5, with_progress=False)
    normal = np.random.default_rng(0).normal(size=(4, 50)) * 1e-3
    coordinates = dict(zip(("x_norm", "px_norm", "y_norm", "py_norm"), normal, strict=True))
    beam = line.build_particles(method="4d", delta=1e-3, **coordinates)
    for plane, rows in (("x", normal[:2]), ("y", normal[2:])):
        assert nc.mean_action(line, beam, plane) == pytest.approx(np.mean(rows**2), rel=1e-6)


def test_a_line_on_any_context_can_be_measured(context):
    line = nc.one_turn_map()
    line.build_tracker(_context=context, compile=False)
    dipole = nc.install(line, nc.ProtocolC(0.05, t1=100))
    beam = nc.annulus(line, 0.05, 16)
    line.track(beam)
    assert dipole.drive.omega2 == pytest.approx(-0.2322, abs=1e-4)
    assert beam._context is context or isinstance(context, xo.ContextCpu)
    assert nc.mean_action(line, beam) == pytest.approx(0.05, rel=0.02)
