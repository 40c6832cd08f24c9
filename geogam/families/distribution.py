"""Families with a linear predictor for each parameter (Wood, Pya & Säfken 2016)."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from geogam.errors import GeogamError, listing
from geogam.families.base import Family
from geogam.families.jets import Jet
from geogam.utils.arrays import Array, central_differences


@dataclass(init=False, repr=False)
class Distribution(Family):
    """A subclass gives `parameter_names`, `log_density`, `natural`, `initial` and `law`.

    For K parameters, η is (K, n), and the engine's μ is η itself. Derivatives of the loss gain a
    leading axis of length K for each order.
    """

    constants: Array | None
    """The predictors of a fit with no covariates, roughly, once there is a response."""

    parameter_names: ClassVar[tuple[str, ...]]
    link_names: ClassVar[tuple[str, ...]]
    optional: ClassVar[int] = 0
    """How many of the last parameters are constant unless they are given a formula."""

    links = ("identity",)
    scale_known = True
    is_convex = False
    mean_range = (-np.inf, np.inf)

    def __init__(self) -> None:
        super().__init__(None)
        self.constants = None

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        raise NotImplementedError

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        """The parameters, each from its own predictor."""
        raise NotImplementedError

    def initial(self, y: Array) -> Sequence[float]:
        """Constant predictors under which every response is possible."""
        raise NotImplementedError

    def law(self, *parameters: Array) -> Law:
        raise NotImplementedError

    def informs(self, y: Array) -> Array:
        """(K, n): whether each row says anything of each parameter."""
        return np.ones((self.predictors, len(y)), dtype=bool)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments().removesuffix(', ')})"

    def description(self) -> str:
        pairs = zip(self.predictor_names, self.link_names)
        return f"{self.name}; " + ", ".join(f"{link} link for {name}" for name, link in pairs)

    @property
    def predictor_names(self) -> list[str]:
        return list(self.parameter_names)

    def formulas(self, given: Sequence[str]) -> list[str]:
        names, least = self.predictor_names, self.predictors - self.optional
        if not least <= len(given) <= len(names):
            example = ["y ~ s(x)", *["~ s(x)"] * (least - 1)]
            raise GeogamError(
                f"{self!r} needs {least} formulas, for {listing(names[:least])}"
                + f" (and may have one for {names[-1]!r})" * self.optional
                + f", but was given {len(given)}. Pass a list such as {example}; "
                "'~ 1' is a constant."
            )
        return [*given, *["~ 1"] * (len(names) - len(given))]

    def adapted(self, y: Array) -> Self:
        family = copy.copy(self)
        family.constants = np.array(self.initial(y), dtype=float)
        return family

    @property
    def needs_fisher_weights(self) -> bool:
        return False

    @property
    def can_separate(self) -> bool:
        return False

    def parameters_at(self, mu: Array) -> dict[Hashable, Array]:
        values = (jet.value for jet in self.natural(*Jet.variables(mu, 0)))
        return dict(zip(self.parameter_names, values))

    def _law(self, mu: Array) -> Law:
        return self.law(*self.parameters_at(mu).values())

    def _loss_jet(self, y: Array, *eta: Jet) -> Jet:
        """What is minimised, from which both the loss and its derivatives are read."""
        return -self.log_density(y, *eta)

    def loss(self, y: Array, mu: Array) -> Array:
        return self._loss_jet(y, *Jet.variables(mu, 0)).value

    def deviance(self, y: Array, mu: Array) -> Array:
        """There is no saturated model, so this is just minus twice the log density."""
        return 2 * self.loss(y, mu)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return 0.0

    def slopes(self, y: Array, eta: Array, mu: Array, order: int) -> list[Array]:
        return self._loss_jet(y, *Jet.variables(eta, order)).derivatives(len(eta))

    def definite_weights(self, y: Array, eta: Array, mu: Array) -> Array:
        """Each row's Hessian with its eigenvalues made positive. The predictors are first put on
        one scale, so that their units do not matter.
        """
        hessians = np.moveaxis(self.slopes(y, eta, mu, 2)[1], -1, 0)
        sizes = np.sqrt(np.abs(np.einsum("nkk->nk", hessians)).mean(axis=0)) + 1e-150
        units = np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(np.nan_to_num(hessians / units))
        return np.einsum("njl,nl,nkl->jkn", vectors, np.abs(values), vectors) * units[..., None]

    def definite_weights_slope(self, y: Array, eta: Array, mu: Array) -> Array:
        return self.slopes(y, eta, mu, 3)[2]

    def working(self, y: Array, eta: Array, mu: Array) -> tuple[Array, Array]:
        """Each predictor's score over its average information, on the rows that inform it."""
        informs, (gradient, hessian) = self.informs(y), self.slopes(y, eta, mu, 2)
        curvatures = np.abs(np.einsum("kkn->kn", hessian)).sum(axis=1, keepdims=True)
        average = np.maximum(curvatures / np.maximum(informs.sum(axis=1, keepdims=True), 1), 1e-150)
        return -gradient / average, average * informs

    def first_problem(self, y: Array, weights: Array, average: float) -> tuple[Array, Array, Array]:
        """One cautious scoring step for the first predictor; the others start constant."""
        assert self.constants is not None
        level = self.constants[:, None].repeat(len(y), axis=1)
        residuals, information = self.working(y, level, level)
        reach = 3 / np.sqrt(information[0].max(initial=0) + 1e-150)
        target = level.copy()
        target[0] += np.clip(residuals[0], -reach, reach)
        return target, information, level

    def constant_predictor(self, average: float) -> Array:
        assert self.constants is not None
        return self.constants.copy()

    def drifting(self, y: Array, eta: Array, mu: Array, step: Array) -> Array:
        """Rows whose predictor would still move, where the data no longer care where it is."""
        is_flat = np.abs(np.einsum("kkn->kn", self.slopes(y, eta, mu, 2)[1])) < 1e-6
        has_no_units = np.array([link != "identity" for link in self.link_names])[:, None]
        return self.informs(y) & is_flat & has_no_units & (np.abs(step) > 0.05)

    def informative_count(self, y: Array) -> float:
        return float(self.informs(y).sum(axis=1).min())

    def mean(self, mu: Array) -> Array:
        return self._law(mu).mean()

    def mean_and_slopes(self, eta: Array) -> tuple[Array, Array]:
        """By central differences. The mean is linear in any predictor that has units."""
        return self.mean(eta), central_differences(self.mean, eta, 1e-5 * (1 + np.abs(eta)))

    def variance(self, mu: Array) -> Array:
        return self._law(mu).var()

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        law = self._law(mu)
        return law.cdf(np.nextafter(y, -np.inf)), law.cdf(y)

    def quantile(self, share: Array, mu: Array, weights: Array, scale: float) -> Array:
        return self._law(mu).ppf(share)

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return self.quantile(random.uniform(1e-16, 1, mu.shape[1:]), mu, weights, scale)


class Law(Protocol):
    """The part of a frozen SciPy distribution that is needed."""

    def mean(self) -> Array: ...

    def var(self) -> Array: ...

    def cdf(self, y: Array) -> Array: ...

    def ppf(self, share: Array) -> Array: ...
