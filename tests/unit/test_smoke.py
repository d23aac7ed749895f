"""The main paths, briefly. CI runs this file on the oldest libraries too, with no extra."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import nlcool_xsuite as nc

TESTS = Path(__file__).parents[1]


def nlcool(folder, *arguments):
    command = [sys.executable, "-m", "nlcool_xsuite", *arguments, "--out", str(folder)]
    subprocess.run(command, check=True, cwd=folder.parent)
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.long
def test_the_default_run_on_one_even_sample_gives_the_releases_ratio(tmp_path):
    summary = nlcool(tmp_path / "out", "run", "--replicas", "1")
    assert summary["cooling_ratio"] == pytest.approx(0.0256, abs=5e-5)


@pytest.mark.long
def test_fodo_is_cooled_in_the_fused_lattice(tmp_path):
    summary = nlcool(tmp_path / "out", "run", "--lattice", "fodo", "--particles", "320")
    assert (summary["tracker"], summary["verdict"]) == ("fused lattice", "verified")
    assert summary["cooling_ratio"] < 0.025


def test_a_bunch_is_designed_for():
    line = nc.load_line(TESTS / "inputs" / "straight_rbend.madx", knobs={"vrf": 0.5})
    nc.make_thin(line)
    beam = nc.Beam("kicked", 1e-5, 2e-7, emittance_other=2e-7, momentum_spread=1e-4)
    found = nc.design(line, beam, num_turns=10_000, effort=0.1, num_particles=320)
    assert (found.verdict, found.cooling_ratio < 0.45) == ("verified", True)


@pytest.mark.long
def test_the_designer_turns_the_knobs(tmp_path):
    beam = ("--action", "1e-5", "--max-turns", "5000", "--effort", "0.1", "--particles", "320")
    flags = ("--lattice", "fodo", "--set", "kof=0", "--free", "auto")
    summary = nlcool(tmp_path / "out", "design", *flags, *beam)
    assert summary["cooling_ratio"] < 0.15
    assert abs(summary["machine"]["after"]["det_xx"]) > abs(summary["machine"]["before"]["det_xx"])


@pytest.mark.parametrize(
    "folder", sorted((TESTS / "stored").glob("v*/result")), ids=lambda p: p.parent.name
)
def test_stored_results_open(folder):
    stored = json.loads((folder / "summary.json").read_text())
    assert nc.load_result(folder).cooling_ratio == pytest.approx(stored["cooling_ratio"])
