"""Boundaries from tables that have latitude before longitude."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
import shapely
from numpy.testing import assert_array_equal

from geogam import GeogamWarning, gam, triangulate
from geogam.mesh.axis_order import mesh_to_suit, region_to_suit
from geogam.mesh.generate import Region

RING = pd.DataFrame({"Latitude": [50, 50, 51, 51.5], "Longitude": [-4, -1, -1, -4.0]})
LAT, LON = np.random.default_rng(0).uniform([50, -4], [51, -1], (60, 2)).T


@pytest.mark.parametrize("form", ["frame", "list", "records", "file"])
@pytest.mark.parametrize(
    ("axes", "follows_table"),
    [("lat lon", True), ("lon lat", False), ("a b", True), ("a b", False), ("Y X", True)],
)
def test_the_mesh_is_turned_to_suit_a_model(form, axes, follows_table, tmp_path):
    RING.to_csv(path := tmp_path / "ring.csv")
    ring = {"frame": RING, "list": [RING], "records": RING.to_dict("records"), "file": path}[form]
    step, axes = 1 if follows_table else -1, axes.split()
    sites, expected = (LAT, LON)[::step], triangulate(RING.to_numpy()[:, ::step], 20)
    for mesh in (
        mesh_to_suit(pickle.loads(pickle.dumps(triangulate(ring, 20))), axes, *sites),
        region_to_suit(Region.read(ring, None, axes), axes, *sites).even_mesh(20),
    ):
        assert_array_equal(mesh.vertices, expected.vertices)
        assert_array_equal(mesh.triangles, expected.triangles)
        assert not mesh.contains(*sites[::-1]).any()


@pytest.mark.parametrize("axes", ["lat, lon", "a, b"])
@pytest.mark.parametrize("option", ["tri=T", "boundary=B"])
def test_a_model_in_the_tables_order_fits_as_with_an_array(axes, option):
    data = {"lat": LAT, "lon": LON, "a": LAT, "b": LON, "z": np.sin(9 * LAT) + LON}
    ours, expected = (
        gam(
            f"z ~ bps({axes}, {option}, degrees=False)",
            data,
            scope={"B": ring, "T": triangulate(ring, 20)},
        )
        for ring in (RING, RING.to_numpy())
    )
    assert_array_equal(ours.fitted, expected.fitted)


def test_an_order_that_neither_names_nor_sites_settle_gets_a_warning():
    x, y = np.random.default_rng(0).random((2, 50))
    square = triangulate({"y": [0, 0, 1, 1], "x": [0, 1, 1, 0]}, 10)
    assert mesh_to_suit(square, ["a", "b"], x, y).contains(x, y).all()
    oblong = triangulate({"y": [0, 0, 1, 1], "x": [0, 0.8, 0.8, 0]}, 10)
    with pytest.warns(GeogamWarning, match="a was taken to be longitude, or x"):
        assert mesh_to_suit(oblong, ["a", "b"], x, y).outline.bounds == (0, 0, 0.8, 1)


def test_points_are_located_by_their_names():
    mesh, sites = triangulate(RING, 20), pd.DataFrame({"lat": LAT, "lon": LON})
    expected = mesh.locate(LON, LAT)
    assert expected.min() >= 0
    for points in (
        [sites],
        [sites[["lon", "lat"]]],
        [sites.assign(depth=1)],
        [polars.from_pandas(sites)],
        [sites.lat, sites.lon],
        [sites.lon, sites.lat],
        [shapely.points(LON, LAT)],
    ):
        assert_array_equal(mesh.locate(*points), expected)
    with pytest.warns(GeogamWarning, match="seem to have latitude, or y, first"):
        assert not mesh.contains(LAT, LON).any()
    assert triangulate(RING.to_numpy(), 20).contains(LAT, LON).all()
