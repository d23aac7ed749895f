"""Without the user's leave a job writes nothing outside its scratch folder, and starts nothing."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cpymad.madx import Madx
from helpers import INPUTS, needs_real_rings

import nlcool_xsuite as nc
from nlcool_xsuite.files.madx import running, safety
from nlcool_xsuite.files.madx.child import confinement
from nlcool_xsuite.files.madx.source import Source
from studies.rings import REAL_RINGS, ring_study

RING = (INPUTS / "ring.madx").read_text()
TABLE = '@ TYPE %04s "USER"\n* NAME k=1;system,date;k\n$ %s %le\n"a" 1\n'
REACHING = [
    'system, "touch OUT";',
    'SYSTEM "touch OUT";',
    'label: system, "touch OUT";',
    'if (kq > 0) { system, "touch OUT"; }',
    'm: macro = { system, "touch OUT"; }; exec, m;',
    'use, sequence=ring; twiss, file="OUT";',
    'use, sequence=ring; twiss file="OUT";',
    'use, sequence=ring; twiss table=t, file="OUT";',
    'use, sequence=ring; survey file="OUT";',
    'use, sequence=ring; twiss, sectormap, sectorfile="OUT";',
    'save, sequence=ring, file="OUT";',
    'assign, echo="OUT"; print, text=a; assign, echo=terminal;',
    'copyfile, file="nlcool.madx", to="OUT";',
    'call, file="inner.madx";',
]


@pytest.fixture
def job(tmp_path, monkeypatch):
    """The scratch folders lie in the test's own, so that it sees all that a job may reach."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "inner.madx").write_text(f'system, "touch {tmp_path / "out"}";')
    (tmp_path / "table.tfs").write_text(TABLE)

    def write(statements):
        (tmp_path / "job.madx").write_text(RING + statements.replace("OUT", str(tmp_path / "out")))
        return "job.madx"

    return write


@pytest.fixture
def list_alone(monkeypatch):
    """As on a system that cannot confine a process."""
    usual = running._run

    def run(*arguments, **options):
        return (
            {"is_unconfined": True} if options.get("is_confined") else usual(*arguments, **options)
        )

    monkeypatch.setattr(running, "_run", run)


@pytest.fixture(params=["confinement alone", "list alone"])
def guard(request, monkeypatch):
    if request.param == "list alone":
        request.getfixturevalue("list_alone")
    else:
        request.getfixturevalue("landlock")
        monkeypatch.setattr(safety, "check", lambda *_: None)


@pytest.mark.long
@pytest.mark.parametrize("statement", REACHING)
def test_what_reaches_outside_is_refused_and_does_nothing(guard, job, tmp_path, statement):
    with pytest.raises(nc.FileError, match=r"line \d+: .*--run-madx"):
        nc.load_line(job(statement))
    assert not (tmp_path / "out").exists()


@pytest.mark.long
@pytest.mark.parametrize("statement", REACHING)
def test_with_leave_it_runs(job, tmp_path, statement):
    assert nc.load_line(job(statement), run_madx=True)["qf"].knl[1] == 0.25
    assert (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "statement",
    [
        'use, sequence=ring; twiss file="../../out";',
        'use, sequence=ring; twiss file="../answers.jsonl";',
        'removefile, file="OUT";',
        'renamefile, file="OUT", to="mine";',
    ],
)
def test_a_file_beside_the_scratch_folder_stays_as_it_is(guard, job, tmp_path, statement):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(nc.FileError, match="--run-madx"):
        nc.load_line(job(statement))
    assert (tmp_path / "out").read_text() == "mine"


def test_the_sample_that_writes_is_refused(guard, job):
    with pytest.raises(nc.FileError, match=r"writes.madx, line 5: .*--run-madx"):
        nc.load_line(INPUTS / "writes.madx")


@pytest.mark.parametrize(
    "command", ["setvars_lin, row1=1, row2=1, param=0", "setvars_knob, knob=k"]
)
def test_a_tables_column_names_start_no_program(guard, job, command):
    path = job(f'readtable, file="table.tfs", table=t; {command}, table=t;')
    with pytest.raises(nc.FileError, match=r"(starts a program|not known to be harm).*--run-madx"):
        nc.load_line(path)


def test_landlock_denies_both_even_if_nobody_watches(landlock, tmp_path):
    (inside := tmp_path / "scratch").mkdir()
    code = (
        "import os, pathlib, confinement; confinement.restrict(pathlib.Path.cwd())\n"
        "open('mine', 'w'); print(os.system('touch started') != 0)\n"
        "try: open('../out', 'w')\n"
        "except PermissionError: print('denied')"
    )
    environment = {"PYTHONPATH": str(running._CHILD)}
    printed = subprocess.check_output([sys.executable, "-Bc", code], cwd=inside, env=environment)
    assert printed.split() == [b"True", b"denied"]
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["mine", "scratch"]


@pytest.fixture(params=["no listener", "closed memory"])
def unwatched(request, landlock, monkeypatch, tmp_path_factory):
    if request.param == "closed memory":
        monkeypatch.setattr(confinement, "_string_at", lambda *_: None)
        return
    child = shutil.copytree(running._CHILD, tmp_path_factory.mktemp("unwatched") / "child")
    text = (child / "confinement.py").read_text()
    (child / "confinement.py").write_text(text.replace(", 1, 8, program)", ", 1, 2**20, program)"))
    monkeypatch.setattr(running, "_CHILD", child)


def test_landlock_alone_serves_a_harmless_job(unwatched, job, tmp_path):
    text = 'm: macro = { kq = 0.27; }; exec, m; use, sequence=ring; twiss, file="twiss.tfs";'
    assert nc.load_line(job(text))["qf"].knl[1] == 0.27
    for statement in (REACHING[0], REACHING[5]):
        with pytest.raises(nc.FileError, match=r"line \d+: .*(--run-madx|cannot)"):
            nc.load_line(job(statement))
        assert not (tmp_path / "out").exists()


def test_a_confined_job_runs_macros_and_writes_in_its_own_folder(landlock, job, tmp_path):
    before = {*tmp_path.iterdir(), tmp_path / "job.madx"}
    text = """m(VAL): macro = { kq = VAL; }; exec, m(0.27); use, sequence=ring;
    twiss, file="tables/optics.tfs"; survey, file="/dev/null";
    title, "a; system, 'touch OUT';";  /* system, "touch OUT"; */
    """
    assert nc.load_line(job(text))["qf"].knl[1] == 0.27
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("stray word;", "syntax error"),
        ("q: quadrupole, l=1 x;", "syntax error"),
        ('system: marker; system, "touch OUT";', "--run-madx"),
        ("""title, "a; system, 'touch OUT';";""", "--run-madx"),
    ],
)
def test_the_list_tells_a_syntax_error_from_a_command(list_alone, job, statement, words):
    with pytest.raises(nc.FileError, match=f"line 9: .*{words}"):
        nc.load_line(job(statement))


def test_the_list_lets_a_usual_job_run_as_written(list_alone, job):
    job('m: macro = { system, "touch OUT"; }; use, sequence=ring; twiss, sequence=ring, chrom;')
    assert nc.load_line("job.madx")["qf"].knl[1] == 0.25
    assert nc.load_line(INPUTS / "pattern.madx").twiss4d().qx == pytest.approx(1.17412, abs=1e-5)


def test_no_listed_command_can_name_a_file_to_write():
    with Madx(stdout=False) as madx:
        for name in safety.HARMLESS & set(madx.command) - set(madx.base_types):
            allowed = safety.ATTRIBUTES.get(name, madx.command[name].cmdpar)
            files = [key for key in allowed if key.endswith("file")]
            assert not files or name in ("readtable", "readmytable", "seterr"), name


@needs_real_rings
@pytest.mark.parametrize("name", REAL_RINGS)
def test_real_rings_need_only_listed_statements(name):
    assert safety.is_harmless(Source.read([Path(each) for each in ring_study(name).lattice]))
