"""The manual's examples run, and what it names exists."""

import re
import shlex
import subprocess
import sys

import pytest
from helpers import ROOT

import nlcool_xsuite as nc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block after this mark needs something that a test cannot have, such as a batch system.
BLOCK = re.compile(r"(<!-- not run -->\n)?```(python|sh|toml)\n(.*?)```", re.DOTALL)


def examples(page):
    return [
        (language, code) for mark, language, code in BLOCK.findall(page.read_text()) if not mark
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nc.load_line("fodo").to_json("my_ring.json")
    namespace = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            (tmp_path / "study.toml").write_text(code)
            assert nc.load_study("study.toml").given()
        else:
            for command in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(command, comments=True)
                assert program == "nlcool"
                subprocess.run([sys.executable, "-m", "nlcool_xsuite", *arguments], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / target).exists(), target
    assert set(re.findall(r"\bnc\.(\w+)", text)) <= {*nc.__all__, "plots"}


def test_every_public_name_and_study_key_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in nc.__all__ if not re.search(rf"\b{name}\b", manual)] == []
    assert [key for key in nc.Study.model_fields if f"`{key}`" not in manual] == []
