"""How many threads and processes are used."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from geogam import GeogamError, datasets, gam, summary
from geogam.model import covariances
from geogam.smooths.building import sorted_distinct
from geogam.utils import parallel
from geogam.utils.caching import cached_property


def allow(monkeypatch, limit):
    """A machine with four cores and no BLAS that can be asked, limited by a variable or not."""
    blas = parallel._Blas()
    blas.controller = ThreadpoolController().select(user_api="none at all")
    monkeypatch.setattr(parallel, "_blas", lambda: blas)
    monkeypatch.setattr(parallel, "cpu_count", lambda: 4)
    monkeypatch.setattr(parallel, "_cores", lambda: 4)
    for name in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if limit:
        monkeypatch.setenv("OMP_NUM_THREADS", str(limit))


@pytest.mark.parametrize(("limit", "expected"), [(None, 4), (2, 2), (1, 1)])
def test_threads_where_no_blas_is_found(monkeypatch, limit, expected):
    allow(monkeypatch, limit)
    together = threading.Barrier(expected, timeout=30)

    def meet(_):
        together.wait()
        return threading.get_ident()

    assert len(set(parallel.in_threads(meet, range(8)))) == expected


def test_n_jobs_is_joblibs(data, monkeypatch):
    fit, used, parallel = gam("normal ~ s(u, k=4)", data), [], joblib.Parallel

    def watched(n_jobs, **options):
        used.append(joblib.effective_n_jobs(n_jobs))
        return parallel(n_jobs, **options)

    monkeypatch.setattr(joblib, "Parallel", watched)
    with joblib.parallel_config("threading", n_jobs=3):
        found = {fit.test(n_sim=3, n_jobs=n).p_value for n in (None, 1, -2)}
    assert len(found) == 1 and used == [3, 1, max(joblib.cpu_count() - 1, 1)]
    with pytest.raises(GeogamError, match="n_jobs=0"):
        fit.test(n_jobs=0)


class Lazy:
    def __init__(self, work):
        self.work = work

    @cached_property
    def value(self):
        return self.work()


def test_two_objects_work_out_a_cached_property_at_the_same_time():
    together = threading.Barrier(2, timeout=30)
    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(lambda _: Lazy(together.wait).value, range(2))) == {0, 1}


def test_threads_that_share_an_object_work_out_its_property_once():
    calls = []
    shared = Lazy(lambda: calls.append(time.sleep(0.05)) or object())
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: shared.value, range(4)))) == len(calls) == 1


def test_a_property_that_failed_is_tried_again():
    divisors = [2, 0]
    lazy = Lazy(lambda: 1 / divisors.pop())
    with pytest.raises(ZeroDivisionError):
        _ = lazy.value
    assert lazy.value == lazy.value == 0.5


@pytest.mark.parametrize("levels", [1, 2, 5000, 10**15])
def test_a_long_column_sorted_in_halves_has_numpys_distinct_values(levels):
    x = np.random.default_rng(0).integers(0, levels, (250_000, 2)).astype(float)[:, 0]
    assert np.array_equal(sorted_distinct(x), np.unique(x))


@pytest.mark.parametrize(("limit", "threads"), [(4, 2), (3, 1), (1, 1)])
def test_two_tasks_overlap_only_if_every_core_is_allowed(monkeypatch, limit, threads):
    allow(monkeypatch, limit)
    together = threading.Barrier(threads, timeout=30)

    def meet():
        together.wait()
        return threading.get_ident()

    with parallel.overlapping() as tasks:
        other = tasks.start(meet)
        assert len({meet(), other()}) == threads
    with pytest.raises(ZeroDivisionError), parallel.overlapping() as tasks:
        tasks.start(lambda: 1 / 0)()


@pytest.mark.parametrize("family", ["gaussian", "tweedie"])
def test_a_summary_is_the_same_when_its_parts_overlap(monkeypatch, family):
    data = datasets.geoadditive(600)
    formula = "y ~ s(x1) + bps(lon, lat, n_triangles=300)"
    saved = pickle.dumps(gam(formula, data, family))
    monkeypatch.setattr(covariances, "FORMED_UP_TO", 0)
    texts = []
    for limit in (1, 4):
        allow(monkeypatch, limit)
        fit = pickle.loads(saved)
        assert summary._gains_from_overlap(fit._model)
        texts.append(str(fit.summary()))
    assert texts[0] == texts[1]
