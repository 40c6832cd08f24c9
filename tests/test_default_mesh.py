"""The mesh that follows the data: grading, refinement, strays, notes, and points outside it."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, Triangulation, bam, cross_validate, datasets, gam
from geogam.mesh.generate import Region
from geogam.mesh.triangulation import triangle_areas
from geogam.smooths.meshing import DefaultMesh

SQUARE = shapely.box(0, 0, 1, 1)
BAY = SQUARE.difference(shapely.box(0.48, 0.2, 0.52, 1.1))


def waves(count, frequency=5, noise=0.2, seed=0):
    random = np.random.default_rng(seed)
    e, n = random.random((2, count))
    truth = np.sin(frequency * e) * np.cos(0.8 * frequency * n)
    return pd.DataFrame({"e": e, "n": n, "truth": truth, "y": random.normal(truth, noise)})


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([1e-4, 0.01, 0.2]), st.booleans())
def test_a_graded_mesh_is_sound_and_finest_among_the_sites(seed, spread, bounded):
    random = np.random.default_rng(seed)
    town = (random.uniform(0.1, 0.4, 2) + spread * random.normal(size=(400, 2))) % 0.47
    sites = np.vstack([town, random.random((40, 2)) * [0.47, 1]])
    region = Region.read(BAY, None) if bounded else Region.read(None, sites)
    mesh = DefaultMesh.start(region, 1, *sites.T).mesh
    Triangulation(mesh.vertices, mesh.triangles)  # checks the joins
    found = mesh.locate(*sites.T)
    assert found.min() >= 0 and np.bincount(found).max() < 25 and len(mesh.triangles) < 1500
    triangles = shapely.polygons(mesh.vertices[mesh.triangles[found]])
    assert shapely.dwithin(triangles, shapely.points(sites), 1e-6).all()
    assert np.median(triangle_areas(mesh)[found[:400]]) < 2 * spread**2
    assert mesh.outline.area == pytest.approx(BAY.area if bounded else mesh.area)


def test_the_mesh_is_refined_only_while_it_limits_the_fit():
    smooth, rough = waves(3000, 2), waves(3000, 40)
    fits = [gam("y ~ bps(e, n, boundary=SQUARE)", data) for data in (smooth, rough)]
    sizes = [len(fit.mesh().triangles) for fit in fits]
    assert sizes[0] < 300 and sizes[1] > 3000 and not fits[1].notes
    assert f"Mesh of bps(e,n): {sizes[0]} triangles" in str(fits[0].summary())
    fixed = gam("y ~ bps(e, n, boundary=SQUARE, n_triangles=100)", rough)
    assert len(fixed.mesh().triangles) < 120 and "Raise n_triangles" in fixed.notes[0]
    assert np.std(fits[1].fitted - rough.truth) < 0.5 * np.std(fixed.fitted - rough.truth)
    again = gam("y ~ bps(e, n, tri=T)", rough, scope={"T": fits[1].mesh()})
    assert_allclose(again.fitted, fits[1].fitted, atol=2e-3)


def test_detail_that_the_first_mesh_takes_for_noise_is_still_found():
    data = waves(6000, 70)
    assert np.std(gam("y ~ bps(e, n)", data).fitted - data.truth) < 0.15


def test_mostly_zero_data_limit_the_mesh_only_beside_a_dispersion():
    data = waves(2000, 25)
    data["y"] = np.random.default_rng(0).poisson(np.exp(4 * data.truth - 2.5))
    fits = [gam("y ~ bps(e, n)", data, family) for family in ("poisson", "quasipoisson")]
    free, limited = (len(fit.mesh().triangles) for fit in fits)
    assert free > 700 > limited > 500


def test_each_fold_chooses_its_own_mesh():
    data, formula = waves(600, 15), "y ~ bps(e, n, boundary=SQUARE)"
    result = cross_validate(formula, data, 3)
    for fold in range(3):
        fit = gam(formula, data[data.index % 3 != fold])
        assert len(fit.mesh().triangles) > 600
        assert_allclose(result.predictions[fold::3], fit.predict(data[fold::3]), atol=1e-8)


def test_bam_refines_as_gam_does():
    data, formula = waves(900, 15), "y ~ bps(e, n)"
    assert_allclose(bam(formula, data, block_size=400).fitted, gam(formula, data).fitted, atol=1e-5)


@pytest.mark.parametrize("term", ["bps(e, n)", "matern(e, n)"])
@pytest.mark.parametrize("distance", [30, 1000])
def test_distant_clusters_are_each_resolved(term, distance):
    data = waves(600)
    data[["e", "n"]] += distance * np.array([[0, 0], [1, 0.2], [0.4, 1]])[data.index % 3]
    fit = gam(f"y ~ {term}", data)
    table = fit.predict(se=True)
    assert fit.converged and np.std(table["fit"] - data.truth) < 0.1
    assert np.mean((table.lower < data.truth) & (data.truth < table.upper)) > 0.9


@pytest.mark.parametrize("term", ["bps(e, n)", "matern(e, n)"])
@pytest.mark.parametrize("distance", [10, 10_000])
def test_a_stray_site_is_named_and_does_not_spoil_the_rest(term, distance):
    data = waves(400).rename(lambda row: f"plot {row}")
    clean = np.std(gam(f"y ~ {term}", data).fitted - data.truth)
    data.loc["plot 7", "e"] = -distance
    with pytest.warns(GeogamWarning, match=rf"1 stray site.*index 'plot 7' at \(-{distance}, "):
        fit = gam(f"y ~ {term}", data)
    assert fit.nobs == 400 and np.std((fit.fitted - data.truth).drop("plot 7")) < 1.15 * clean


def test_a_site_too_far_to_mesh_is_named():
    data = waves(100)
    data.loc[7, ["e", "n"]] = 3e9, 1e9
    with pytest.raises(GeogamError, match=r"site \(3e\+09, 1e\+09\) is so far"):
        gam("y ~ bps(e, n)", data)


def test_small_bases_and_near_interpolation_get_notes():
    data = waves(200).eval("y = sin(20 * e) + (y - truth) / 2")
    assert "nearly interpolates" in gam("y ~ bps(e, n, n_triangles=3000)", data).notes[0]
    assert "Raise k" in gam("y ~ s(e)", data).notes[0]
    assert not gam("y ~ s(e, k=40)", data).notes + gam("y ~ s(e, fx=TRUE)", data).notes


@pytest.fixture(scope="module")
def by_the_bay():
    data = waves(400).query("abs(e - 0.5) > 0.02").assign(east=lambda table: table.e)
    return gam("y ~ I(e^3) + bps(e, n, boundary=BAY) + vc(east, bps(e, n, boundary=BAY))", data)


def test_rows_outside_are_counted_once_and_a_bay_is_not_taken_for_a_swap(by_the_bay):
    with pytest.warns(GeogamWarning, match="1 of 3 rows are outside.*outside='nearest'") as caught:
        fitted = by_the_bay.predict({"e": [0.47, 0.5, 0.53], "n": 0.8, "east": 0})
    assert fitted.isna().tolist() == [0, 1, 0]
    assert len(caught) == 1 and "swapped" not in str(caught[0].message)
    with pytest.warns(GeogamWarning, match="1 of 1 rows are outside"):
        by_the_bay.effect("bps(e,n)", [[0.5, 0.8]])


@pytest.mark.parametrize("kind", ["link", "terms"])
def test_nearest_moves_only_the_surfaces(by_the_bay, kind):
    new = pd.DataFrame(
        {"e": [0.49, 0.51, 1.2, 0.3, np.nan], "n": [0.8, 0.8, 1.1, 0.3, 0], "east": 0.4}
    )
    coast = new.assign(e=[0.48, 0.52, 1, 0.3, np.nan], n=[0.8, 0.8, 1, 0.3, 0])
    filled, expected = (
        by_the_bay.predict(new, kind, outside="nearest"),
        by_the_bay.predict(coast, kind),
    )
    trend = by_the_bay.coef.iloc[1] * (new.e**3 - coast.e**3)
    if kind == "terms":
        expected.iloc[:, 0] += trend
    assert_allclose(filled, expected if kind == "terms" else expected + trend, atol=1e-9)
    left_out = {"exclude": "vc(east,bps(e,n))", "se": True}
    assert by_the_bay.predict(new, outside="nearest", **left_out)[:4].notna().all(axis=None)


def test_nearest_reaches_a_clipped_coast_and_warns_of_other_units():
    boston = datasets.boston()
    fit = gam("log(value) ~ bps(lon, lat, boundary=boston.boundary, n_triangles=60)", boston.data)
    lon, lat = np.random.default_rng(0).uniform([-71.5, 42], [-70.6, 42.7], (500, 2)).T
    assert fit.predict({"lon": lon, "lat": lat}, outside="nearest").notna().all()
    with pytest.warns(GeogamWarning, match="500 of 500 rows are further.*swapped"):
        fit.predict({"lon": lat, "lat": lon}, outside="nearest")
    with pytest.raises(GeogamError, match="outside='near' is not available"):
        fit.predict(boston.data, outside="near")
