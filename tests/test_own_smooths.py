"""A user's smooth keeps its own name and fields, whatever is built in."""

import dataclasses
import pickle
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError, Smooth, gam, load, register_smooth
from geogam.smooths import REGISTRY
from geogam.smooths.base import Smoother
from geogam.smooths.public import USERS_SMOOTHS
from geogam.storage import registry
from tests.shared_data import FIXTURES

INTERNAL_NAMES = sorted(
    {*dir(Smoother), *Smoother.__annotations__, "smooth", "definition"}
    - {*dir(object), "build", "basis", "penalties", "null_space", "centred"}
)


@pytest.fixture(autouse=True)
def no_smooth_outlasts_its_test():
    with patch.dict(USERS_SMOOTHS), patch.dict(registry._RECORDS), patch.dict(registry._NAMES):
        yield


@dataclasses.dataclass
class Cosine(Smooth):
    k: int

    @classmethod
    def build(cls, x, *, k=6):
        return cls(k, *[True] * (len(dataclasses.fields(cls)) - 1))

    def basis(self, x):
        return np.cos(np.pi * np.outer(x, np.arange(self.k)))

    def penalties(self):
        return [np.diag(np.arange(self.k) ** 4.0)]


@pytest.fixture
def expected(data):
    register_smooth("mine")(Cosine)
    return gam("normal ~ s(x, bs='mine')", data)


def test_the_public_class_is_small():
    public = {name for name in vars(Smooth) if not name.startswith("_")}
    assert public == {"basis", "penalties", "null_space", "centred", "size"}


@pytest.mark.parametrize("name", [*REGISTRY, "so", "sw"])
def test_a_registered_name_wins_over_any_built_in_one(data, expected, name):
    register_smooth(name)(Cosine)
    fit = gam(f"normal ~ s(x, bs='{name}')", data)
    assert_allclose(fit.fitted, expected.fitted)
    assert "is your own smooth" in fit.notes[0]


def test_defaults_and_saved_files_keep_the_built_in_basis(data):
    formula, path = "normal ~ s(x) + te(z, u, k=3)", FIXTURES / "version3" / "mgcv bases.geogam"
    before = gam(formula, data).fitted, load(path).fitted
    for name in ("tp", "cr", "gp", "ds"):
        register_smooth(name)(Cosine)
    assert_allclose(gam(formula, data).fitted, before[0])
    assert_allclose(load(path).fitted, before[1])


def test_fields_may_have_every_internal_name(data, expected, tmp_path):
    names = [name for name in INTERNAL_NAMES if not name.startswith("__")]
    register_smooth("crowded")(dataclasses.make_dataclass("Crowded", names, bases=(Cosine,)))
    gam("normal ~ s(x, bs='crowded')", data).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    assert {"periodic", "size", "table", "random"} <= set(names)
    assert fit.sp.equals(expected.sp) and str(fit.summary().smooths) == str(
        expected.summary().smooths
    )
    assert_allclose(fit.effect("s(x)", deriv=1), expected.effect("s(x)", deriv=1))


def test_flags_that_the_first_release_read_are_still_read(data, expected):
    @register_smooth("unpenalised")
    class Unpenalised(Cosine):
        penalised = False

    assert gam("normal ~ s(x, bs='unpenalised')", data).edf.item() == 5 > expected.edf.item()
    assert pickle.loads(pickle.dumps(expected)).fitted.equals(expected.fitted)


def test_a_format_1_file_of_a_users_gp_opens_as_theirs(data, expected):
    """The first release wrote it, from `Cosine` registered as "gp"."""
    path = FIXTURES / "own_gp_format_1.zip"
    with pytest.raises(GeogamError, match="'smooth gp', which is not known here.*register it"):
        load(path)
    register_smooth("gp")(Cosine)
    assert_allclose(load(path).predict(data, se=True), expected.predict(data, se=True), atol=1e-5)


@pytest.mark.parametrize("term", ["s(x, bs='mine')", "te(x, z, bs='mine')"])
@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_penalty_that_is_not_finite_is_refused(data, term, entry):
    @register_smooth("mine")
    @dataclasses.dataclass
    class Broken(Cosine):
        def penalties(self):
            return [np.diag(np.r_[0, entry, np.ones(self.k - 2)])]

    with pytest.raises(GeogamError, match=r"\(x.*penalties\(\) have missing or infinite"):
        gam(f"normal ~ {term}", data)
