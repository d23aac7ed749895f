"""A job is a program: what runs with the user's leave, what without, and how it ends."""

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


@pytest.mark.parametrize(
    "statement",
    [
        'system, "touch OUT";',
        'SYSTEM "touch OUT";',
        'label: system, "touch OUT";',
        'if (kq > 0) { system, "touch OUT"; }',
        'm: macro = { system, "touch OUT"; }; exec, m;',
        'use, sequence=ring; twiss, file="OUT";',
        "use, sequence=ring; t: twiss, file=OUT;",
        'use, sequence=ring; twiss, sectormap, sectorfile="OUT";',
        'save, sequence=ring, file="OUT";',
        'assign, echo="OUT"; print, text=a; assign, echo=terminal;',
        'copyfile, file="nlcool.madx", to="OUT";',
        'call, file="inner.madx";',
    ],
)
def test_what_could_reach_outside_runs_only_with_leave(job, tmp_path, statement):
    job('system, "touch OUT";', "inner.madx")
    with pytest.raises(nc.FileError, match=r"line \d+: .*--run-madx"):
        nc.load_line(job(RING + statement))
    assert not (tmp_path / "out").exists()
    if "file=OUT" not in statement:  # Without quotes, MAD-X changes the path's case.
        assert strength(nc.load_line("job.madx", run_madx=True)) == 0.25
        assert (tmp_path / "out").exists()


def test_commands_in_comments_strings_and_unused_macros_never_run(job, tmp_path):
    hidden = """/* system, "touch OUT"; */ title, "a; system, 'touch OUT';";
    m(x): macro = { if (x > 0) { system, "touch OUT"; } };  ! system, "touch OUT";
    """
    assert strength(nc.load_line(job(hidden + RING))) == 0.25
    assert not (tmp_path / "out").exists()


def test_a_study_cannot_give_the_leave_and_a_result_does_not_need_it(job, tmp_path):
    job(
        RING
        + (
            "set_kq(VAL): macro = { kq = VAL; }; exec, set_kq(0.27); use, sequence=ring; "
            "twiss, file=t;"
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
    assert {path.name for path in tmp_path.iterdir()} == {"job.madx", "study.toml", "first"}
    (tmp_path / "job.madx").unlink()
    again = nc.run_study(nc.load_study("first/study.toml"))
    assert again.cooling_ratio == pytest.approx(first.cooling_ratio, rel=1e-9)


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
    ],
)
def test_conditions_loops_returns_and_stops_take_effect(job, ending, expected):
    job("kq = 0.27; if (halt == 1) { stop; } if (kq > 0) { return; } kq = 0.1;", "inner.madx")
    assert strength(nc.load_line(job(RING + ending))) == pytest.approx(expected)


@pytest.mark.parametrize(
    "ending",
    [
        "if (kq > 0) { stop; kq = 0.2; }",
        "if (kq > 0) { if (kq > 0.1) { exit; } kq = 0.2; }",
        'if (kq > 0) { call, file="inner.madx"; kq = 0.2; }',
    ],
)
def test_nothing_takes_effect_after_a_stop(job, ending):
    job("stop;", "inner.madx")
    with pytest.raises(nc.FileError, match="stops in the middle of a block"):
        nc.load_line(job(RING + ending))


@pytest.mark.parametrize(
    "statement", ["kq = = 2;", "q: quadrupol, l=1;", "q: quadrupole, k11=1;", "use, sequence=rign;"]
)
def test_madxs_errors_come_with_file_and_line(job, statement):
    job(f"a = 1;\n\n{statement}\nb = 2;\n", "inner.madx")
    with pytest.raises(nc.FileError, match=r"inner.madx, line 3: "):
        nc.load_line(job(RING + 'call, file="inner.madx";'))


def test_an_endless_job_is_stopped(job):
    with pytest.raises(nc.FileError, match="line 9: the job was stopped at the limit of 4 s"):
        nc.load_line(job(ENDLESS), run_madx=True, madx_seconds=4)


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
