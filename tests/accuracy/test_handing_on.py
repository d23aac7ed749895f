"""The user's files and settings.str give the ring that was tracked, in MAD-X itself."""

import warnings

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx
from helpers import INPUTS

import nlcool_xsuite as nc
from nlcool_xsuite.backend.differences import difference
from nlcool_xsuite.files.madx import running
from nlcool_xsuite.files.strengths import save_strengths
from nlcool_xsuite.study.lines import Lines
from studies import handing_on

QUICK = {"thin": True, "max_turns": 1500, "effort": 0.1, "kick": "10sigma", "nemitt": "0.2um"}
CELLS = (INPUTS / "cells.madx").read_text()
USE = "beam, particle=proton, pc=1; use, sequence=ring;"


def in_madx(*paths):
    """The tunes, and the summed strengths of the quadrupoles and the octupoles."""
    with Madx(stdout=False, cwd=INPUTS) as madx:
        for path in paths:
            madx.call(str(path))
        table = madx.twiss()
        return table.summary.q1, table.summary.q2, np.abs(table.k1l).sum(), table.k3l.sum()


def in_xsuite(line):
    twiss = line.twiss4d(strengths=True)
    return twiss.qx, twiss.qy, np.abs(twiss.k1l).sum(), twiss.k3l.sum()


def handed_on(folder, text, settings, **keys):
    (path := folder / "job.madx").write_text(text)
    lines = Lines(nc.Study(lattice=[str(path)], **keys))
    lines.thick({})
    line = lines.tracked(settings, None).line
    handover = lines.handover(settings)
    save_strengths(folder / "settings.str", keys.get("set", {}), settings, handover)
    return line, handover, (path, folder / "settings.str")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "keys", "octupoles"),
    [
        ("follows", {"free": ["set.ko=400:600"]}, 12 * 0.2),
        ("copied", {"free": ["set.ko=400:600"]}, 9 * 0.2),
        ("matched", {"set": {"ko": 500}, "free": ["set.kt=0.01:0.03"]}, 12 * 0.2),
    ],
)
def test_a_designs_strength_file_gives_its_ring(tmp_path, name, keys, octupoles):
    path, out = INPUTS / f"{name}.madx", tmp_path / "out"
    study = nc.Study(lattice=[str(path)], out=str(out), particles=400, **QUICK, **keys)
    result = nc.run_study(study, design=True)
    tune, _, _, strength = in_madx(path, out / "settings.str")
    assert result.verdict == "verified"
    assert result.ring.tune == pytest.approx(tune % 1, abs=2e-5)
    assert strength == pytest.approx(octupoles * result.settings.get("ko", 500))
    filed = {"lattice": [str(path), str(out / "settings.str")], "set": {}, "free": {}, "out": None}
    again = nc.run_study(study.updated(filed | {"schedule": str(out / "waveform.csv")}))
    assert again.ring.omega2 == pytest.approx(result.ring.omega2, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("wiring", "settings", "octupoles"),
    [
        ("const copy = 2 * ko; of0, k3:=copy;" + USE, {"ko": 50}, 13 * 10),
        ("of0, k3=od0->k3 / 2;" + USE, {"ko": 50}, 11.5 * 10),
        ("if (ko > 45) { of0, k3=0; }" + USE, {"ko": 50}, 11 * 10),
        ("of0, k3:=floor(ko / 20);" + USE, {"ko": 70}, 11 * 14 + 0.6),
        ("m(NN): macro = { kNN = 0; ofNN, k3:=kNN; }; exec, m(1);" + USE, {"k1": 5}, 11 * 8 + 1),
        (USE, {"lq": 0.38}, 12 * 8),
        (USE + 'select, flag=error, pattern="^qd1"; ealign, dpsi=0.05;', {"lq": 0.38}, 12 * 8),
        (USE + "select, flag=makethin, slice=8; makethin, sequence=ring;" + USE, {"ko": 50}, 120),
    ],
)
def test_the_file_holds_whatever_must_change(tmp_path, wiring, settings, octupoles):
    line, handover, files = handed_on(tmp_path, CELLS + wiring, settings)
    assert not handover.gap
    assert in_xsuite(line)[3] == pytest.approx(octupoles)
    assert in_madx(*files) == pytest.approx(in_xsuite(line), abs=2e-5)


def test_a_relative_error_follows_its_magnet(tmp_path):
    error = 'select, flag=error, pattern="^qf0"; efcomp, order=1, radius=1, dknr={0, 0.1};'
    line, handover, files = handed_on(tmp_path, CELLS + USE + error, {"kf": 0.65})
    assert line["qf0"].k1 == pytest.approx(1.1 * 0.65)
    assert not handover.gap
    assert in_madx(*files)[:2] == pytest.approx(in_xsuite(line)[:2], abs=2e-5)


def test_a_knob_that_all_follow_needs_nothing_else(tmp_path):
    _, handover, (_, path) = handed_on(tmp_path, CELLS + USE, {"ko": 50.0})
    assert handover == ((), (), "")
    assert [row for row in path.read_text().splitlines() if row[:1] not in "!"] == ["ko = 50.0;"]


@pytest.mark.long
def test_a_ring_that_no_file_can_give_is_not_verified(tmp_path):
    """The knob decides which magnets there are."""
    extra = "extra: octupole, l=0.1, k3=9; seqedit, sequence=ring; install, element=extra, at=1;"
    (path := tmp_path / "job.madx").write_text(f"{CELLS} if (ko > 99) {{{extra} endedit;}} {USE}")
    study = nc.Study(lattice=[str(path)], set={"ko": 500}, out=str(tmp_path / "out"), **QUICK)
    result = nc.run_study(study, design=True)
    assert result.verdict == "unverified"
    assert "the ring that its settings give, where there are" in result.judgement.reason
    assert "WARNING" in (tmp_path / "out" / "settings.str").read_text()


def test_without_madx_the_parser_is_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "is_available", lambda: False)
    text = CELLS.replace("lq = 0.4;", "lq = 0.4; copy = ko / 2;").replace("way*ko", "copy")
    line, handover, files = handed_on(tmp_path, text + USE, {"ko": 50.0})
    assert handover.statements == ("copy = 25.0;",)
    assert in_madx(*files) == pytest.approx(in_xsuite(line), abs=2e-5)


def test_a_difference_is_named_also_behind_slices():
    line, other = nc.load_line("fodo"), nc.load_line("fodo", knobs={"kof": 41})
    for each in (line, other):
        each.slice_thick_elements([xt.Strategy(xt.Teapot(2))])
    assert "is 41 and not" in difference(other, line)
    other["kof"] = line["kof"]
    assert not difference(other, line)


def test_a_knob_that_was_copied_is_not_called_idle(recwarn):
    nc.load_line(INPUTS / "copied.madx", knobs={"ko2": 1.0})
    nc.load_line(INPUTS / "rigidity.madx", knobs={"way": 1.0})
    assert not [each for each in recwarn if "changes nothing" in str(each.message)]


@pytest.mark.long
@pytest.mark.parametrize("first", [0, 100, 200])
def test_random_wiring_is_handed_on_or_refused(first):
    with warnings.catch_warnings():
        warnings.resetwarnings()
        found = dict(handing_on.outcomes(4, first))
    assert {kind for kind, _ in found.values()} <= {"agrees", "named"}, found
