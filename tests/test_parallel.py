"""How many threads and processes are used."""

import threading

import joblib
import pytest
from threadpoolctl import ThreadpoolController

from geogam import GeogamError, gam
from geogam.utils import parallel


@pytest.mark.parametrize(("variable", "expected"), [(None, 3), ("2", 2), ("1", 1)])
def test_threads_where_no_blas_is_found(monkeypatch, variable, expected):
    blas = parallel._Blas()
    blas.controller = ThreadpoolController().select(user_api="none at all")
    monkeypatch.setattr(parallel, "_blas", lambda: blas)
    monkeypatch.setattr(parallel, "cpu_count", lambda: 3)
    for name in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if variable:
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
    together = threading.Barrier(expected, timeout=30)

    def meet(_):
        together.wait()
        return threading.get_ident()

    assert len(set(parallel.in_threads(meet, range(6)))) == expected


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
