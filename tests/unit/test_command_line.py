import json
import re
import time

import numpy as np
import pytest
import xtrack as xt
from helpers import ROOT, python

import nlcool_xsuite as nc
from nlcool_xsuite.base.progress import progress_bar, stage

QUICK = ("--t1", "2000", "--particles", "32", "--mu-star", "0.012")
REQUIRED = {
    *("format_version", "cooling_ratio", "predicted_ratio", "liouville_floor", "lost", "turns"),
    *("tune", "omega2", "beta", "peak_kick_rad", "inputs", "versions"),
    *("verdict", "sideband", "settings", "halo_left", "core_lost", "core_growth"),
}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_default_run_cools_and_its_waveform_replays_in_numpy(nlcool, tmp_path):
    assert "Cooling ratio" in nlcool("run", "--out", "out").out
    figures = summary(out := tmp_path / "out")
    assert figures.keys() >= REQUIRED
    assert (figures["cooling_ratio"] <= 0.04, figures["lost"]) == (True, 0)
    assert (out / "overview.png").stat().st_size > 20_000

    table = np.genfromtxt(out / "waveform.csv", delimiter=",", names=True)
    assert table.dtype.names == ("turn", "kick_rad", "amplitude_rad", "drive_tune", "phase_rad")
    assert table["amplitude_rad"].max() == pytest.approx(figures["peak_kick_rad"])
    before = nc.load_result(out).before
    z = start = before.x - 1j * before.px
    rotation = np.exp(2j * np.pi * 0.414)
    for kick in table["kick_rad"]:
        z = (z - 1j * (kick - z.real**2)) * rotation
    replayed = np.mean(np.abs(z) ** 2) / np.mean(np.abs(start) ** 2)
    print("reported and replayed:", figures["cooling_ratio"], replayed)
    assert replayed == pytest.approx(figures["cooling_ratio"], abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "arguments",
    [
        ("run", *QUICK, "--beam", "kicked", "--emittance", "1e-3", "--seed", "3"),
        ("run", "--beam", "beam.csv", "--t1", "500"),
        ("run", ROOT / "lattices" / "fodo.toml", "--t1", "300", "--particles", "8"),
        ("design", "--turns", "2000", "--effort", "0.02", "--particles", "64"),
    ],
)
def test_a_result_holds_all_that_is_needed_to_run_it_again(nlcool, tmp_path, arguments):
    (tmp_path / "beam.csv").write_text("x[mm],px[mrad]\n300,0\n0,310\n-290,20\n")
    nlcool(*arguments, "--out", "first")
    (tmp_path / "beam.csv").unlink()
    (tmp_path / "first").rename(tmp_path / "moved")
    nlcool("run", "moved/study.toml", "--out", "second")
    assert (
        summary(tmp_path / "second")["cooling_ratio"]
        == summary(tmp_path / "moved")["cooling_ratio"]
    )


@pytest.mark.long
def test_a_scan_holds_all_that_is_needed_to_run_it_again(nlcool, tmp_path):
    (tmp_path / "beam.csv").write_text("x,px\n0.01,0\n0,0.001\n")
    (tmp_path / "ring.madx").write_text((ROOT / "lattices" / "fodo.madx").read_text())
    inputs = ("--lattice", "ring.madx", "--thin", "--beam", "beam.csv", "--protocol", "A")
    nlcool("scan", *inputs, "--vary", "t1=50,100", "--out", "first")
    for name in ("beam.csv", "ring.madx"):
        (tmp_path / name).unlink()
    nlcool("scan", "first/study.toml", "--out", "second")
    assert (tmp_path / "second/scan.csv").read_text() == (tmp_path / "first/scan.csv").read_text()


@pytest.mark.long
def test_losing_every_particle_is_an_error_and_the_result_is_kept(nlcool, tmp_path):
    (tmp_path / "violent.csv").write_text("turn,lambda,mu\n0,0,0\n1000,0,100\n")
    printed = nlcool("run", "--schedule", "violent.csv", "--out", "out", "--animate", code=1)
    assert "every particle was lost" in printed.err
    assert (summary(tmp_path / "out")["cooling_ratio"], summary(tmp_path / "out")["lost"]) == (
        None,
        1024,
    )
    assert len(nc.load_result(tmp_path / "out").losses.turn) == 1024


def test_flags_override_the_study_and_nothing_is_written_unasked(nlcool, tmp_path):
    (tmp_path / "study.toml").write_text(
        "mu_star = 0.01\nt1 = 900\nparticles = 8\n[ring.set]\ntune = 0.31"
    )
    printed = nlcool("run", "study.toml", "--protocol", "b", "--set", "k3=0.9").out
    assert "Protocol B" in printed
    assert "t1 = 900" in printed
    assert "Qx = 0.310000" in printed
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


def test_reports_and_exports(nlcool, tmp_path):
    nlcool(
        "run",
        *QUICK,
        "--out",
        "out",
        "--tolerance",
        "--animate",
        "--stride",
        "1000",
        "--title",
        r"$\bad{ [red]",
    )
    assert {"tolerance.csv", "tolerance.png", "animation.gif"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }
    nlcool(
        "export",
        "out",
        "--exciter",
        "exciter.json",
        "--signal",
        "signal.csv",
        "--bunch-length",
        "1",
    )
    exciter = xt.Exciter.from_dict(json.loads((tmp_path / "exciter.json").read_text()))
    probes = xt.Particles(p0c=1e9, at_turn=np.arange(4000))
    exciter.track(probes)
    kicks = np.genfromtxt(tmp_path / "out" / "waveform.csv", delimiter=",", names=True)["kick_rad"]
    np.testing.assert_allclose(probes.px, kicks, rtol=1e-6, atol=1e-15)
    assert (
        (tmp_path / "signal.csv")
        .read_text()
        .startswith("time_s,field_Tm,amplitude_Tm,frequency_Hz,kick_rad\n")
    )


@pytest.mark.long
def test_inspect_reports_and_run_gives_the_same_warnings(nlcool):
    arguments = ("--set", "tune=0.401", *QUICK)
    inspected, ran = nlcool("inspect", *arguments), nlcool("run", *arguments)
    for label in (
        "Detuning",
        "Dynamic aperture",
        "Liouville floor",
        "Peak kick",
        "Tune tolerance",
        "Tracking time",
    ):
        assert label in inspected.out
    warnings_about = [line for line in inspected.err.splitlines() if line.startswith("Warning")]
    assert any("5Qx = 2" in line for line in warnings_about)
    assert any("not adiabatic" in line for line in warnings_about)
    assert set(warnings_about) <= set(ran.err.splitlines())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run --mu-star 0.1", "no separatrix"),
        ("run --action 3", "beyond the dynamic"),
        ("run --set k3=0", "too little amplitude detuning"),
        ("inspect --set k3=0.001", "too little amplitude detuning"),
        ("design --set k3=0 --turns 1000", "too little amplitude detuning"),
        ("run --lattice fodo --at kicker", "no element 'kicker'; did you mean"),
        ("run --lattice nowhere.madx", "cannot read nowhere.madx"),
        ("run --lattice fodo --model flow", "one-turn map only"),
        ("run --lattice fodo --set kqf=9", "no stable"),
        ("run --lattice fodo --particle quarkonium", "unknown particle"),
        ("run --beam anulus", "did you mean 'annulus'"),
        ("run --beam kicked", "needs its emittance"),
        ("run --action nan", "action cannot be"),
        ("run --action -1", "action cannot be"),
        ("run --particles 0", "particles cannot be"),
        ("run --particles 1e12", "particles cannot be"),
        ("run --omega2 0", "omega2 must not be zero"),
        ("run --t1 9e7", "past the limit"),
        ("run --t1 1e7 --stride 1", "past the limit"),
        ("run --set k3", "KEY=VALUE"),
        ("run --mu1 0.01", "no parameter of Protocol C"),
        ("run --context tpu", "context cannot be"),
        ("run missing.toml", "cannot read missing.toml"),
        ("design --max-kick inf", "max_kick cannot be"),
        ("run --p0c 26", "did you mean 26GeV"),
        ("run --action 10", "did you mean 10um"),
        ("design --max-sweep 5000", "did you mean 5000Hz"),
        ("design --lattice fodo --nemitt 2", "did you mean 2um"),
        ("design --turns 3.5", "for a time write 3.5s"),
        ("run --kick 6", "needs a unit"),
        ("run --kick 6sigma", "give --nemitt"),
        ("run --p0c 3mm", "its unit must be eV"),
        ("run --kick 1mm --action 1e-6", "drop one"),
        ("run --lattice a.seq b.str", "write --lattice a.seq --lattice b.str"),
        ("run --lattice a.seq b.str c.str", "--lattice b.str --lattice c.str"),
        ("run --lattice fodo --set k3=1", "no knob 'k3'"),
        ("run --lattice simple --action 1e-6 --set betx=1", "needs det_xx"),
        ("design --free k3=1:2", "write set.k3"),
        ("run --band 1Hz:2Hz", "no betatron line"),
        ("scan", "needs an axis"),
        ("scan --vary mustar=1,2", "did you mean 'mu_star'"),
        ("scan --vary t1=1:9:1e4 --vary seed=1:9:1e4", "past the limit"),
        ("export nowhere --signal s.csv", "cannot read"),
    ],
)
def test_a_mistake_ends_in_one_line_and_leaves_nothing(nlcool, tmp_path, arguments, words):
    said = nlcool(*arguments.split(), code=1).err.splitlines()
    (message,) = (line for line in said if not line.endswith(" ..."))  # On a slow machine.
    assert message.startswith("Error: ")
    assert words in message
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_a_refusal_allocates_nothing(tmp_path):
    printed = python(
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))\n"
        "import nlcool_xsuite as nc\n"
        "try: nc.annulus(nc.one_turn_map(), 0.05, 10**10)\n"
        "except nc.InputError as error: print(error)",
        OPENBLAS_NUM_THREADS=1,
    )
    assert "num_particles is 10,000,000,000, past the limit" in printed


def test_the_verdict_comes_first_and_strict_exits_with_3(nlcool, tmp_path):
    (tmp_path / "heating.csv").write_text("turn,lambda,mu\n0,0.2,0\n5000,0.2,0.01\n20000,0.3,0.01")
    arguments = ("run", "--schedule", "heating.csv", "--particles", "32")
    assert nlcool(*arguments).out.startswith("Verdict           fails: the ratio is 1.")
    nlcool(*arguments, "--strict", code=3)
    printed = nlcool("run", *QUICK, "--model", "resonant", "--strict").out
    assert printed.startswith("Verdict           unverified")
    assert "unknown, since the resonant model sees no losses" in printed


def test_help_and_version(nlcool):
    assert nlcool("--version").out == f"nlcool {nc.__version__}\n"
    for command in ("run", "inspect", "design", "scan", "export"):
        assert f"Example: nlcool {command}" in nlcool(command, "-h").out


def test_the_report_is_one_page_and_users_text_stays_text(nlcool, tmp_path):
    nlcool("run", *QUICK, "--out", "out", "--title", "<script>alert($x)</script>")
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;alert($x)" in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}
    assert "<td" in nc.load_result(tmp_path / "out")._repr_html_()


def test_a_long_stage_is_named_through_a_pipe(capsys):
    with progress_bar(), stage("Waiting"):
        time.sleep(2.5)
    assert capsys.readouterr().err == "Waiting ...\n"


def test_units_in_a_study_file(tmp_path):
    text = 'p0c = 450GeV\nmax_kick = "2 µrad"\nturns = 3.5s\nmomentum_spread = "0.03%"\n'
    (tmp_path / "s.toml").write_text(text + "[set]\non_mo.b1 = -1\n[free]\nset.vrf = [4, 8]")
    study = nc.load_study(tmp_path / "s.toml")
    assert (study.p0c, study.max_kick, study.turns, study.momentum_spread) == (
        4.5e11,
        2e-6,
        "3.5s",
        3e-4,
    )
    assert (study.set, study.free) == ({"on_mo.b1": -1}, {"set.vrf": [4, 8]})
