"""Rings as they load, against MAD-X itself."""

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx
from helpers import INPUTS, loaded_line, needs_real_rings

import nlcool_xsuite as nc
from nlcool_xsuite.files.madx import running
from studies.rings import REAL_RINGS, ring_study

TUNES = {
    **dict.fromkeys(("ring", "after_return", "ends_with_twiss"), (0.21490, 0.21490)),
    **dict.fromkeys(("const", "double_semicolon"), (0.21490, 0.21490)),
    **dict.fromkeys(("macro_unused", "two_sequences"), (2.20273, 1.14552)),
    "bv_minus": (0.20566, 0.25398),
    "rbarc_false": (0.21189, 0.33226),
    "dipedge_fint": (2.20273, 1.05899),
    "match": (1.72, 1.18),
    "seqedit": (2.23418, 1.11946),
}
ELENA_BENDS = [f"lnr.mbhek.0{number}" for number in (135, 245, 335, 470, 560, 640)]
ERRORS = """
use, sequence=ring; eoption, seed=7;
select, flag=error, class=quadrupole;
ealign, dx:=2e-4*gauss(), dy:=2e-4*gauss(), dpsi:=1e-3*gauss();
efcomp, order=1, radius=0.02, dknr:={0, 2e-2*gauss(), 1e-3};
"""


def in_madx(files, sequence, before=""):
    with Madx(stdout=False) as madx:
        madx.input(before)
        for path in files:
            madx.call(str(path))
        madx.input(before)
        if not madx.sequence[sequence].is_expanded:
            madx.use(sequence)
        table = madx.twiss(sequence=sequence)
        speed, summary = madx.sequence[sequence].beam.beta, table.summary
        return (summary.q1, summary.q2), (summary.dq1 * speed, summary.dq2 * speed), table.x.copy()


@pytest.mark.parametrize("name", TUNES)
def test_a_file_gives_madxs_tunes(name):
    twiss = nc.load_line(INPUTS / f"{name}.madx").twiss4d()
    assert (twiss.qx, twiss.qy) == pytest.approx(TUNES[name], abs=1e-5)


@pytest.mark.parametrize("name", TUNES)
def test_without_madx_a_file_is_read_right_or_refused(name, monkeypatch):
    monkeypatch.setattr(running, "is_available", lambda: False)
    if name in (
        "ring",
        "after_return",
        "ends_with_twiss",
        "double_semicolon",
        "macro_unused",
        "two_sequences",
    ):
        return test_a_file_gives_madxs_tunes(name)
    with pytest.raises(nc.BackendError, match=r"line \d+ .*pip install '.\[madx\]'"):
        nc.load_line(INPUTS / f"{name}.madx")
    return None


@pytest.mark.long
@needs_real_rings
@pytest.mark.filterwarnings("ignore:.*MAD-X")
@pytest.mark.parametrize("name", REAL_RINGS)
def test_real_rings_have_madxs_tunes_and_chromaticities(name, tmp_path):
    """docs/files.md explains the changes that are made here, on both sides."""
    study = ring_study(name)
    if name == "elena":
        (path := tmp_path / "hard_edges.madx").write_text(
            "".join(f"{bend}, hgap=0;" for bend in ELENA_BENDS)
        )
        study = study.updated({"lattice": [*study.lattice, str(path)]})
    line, files = loaded_line(study), study.lattice
    before = "".join(f"{knob} = {value};" for knob, value in study.set.items())
    before += f"beam, particle={study.particle}, pc={study.p0c / 1e9};" if study.p0c else ""
    if name == "leir":  # MAD-X needs the solenoids' strengths before it reads the solenoids.
        files = [files[0], files[2], *files[1:]]
    tunes, chromaticities, _ = in_madx(files, study.line or name, before)
    line.configure_bend_model(edge="full", num_multipole_kicks=200 if name == "leir" else None)
    twiss = line.twiss4d()
    print(np.subtract([twiss.qx, twiss.qy, twiss.dqx, twiss.dqy], [*tunes, *chromaticities]))
    allowed = {"ps": 1e-4, "leir": 1e-5}.get(name, 1e-6)
    assert (twiss.qx, twiss.qy) == pytest.approx(tunes, abs=allowed)
    assert (twiss.dqx, twiss.dqy) == pytest.approx(chromaticities, abs=0.02)


def test_errors_take_effect(tmp_path):
    (path := tmp_path / "job.madx").write_text((INPUTS / "macro_unused.madx").read_text() + ERRORS)
    tunes, _, orbit = in_madx([path], "ring")
    line = nc.load_line(path)
    for magnet in line.element_dict.values():
        if isinstance(magnet, xt.Quadrupole):  # MAD-X passes over its sextupolar error.
            magnet.knl[2] = 0
    twiss = line.twiss4d()
    assert (twiss.qx, twiss.qy) == pytest.approx(tunes, abs=2e-5)
    assert abs(tunes[0] - 2.20273) > 2e-4
    assert twiss.x[0] == pytest.approx(orbit[0], rel=0.01)


@pytest.mark.long
def test_a_sliced_ring_is_madxs_and_is_fused(tmp_path):
    job = (
        "use, sequence=fodo; select, flag=makethin, slice=4; makethin, sequence=fodo, makedipedge;"
    )
    (path := tmp_path / "job.madx").write_text((INPUTS / "straight_rbend.madx").read_text() + job)
    line = nc.load_line(path)
    assert (line.twiss4d().qx, line.twiss4d().qy) == pytest.approx(
        in_madx([path], "fodo")[0], abs=1e-6
    )
    result = nc.Simulation(line, nc.Beam(action=1e-5)).run(nc.ProtocolC(1e-5, t1=50))
    assert result.details["tracker"] == "fused lattice"


def test_ions():
    ion = nc.load_line(INPUTS / "ion_charge_state.madx").particle_ref
    assert (ion.q0, ion.p0c[0] / ion.q0 / 299792458) == pytest.approx((54, 1.1376), abs=1e-4)
    assert nc.load_line(INPUTS / "ion_rf.madx").twiss().qs == pytest.approx(0.003896, abs=1e-6)
    named = nc.load_line("fodo", particle="Pb54+", p0c=18.417e9).particle_ref
    assert (named.q0, named.mass0) == pytest.approx((54, 193.70e9), rel=1e-4)
    minus = nc.load_line("fodo", particle="H-").particle_ref
    assert (minus.q0, minus.mass0) == pytest.approx((-1, 939.294e6), rel=1e-6)


@needs_real_rings
@pytest.mark.filterwarnings("ignore:.*MAD-X")
def test_a_beam_that_is_given_per_nucleon():
    ion = loaded_line(ring_study("leir")).particle_ref
    assert (ion.q0, ion.p0c[0] / 54 / 299792458) == pytest.approx((54, 1.138), abs=1e-3)


@pytest.mark.long
def test_radiation_is_named_with_its_damping_time():
    study = nc.Study.of({"lattice": str(INPUTS / "electron.madx"), "action": 1e-6, "thin": True})
    result = nc.run_study(study.updated({"t1": 3000, "particles": 8}))
    (text,) = (text for text in result.details["warnings"] if "damps x in" in text)
    assert float(text.split()[4].replace(",", "")) == pytest.approx(26_472, rel=1e-3)
    assert result.verdict != "verified"
