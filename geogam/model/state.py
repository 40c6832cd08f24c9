"""The state of a fitted model, and the linear functions of its coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.correlated.base import INDEPENDENT, Correlation, Errors
from geogam.design.blocks import Observations
from geogam.design.coordinates import Coordinates
from geogam.design.layout import Layout
from geogam.design.terms import Term
from geogam.engine.estimate import Estimate
from geogam.engine.total_penalty import TotalPenalty
from geogam.errors import GeogamError, listing, suggestion
from geogam.fitting.fitter import Solution
from geogam.fitting.inputs import MOST_ROWS, Inputs
from geogam.fitting.problem import Prepared
from geogam.fitting.recipe import Recipe
from geogam.fitting.settings import Settings
from geogam.fitting.streaming import Stream
from geogam.formula.evaluate import require_plain
from geogam.formula.parametric import AnyParametric
from geogam.formula.scope import columns_in
from geogam.formula.variables import Frame
from geogam.mesh.charts import FLAT, Chart
from geogam.mesh.triangulation import Triangulation, chart_of
from geogam.model.covariances import Covariance, posterior_covariance
from geogam.model.curvature import Curvature, exact_curvature
from geogam.model.moments import moments, partial_moments
from geogam.patterns.pattern import PointPattern
from geogam.storage.registry import stored
from geogam.tables.rows import RowLabels
from geogam.utils.arrays import Array, Matrix, dense, evenly_thinned
from geogam.utils.caching import cached_property

_Rowwise = TypeVar("_Rowwise", bound="pd.Series | pd.DataFrame")


@stored("fitted model", unsaved=["source"])
@dataclass(eq=False, repr=False)
class FittedModel:
    """`observations` are the rows used in the fit, or a sample of them if `sampled`.

    A sample will do for a figure or a check. Anything that needs every row goes through
    `by_row` or `require_all_rows`, and so need not know whether the rows were sampled.
    """

    recipe: Recipe
    settings: Settings
    layout: Layout
    terms: list[Term]
    estimate: Estimate
    correlation: Correlation | None
    observations: Observations
    index: pd.Index
    positions: Array
    given_rows: int
    sites: list[str]
    notes: list[str]
    sampled: bool
    pattern: PointPattern | None = None
    """Present if the observations are the cells of a point pattern's window."""
    source: Stream | None = None
    """Reads every row again, if they were sampled. A file or a pickle does not keep it."""

    def __getstate__(self) -> dict[str, object]:
        return {own.name: vars(self)[own.name] for own in fields(self)} | {"source": None}

    @classmethod
    def assemble(
        cls,
        prepared: Prepared,
        settings: Settings,
        solution: Solution,
        notes: list[str],
        source: Stream | None = None,
    ) -> FittedModel:
        coordinates = solution.coordinates
        model = cls(
            prepared.recipe,
            settings,
            coordinates.layout,
            coordinates.terms,
            solution.estimate,
            solution.errors if isinstance(solution.errors, Correlation) else None,
            prepared.observations,
            prepared.index,
            prepared.positions,
            prepared.given_rows,
            prepared.sites,
            notes,
            source is not None,
            prepared.pattern,
            source,
        )
        model.coordinates = coordinates
        if solution.eta is not None:
            model.eta = solution.eta
        return model

    @property
    def errors(self) -> Errors:
        return self.correlation or INDEPENDENT

    @property
    def inputs(self) -> Inputs:
        """Before format 3, a file has only the columns that the formula used as they were."""
        if self.recipe.inputs is not None:
            return self.recipe.inputs
        frame, variables = self.observations.frame, self.recipe.variables
        rows = evenly_thinned(np.arange(frame.size), MOST_ROWS)
        keys = {
            key.strip("`"): key for key in variables if key.strip("`") in self.recipe.memory.inputs
        }
        columns = {name: frame[key][rows] for name, key in keys.items()}
        return Inputs(
            Frame(columns, len(rows)), {name: variables[key] for name, key in keys.items()}, rows
        )

    def columns_behind(self, keys: Sequence[str]) -> list[str]:
        """The inputs that some variables are made from."""
        return columns_in(*keys).among(self.recipe.memory.inputs)

    def mesh_over(self, keys: Sequence[str]) -> Triangulation | None:
        """That of the first term with a surface in these two variables."""
        for term in self.terms:
            for first, mesh in term.basis.smooth.meshes():
                own = term.basis.keys[first : first + 2]
                if [key.replace("`", "") for key in own] == [key.replace("`", "") for key in keys]:
                    return mesh
        return None

    @property
    def chart(self) -> Chart:
        """What takes the `sites` to a plane."""
        mesh = self.mesh_over(self.sites)
        return FLAT if mesh is None else chart_of(mesh)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.layout, self.terms)

    @cached_property
    def penalty(self) -> TotalPenalty:
        return TotalPenalty(self.coordinates.penalties, self.estimate.rho)

    @cached_property
    def pooling(self) -> Array:
        """The derivatives of every ρ in those that the search chose."""
        return self.coordinates.pooling(self.estimate.free)

    @cached_property
    def covariance(self) -> Covariance:
        """The Bayesian covariance of the coefficients."""
        return posterior_covariance(self.estimate, self.coordinates, self.penalty)

    @cached_property
    def sampling_covariance(self) -> Covariance:
        return self.covariance.sampling(self.estimate.gram / self.estimate.scale)

    @cached_property
    def reference_df(self) -> Array:
        """Each term's share of tr(2F − F²), where F = I − V S maps free to penalised fits."""
        estimate, squares = self.estimate, np.zeros(self.coordinates.size)
        traces = self.covariance.squared_traces(self.penalty, estimate.gram)
        squares[[own.start for own, _ in self.penalty.blocks]] = traces / estimate.scale**2
        return np.array(
            [own.stop - own.start - squares[own].sum() for own in self.coordinates.columns]
        )

    @cached_property
    def curvature(self) -> Curvature:
        if self.sampled or self.correlation is not None:
            return Curvature.of_search(self.estimate)
        return exact_curvature(
            self.coordinates,
            self.estimate,
            self.observations,
            self.settings,
            self.penalty,
            lambda: self.covariance,
        )

    def require_all_rows(self, purpose: str, remedy: str = "Use gam().") -> None:
        """Refuse what needs every row at once, if only a sample was kept."""
        if self.sampled:
            raise GeogamError(
                f"{purpose} needs every row at once, and bam() kept only a sample. {remedy}"
            )

    def require_responses(self, purpose: str, remedy: str) -> None:
        """Refuse what would mean nothing for the cells of a point pattern."""
        if self.pattern is not None:
            raise GeogamError(f"{purpose} is not for a point pattern. {remedy}")

    def by_row(self, function: Callable[[FittedModel], _Rowwise]) -> _Rowwise:
        """Apply a function that gives a result for each observation to all the fitted rows.

        If they were sampled, it sees the model with one block of the source at a time.
        """
        if not self.sampled:
            return function(self)
        if self.source is None:
            raise GeogamError(
                "This bam() fit no longer has its data. Use predict() on the rows you need."
            )
        blocks = self.source.observations()
        return pd.concat([function(self.with_rows(rows, index)) for rows, index in blocks])

    def with_rows(self, rows: Observations, index: pd.Index) -> FittedModel:
        """The same estimates, and what has been worked out from them, beside other rows."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other.source = None
        other.observations, other.index, other.sampled = rows, index, False
        other.positions, other.given_rows = np.arange(len(index)), len(index)
        for name in ("eta", "means"):
            vars(other).pop(name, None)
        return other

    def centred_at(self, coef: Array) -> FittedModel:
        """The same model, with other coefficients in the mode's place."""
        other = replace(self, estimate=replace(self.estimate, coef=coef))
        other.coordinates = self.coordinates
        return other

    def rows(self, what: str) -> RowLabels:
        """The observations among the data's rows, to which `what` is to be matched."""
        self.require_all_rows(f"Matching {what}", "Leave it out, or use gam().")
        return RowLabels(self.index, self.positions, self.given_rows)

    def numbers(self, term: Term) -> Array:
        """The positions of a term's coefficients."""
        return np.r_[self.coordinates.of(term)]

    @cached_property
    def eta(self) -> Array:
        """The linear predictors of the observations, (K, n)."""
        rows = self.observations
        return moments(self.coordinates, rows.frame, self.estimate.coef)[0] + rows.offset

    @cached_property
    def means(self) -> Array:
        return self.estimate.family.mean_at(self.eta)

    @property
    def parametric(self) -> AnyParametric:
        assert self.layout.parametric is not None
        return self.layout.parametric

    @property
    def residual_df(self) -> float:
        return max(self.estimate.count - self.estimate.edf, 1e-8)

    def require_plain(self) -> None:
        """Refuse a formula that a saved file may not hold."""
        for key in (*self.recipe.variables, *self.parametric.example.columns):
            require_plain(key, self.recipe.memory)

    def term(self, label: object) -> Term:
        """Find a smooth by its label, in any spacing."""

        def squeezed(text: str) -> str:
            return "".join(text.replace("`", "").split())

        labels = [term.label for term in self.terms]
        for candidates, wanted in (
            (labels, label),
            (list(map(squeezed, labels)), squeezed(str(label))),
        ):
            if wanted in candidates:
                return self.terms[candidates.index(wanted)]
        known = f"Its smooths are {listing(labels, 20)}." if labels else "It has no smooths."
        raise GeogamError(f"The model has no smooth {label!r}. {known}{suggestion(label, labels)}")

    @property
    def shown(self) -> slice:
        """Which of the kept parametric columns are reported: all but a Cox model's intercept."""
        return slice(int(self.estimate.family.is_relative), None)

    @cached_property
    def parametric_names(self) -> list[str]:
        return [self.parametric.names[place] for place in self.layout.kept[self.shown]]

    @property
    def response_name(self) -> str:
        """What the mean is of, for a label."""
        family = self.estimate.family
        if family.has_plain_response:
            return self.recipe.response_name
        return "hazard ratio" if family.is_relative else "mean"

    @cached_property
    def parametric_map(self) -> Array:
        """The parametric coefficients in their own units, as rows that act on the model's."""
        rows = np.eye(len(self.layout.kept), self.coordinates.size)
        for term, own in zip(self.terms, self.coordinates.columns):
            rows[:, own] += term.mean_directions(len(rows)) @ term.centring
        return self.layout.whitening @ rows

    @cached_property
    def coefficient_names(self) -> list[str]:
        smooth = [f"{term.label}.{j + 1}" for term in self.terms for j in range(term.size)]
        return [*self.parametric_names, *smooth]

    def reported(self, values: Array) -> Array:
        """Rows of the model's coefficients, rewritten in the order of `coefficient_names`."""
        return np.concatenate(
            [
                self.parametric_map[self.shown] @ values,
                *(values[own] for own in self.coordinates.columns),
            ]
        )

    def uncentred_matrix(self, term: Term, frame: Frame, deriv: int = 0) -> Matrix:
        """A smooth at some rows, before any `by`, as a matrix on its own coefficients.

        It is sparse for a sparse term, whose `centring` must then be subtracted.
        """
        if deriv:
            (x,) = term.basis.columns(frame)
            span = float(np.ptp(self.observations.frame.finest[term.basis.keys[0]]))
            return term.basis.smooth.derivative(deriv, x, span) @ np.hstack(
                [term.null_space, term.range_space]
            )
        alone = _alone(self.layout, term)
        design = alone.layout.design(frame)[0]
        if not sparse.issparse(term.range_space):
            return alone.matrix(design)
        local = design.explicit()[1]
        parts = [sparse.csr_array(local @ term.null_space), local @ term.range_space]
        return sparse.hstack(parts, format="csr")

    def term_matrix(self, term: Term, frame: Frame, deriv: int = 0) -> Array:
        """The centred smooth, in full."""
        matrix = dense(self.uncentred_matrix(term, frame, deriv))
        return matrix - term.centring_shares(frame) @ term.centring

    def term_moments(
        self, term: Term, frame: Frame, covariance: Covariance | None, shift: Array | None = None
    ) -> tuple[Array, Array]:
        """The value and variance of each row of `term_matrix`, or of `uncentred_matrix` less a
        `shift`, without forming it.
        """
        shares, means = term.centring_shares(frame).T, term.centring
        if shift is not None:
            shares, means = np.ones((1, frame.size)), shift[None]
        extras = [(-w[None], self.padded(term, mean)) for w, mean in zip(shares, means) if w.any()]
        alone = _alone(self.layout, term)
        values, variances = partial_moments(
            alone, self.numbers(term), frame, self.estimate.coef, covariance, extras
        )
        return values[0], variances[0, 0]

    def padded(self, term: Term, values: Array) -> Array:
        """Values for a term's coefficients, with zeros for all the others."""
        whole = np.zeros((self.coordinates.size, *values.shape[1:]))
        whole[self.coordinates.of(term)] = values
        return whole

    def term_gram_times(self, term: Term, values: Array) -> Array:
        """X'WX of the centred term, times some columns."""
        own, fixed = self.coordinates.of(term), self.coordinates.parametric
        if term.column_means is None:
            return self.estimate.gram[own, own] @ values
        whole, directions = self.padded(term, values), term.mean_directions(fixed.stop)
        whole[fixed] = -directions @ (term.centring @ values)
        image = self.estimate.gram @ whole
        return image[own] - term.centring.T @ (directions.T @ image[fixed])


def _alone(layout: Layout, term: Term) -> Coordinates:
    basis = term.basis if term.basis.summed else replace(term.basis, by=None, level=None)
    return Coordinates(layout.only(basis), [replace(term, basis=basis)])
