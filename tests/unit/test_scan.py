import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import nlcool_xsuite as nc
from nlcool_xsuite.scan import batches
from nlcool_xsuite.scan import run as scan_run
from nlcool_xsuite.scan.journal import Journal

# Six batches. The last mu_star has no separatrix, so every twelfth case fails.
GRID = {"particles": 24, "t1": 100_000, "vary": {"seed": "0:7:8", "mu_star": "0.0065:0.0175:12"}}


def scan(out, client=None, progress=lambda *report: None, **changes):
    return nc.run_scan(
        nc.Study.of(GRID | changes | {"out": str(out)}), client=client, progress=progress
    )


def table_text(folder):
    return (folder / "scan.csv").read_text()


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    scan(folder := tmp_path_factory.mktemp("undisturbed"), threads=1)
    return folder


@pytest.fixture
def cluster():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **loopback, **options) as local:
        yield local


@pytest.mark.long
def test_table_holds_single_runs_and_the_causes_of_failures(undisturbed):
    table = nc.load_scan(undisturbed)
    alone = nc.run_study(
        nc.Study.of({"particles": 24, "t1": 100_000, "seed": 1, "mu_star": 0.0085})
    )
    assert (table.columns["seed"][14], table.columns["mu_star"][14]) == (1, 0.0085)
    assert table.columns["cooling_ratio"][14] == alone.cooling_ratio
    failed = np.array(["no separatrix" in error for error in table.columns["error"]])
    np.testing.assert_array_equal(failed, np.arange(96) % 12 == 11)
    np.testing.assert_array_equal(np.isnan(table.columns["cooling_ratio"]), failed)
    assert {path.name for path in undisturbed.iterdir()} == {
        "scan.csv",
        "scan.h5",
        "scan.png",
        "study.toml",
    }
    with pytest.raises(nc.FileError, match="overwrite"):
        scan(undisturbed)


def test_threads_do_not_change_the_table(undisturbed, tmp_path):
    scan(tmp_path, threads=3)
    assert table_text(tmp_path) == table_text(undisturbed)


@pytest.mark.long
def test_a_killed_scan_resumes_without_redoing_cases(undisturbed, tmp_path, monkeypatch):
    command = [
        sys.executable,
        "-m",
        "nlcool_xsuite",
        "scan",
        undisturbed / "study.toml",
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not Journal(tmp_path).load():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    done = set(Journal(tmp_path).load())
    with Journal(tmp_path).path.open("a") as stream:
        stream.write('\n{"case": 95, "outco')
    with pytest.raises(nc.FileError, match="another scan"):
        scan(tmp_path, particles=25)

    redone, run_batch = set(), scan_run.run_batch
    monkeypatch.setattr(scan_run, "run_batch", lambda *a: redone.update(a[1]) or run_batch(*a))
    scan(tmp_path)
    assert 0 < len(done) < 96
    assert redone == set(range(96)) - done
    assert table_text(tmp_path) == table_text(undisturbed)


@pytest.mark.long
def test_dask_gives_the_same_table_even_if_a_worker_dies(undisturbed, tmp_path, cluster):
    assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
    assert cluster.scheduler.http_server.address == "127.0.0.1"
    killed = []

    def kill_a_busy_worker(stage, done, total, remark):
        if done and not killed:
            busy = next(address for address, tasks in client.processing().items() if tasks)
            (nanny,) = (each for each in cluster.workers.values() if each.worker_address == busy)
            killed.append(nanny.pid)
            os.kill(nanny.pid, signal.SIGKILL)

    with Client(cluster, set_as_default=False) as client:
        scan(tmp_path / "wounded", client, kill_a_busy_worker)
    scan(tmp_path / "by-address", scheduler=cluster.scheduler_address)
    assert killed
    assert (
        table_text(tmp_path / "wounded")
        == table_text(tmp_path / "by-address")
        == table_text(undisturbed)
    )


@pytest.mark.long
def test_knobs_words_real_rings_and_designs_can_be_varied(tmp_path):
    axes = {"set.k3": [1, 0.5], "model": ["line", "averaged"], "protocol": ["B", "C"]}
    table = scan(tmp_path / "words", t1=500, vary=axes)
    assert table.columns["ring_omega2"][[0, -1]] == pytest.approx([-0.2353, -0.2353 / 4], rel=0.02)
    assert [each["kind"] for each in table.schedules] == ["B", "C"] * 4
    ring = scan(tmp_path / "ring", lattice="fodo", t1=200, particles=4, vary={"plane": ["x", "y"]})
    assert ring.columns["ring_tune"] == pytest.approx([0.42, 0.29], abs=2e-3)
    again = nc.run_scan(nc.load_study(tmp_path / "ring" / "study.toml"))
    np.testing.assert_array_equal(again.columns["cooling_ratio"], ring.columns["cooling_ratio"])
    designed = scan(tmp_path / "designs", t1=None, effort=0.02, vary={"turns": [500, 5000]})
    assert list(designed.columns["num_turns"]) == [500, 5000]
    assert designed.schedules[0] == {"kind": "designed"}


@pytest.mark.long
def test_inputs_are_read_once_and_a_journal_knows_those_on_an_axis(tmp_path):
    paths = [tmp_path / "first.csv", tmp_path / "second.csv"]
    for path in paths:
        path.write_text("x,px\n0.3,0\n0,0.3\n")
    grid = {"t1": 500, "model": "resonant", "vary": {"beam": list(map(str, paths)), "seed": [0, 1]}}

    def meddle(stage, done, total, remark):
        paths[1].write_text("x,px\n0.1,0\n0,0.1\n")

    ratios = scan(tmp_path / "whole", progress=meddle, **grid).columns["cooling_ratio"]
    assert ratios[0] == ratios[-1]

    def stop(stage, done, total, remark):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scan(tmp_path / "cut", progress=stop, **grid)
    paths[1].write_text("x,px\n0.2,0\n0,0.2\n")
    with pytest.raises(nc.FileError, match="input files have changed"):
        scan(tmp_path / "cut", **grid)


def test_a_failure_of_the_machine_is_not_a_finished_case(tmp_path, monkeypatch):
    def no_compiler(*arguments, **options):
        raise nc.BackendError("no C compiler")

    grid = {"t1": 500, "vary": {"mu_star": [0.01, 0.1]}}
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="1 cases failed for want"):
        patch.setattr(batches, "ends", no_compiler)
        scan(tmp_path, **grid)
    assert list(Journal(tmp_path).load()) == [1]
    assert np.isfinite(scan(tmp_path, overwrite=True, **grid).columns["cooling_ratio"][0])


@pytest.mark.long
def test_a_worker_measures_a_ring_once(tmp_path, monkeypatch):
    calls, measure = [], nc.Simulation.__init__
    monkeypatch.setattr(
        nc.Simulation, "__init__", lambda *a, **k: calls.append(1) or measure(*a, **k)
    )
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1}
    with Client(dashboard_address="127.0.0.1:0", set_as_default=False, **options) as client:
        scan(tmp_path, client, t1=700)
    assert len(calls) == 1
