"""Files as people save them give what a clean file gives, or a message that names the cause."""

import gzip
import json

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from helpers import ROOT

import nlcool_xsuite as nc

LINE = nc.one_turn_map()
TABLE = "x,px,delta\n0.0015,-0.00025,0.001\n-0.002,0.0005,0\n"
COORDINATES = [[0.0015, -0.002], [-0.00025, 0.0005], [0.001, 0]]
SCHEDULE = "turn,lambda,mu\n0,0,0\n500,0.125,0.0175\n1000,0.25,0\n"
STUDY = '[beam]\nbeam = "circle"\naction = 0.025\n'
STUDY += '[schedule]\nprotocol = "B"\nt1 = 5000\n[ring]\nthin = true\n'
FODO = (ROOT / "lattices" / "fodo.madx").read_text()

SAVED_AS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "legacy code page": lambda text: ("# Genève\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}
TYPED_AS = SAVED_AS | {
    "upper case": lambda text: text.upper().encode(),
    "title": lambda text: ("Run 12 of the machine study\n" + text).encode(),
    "comments": lambda text: text.replace("\n", " ! checked\n").encode(),
}
TABULATED_AS = TYPED_AS | {
    "semicolons, decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs, decimal commas": lambda text: text.replace(",", "\t").replace(".", ",").encode(),
    "blanks": lambda text: text.replace(",", "   ").encode(),
    "header in a comment": lambda text: ("# " + text.replace(",", " ")).encode(),
    "quoted": lambda text: ('"' + text.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
    "spreadsheet padding": lambda text: (text.replace("\n", ",,\n") + ",,,,\n").encode(),
    "Fortran": lambda text: text.replace("0.0015", "1.5D-03").replace("0.125", ".125d0").encode(),
}


@pytest.fixture
def save(tmp_path):
    def saved(content, name="file.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return saved


def assert_is_the_beam(path, **options):
    beam = nc.load_particles(path, LINE, **options)
    np.testing.assert_allclose([beam.x, beam.px, beam.delta], COORDINATES, rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("form", TABULATED_AS)
def test_tables(form, save):
    assert_is_the_beam(save(TABULATED_AS[form](TABLE)))
    knots = nc.load_schedule(save(TABULATED_AS[form](SCHEDULE))).knots
    np.testing.assert_array_equal(knots, [[0, 500, 1000], [0, 0.125, 0.25], [0, 0.0175, 0]])


@pytest.mark.long
@pytest.mark.parametrize("form", TYPED_AS)
def test_studies_and_madx(form, save):
    expected = nc.Study.of(
        {"beam": "circle", "action": 0.025, "protocol": "B", "t1": 5000, "thin": True}
    )
    assert nc.load_study(save(TYPED_AS[form](STUDY))) == expected
    line = nc.load_line(save(TYPED_AS[form](FODO)))
    assert (line.get_length(), line["qf.3"].k1, line.particle_ref.p0c[0]) == pytest.approx(
        (96, 0.6731, 1e9)
    )


@pytest.mark.parametrize("form", SAVED_AS)
def test_json(form, save):
    def saved(stored):
        return save(SAVED_AS[form](json.dumps(stored, cls=xo.JEncoder, indent=1)))

    x, px, delta = COORDINATES
    assert_is_the_beam(saved(xt.Particles("proton", p0c=1e9, x=x, px=px, delta=delta).to_dict()))
    assert nc.load_schedule(saved(nc.ProtocolC(0.05, t1=70).to_dict())).num_turns == 140
    assert nc.load_line(saved(LINE.to_dict()))["one_turn_map"].tune_x == 0.414


@pytest.mark.parametrize(
    "header",
    [
        "x [mm],px [mrad],dp/p [%]",
        "X (mm),PX (mrad),DELTA (%)",
        "x_mm,px_mrad,delta_%",
        "x,px,delta\nmm,mrad,%",
    ],
)
def test_stated_units(header, save):
    assert_is_the_beam(save(f"{header}\n1.5,-0.25,0.1\n-2,0.5,0\n"))


def test_tfs_from_madx(save):
    beta = LINE.particle_ref.beta0[0]
    pt = np.hypot(1.001, np.sqrt(1 / beta**2 - 1)) - 1 / beta
    path = save(
        '@ NAME %05s "TRACK"\n* NAME X PX T PT\n$ %s %le %le %le %le\n'
        f' "a b" 0.0015 -0.00025 2 {pt:.17g}\n "c" -0.002 0.0005 0 0\n'
    )
    assert_is_the_beam(path)
    assert nc.load_particles(path, LINE).zeta[0] == pytest.approx(2 * beta)


def test_numpy_and_tables_without_names(tmp_path, save):
    named = dict(zip(("x", "px", "delta"), COORDINATES, strict=True))
    np.savez(tmp_path / "named.npz", **named)
    np.save(tmp_path / "records.npy", np.rec.fromarrays(COORDINATES, names=list(named)))
    np.save(tmp_path / "bare.npy", np.transpose(COORDINATES) * [1e3, 1, 1])
    assert_is_the_beam(tmp_path / "named.npz")
    assert_is_the_beam(tmp_path / "records.npy")
    assert_is_the_beam(tmp_path / "bare.npy", columns="x[mm] px delta")
    assert_is_the_beam(save(TABLE.split("\n", 1)[1]), columns="x,px,delta")
    with pytest.raises(nc.FileError, match="no names for its columns"):
        nc.load_particles(tmp_path / "bare.npy", LINE)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"x": 1}], object))
    with pytest.raises(nc.FileError, match="plain numbers"):
        nc.load_particles(tmp_path / "objects.npy", LINE)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,px\n1,2\n0,5,0,25\n", "line 3: 4 cells under 2"),
        ("x;px\n1;2\n1,500;2\n", "line 3: '1,500' is ambiguous"),
        ("x;px\n0,5;2\n1.500;2\n", "line 3: '1.500' is ambiguous"),
        ("x,px\n1,2\nnan,2\n", "line 3: x is 'nan'"),
        ("x,px\n1,2\n1e999,2\n", "line 3: x is '1e999'"),
        ("x,px\n#DIV/0!,2\n1,2\n", "line 2: x is '#DIV/0!'"),
        ("x,px\n1,2\n1,#N/A\n", "line 3: px is '#N/A'"),
        ("x [m],px\nmm,rad\n1,2\n", "line 2: the unit 'mm' contradicts"),
        ("x,px\n1,2\n,2\n", "line 3: x is ''"),
        ("x [inch],px\n1,2\n", "line 1: 'inch' is no unit for x"),
        ("x,px,detla\n1,2,3\n", "did you mean 'delta'"),
        ("x,px,X\n1,2,3\n", "two columns give x"),
        ("Lengths in mm\nx,px\n1,2\n", "line 1: the text mentions 'mm'"),
        ("x,y\n1,2\n", "no column"),
        ("1,2\n3,4\n", "no header"),
        ("x,px\n", "no rows"),
        ("", "empty"),
    ],
)
def test_unclear_tables_are_refused_with_the_line(text, words, save):
    with pytest.raises(nc.FileError, match=words):
        nc.load_particles(save(text), LINE)


@pytest.mark.parametrize("typed", ["2.5D-2", "0,025", ".025", "25e-3 ;", '"0.025"'])
def test_numbers_in_a_study(typed, save):
    assert nc.load_study(save(f"Action = {typed}")).action == 0.025


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[beam]\n\nacton = 0.05", "line 3: unknown key 'acton'; did you mean 'action'"),
        ("[bem]\naction = 0.05", "did you mean 'beam'"),
        ("seed = 1\nt1 = 100,000", "line 2: the comma"),
        ("seed = 1\naction = nan", "line 2: action cannot be nan"),
        ("action = 1\n[beam]\naction = 2", "given twice"),
        ("acton 0.05\nseed = 1", "line 1"),
        ("format_version = 99", "newer"),
        ("action = __import__('os')", "line 1"),
    ],
)
def test_unclear_studies_are_refused(text, words, save):
    with pytest.raises(nc.NlcoolError, match=words):
        nc.load_study(save(text))


def test_paths_in_a_study_are_relative_to_it():
    study = nc.load_study(ROOT / "lattices" / "fodo.toml")
    assert study.lattice == [str(ROOT / "lattices" / "fodo.madx")]


def test_madx_calls_knobs_and_errors(save):
    save(FODO.replace("kof = 40", "kof = 4.0D1 * extra").replace("0.6731", "0,6731"), "ring.seq")
    main = save('title, "ring";\noption, -echo;\ncall, file="ring.seq";\nkod = 7;', "main.madx")
    line = nc.load_line(main, knobs={"EXTRA": 2, "ksf": 0.5}, particle="pb208", p0c=1e12)
    found = line["of.1"].k3, line["od.1"].k3, line["sf.1"].k2, line["qf.1"].k1, line.particle_ref.q0
    assert found == (80, 7, 0.5, 0.6731, 82)
    with pytest.raises(nc.InputError, match="no knob 'kqff'; did you mean 'kqf'"):
        nc.load_line(main, knobs={"kqff": 1})
    with pytest.raises(nc.InputError, match="no line 'fod'; did you mean 'fodo'"):
        nc.load_line(main, "fod")
    with pytest.raises(nc.FileError, match=r"extra.str, line 2: cannot parse"):
        nc.load_line([main, save("a = 1;\nb = = 2;", "extra.str")])
    with pytest.raises(nc.FileError, match="circle"):
        nc.load_line(save('call, file="loop.madx";', "loop.madx"))


def test_environment_json_and_gzip(save):
    stored = json.dumps(nc.load_line("fodo").env.to_dict(), cls=xo.JEncoder)
    line = nc.load_line(save(gzip.compress(stored.encode()), "ring.json.gz"), knobs={"kof": 3})
    assert line["of.1"].k3 == 3


def test_a_file_past_the_limit_is_refused_unread(save):
    with (path := save("")).open("wb") as stream:
        stream.truncate(2**33)
    for load in (
        nc.load_study,
        nc.load_schedule,
        nc.load_line,
        lambda p: nc.load_particles(p, LINE),
    ):
        with pytest.raises(nc.FileError, match="limit"):
            load(path)


def test_one_stray_null_does_not_make_a_file_utf_16(tmp_path):
    (path := tmp_path / "ring.madx").write_bytes(b"k = 1;\0 ring: sequence, l=1; endsequence;\n")
    with pytest.raises(nc.FileError, match="not a text file"):
        nc.load_line(path)
