"""Smooths whose penalty varies from place to place (Ruppert, Wand & Carroll 2003, ch. 17)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation, chart_of, flat_corners, shared_sides
from geogam.smooths.base import Options, Smoother, Trial, built_in
from geogam.smooths.building import basis_size
from geogam.smooths.forms import BENDING, TENSION, Energy, Weighting
from geogam.smooths.piecewise import Curve, quantiles
from geogam.smooths.splines import b_splines, clamped, interior_knots
from geogam.smooths.surface import Surface
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, one_of, whole_number
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property
from geogam.utils.notes import note

_SEARCH_STEPS = ((10, 2), (20, 3), (40, 4), (80, 6), (120, 6))
SUBKNOTS = 8
"""The default for a surface."""
_SHRINK = 8.0
"""So the subknots' penalties are a priori within a factor of two of their common value."""


@built_in("ad")
@dataclass(eq=False)
class AdaptiveCurve(Curve):
    """A spline with k knots whose jumps in the top derivative are penalised by λ(κ).

    log λ is linear between m subknots. B-splines hold the same functions as the chapter's
    truncated powers, and are better conditioned.
    """

    jumps: Array
    places: Array
    loadings: Array

    outlier_limit = 1e6
    nests_in = ()

    @classmethod
    def build(
        cls,
        x: Array,
        *,
        k: int | None = None,
        m: int | None = None,
        degree: int = 2,
        knots: ArrayLike | None = None,
        search: str | None = None,
    ) -> Self:
        distinct, degree = np.unique(x), whole_number("degree", degree, 1, 3)
        if _wanted_search({"k": k, "m": m, "search": search}):
            k, m = _SEARCH_STEPS[0]
        basis_size(degree + 2, 0, degree + 2, len(distinct))
        k = min(40, len(distinct) // 2) if k is None else whole_number("k", k, 2, 500)
        unit = interior_knots(distinct, k, knots)
        m = whole_number("m", min(5, len(unit)) if m is None else m, 1, min(len(unit), 30))
        curves, powers = b_splines(clamped(unit, degree), degree, distinct[0], np.ptp(distinct))
        jumps = np.diff(curves.coefficients[0, 1:-1], axis=0)
        subknots = quantiles(unit, np.linspace(0, 1, m))
        loadings = np.column_stack([np.interp(unit, subknots, hat) for hat in np.eye(m)])
        places = (distinct[0] + np.ptp(distinct) * unit)[:, None]
        return cls(curves, jumps.T @ jumps, powers, jumps, places, loadings)

    def local_log_penalty(self, rho: Array) -> tuple[Array, Array]:
        return self.places, self.loadings @ rho[: self.loadings.shape[1]]

    def local_weights(self) -> tuple[int, float | None]:
        return self.loadings.shape[1], None

    def local_penalty(self) -> tuple[Matrix, Array]:
        return self.jumps, self.loadings

    @classmethod
    def tune(
        cls, columns: Sequence[Array], options: Options, fit: Callable[[Options], Trial]
    ) -> Options | None:
        """Choose (k, m) by GCV. The myopic search stops once a step gains under 2% (§17.3)."""
        search = _wanted_search(options)
        if search is None:
            return None
        distinct = len(np.unique(columns[0]))
        tried: list[tuple[float, int, int]] = []
        for k, m in _SEARCH_STEPS:
            if tried and k > distinct:
                break
            tried.append((fit({**options, "k": k, "m": m, "search": None}).gcv, k, m))
            if search == "myopic" and len(tried) > 1 and tried[-1][0] > 0.98 * tried[-2][0]:
                break
        _, k, m = min(tried)
        note(f"The {search} search chose k={k}, m={m} after {len(tried)} fits.")
        return {**options, "k": k, "m": m, "search": None}


def _wanted_search(options: Options) -> str | None:
    search = one_of("search", options.get("search"), (None, "myopic", "full"))
    sizes = [options.get("k"), options.get("m")]
    if "auto" in sizes:
        search = search or "myopic"
    if search and any(size not in (None, "auto") for size in sizes):
        raise GeogamError("A search chooses both k and m; leave them out.")
    return search


@stored("adaptive surface")
@dataclass(eq=False)
class AdaptiveSurface(Surface):
    """A `bps` surface whose energies on each triangle are weighted by λ(triangle).

    log λ is a weighted mean of its values at m spread subknots. The weights fall with distance
    through the domain, so the penalty does not leak across gaps either. The tension varies in
    proportion, and its parameter is its geometric mean over the triangles.
    """

    places: Array
    loadings: Array
    shrink: float
    """The prior precision of each subknot's log λ about their mean."""

    nests_in = ("st",)

    @classmethod
    def of(
        cls,
        parts: list[tuple[Smoother, list[Array]]],
        *,
        m: object = SUBKNOTS,
        shrink: object = None,
    ) -> Self:
        ((inner, _),) = parts
        assert isinstance(inner, Surface)
        if inner.space.degree < 2:
            raise GeogamError("ad() needs a curved surface. Leave out d=1.")
        if inner.anisotropy:
            raise GeogamError("ad() cannot be combined with anisotropy=True. Use one of the two.")
        mesh = inner.space.mesh
        m = whole_number("m", m, 1, min(30, len(mesh.triangles)))
        centres = flat_corners(mesh).mean(axis=1)
        if shrink is None:  # without tension the surface is the papers', in this too
            shrink = _SHRINK if inner.tension else 0.0
        loadings = _geodesic_weights(mesh, centres, m)
        shrink = number_between("shrink", shrink, -1e-300)
        places = np.column_stack(chart_of(mesh).lifted(*centres.T))
        return cls(inner.space, places, loadings, shrink, tension=inner.tension)

    def local_log_penalty(self, rho: Array) -> tuple[Array, Array]:
        return self.places, self.loadings @ rho[: self.loadings.shape[1]]

    def local_weights(self) -> tuple[int, float | None]:
        return self.loadings.shape[1], self.shrink**-0.5 if self.shrink else None

    def local_penalty(self) -> tuple[Matrix, Array]:
        root = self._bending_root
        return root, self.loadings.repeat(root.shape[0] // len(self.loadings), axis=0)

    @cached_property
    def _bending_root(self) -> Matrix:
        return self.space.energy_root(2)

    def _rooted(self, root: Matrix, loadings: Array, roles: list[str], sp: Array) -> Energy:
        """An energy from its root on the local functions, and one row of loadings a triangle."""
        rows = loadings.repeat(root.shape[0] // len(loadings), axis=0)
        root = root if self.mix is None else sparse.csr_array(root @ self.mix)
        return Energy([root], Weighting(rows, roles), sp, as_roots=True)

    def _derivative_energies(self) -> Energy:
        count = self.loadings.shape[1]
        roles, sp = [BENDING] * count, np.full(count, -1.0)
        energy = self._rooted(self._bending_root, self.loadings, roles, sp)
        if self.tension:
            root, ones = self.space.energy_root(1), np.ones((len(self.loadings), 1))
            energy = energy.plus(self._rooted(root, ones, [TENSION], np.array([self.tension])))
            departures = self.loadings - self.loadings.mean(axis=0)
            energy.weighting.loadings[-root.shape[0] :, :count] = departures.repeat(
                root.shape[0] // len(ones), axis=0
            )
        return energy

    def _mean_squares(self, role: str, areas: Array) -> Energy:
        root = self.space.energy_root(0)
        root.data /= np.sqrt(areas).repeat(len(root.data) // len(areas))
        return self._rooted(root, np.ones((len(areas), 1)), [role], np.full(1, -1.0))


def _geodesic_weights(mesh: Triangulation, centres: Array, count: int) -> Array:
    left, right = (shared_sides(mesh) // 3).T
    unit = (centres - centres.mean(axis=0)) / np.sqrt(mesh.area)
    steps = np.linalg.norm(unit[left] - unit[right], axis=1)
    graph = sparse.csr_matrix((steps, (left, right)), (len(centres), len(centres)))
    gap, paths = -np.linalg.norm(unit, axis=1), []
    for _ in range(count):
        paths.append(
            np.minimum(scipy.sparse.csgraph.dijkstra(graph, False, int(gap.round(8).argmax())), 1e3)
        )
        gap = np.min(paths, axis=0)
    reach = gap[gap < 1e3].max() + 1e-9
    weights = np.exp(-2 * (np.square(paths) - gap**2) / reach**2).T
    return weights / weights.sum(axis=1, keepdims=True)
