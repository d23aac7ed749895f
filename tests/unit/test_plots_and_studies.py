import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import nlcool_xsuite as nc
from studies import paper_figures
from studies.common import Job


@pytest.fixture
def ax():
    return Figure().subplots()


def test_portrait_draws_the_separatrix_where_there_is_one(ax):
    assert nc.plots.phase_portrait(0.1, 0.01, ax) is ax
    x, y = ax.lines[0].get_data()
    assert np.abs(x + 1j * y - 0.192363675).min() < 2e-3
    assert not nc.plots.phase_portrait(0.1, 0.1, Figure().subplots()).lines


def test_history_shows_tracking_theory_and_floor(ax, short_result):
    lines = {
        line.get_label(): line.get_ydata()
        for line in nc.plots.action_history(short_result, ax).lines
    }
    assert lines["linear action"][-1] == pytest.approx(short_result.cooling_ratio)
    assert lines["theory"][[0, -1]] == pytest.approx([1, 0.092], abs=1e-3)
    assert lines["Liouville floor"][0] == pytest.approx(0, abs=1e-9)


def test_snapshot_shows_x_and_px(ax, short_result):
    dots = nc.plots.snapshot(short_result, 0, ax).collections[0].get_offsets()
    np.testing.assert_allclose(dots.T, [short_result.before.x, short_result.before.px], atol=1e-12)


@pytest.mark.long
def test_quick_mode_draws_every_figure_of_the_paper(tmp_path):
    paper_figures.draw(Job(tmp_path, quick=True))
    names = {"portrait", "a_theory", "a_wells", "c_scaling", "c_final"}
    names |= {
        f"{p}_{what}" for p in "bc" for what in ("schedule", "ratio", "snapshots", "wells", "film")
    }
    assert {path.stem for path in tmp_path.iterdir()} == names
    with Image.open(tmp_path / "b_film.gif") as film:
        assert film.n_frames > 3
