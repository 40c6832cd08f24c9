"""Imports point one way, in the order of the table in docs/architecture.md."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_each_layer_uses_only_those_above_it():
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n\n")[2]
    rows = [re.findall(r"`(\w+)`", row.split("|")[1]) for row in table.splitlines()]
    depth = {name: place for place, names in enumerate(rows) for name in names}
    for path in (ROOT / "geogam").rglob("*.py"):
        layer = path.relative_to(ROOT / "geogam").parts[0].removesuffix(".py")
        if not layer.startswith("__"):
            used = re.findall(r"(?<!>>> )from geogam(?:\.| import )(\w+)", path.read_text("utf-8"))
            assert all(depth[name] <= depth[layer] for name in used), path
            assert layer != "engine" or "smooths" not in used, path
