"""The checks behind `.ci/promises` notice what they are for."""

import re
from decimal import Decimal
from pathlib import Path

import pytest

from tests.promises import interface, public_only


def old(a, b=1, *rest, c=2): ...


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, b=1, *more, c=2, d=3: None, None),
        (lambda a=0, b=1, *rest, c=2: None, None),
        (lambda a, b=1, *rest: None, "c is gone"),
        (lambda a, b=1, *, c=2: None, "*rest is gone"),
        (lambda a, z=0, b=1, *rest, c=2: None, "b has moved"),
        (lambda a, *rest, b=1, c=2: None, "b has moved"),
        (lambda a, b=5, *rest, c=2: None, "the default of b was 1, and is 5"),
        (lambda a, b=1, *rest, c=2, d: None, "d is new, and has no default"),
        (3, "it cannot be called"),
    ],
)
def test_each_break_in_a_signature_is_found(new, fault):
    before, after = ({"f": interface._parameters(own)} for own in (old, new))
    assert list(interface.breaks(before, after)) == ([f"f: {fault}"] if fault else [])


def test_names_and_members_are_described_and_missed():
    today = interface.describe()
    assert {"geogam.gam", "geogam.GAM.predict", "geogam.NegBin.shape"} <= set(today)
    assert list(interface.breaks(today | {"geogam.lost": None}, today)) == ["geogam.lost is gone"]


def test_only_private_names_are_replaced():
    source = "from geogam import gam, engine\nfrom geogam.design import blocks\nf.coef, f._model"
    lines = public_only.rewrite(source, ["geogam.gam"]).splitlines()
    assert [line.count("Private") for line in lines] == [0, 1, 1, 1] and "f.coef" in lines[3]


RELEASED_SUMMARY = """
s(rooms)         5.83    6.54      23.34   <2e-16      2.6e-16         sbl
s(log(crime))    5.39    6.03       6.21  4.5e-06      2.8e-08         sbl
s(nox)           1.69    1.85       8.20   0.0008      5.5e-05         sbl
bps(lon,lat)   254.98  183.06       9.75   <2e-16       0.0005  simulation
n = 506, total edf = 268.89, deviance explained = 96.7%, adjusted R² = 0.930
REML score = -142.953, scale = 0.011613, AIC = -656.6
Mesh of bps(lon,lat): 1,049 triangles, 670 vertices
Converged in 3 iterations.
Moran's I of the deviance residuals, 8 nearest neighbours: -0.097, p = 1.0000 (analytic, greater)
Under this model its expectation is -0.1129, not -0.002: p = 0.1159 (analytic, two-sided)
"""


def test_the_readmes_summary_is_9533afes_to_one_in_the_last_digit():
    """Another test holds the README to the real output. Whole numbers must be the same."""
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    shown = re.search(r"```text\n(.*?)```", readme, re.DOTALL)[1]
    old, new = (re.findall(r"-?\d+\.?\d*(?:e-\d+)?", text) for text in (RELEASED_SUMMARY, shown))
    for before, now in zip(old, new, strict=True):
        unit = Decimal(10) ** Decimal(before).as_tuple().exponent if "." in before else 0
        assert abs(Decimal(now) - Decimal(before)) <= unit, (before, now)
