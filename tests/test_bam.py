"""bam() from frames, files and a Dask cluster."""

import dask.dataframe
import numpy as np
import pandas as pd
import polars
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, bam, datasets, gam, load
from geogam.fitting import streaming
from geogam.tables import sources

FORMULA = (
    "y ~ s(x1, bs='cr', knots=c(0, .2, .5, .8, 1)) + group + bps(lon, lat, tri=T) + offset(x3)"
)


@pytest.fixture(scope="module")
def table():
    """One level appears only in the last rows, and one row is incomplete."""
    data = datasets.geoadditive(1500, "negbin").round(6)
    data["group"] = np.r_[np.tile(["a", "b"], 747), ["é late"] * 6]
    data.loc[700, "x1"] = np.nan
    return data[["y", "x1", "x2", "x3", "lon", "lat", "group"]]


@pytest.fixture(scope="module")
def options(shoe):
    return {"family": "poisson", "scope": {"T": shoe}}


@pytest.fixture(scope="module")
def reference(table, options):
    return gam(FORMULA, table, **options)


def assert_same(fit, reference, table):
    assert_allclose(
        fit.predict(table, "link", se=True), reference.predict(table, "link", se=True), atol=1e-6
    )
    assert_allclose(fit.predict(table, "terms"), reference.predict(table, "terms"), atol=1e-6)
    assert_allclose(
        [fit.nobs, fit.edf_total, fit.deviance, fit.aic],
        [reference.nobs, reference.edf_total, reference.deviance, reference.aic],
        rtol=1e-6,
    )
    assert_allclose(fit.fitted, reference.fitted, atol=1e-6)


@pytest.mark.parametrize("source", ["pandas", "polars", "csv", "parquet"])
def test_bam_equals_gam(table, options, reference, tmp_path, source):
    data = {"pandas": table, "polars": polars.from_pandas(table)}.get(
        source, tmp_path / f"data.{source}"
    )
    table.to_csv(tmp_path / "data.csv", index=False)
    table.to_parquet(tmp_path / "data.parquet")
    fit = bam(FORMULA, data, block_size=500, **options)
    assert_same(fit, reference, table)
    assert_allclose(fit.coef, reference.coef, atol=1e-6)
    assert str(fit.summary()) == str(reference.summary())


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("normal ~ s(x) + te(z, u) + poly(v, 2)", "gaussian", "GCV"),
        ("over ~ s(x, k=5)", "negbin", "REML"),
        ("skewed ~ s(x, by=f) + f + s(g, bs='re')", "gamma", "ML"),
    ],
)
def test_other_terms_families_and_methods(data, formula, family, method):
    assert_same(
        bam(formula, data, family, method, "w", block_size=110),
        gam(formula, data, family, method, "w"),
        data,
    )


def test_only_a_sample_is_kept_but_every_row_is_fitted(
    table, options, reference, monkeypatch, tmp_path
):
    monkeypatch.setattr(streaming, "SAMPLE_ROWS", 100)
    far = pd.concat([table, table[:2].assign(lon=9.0)], ignore_index=True)
    with pytest.warns(GeogamWarning, match="2 of 1,502 rows lie outside"):
        fit = bam(FORMULA, far, block_size=600, **options)
    assert (
        len(fit._model.observations.y) < 400
        and "1 of 1,502 rows were dropped for missing values." in fit.notes
    )
    assert_allclose(fit.residuals(), reference.residuals(), atol=1e-6)
    assert_allclose(fit.predict(se=True), reference.predict(se=True), rtol=1e-5)
    assert_allclose(fit.draws(n=3), fit.draws(far.loc[fit.fitted.index], n=3))
    assert fit.simulate(2).index.equals(reference.fitted.index)
    with pytest.raises(GeogamError, match="kept only a sample. Pass the rows"):
        fit.total()
    fit.save(tmp_path / "fit")
    assert str(load(tmp_path / "fit").summary()) == str(fit.summary())
    with pytest.raises(GeogamError, match="no longer has its data"):
        load(tmp_path / "fit").residuals()


@pytest.mark.parametrize(
    ("prefix", "written"),
    [
        ("", {"encoding": "utf-8-sig"}),
        ("", {"encoding": "utf-16", "sep": "\t", "lineterminator": "\r\n"}),
        ("", {"sep": ";", "decimal": ","}),
        ("", {"decimal": ","}),
        ("", {"index": True}),
        ("Crashes by block, 2014\n\n", {}),
        ("Crashes;;;;;;\n;;;;;;\n", {"sep": ";"}),
        ("sep=;\n", {"sep": ";"}),
    ],
)
def test_files_as_people_save_them(table, tmp_path, prefix, written):
    written = {"index": False, **written}
    encoding, path = written.pop("encoding", "utf-8"), tmp_path / "data.csv"
    path.write_bytes((prefix + table.to_csv(**written) + "\n").encode(encoding))
    pd.testing.assert_series_equal(
        bam("y ~ x1 + group", path).coef, gam("y ~ x1 + group", table).coef
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "y,x\n1,2\n2,café\n3,4\n4,5\n5,1\n6,3\n".encode("cp1252"),
            "x is numeric except for 'café'",
        ),
        (b"y;x\n1;1,200\n2;3,450\n3;7\n", "decimals or thousands"),
        (b"y;x\n1,5;1.25\n2;3\n3;7\n", "both as '1,5' and as '1.25'"),
        (
            b"y,x\n" + b"".join(b"%d,%d\n" % (i, i * i) for i in range(30)) + b"3,n/a\n",
            "x is numeric except for 'n/a'",
        ),
        (b"y,x\n1,2\n2,3\n3,4,5\n4,1\n", "row 3 .* more fields"),
        (b"y,x,x\n1,2,3\n", "two columns named 'x'"),
        (b"y,xx\n1,2\n2,5\n", "Did you mean 'xx'"),
        (b"y,x\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_ambiguous_files_are_refused(tmp_path, content, message):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(GeogamError, match=message):
        bam("y ~ x", tmp_path / "data.csv", block_size=10)


def test_labels_that_look_like_numbers_in_early_blocks(data, tmp_path):
    data["f"] = np.r_[np.tile(["1", "2"], 100), np.tile(["1", "x"], 50)]
    data.to_csv(tmp_path / "data.csv", index=False)
    pd.testing.assert_series_equal(
        bam("normal ~ f", tmp_path / "data.csv", block_size=100).coef, gam("normal ~ f", data).coef
    )


def test_a_cluster_that_loses_a_worker_mid_fit(table, options, monkeypatch):
    formula = FORMULA.replace("tri=T", "tri=T, sp=c(1, 1)")  # which takes fewer passes
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        frame, fold, passes = (
            dask.dataframe.from_pandas(table, npartitions=3).persist(),
            sources.DaskSource.fold,
            [],
        )
        workers = [worker.process.process for worker in cluster.workers.values()]

        def fold_and_lose_a_worker(*arguments):
            passes.append(set(client.nthreads()))
            if len(passes) == 6:
                workers[0].kill()
            return fold(*arguments)

        monkeypatch.setattr(sources.DaskSource, "fold", fold_and_lose_a_worker)
        monkeypatch.setattr(
            streaming._Reader, "read", lambda *_: pytest.fail("a block came to the client")
        )
        fit = bam(formula, frame, **options)
        assert len(passes[0]) == 2 and passes[0] != passes[-1] and not workers[0].is_alive()
    assert_same(fit, gam(formula, table, **options), table)
