"""A smooth's value, derivative or difference from another, on a grid or at given points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from geogam.design.terms import Term
from geogam.errors import GeogamError, listing
from geogam.families.link_family import LinkFamily
from geogam.formula.variables import Frame
from geogam.inference.effects.grids import default_grid, numeric_keys
from geogam.inference.effects.points import read_points
from geogam.model.covariances import Covariance
from geogam.model.linear_predictor import LinearPredictor
from geogam.model.state import FittedModel
from geogam.prediction.forecast import Forecast
from geogam.prediction.intervals import Predictors, interval_table, normal_quantile
from geogam.prediction.new_rows import usable_rows
from geogam.prediction.predict import on_response_scale
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import (
    Array,
    Matrix,
    chunks,
    covariance_root,
    dense,
    evenly_thinned,
    row_dots,
)
from geogam.utils.caching import cached_property


@dataclass
class Rows:
    """L = `uncentred` − `shares` `means`, held in parts so that a sparse term stays sparse."""

    uncentred: Matrix
    shares: Array
    means: Array

    def __matmul__(self, values: Array) -> Array:
        product = self.uncentred @ values
        if len(self.means):
            product -= self.shares @ (self.means @ values)
        return product

    def in_full(self, part: slice) -> Array:
        return dense(self.uncentred[part]) - self.shares[part] @ self.means


@dataclass
class Contrast:
    """A linear function of the coefficients at some points: a term, less another or a constant."""

    model: FittedModel
    term: Term
    frame: Frame
    index: pd.Index
    usable: Array
    deriv: int = 0
    other: Term | None = None
    about_mean: bool = False
    forecast: Forecast | None = None
    """Present if `model` may have been extended to more periods."""

    @classmethod
    def read(
        cls,
        model: FittedModel,
        label: str,
        at: object,
        deriv: int = 0,
        minus: str | None = None,
        about_mean: bool = False,
    ) -> Contrast:
        term, other = model.term(label), None if minus is None else model.term(minus)
        keys = term.basis.keys
        deriv = whole_number("deriv", deriv, 0, 2)
        if deriv and (len(keys) > 1 or not numeric_keys(model, term)):
            raise GeogamError(f"{term.label}: deriv= needs a smooth of one numeric variable.")
        if other is not None and (other is term or other.basis.keys != keys):
            raise GeogamError(
                f"minus= needs another smooth of {listing(term.names)}, as {term.label} is."
            )
        if at is None:
            frame = default_grid(model, term)
            index: pd.Index = pd.RangeIndex(frame.size)
        else:
            frame, index = (
                (at, pd.RangeIndex(at.size))
                if isinstance(at, Frame)
                else read_points(model, term, at)
            )
        # Our own grids overhang the coast on purpose.
        remedy = None if at is None or isinstance(at, Frame) else ""
        forecast = Forecast.covering(model, [term, *filter(None, [other])], frame)
        model = forecast.model
        term, other = model.term(label), None if minus is None else model.term(minus)
        usable = usable_rows(model, [term, *filter(None, [other])], frame, remedy)
        return cls(model, term, frame, index, usable, deriv, other, about_mean, forecast)

    def widened(self, covariance: Covariance) -> Covariance:
        """That of `model`'s coefficients, which include any periods that were not fitted."""
        return self.forecast.covariance(covariance) if self.forecast else covariance

    @property
    def columns(self) -> Array:
        terms = [self.term, *filter(None, [self.other])]
        return np.r_[tuple(self.model.coordinates.of(term) for term in terms)]

    def _uncentred(self, frame: Frame) -> Matrix:
        matrix = self.model.uncentred_matrix(self.term, frame, self.deriv)
        if self.other is None:
            return matrix
        both = [matrix, -self.model.uncentred_matrix(self.other, frame, self.deriv)]
        if not any(map(sparse.issparse, both)):
            return np.hstack(both)
        return sparse.hstack(list(map(sparse.csr_array, both)), format="csr")

    @cached_property
    def _means(self) -> Array:
        """(m, columns): what is taken out of the uncentred rows."""
        if not self.about_mean:
            others = [] if self.other is None else [-self.other.centring]
            return linalg.block_diag(self.term.centring, *others)
        data = self.model.observations.frame.finest
        rows = evenly_thinned(np.arange(data.size), 20_000)
        sums = [self._uncentred(data.take(rows[at])).sum(axis=0) for at in chunks(len(rows), 2000)]
        return np.sum(sums, axis=0)[None] / len(rows)

    def rows(self, points: Array) -> Rows:
        """L at some of the points."""
        frame, terms = self.frame.take(points), filter(None, [self.term, self.other])
        shares = np.hstack([term.centring_shares(frame) for term in terms])
        shares = np.ones((frame.size, 1)) if self.about_mean else shares
        return Rows(self._uncentred(frame), shares, self._means)

    def _images(self, covariance: Covariance, rows: Rows) -> Iterator[tuple[slice, Array]]:
        """V L′, for some of the rows at a time."""
        shared = np.zeros(rows.means.T.shape)
        if len(rows.means):
            shared = covariance.times_within(self.columns, rows.means.T)
        for part in chunks(len(rows.shares), 4_000_000 // len(self.columns)):
            image = covariance.times_within(self.columns, rows.uncentred[part].T)
            yield part, image - shared @ rows.shares[part].T

    def moved_by(self, changes: Array) -> Array:
        """L B at every point, for columns B of changes to the model's coefficients."""
        moved, own = np.zeros((self.frame.size, changes.shape[1])), changes[self.columns]
        rows = np.flatnonzero(self.usable)
        for some in (rows[part] for part in chunks(len(rows), 5000)) if changes.size else []:
            moved[some] = self.rows(some) @ own
        return moved

    def some_points(self, limit: int) -> Array:
        """No more than `limit` of those that are usable."""
        rows = np.flatnonzero(self.usable)
        return (
            rows
            if len(rows) <= limit
            else np.random.default_rng(0).choice(rows, limit, replace=False)
        )

    def root(self, covariance: Covariance, points: Array) -> Array:
        """A root of L V L′."""
        columns, covariance, matrix = self.columns, self.widened(covariance), self.rows(points)
        if len(columns) <= len(points):
            return matrix @ covariance_root(covariance.block(columns, columns))
        square = np.hstack([matrix @ v for _, v in self._images(covariance, matrix)])
        square[np.diag_indices(len(points))] *= 1 + 1e-10  # so that Cholesky's factor exists
        return covariance_root(square)

    def moments(self, covariance: Covariance) -> tuple[Array, Array]:
        """The estimate and standard error at every point; NaN where it is not usable."""
        model, rows, covariance = self.model, np.flatnonzero(self.usable), self.widened(covariance)
        fit, variance = np.full((2, self.frame.size), np.nan)
        if not (self.deriv or self.other):
            fit[rows], variance[rows] = model.term_moments(
                self.term,
                self.frame.take(rows),
                covariance,
                self._means[0] if self.about_mean else None,
            )
            return fit, np.sqrt(variance)
        for some in (rows[part] for part in chunks(len(rows), 5000)) if len(rows) else []:
            matrix, coef = self.rows(some), model.estimate.coef[self.columns]
            fit[some] = matrix @ coef
            for part, image in self._images(covariance, matrix):
                variance[some[part]] = row_dots(matrix.in_full(part), image.T)
        return fit, np.sqrt(np.maximum(variance, 0))

    def table(self, fit: Array, se: Array, multiple: float) -> pd.DataFrame:
        variables, results = self.model.recipe.variables, interval_table(fit, se, multiple)
        shown = {
            f"{name}_" if name in (*results, "sign") else name: variables[key].display(
                self.frame[key]
            )
            for name, key in zip(self.term.names, self.term.basis.keys)
            if self.frame[key].ndim == 1
        }
        return pd.DataFrame(shown | results).set_axis(self.index)

    def pointwise(
        self, covariance: Covariance, level: float, intercept: bool = False
    ) -> pd.DataFrame:
        """With `intercept`, the variance is that of the term plus the average of all the rest
        (Marra & Wood 2012), which covers better where a curve is nearly straight.
        """
        fit, se = self.moments(covariance)
        if intercept:
            rest = self._average_of_the_rest
            shared = self.widened(covariance).times(rest)
            se = np.sqrt(
                np.maximum(se**2 + 2 * self.moved_by(shared[:, None])[:, 0] + rest @ shared, 0)
            )
        return self.table(fit, se, normal_quantile(level))

    @cached_property
    def _average_of_the_rest(self) -> Array:
        """The row that gives the data's mean linear predictor without this term or any offset."""
        if self.deriv or self.other or self.about_mean:
            raise GeogamError(
                "A derivative or a difference has no intercept, and no response scale."
            )
        model, data = self.model, self.model.observations.frame.finest
        frame = data.take(evenly_thinned(np.arange(data.size), 20_000))
        others = [term for term in model.terms if term is not self.term]
        return LinearPredictor.of(model, others, frame).average(self.term.basis.predictor)

    def as_response(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of this term plus the average of the rest, put through the inverse link."""
        level = self._average_of_the_rest @ self.model.estimate.coef
        ends = {name: table[name].to_numpy() + level for name in ("fit", "lower", "upper")}
        family, se = self.model.estimate.family, table["se"].to_numpy()
        if family.has_classes:
            raise GeogamError("One term gives no class's probability. Use plot_prediction().")
        if isinstance(family, LinkFamily):
            return table.assign(**on_response_scale(family, ends | {"se": se}))
        name = family.predictor_names[self.term.basis.predictor]

        def parameter(eta: Array) -> Array:
            return family.parameters_at(np.tile(eta, (family.predictors, 1)))[name]

        at = Predictors(ends["fit"][None], se[None, None] ** 2)
        se = at.by_delta_method(parameter, 0.5, "identity")["se"]
        return table.assign(**{end: parameter(eta) for end, eta in ends.items()}, se=se)


def local_penalty(model: FittedModel, label: str) -> pd.DataFrame:
    """log λ at an adaptive term's knots or triangles."""
    term = model.term(label)
    rho = model.estimate.rho[model.coordinates.sp_slices[model.terms.index(term)]]
    found = None if term.penalty is None else term.basis.smooth.local_log_penalty(rho)
    if found is None:
        raise GeogamError(f"{term.label} has no local penalty. Use ad(x) or ad(bps(x, y)).")
    variables = [model.recipe.variables[key] for key in term.basis.keys]
    places = {
        name: variable.display(values)
        for name, variable, values in zip(term.names, variables, found[0].T)
    }
    return pd.DataFrame(places | {"log_lambda": found[1]})
