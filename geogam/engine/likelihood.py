"""The loss (half the deviance) as a function of the model's coefficients."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse

from geogam.algebra.factor import Factoriser
from geogam.algebra.parts import Part, pin
from geogam.design.blocks import Rows
from geogam.design.coordinates import Coordinates
from geogam.design.limits import MAX_FACTOR_ENTRIES, can_be_sparse, require_solvable
from geogam.design.matrix import RawSquare
from geogam.design.raw_covariance import RawCovariance
from geogam.engine import passes
from geogam.engine.spread import HeldSpread, Pull
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix, dense
from geogam.utils.caching import cached_property

SPARSE_FROM = (350, 2.5)
"""The size, and the saving in arithmetic, above which the sparse factor pays for its overhead."""
_MANY_SOLVES = 12
"""A factorisation that takes as long as this many solves is worth avoiding."""


@dataclass
class Expansion:
    """The loss to second order at `coef`. `gram` may come from a point near by."""

    coef: Array
    family: Family
    loss: float
    gradient: Array
    """Of the loss in b, (p,)."""
    gram: Matrix
    """X′WX, (p, p)."""
    curvature: str | None
    """"observed" or "expected" if `gram` belongs to this very point."""


@dataclass
class Survey:
    """The sums from a first look at the data, over the raw columns."""

    count: int
    average: float
    """The weighted mean of the response."""
    has_offset: bool
    lopsidedness: float
    """The log of the prior weights' mean over their geometric mean."""
    gram: RawSquare
    weight: float
    """The sum of the working weights in `gram`."""
    right: Array
    """Two rows, X′Wz: for the first working response z, and for that of a constant mean."""
    loss: float
    """z′Wz/2, the first working problem's loss at b = 0."""
    means: Array
    """Of each basis's columns, before `by` multiplies them."""
    pattern: Matrix
    """The pairs of local columns that meet in some row."""
    groups: list[int]
    """The family's `predictor_groups`."""

    @classmethod
    def of(cls, rows: Rows, family: Family) -> Survey:
        count, prior_weight, log_weights, total, offsets = rows.total(
            partial(passes.response_sums, family=family)
        )
        average = total / prior_weight
        look = partial(passes.first_look, family=family, average=average)
        gram, working_weight, right, loss, column_sums, pattern = rows.total(look)
        if not np.isfinite(gram.diagonal()).all():
            raise GeogamError(
                "The data are too large to square. Rescale the response or a variable."
            )
        return cls(
            count=count,
            average=average,
            has_offset=offsets > 0,
            lopsidedness=np.log(prior_weight / count) - log_weights / count,
            gram=gram,
            weight=working_weight,
            right=right,
            loss=loss,
            means=column_sums / count,
            pattern=pattern,
            groups=family.predictor_groups,
        )


@dataclass
class Sensitivities:
    """How the loss and tr(M X′WX) change, for a fixed M, with b and with the s shapes."""

    trace_gradient: Array
    """The gradient of tr(M X'WX) in the coefficients, through W, (p,)."""
    shape_gradients: Array | None = None
    """The derivatives of the loss's gradient in the shapes, as columns, (p, s)."""
    loss_rises: Array | None = None
    """How much greater the loss is at each point of the shapes' stencil."""
    traces: Array | None = None
    """tr(M X'WX) at the stencil's axial points."""


@dataclass(frozen=True)
class Tilt:
    """A term `slope`·b + `constant`, to add to the loss."""

    slope: Array
    constant: float


@dataclass
class Likelihood:
    """Sums over the rows, restated for the coefficients.

    The rows know only the raw columns, whose coefficients are T b; `coordinates` holds T.
    """

    rows: Rows
    coordinates: Coordinates
    survey: Survey
    _saturated: dict[Hashable, Array] = field(default_factory=dict)
    spread: HeldSpread | None = None
    tilt: Tilt | None = None

    @property
    def pins(self) -> list[Part]:
        """What to add to H so that any held coefficients stay where they are."""
        return [pin(self.spread.own)] if self.spread else []

    @property
    def pull(self) -> Pull | None:
        return self.spread.pull if self.spread else None

    def pulled(self, coef: Array) -> float:
        """What a spread's pull adds to the loss. It moves the mode, but is no part of the score."""
        return self.pull.value(coef) if self.pull else 0.0

    @cached_property
    def factoriser(self) -> Factoriser:
        """Sparse where the model is large and mostly local; otherwise dense."""
        coordinates, size = self.coordinates, self.coordinates.size
        border = len(coordinates.border)
        if size > SPARSE_FROM[0] and can_be_sparse(size, border):
            groups = coordinates.groups(self.survey.groups)
            pattern = coordinates.pattern(self.survey.pattern, groups)
            analysis = coordinates.factoriser_for(pattern, groups)
            saves_work = size**3 / 3 > SPARSE_FROM[1] * analysis.work
            if analysis.entries < MAX_FACTOR_ENTRIES and saves_work:
                return analysis
        require_solvable(size, size)
        return Factoriser()

    @property
    def work(self) -> float:
        """The floating-point operations of one factorisation."""
        return self.factoriser.operations(self.coordinates.size)

    @property
    def factorisations_dominate(self) -> bool:
        """Whether one takes much longer than a solve, and than a pass over the rows."""
        solves = self.factoriser.solves_in_one_factorisation(self.coordinates.size)
        return solves > _MANY_SOLVES and self.work > 1700 * _MANY_SOLVES * self.survey.count

    @cached_property
    def gram_of(self) -> Callable[[RawSquare], Matrix]:
        """Restates a Gram matrix of the raw columns for the coefficients."""
        if self.factoriser.pattern is not None:
            return self.coordinates.sparse_gram(self.factoriser.pattern)
        return self.coordinates.gram

    def start(self, family: Family) -> tuple[Expansion, Array]:
        """The first working problem, and the right-hand side that gives a constant mean."""
        target, level = map(self.coordinates.from_raw, self.survey.right)
        gram = self.gram_of(self.survey.gram)
        origin = np.zeros(len(target))
        return Expansion(origin, family, self.survey.loss, -target, gram, "observed"), level

    def expand(
        self, coef: Array, family: Family, curvature: str | None, near: Expansion
    ) -> Expansion:
        """One pass at `coef`. `curvature` is "observed", "expected", or None to keep the X′WX of
        `near`. The loss is infinite where the family does not admit the means.
        """
        raw = self.coordinates.to_raw(coef)
        work = partial(passes.expansion, raw=raw, family=family, curvature=curvature)
        loss, gradient, raw_gram = self.rows.total(work)
        if gradient is None or not np.isfinite(loss + gradient.sum()):
            return replace(near, coef=coef, loss=np.inf, curvature=None)
        gram = near.gram if raw_gram is None else self.gram_of(raw_gram)
        gradient = self.coordinates.from_raw(gradient)
        if pull := self.pull:
            loss, gradient = loss + pull.value(coef), gradient + pull.gradient(coef)
            gram = pull.added_to(gram) if curvature == "observed" else gram
        if tilt := self.tilt:
            loss, gradient = loss + float(tilt.slope @ coef) + tilt.constant, gradient + tilt.slope
        return Expansion(coef, family, loss, gradient, gram, curvature)

    def on_raw_columns(self, matrix: Matrix) -> RawSquare:
        """T M T', wherever a row of the data needs it."""
        border = self.coordinates.border
        edge = matrix if len(border) == matrix.shape[0] else matrix[border]
        if sparse.issparse(matrix):
            at_pairs = np.where(self._places < 0, 0.0, matrix.data[self._places])
        else:
            at_pairs = matrix[tuple(self._raw_covariance.pairs)]
        return self._raw_covariance(dense(edge).T, at_pairs)

    @cached_property
    def _raw_covariance(self) -> RawCovariance:
        return RawCovariance(self.coordinates, self.survey.pattern)

    @cached_property
    def _places(self) -> Array:
        """Where a sparse M keeps the entries that the rows need; -1 for those between groups."""
        assert self.factoriser.pattern is not None
        pairs, groups = self._raw_covariance.pairs, self.coordinates.groups(self.survey.groups)
        places = self.factoriser.pattern.places(*pairs)
        is_between = False if groups is None else np.not_equal(*groups[pairs])
        assert np.all((places >= 0) | is_between), "an entry is not on the pattern"
        return places

    def sensitivities(self, at: Expansion, matrix: Callable[[], Matrix]) -> Sensitivities:
        """`matrix` returns M when called, since it is not always needed."""
        coordinates = self.coordinates
        work = partial(
            passes.sensitivities,
            raw=coordinates.to_raw(at.coef),
            family=at.family,
            matrix=self.on_raw_columns(matrix()),
            curvature=str(at.curvature),
        )
        trace_gradient, shape_gradients, rises, traces = self.rows.total(work)
        if shape_gradients is not None:
            shape_gradients = coordinates.from_raw(shape_gradients)
        return Sensitivities(coordinates.from_raw(trace_gradient), shape_gradients, rises, traces)

    def saturated(self, family: Family, log_scales: list[float], shapes: bool = False) -> Array:
        """The saturated log-likelihood, with a column for each log φ. It has one row, or with
        `shapes` a row for each point of the shapes' stencil.
        """
        if family.normal_constant and any(log_scales):
            return self.saturated(family, [0.0]) - self.survey.count / 2 * np.array(log_scales)
        key = (repr(family), family.shapes.tobytes(), *log_scales, shapes)
        if key not in self._saturated:
            work = partial(passes.saturated, family=family, log_scales=log_scales, shapes=shapes)
            self._saturated[key] = self.rows.total(work)[0]
        return self._saturated[key]

    def at_fit(self, coef: Array) -> Likelihood:
        """Itself, with whatever its rows need to be judged one by one at these coefficients."""
        return self

    def unidentified(self) -> int | None:
        """A coefficient that this likelihood says nothing of, though its column is independent."""
        return None

    def quadratic(self, at: Expansion, constant: float = 0.0) -> Quadratic:
        """The second-order approximation at a point. `constant` is added to `saturated`."""
        model = Quadratic(self.rows, self.coordinates, self.survey, self._saturated, self.spread)
        model.factoriser = self.factoriser
        model.centre = at
        model.constant = constant
        return model


class Quadratic(Likelihood):
    """A loss that needs no more passes over the data; exact for Gaussian, identity-link models."""

    centre: Expansion
    constant: float
    factorisations_dominate = False  # one is enough

    def expand(
        self, coef: Array, family: Family, curvature: str | None, near: Expansion
    ) -> Expansion:
        """With d = b − b₀, the gradient is g₀ + X′WX d, and the loss is loss₀ + (g₀ + g)′d/2."""
        centre = self.centre
        move = coef - centre.coef
        gradient = centre.gradient + centre.gram @ move
        loss = centre.loss + (centre.gradient + gradient) @ move / 2
        loss = loss if family.known_scale else max(loss, 0)
        # The floor, at the level of rounding, keeps the scale of an exact fit above zero.
        loss += 1e-26 * self.survey.loss
        return Expansion(coef, family, loss, gradient, centre.gram, "observed")

    def sensitivities(self, at: Expansion, matrix: Callable[[], Matrix]) -> Sensitivities:
        return Sensitivities(np.zeros(len(at.coef)))

    def saturated(self, family: Family, log_scales: list[float], shapes: bool = False) -> Array:
        plain = Likelihood(self.rows, self.coordinates, self.survey, self._saturated)
        return plain.saturated(family, log_scales, shapes) + self.constant
