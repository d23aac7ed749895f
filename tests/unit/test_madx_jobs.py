"""A job is a program: what it does to the ring, and how it ends."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import INPUTS

import nlcool_xsuite as nc

RING = (INPUTS / "ring.madx").read_text()
ENDLESS = RING + "n = 0; while (n < 1) { kq = 0.25; }\n"


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text, name="job.madx"):
        (tmp_path / name).write_text(text.replace("OUT", str(tmp_path / "out")))
        return name

    return write


def strength(line):
    return line["qf"].knl[1]


@pytest.mark.long
def test_a_study_cannot_give_the_leave_and_a_result_does_not_need_it(job, tmp_path):
    job(
        RING
        + (
            "set_kq(VAL): macro = { kq = VAL; }; exec, set_kq(0.27); use, sequence=ring; "
            'twiss, file="OUT";'
        )
    )
    job(
        'lattice = "job.madx"\nrun_madx = true\naction = 1e-5\nt1 = 200\nparticles = 4',
        "study.toml",
    )
    with (
        pytest.warns(UserWarning, match="run_madx"),
        pytest.raises(nc.FileError, match="--run-madx"),
    ):
        nc.run_study(study := nc.load_study("study.toml"))
    with pytest.raises(nc.InputError, match="cannot vary"):
        nc.run_scan(study.updated({"vary": {"run_madx": [True]}}))
    first = nc.run_study(study.updated({"run_madx": True, "out": "first"}))
    assert {path.name for path in tmp_path.iterdir()} == {"job.madx", "study.toml", "first", "out"}
    (tmp_path / "job.madx").unlink()
    again = nc.run_study(nc.load_study("first/study.toml"))
    assert again.cooling_ratio == pytest.approx(first.cooling_ratio, rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("ending", "expected"),
    [
        ("if (kq > 0.2) { kq = 0.26; } else { kq = 0.2; }", 0.26),
        ("n = 0; while (n < 3) { kq = kq + 0.01; n = n + 1; }", 0.28),
        ('call, file="inner.madx"; kq = kq + 0.01;', 0.28),
        ('halt = 1; call, file="inner.madx"; kq = 0.2;', 0.27),
        ('if (kq > 0) { call, file="inner.madx"; kq = kq + 0.01; }', 0.28),
        ("if (kq > 0) { kq = 0.26; stop; } kq = 0.2;", 0.26),
        ("stop; kq = 0.2; what follows is no MAD-X {", 0.25),
        ("if (kq > 0) { stop; kq = 0.2; }", 0.25),
        ("if (kq > 0) { if (kq > 0.1) { exit; } kq = 0.2; }", 0.25),
        ('halt = 1; if (kq > 0) { call, file="inner.madx"; kq = 0.2; }', 0.27),
        ("m(VAL): macro = { kq = VAL; quit; }; exec, m(0.26); kq = 0.2;", 0.26),
    ],
)
def test_conditions_loops_returns_and_stops_take_effect(job, ending, expected):
    job("kq = 0.27; if (halt == 1) { stop; } if (kq > 0) { return; } kq = 0.1;", "inner.madx")
    assert strength(nc.load_line(job(RING + ending))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        *((each, "syntax error") for each in ("kq = = 2;", "q: quadrupol, l=1;", "stray word;")),
        *((each, "syntax error") for each in ("q: quadrupole, k11=1;", "q: quadrupole, l=1 x;")),
        ("use, sequence=rign;", "unknown sequence"),
        ('call, file="absent.madx";', "absent.madx"),
        ('readtable, file="absent.tfs", table=t;', "absent.tfs"),
    ],
)
def test_madxs_errors_come_with_file_and_line(job, statement, words):
    job(f"option, -warn, -echo;\n\n{statement}\nb = 2;\n", "inner.madx")
    with pytest.raises(nc.FileError, match=rf"inner.madx, line 3: .*{words}"):
        nc.load_line(job(RING + 'call, file="inner.madx";'))


def test_a_change_to_an_unknown_element_is_named(job):
    with pytest.warns(UserWarning, match="line 9: MAD-X skips .* 'qff'"):
        assert strength(nc.load_line(job(RING + "qff, knl={0, 0.3};"))) == 0.25


def test_a_job_reads_what_it_wrote_and_not_an_older_file_of_that_name(job, tmp_path):
    job("kq = 0.2;", "made.madx")
    writing = 'assign, echo="made.madx"; print, text="kq = 0.27;"; assign, echo=terminal;'
    line = nc.load_line(job(f'{RING}{writing} call, file="made.madx";'))
    assert (strength(line), (tmp_path / "made.madx").read_text()) == (0.27, "kq = 0.2;")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a = 0.2; kq = a + 0.01;", 0.27),
        ("const a = 0.2; kq := a + 0.01;", 0.27),
        ("m(VAL): macro = { a = VAL; }; exec, m(0.2); kq = a + 0.01;", 0.27),
        ("a = 0.2; if (a > 0.25) { kq = 0.3; }", 0.3),
    ],
)
def test_a_knob_acts_as_if_the_file_gave_it(job, text, expected):
    assert strength(nc.load_line(job(RING + text), knobs={"a": 0.26})) == pytest.approx(expected)


@pytest.mark.long
def test_an_endless_job_is_stopped(job):
    with pytest.raises(nc.FileError, match="line 9: the job was stopped at the limit of 4 s"):
        nc.load_line(job(ENDLESS), run_madx=True, madx_seconds=4)


@pytest.mark.long
def test_ctrl_c_leaves_no_child(job, tmp_path):
    job(RING + 'system, "echo $$ $PPID > OUT; sleep 60";')
    command = [
        sys.executable,
        "-m",
        "nlcool_xsuite",
        "run",
        "--lattice",
        "job.madx",
        "--run-madx",
        "--action",
        "1e-5",
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (
            (out := tmp_path / "out").exists() and out.read_text()
        ):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130
    time.sleep(0.2)
    for pid in out.read_text().split():
        status = Path("/proc", pid, "status")
        assert not status.exists() or "zombie" in status.read_text()


def test_knobs_are_variables_that_do_something(job):
    with pytest.raises(nc.InputError, match="no knob 'k3'"):
        nc.load_line("fodo", knobs={"k3": 1})
    with pytest.warns(UserWarning, match="'spare' changes nothing"):
        nc.load_line(job(RING + "spare = 1;"), knobs={"spare": 2})
    with pytest.raises(nc.InputError, match="give brho a value"):
        nc.load_line(INPUTS / "undefined_brho.madx")
    line = nc.load_line(INPUTS / "undefined_brho.madx", knobs={"brho": 4})
    assert strength(line) == 0.2
    line["kq"] = 0.3
    assert strength(line) == 0.3


def test_closed_rings_come_first_among_the_choices(job):
    text = (INPUTS / "two_sequences.madx").read_text().replace("use, sequence=ring;", "")
    with pytest.raises(nc.InputError, match="choose from ring, arc"):
        nc.load_line(job(text))


def test_apertures_come_along(job):
    line = nc.load_line(
        job(
            RING.replace(
                "oc: multipole,", "oc: multipole, apertype=ellipse, aperture={0.03, 0.02},"
            )
        )
    )
    assert (line["oc_aper"].a, line["oc_aper"].b) == pytest.approx((0.03, 0.02))


def test_a_file_after_a_job_that_stops_is_read_or_named(job):
    later = job("kq = 0.28;", "later.str")
    assert nc.load_line([job(RING + "stop;"), later])["qf"].knl[1] == 0.28
    with pytest.warns(UserWarning, match=r"stops before .*later\.str"):
        line = nc.load_line([job(RING + "if (kq > 0) { stop; }"), later])
    assert line["qf"].knl[1] == 0.25
