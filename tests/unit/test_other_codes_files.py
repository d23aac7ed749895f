"""Particles from other codes, measurements, and the formats that are only named."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pysdds
import pytest
import xobjects as xo
import xtrack as xt
from beamphysics import ParticleGroup
from cpymad.madx import Madx
from helpers import INPUTS, needs_real_rings
from scipy.constants import speed_of_light

import nlcool_xsuite as nc
from studies.rings import ring_study

LINE = nc.load_line("fodo")
BEAM = xt.Particles(
    "proton", p0c=1e9, x=[1e-3, -2e-3], px=[2e-4, 1e-4], zeta=[0.5, -0.5], delta=[1e-3, -2e-3]
)
MEASURED = Path(os.environ.get("NLCOOL_LATTICES", ".")).absolute().with_name("measured")
TIMES = 1e-6 - BEAM.zeta / (BEAM.beta0 * speed_of_light)
PZ = np.sqrt((1 + BEAM.delta) ** 2 - BEAM.px**2)


def assert_is_the_beam(path, **options):
    found = nc.load_particles(path, LINE, **options)
    for name in ("x", "px", "zeta", "delta"):
        np.testing.assert_allclose(getattr(found, name), getattr(BEAM, name), rtol=1e-7)
    return found


def table(**more):
    return pd.DataFrame({"x": BEAM.x, "px": BEAM.px, "zeta": BEAM.zeta} | more)


def test_the_sample_files():
    with pytest.warns(
        UserWarning, match="2 of its 4 rows that are at the start of the line on turn 0"
    ):
        assert list(nc.load_particles(INPUTS / "trackone.tfs", LINE).x) == [0.01944, -0.01944]
    assert nc.load_particles(INPUTS / "pyorbit.dat", LINE).delta == pytest.approx(
        [1.37e-3, -1.37e-3], abs=3e-6
    )
    assert list(nc.load_particles(INPUTS / "weights.csv", LINE).weight) == [1, 99]
    with pytest.raises(nc.FileError, match=r"mid-line.*p0c is 2.6e\+10"):
        nc.load_particles(INPUTS / "midline_other_energy.csv", LINE)
    with pytest.raises(nc.FileError, match="line 5: the row 'Total'"):
        nc.load_particles(INPUTS / "total_row.csv", LINE)


@pytest.mark.parametrize(
    "columns",
    [
        {"pzeta": BEAM.pzeta},
        {"ptau": BEAM.ptau, "p0c": 1e9, "s": 0.0, "at_turn": 7},
        {"energy": BEAM.energy},
        {"E [GeV]": BEAM.energy / 1e9, "delta": BEAM.delta},
        {"dE [MeV]": (BEAM.energy - BEAM.energy0) / 1e6},
        {"ekin": (BEAM.energy - BEAM.mass0) / 1e6},
        {"p": 1 + BEAM.delta},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_any_way_to_give_the_momentum(columns, tmp_path):
    table(**columns).to_csv(tmp_path / "beam.csv", index=False)
    table(**columns).to_parquet(tmp_path / "beam.parquet")
    assert_is_the_beam(tmp_path / "beam.csv")
    assert_is_the_beam(tmp_path / "beam.parquet")


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"delta": BEAM.delta, "pzeta": -BEAM.pzeta}, "disagree"),
        ({"energy": [26e9, 26.1e9]}, "unlike the ring's"),
        ({"dE": [1e-3, -1e-3]}, "state its unit"),
        ({"time": [1e-9, 0]}, "either way"),
        ({"number": [1, 1]}, "more than once"),
        ({"weight": [1, -1]}, "negative"),
    ],
)
def test_a_column_that_cannot_be_used_is_refused(columns, words, tmp_path):
    table(**columns).to_csv(tmp_path / "beam.csv", index=False)
    with pytest.raises(nc.FileError, match=words):
        nc.load_particles(tmp_path / "beam.csv", LINE)


def test_a_monitor_gives_one_turn(tmp_path):
    LINE.track(last := BEAM.copy(), num_turns=2)
    LINE.track(BEAM.copy(), num_turns=3, turn_by_turn_monitor=True)
    monitor = LINE.record_last_track
    (tmp_path / "monitor.json").write_text(json.dumps(monitor.data.to_dict(), cls=xo.JEncoder))
    (tmp_path / "remarked.json").write_text("# {\n" + (tmp_path / "monitor.json").read_text())
    (tmp_path / "empty.json").write_text(json.dumps(monitor.to_dict(), cls=xo.JEncoder))
    with pytest.raises(nc.FileError, match=r"monitor\.data"):
        nc.load_particles(tmp_path / "empty.json", LINE)
    names = ("x", "px", "zeta", "delta", "at_turn", "state")
    np.savez(tmp_path / "monitor.npz", **{name: getattr(monitor, name) for name in names})
    for name in ("monitor.json", "remarked.json", "monitor.npz"):
        assert_is_the_beam(tmp_path / name, turn=0)
        with pytest.warns(UserWarning, match="turns 0 to 2, and the last was taken"):
            assert nc.load_particles(tmp_path / name, LINE).x == pytest.approx(last.x)
    np.savez(tmp_path / "bare.npz", x=monitor.x, px=monitor.px)
    with pytest.raises(nc.FileError, match="many turns"):
        nc.load_particles(tmp_path / "bare.npz", LINE)


def sdds(path, mode="binary", delta=BEAM.delta, **parameters):
    gammas = float(1e9 / BEAM.mass0)
    columns = {"x": BEAM.x, "xp": BEAM.px / PZ, "y": 0.0, "yp": 0.0, "t": TIMES}
    stated = {name: [value] for name, value in ({"pCentral": gammas} | parameters).items()}
    frame = pd.DataFrame(columns | {"p": gammas * (1 + delta)})
    pysdds.write(pysdds.SDDSFile.from_df([frame], parameter_dict=stated, mode=mode), str(path))
    return path


def openpmd(path, weight=1e-12, px=BEAM.px, pz=PZ):
    zeros = np.zeros(2)
    data = {"x": BEAM.x, "px": 1e9 * px, "y": zeros, "py": zeros, "z": zeros, "pz": 1e9 * pz}
    data |= {"t": TIMES, "status": np.ones(2, int), "weight": zeros + weight, "species": "proton"}
    ParticleGroup(data=data).write(str(path))
    return path


@pytest.mark.parametrize("mode", ["ascii", "binary"])
def test_elegants_sdds(mode, tmp_path):
    assert_is_the_beam(sdds(tmp_path / "beam.out", mode, s=0.0))
    with pytest.raises(nc.FileError, match=r"mid-line \(s = 3 m"):
        nc.load_particles(sdds(tmp_path / "later.out", mode, s=3.0), LINE)


@pytest.mark.parametrize("weight", [1e-12, 0.0])
def test_openpmd(weight, tmp_path):
    assert list(assert_is_the_beam(openpmd(tmp_path / "beam.h5", weight)).weight) == [1, 1]


def test_openpmd_with_two_species_is_refused(tmp_path):
    with h5py.File(openpmd(path := tmp_path / "beam.h5"), "a") as file:
        file.copy("particles/proton", "particles/electron")
    with pytest.raises(nc.FileError, match="2 species"):
        nc.load_particles(path, LINE)


def test_a_beam_that_is_all_at_one_momentum(tmp_path):
    files = (
        INPUTS / "off_momentum.csv",
        sdds(tmp_path / "beam.out", delta=8e-4),
        openpmd(tmp_path / "beam.h5", px=np.zeros(2), pz=np.full(2, 1.0008)),
    )
    for path in files:
        assert nc.load_particles(path, LINE).delta == pytest.approx([8e-4] * 2)
    table(**{"E [GeV]": 1.371}).to_csv(tmp_path / "rounded.csv", index=False)
    assert not nc.load_particles(tmp_path / "rounded.csv", LINE).delta.any()


def test_the_table_that_madxs_track_writes(tmp_path):
    run = (
        'track, dump, onetable, file="track"; start, x=1e-3, pt=1e-3; start, x=2e-3; run, turns=1;'
    )
    with Madx(stdout=False, cwd=tmp_path) as madx:
        madx.input(f"{(INPUTS / 'ring.madx').read_text()} use, sequence=ring; {run} endtrack;")
    beam = nc.load_particles(tmp_path / "trackone", nc.load_line(INPUTS / "ring.madx"), turn=0)
    assert [*beam.x, *beam.ptau] == pytest.approx([1e-3, 2e-3, 1e-3, 0], abs=1e-12)


def test_a_column_with_nothing_in_it(tmp_path):
    (path := tmp_path / "beam.csv").write_text("x,px,delta\n0.001,0,\n0.002,0,\n")
    assert list(nc.load_particles(path, LINE).x) == [0.001, 0.002]
    path.write_text("x,px,delta\n0.001,0,\n0.002,0,0.001\n")
    with pytest.raises(nc.FileError, match="line 2"):
        nc.load_particles(path, LINE)


def test_a_second_order_in_the_detuning_is_named_with_its_size():
    """An AC dipole doubles the first order and triples the second: −6e11·(2J)²/3 on 1e4·2J/2."""
    with pytest.warns(UserWarning, match="second order of det_xx .* at the action 1.25e-09 m"):
        assert nc.load_detuning(INPUTS / "second_order.tfs").values == {"det_xx": 1e4}
    study = ring_study("L", kick="6sigma", t1=100, particles=4).given()
    study["set"] = {knob: x for knob, x in study["set"].items() if knob != "det_xx"}
    result = nc.run_study(nc.Study.of(study | {"detuning": str(INPUTS / "second_order.tfs")}))
    share = -6e11 * 2 * result.ring.action / 3 / (1e4 / 2)
    assert any(f"tune shift by {share:.0%}" in text for text in result.details["warnings"])


@pytest.mark.parametrize(("plane", "shifts"), [("x", [0, 3, -2]), ("y", [40, 37, 41])])
def test_a_tune_meters_file_is_a_tune_curve(plane, shifts):
    knobs = {"qx": 62.2838, "qy": 60.31}
    study = ring_study("L", kick="6sigma", t1=500, particles=4, plane=plane).updated({"set": knobs})
    ring = nc.run_study(study.updated({"tune_curve": str(INPUTS / "bbq.tfs")})).ring
    assert ring.tune_curve.turns == pytest.approx(ring.revolution_frequency * np.arange(3))
    assert ring.tune_curve.shifts == pytest.approx(1e-5 * np.array(shifts), abs=1e-8)


def test_the_particle_beside_a_json_line(tmp_path):
    stored = {"line": LINE.to_dict(), "particle": xt.Particles("Pb208", p0c=8e10, x=1.0).to_dict()}
    del stored["line"]["particle_ref"]
    (tmp_path / "ring.json").write_text(json.dumps(stored, cls=xo.JEncoder))
    particle = nc.load_line(tmp_path / "ring.json").particle_ref
    assert (particle.q0, particle.p0c[0], particle.x[0]) == (82, 8e10, 0)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("ring.mat", "MATLAB 5.0", "pyAT.*MAD-X sequence"),
        ("ring.json", '{"atjson": 1, "elements": []}', "pyAT"),
        ("ring.txt", "q1: KQUAD, l=1, k1=0.2\nring: line=(q1)", "elegant"),
        (
            "twiss.tfs",
            "* NAME S BETX X PX\n$ %s %le %le %le %le\na 0 1 0 0",
            "Twiss table.*--lattice simple",
        ),
        ("beam.xlsx", "PK", "workbook.*CSV"),
        ("tbt.sdds", "SDDS1\n&array name=horPositionsConcentratedAndSorted", "BPM data"),
    ],
)
def test_a_format_that_is_not_read_is_named(name, content, words, tmp_path):
    (tmp_path / name).write_text(content)
    for load in nc.load_line, lambda path: nc.load_particles(path, LINE):
        with pytest.raises(nc.FileError, match=words):
            load(tmp_path / name)


@needs_real_rings
def test_omc3s_measurements():
    found = nc.load_detuning(MEASURED / "lhc_detuning_2022.tfs")
    assert found.values == pytest.approx(
        {"det_xx": -26289, "det_yy": -18012, "det_xy": 68360}, abs=1
    )
    assert found.errors == pytest.approx({"det_xx": 1637, "det_yy": 1117, "det_xy": 3266}, abs=1)
    free = nc.load_detuning(MEASURED / "lhc_detuning_2022.tfs", free_kicks=True).values
    assert (free["det_xx"], free["det_xy"]) == pytest.approx((-2 * 26289.2, 68360), abs=1)

    study = ring_study("L", kick="6sigma", t1=100, particles=4).given()
    study["set"] = {knob: x for knob, x in study["set"].items() if not knob.startswith("det")}
    result = nc.run_study(
        nc.Study.of(study | {"detuning": str(MEASURED / "lhc_detuning_2022.tfs")})
    )
    assert result.ring.omega2 == pytest.approx(2 * np.pi * -26289, rel=1e-3)
    assert result.details["inputs"]["omega2_error"] == pytest.approx(1637 / 26289, rel=1e-3)
    with pytest.raises(nc.InputError, match="has no det_xx, since the beam was not kicked in x"):
        nc.run_study(nc.Study.of(study | {"detuning": str(MEASURED / "lhc_detuning_2018.tfs")}))
