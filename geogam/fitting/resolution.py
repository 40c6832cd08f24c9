"""Whether a fit is limited by its bases: when to refine a default mesh, and what to note."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy
from scipy import sparse

from geogam.design.blocks import Observations
from geogam.design.coordinates import Coordinates
from geogam.design.terms import Term
from geogam.engine.estimate import Estimate, term_edf
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.families.base import Family
from geogam.fitting.problem import Prepared
from geogam.mesh.triangulation import Triangulation, chart_of
from geogam.patterns.quadrature import CELLS_A_TRIANGLE
from geogam.smooths.meshing import GROWTH, DefaultMesh
from geogam.utils.arrays import Array, Matrix, evenly_thinned
from geogam.utils.caching import cached_property
from geogam.utils.notes import note

REFINE_ABOVE = 0.15
"""The share of a mesh's coefficients that its surfaces may use before a finer one is tried.

That is about one degree of freedom for every two vertices: features then span only a few triangles.
"""
CLEAR_GAIN = 2.0
"""A difference in the score, a negative log-likelihood, that tells two meshes apart."""
_ALWAYS_SUPPORTED = 600
"""Triangles, in all periods together. The first mesh cannot hold a patchy field's variance, however
few rows show it.
"""
_MOST_WORK = 4e10
_MOST_ROWS = 10_000
_CLEAR_PATTERN = 4.0
"""In standard errors."""
_INTERPOLATES = 0.8


def full_share(term: Term) -> float:
    """The share of its coefficients that a term can use before its basis is holding it back."""
    return 0.5 if term.basis.smooth.meshes() else 0.875


def informed_sizes(coordinates: Coordinates, gram: Matrix) -> Array:
    """How many of each term's coefficients some row of the data touches."""
    touched = gram.diagonal() > 0
    return np.array([touched[own].sum() for own in coordinates.columns])


@dataclass
class _Residuals:
    """Detail far finer than the mesh passes for noise, and shows only in the residuals."""

    coordinates: Coordinates
    coef: Array
    family: Family
    observations: Observations
    _pairs: dict[tuple[str, ...], Array] = field(default_factory=dict)

    @cached_property
    def _rows(self) -> Observations:
        rows = evenly_thinned(np.flatnonzero(self.observations.weights > 0), _MOST_ROWS)
        return self.observations.take(rows)

    @cached_property
    def _pearson(self) -> Array:
        rows, design = self._rows, self.coordinates.layout.design(self._rows.frame)[0]
        eta = design.times(self.coordinates.to_raw(self.coef)) + rows.offset
        residuals, information = self.family.working_at(rows.y, eta)
        return residuals * np.sqrt(rows.weights * information)

    def _neighbours(self, keys: tuple[str, ...], mesh: Triangulation) -> Array:
        """A row at each site beside a row at the nearest other site, each pair once."""
        if keys not in self._pairs:
            x, y = chart_of(mesh).flattened(*(self._rows.frame[key] for key in keys))
            rows = np.unique(x + 1j * y, return_index=True)[1]
            sites = np.column_stack([x[rows], y[rows]])
            nearest = scipy.spatial.KDTree(sites).query(sites, [min(2, len(sites))])[1][:, 0]
            place = np.arange(len(rows))
            once = (nearest[nearest] != place) | (place < nearest)
            self._pairs[keys] = rows[[place[once], nearest[once]]]
        return self._pairs[keys]

    def show_pattern(self, term: Term) -> bool:
        """Whether residuals at neighbouring sites of a term's mesh are clearly alike."""
        if term.basis.summed:
            return False
        by, (first, mesh) = term.basis.multiplier(self._rows.frame), term.basis.smooth.meshes()[0]
        values = self._pearson[term.basis.predictor] * (1 if by is None else by)
        pairs = self._neighbours(tuple(term.basis.keys[first : first + 2]), mesh)
        products = values[pairs].prod(axis=0)
        return bool(products.sum() > _CLEAR_PATTERN * np.linalg.norm(products))


def finer_meshes(
    prepared: Prepared, search: Search, outcome: Outcome
) -> dict[DefaultMesh, DefaultMesh]:
    """The next mesh for each default one that limits the fit, if the next is affordable."""
    likelihood, mode = search.likelihood, outcome.point.mode
    coordinates = likelihood.coordinates
    if not mode.converged or likelihood.work * GROWTH**1.5 > _MOST_WORK:
        return {}
    edf, sizes = term_edf(coordinates, mode), informed_sizes(coordinates, mode.at.gram)
    residuals = _Residuals(coordinates, mode.at.coef, mode.at.family, prepared.observations)
    found = {}
    for default, users in prepared.default_meshes().items():
        own = [
            place
            for place, term in enumerate(coordinates.terms)
            if any(
                term.basis.keys == spec.smooth.keys and term.label.startswith(spec.label)
                for spec, _ in users
            )
        ]
        is_sparse = all(sparse.issparse(coordinates.terms[place].range_space) for place in own)
        periods = max((_period_count(coordinates.terms[place]) for place in own), default=1)
        most = _supported_triangles(prepared, search, periods)
        count = default.next_count(most, bool(search.family.unbounded_links[0]))
        if not (is_sparse and count):
            continue
        if edf[own].sum() > REFINE_ABOVE * sizes[own].sum() or any(
            residuals.show_pattern(coordinates.terms[place]) for place in own
        ):
            found[default] = default.with_count(count)
    return found


def _period_count(term: Term) -> int:
    periods = term.basis.smooth.time_axis()
    return 1 if periods is None else periods.size


def _supported_triangles(prepared: Prepared, search: Search, periods: int) -> float:
    """A family's own dispersion competes with the finest detail of a surface, and Laplace's
    approximation favours the surface unless each vertex has several rows that tell of it. Zeros
    tell little. There is no such limit without a dispersion, nor for normal data, whose score is
    exact. A point pattern's triangles must each hold a few of the cells that it is integrated over.
    """
    family, rows, pattern = search.family, prepared.observations, prepared.pattern
    if pattern is not None:
        return min(
            pattern.cells / CELLS_A_TRIANGLE, max(4 * len(pattern.points), _ALWAYS_SUPPORTED)
        )
    is_normal = search.likelihood.spread is not None and not family.unbounded_links[0]
    if is_normal or not family.has_dispersion:
        return np.inf
    return max(family.informative_count(rows.y[rows.weights > 0]) / 5, _ALWAYS_SUPPORTED / periods)


def note_resolution(
    coordinates: Coordinates, estimate: Estimate, independent: Observations | None
) -> None:
    """Remark on bases that are too small, and on fits that nearly interpolate.

    `independent` holds the rows, unless their errors are meant to be correlated.
    """
    sizes = informed_sizes(coordinates, estimate.gram)
    residuals = independent and _Residuals(coordinates, estimate.coef, estimate.family, independent)
    for term, edf, size in zip(coordinates.terms, estimate.term_edf, sizes):
        smooth = term.basis.smooth
        if not (term.sp < 0).any() or term.df is not None or smooth.has_levels or size < 8:
            continue
        if edf > size * full_share(term):
            note(
                f"{term.label} uses {edf:,.1f} of its {size:,} degrees of freedom, so its basis "
                f"may be too small. Raise {'n_triangles' if smooth.meshes() else 'k'}, and compare "
                "the fits by cross_validate()."
            )
        elif smooth.meshes() and residuals and residuals.show_pattern(term):
            note(
                f"Residuals at neighbouring sites are alike, so the mesh of {term.label} may be "
                "too coarse. Raise n_triangles and compare."
            )
    if coordinates.terms and estimate.edf > _INTERPOLATES * estimate.count:
        label = coordinates.terms[int(estimate.term_edf.argmax())].label
        note(
            f"The fit nearly interpolates: it uses {estimate.edf:,.1f} degrees of freedom for "
            f"{estimate.count:,} rows, most of them in {label}. The scale and the residuals then "
            "say little; judge it by cross_validate(), or try a smaller basis."
        )
