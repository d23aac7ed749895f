import functools
import math
import os
import signal
import subprocess
import sys
import warnings
import zlib

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers fill the cores already, and idle threads of BLAS would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import lark
import numpy as np
import pytest
import xdeps
import xobjects as xo

import nlcool_xsuite as nc
from nlcool_xsuite.backend.cache import cache_folder
from nlcool_xsuite.backend.contexts import make_context
from nlcool_xsuite.cli import main

# A shell starts its background jobs with Ctrl-C ignored, and their children inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def _stored_parser(grammar, folder=cache_folder() / "parsers", **options):  # noqa: B008
    """Every copy of a line builds the same parser for its knobs, which Lark can load far faster."""
    folder.mkdir(parents=True, exist_ok=True)
    return lark.Lark(grammar, cache=str(folder / str(zlib.crc32(grammar.encode()))), **options)


def _view(buffer, offset, dtype, shape):
    """xobjects' own, but for its `np.prod`, on which the tests would spend a minute."""
    return np.frombuffer(buffer.buffer, dtype, math.prod(shape), offset).reshape(shape)


xdeps.madxutils.Lark = _stored_parser
xo.context_cpu.BufferNumpy.to_nplike = _view

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=["cpu", "openmp", "opencl", "cuda"])
def context_name(request):
    """Every context that is present. Those in NLCOOL_REQUIRE_CONTEXTS have to be."""
    try:
        make_context(request.param, 2)
    except nc.BackendError as error:
        if request.param in os.environ.get("NLCOOL_REQUIRE_CONTEXTS", ""):
            raise
        pytest.skip(str(error))
    return request.param


@pytest.fixture
def context(context_name):
    return make_context(context_name, 2)


@pytest.fixture
def nlcool(monkeypatch, capsys, tmp_path):
    """Runs a command in this process, in `tmp_path`, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        monkeypatch.setattr("sys.argv", ["nlcool", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_, warnings.catch_warnings():
            main()
        printed = capsys.readouterr()
        assert exit_.value.code == code, printed.err
        return printed

    return call


@pytest.fixture
def unexplained(monkeypatch):
    """Spares a design the further searches that tell what holds it above its floor."""
    monkeypatch.setattr("nlcool_xsuite.designer.solving.limiting_factors", lambda *_: [])


@pytest.fixture
def no_safe_range(monkeypatch):
    """Spares a study the further tracking that finds its safe tune error."""
    monkeypatch.setattr("nlcool_xsuite.simulation.safety._safe_range", lambda *_: None)


@pytest.fixture(scope="session")
def on_map():
    """Simulations of the default map, each measured once."""

    @functools.cache
    def simulation(kind="annulus", action=0.05, model="line", omega2=None, **beam):
        beam = nc.Beam(kind, action, **beam)
        return nc.Simulation(nc.one_turn_map(), beam, model=model, omega2=omega2)

    return simulation


@pytest.fixture(scope="session")
def short_result(on_map):
    simulation = on_map()
    return simulation.run(nc.ProtocolC(0.05, 0.012, t1=5000), simulation.particles(64))


@pytest.fixture(scope="session")
def landlock():
    from nlcool_xsuite.files.madx import running

    code = "import confinement as c; assert c.confine(c.Path.cwd())"
    if subprocess.run([sys.executable, "-Bc", code], cwd=running._CHILD).returncode:
        pytest.skip("this system has no Landlock, or no listener")
