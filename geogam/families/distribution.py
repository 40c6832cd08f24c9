"""Families with a linear predictor for each parameter (Wood, Pya & Säfken 2016)."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from geogam.errors import GeogamError, listing
from geogam.families.base import Family
from geogam.families.jets import Jet
from geogam.families.laws import Frozen, FrozenLaw, Law
from geogam.utils.arrays import Array, central_differences


@dataclass(init=False, repr=False)
class Distribution(Family):
    """A subclass gives `parameter_names`, `link_names`, `log_density`, `natural`, `initial` and
    `law`. The loss is minus the log density, and its derivatives come from `jets`.
    """

    constants: Array | None
    """The predictors of a fit with no covariates, roughly, once there is a response."""

    parameter_names: ClassVar[tuple[str, ...]]
    link_names: ClassVar[tuple[str, ...]]
    optional: ClassVar[int] = 0
    """How many of the last parameters are constant unless they are given a formula."""

    scale_known = True
    is_convex = False

    def __init__(self) -> None:
        self.link, self.given_scale, self.constants = "identity", None, None

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        raise NotImplementedError

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        """The parameters, each from its own predictor."""
        raise NotImplementedError

    def initial(self, y: Array) -> Sequence[float]:
        """Constant predictors under which every response is possible."""
        raise NotImplementedError

    def law(self, *parameters: Array) -> Frozen:
        raise NotImplementedError

    def informs(self, y: Array) -> Array:
        """(K, n): whether each row says anything of each parameter."""
        return np.ones((self.predictors, len(y)), dtype=bool)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()})"

    def _arguments(self) -> str:
        return ""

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

    def parameters_at(self, eta: Array) -> dict[Hashable, Array]:
        values = (jet.value for jet in self.natural(*Jet.variables(eta, 0)))
        return dict(zip(self.parameter_names, values))

    def _frozen(self, eta: Array) -> Frozen:
        return self.law(*self.parameters_at(eta).values())

    def _loss_jet(self, y: Array, *eta: Jet) -> Jet:
        """What is minimised, from which both the loss and its derivatives are read."""
        return -self.log_density(y, *eta)

    def derivatives(self, y: Array, eta: Array, *orders: int) -> list[Array]:
        jet = self._loss_jet(y, *Jet.variables(eta, max(orders)))
        every = [jet.value, *jet.derivatives(len(eta))]
        return [every[order] for order in orders]

    def deviance_at(self, y: Array, eta: Array) -> Array:
        """There is no saturated model, so this is just minus twice the log density."""
        return 2 * self.loss_at(y, eta)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return 0.0

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        return np.zeros(len(y))

    def definite_weights_at(self, y: Array, eta: Array) -> Array:
        """Each row's Hessian with its eigenvalues made positive. The predictors are first put on
        one scale, so that their units do not matter.
        """
        hessians = np.moveaxis(self.derivatives(y, eta, 2)[0], -1, 0)
        sizes = np.sqrt(np.abs(np.einsum("nkk->nk", hessians)).mean(axis=0)) + 1e-150
        units = np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(np.nan_to_num(hessians / units))
        return np.einsum("njl,nl,nkl->jkn", vectors, np.abs(values), vectors) * units[..., None]

    def working_at(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Each predictor's score over its average information, on the rows that inform it."""
        informs, (gradient, hessian) = self.informs(y), self.derivatives(y, eta, 1, 2)
        curvatures = np.abs(np.einsum("kkn->kn", hessian)).sum(axis=1, keepdims=True)
        average = np.maximum(curvatures / np.maximum(informs.sum(axis=1, keepdims=True), 1), 1e-150)
        return -gradient / average, average * informs

    def first_problem(self, y: Array, weights: Array, average: float) -> tuple[Array, Array]:
        """One cautious scoring step for the first predictor; the others start constant."""
        level = self.constant_predictor(average)[:, None].repeat(len(y), axis=1)
        residuals, information = self.working_at(y, level)
        reach = 3 / np.sqrt(information[0].max(initial=0) + 1e-150)
        target = level.copy()
        target[0] += np.clip(residuals[0], -reach, reach)
        return target, information

    def constant_predictor(self, average: float) -> Array:
        assert self.constants is not None
        return self.constants.copy()

    def drifting_at(self, y: Array, eta: Array, step: Array) -> Array:
        """Rows whose predictor would still move, where the data no longer care where it is."""
        is_flat = np.abs(np.einsum("kkn->kn", self.derivatives(y, eta, 2)[0])) < 1e-6
        return self.informs(y) & is_flat & self.unbounded_links[:, None] & (np.abs(step) > 0.05)

    @property
    def unbounded_links(self) -> Array:
        return np.array([link != "identity" for link in self.link_names])

    @property
    def log_links(self) -> Array:
        return np.array(self.link_names) == "log"

    def informative_count(self, y: Array) -> float:
        return float(self.informs(y).sum(axis=1).min())

    def mean_at(self, eta: Array) -> Array:
        return self._frozen(eta).mean()

    def mean_slopes_at(self, eta: Array) -> Array:
        """By central differences. The mean is linear in any predictor that has units."""
        return central_differences(self.mean_at, eta, 1e-5 * (1 + np.abs(eta)))

    def variance_at(self, eta: Array) -> Array:
        return self._frozen(eta).var()

    def law_at(self, eta: Array, weights: Array, scale: float) -> Law:
        return FrozenLaw(self._frozen(eta), eta.shape[1:])
