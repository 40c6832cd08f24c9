"""Spline spaces: dimension, smoothness, energy and order of approximation."""

import numpy as np
import patsy
import pytest
import shapely
from numpy.testing import assert_allclose

from geogam import Triangulation, gam, triangulate
from geogam.mesh import bernstein
from geogam.mesh.spaces import bernstein_space, clough_tocher_space
from geogam.mesh.triangulation import shared_sides
from geogam.smooths import REGISTRY
from geogam.smooths.surface import Surface
from tests import shared_data


def space_on(mesh, d, r):
    return clough_tocher_space(mesh) if d is None else bernstein_space(mesh, d, r)


def coefficients_of(space, function, count=3000):
    x, y = np.random.default_rng(0).random((2, count))
    return np.linalg.lstsq(Surface(space).basis(x, y), function(x, y))[0]


@pytest.fixture(scope="module")
def square():
    return triangulate(shapely.box(0, 0, 1, 1), 14)


@shared_data.needed
@pytest.mark.parametrize(
    ("name", "dimensions"),
    [
        ("hs_gsvcm1", [54, 182, 669, 206]),
        ("hs_gsvcm2", [78, 336, 1401, 442]),
        ("florida", [65, 301, 1295, 411]),
    ],
)
def test_dimensions_are_the_authors(name, dimensions):
    mesh = shared_data.mesh(name)
    assert [
        bernstein_space(mesh, d, r).dimension for d, r in [(2, 1), (3, 1), (5, 1), (2, 0)]
    ] == dimensions


def test_dimensions_follow_the_closed_forms():
    grid = regular_mesh(3)
    square = Triangulation(
        grid.vertices + np.random.default_rng(0).normal(0, 0.02, (16, 2)), grid.triangles
    )
    vertices, inner_edges = len(square.vertices), len(shared_sides(square))
    edges = 3 * len(square.triangles) - inner_edges
    inner_vertices = vertices - (edges - inner_edges)
    assert clough_tocher_space(square).dimension == 3 * vertices
    assert bernstein_space(square, 2, 0).dimension == vertices + edges
    assert (
        bernstein_space(square, 5, 1).dimension == 21 + 10 * inner_edges - 18 * inner_vertices
    )  # Morgan & Scott


@pytest.mark.parametrize(("d", "r"), [(None, 1), (2, 0), (2, 1), (3, 1), (5, 1), (5, 2), (7, 3)])
def test_pieces_join_with_exactly_r_derivatives(square, d, r):
    space = space_on(square, d, r)
    coef = np.random.default_rng(1).normal(size=space.dimension)
    raw = coef if space.mix is None else space.mix @ coef
    points, numbers = np.unique(space.corners.reshape(-1, 2), axis=0, return_inverse=True)
    cells = Triangulation(points, numbers.reshape(-1, 3))
    steps, jumps = np.linspace(-0.1, 0.1, space.degree + 1), []
    for near, far in shared_sides(cells):
        start, end = space.corners[near // 3][[(near + 1) % 3, (near + 2) % 3]]
        line = 0.37 * start + 0.63 * end + steps[:, None] * ((end - start) @ [[0.3, 1], [-1, 0.3]])
        pair = np.array([near, far]) // 3
        corners = space.corners[pair]
        shares = bernstein.barycentric(corners[:, 0], bernstein.gradients(corners), *line.T)
        local = bernstein.polynomials(space.degree, shares)
        local = local if space.weights is None else space.weights[pair] @ local
        values = np.einsum("tq,tqb->tb", raw[space.table[pair]], local)
        jumps.append(np.polynomial.polynomial.polyfit(steps, values[0] - values[1], space.degree))
    largest = np.abs(jumps).max(axis=0)
    assert largest[: r + 1].max() < 1e-7 and largest[r + 1] > 1e-2


@pytest.mark.parametrize(
    ("d", "r", "function", "energy"),
    [
        (None, 1, lambda x, y: 3 * x * x - x * y + 2 * y * y + x, 36 + 2 + 16),
        (2, 1, lambda x, y: x * y + y, 2),
        (2, 0, lambda x, y: x * x, 4),
        (3, 1, lambda x, y: x**3 + x * y * y, 12 + 8 / 3 + 4 / 3),
        (5, 2, lambda x, y: x**5, 400 / 7),
    ],
)
def test_energy_of_polynomials_is_exact(square, d, r, function, energy):
    space = space_on(square, d, r)
    coef = coefficients_of(space, function)
    assert_allclose(coef @ space.energy @ coef, energy, rtol=1e-8)
    assert np.abs(space.energy @ space.flat).max() < 1e-7


def regular_mesh(count):
    index = np.arange((count + 1) ** 2).reshape(count + 1, -1)
    a, b, c, d = (
        part.ravel() for part in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    return Triangulation(np.argwhere(index >= 0) / count, np.r_[np.c_[a, b, c], np.c_[a, c, d]])


@pytest.mark.parametrize(("d", "r", "order"), [(None, 1, 3), (1, 0, 2), (2, 0, 3), (5, 1, 6)])
def test_order_of_convergence(d, r, order):
    x, y = np.random.default_rng(0).random((2, 8000))
    z, errors = np.sin(2 * x + y) * np.exp(y), []
    for count in (3, 6):
        fit = gam(
            "z ~ bps(x, y, tri=T, d=d, r=r, fx=TRUE)",
            scope={"x": x, "y": y, "z": z, "T": regular_mesh(count), "d": d, "r": d and r},
        )
        errors.append(np.sqrt(np.mean(fit.residuals("response") ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.45)


@pytest.mark.parametrize("basis", ["cr", "cc"])
def test_cubic_bases_are_patsys(basis):
    x = np.random.default_rng(0).gamma(3, size=200)
    theirs = getattr(patsy, basis)(x, df=7 if basis == "cr" else 6)
    assert_allclose(REGISTRY[basis].build(x, k=7).basis(x), theirs, atol=1e-12)


def test_tensor_product_spans_patsys(data):
    matrix = patsy.dmatrix("te(cr(x, df=4), cr(z, df=5)) - 1", data)
    expected = matrix @ np.linalg.lstsq(matrix, data.joint)[0]
    assert_allclose(gam("joint ~ te(x, z, k=c(4, 5), fx=TRUE)", data).fitted, expected, atol=1e-9)


def test_quantile_splines_follow_the_knot_rule(data):
    # min(floor(2 * 300^(1/8)), floor(300 / 8)) + 1 = 5 interior knots
    matrix = patsy.dmatrix("bs(x, df=8) + bs(z, df=8)", data)
    fit = gam("normal ~ s(x, bs='quantile') + s(z, bs='quantile')", data)
    assert_allclose(fit.fitted, matrix @ np.linalg.lstsq(matrix, data.normal)[0], atol=1e-9)
    assert_allclose(fit.edf, 8)
