"""Shots that stock xtrack makes in a ring that is not the model, and what is learnt from them."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from helpers import INPUTS

import nlcool_xsuite as nc
from nlcool_xsuite.designer import limiting, solving
from nlcool_xsuite.files.instruments import load_record
from nlcool_xsuite.shots.learning import learn
from nlcool_xsuite.shots.records import Record, Scan
from nlcool_xsuite.simulation.watching import planned_course, watcher_of
from nlcool_xsuite.study.preparation import Workbench
from nlcool_xsuite.tracking.drive_curve import DriveCurve
from nlcool_xsuite.tracking.watching import Variation
from studies.shooting import Truth, bunch, shoot
from studies.shots import ANGLE, EMITTANCE, P0, in_p0, true_values
from studies.stock import mean_action

TRUTH = Truth(tune=3e-4, detuning=0.85, gain=1.1, emittance=1.2, kick=0.95, phase=0.5)
MEASURED = Path(os.environ.get("NLCOOL_LATTICES", ".")).absolute().with_name("measured")
pytestmark = pytest.mark.usefixtures("unexplained")


class Night:
    """A plan, and its shot in the true ring."""

    def __init__(self, folder, **keys):
        study = P0.updated(keys | {"effort": 0.1, "particles": 1024})
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("nlcool_xsuite.designer.solving.limiting_factors", lambda *_: [])
            patch.setattr("nlcool_xsuite.files.report.write_report", lambda *_: None)
            self.result = nc.run_study(study.updated({"out": folder}), design=True)
        self.folder, self.simulation = folder, Workbench(study).simulation()
        self.shot, self.ratio = in_p0(folder, TRUTH, 0)
        noise = np.random.default_rng(0).normal(0, 1e-4, len(self.shot.centroids))
        self.readings = self.shot.centroids + noise

    def learn(self, *readings, unit=1.0, **options):
        tables = [np.reshape(each, (len(each), -1)) for each in readings]
        records = [Record("it", x, [*"abcde"][: x.shape[1]], unit) for x in tables]
        return learn(self.simulation, self.result.plan, records, **options)


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    return Night(tmp_path_factory.mktemp("locked"), delay=792)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    return Night(tmp_path_factory.mktemp("mixed"), max_turns=2500)


def check_truth(lesson, names=("tune", "detuning", "gain", "emittance", "kick"), truth=TRUTH):
    """Three standard errors, since many values are tried."""
    values = true_values(truth) | {"phase": truth.phase}
    for name in names:
        fitted = lesson.details["fitted"][name]
        assert fitted["told"] and abs(fitted["value"] - values[name]) < 3 * fitted["error"], name


def test_a_locked_shot_tells_every_error_and_what_each_cost(locked):
    lesson = locked.learn(locked.readings)
    check_truth(lesson, [*true_values(TRUTH), "phase"])
    fitted, shot = lesson.details["fitted"], lesson.details["shot"]
    assert fitted["tune"]["error"] < 5e-5 and fitted["gain"]["error"] < 0.04
    assert (shot["records"][0]["kick_turn"], shot["records"][0]["pulse_turn"]) == (50, 842)
    assert shot["figure"] == pytest.approx(locked.ratio, abs=0.03)
    explained = sum(each["explains"] or 0 for each in fitted.values())
    assert explained == pytest.approx(locked.ratio - locked.result.cooling_ratio, abs=0.04)


@pytest.mark.long
def test_the_next_shot_cools_whatever_the_pickups_scale(locked, nlcool, tmp_path):
    np.savetxt(tmp_path / "record.txt", 7 - 31 * locked.readings)
    printed = nlcool("shot", locked.folder, "--pickup", "record.txt", "--out", "next").out
    assert "No pickup's scale is known" in printed and "verified" in printed
    summary = json.loads((tmp_path / "next/summary.json").read_text())
    assert summary["peak_kick_rad"] <= 7e-6 and summary["worst_cases"][1:]
    assert locked.ratio > 0.4
    assert in_p0(tmp_path / "next", TRUTH, 1)[1] == pytest.approx(
        summary["cooling_ratio"], abs=0.03
    )
    assert summary["cooling_ratio"] < 0.22
    assert "What the last shot showed" in (tmp_path / "next/report.html").read_text()

    stored, again = nc.load_result("next"), nc.run_study(nc.load_study("next/study.toml"))
    assert stored.fitted == summary["fitted"] and "shot_1" in stored.instruments()
    assert again.cooling_ratio == pytest.approx(stored.cooling_ratio, abs=0.005)
    np.testing.assert_allclose(
        again.drive.kick(range(500)), stored.drive.kick(range(500)), atol=1e-8
    )


@pytest.mark.long
def test_a_record_may_hold_the_kick_the_pulse_or_both(mixed):
    kick, pulse = mixed.readings[:2500], mixed.readings[2800:]
    for records, start in (([mixed.readings], 3050), ([pulse], 250), ([kick, pulse], 250)):
        check_truth(lesson := mixed.learn(*records))
        assert lesson.details["shot"]["records"][-1]["pulse_turn"] == pytest.approx(start, abs=8)
    check_truth(mixed.learn(pulse, pulse_turn=250))
    check_truth(alone := mixed.learn(kick), ("tune", "detuning", "emittance", "kick"))
    assert not alone.details["fitted"]["gain"]["told"] and "kick" not in alone.known_error


@pytest.mark.long
def test_the_next_plan_spends_no_time_on_limits_that_it_keeps(mixed, monkeypatch):
    monkeypatch.setattr(solving, "limiting_factors", limiting.limiting_factors)
    monkeypatch.setattr(limiting, "search_for", lambda *_: pytest.fail("it searched again"))
    found = nc.shot(mixed.folder, mixed.readings, particles=256)
    floor = nc.theory.kicked_floor(10 * TRUTH.kick / TRUTH.emittance**0.5)
    assert 1.05 * floor + 0.03 < found.cooling_ratio < 1  # So a first plan would have searched.


@pytest.mark.long
def test_faulty_pickups_change_nothing(locked):
    random, size = np.random.default_rng(1), len(locked.readings)
    readings = locked.readings[:, None] * [1, -1, 1, 0, 0] + random.normal(0, 5e-5, (size, 5))
    readings[:, 0] += 0.01 + 3e-6 * np.arange(size)
    readings[random.integers(size, size=20), 1] = 0.03
    readings[random.random(size) < 0.3, 2], readings[:, 4] = -0.027, 0.001
    check_truth(lesson := locked.learn(readings))
    assert lesson.details["shot"]["records"][0]["pickups"] == ["a", "b"]


def scan_of(beam):
    seen = np.hypot(beam.x, 16 * beam.px)[:, None] * np.cos(np.arange(40))
    counts, edges = np.histogram(1e3 * seen, np.linspace(-32, 32, 129))
    noise = np.random.default_rng(0).normal(300, 0.005 * counts.max(), len(counts))
    return Scan("a scan", edges[1:] - 0.25, counts + noise)


def test_profiles_give_the_emittances_and_their_ratio(locked):
    scans = [scan_of(locked.shot.after), scan_of(locked.shot.before)]
    after, before = locked.learn(locked.readings, scans=scans).details["shot"]["profiles"]
    assert (before["stage"], after["stage"]) == ("before", "after")
    line = TRUTH.simple_ring(P0.set, 14e9)
    assert before["emittance"] == pytest.approx(mean_action(line, locked.shot.before), rel=0.03)
    assert after["ratio"] == pytest.approx(locked.ratio, rel=0.05)
    with pytest.raises(nc.CoolingError, match="not of the beam that the pickups saw"):
        locked.learn(locked.readings, scans=[scans[1]._replace(unit=2e-3)])


def test_noise_and_other_planes_and_rings_get_their_answers(locked):
    turns, noise = np.arange(3000), np.random.default_rng(0).normal(size=3000)
    for tune, words in ((None, "only noise"), (0.33, "wrong plane"), (0.41, "another ring")):
        with pytest.raises(nc.CoolingError, match=words):
            locked.learn(noise + (10 * np.cos(2 * np.pi * tune * turns) if tune else 0))


@pytest.mark.long
def test_another_plans_record_is_refused(locked, mixed):
    for night, other in ((locked, mixed), (mixed, locked)):
        with pytest.raises(nc.CoolingError, match=r"another plan.*refused"):
            night.learn(other.readings)


@pytest.mark.long
def test_a_damper_is_found(mixed):
    line = TRUTH.simple_ring(P0.set, 14e9)
    beam = bunch(line, EMITTANCE * np.array([1.2, 1]), 5e-4, 2048, 0)
    made = shoot(line, beam, ANGLE, None, TRUTH, 2000, damping_time=600)
    lesson = mixed.learn(made.centroids + mixed.readings[:2100] - mixed.shot.centroids[:2100])
    assert lesson.details["fitted"]["damping_time"]["value"] == pytest.approx(600, rel=0.1)
    assert lesson.doubts


@pytest.mark.long
def test_a_test_kick_tells_the_ring_of_a_halo_between_its_jaws():
    truth, gap = Truth(tune=3e-4, detuning=0.85), 6 * (16 * EMITTANCE) ** 0.5
    knobs, size = P0.set | {"det_xx": 900, "det_xy": -600}, 16384
    ring = truth.simple_ring(knobs, 14e9)
    beam, widths = bunch(ring, np.full(2, EMITTANCE), 5e-4, size, 0), np.arange(size) % 20 == 0
    for name in ("x", "px", "y", "py"):
        setattr(beam, name, getattr(beam, name) * (1 + widths))
    beam = beam.filter(
        np.maximum(np.hypot(beam.x, 16 * beam.px), np.hypot(beam.y, 16 * beam.py)) < gap
    )
    line = xt.Line([xt.LimitRect(min_x=-gap, max_x=gap), *ring.elements])
    record = Record(
        "it", shoot(line, beam, ANGLE / 5, None, truth, 1200).centroids[:, None], "a", 1
    )
    halo = nc.Beam("halo", emittance=EMITTANCE, emittance_other=EMITTANCE, momentum_spread=5e-4)
    simulation = nc.Simulation(
        nc.simple_ring(p0c=14e9, **knobs), halo, collimation=nc.Collimation()
    )
    plan = simulation.plan(nc.ProtocolH(8 * EMITTANCE, 18 * EMITTANCE, t1=3000))
    lesson = learn(simulation, plan, [record])
    check_truth(lesson, ("tune", "detuning", "emittance"), truth._replace(detuning=3 * 0.85))
    detuning = lesson.details["fitted"]["detuning"]  # The jaws do not grow with the emittance.
    doubt = max(each.omega2 for each in lesson.rings)
    assert doubt == pytest.approx(2 * detuning["error"] / detuning["value"], rel=0.2)


def test_the_band_holds_a_safe_shot_and_not_this_one(locked):
    table = np.genfromtxt(locked.folder / "pickup.csv", delimiter=",", names=True)
    rows, safe = 50 + table["turn"].astype(int), Truth(0.8 * locked.result.safe_tune_error[1])

    def outside(centroids):
        sine = (centroids[rows + 1] - np.cos(0.424 * np.pi) * centroids[rows]) / np.sin(
            0.424 * np.pi
        )
        sizes = np.hypot(centroids[rows], sine)
        return np.mean((sizes < table["amplitude_low_m"]) | (sizes > table["amplitude_high_m"]))

    assert outside(in_p0(locked.folder, safe, 0)[0].centroids) < 0.03
    assert outside(locked.shot.centroids) > 0.4
    expected = table["amplitude_m"] * np.cos(table["reference_rad"] + table["phase_rad"])
    assert np.std(in_p0(locked.folder, Truth(), 0)[0].centroids[rows] - expected) < 4e-4
    profile = np.genfromtxt(locked.folder / "profile.csv", delimiter=",", names=True)
    before, after = (
        profile["position_m"] ** 2 @ profile[f"{x}_per_m"] for x in ("before", "after")
    )
    assert after / before == pytest.approx(locked.result.cooling_ratio, abs=0.02)


@pytest.mark.long
def test_the_watcher_follows_a_charged_bunch_as_tracking_does(locked):
    simulation = Workbench(P0.updated({"delay": 792, "intensity": 3e10})).simulation()
    tracked = simulation.track(locked.result.schedule, simulation.particles(8192))
    watcher, pulse = watcher_of(simulation), DriveCurve(simulation.ring, locked.result.schedule)
    trace = watcher.follow(Variation(), planned_course(watcher, Variation(), pulse), pulse)
    assert tracked.cooling_ratio > locked.result.cooling_ratio + 0.1  # The charge matters.
    assert trace.after.mean() / trace.before.mean() == pytest.approx(
        tracked.cooling_ratio, abs=0.03
    )


def test_a_known_error_is_a_ring_that_has_it():
    known = {"tune": 4e-4, "det_xx": 60, "det_xy": 50, "kick": 0.25}
    simulation = Workbench(P0.updated({"known_error": known})).simulation()
    real = Workbench(
        P0.updated({"set": {"qx": 6.2104, "det_xx": 360, "det_xy": -150}})
    ).simulation()
    assert simulation.ring.tune == pytest.approx(0.2104, abs=1e-8)
    assert simulation.ring.omega2 == pytest.approx(2 * np.pi * 360, rel=1e-4)
    assert simulation.resonant.cross_detuning == pytest.approx(-150, rel=0.01)
    pulse = nc.ProtocolC(simulation.ring.action, t1=1500)
    ours, theirs = (each.track(pulse, each.particles(256)) for each in (simulation, real))
    assert ours.cooling_ratio == pytest.approx(theirs.cooling_ratio, abs=0.005)
    assert ours.drive.peak_kick == pytest.approx(theirs.drive.peak_kick / 1.25, rel=1e-4)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_a_real_lattice_takes_a_measured_detuning():
    path, keys = INPUTS / "second_order.tfs", {"lattice": "fodo", "action": 2e-8}
    ring = Workbench(study := nc.Study.of(keys | {"detuning": path})).simulation().ring
    assert ring.omega2 / (2 * np.pi) == pytest.approx(
        nc.load_detuning(path).values["det_xx"], rel=0.01
    )
    with pytest.raises(nc.InputError, match="holds only for the settings"):
        Workbench(study.updated({"free": "auto"}))


@pytest.mark.long
@pytest.mark.skipif(not MEASURED.is_dir(), reason="the measurements are not at hand")
@pytest.mark.parametrize(("plane", "tune", "life"), [("x", 0.131, 40), ("y", 0.176, 13)])
def test_the_sps_records_tell_the_tune_and_leave_the_decay_open(plane, tune, life):
    knobs = {"circumference": 6911.5, "qx": 20.13, "qy": 20.18, "betx": 100, "dqx": 1, "dqy": 1}
    knobs |= {"det_xx": 5000, "det_yy": 5000, "qs": 0.017, "slip_factor": 1.8e-3}
    beam = nc.Beam("kicked", 3e-7, 7e-8, momentum_spread=1.5e-3)
    simulation = nc.Simulation(nc.simple_ring(p0c=26e9, **knobs), beam, plane=plane)
    plan = simulation.plan(nc.ProtocolC(3e-7, t1=3000))
    lesson = learn(simulation, plan, [load_record(MEASURED / f"sps_kick_{plane}.csv", plane)])
    (record,) = lesson.details["shot"]["records"]
    assert record["kick_turn"] == pytest.approx(47, abs=1) and record["pulse_turn"] is None
    assert record["half_life_turns"] == pytest.approx(life, rel=0.15)
    assert lesson.details["fitted"]["tune"]["value"] == pytest.approx(tune, abs=0.002)
    assert len(lesson.details["shot"]["rivals"]) > 2 and lesson.doubts
    assert lesson.known_error.keys() == {"tune"}
