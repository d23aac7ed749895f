"""The tutorial in a real kernel, and how the package shows itself there."""

import re

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient


@pytest.fixture(autouse=True)
def _usual_backend(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)


def run(notebook, folder):
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def shown(outputs, kind):
    return [each.data[kind] for each in outputs if each.get("data", {}).get(kind)]


@pytest.mark.long
def test_the_tutorial_cools_its_own_beam_and_shows_only_what_it_means_to(tmp_path):
    outputs = run(nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4), tmp_path)
    assert [each.text for each in outputs if each.get("name") == "stderr"] == []
    printed = "".join(each.get("text", "") for each in outputs)
    mixed, locked = map(float, re.findall(r"cooling ratio (\S+),", printed))
    assert (mixed < 1.15 * 0.312, locked < 0.5 * 0.312) == (True, True)
    assert len(shown(outputs, "image/png")) == 6
    findings, design = shown(outputs, "text/html")  # The progress bars have gone.
    assert ("Decided by" in findings, ">verified: " in design) == (True, True)
    assert (tmp_path / "results" / "tutorial" / "report.html").exists()


@pytest.mark.long
def test_progress_is_drawn_in_one_output_and_a_figure_shows_without_pyplot(tmp_path):
    code = """
import IPython, nlcool_xsuite as nc
from nlcool_xsuite.base.progress import progress_bar
drawn, update = [], IPython.display.DisplayHandle.update
IPython.display.DisplayHandle.update = lambda *a, **k: drawn.append(a[1]) or update(*a, **k)
with progress_bar() as progress:
    progress("Tracking", 3, 10, "a < b")
print(drawn[0]["text/html"])
nc.plots.tolerance_figure({n: ([0, 1], [1, 2], [0, 0]) for n in ("tune_error", "kick_error")})
"""
    outputs = run(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), tmp_path)
    printed = "".join(each.get("text", "") for each in outputs)
    assert printed == '<div><progress value="3" max="10"></progress> Tracking: a &lt; b</div>\n'
    assert (shown(outputs, "text/html"), len(shown(outputs, "image/png"))) == ([], 1)


def test_a_result_is_short_at_the_prompt_and_a_table_in_print(short_result):
    assert re.fullmatch(r"<Result: ratio 0\.\d{4} in 10,000 turns, \w+>", repr(short_result))
    assert re.search(r"^Length +10,000 turns", str(short_result), re.MULTILINE)
