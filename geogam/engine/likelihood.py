"""The loss (half the deviance) as a function of the model's coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from geogam.algebra.factor import Factoriser
from geogam.algebra.frontal import SparseFactoriser
from geogam.arrays import Array, Matrix, dense
from geogam.design.blocks import Rows
from geogam.design.coordinates import Coordinates
from geogam.design.limits import MAX_FACTOR_ENTRIES, can_be_sparse, require_solvable
from geogam.design.matrix import RawSquare
from geogam.engine import passes
from geogam.errors import GeogamError
from geogam.families.base import Family

SPARSE_FROM = (350, 2.5)
"""The size, and the saving in arithmetic, above which the sparse factor pays for its overhead."""


@dataclass
class Expansion:
    """The loss to second order at `coef`. `gram` may come from a point near by."""

    coef: Array
    family: Family
    loss: float
    gradient: Array
    gram: Matrix
    curvature: str | None
    """"observed" or "expected" if `gram` belongs to this very point."""


@dataclass
class Survey:
    """The sums from a first look at the data, over the raw columns."""

    count: int
    average: float
    has_offset: bool
    lopsidedness: float
    """The log of the prior weights' mean over their geometric mean."""
    gram: RawSquare
    weight: float
    """The sum of the working weights in `gram`."""
    right: Array
    loss: float
    means: Array
    pattern: Matrix

    @classmethod
    def of(cls, rows: Rows, family: Family) -> Survey:
        count, weight, logs, total, offsets = rows.total(passes.response_sums)
        look = partial(passes.first_look, family=family, average=total / weight)
        gram, working, right, loss, sums, pattern = rows.total(look)
        if not np.isfinite(gram.diagonal()).all():
            raise GeogamError(
                "The data are too large to square. Rescale the response or a variable."
            )
        lopsidedness = np.log(weight / count) - logs / count
        return cls(
            count,
            total / weight,
            offsets > 0,
            lopsidedness,
            gram,
            working,
            right,
            loss,
            sums / count,
            pattern,
        )


@dataclass
class Sensitivities:
    pull: Array
    """The gradient of tr(M X'WX) in the coefficients."""
    shape_gradients: Array | None = None
    """The derivatives of the loss's gradient in the shapes, as columns."""
    loss_rises: Array | None = None
    """How much greater the loss is at each point of the shapes' stencil."""
    traces: Array | None = None
    """tr(M X'WX) at the stencil's axial points."""


@dataclass
class Likelihood:
    rows: Rows
    coordinates: Coordinates
    survey: Survey
    _saturated: dict[Any, Array] = field(default_factory=dict)

    @cached_property
    def factoriser(self) -> Factoriser:
        """Sparse where the model is large and mostly local; otherwise dense."""
        coordinates, size = self.coordinates, self.coordinates.size
        border = len(coordinates.border)
        if size > SPARSE_FROM[0] and can_be_sparse(size, border):
            analysis = SparseFactoriser(coordinates.pattern(self.survey.pattern))
            if (
                analysis.entries < MAX_FACTOR_ENTRIES
                and size**3 / 3 > SPARSE_FROM[1] * analysis.work
            ):
                return analysis
        require_solvable(size, size)
        return Factoriser()

    @property
    def work(self) -> float:
        """The floating-point operations of one factorisation."""
        if isinstance(self.factoriser, SparseFactoriser):
            return self.factoriser.work
        return self.coordinates.size**3 / 3

    @cached_property
    def gram_of(self) -> Callable[[RawSquare], Matrix]:
        """Restates a Gram matrix of the raw columns for the coefficients."""
        if isinstance(self.factoriser, SparseFactoriser):
            return self.coordinates.sparse_gram(self.factoriser.pattern)
        return self.coordinates.gram

    def start(self, family: Family) -> tuple[Expansion, Array]:
        """The first working problem, and the right-hand side that gives a constant mean."""
        target, level = map(self.coordinates.from_raw, self.survey.right)
        gram = self.gram_of(self.survey.gram)
        return Expansion(
            np.zeros(len(target)), family, self.survey.loss, -target, gram, "observed"
        ), level

    def expand(
        self, coef: Array, family: Family, curvature: str | None, near: Expansion
    ) -> Expansion:
        raw = self.coordinates.to_raw(coef)
        work = partial(passes.expansion, raw=raw, family=family, curvature=curvature)
        loss, gradient, gram = self.rows.total(work)
        if gradient is None or not np.isfinite(loss + gradient.sum()):
            return replace(near, coef=coef, loss=np.inf, curvature=None)
        gram = near.gram if gram is None else self.gram_of(gram)
        return Expansion(coef, family, loss, self.coordinates.from_raw(gradient), gram, curvature)

    def on_raw_columns(self, matrix: Matrix) -> RawSquare:
        """T M T', wherever a row of the data needs it."""
        border = self.coordinates.border
        edge = matrix if len(border) == matrix.shape[0] else matrix[border]
        return self.coordinates.covariance(
            dense(edge).T, lambda rows, columns: dense(matrix[rows, columns]), self.survey.pattern
        )

    def sensitivities(self, at: Expansion, matrix: Callable[[], Matrix]) -> Sensitivities:
        """`matrix` returns M when called, since it is not always needed."""
        coordinates, inner = self.coordinates, self.on_raw_columns(matrix())
        raw = coordinates.to_raw(at.coef)
        pull, gradient, rises, traces = self.rows.total(
            partial(
                passes.sensitivities,
                raw=raw,
                family=at.family,
                matrix=inner,
                curvature=str(at.curvature),
            )
        )
        gradient = None if gradient is None else coordinates.from_raw(gradient)
        return Sensitivities(coordinates.from_raw(pull), gradient, rises, traces)

    def saturated(self, family: Family, log_scales: list[float], shapes: bool = False) -> Array:
        if family.normal_constant and any(log_scales):
            return self.saturated(family, [0.0]) - self.survey.count / 2 * np.array(log_scales)
        key = (repr(family), family.shapes.tobytes(), *log_scales, shapes)
        if key not in self._saturated:
            work = partial(passes.saturated, family=family, log_scales=log_scales, shapes=shapes)
            self._saturated[key] = self.rows.total(work)[0]
        return self._saturated[key]

    def quadratic(self, at: Expansion, constant: float = 0.0) -> Quadratic:
        """The second-order approximation at a point. `constant` is added to `saturated`."""
        model = Quadratic(self.rows, self.coordinates, self.survey, self._saturated)
        model.factoriser, model.centre, model.constant = self.factoriser, at, constant
        return model


class Quadratic(Likelihood):
    """A loss that needs no more passes over the data; exact for Gaussian, identity-link models."""

    centre: Expansion
    constant: float

    def expand(
        self, coef: Array, family: Family, curvature: str | None, near: Expansion
    ) -> Expansion:
        centre = self.centre
        move = coef - centre.coef
        gradient = centre.gradient + centre.gram @ move
        loss = centre.loss + (centre.gradient + gradient) @ move / 2
        loss = loss if family.known_scale else max(loss, 0)
        # The floor, at the level of rounding, keeps the scale of an exact fit above zero.
        return Expansion(
            coef, family, loss + 1e-26 * self.survey.loss, gradient, centre.gram, "observed"
        )

    def sensitivities(self, at: Expansion, matrix: Callable[[], Matrix]) -> Sensitivities:
        return Sensitivities(np.zeros(len(at.coef)))

    def saturated(self, family: Family, log_scales: list[float], shapes: bool = False) -> Array:
        plain = Likelihood(self.rows, self.coordinates, self.survey, self._saturated)
        return plain.saturated(family, log_scales, shapes) + self.constant
