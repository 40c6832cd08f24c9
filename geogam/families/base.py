"""The core of a response distribution: what every layer may ask of any family.

With K linear predictors and n rows, η is always (K, n), for K = 1 too. Each order of derivative in
η adds a leading axis of length K. Methods whose names end in `_at` take η, which may have a further
axis of draws after its rows.

A new family derives from one of two classes that fill in this core: `LinkFamily`, from a loss in
one mean, or `Distribution`, from a log density. What only some families can do is in `abilities`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from geogam.errors import GeogamError
from geogam.families.laws import Law
from geogam.utils.arrays import Array


@dataclass(init=False, repr=False)
class Family:
    """A distribution with the log-likelihood `saturated` − Σ w ℓ / φ, for each row's loss ℓ(η).

    Families are never changed in place: `adapted` and `with_shapes` return copies.
    """

    link: str
    given_scale: float | None = field(default=None, kw_only=True)
    """From the fit's `scale=`."""

    name: ClassVar[str]
    scale_known: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    normal_constant: ClassVar[bool] = False
    """Whether `saturated` depends on the scale only through -n log(scale) / 2."""
    is_convex: ClassVar[bool] = True
    """False if the loss is not a deviance, least at μ = y, so that only its own minimum will do."""
    has_dispersion: ClassVar[bool] = True
    """False if the mean fixes the variance, so that only the terms can explain any more of it."""
    has_classes: ClassVar[bool] = False
    fields: ClassVar[tuple[str, ...] | None] = None
    """Their names, if each response is a record; see `geogam.families.records`."""
    is_relative: ClassVar[bool] = False
    """Whether only differences in η matter, so that the intercept is no part of the model."""
    shapes_move_coefficients: ClassVar[bool] = False
    """Whether standard errors must allow for the shapes, which are far from orthogonal to η."""
    shape_bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    # The predictors and the response

    @property
    def predictor_names(self) -> list[str]:
        """The parameter that each linear predictor is for."""
        raise NotImplementedError

    @property
    def predictors(self) -> int:
        return len(self.predictor_names)

    @property
    def predictor_groups(self) -> list[int]:
        """A number for each predictor. The loss is a sum of one part for each group."""
        return [0] * self.predictors

    def formulas(self, given: Sequence[str]) -> list[str]:
        """One for each linear predictor, from those that the user gave."""
        raise NotImplementedError

    def description(self) -> str:
        """The summary's line."""
        raise NotImplementedError

    def check_response(self, y: Array, name: str) -> None:
        """Refuse a response that the distribution cannot produce."""

    def _refuse(self, bad: Array, y: Array, name: str, need: str, remedy: str) -> None:
        if bad.any():
            raise GeogamError(
                f"The {self.name} family needs {need}, but {name} has {bad.sum():,} other values, "
                f"such as {y[bad][0]:g}. {remedy}"
            )

    @property
    def has_plain_response(self) -> bool:
        return self.fields is None

    def stand_in(self, y: Array) -> Array:
        """One number for each response, for averages and figures."""
        return y

    def adapted(self, y: Array) -> Self:
        """A copy with starting values that suit a response."""
        return self

    @property
    def known_scale(self) -> float | None:
        """None if the scale is to be estimated."""
        return self.given_scale or (1.0 if self.scale_known else None)

    @property
    def weights_repeat_rows(self) -> bool:
        """Whether a weight multiplies the log-likelihood, and is no precision or trial count."""
        return self.scale_known

    # The loss, for the engine

    def derivatives(self, y: Array, eta: Array, *orders: int) -> list[Array]:
        """Each row's loss (order 0) or its derivatives in η, to the third: (n,), (K, n), (K, K, n)
        and so on. The loss is not finite if η is impossible.
        """
        raise NotImplementedError

    def loss_at(self, y: Array, eta: Array) -> Array:
        """The loss of rows that were not fitted, each judged alone."""
        return self.derivatives(y, eta, 0)[0]

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        """The log-likelihood where the loss is zero."""
        raise NotImplementedError

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        """Each row's share of `saturated`. This takes one distinct row at a time, so a family
        whose rows are seldom alike overrides it.
        """
        distinct, index = np.unique(np.array([y, weights]), axis=1, return_inverse=True)
        found = [self.saturated(own[:1], own[1:], scale) for own in distinct.T]
        return np.array(found)[index.ravel()]

    def deviance_at(self, y: Array, eta: Array) -> Array:
        """Twice the loss, less its least value if there is a saturated model."""
        raise NotImplementedError

    def definite_weights_at(self, y: Array, eta: Array) -> Array:
        """(K, K, n): what Newton's method uses where the second derivative would lead uphill."""
        raise NotImplementedError

    def definite_weights_slope_at(self, y: Array, eta: Array) -> Array:
        """(K, K, K, n): the derivatives of those weights in η."""
        return self.derivatives(y, eta, 3)[0]

    def working_at(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Each predictor's working residuals and weights, both (K, n)."""
        raise NotImplementedError

    def first_problem(self, y: Array, weights: Array, average: float) -> tuple[Array, Array]:
        """The working responses and weights from which to start, both (K, n)."""
        raise NotImplementedError

    def constant_predictor(self, average: float) -> Array:
        """(K,): predictors under which every response is possible."""
        raise NotImplementedError

    def drifting_at(self, y: Array, eta: Array, step: Array) -> Array:
        """(K, n): where a last `step` in η shows a predictor running to infinity."""
        raise NotImplementedError

    @property
    def unbounded_links(self) -> Array:
        """(K,): which predictors are logs, logits or the like, and so can run to infinity."""
        raise NotImplementedError

    @property
    def log_links(self) -> Array:
        """(K,): which are logs."""
        raise NotImplementedError

    def informative_count(self, y: Array) -> float:
        """How many rows say much of a surface."""
        raise NotImplementedError

    @property
    def is_canonical(self) -> bool:
        """Whether the second derivative is free of y, and so never negative."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether the loss is a sum of squares, so that one solve finds its minimum."""
        return False

    @property
    def needs_fisher_weights(self) -> bool:
        """Whether degrees of freedom and covariances use other weights than Newton's method."""
        return False

    # The distribution, for predictions and checks

    def mean_at(self, eta: Array) -> Array:
        """The response's expectation."""
        raise NotImplementedError

    def mean_slopes_at(self, eta: Array) -> Array:
        """(K, n): its derivatives in η."""
        raise NotImplementedError

    def variance_at(self, eta: Array) -> Array:
        """The response's variance at a scale and a weight of one."""
        raise NotImplementedError

    def residuals_at(self, y: Array, eta: Array) -> Array:
        """Each response less its expectation."""
        return y - self.mean_at(eta)

    def residual_variance_at(self, y: Array, eta: Array) -> Array:
        """What Pearson's residuals divide those by the root of."""
        return self.variance_at(eta)

    def sampler_at(
        self, y: Array, eta: Array, weights: Array, scale: float
    ) -> Callable[[np.random.Generator], Array]:
        """Draws new responses for some rows, recorded in the way that `y` was."""
        return self.law_at(eta, weights, scale).sample

    def parameters_at(self, eta: Array) -> dict[Hashable, Array]:
        """The distribution's parameters, or the classes' probabilities."""
        raise NotImplementedError

    def law_at(self, eta: Array, weights: Array, scale: float) -> Law:
        """The whole distribution of each row's response."""
        raise NotImplementedError

    @property
    def has_positive_mean(self) -> bool:
        return False

    # Shape parameters, which are estimated along with the smoothing parameters

    @property
    def shape(self) -> float | None:
        """The one shape parameter on its unbounded working scale, if it is to be estimated."""
        return None

    def with_shape(self, shape: float) -> Self:
        raise NotImplementedError

    @property
    def shapes(self) -> Array:
        """All that are to be estimated. A family with several overrides this and `with_shapes`."""
        return np.array([] if self.shape is None else [self.shape])

    def with_shapes(self, shapes: Array) -> Self:
        return self.with_shape(float(shapes[0]))

    def held_fixed(self) -> Self:
        """A copy whose shapes, if it has any, are no longer estimated."""
        family = copy.copy(self)
        if len(self.shapes):
            family.estimated = False  # type: ignore[attr-defined]
        return family

    def remark(self) -> None:
        """Note or warn of whatever the user should know of an estimated shape."""
