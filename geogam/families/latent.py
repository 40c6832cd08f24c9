"""Families whose linear predictor locates a heavy-tailed or a hidden variable."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from geogam.errors import GeogamError, listing
from geogam.families.abilities import HasClasses
from geogam.families.link_family import LinkFamily
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, whole_number
from geogam.utils.arrays import Array


@stored("scaled t")
@dataclass(init=False, repr=False)
class ScaledT(LinkFamily):
    """Heavy-tailed responses: (y − μ)/σ has Student's t distribution with ν degrees of freedom.

    Parameters
    ----------
    nu, sigma : float, optional
        Each is estimated along with the smoothing parameters, unless it is given.
    link : {"identity", "log", "inverse"}
    min_df : float
        The least ν that may be estimated.

    Attributes
    ----------
    nu, sigma : float
        On `fit.family`, the values that were used.

    Examples
    --------
    >>> from geogam import ScaledT, datasets, gam
    >>> fit = gam("value ~ s(rooms)", datasets.boston().data, ScaledT())
    >>> bool(fit.family.nu < 5)
    True
    """

    nu: float | None
    sigma: float | None
    min_df: float
    free: list[bool]
    """Whether each of ν and σ is estimated."""
    unit: float
    """The response's spread, against which σ is measured, so that its units do not matter."""

    name = "scaled t"
    links = ("identity", "log", "inverse")
    scale_known = True
    mean_range = (-np.inf, np.inf)
    shape_bounds = (-12.0, 12.0)
    is_convex = False

    def __init__(
        self,
        nu: float | None = None,
        sigma: float | None = None,
        link: str | None = None,
        min_df: float = 3,
    ) -> None:
        super().__init__(link)
        self.nu = None if nu is None else number_between("nu", nu, 2)
        self.sigma = None if sigma is None else number_between("sigma", sigma, 0)
        self.min_df = number_between("min_df", min_df, 2 - 1e-12)
        self.free, self.unit = [nu is None, sigma is None], 1.0

    def _parameters(self) -> dict[str, tuple[float, bool]]:
        pairs = zip(("nu", "sigma"), (self.nu, self.sigma), self.free)
        return {name: (value, free) for name, value, free in pairs if value is not None}

    def adapted(self, y: Array) -> Self:
        family = copy.copy(self)
        family.unit = float(1.5 * np.median(np.abs(y - np.median(y))) or y.std() or 1)
        return family.with_shapes(np.log([3, 0.8])[self.free])

    @property
    def _values(self) -> tuple[float, float]:
        return self.nu or self.min_df + 3, self.sigma or self.unit

    @property
    def shapes(self) -> Array:
        return np.log(((np.array(self._values) - [self.min_df, 0]) / [1, self.unit])[self.free])

    def with_shapes(self, shapes: Array) -> Self:
        family, values = copy.copy(self), iter(np.exp(shapes).tolist())
        family.nu = self.min_df + next(values) if self.free[0] else self.nu
        family.sigma = self.unit * next(values) if self.free[1] else self.sigma
        return family

    def held_fixed(self) -> Self:
        family = copy.copy(self)
        family.free = [False, False]
        return family

    def variance(self, mu: Array) -> Array:
        nu, sigma = self._values
        return np.full_like(mu, sigma**2 * nu / (nu - 2))

    def variance_slopes(self, mu: Array) -> tuple[float, float]:
        return 0.0, 0.0

    def loss(self, y: Array, mu: Array) -> Array:
        nu, sigma = self._values
        return (nu + 1) / 2 * np.log1p(((y - mu) / sigma) ** 2 / nu)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return float(self.saturated_rows(y, weights, scale).sum())

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        nu, sigma = self._values
        return weights * (np.log(scipy.special.poch(nu / 2, 0.5) / sigma) - np.log(np.pi * nu) / 2)

    def _loss_slopes(self, y: Array, mu: Array, order: int) -> list[Array]:
        nu, sigma = self._values
        gap, width = mu - y, nu * sigma**2
        bell = 1 / (width + gap**2)
        slopes = [gap * bell, (width - gap**2) * bell**2, 2 * gap * (gap**2 - 3 * width) * bell**3]
        return [(nu + 1) * slope for slope in slopes[:order]]

    def information(self, eta: Array, mu: Array) -> Array:
        nu, sigma = self._values
        return (nu + 1) / (nu + 3) * (self.link_function.slopes(eta, mu)[0] / sigma) ** 2

    def information_slope(self, eta: Array, mu: Array) -> Array:
        first, second, _ = self.link_function.slopes(eta, mu)
        return 2 * self.information(eta, mu) * second / first

    def start(self, y: Array, weights: Array, average: float) -> Array:
        return y if self.link == "identity" else (np.maximum(y, 0) + abs(average)) / 2

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        nu, sigma = self._values
        return mu + sigma * random.standard_t(nu, mu.shape)

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        nu, sigma = self._values
        share = scipy.special.stdtr(nu, (y - mu) / sigma)
        return share, share


@stored("ordered categorical")
@dataclass(init=False, repr=False)
class OrderedCategorical(LinkFamily, HasClasses):
    """Ordered classes, which record where μ plus a logistic error falls among some cut points.

    P(y ≤ k) = 1 / (1 + exp(μ − cuts[k − 1])). The first cut is −1, as in mgcv's `ocat`, and the
    others are estimated. `fitted` is μ; `predict` gives each class's probability.

    Parameters
    ----------
    classes : int, optional
        The number of classes. The response is a categorical, in order, or numbers from 1 up.
    cuts : sequence of float, optional
        Fixes the cut points.

    Attributes
    ----------
    cuts : numpy.ndarray
        On `fit.family`, the cut points that were used.

    Examples
    --------
    >>> from geogam import OrderedCategorical, datasets, gam
    >>> data = datasets.boston().data
    >>> data["band"] = 1 + (data.value > 17) + 1 * (data.value > 25)
    >>> gam("band ~ s(rooms)", data, OrderedCategorical()).predict(data).shape
    (506, 3)
    """

    classes: int | None
    cuts: Array | None
    estimated: bool
    labels: list[Hashable]

    name = "ordered categorical"
    links = ("identity",)
    scale_known = True
    mean_range = (-np.inf, np.inf)
    shape_bounds = (-12.0, 6.0)
    is_convex = False
    first_number = 1
    is_ordered = True

    def __init__(self, classes: int | None = None, cuts: list[float] | None = None) -> None:
        super().__init__(None)
        self.labels = []
        self.estimated, self.cuts = cuts is None, None if cuts is None else np.array(cuts, float)
        self.classes = None if classes is None else whole_number("classes", classes, 2, 30)
        if self.cuts is not None:
            is_sound = self.cuts.ndim == 1 and len(self.cuts) and np.isfinite(self.cuts).all()
            if not (
                is_sound
                and (np.diff(self.cuts) > 0).all()
                and classes in (None, len(self.cuts) + 1)
            ):
                raise GeogamError("cuts= must increase, and be one fewer than the classes.")
            self.classes = len(self.cuts) + 1

    def _arguments(self) -> str:
        return f"classes={self.classes}, " + ("" if self.cuts is None else f"cuts={self._listed}, ")

    @property
    def _listed(self) -> str:
        return f"[{', '.join(f'{cut:.4g}' for cut in self._edges[1:-1])}]"

    def description(self) -> str:
        how = "estimated" if self.estimated else "fixed"
        return f"{super().description()}, cuts {self._listed} ({how})"

    def check_response(self, y: Array, name: str) -> None:
        bad = (y < 1) | (y > (self.classes or 30)) | (y % 1 != 0)
        need = f"whole numbers from 1 to {self.classes or 30}, or a categorical"
        self._refuse(bad, y, name, need, "Number the classes from 1.")

    def adapted(self, y: Array) -> Self:
        if not self.estimated:
            return self
        counts = np.bincount(y.astype(int), minlength=(self.classes or 0) + 1)[1:]
        if not counts.all():
            raise GeogamError(
                f"No row is in class {listing(np.flatnonzero(counts == 0) + 1)}, so its cut point "
                "cannot be estimated. Number the classes that occur 1, 2, ..., or give cuts=."
            )
        family = copy.copy(self)
        family.classes = len(counts)
        return family.with_shapes(
            np.log(np.diff(scipy.special.logit(counts.cumsum()[:-1] / len(y))))
        )

    @property
    def shapes(self) -> Array:
        return np.log(np.diff(self._edges[1:-1])) if self.estimated else np.zeros(0)

    def with_shapes(self, shapes: Array) -> Self:
        family = copy.copy(self)
        family.cuts = np.r_[0, np.exp(shapes).cumsum()] - 1
        return family

    @property
    def _edges(self) -> Array:
        return np.concatenate([[-np.inf], [-1, 0] if self.cuts is None else self.cuts, [np.inf]])

    def _ends(self, y: Array, mu: Array) -> tuple[Array, Array]:
        """The interval that the logistic error lies in."""
        classes = y.astype(int)
        return self._edges[classes - 1] - mu, self._edges[classes] - mu

    def for_classes(self, classes: Sequence[Hashable], formulas: int) -> Self:
        family = copy.copy(self)
        family.labels = list(classes)
        family.classes = self.classes or min(len(classes), 30)
        return family

    def _probabilities(self, mu: Array) -> Array:
        """The classes are along a last axis."""
        return np.diff(scipy.special.expit(self._edges - mu[..., None]))

    def parameters_at(self, eta: Array) -> dict[Hashable, Array]:
        shares = np.moveaxis(self._probabilities(eta[0]), -1, 0)
        return dict(
            zip(
                self.labels if len(self.labels) == len(shares) else range(1, len(shares) + 1),
                shares,
            )
        )

    @property
    def needs_every_class(self) -> bool:
        return self.estimated

    @property
    def needs_fisher_weights(self) -> bool:
        """As in mgcv, the observed weights serve."""
        return False

    def definite_weights_slope_at(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta, 3)[0]

    def _support(self, weights: Array) -> tuple[float, float, float]:
        return 1, len(self._edges) - 1, 1

    def _expectation(self, mu: Array) -> Array:
        """The expected number of the class."""
        return 1 + scipy.special.expit(mu[..., None] - self._edges[1:-1]).sum(axis=-1)

    def variance(self, mu: Array) -> Array:
        shares = self._probabilities(mu)
        return (
            shares * (np.arange(shares.shape[-1]) + 1 - self._expectation(mu)[..., None]) ** 2
        ).sum(-1)

    def loss(self, y: Array, mu: Array) -> Array:
        """F(b) − F(a) is F(b) F(−a) (1 − e^(a − b)), which loses no digits."""
        low, high = self._ends(y, mu)
        return (
            -scipy.special.log_expit(high)
            - scipy.special.log_expit(-low)
            - np.log(-np.expm1(low - high))
        )

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return 0.0

    def _loss_slopes(self, y: Array, mu: Array, order: int) -> list[Array]:
        shares = scipy.special.expit(self._ends(y, mu))
        spread = shares * (1 - shares)
        return [
            1 - shares.sum(axis=0),
            spread.sum(axis=0),
            (spread * (2 * shares - 1)).sum(axis=0),
        ][:order]

    def information(self, eta: Array, mu: Array) -> Array:
        below = scipy.special.expit(self._edges - mu[..., None])
        spread = below * (1 - below)
        return (np.diff(below) * (spread[..., 1:] + spread[..., :-1])).sum(axis=-1)

    def start(self, y: Array, weights: Array, average: float) -> Array:
        edges = np.clip(self._edges, self._edges[1] - 2, self._edges[-2] + 2)
        return ((edges[:-1] + edges[1:]) / 2)[y.astype(int) - 1]

    def _residual_sign(self, y: Array, mu: Array) -> Array:
        return np.sign(self.start(y, y, 0) - mu)

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return np.searchsorted(self._edges, random.logistic(mu)).astype(float)

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        low, high = self._ends(y, mu)
        return scipy.special.expit(low), scipy.special.expit(high)
