"""Every format round-trips, stored samples keep opening, and nothing is lost."""

import csv
import errno
import json
import os
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import xtrack as xt
from helpers import STORED, assert_same_particles, thin_fodo
from hypothesis import given
from hypothesis import strategies as st

import nlcool_xsuite as nc
from nlcool_xsuite.base.atomic import staged_folder
from nlcool_xsuite.files.tables import write_records, write_table
from nlcool_xsuite.scan.journal import Journal
from nlcool_xsuite.study.file import save_study

numbers = st.floats(-1, 1)
rows = st.lists(st.tuples(numbers, numbers), min_size=2, max_size=20)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@given(rows)
def test_schedules_particles_and_lines_round_trip(tmp_path_factory, values):
    folder, (first, second) = tmp_path_factory.mktemp("files"), np.transpose(values)
    schedule, line = nc.Schedule(first, second, 100), nc.one_turn_map()
    nc.save_schedule(schedule, folder / "schedule.json")
    write_table(
        folder / "schedule.csv", [dict(zip(("turn", "lambda", "mu"), schedule.knots, strict=True))]
    )
    for name in ("schedule.json", "schedule.csv"):
        np.testing.assert_array_equal(nc.load_schedule(folder / name).knots, schedule.knots)
    write_table(folder / "beam.csv", [{"x": first, "px": second}])
    beam = nc.load_particles(folder / "beam.csv", line)
    np.testing.assert_array_equal([beam.x, beam.px], [first, second])
    dipole = nc.CoolingDipole(schedule, tune=0.3, omega2=2.0, beta=3.0, circumference=4.0)
    np.testing.assert_array_equal(
        nc.CoolingDipole.from_dict(dipole.to_dict()).drive.segments, dipole.drive.segments
    )


@given(
    st.text(max_size=30),
    st.floats(1e-12, 1),
    st.integers(1, 10**8),
    st.lists(numbers, min_size=1, max_size=3),
)
def test_studies_round_trip(tmp_path_factory, title, action, t1, axis):
    study = nc.Study.of(
        {
            "title": title,
            "action": action,
            "t1": t1,
            "set": {"k3": action},
            "vary": {"set.k4": axis},
        }
    )
    save_study(study, path := tmp_path_factory.mktemp("study") / "study.toml")
    assert nc.load_study(path) == study


def test_a_result_round_trips(short_result, tmp_path):
    nc.save_result(short_result, tmp_path)
    loaded = nc.load_result(tmp_path)
    assert loaded.ring == short_result.ring
    assert loaded.summary().items() >= short_result.summary().items()
    np.testing.assert_equal(loaded.history, short_result.history)
    np.testing.assert_equal(loaded.diagnostics().invariant, short_result.diagnostics().invariant)
    assert_same_particles(loaded.before, short_result.before)
    assert_same_particles(loaded.after, short_result.after)


def test_stored_samples_of_version_1_open():
    """The samples stay as they are. They hold Protocol C at J₀ = 0.05, μ* = 0.01, t₁ = 20."""
    folder = STORED / "v1"
    result = nc.load_result(folder / "result")
    summary = json.loads((folder / "result" / "summary.json").read_text())
    assert result.cooling_ratio == pytest.approx(summary["cooling_ratio"], rel=1e-12)
    assert result.history.points.shape == (3, 4)
    again = nc.run_study(nc.load_study(folder / "result" / "study.toml"))
    assert again.cooling_ratio == pytest.approx(result.cooling_ratio, rel=1e-6)
    for schedule in (
        result.schedule,
        xt.load(folder / "line.json").get("cooling_dipole_x").schedule,
    ):
        assert schedule(20)[1] == pytest.approx(0.016871, abs=1e-6)
    table = nc.load_scan(folder / "scan")
    assert table.columns["predicted_ratio"][0] == pytest.approx(0.149, abs=1e-3)
    assert "no separatrix" in table.columns["error"][1]
    assert Journal(folder).load()[0]["cooling_ratio"] == table.columns["cooling_ratio"][0]
    turn, particles, _ = nc.Checkpoint(folder / "checkpoint.h5").load()
    assert list(particles.at_turn) == [turn] * 4 == [40] * 4


def test_what_version_1_lacks_gets_its_default():
    result = nc.load_result(STORED / "v1" / "result")
    assert (result.verdict, result.collimation, result.ring.tune_curve) == (
        "unverified",
        None,
        None,
    )
    assert list(result.outcome.weights) == [1] * 4


def test_stored_samples_of_version_2_open():
    """They hold Protocol H with t₁ = 200 on a halo, in a simple ring whose tune drifts by 1e-5."""
    folder = STORED / "v2"
    result = nc.load_result(folder / "result")
    summary = json.loads((folder / "result" / "summary.json").read_text())
    assert result.summary()["halo_left"] == pytest.approx(summary["halo_left"], rel=1e-12)
    assert (result.verdict, result.collimation.collimator) == ("fails", 6)
    assert result.ring.tune_curve(200) == pytest.approx(5e-6)
    assert np.ptp(result.outcome.weights) > 0
    again = nc.run_study(nc.load_study(folder / "result" / "study.toml"))
    assert again.summary()["halo_left"] == pytest.approx(summary["halo_left"], rel=1e-6)
    table = nc.load_scan(folder / "scan")
    assert (list(table.columns["passes"]), "halo_left" in table.columns) == ([1, 2], True)
    assert nc.load_study(folder / "scan" / "study.toml").goal == "clean"
    line = xt.load(folder / "line.json")
    assert line.twiss().qx % 1 == pytest.approx(0.27)
    assert line.get("cooling_dipole_x").schedule.num_turns == 400


def test_stored_samples_of_version_3_open():
    """They hold a design of 600 turns on the map, with a tune error, judged on 16 particles."""
    folder = STORED / "v3"
    result = nc.load_result(folder / "result")
    stored = json.loads((folder / "result" / "summary.json").read_text())
    for key in ("verdict", "verdict_reason", "particles_needed", "attempts", "worst_cases"):
        assert result.summary()[key] == stored[key]
    assert result.lost_bound == pytest.approx(1 - 0.05 ** (1 / 16))
    again = nc.run_study(nc.load_study(folder / "result" / "study.toml"))
    assert again.cooling_ratio == pytest.approx(stored["cooling_ratio"], rel=1e-6)
    assert "tracking of 16 particles" in nc.load_scan(folder / "scan").columns["verdict_reason"][0]


def test_stored_samples_of_version_4_open():
    """They hold a design of 300 turns in a simple ring for a ripple, and a scan of its waveform."""
    folder = STORED / "v4"
    result = nc.load_result(folder / "result")
    stored = json.loads((folder / "result" / "summary.json").read_text())
    for key in ("verdict", "safe_tune_error", "not_modelled", "settings", "worst_cases"):
        assert result.summary()[key] == stored[key]
    assert result.standard_error == pytest.approx(stored["standard_error"], rel=1e-12)
    assert result.schedule.made_for["omega2"] == stored["omega2"]
    again = nc.run_study(nc.load_study(folder / "result" / "study.toml"))
    assert again.cooling_ratio == pytest.approx(stored["cooling_ratio"], rel=1e-6)
    columns = nc.load_scan(folder / "scan").columns
    assert list(columns["ring_error.tune"]) == [0, 1e-3]
    again = nc.run_scan(nc.load_study(folder / "scan" / "study.toml")).columns
    assert again["worst_figure"] == pytest.approx(columns["worst_figure"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("result/summary.json", lambda folder: nc.load_result(folder / "result")),
        ("result/schedule.json", lambda folder: nc.load_result(folder / "result")),
        ("result/beam.h5", lambda folder: nc.load_result(folder / "result")),
        ("scan/scan.h5", lambda folder: nc.load_scan(folder / "scan")),
        ("checkpoint.h5", lambda folder: nc.Checkpoint(folder / "checkpoint.h5").load()),
        ("journal.jsonl", lambda folder: Journal(folder).load()),
        ("line.json", lambda folder: xt.load(folder / "line.json")),
    ],
)
def test_a_newer_version_is_refused(name, load, tmp_path):
    folder = Path(shutil.copytree(STORED / "v1", tmp_path / "copy"))
    if name.endswith(".h5"):
        with h5py.File(folder / name, "r+") as file:
            file.attrs["format_version"] = 99
    else:
        (folder / name).write_text(
            (folder / name).read_text().replace('"format_version": 1', '"format_version": 99')
        )
    with pytest.raises(nc.FileError, match="format_version 99, newer"):
        load(folder)


def test_nothing_is_replaced_unless_asked_and_other_files_stay(short_result, tmp_path):
    for name in ("summary.json", "animation.gif", "notes.txt"):
        (tmp_path / name).write_text("earlier")
    with pytest.raises(nc.FileError, match="overwrite"):
        nc.save_result(short_result, tmp_path)
    assert set(contents(tmp_path).values()) == {b"earlier"}
    nc.save_result(short_result, tmp_path, overwrite=True)
    assert [name for name, data in contents(tmp_path).items() if data == b"earlier"] == [
        "notes.txt"
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    ("mishap", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), nc.FileError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_full_disk_or_an_interrupt_leaves_what_was_there(short_result, tmp_path, mishap, raised):
    def fail(stage):
        raise mishap

    (tmp_path / "summary.json").write_text("earlier")
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(raised):
            nc.save_result(short_result, folder, overwrite=True, add_files=fail)
    assert contents(tmp_path) == {"summary.json": b"earlier"}


def test_overwrite_spares_a_users_file_of_the_same_name(short_result, tmp_path):
    (tmp_path / "study.toml").write_text("mine")
    with pytest.raises(nc.FileError, match="no part of an earlier output"):
        nc.save_result(short_result, tmp_path, overwrite=True)
    assert contents(tmp_path) == {"study.toml": b"mine"}


def test_an_interrupt_waits_until_all_files_have_moved(tmp_path, monkeypatch):
    replace = Path.replace

    def interrupted(path, target):
        os.kill(os.getpid(), signal.SIGINT)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt), staged_folder(tmp_path, "ab", overwrite=False) as stage:
        for name in "ab":
            (stage / name).write_text("new")
    assert contents(tmp_path) == {"a": b"new", "b": b"new"}


def test_text_cells_cannot_become_formulas(tmp_path):
    write_records(tmp_path / "t.csv", ["name", "value"], [["=SUM(A1)", -1.5], ['a,"b"\nc', 2]])
    with (tmp_path / "t.csv").open(newline="") as stream:
        assert list(csv.reader(stream))[1:] == [["'=SUM(A1)", "-1.5"], ['a,"b"\nc', "2"]]


def test_a_checkpointed_run_resumes_to_the_same_particles(tmp_path):
    beam = nc.Beam(action=1e-5, momentum_spread=1e-4)
    schedule, seen = nc.ProtocolC(1e-5, t1=500), []

    def run(stop_at=None, schedule=schedule, **options):
        def progress(stage, done, total, remark):
            seen.append(done)
            if done == stop_at:
                raise KeyboardInterrupt

        simulation = nc.Simulation(thin_fodo(vrf=0.1), beam)
        return simulation.run(
            schedule, simulation.particles(16), stride=50, progress=progress, **options
        )

    whole, checkpoint = run(), nc.Checkpoint(tmp_path / "checkpoint.h5", interval=0)
    with pytest.raises(KeyboardInterrupt):
        run(stop_at=115, checkpoint=checkpoint)
    seen.clear()
    resumed = run(checkpoint=nc.Checkpoint(checkpoint.path))
    assert seen[0] == 110
    assert_same_particles(resumed.after, whole.after)
    np.testing.assert_equal(resumed.history, whole.history)
    with pytest.raises(nc.FileError, match="another run"):
        run(schedule=nc.ProtocolC(1e-5, t1=501), checkpoint=checkpoint)
