"""What only some families can do. A family declares an ability by deriving from it.

`LinkFamily` is one more: a single mean, with its link, variance function and deviance residuals.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import ClassVar, Self

from geogam.families.base import Family
from geogam.utils.arrays import Array


class HasScale(Family):
    """The likelihood may have a scale φ, which the engine can estimate."""

    weights_count_rows: ClassVar[bool] = False
    """Whether the AIC follows R in reading the weights as numbers of rows, not as precisions."""

    @property
    def is_normal(self) -> bool:
        """Whether the likeliest scale is the mean deviance."""
        return False

    @property
    def reports_likeliest_scale(self) -> bool:
        """Whether the scale to report is the criterion's, and not Pearson's."""
        return False

    @property
    def has_ragged_scale(self) -> bool:
        """Whether the likelihood can have several peaks in the scale."""
        return False

    def variance_slope_at(self, eta: Array) -> Array | float:
        """v′(μ), for Fletcher's correction to Pearson's estimate."""
        raise NotImplementedError

    def log_likelihoods_at(self, y: Array, eta: Array, scale: float) -> Array:
        """Each row's term in the AIC; needed only if `weights_count_rows`."""
        raise NotImplementedError


class HasBoundedMean(Family):
    """A response may sit at an end of the mean's range, and draw the mean there."""

    @property
    def can_separate(self) -> bool:
        raise NotImplementedError

    def is_limited_at(self, y: Array, eta: Array, floor: float) -> Array:
        """Which rows have a response and a mean within `floor` of one end of their range."""
        raise NotImplementedError


class HasPearsonShape(Family):
    """The shape can be chosen to make Pearson's estimate of the scale one, as GCV needs."""

    @property
    def shape_by_pearson(self) -> bool:
        """Whether it is chosen so under every method."""
        return False


class HasParameterLimits(Family):
    """A parameter has a floor or a ceiling of our own making, which a fit may reach."""

    def remark_at(self, eta: Array) -> None:
        """Warn of parameters that the fitted predictors have taken to a limit."""
        raise NotImplementedError


class HasSpread(Family):
    """One linear predictor may be for a spread, which `geogam.engine.spread` can hold."""

    joint_mode: bool
    """Whether to find it with the other coefficients in every model, as mgcv does."""

    @property
    def spread_predictors(self) -> list[int]:
        """It and any that follow, such as a shape's. They come last, and there may be none."""
        return list(range(1, self.predictors))

    @property
    def has_twin(self) -> bool:
        """Whether, at a constant spread, families with one predictor fit the same model.

        `definite_weights_at` is then the expected Hessian, which those use too.
        """
        return True


class HasGammaAmounts(HasSpread):
    """Some responses may be Gamma, with the scale `least_scale` + exp(η) for the spread's η."""

    @property
    def least_scale(self) -> float:
        return 0.0

    def gamma_residuals_at(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """y/μ − 1, which is NaN for any other response; and each row's scale."""
        raise NotImplementedError


class HasClasses(Family):
    """The response is the number of a class, and `parameters_at` gives their probabilities."""

    has_classes = True
    first_number: ClassVar[int]
    """That of the first class."""
    is_ordered: ClassVar[bool]
    """False if the numbers are mere labels, with no mean and no quantiles."""

    def for_classes(self, classes: Sequence[Hashable], formulas: int) -> Self:
        """A copy that knows the response's classes."""
        raise NotImplementedError

    @property
    def needs_every_class(self) -> bool:
        """Whether a fit needs some row in each class."""
        return True


def has_unordered_classes(family: Family) -> bool:
    return isinstance(family, HasClasses) and not family.is_ordered
