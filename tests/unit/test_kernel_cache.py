import ctypes
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import python

import nlcool_xsuite as nc
from nlcool_xsuite.backend.cache import shared_library

SOURCE = '#include "answer.h"\nint answer(void) { return ANSWER; }'
TRACK = """
import nlcool_xsuite as nc, xtrack as xt
line = nc.one_turn_map()
nc.install(line, nc.ProtocolC(0.05, t1=10), omega2=-0.2)
beam = xt.Particles(p0c=1e9, x=0.1)
line.track(beam, num_turns=20)
print(beam.x[0])
"""


@pytest.fixture
def build(tmp_path, monkeypatch):
    monkeypatch.setenv("NLCOOL_CACHE_DIR", str(tmp_path / "cache"))

    def built(answer=42, flags=()):
        (tmp_path / "answer.h").write_text(f"#define ANSWER {answer}")
        return shared_library(SOURCE, flags, [tmp_path])

    return built


def test_key_follows_headers_flags_and_processor(build, monkeypatch):
    first = build()
    assert build() == first
    assert ctypes.CDLL(build(43)).answer() == 43
    assert build(flags=["-O1"]).name[:24] != first.name[:24]
    monkeypatch.setattr("nlcool_xsuite.backend.cache._processor", lambda: "another")
    assert build().name[:24] != first.name[:24]


def test_a_library_that_was_cut_short_is_built_again(build):
    library = build(7)
    library.write_bytes(library.read_bytes()[:1000])
    assert ctypes.CDLL(build(7)).answer() == 7


def test_a_missing_or_failing_compiler_is_named(build, monkeypatch):
    with pytest.raises(nc.BackendError, match="compiler failed"):
        build("not C")
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(nc.BackendError, match="no C compiler: 'no-such-compiler'"):
        build()


def test_a_cache_that_cannot_be_written_only_warns(build, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    with pytest.warns(UserWarning, match="NLCOOL_CACHE_DIR"):
        assert ctypes.CDLL(build()).answer() == 42


@pytest.mark.long
def test_racing_processes_share_one_build_and_later_ones_need_no_compiler(tmp_path):
    cache, here = tmp_path / "cache", tmp_path / "read-only"
    here.mkdir(mode=0o555)
    untouched = here.stat().st_mtime_ns
    with ThreadPoolExecutor() as pool:
        racing = list(pool.map(lambda _: python(TRACK, cwd=here, NLCOOL_CACHE_DIR=cache), range(3)))
    later = python(TRACK, cwd=here, NLCOOL_CACHE_DIR=cache, PATH=os.devnull)
    assert set(racing) == {later}
    assert len(list(cache.glob("*.so"))) == 2  # The map, without the dipole and with it.
    assert here.stat().st_mtime_ns == untouched
