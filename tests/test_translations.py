"""The terms and the calls after a fit that docs/translations.md gives for geogam."""

import re
from pathlib import Path

import numpy as np
import pytest
import shapely

import geogam
from geogam import datasets, gam

PAGE = (Path(__file__).parents[1] / "docs/translations.md").read_text("utf-8")
OURS = [
    code
    for cell in re.findall(r"^\| .* \| (.*) \|$", PAGE, re.MULTILINE)
    for code in re.findall(r"`(.+?)`", cell)
]
TERMS = [code.removeprefix("+ ") for code in OURS if re.match(r"(\+ )?(s|st|vc|matern)\(", code)]


@pytest.fixture(scope="module")
def names():
    rows, random = datasets.space_time(sites=30, periods=3), np.random.default_rng(0)
    rows = rows.assign(
        y=rows.y + 9, X=rows.east, Y=rows.north, u=rows.east, v=rows.north, depth=rows.x
    )
    rows[["x1", "x2"]] = random.normal(size=(len(rows), 2))
    rows["vessel"] = rows["group"] = random.choice(list("abcde"), len(rows))
    return vars(geogam) | {"d": rows, "grid": rows, "new": rows, "B": shapely.box(0, 0, 1, 1)}


def small(code):
    return code.replace("boundary=B", "boundary=B, n_triangles=10").replace("x, y,", "X, Y,")


@pytest.mark.parametrize("term", [term for term in TERMS if not re.search("area|term", term)])
def test_terms(term, names):
    assert gam(f"y ~ {small(term)}", names["d"], scope=names).converged


@pytest.mark.filterwarnings("ignore::geogam.GeogamWarning")
def test_calls_after_the_fit(names):
    (model,) = (code for code in OURS if code.startswith("gam(") and "vc(" in code)
    fit = eval(model.replace("u, v", "u, v, n_triangles=10"), dict(names))
    calls = [code for code in OURS if code.startswith("fit.")]
    assert len(calls) > 15
    for call in calls:
        call = call.replace("area=,", "area=1,").replace("n=)", "n=5)")
        call = call.replace('"constant"', '"constant", n_sim=19, n_jobs=1')
        assert eval(call, names | {"fit": fit, "c": 1}) is not None
