"""What "verified" takes, in runs, designs and scans."""

import json

import numpy as np
import pytest
import xtrack as xt
from helpers import thin_fodo

import nlcool_xsuite as nc
from nlcool_xsuite.designer import solving
from nlcool_xsuite.designer.problem import Problem
from nlcool_xsuite.designer.tolerance import Curve
from nlcool_xsuite.ring.thin import SLICING_FAULTS
from nlcool_xsuite.simulation.limits import Limits
from nlcool_xsuite.simulation.verdict import Fault, Status, Verdict
from nlcool_xsuite.simulation.verifying import Trial
from nlcool_xsuite.study.file import save_study
from nlcool_xsuite.tracking.evaluator import Evaluator
from studies import verdict_rates
from studies.rings import ring_study, thick_line
from studies.verdict_rates import EMITTANCE, KICKED, TURNS, ring

COOLS = nc.ProtocolC(1.3 * KICKED.action, 1.6 * KICKED.action**1.5, t1=TURNS // 2)
"""It takes some of the beam out to 10 σ."""


@pytest.fixture(scope="module")
def kicked():
    return nc.Simulation(ring(), KICKED)


@pytest.mark.long
def test_the_verdicts_error_rates():
    counts = [
        sum(judged(seed).verdict == "verified" for seed in range(5))
        for _, judged in verdict_rates.cases(2**17)
    ]
    assert max(counts[:3]) == 0
    assert min(counts[3:]) == 5


@pytest.mark.long
def test_a_sample_grows_until_it_settles_the_verdict(kicked, tmp_path):
    result = kicked.run(COOLS, max_lost=5e-4)
    size = len(result.points_before)
    assert (result.verdict, 3 / 5e-4 < size < 8 / 5e-4) == ("verified", True)
    assert result.summary()["lost_bound"] == pytest.approx(1 - 0.05 ** (1 / size))
    assert len(set(result.before.x)) == len(set(result.after.particle_id)) == size
    first, last = result.history.mean_action[[0, -1]]
    assert last / first == pytest.approx(result.cooling_ratio)
    nc.save_result(result, tmp_path)
    assert (result.grew, nc.load_result(tmp_path).grew) == (True, True)


def test_given_particles_do_not_grow(kicked):
    result = kicked.run(COOLS, kicked.particles(16))
    assert (result.verdict, len(result.points_before), result.grew) == ("unverified", 16, False)
    assert result.summary()["particles_needed"] == pytest.approx(300, rel=0.1)


def test_what_a_jaw_takes_with_no_drive_is_no_cleaning():
    limits = nc.Collimation(collimator=4.5)
    simulation = nc.Simulation(ring(), verdict_rates.HALO, collimation=limits)
    result = simulation.run(nc.Schedule(0, 0, TURNS))
    assert result.summary()["halo_left"] < 0.6
    assert (result.verdict, result.judgement.fault) == ("fails", "no_gain")


def test_losses_that_need_no_drive_are_counted_apart(kicked):
    beam = kicked.particles(2048)
    beam.y[:2] = 1.0
    line = ring()
    line.append("roof", xt.LimitRect(max_y=0.5))
    result = nc.Simulation(line, KICKED).run(COOLS, beam)
    assert (result.verdict, result.lost, result.details["lost_undriven"]) == ("verified", 2, 2)


def test_the_worst_case_counts_its_losses():
    simulation = nc.Simulation(ring(jaw=10.2), KICKED)
    wide = nc.ProtocolC(2 * KICKED.action, 1.6 * KICKED.action**1.5, t1=TURNS // 2)
    narrow = nc.Errors(omega2=0.45).applied(wide, simulation.ring)
    assert simulation.run(narrow).verdict == "verified"
    result = simulation.run(narrow, errors=nc.Errors(omega2=1 - 1 / 1.45))
    assert (result.verdict, result.lost) == ("fails", 0)
    assert result.judgement.reason.startswith("with Ω₂ off by -0.31, ")
    assert max(case["lost"] for case in result.details["worst_cases"]) > 0


@pytest.mark.parametrize("errors", [nc.Errors(omega2=0.1), nc.Errors(tune=2e-3, omega2=-0.1)])
def test_an_error_is_that_of_a_ring_that_is_really_off(kicked, errors):
    knobs = {"circumference": 628.3, "qy": 6.30, "betx": 16, "det_xx": 8000 * (1 + errors.omega2)}
    off, beam = nc.simple_ring(p0c=14e9, qx=6.21 + errors.tune, **knobs), kicked.particles(2048)
    off.append(
        "dipole",
        nc.CoolingDipole(COOLS, tune=0.21, omega2=kicked.ring.omega2, beta=16, circumference=628.3),
    )
    found = kicked.track(errors.applied(COOLS, kicked.ring), beam).cooling_ratio
    before = nc.mean_action(off, beam)
    nc.track(off, beam, TURNS)
    assert found == pytest.approx(nc.mean_action(off, beam) / before, abs=0.015)


@pytest.mark.long
def test_a_ring_that_slicing_changed_is_not_verified():
    line = thin_fodo()
    steep = xt.Rotation(rot_y_rad=0.3), xt.Drift(length=0.01), xt.Rotation(rot_y_rad=-0.3)
    for number, element in enumerate(steep):
        line.append(f"steep{number}", element)
    with pytest.warns(UserWarning, match="Slicing could not keep"):
        nc.make_thin(line)
    assert xt.Line.from_dict(line.to_dict()).metadata[SLICING_FAULTS]
    result = nc.Simulation(line, nc.Beam(action=1e-5)).run(nc.ProtocolC(1e-5, t1=2000))
    assert (result.verdict, "slicing" in result.judgement.reason) == ("unverified", True)


def test_a_gap_to_the_model_is_a_note():
    """The model is given half the kick."""
    line = thick_line(ring_study("P", set={"qs": 0}))
    beam = nc.Beam("kicked", 50 * EMITTANCE, EMITTANCE, emittance_other=EMITTANCE)
    simulation = nc.Simulation(line, beam)
    simulation.reduced.kick_gain *= 0.5
    result = simulation.run(nc.ProtocolC(beam.action, t1=3000))
    gap = result.cooling_ratio - result.details["expected"]
    assert (result.verdict, abs(gap) > 0.03) == ("verified", True)
    assert f"a gap of {gap:+.3f}" in result.details["model_gap"]


@pytest.mark.long
@pytest.mark.parametrize("intensity", [None, 1e12])
@pytest.mark.usefixtures("unexplained")
def test_python_the_command_line_and_a_scan_agree(nlcool, tmp_path, intensity):
    charge = {"intensity": intensity, "space_charge": False} if intensity else {}
    study = ring_study("P", kick="10sigma", turns=2000, effort=0.03, **charge)
    line = thick_line(study)
    size = 2e-6 / (line.particle_ref.beta0[0] * line.particle_ref.gamma0[0])
    beam = nc.Beam("kicked", 50 * size, size, emittance_other=size, momentum_spread=5e-4)
    own = nc.design(line, beam, num_turns=2000, effort=0.03, **charge).result.summary()

    save_study(study, tmp_path / "study.toml")
    nlcool("design", "study.toml", "--out", "out")
    stored = json.loads((tmp_path / "out" / "summary.json").read_text())
    row = nc.run_scan(study.updated({"vary": {"seed": [0]}})).columns

    assert own["verdict"] == ("unverified" if intensity else "verified")
    for key in ("verdict", "verdict_reason", "cooling_ratio", "lost_bound", "peak_kick_rad"):
        assert own[key] == stored[key] == row[key][0], key
    assert (
        own["attempts"]
        == stored["attempts"]
        == nc.load_result(tmp_path / "out").summary()["attempts"]
    )


@pytest.mark.parametrize("particles", [None, 16])
def test_a_scan_of_the_map_judges_as_a_run_does(particles):
    study = nc.Study.of({"t1": 3000, "mu_star": 0.012, "max_lost": 2e-3, "particles": particles})
    row, result = nc.run_scan(study.updated({"vary": {"seed": [0]}})).columns, nc.run_study(study)
    assert (row["verdict"], row["verdict_reason"]) == ([result.verdict], [result.judgement.reason])


@pytest.mark.long
def test_each_attempt_has_a_new_sample_and_the_best_is_returned(kicked, monkeypatch):
    """Every design is failed, and each is made weaker than the one before."""
    looks = Trial.looks

    def failed(*given, **options):
        verdict = Verdict(Status.FAILS, "made up", Fault.DRIVEN_LOSSES)
        return (result.judged(verdict) for result in looks(*given, **options))

    monkeypatch.setattr(Trial, "looks", failed)
    monkeypatch.setattr(solving, "_WEAKER", 0.2)
    found = solving.solve(Problem(lambda _: kicked, Limits(TURNS), effort=0.03), explain=False)
    figures = [each["figure"] for each in found.result.summary()["attempts"]]
    assert len({each.result.before.x[0] for each in found.attempts}) == len(figures) > 2
    assert found.cooling_ratio == min(figures) < figures[-1]
    assert sum(label.startswith("Attempt") for label, _ in found.result.rows()) == len(figures)


def test_an_interrupt_while_the_sample_grows_keeps_what_was_tracked(kicked):
    starts = []

    def interrupt(stage, done, total, remark):
        starts.append((stage, done) == ("Tracking", 0))
        if sum(starts) == 2:
            raise KeyboardInterrupt

    found = solving.solve(
        Problem(lambda _: kicked, Limits(TURNS, max_lost=1e-4), effort=0.03), interrupt
    )
    assert (found.interrupted, found.verified, found.verdict) == (True, True, "unverified")
    assert len(found.result.points_before) == 1024


def test_no_penalty_is_shown(kicked):
    goal = kicked.goal
    violent = nc.Schedule(
        [4 * KICKED.action, 12 * KICKED.action, 20 * KICKED.action],
        [0, 9 * KICKED.action**1.5, 0],
        TURNS,
    )
    score = goal.score(Evaluator(kicked, 512), violent, [nc.Errors()])
    assert score.cost > 10 > score.figure
    assert str(score).startswith(f"{score.figure:.3f} (it loses ")


def test_the_worst_of_a_flat_curve_is_not_its_highest_noise():
    random, found = np.random.default_rng(0), []
    for _ in range(200):
        halves = np.stack(
            [random.normal(0.5, 0.02, (21, 2)), np.full((21, 2), 0.02), np.zeros((21, 2))], -1
        )
        found.append((curve := Curve.of(np.arange(21.0), halves)).worst[0])
    assert np.mean(found) == pytest.approx(0.5, abs=0.003)
    assert curve.band == pytest.approx(np.full(21, 0.02 / 2**0.5))
