"""Responses that are known only to lie between two bounds."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from geogam.errors import GeogamError
from geogam.families import exponential, extended
from geogam.families.base import Family
from geogam.families.censored_laws import LAWS, TailLaw
from geogam.families.jets import Jet, log
from geogam.families.laws import Law
from geogam.families.link_family import MeanLaw
from geogam.families.links import LINKS, Link
from geogam.families.records import GivenResponse, HasRecords, records
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_BY_NAME = {"lognormal": "lognormal", "weibull": "Weibull"}
_HELD = (exponential.Gaussian, exponential.Gamma, exponential.Poisson, extended.NegBin)


@stored("censored")
@dataclass(init=False, repr=False)
class Censored(HasRecords):
    """Measurements with detection limits, failure times, or counts that were suppressed.

    The response is `cbind(lower, upper)`. Equal bounds are an exact value, an infinite one is open,
    and a count may equal either. It may also be `Surv(time, event)`. Predictions are of the
    response itself, as if it had not been censored.

    Parameters
    ----------
    family : Gaussian, Gamma, Poisson or NegBin; or "lognormal" or "weibull"
        For the last two, log y is the linear predictor plus σ times an error, as in R's `survreg`.
    sigma : float, optional
        Estimated along with the smoothing parameters, unless it is given. It is the standard
        deviation of y, or for the lognormal of log y; the Gamma's coefficient of variation; or one
        over the Weibull's shape.

    Attributes
    ----------
    sigma, theta : float
        On `fit.family`, the value that was used. `theta` is the negative binomial's.

    Examples
    --------
    >>> from geogam import Censored, datasets, gam
    >>> data = datasets.boston().data
    >>> formula = "cbind(value, ifelse(value < 50, value, Inf)) ~ s(rooms)"
    >>> round(gam(formula, data, Censored("lognormal")).family.sigma, 1)
    0.3
    """

    law_name: str
    sigma: float | None
    theta: float | None
    estimated: bool
    unit: float
    """The response's spread, against which σ is measured, so that its units do not matter."""

    fields = ("lower", "upper")
    is_convex = False
    shape_bounds = (-12.0, 14.0)
    shapes_move_coefficients = True
    _takes_any_order = False
    """Whether the bounds are as mgcv's `cnorm` has them: the value, and then its other bound."""

    def __init__(
        self, family: Family | type[Family] | str = "gaussian", sigma: float | None = None
    ) -> None:
        from geogam.families.names import as_family

        self.given_scale, self.theta, self.unit = None, None, 1.0
        if (
            isinstance(family, str)
            and (key := "".join(filter(str.isalpha, family.lower()))) in _BY_NAME
        ):
            self.law_name, self.link = _BY_NAME[key], "log"
        else:
            try:
                held = as_family(family)
            except GeogamError:
                held = None
            if held is None or type(held) not in _HELD:
                raise GeogamError(
                    f"Censored() cannot hold {family!r}. Use Gaussian(), Gamma(), Poisson(), "
                    "NegBin(), 'lognormal' or 'weibull'."
                )
            self.law_name, self.link = held.name, held.link
            self.theta = getattr(held, "theta", None)
        parameter = LAWS[self.law_name].parameter
        if sigma is not None and parameter != "sigma":
            raise GeogamError(f"The {self.law_name} family has no sigma. Leave it out.")
        self.sigma = None if sigma is None else number_between("sigma", sigma, 0)
        self.estimated = parameter is not None and self.sigma is None and self.theta is None

    @classmethod
    def as_in_mgcv(cls, theta: float | None = None, link: str = "identity") -> Self:
        family = cls(exponential.Gaussian(link), theta)
        family._takes_any_order = True
        return family

    def __repr__(self) -> str:
        return f"Censored({self.law_name!r}, {self._arguments()}link={self.link!r})"

    def _parameters(self) -> dict[str, tuple[float, bool]]:
        values = {"sigma": self.sigma, "theta": self.theta}
        return {name: (value, self.estimated) for name, value in values.items() if value}

    @property
    def law(self) -> TailLaw:
        return LAWS[self.law_name](self.sigma or self.theta or self.unit)

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"censored {self.law_name}"

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.law.is_discrete

    @property
    def has_dispersion(self) -> bool:  # type: ignore[override]
        return self.law.parameter is not None

    @property
    def mean_range(self) -> tuple[float, float]:  # type: ignore[override]
        return 0 if self.law.is_positive else -np.inf, np.inf

    @property
    def link_function(self) -> Link:
        """It gives the mean, also where η is another location of log y."""
        link, shift = LINKS[self.link], self.law.log_mean_ratio
        if not shift:
            return link
        return Link(
            lambda mu: np.log(mu) - shift, lambda eta: link.inverse(eta + shift), link.slopes
        )

    # The response

    def read(self, given: GivenResponse) -> tuple[Array, Array]:
        lower, upper = self._bounds(given)
        law, is_reversed = self.law, lower > upper
        given.refuse(is_reversed, "a lower bound above the upper", "Write cbind(lower, upper).")
        is_void = np.isinf(lower) & np.isinf(upper)
        given.refuse(is_void, "no finite bound", "Mark such a row as missing, with two NaN.")
        if law.is_positive:
            is_negative = (upper < 0) | ((lower < 0) & np.isfinite(lower))
            given.refuse(is_negative, "a negative value", f"A {law.name} response cannot be.")
            lower = np.maximum(lower, 0)
        if law.is_discrete:
            lower, upper = np.ceil(lower - 1e-8), np.floor(upper + 1e-8)
            given.refuse(lower > upper, "no whole number within its bounds", "Give counts.")
        elif law.is_positive:
            remedy = f"A {law.name} response is above zero, so give cbind(0, limit)."
            given.refuse(upper == 0, "a value of zero", remedy)
        upper = np.where(
            upper - lower <= 1e-12 * np.abs(lower), np.where(np.isinf(lower), upper, lower), upper
        )
        weights = np.ones(len(lower)) if given.weights is None else given.weights
        return records(lower=lower, upper=upper), weights

    def _bounds(self, given: GivenResponse) -> tuple[Array, Array]:
        values = given.values
        if given.is_from_surv:
            entry, lower, upper = values.T
            given.refuse(
                entry > (0 if self.law.is_positive else -np.inf),
                "delayed entry",
                "That needs CoxPH().",
            )
            # A time that is censored on the right is known to be beyond its bound.
            return np.where(self.discrete & np.isinf(upper), np.floor(lower) + 1, lower), upper
        if values.ndim == 1:
            return values, values
        if values.shape[1] != 2:
            raise GeogamError(f"{given.name} must be cbind(lower, upper), or Surv(time, event).")
        lower, upper = (np.sort(values) if self._takes_any_order else values).T
        return lower, upper

    def _open_sides(self, y: Array) -> tuple[Array, Array]:
        return y["lower"] <= self.mean_range[0], np.isinf(y["upper"])

    def stand_in(self, y: Array) -> Array:
        """The middle of the bounds, or the one that is finite."""
        lower, upper = y["lower"], y["upper"]
        return np.where(
            np.isinf(upper), lower, np.where(np.isinf(lower), upper, (lower + upper) / 2)
        )

    def counts(self, y: Array) -> dict[str, int]:
        """How many rows are censored in each way."""
        is_censored, (left, right) = y["lower"] < y["upper"], self._open_sides(y)
        kinds = {"left": left & ~right, "right": right, "interval": ~left & ~right}
        return {name: int((is_censored & own).sum()) for name, own in kinds.items()}

    def informative_count(self, y: Array) -> float:
        return float(len(y) - max(own.sum() for own in self._open_sides(y)))

    # The shape

    def adapted(self, y: Array) -> Self:
        if not self.informative_count(y):
            raise GeogamError("Every response is censored on one side, so there is nothing to fit.")
        family, values = copy.copy(self), self.stand_in(y)
        if not self.law.is_positive:
            family.unit = float(values.std() or 1)
        if not self.estimated:
            return family
        first = 3.0 if self.discrete else 1.0
        if self.law.is_positive and not self.discrete:
            first = float(np.clip(np.log(values[values > 0]).std(), 0.3, 1.5))
        return family.with_shape(float(np.log(first)))

    @property
    def shape(self) -> float | None:
        return float(np.log(self.law.spread / self.unit)) if self.estimated else None

    def with_shape(self, shape: float) -> Self:
        family = copy.copy(self)
        setattr(family, str(self.law.parameter), self.unit * float(np.exp(shape)))
        return family

    def remark(self) -> None:
        if self.estimated and self.theta and self.theta > 2e4:
            warn("θ runs to infinity: the counts show no overdispersion. Use Censored(Poisson()).")

    # The loss

    def _location(self, eta: Array, order: int) -> Jet:
        """θ as a function of η."""
        (variable,) = Jet.variables(eta, order)
        if self.link == ("log" if self.law.is_positive else "identity"):
            return variable
        link = LINKS[self.link]

        def series(at: Array) -> list[Array]:
            mu = np.where((at > 0) | (not link.positive), link.inverse(at), np.nan)
            return [mu, *link.slopes(at, mu)]

        mean = variable.through(lambda at: iter(series(at)))
        return log(mean) if self.law.is_positive else mean

    def _losses(self, y: Array, theta: Array, order: int) -> list[Array]:
        """Minus each row's log-likelihood, and its first `order` derivatives in θ."""
        law, found = self.law, np.empty((order + 1, len(y)))
        is_exact = y["lower"] == y["upper"]
        found[:, is_exact] = law.log_density(y["lower"][is_exact], theta[is_exact])[: order + 1]
        rest = ~is_exact
        found[:, rest] = _log_chances(
            law, y["lower"][rest], y["upper"][rest] + law.is_discrete, theta[rest], order
        )
        return list(-found)

    def derivatives(self, y: Array, eta: Array, *orders: int) -> list[Array]:
        location, most = self._location(eta, max(orders)), max(orders)
        jet = location.through(lambda theta: iter(self._losses(y, theta, most)))
        every = [np.where(np.isnan(jet.value), np.inf, jet.value), *jet.derivatives(1)]
        return [every[order] for order in orders]

    def loss_at(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta, 0)[0]

    def loss(self, y: Array, mu: Array) -> Array:
        return self.loss_at(y, self.link_function.forward(mu)[None])

    def _least_losses(self, y: Array) -> Array:
        """Zero if a side is open. Otherwise Newton's method finds it, between the bounds."""
        least, closed = np.zeros(len(y)), ~np.any(self._open_sides(y), axis=0)
        y, natural = y[closed], np.log if self.law.is_positive else np.asarray
        low, high = natural(y["lower"]), natural(y["upper"])
        theta = (low + high) / 2
        for _ in range(8 if self.law.is_positive and (low < high).any() else 0):
            _, slope, bend = self._losses(y, theta, 2)
            theta = np.clip(theta - slope / np.maximum(bend, 1e-300), low, high)
        least[closed] = self._losses(y, theta, 0)[0]
        return least

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * np.maximum(self.loss(y, mu) - self._least_losses(y), 0)

    def _residual_sign(self, y: Array, mu: Array) -> Array:
        theta = self._location(self.link_function.forward(mu)[None], 0).value
        return -np.sign(self._losses(y, theta, 1)[1])

    def residuals_at(self, y: Array, eta: Array) -> Array:
        """The response's expectation given its bounds, less the mean."""
        law, mu, theta = self.law, self.mu_at(eta), self._location(eta, 0).value
        given = law.mean_between(y["lower"], y["upper"], theta)
        if given is not None:
            return np.where(y["lower"] == y["upper"], y["lower"], given) - mu
        return -self._losses(y, theta, 1)[1] * law.variance(mu) / (mu if law.is_positive else 1)

    def working_at(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The score over the information that the row would have had if it were exact."""
        information = self.information(eta[0], self.mu_at(eta))[None]
        return -self.derivatives(y, eta, 1)[0] / information, information

    def information(self, eta: Array, mu: Array) -> Array:
        if self.law.log_mean_ratio:
            return np.full_like(mu, self.law.spread**-2)
        return super().information(eta, mu)

    def first_problem(self, y: Array, weights: Array, average: float) -> tuple[Array, Array]:
        values = self.stand_in(y)
        if self.law.log_mean_ratio:
            return np.log(np.maximum(values, 1e-3 * average))[None], self.information(
                values, values
            )[None]
        return super().first_problem(values, weights, average)

    def start(self, y: Array, weights: Array, average: float) -> Array:
        if self.law.is_positive:
            return (y + average) / 2
        return exponential.Gaussian(self.link).start(y, weights, average)

    def drifting_at(self, y: Array, eta: Array, step: Array) -> Array:
        """Rows that are all but certain, and whose small loss the step would still halve."""
        loss, slope = self.derivatives(y, eta, 0, 1)
        return np.any(self._open_sides(y), axis=0) & (loss < 1e-5) & (slope * step < -0.3 * loss)

    @property
    def can_separate(self) -> bool:
        return True

    def is_limited_at(self, y: Array, eta: Array, floor: float) -> Array:
        return np.any(self._open_sides(y), axis=0) & (self.loss_at(y, eta) < 1e-6)

    # The distribution

    def variance(self, mu: Array) -> Array:
        return self.law.variance(mu)

    def natural(self, mu: Array) -> Array:
        """θ."""
        return np.log(mu) - self.law.log_mean_ratio if self.law.is_positive else mu

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return self.law.sample(random, self.natural(mu))

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        """For bounds, the probabilities below the lower one and up to the upper."""
        lower, upper = (y["lower"], y["upper"]) if np.asarray(y).dtype.names else (y, y)
        ends, theta = (lower, upper + self.discrete), self.natural(mu)
        below, upto = (np.exp(self.law.log_tails_anywhere(end, theta)[0]) for end in ends)
        return below, upto

    def law_at(self, eta: Array, weights: Array, scale: float) -> Law:
        return _Law(self, self.mu_at(eta), weights, scale)

    def log_survival_at(self, times: Array, eta: Array) -> Array:
        """log P(Y > time)."""
        beyond = np.floor(times) + 1 if self.discrete else times
        return self.law.log_tails_anywhere(beyond, self._location(eta, 0).value)[1]

    def sampler_at(
        self, y: Array, eta: Array, weights: Array, scale: float
    ) -> Callable[[np.random.Generator], Array]:
        """A new value is censored if it falls within its row's bounds. An exact row does not show
        its limits, so it borrows those of a censored one, unless they would have hidden its value.
        """
        mu, hidden = self.mu_at(eta), y[y["lower"] < y["upper"]]

        def holds(bounds: Array, values: Array) -> Array:
            return (bounds["lower"] <= values) & (values <= bounds["upper"])

        def draw(random: np.random.Generator) -> Array:
            values, bounds = self.sample(random, mu, weights, scale), y.copy()
            if len(hidden):
                lent = random.choice(hidden, len(y))
                borrows = (y["lower"] == y["upper"]) & ~holds(lent, y["lower"])
                bounds[borrows] = lent[borrows]
            return np.where(holds(bounds, values), bounds, records(lower=values, upper=values))

        return draw


class _Law(MeanLaw):
    family: Censored

    def quantile(self, share: Array) -> Array:
        if self.family.discrete:
            return super().quantile(share)
        return self.family.law.quantile(share, self.family.natural(self.mu))


def _log_chances(law: TailLaw, lower: Array, upper: Array, theta: Array, order: int) -> list[Array]:
    """log P(lower ≤ Y < upper), and its first `order` derivatives in θ.

    With D = ∂P(Y ≥ y)/∂θ and a = ∂log f/∂θ, P has the derivatives D, D a and D (a² + a′), each at
    the lower bound less at the upper.
    """
    value, ratios = law.log_chance(lower, upper, theta), np.zeros((3, len(theta)))
    for sign, end in ((1, lower), (-1, upper)) if order else ():
        own = law.is_inside(end)
        density, slope, bend, _ = law.log_density(end[own], theta[own])
        rate = sign * np.exp(density + (np.log(end[own]) if law.is_positive else 0) - value[own])
        ratios[:, own] += np.where(rate, [rate, rate * slope, rate * (slope**2 + bend)], 0)
    first, second, third = ratios
    found = [value, first, second - first**2, third - 3 * first * second + 2 * first**3]
    return found[: order + 1]
