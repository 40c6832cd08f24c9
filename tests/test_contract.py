"""A seeded sample of the contract's grid. `python -m tests.contract` runs the whole of it."""

import pytest

import geogam
from geogam.families.base import Family
from tests.contract.models import FAMILIES, TERMS, seeded_sample
from tests.contract.run import try_model


@pytest.mark.parametrize("model", seeded_sample(), ids=str)
def test_each_cell_works_or_is_refused_with_a_remedy(model):
    assert try_model(model).faults == []


def test_the_grid_has_every_family_and_term():
    exported = [getattr(geogam, name) for name in geogam.__all__]
    kinds = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, Family)}
    assert kinds == {type(family) for _, family, *_ in FAMILIES.values()}
    assert set(geogam.terms.__all__) == {term.partition("(")[0] for term in TERMS}
    assert {model.family for model in seeded_sample()} == set(FAMILIES)
