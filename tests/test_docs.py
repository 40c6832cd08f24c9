"""The README's and the manual's examples, the notebooks, and `python -m geogam`."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot

from tests import shared_data

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("GEOGAM_SHARED", str(shared_data.FOLDER))
    return tmp_path


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, elsewhere):
    names = {"__name__": "__main__"}
    for example in examples(page):
        if "GEOGAM_SHARED" in example and not shared_data.FOLDER.is_dir():
            pytest.skip(shared_data.ABSENT)
        exec(compile(example, page.name, "exec"), names)


def test_the_readme_shows_the_real_summary(elsewhere):
    output = subprocess.check_output([sys.executable, "-m", "geogam"], encoding="utf-8")
    shown = re.search(r"```text\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)[1]
    assert shown in output
    assert (elsewhere / "geogam-example.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists()
    assert page.name in PAGES[0].read_text("utf-8") or page == PAGES[0]


@pytest.mark.parametrize(
    "path",
    sorted(ROOT.glob("notebooks/**/*.ipynb")),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_notebooks_are_saved_with_outputs_and_run(path, elsewhere):
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )
    names = {"__name__": "__main__"}
    with warnings.catch_warnings(), pyplot.rc_context():
        for cell in notebook.cells:
            if cell.cell_type == "code":
                exec(compile(cell.source, path.name, "exec"), names)
    assert pyplot.get_fignums()
