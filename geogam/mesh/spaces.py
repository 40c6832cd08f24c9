"""Spline spaces on a triangulation: the local C1 cubics, and the papers' S_d^r."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import scipy
from scipy import linalg, sparse

from geogam.errors import GeogamError
from geogam.mesh import bernstein
from geogam.mesh.triangulation import (
    Triangulation,
    chart_of,
    flat_corners,
    linked_groups,
    pieces,
    require_whole,
    shared_sides,
)
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix, chunks
from geogam.utils.caching import cached_property
from geogam.utils.parallel import in_threads

MAX_DENSE_ENTRIES = 150_000_000
_MULTIPLICITIES = ([1], [1, 1], [1, 2, 1])
"""The energies of order 0, 1 and 2 are ∫f², ∫f_x² + f_y² and ∫f_xx² + 2f_xy² + f_yy²."""


@stored("spline space")
@dataclass(eq=False)
class SplineSpace:
    """Piecewise polynomials of one degree, described cell by cell.

    On a cell, the local functions numbered `table[cell]` are non-zero. They are the cell's
    Bernstein polynomials combined by `weights[cell]`, or those polynomials themselves. `mix`, if
    present, has orthonormal columns that combine the local functions into the space's basis.
    """

    mesh: Triangulation
    degree: int
    corners: Array  # (cells, 3, 2): the mesh's triangles in its plane, or three thirds of each
    table: Array  # (cells, q)
    weights: Array | None  # (cells, q, Bernstein polynomials)
    mix: Array | None  # (local functions, dimension)
    flat: Array  # (dimension, r): the functions with no energy, the constant first

    @property
    def dimension(self) -> int:
        return len(self.flat)

    @cached_property
    def triangle_table(self) -> Array:
        """The local functions of each triangle, which its cells share."""
        return self.table[:: len(self.table) // len(self.mesh.triangles)].copy()

    @cached_property
    def _frames(self) -> tuple[Array, Array]:
        """Each triangle's first corner, and the gradients of its barycentric coordinates."""
        corners = flat_corners(self.mesh)
        return corners[:, 0], bernstein.gradients(corners)

    def values(self, triangles: Array, x: Array, y: Array) -> Array:
        """The local functions at (t, B) points in t triangles: (t, q, B)."""
        (origins, slopes), (x, y) = self._frames, chart_of(self.mesh).flattened(x, y)
        a, b, c = bernstein.barycentric(origins[triangles], slopes[triangles], x, y)
        if self.weights is None:
            return bernstein.polynomials(self.degree, (a, b, c))
        # A point is in the third that faces the corner whose coordinate is least.
        least = np.minimum(np.minimum(a, b), c)
        first = a == least
        second = (b == least) & ~first
        start, end = (
            np.where(first, p, np.where(second, q, r)) for p, q, r in ((b, c, a), (c, a, b))
        )
        values = bernstein.polynomials(self.degree, (3 * least, start - least, end - least))
        result = self.weights[3 * triangles + 2] @ values
        for third, inside in enumerate((first, second)):
            np.copyto(result, self.weights[3 * triangles + third] @ values, where=inside[:, None])
        return result

    def _from_roots(self, order: int, function: Callable[[Array], Array]) -> list[Array]:
        """A function of the local functions' `bernstein.derivative_roots`, for some triangles at a
        time.

        Where the plane is the ground stretched k times, a derivative of order m on the ground is
        kᵐ times the plane's, and an area 1/k² times. So the root gets the factor kᵐ⁻¹.
        """
        count = len(self.mesh.triangles)
        stretch = chart_of(self.mesh).stretch(self.corners.mean(axis=1))
        each = len(self.corners) // count

        def work(part: slice) -> Array:
            cells = slice(each * part.start, each * part.stop)
            roots = bernstein.derivative_roots(self.degree, self.corners[cells], order)
            roots *= stretch[cells, None, None] ** (order - 1)
            if self.weights is not None:
                roots = roots @ self.weights[cells].transpose(0, 2, 1)
            return function(
                roots.reshape(order + 1, part.stop - part.start, -1, self.table.shape[1])
            )

        return list(in_threads(work, list(chunks(count, 500))))

    def energy_root(self, order: int) -> Matrix:
        """R, with equally many rows for each triangle, such that |R c|² is the energy of an order.

        c holds the coefficients of the local functions.
        """
        weights = np.sqrt(_MULTIPLICITIES[order])[:, None, None, None]

        def triangular(own: Array) -> Array:
            return np.asarray(np.linalg.qr(np.concatenate(weights * own, axis=1), mode="r"))

        roots = np.concatenate(self._from_roots(order, triangular))
        count, rows, width = roots.shape
        columns = np.broadcast_to(self.triangle_table[:, None, :], roots.shape)
        return sparse.csr_array(
            (roots.ravel(), columns.ravel(), np.arange(count * rows + 1) * width),
            shape=(count * rows, self.table.max() + 1),
        )

    def _assembled(self, elements: Array) -> Matrix:
        """Add up the triangles' (q, q) matrices, as a form in the space's coefficients."""
        table = self.triangle_table.astype(np.int32)
        rows, columns = np.broadcast_arrays(table[:, :, None], table[:, None, :])
        local = sparse.csr_array((elements.ravel(), (rows.ravel(), columns.ravel())))
        return local if self.mix is None else self.mix.T @ (local @ self.mix)

    def energy_of(self, order: int, weights: Array | None = None) -> Matrix:
        """The energy of an order as a quadratic form, with each triangle's share weighted."""
        multiples = np.array(_MULTIPLICITIES[order])[:, None, None, None]
        elements = np.concatenate(
            self._from_roots(order, lambda roots: ((multiples * roots).mT @ roots).sum(axis=0))
        )
        return self._assembled(elements if weights is None else elements * weights[:, None, None])

    def energy_terms(self, order: int) -> list[Matrix]:
        """∫ f_a f_b for each pair a <= b of the derivatives of an order, doubled where a < b."""
        pairs = list(combinations_with_replacement(range(order + 1), 2))
        products = np.hstack(
            self._from_roots(order, lambda r: np.array([r[a].mT @ r[b] for a, b in pairs]))
        )
        return [
            self._assembled(own if a == b else own + own.mT) for (a, b), own in zip(pairs, products)
        ]

    @cached_property
    def energy(self) -> Matrix:
        """The thin-plate energy."""
        return self.energy_of(2)


def _merged_points(mesh: Triangulation, degree: int) -> Array:
    """Number the triangles' domain points, with those on a shared edge merged."""
    count = len(bernstein.exponents(degree))
    along = np.array([(0, degree - k, k) for k in range(degree + 1)])
    left, right = shared_sides(mesh).T
    labels = linked_groups(
        len(mesh.triangles) * count,
        left[:, None] // 3 * count + _seen_from(left, degree, along),
        right[:, None] // 3 * count + _seen_from(right, degree, along[::-1]),
    )
    return labels.reshape(-1, count).astype(np.int64)


def _seen_from(sides: Array, degree: int, powers: Array) -> Array:
    """Local numbers of exponent triples that start at the corner facing each side."""
    turned = np.stack([np.roll(powers, corner, axis=-1) for corner in range(3)])
    return bernstein.numbers(degree, turned)[sides % 3]


def _planes(values: Array, piece: Array) -> Array:
    """The functions 1, x and y on each piece, from their (size, 3) coefficients on all pieces."""
    member = piece[:, None] == np.arange(piece.max() + 1)
    constants = member * values[:, :1]
    slopes = [
        member * values[:, [axis]] - constants * (values[:, axis] @ constants / constants.sum(0))
        for axis in (1, 2)
    ]
    unit = [slope / np.abs(slope).max(axis=0) for slope in slopes]
    return np.hstack([values[:, :1], constants[:, 1:], *unit])


@stored("cubic space", unsaved=["degree", "corners", "table", "weights", "mix", "flat"])
class CubicSpace(SplineSpace):
    """The default space. A file keeps only its mesh, so its basis must never change."""

    def after_loading(self) -> None:
        require_whole(self.mesh)
        with np.errstate(all="ignore"):
            vars(self).update(vars(clough_tocher_space(self.mesh)))


def clough_tocher_space(mesh: Triangulation) -> SplineSpace:
    """Reduced Hsieh-Clough-Tocher C1 cubics: a value and a gradient at each vertex.

    Each triangle is split in three at its centroid, and the derivative normal to each outer edge
    is linear along it. Gradients are scaled by the local edge length, so they carry no units.
    """
    corners = flat_corners(mesh)
    node = _merged_points(mesh, 1)
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
    length = np.bincount(node.ravel(), edges.repeat(3)) / np.bincount(node.ravel())
    centroid = corners.mean(axis=1)

    def tangent(i: int, towards: Array) -> Array:
        """The tangent plane of corner i, a third of the way to a point, in the 9 coefficients."""
        row = np.zeros((len(corners), 9))
        row[:, 3 * i] = 1
        row[:, 3 * i + 1 : 3 * i + 3] = (towards - corners[:, i]) / (3 * length[node[:, i], None])
        return row

    spokes = [tangent(i, centroid) for i in range(3)]
    rims, middles = [], []
    for i, j in ((1, 2), (2, 0), (0, 1)):
        start, end = corners[:, i], corners[:, j]
        rim = [tangent(i, start), tangent(i, end), tangent(j, start), tangent(j, end)]
        foot = ((centroid - start) * (end - start)).sum(axis=1) / ((end - start) ** 2).sum(axis=1)
        below = [(1 - foot[:, None]) * a + foot[:, None] * b for a, b in zip(rim, rim[1:])]
        rims.append(rim)
        middles.append(below[1] + (spokes[i] - below[0] + spokes[j] - below[2]) / 2)
    inner = [(spokes[i] + middles[(i + 1) % 3] + middles[(i + 2) % 3]) / 3 for i in range(3)]
    centre = (inner[0] + inner[1] + inner[2]) / 3
    weights, thirds = np.empty((len(corners), 3, 9, 10)), []
    for third, (i, j) in enumerate(((1, 2), (2, 0), (0, 1))):
        net = [centre, inner[i], inner[j], spokes[i], middles[third], spokes[j], *rims[third]]
        for part in chunks(len(corners), 500):  # which stays in the cache
            np.stack([own[part] for own in net], axis=2, out=weights[part, third])
        thirds.append(np.stack([centroid, corners[:, i], corners[:, j]], axis=1))

    linear = np.zeros((len(length), 3, 3))
    linear[:, 0, 0] = 1
    linear[node, 0, 1:] = corners - centroid.mean(axis=0)
    linear[:, 1, 1] = linear[:, 2, 2] = length
    piece = np.empty(len(length), dtype=int)
    piece[node] = pieces(mesh)[:, None]
    return CubicSpace(
        mesh=mesh,
        degree=3,
        corners=np.stack(thirds, axis=1).reshape(-1, 3, 2),
        table=(3 * node[:, :, None] + np.arange(3)).reshape(-1, 9).repeat(3, axis=0),
        weights=weights.reshape(-1, 9, 10),
        mix=None,
        flat=_planes(linear.reshape(-1, 3), piece.repeat(3)),
    )


def bernstein_space(mesh: Triangulation, degree: int, smoothness: int) -> SplineSpace:
    """S_d^r: all piecewise polynomials of degree d with r continuous derivatives."""
    corners = flat_corners(mesh)
    table = _merged_points(mesh, degree)
    size = table.max() + 1
    shares = np.array(bernstein.exponents(degree)) / degree
    if smoothness == 0:
        # With no smoothness across edges, every continuous piecewise plane is free of energy.
        node = _merged_points(mesh, 1)
        _require_room(size, size)
        flat = np.zeros((size, node.max() + 1))
        flat[table[:, :, None], node[:, None, :]] = shares
        flat[:, 0] = 1
        return SplineSpace(mesh, degree, corners, table, None, None, flat)
    linear, piece = np.ones((size, 3)), np.empty(size, dtype=int)
    linear[table, 1:] = shares @ (corners - corners.mean(axis=(0, 1)))
    piece[table] = pieces(mesh)[:, None]
    mix = _null_space(_smoothness_conditions(mesh, table, degree, smoothness))
    return SplineSpace(mesh, degree, corners, table, None, mix, mix.T @ _planes(linear, piece))


def _smoothness_conditions(mesh: Triangulation, table: Array, degree: int, order: int) -> Matrix:
    """H, with unit rows, such that H c = 0 joins the pieces C^r (Lai & Schumaker, Theorem 2.28)."""
    corners = flat_corners(mesh)
    near, far = shared_sides(mesh).T
    turned = corners[near[:, None] // 3, (near[:, None] + np.arange(3)) % 3]
    apex = corners[far // 3, far % 3]
    beyond = bernstein.barycentric(
        turned[:, 0], bernstein.gradients(turned), apex[:, :1], apex[:, 1:]
    )
    blocks = []
    for depth in range(1, order + 1):
        values = np.hstack([bernstein.polynomials(depth, beyond)[..., 0], -np.ones((len(far), 1))])
        values /= np.linalg.norm(values, axis=1, keepdims=True)
        for j in range(degree - depth + 1):
            k = degree - depth - j
            own = _seen_from(near, degree, np.array(bernstein.exponents(depth)) + (0, j, k))
            other = _seen_from(far, degree, np.array([(depth, k, j)]))
            columns = np.hstack([table[near[:, None] // 3, own], table[far[:, None] // 3, other]])
            starts = np.arange(len(far) + 1) * values.shape[1]
            shape = (len(far), table.max() + 1)
            blocks.append(sparse.csr_array((values.ravel(), columns.ravel(), starts), shape))
    return sparse.vstack(blocks, format="csr")


def _require_room(rows: int, columns: int) -> None:
    if rows * columns > MAX_DENSE_ENTRIES:
        raise GeogamError(
            f"This degree and mesh need a {rows:,} x {columns:,} matrix; the limit is "
            f"{MAX_DENSE_ENTRIES:,} entries. Lower d, coarsen the mesh, or leave out d and r."
        )


def _null_space(conditions: Matrix) -> Array:
    """An orthonormal basis of {c: H c = 0}, by block inverse iteration on H'H."""
    count, size = conditions.shape
    _require_room(size, size - count)
    shift = 1e-12
    normal = sparse.csc_array(conditions.T @ conditions + shift * sparse.eye_array(size))
    solver = scipy.sparse.linalg.splu(normal, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    random = np.random.default_rng(0)
    # shift (H'H + shift)^-1 is nearly the projector onto the null space; its trace is the size.
    probes = random.choice([-1.0, 1.0], (size, 32))
    estimate = shift * (probes * solver.solve(probes)).sum() / 32
    width = int(estimate + np.sqrt(estimate) + 10)
    while True:
        width = min(width, size)
        _require_room(size, width)
        block = random.standard_normal((size, width))
        for _ in range(2):
            block = linalg.qr(solver.solve(block), mode="economic", check_finite=False)[0]
        image = conditions @ block
        squares, directions = linalg.eigh(image.T @ image, driver="evd", check_finite=False)
        null = squares < 1e-14
        if not null.all() or width == size:
            return block @ directions[:, null]
        width *= 2
