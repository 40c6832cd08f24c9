"""Imports point one way, in the order of the table in docs/architecture.md."""

import ast
import importlib.util
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imported_modules(source, package):
    """The full name of everything that some source imports, however the import is written."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def imports_by_file():
    """Each module's path, its layer, and the names in geogam that it imports."""
    for path in sorted((ROOT / "geogam").rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        names = imported_modules(path.read_text("utf-8"), ".".join(parts[:-1]))
        if not parts[1].startswith("__"):
            yield path, parts[1], [name for name in names if name.startswith("geogam.")]


@pytest.mark.parametrize(
    "source",
    [
        "from geogam.model import state",
        "from geogam.model.state import FittedModel",
        "import geogam.model.state",
        "from ..model import state",
        "from .. import errors, model",
        "def late():\n    from ..model.state import FittedModel",
    ],
)
def test_every_spelling_of_an_import_is_seen(source):
    assert any(name.split(".")[1] == "model" for name in imported_modules(source, "geogam.engine"))


def test_each_layer_uses_only_those_above_it():
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n\n")[2]
    rows = [re.findall(r"`(\w+)`", row.split("|")[1]) for row in table.splitlines()]
    depth = {name: place for place, names in enumerate(rows) for name in names}
    for path, layer, names in imports_by_file():
        used = {name.split(".")[1] for name in names}
        assert all(depth[name] <= depth[layer] for name in used), path
        assert layer != "engine" or "smooths" not in used, path


def test_no_layer_after_the_specifications_imports_a_particular_term():
    general = {"base", "building", "forms", "meshing"}
    for path, layer, names in imports_by_file():
        if layer not in ("smooths", "specs"):
            modules = {name.split(".")[2] for name in names if name.split(".")[1] == "smooths"}
            assert modules <= general, path
