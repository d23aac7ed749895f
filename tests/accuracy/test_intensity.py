"""A bunch that acts on itself, against xfields, xwakes, closed forms and a prototype's figures."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xtrack as xt
import xwakes as xw
from helpers import assert_same_particles

import nlcool_xsuite as nc
from nlcool_xsuite.backend.kernels import ALIVE
from nlcool_xsuite.collective.grid import FINE, USUAL
from nlcool_xsuite.collective.pushing import Pusher
from nlcool_xsuite.designer.choosing import Option
from nlcool_xsuite.files.wakes import load_wake
from nlcool_xsuite.settings.ranking import Ranked
from nlcool_xsuite.settings.twin import quick_score, quick_search
from nlcool_xsuite.simulation.goal import Score
from nlcool_xsuite.simulation.limits import Limits
from nlcool_xsuite.study.preparation import Workbench
from studies import intensity as study
from studies.intensity import P0, L
from studies.rings import ring_study, thick_line
from studies.stock import stock_ring

SIZE = 2e-6 * 938.27208816e6 / 14e9
BUNCH = nc.Beam("kicked", 50 * SIZE, SIZE, 0, SIZE, 5e-4)
TABLE = "0 0 0\n0.1 30 -5\n0.5 20 -3\n5 2 0\n"


def resonator(strength=1.0, **kinds):
    return xw.WakeResonator(kind=kinds, r=strength * 2e6, q=1, f_r=1e9)


def test_the_kicked_bunch_is_torn_as_in_xfields():
    """SpaceCharge3D on 128 × 48 × 16 nodes has these, in `studies.intensity xfields`."""
    line, beam = study.stock_bunch(P0, 1e11, 4096, 10)
    ours = study.decays(P0, line, beam, [100, 200, 300, 400], intensity=1e11)[:, 0]
    np.testing.assert_allclose(ours[:, 1], [13.3, 16.8, 18.7, 19.7], rtol=0.03)
    np.testing.assert_allclose(ours[:, 2], [0.90, 0.63, 0.27, 0.05], atol=0.025)


@pytest.mark.long
@pytest.mark.usefixtures("no_safe_range")
def test_a_pulse_gives_the_prototypes_ratio_and_stays_cooled():
    intensity, ratio = 3e10, 0.461
    found = nc.run_study(P0.updated({"intensity": intensity, "particles": 8192}))
    assert found.cooling_ratio == pytest.approx(ratio, abs=0.015)
    assert found.verdict == "verified"
    assert found.details["collective"]["held"] == pytest.approx(found.cooling_ratio, abs=0.005)
    assert found.details["collective"]["space_charge"] == pytest.approx(-3.1e-14 * intensity, 0.02)


@pytest.mark.long
@pytest.mark.usefixtures("no_safe_range")
def test_with_the_other_sign_much_of_the_bunch_stays_coherent():
    found = nc.run_study(study.reversed_(P0).updated({"intensity": 3e10, "particles": 8192}))
    assert found.coherent_share == pytest.approx(0.36, abs=0.08)
    assert 0.18 < found.cooling_ratio < found.details["collective"]["worst_phase"] < 0.39
    assert any("never decoheres" in each for each in found.details["warnings"])


@pytest.mark.parametrize(
    ("particle", "charge", "mass", "plane"),
    [("proton", 1, 0.93827, "y"), ("Pb54+", 54, 193.7, "x")],
)
def test_a_coasting_gaussian_has_the_tune_shifts_of_the_closed_form(particle, charge, mass, plane):
    knobs = P0.set | {"qs": 0, "det_xx": 1, "det_yy": 1, "det_xy": 0}
    line = nc.simple_ring(p0c=14e9 * charge, particle=particle, **knobs)
    radius, momentum = 1.43996e-18 * charge**2 / mass, 14 * charge / mass
    centre = -radius / (4 * np.pi * momentum**2 * np.hypot(1, momentum) * SIZE)
    normal = np.random.default_rng(0).normal(size=(5, 2**15)) * SIZE**0.5
    beam = line.build_particles(
        x=4 * normal[0], px=normal[1] / 4, y=4 * normal[2], py=normal[3] / 4, mode="shift"
    )
    beam.zeta = (np.arange(2**15) * 0.618034 % 1 - 0.5) * 628.3185
    intensity = -4e-3 / centre
    own = nc.Simulation(line, beam, plane=plane, intensity=intensity)
    points = own.track(nc.Schedule(0, 0, 300), beam, stride=1).history.points
    shifts = study.orbit_tunes(points, own.ring.tune) - own.ring.tune
    actions = (normal[0:4:2] ** 2 + normal[1:4:2] ** 2)[:: 1 if plane == "x" else -1, ::32] / (
        2 * SIZE
    )
    expected = -4e-3 * study.gaussian_shift(actions)
    for some in (actions[0] < 0.5, actions[0] > 1.5):
        assert shifts[some].mean() == pytest.approx(expected[some].mean(), rel=0.025)


@pytest.mark.parametrize(("kind", "size"), [("dipolar_x", 1.0), ("quadrupolar_x", 3.0)])
def test_a_wake_acts_as_in_xwakes(kind, size):
    line, beam = study.stock_bunch(L, 1e11, 2048, 6)
    theirs = resonator(26658.883 / (2 * np.pi * 62.27) / 200, **{kind: size})
    theirs.configure_for_tracking((-0.35, 0.35), 200)
    stock = xt.Line([theirs, *line.elements], particle_ref=line.particle_ref)
    forces = {"intensity": 1e11, "wake": resonator(**{kind: size}), "space_charge": False}
    ((ours, expected),) = study.decays(L, stock, beam, [600], **forces)
    ((plain, _),) = study.decays(L, line, beam, [600])
    assert abs(plain[2] - expected[2]) > 0.03
    np.testing.assert_allclose(ours, expected, rtol=0.03, atol=0.005)


def test_a_damper_acts_as_in_xfields():
    line, beam = study.stock_bunch(P0, 1, 1024, 10)
    found = study.decays(P0, study.with_damper(line, 400), beam, [200, 600], damping_time=400)
    np.testing.assert_allclose(found[:, 0], found[:, 1], rtol=0.02, atol=0.005)


@pytest.mark.parametrize(
    ("delay", "kick", "turns", "ratio"), [(0, 1.2e-6, 6000, 0.33), (None, 7e-6, 16_000, 0.44)]
)
def test_the_best_damper_is_the_prototypes(delay, kick, turns, ratio):
    simulation = nc.Simulation(thick_line(P0), BUNCH, delay=delay)
    found = simulation.run(nc.Schedule(0, 0, turns), simulation.particles(64), max_kick=kick)
    assert found.damper_ratio == pytest.approx(ratio, abs=0.04)


@pytest.mark.long
def test_threads_and_stops_change_no_bit_and_the_slow_way_agrees():
    line, pulse = thick_line(P0), nc.ProtocolC(50 * SIZE, t1=100)
    runs = []
    for threads, stride in ((1, 1000), (3, 7)):
        own = nc.Simulation(line, BUNCH, delay=60, intensity=1e11, threads=threads)
        runs.append(own.track(pulse, own.particles(1000), stride=stride))
    assert_same_particles(runs[0].after, runs[1].after)
    with pytest.warns(UserWarning, match="Line.track was used"):
        stock = nc.Simulation(stock_ring(P0.set, 14e9), BUNCH, delay=60, intensity=1e11)
        slow = stock.track(pulse, runs[0].before)
    assert np.median(np.abs(slow.points_before - runs[0].points_before)) < 0.01 * SIZE**0.5


@pytest.mark.long
def test_a_wake_that_drives_the_bunch_unstable_fails():
    line = thick_line(L.updated({"set": {"dqy": -8, "det_yy": 0, "det_xy": 0}}))
    beam = nc.Beam("kicked", 18 * 5.2e-9, 5.2e-9, 0, 5.2e-9, 3e-4)
    own = nc.Simulation(
        line, beam, intensity=1e11, wake=resonator(2, dipolar_y=1.0), space_charge=False
    )
    found = own.run(nc.load_schedule(study.PULSES / "l.json"), own.particles(1024))
    assert (found.verdict, found.judgement.fault) == ("fails", "unstable")


@pytest.mark.long
@pytest.mark.usefixtures("no_safe_range")
def test_a_resonance_of_space_charge_leaves_the_result_unverified():
    keys = {"intensity": 1e10, "particles": 2048, "set": {"qy": 6.211, "det_xy": 0}}
    found = nc.run_study(P0.updated(keys))
    assert found.verdict == "unverified"
    assert "2Qx − 2Qy = 0" in found.judgement.reason


@pytest.mark.long
@pytest.mark.usefixtures("unexplained", "no_safe_range")
def test_the_designer_takes_the_sign_of_the_detuning_that_the_charge_favours():
    keys = {"kick": "10sigma", "intensity": 3e10, "free": ["set.det_xx=-900:900"], "effort": 0.2}
    found = nc.run_study(ring_study("P0", particles=2048, max_turns=6000, **keys), design=True)
    assert found.settings["det_xx"] < 0
    assert found.cooling_ratio < 0.28


def test_a_bunch_that_would_never_decohere_is_refused():
    with pytest.raises(nc.CoolingError, match="turns to decohere"):
        nc.Simulation(thick_line(P0), replace(BUNCH, action=1e-4 * SIZE), intensity=1e10)


def test_a_lucky_draw_is_neither_a_gain_nor_a_promise():
    draft = SimpleNamespace(burden=0.0, estimate=0.0)
    lucky, sure = Score(0.20, 0.20, error=0.05), Score(0.24, 0.24, error=0.005)
    assert Ranked(draft, sure).cost < Ranked(draft, lucky).cost
    assert not Option({}, draft, None, expected=lucky, score=sure).disappoints
    assert Option(
        {}, draft, None, expected=lucky._replace(error=0), score=sure._replace(error=0)
    ).disappoints


@pytest.mark.long
def test_a_bunch_that_holds_together_is_trapped_where_it_is():
    """The prototype has 0.18 to 0.37 by the phase. A sweep from the centre's tune gives 0.46."""
    own = study.reversed_(ring_study("P0", kick="10sigma", intensity=1e11))
    simulation = Workbench(own).simulation()
    search = quick_search(simulation, Limits(), 0, 1)
    assert len(search.ranking.goal.seeds(simulation, 1000)) == 1
    early, late = search.best(np.array([0.25, 0.9]) * search.best.num_turns)[0]
    assert early > 3 * simulation.ring.action > late
    assert quick_score(simulation, search).figure < 0.37


def test_liouvilles_floor_is_no_bound_under_a_damper():
    """A Gaussian that is kicked by less than √2 σ is not hollow."""
    line, beam = thick_line(P0), nc.Beam("kicked", SIZE / 8, SIZE, 0, SIZE, 5e-4)
    plain, damped = (nc.Simulation(line, beam, damping_time=x) for x in (None, 100))
    assert "allows no ratio below 1.00" in plain.goal.warnings(plain)[0]
    assert "drive alone can reach no ratio below 1.00" in damped.goal.warnings(damped)[0]


@pytest.mark.parametrize("grid", [USUAL, FINE])
def test_each_grid_gives_the_field_of_a_round_gaussian_and_of_a_line_beyond_it(grid):
    """A particle at r feels 1 − exp(−r² / 2σ²) of a line's field."""
    line = nc.simple_ring(p0c=14e9, particle="proton", **P0.set | {"qs": 0})
    own = nc.Simulation(line, replace(BUNCH, momentum_spread=0), intensity=1e12, delay=0)
    count, radii = 2**17, np.array([0.5, 1, 2, 3, 12]).repeat(16)
    states = np.zeros((9, count))
    states[[0, 2]] = 4 * SIZE**0.5 * np.random.default_rng(0).normal(size=(2, count))
    states[0, :80], states[2, :80] = 4 * SIZE**0.5 * radii, 0
    states[4] = (np.arange(count) * 0.618034 % 1 - 0.5) * 1e-3
    charge = replace(own.inputs.charge, grid=grid)
    pusher = Pusher(charge, own.optics, own.ring, states[4])
    pusher.of_bunch(states, np.full(count, ALIVE), np.full(count, 1 / count))(0)
    field = (1 - np.exp(-(radii**2) / 2)) / radii
    np.testing.assert_allclose(states[1, :80] / states[1, 79], field / field[-1], rtol=0.03)


@pytest.mark.long
@pytest.mark.usefixtures("no_safe_range")
def test_a_halo_is_cleaned_with_its_charge():
    keys = {"goal": "clean", "set": {"det_xx": 4e4, "det_xy": -2.8e4}, "particles": 4096}
    study_ = ring_study("L", schedule=study.PULSES / "l_halo.json", **keys)
    plain, charged = (nc.run_study(study_.updated({"intensity": x})) for x in (None, 1e10))
    assert charged.details["collective"]["space_charge"] < -1e-5
    assert charged.summary()["halo_left"] == pytest.approx(plain.summary()["halo_left"], abs=0.03)


@pytest.mark.long
def test_a_result_with_a_wake_repeats_from_its_folder(tmp_path):
    (tmp_path / "table").write_text(TABLE)
    keys = {"wake": tmp_path / "table", "wake_columns": "time dipolar_x longitudinal", "delay": 50}
    keys |= {"intensity": 1e9, "damping_time": "1s", "particles": 1024, "out": tmp_path / "out"}
    found = nc.run_study(ring_study("L", kick="6sigma", t1=200, **keys))
    (tmp_path / "table").unlink()
    again = nc.run_study(nc.load_study(tmp_path / "out" / "study.toml"))
    assert again.cooling_ratio == pytest.approx(found.cooling_ratio, abs=1e-3)
    assert nc.load_result(tmp_path / "out").summary()["damper_ratio"] == found.damper_ratio
    assert "longitudinal wakes" in found.not_modelled
    assert "a damper" not in found.not_modelled


@pytest.mark.long
def test_inspect_gives_the_intensity_up_to_which_a_plan_holds():
    """The prototype's ratio has risen by 0.05 at 1e10."""
    keys = {"kick": "10sigma", "intensity": 2e9, "free": ["set.dqy=0:0.01"], "effort": 0.3}
    found = dict(nc.inspect_study(ring_study("P0", max_turns=6000, **keys)))
    assert float(found["  space charge"].split()[0]) == pytest.approx(-6.2e-5, rel=0.03)
    assert 4e9 < float(found["Highest intensity"].split()[1].rstrip(",")) < 2e10


@pytest.mark.parametrize(
    "text",
    [
        TABLE.replace(" ", ",").replace("\n", "\r\n"),
        "\ufeff# a comment\n" + TABLE.replace(" ", ";").replace(".", ","),
        "LHC wake\n\n" + TABLE.replace(" ", "\t").replace("30", "3.0D1"),
    ],
)
def test_a_wake_table_reads_alike_however_it_was_saved(tmp_path, text):
    (path := tmp_path / "wake").write_text(text)
    (part,) = load_wake(path, "Time, dipole_x, _").components
    np.testing.assert_allclose(part.wake(np.array([1e-10, 3e-10])), [30e15, 25e15])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"wake_columns": None}, "cannot be guessed"),
        ({"wake_columns": "time dipolar_x"}, "3 columns"),
        ({"wake_columns": "time dipolar_z _"}, "did you mean"),
        ({"wake_columns": "dipolar_x time _"}, "must rise"),
        ({"wake_columns": "time longitudinal _"}, "no dipolar or quadrupolar"),
        ({"intensity": None}, "give the intensity"),
        ({"momentum_spread": 0}, "momentum_spread"),
        ({"model": "resonant"}, "no wake or damper"),
        ({"damping_time": 0.01}, "two turns"),
        ({"intensity": 1e16}, "no ring would stand"),
    ],
)
def test_what_cannot_be_tracked_is_refused(tmp_path, keys, words):
    (path := tmp_path / "wake").write_text(TABLE)
    usual = {"wake": path, "wake_columns": "time dipolar_x _", "intensity": 1e9}
    with pytest.raises(nc.NlcoolError, match=words):
        Workbench(L.updated(usual | keys)).simulation()
