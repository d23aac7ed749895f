"""A second command reuses the first one's ring, and never an outdated one."""

import pytest

import nlcool_xsuite as nc
from nlcool_xsuite.study import lines


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives the octupoles' strength, and which steps had to be done again."""
    monkeypatch.setattr("nlcool_xsuite.backend.keeping.cache_folder", lambda: tmp_path)
    (tmp_path / "main.madx").write_text('call, file="called.str"; idle = 0;')
    (tmp_path / "called.str").write_text("kof = 41;")
    done = []
    for name in ("build_line", "slice_ring"):
        real = getattr(lines, name)
        monkeypatch.setattr(lines, name, lambda *a, f=real, n=name: done.append(n) or f(*a))

    def run(**changes):
        done.clear()
        study = {"lattice": ["fodo", str(tmp_path / "main.madx")], "thin": True} | changes
        kept = lines.Lines(nc.Study.of(study))
        kept.tracked({}, 1e-5)
        return kept.thick({})["kof"], list(done)

    return run


@pytest.mark.long
def test_only_the_same_files_and_knobs_are_served_from_a_copy(load, tmp_path):
    both = ["build_line", "slice_ring"]
    assert [load(), load()] == [(41, both), (41, [])]
    assert load(set={"kof": 42}) == (42, both)
    assert load(at="kicker_y") == (41, ["slice_ring"])
    assert [load(run_madx=True), load(run_madx=True)] == [(41, both)] * 2
    (tmp_path / "called.str").write_text("kof = 43;")
    assert load() == (43, both)
    for path in (tmp_path / "rings").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert [load(), load()] == [(43, both), (43, [])]


def test_a_copy_repeats_the_warnings(load):
    for _ in range(2):
        with pytest.warns(UserWarning, match="'idle' changes nothing"):
            load(set={"idle": 1})


@pytest.mark.long
def test_a_job_with_macros_is_kept_until_a_file_that_it_opened_changes(load, tmp_path, landlock):
    """Only MAD-X knows the last file's name."""
    both, hidden = ["build_line", "slice_ring"], tmp_path / "hidden.str"
    hidden.write_text("kof = 44;")
    (tmp_path / "main.madx").write_text(
        f'm(zzz): macro = {{ call, file="{tmp_path}/zzz.str"; }}; exec, m(hidden);'
        'call, file="called.str"; kof = kof + more;'
    )
    (tmp_path / "called.str").write_text("more = 1;")
    assert [load(), load()] == [(45, both), (45, [])]
    hidden.write_text("kof = 46;")
    assert [load(), load()] == [(47, both), (47, [])]
    (tmp_path / "called.str").write_text("more = 2;")
    assert load() == (48, both)
