"""Nothing is lost to Ctrl-C, a kill, a damaged file or a full disk."""

import errno
import json
import os
import signal
import subprocess
import sys
import warnings

import pytest
from cpymad.madx import Madx
from helpers import thin_fodo

import nlcool_xsuite as nc
from nlcool_xsuite.backend import cache
from nlcool_xsuite.base.atomic import staged_file, staged_folder
from nlcool_xsuite.designer import choosing
from nlcool_xsuite.designer.attempts import Attempt, best_of
from nlcool_xsuite.files.strengths import save_strengths
from nlcool_xsuite.lattice import kernel
from nlcool_xsuite.simulation.verdict import Fault, Status, Verdict
from nlcool_xsuite.simulation.verifying import Trial
from studies import verdict_rates
from studies.rings import ring_study

DESIGN = ring_study("P0", kick="10sigma", particles=400, max_turns=600, effort=0.03)
FREE = {"free": ["set.det_xx=600:900"]}

pytestmark = pytest.mark.usefixtures("unexplained")


def once():
    pressed = []

    def progress(stage, done, total, remark):
        if stage == "Tracking" and not pressed:
            pressed.append(stage)
            raise KeyboardInterrupt

    return progress


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.long
def test_ctrl_c_leaves_a_fragment_that_goes_on_and_never_replaces_a_whole_result(tmp_path):
    study = DESIGN.updated({"out": tmp_path})
    assert nc.run_study(study, design=True, progress=once()).verdict == "unverified"
    with pytest.raises(nc.FileError, match="exists"):
        nc.run_study(study.updated({"seed": 1}), design=True)
    assert nc.run_study(study, design=True).verdict == "verified"
    whole = contents(tmp_path)
    nc.run_study(study.updated({"overwrite": True}), design=True, progress=once())
    assert contents(tmp_path) == whole
    assert nc.load_result(tmp_path / "interrupted").details["design"]["interrupted"]


@pytest.mark.long
def test_a_run_in_a_designs_own_folder_keeps_its_settings(nlcool, tmp_path):
    nc.run_study(DESIGN.updated(FREE | {"out": tmp_path / "plan"}), design=True)
    chosen = (tmp_path / "plan" / "settings.str").read_text()
    nlcool("run", "plan/study.toml", "--out", "plan", "--overwrite")
    assert (tmp_path / "plan" / "settings.str").read_text() == chosen
    nlcool("run", "plan/study.toml", "--out", "plan", "--overwrite", "--set", "qy=6.34")
    assert (tmp_path / "plan" / "settings.str").read_text().endswith("\nqy = 6.34;\n")


def test_a_damaged_checkpoint_names_the_way_out_which_starts_afresh(tmp_path):
    (tmp_path / "checkpoint.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    simulation = nc.Simulation(verdict_rates.ring(), verdict_rates.KICKED)
    pulse = nc.Schedule(0, 0, 9)
    with pytest.raises(nc.FileError, match=r"damaged.*--overwrite"):
        simulation.run(pulse, checkpoint=nc.Checkpoint(tmp_path / "checkpoint.h5"))
    result = simulation.run(pulse, checkpoint=nc.Checkpoint(tmp_path / "checkpoint.h5", 9, True))
    assert result.cooling_ratio == pytest.approx(1)


def test_the_next_writer_removes_what_a_killed_one_left_and_spares_a_live_one(tmp_path):
    code = (
        "import fcntl, os, sys; os.mkdir(stage := sys.argv[1] + '/.nlcool-dead');"
        "fcntl.flock(os.open(stage, 0), fcntl.LOCK_EX); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == -signal.SIGKILL
    with staged_folder(tmp_path, ["first"], overwrite=False) as live:
        (live / "first").write_text("kept")
        with staged_file(tmp_path / "second", overwrite=False) as staged:
            staged.write_text("too")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first", "second"]


@pytest.mark.parametrize("is_all_full", [False, True])
def test_a_full_disk_under_the_cache(tmp_path, monkeypatch, is_all_full):
    monkeypatch.setenv("NLCOOL_CACHE_DIR", str(tmp_path))
    run = subprocess.run

    def compiler(command, cwd, **options):
        if is_all_full or cwd.startswith(str(tmp_path)):
            return subprocess.CompletedProcess(command, 1, "", f"ld: {os.strerror(errno.ENOSPC)}")
        return run(command, cwd=cwd, **options)

    monkeypatch.setattr(subprocess, "run", compiler)
    with pytest.warns(UserWarning, match="cannot write"):
        if is_all_full:
            with pytest.raises(nc.BackendError, match="No space left"):
                cache.shared_library("int two(void) { return 2; }", [], [])
        else:
            assert cache.shared_library("int one(void) { return 1; }", [], []).stat().st_size


def test_a_knobs_name_cannot_become_statements(tmp_path):
    with pytest.warns(UserWarning, match="no name in MAD-X"):
        save_strengths(tmp_path / "s.str", {"b\nkqd": 2.0}, {"a; kqf = 0; b": 1.0, "ko.b1": 3.0})
    with Madx(stdout=False) as madx:
        madx.input("kqf = 7; kqd = 8;")
        madx.call(str(tmp_path / "s.str"))
        assert [madx.globals[name] for name in ("kqf", "kqd", "ko.b1")] == [7, 8, 3]


def test_a_useless_runner_up_does_not_take_the_tracked_attempt_with_it(monkeypatch):
    looks, verdict = Trial.looks, Verdict(Status.FAILS, "made up", Fault.NO_GAIN)

    def move_on(choice):
        choice.best.simulation = None
        return True

    monkeypatch.setattr(Trial, "looks", lambda *a, **k: (x.judged(verdict) for x in looks(*a, **k)))
    monkeypatch.setattr(choosing.Choice, "move_on", move_on)
    monkeypatch.setattr(choosing.Choice, "best", property(lambda choice: choice._options[0]))
    result = nc.run_study(DESIGN.updated(FREE), design=True)
    assert result.verdict == "fails"
    assert any("No further attempt" in each for each in result.details["design"]["messages"])


def test_of_two_failed_cleanings_the_one_that_spares_more_core_is_better():
    limits = nc.Collimation(max_core_lost=1e-5)
    simulation = nc.Simulation(verdict_rates.ring(), verdict_rates.HALO, collimation=limits)
    size = verdict_rates.EMITTANCE
    swing = nc.Schedule(-200 * size, [0, 1800 * size**1.5, 0], 400)  # By about 4 σ.
    gentle, harsh = (
        simulation.run(pulse, simulation.particles(4096), stride=400)
        for pulse in (verdict_rates.carrier(10), swing)
    )
    figures = [each.goal.summary(each.outcome, 1) for each in (gentle, harsh)]
    assert figures[1]["halo_left"] < figures[0]["halo_left"]
    assert figures[1]["core_lost"] > figures[0]["core_lost"] > 1e-5
    attempts = [Attempt(simulation, None, 0, each, None) for each in (harsh, gentle)]
    assert best_of(attempts).result is gentle


def test_each_round_of_the_fused_kernel_is_waited_for(monkeypatch):
    """On a device a launch returns at once, so only the wait gives Ctrl-C its turn."""
    line, waits = thin_fodo(), []
    beam = nc.annulus(line, 1e-5, 8)
    nc.track(line, beam.copy(), 1)
    monkeypatch.setattr(kernel, "_RECORDS_PER_ROUND", 1)
    monkeypatch.setattr(type(beam._context), "synchronize", lambda context: waits.append(context))
    nc.track(line, beam, 50)
    assert len(waits) >= 50


@pytest.mark.long
def test_cleaning_at_7_tev_raises_no_warning_of_numpys(tmp_path):
    study = ring_study("L", goal="clean", p0c="7TeV", max_turns=8000, effort=0.05, out=tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        nc.run_study(
            study.updated({"set": {"det_xx": 4e5, "det_xy": -2.8e5}, "particles": 1024}),
            design=True,
        )
    assert json.loads((tmp_path / "summary.json").read_text())["halo_left"] < 1
