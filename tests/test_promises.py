"""The checks behind `.ci/promises` notice what they are for."""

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
