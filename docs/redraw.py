"""Redraw docs/figures, and run and save the notebooks: python docs/redraw.py

Each figure is what the example just above it leaves open. A page whose figures need the authors'
data is skipped without them.
"""

import contextlib
import os
import re
import tempfile
from pathlib import Path

import matplotlib
import nbformat
from matplotlib import pyplot
from nbclient import NotebookClient

DOCS = Path(__file__).resolve().parent
STEP = re.compile(r"```python\n(.*?)```|\]\((?:docs/)?(figures/[\w-]+\.png)\)", re.DOTALL)


def redraw(page: Path) -> None:
    steps, names = STEP.findall(page.read_text("utf-8")), {"__name__": "__main__"}
    if not any(figure for _, figure in steps):
        return
    for example, figure in steps:
        if "GEOGAM_SHARED" in example and "GEOGAM_SHARED" not in os.environ:
            print(f"Skipped {page.name}: GEOGAM_SHARED is not set.")
            return
        if example:
            pyplot.close("all")
            exec(compile(example, page.name, "exec"), names)
        else:
            pyplot.gcf().savefig(DOCS / figure, dpi=80, bbox_inches="tight")


def rerun(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
            redraw(page)
        for lesson in sorted(DOCS.parent.glob("notebooks/**/*.ipynb")):
            rerun(lesson)
