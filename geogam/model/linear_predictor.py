"""The linear predictor of some rows, with any smooths left out, as a map of the coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geogam.design.blocks import ExplicitDesign
from geogam.design.coordinates import Coordinates
from geogam.design.terms import Term
from geogam.formula.variables import Frame
from geogam.model.covariances import Covariance
from geogam.model.moments import moments, partial_moments
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, Matrix, dense
from geogam.utils.caching import cached_property


@dataclass
class LinearPredictor:
    """X b is the design of `coordinates` times b[`numbers`], plus w (m·b) for each extra (w, m)."""

    coordinates: Coordinates
    numbers: Array
    extras: list[tuple[Array, Array]]
    frame: Frame
    coef: Array

    @classmethod
    def of(cls, model: FittedModel, terms: list[Term], frame: Frame) -> LinearPredictor:
        if len(terms) == len(model.terms):
            return cls(
                model.coordinates, np.arange(model.coordinates.size), [], frame, model.estimate.coef
            )
        fewer = Coordinates(replace(model.layout, bases=[term.basis for term in terms]), terms)
        numbers = np.arange(fewer.size)
        for term, own in zip(terms, fewer.columns):
            numbers[own] = model.numbers(term)
        # A sparse term is fitted uncentred, so leaving it out must leave its mean behind.
        extras, count = [], len(model.layout.kept)
        for term in (term for term in model.terms if term not in terms):
            for direction, mean in zip(term.mean_directions(count).T, term.centring):
                constant = moments(fewer, frame, np.pad(direction, (0, fewer.size - count)))[0]
                extras.append((constant, model.padded(term, mean)))
        return cls(fewer, numbers, extras, frame, model.estimate.coef)

    @cached_property
    def _design(self) -> ExplicitDesign:
        return ExplicitDesign(self.coordinates.layout, self.frame)

    def take(self, rows: Array) -> LinearPredictor:
        extras = [(weights[:, rows], functional) for weights, functional in self.extras]
        return replace(self, extras=extras, frame=self.frame.take(rows))

    def moments(self, covariance: Covariance | None) -> tuple[Array, Array]:
        """X b̂ and diag(X V X′)."""
        return partial_moments(
            self.coordinates, self.numbers, self.frame, self.coef, covariance, self.extras
        )

    def times(self, coefs: Array) -> Array:
        """X B, for columns of coefficients."""
        if not self.frame.size:
            return np.zeros((self.coordinates.layout.predictors, 0, coefs.shape[1]))
        values = self._design.times(self.coordinates.to_raw(coefs[self.numbers]))
        for weights, functional in self.extras:
            values += np.multiply.outer(weights, functional @ coefs)
        return values

    def combined(self, left: Matrix, scaling: Array) -> Array:
        """(M D X)′ for a sparse M: a column for each of some weighted sums of the rows. `scaling`
        is the diagonal of D, shaped as the linear predictor.
        """
        columns = np.zeros((len(self.coef), left.shape[0]))
        if self.frame.size:
            head, local = self._design.premultiplied(left, scaling)
            raw = head if local is None else np.hstack([head, dense(local)])
            columns[self.numbers] = self.coordinates.from_raw(raw.T)
        for weights, functional in self.extras:
            columns += np.outer(functional, left @ (weights * scaling).sum(axis=0))
        return columns

    def transposed_times(self, values: Array) -> Array:
        """X′ times some columns, for one predictor."""
        columns = np.zeros((len(self.coef), values.shape[1]))
        columns[self.numbers] = self.coordinates.from_raw(self._design.transposed_times(values))
        for weights, functional in self.extras:
            columns += np.outer(functional, weights[0] @ values)
        return columns

    def less(self, functional: Array) -> LinearPredictor:
        """With one linear function of the coefficients taken from every row."""
        return replace(self, extras=[*self.extras, (-np.ones((1, self.frame.size)), functional)])

    def average(self, predictor: int) -> Array:
        """The mean row of one predictor's X."""
        count, size = self.coordinates.layout.predictors, self.frame.size
        scaling = np.outer(np.arange(count) == predictor, np.ones(size))
        return self.combined(sparse.csr_array(np.full((1, size), 1 / size)), scaling)[:, 0]
