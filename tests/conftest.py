import gc
import json

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from geogam import datasets, gam, triangulate
from tests.shared_data import FIXTURES

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Test processes run side by side, and BLAS threads on busy cores are very slow."""
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        yield


def pytest_collection_finish():
    """The garbage collector would otherwise search all the imported libraries, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def data():
    """The table that the mgcv fixtures were made from."""
    return pd.read_csv(FIXTURES / "mgcv_data.csv")


@pytest.fixture
def panel():
    """Eight years at up to 60 sites, with exponentially correlated errors."""
    return pd.read_csv(FIXTURES / "spatial_data.csv")


@pytest.fixture(scope="session")
def from_r():
    return json.loads((FIXTURES / "spatial.json").read_text())


@pytest.fixture(scope="session")
def shoe():
    return triangulate(datasets.horseshoe_boundary(), 50)


@pytest.fixture(scope="session")
def counts(shoe):
    """Example 1 of Yu et al., and its fit."""
    table = datasets.geoadditive(800)
    return table, gam("y ~ s(x1) + s(x2) + x3 + bps(lon, lat, tri=shoe)", table, "poisson")
