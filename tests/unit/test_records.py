"""Pickups' records and profiles read alike, however they were saved."""

import numpy as np
import pandas as pd
import pytest

import nlcool_xsuite as nc
from nlcool_xsuite.files.instruments import load_record, load_scans
from nlcool_xsuite.shots.profiles import profile_of

TURNS = np.arange(100, 180)
A, B = np.round([3.5 * np.cos(1.3 * TURNS) + 1, 2 * np.sin(1.3 * TURNS) - 0.25], 4)


def rows(form, *columns):
    return "".join(form.format(*each) + "\n" for each in zip(*columns, strict=True))


ONE = {
    "bare": (rows("{}", A), None, 0),
    "named": ("x [mm]\n" + rows("{}", A), 1e-3, 0),
    "decimal commas": ("x_mm\n" + rows("{}", A).replace(".", ","), 1e-3, 0),
    "counted": (rows("{} {}", TURNS, A), None, 100),
    "commented": ("# Shot 3\n# turn x/um\n" + rows("{}\t{}", TURNS, A), 1e-6, 100),
    "unit row": ("Turn;X\n-;mm\n" + rows("{};{}", TURNS, A).replace(".", ","), 1e-3, 100),
    "unit in the title": ("Positions in mm\nturn,bpm\n" + rows("{},{}", TURNS, A), 1e-3, 100),
    "both planes": ("turn,y [m],x [m],px\n" + rows("{},{},{},0", TURNS, B, A), 1, 100),
    "timed": ("time [s],turn,H\n" + rows("{},{},{}", TURNS * 1e-6, TURNS, A), None, 100),
    "indexed": (",turn,x\n" + rows("{},{},{}", range(80), TURNS, A), None, 100),
    "backwards": ("turn,x\n" + rows("{},{}", TURNS[::-1], A[::-1]), None, 100),
    "tfs": ('@ NAME %s "a"\n* TURN X\n$ %d %le\n' + rows(" {} {}", TURNS, A), None, 100),
    "one row": (",".join(map(str, A)), None, 0),
}
TWO = {
    "wide": "turn,BPH.1.H,BPV.1.V,BPH.2.H\n" + rows("{},{},7,{}", TURNS, A, B),
    "by pickup": "".join(f"{n} {' '.join(map(str, x))}\n" for n, x in (("p", A), ("q", B))),
    "long": "turn,name,x,y\n" + rows("{0},p,{1},0\n{0},q,{2},0", TURNS, A, B),
    "mixed units": "a [mm],b [um]\n" + rows("{},{}", A, 1000 * B),
}


@pytest.mark.parametrize(("text", "unit", "first"), ONE.values(), ids=ONE)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_one_pickup(tmp_path, text, unit, first, encoding):
    (path := tmp_path / "record.csv").write_text(text, encoding, newline="\r\n")
    record = load_record(path, "x")
    np.testing.assert_array_equal(record.positions, A[:, None])
    assert (record.unit, record.first_turn) == (unit, first)


@pytest.mark.parametrize("text", TWO.values(), ids=TWO)
def test_two_pickups(tmp_path, text):
    (path := tmp_path / "record.txt").write_text(text)
    np.testing.assert_allclose(load_record(path, "x").positions.T, [A, B])


def test_missing_turns_and_cells_keep_the_others_in_their_places(tmp_path):
    (path := tmp_path / "r.csv").write_text("turn,a,b\n0,1,2\n1,,3\n2,NaN,4\n3,5,\n5,6,#N/A\n6,7,8")
    expected = [[1, np.nan, np.nan, 5, np.nan, 6, 7], [2, 3, 4, np.nan, np.nan, np.nan, 8]]
    np.testing.assert_array_equal(load_record(path, "y").positions.T, expected)


@pytest.mark.parametrize("kind", ["lhc", "sps", "ascii"])
def test_the_laboratories_formats(tmp_path, kind):
    library = pytest.importorskip("turn_by_turn")
    planes = (pd.DataFrame(x, index=["BPM.1", "BPM.2"]) for x in ([A, B], [B, A]))
    data = library.TbtData([library.TransverseData(*planes)], nturns=len(A), bunch_ids=[0])
    library.write_tbt(tmp_path / "record.sdds", data, datatype=kind)
    record = load_record(next(tmp_path.iterdir()), "y")
    np.testing.assert_allclose(record.positions.T, [B, A], atol=1e-6)
    assert record.names == ["BPM.1", "BPM.2"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("turn,BPV.1.V\n" + rows("{},{}", TURNS, A), "wrong plane"),
        ("particle_id,x,px\n" + rows("{},{},{}", TURNS, A, B), "table of particles"),
        ("turn,x,px\n" + rows("0,{},{}", A, B), "table of particles"),
        ("turn,x\n" + rows("{},{}", 4 * TURNS, A), "one turn in 4"),
        ("turn,x\n" + rows("{},{}", TURNS, A) + "180,high", "line 82: 'high' is no number"),
        ("turn,a,b\n99,(1.5),(2)\n" + rows("{},{},{}", TURNS, A, B), "line 2: .* is no number"),
        ("turn,a,b\n99,about 1,2\n" + rows("{},{},{}", TURNS, A, B), "line 2: .* is no number"),
        ("SDDS1\n&array name=MonNames", "no whole record"),
        ("turn,x\n" + rows("{},", TURNS), "no column of positions"),
    ],
    ids=range(9),
)
def test_what_is_no_record_is_refused(tmp_path, text, words):
    (path := tmp_path / "record.csv").write_text(text)
    with pytest.raises(nc.FileError, match=words):
        load_record(path, "x")


X = np.linspace(-9, 11, 81)
GAUSSIAN = np.round(500 * np.exp(-((X - 1) ** 2) / 8), 4)


@pytest.mark.parametrize(
    "text",
    [
        rows("{} {}", X, GAUSSIAN),
        "position [mm],signal\n" + rows("{},{}", X[::-1], 20 + X[::-1] - GAUSSIAN[::-1]),
        "counts;x_mm;error\n" + rows("{};{};1", GAUSSIAN, X).replace(".", ","),
    ],
    ids=["bare", "negative on a slope", "swapped"],
)
def test_a_gaussian_profile_has_its_variance_and_kurtosis(tmp_path, text):
    (path := tmp_path / "scan.csv").write_text(text)
    (scan,) = load_scans(path)
    assert np.exp(profile_of(scan).moments) == pytest.approx([4, 3], rel=0.01)
