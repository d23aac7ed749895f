"""The manual's examples run, what it names exists, and its site builds."""

import re
import shlex
import subprocess
import sys

import pytest
from helpers import ROOT

import docs.keys
import nlcool_xsuite as nc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = ROOT / "docs" / "reference.md"
# A block after this mark needs something that a test cannot have, such as a batch system.
BLOCK = re.compile(r"(<!-- not run -->\n)?```(python|sh|toml)\n(.*?)```", re.DOTALL)


def examples(page):
    return [
        (language, code) for mark, language, code in BLOCK.findall(page.read_text()) if not mark
    ]


SLOW = {"README.md", "design.md", "experiment.md", "halo.md", "settings.md", "command-line.md"}
SLOW |= {"errors.md", "locking.md", "shots.md"}
WITH_EXAMPLES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.name in SLOW))
    for page in PAGES
    if examples(page)
]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_examples_run_in_order(page, nlcool, tmp_path):
    namespace = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            (tmp_path / "study.toml").write_text(code)
            assert nc.load_study("study.toml").given()
        else:
            for command in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(command.removeprefix("./bootstrap "))
                assert program == "nlcool"
                nlcool(*arguments)
    if page.name == "README.md":
        assert "Verdict: verified" in (tmp_path / "results/first/report.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / target).exists(), target
    assert set(re.findall(r"\bnc\.(\w+)", text)) <= {*nc.__all__, "plots"}


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^\.\. auto\w+:: (?:nlcool_xsuite\.)?(\w+)", REFERENCE.read_text(), re.M)
    assert sorted(listed) == sorted([*nc.__all__, "plots"])


def test_the_table_of_keys_is_that_of_study():
    page = docs.keys.PAGE.read_text()
    assert page == docs.keys.page(), "run python -m docs.keys"
    assert re.findall(r"^\| `(\w+)`", page, re.MULTILINE) == list(nc.Study.model_fields)


@pytest.mark.long
def test_the_site_builds_with_no_warning_and_loads_nothing_from_elsewhere(tmp_path):
    site = tmp_path / "site"
    subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", site], check=True)
    for page in site.glob("*.html"):
        assert not re.search(r'src="http|<link[^>]*href="http', page.read_text()), page.name
    reference = (site / "reference.html").read_text()
    assert 'id="nlcool_xsuite.Result.cooling_ratio"' in reference
    assert 'id="nlcool_xsuite.theory.areas"' in reference
    assert "Internal" not in reference
