"""A fit's estimates and measures, which every group of its methods builds on."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from geogam.correlated.base import Correlation
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.mesh.triangulation import Triangulation
from geogam.model.covariances import Covariance
from geogam.model.state import FittedModel
from geogam.utils.caching import cached_property
from geogam.utils.parallel import numerics
from geogam.utils.progress import working_on

if TYPE_CHECKING:
    from geogam.inference.uncertainty.posteriors import Posteriors

_MAX_VCOV = 20_000
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def numerical(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a method with the threads and floating-point settings of a fit, and show its progress."""

    @wraps(method)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with numerics(), working_on(method.__name__):
            return method(*arguments, **options)

    return run


class Attributes:
    def __init__(self, model: FittedModel) -> None:
        self._model = model

    @cached_property
    def _posteriors(self) -> Posteriors:
        from geogam.inference.uncertainty.posteriors import Posteriors

        return Posteriors(self._model)

    def __getstate__(self) -> dict[str, object]:
        return {"_model": self._model}

    def __setstate__(self, state: dict[str, FittedModel]) -> None:
        Attributes.__init__(self, state["_model"])

    @property
    def formula(self) -> str | list[str]:
        """The formula as it was given.

        Returns
        -------
        str, or list of str

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.formula
        'value ~ s(rooms)'
        """
        formula = self._model.recipe.formula
        return formula if isinstance(formula, str) else list(formula)

    @property
    def family(self) -> Family:
        """The family, with any estimated parameter such as `theta` or `power`.

        Returns
        -------
        family

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.family
        Gaussian(link='identity')
        """
        return self._model.estimate.family

    @property
    def method(self) -> str:
        """The criterion that chose the smoothing parameters.

        Returns
        -------
        {"REML", "ML", "GCV"}

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.method
        'REML'
        """
        return self._model.settings.method

    @property
    def correlation(self) -> Correlation | None:
        """The model of the errors, with its estimates in `params` and `se`.

        Returns
        -------
        Matern, AR1 or None

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.correlation is None
        True
        """
        return self._model.correlation

    @property
    def coef(self) -> pd.Series:
        """The coefficients: the parametric ones, and then each smooth's.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> round(float(fit.coef["Intercept"]), 1)
        22.5
        """
        return pd.Series(
            self._model.reported(self._model.estimate.coef),
            self._model.coefficient_names,
            name="coef",
        )

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom: 1 is a straight line, and 0 is absent.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> round(fit.edf["s(rooms)"])
        7
        """
        return pd.Series(
            self._model.estimate.term_edf,
            [term.label for term in self._model.terms],
            name="edf",
            copy=True,
        )

    @property
    def edf_total(self) -> float:
        """The effective degrees of freedom of the whole model, parametric terms included.

        Returns
        -------
        float

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> round(fit.edf_total - fit.edf.sum())
        1
        """
        return float(self._model.estimate.edf)

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters; a larger one gives a smoother term.

        A term with several has them numbered, and a surface's tension is named.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, n_triangles=50)", datasets.wheat().data)
        >>> fit.sp.index.tolist()
        ['bps(x,y)', 'bps(x,y).tension']
        """
        labels = [label for term in self._model.terms for label in term.sp_labels]
        values = pd.Series(np.exp(self._model.estimate.rho), labels, name="sp")
        return values[self._model.coordinates.scaling & self._model.coordinates.leads]

    @property
    @numerical
    def hyperparameters(self) -> pd.DataFrame:
        """What each spatial term's penalty says about its surface, in the data's units.

        Returns
        -------
        pandas.DataFrame
            Indexed by term and parameter: `tension`, `level_sd`, `range`, `sd`, `rho`,
            `angle` (degrees anticlockwise from the first coordinate's axis) and `ratio`. The
            columns are the `estimate` and its 95% `lower` and `upper` limits, which are NaN for a
            value that was not chosen along with the smoothing parameters.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, anisotropy=True)", datasets.wheat().data)
        >>> list(fit.hyperparameters.loc["bps(x,y)"].index)
        ['tension', 'angle', 'ratio']
        """
        from geogam.inference.uncertainty.variance_components import hyperparameters

        return hyperparameters(self._model)

    @property
    def deviance(self) -> float:
        """The residual deviance. With several linear predictors, minus twice the log-likelihood.

        Returns
        -------
        float

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> round(fit.deviance) == round((fit.residuals() ** 2).sum())
        True
        """
        return self._model.estimate.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only an intercept and the offset.

        Returns
        -------
        float

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> round(1 - fit.deviance / fit.null_deviance, 1)
        0.6
        """
        return self._model.estimate.null_deviance

    @property
    def scale(self) -> float:
        """The scale φ: the residual variance of a Gaussian model, and 1 where it is known.

        Returns
        -------
        float

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> round(fit.scale**0.5)
        6
        """
        return self._model.estimate.scale

    @property
    def nobs(self) -> int:
        """The number of rows used, not counting those of weight zero.

        Returns
        -------
        int

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.nobs
        506
        """
        pattern = self._model.pattern
        return self._model.estimate.count if pattern is None else len(pattern.points)

    @property
    def converged(self) -> bool:
        """Whether the search reached a minimum with finite coefficients.

        Returns
        -------
        bool

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.converged
        True
        """
        return self._model.estimate.converged

    @property
    def score(self) -> float:
        """The minimised criterion: GCV, UBRE, or the negative REML or ML log-likelihood.

        Returns
        -------
        float

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> bool(fit.score == fit.trace["score"].iloc[-1])
        True
        """
        return float(self._model.estimate.score)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, for comparing fits with the same unpenalised terms.

        Returns
        -------
        float

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.log_evidence > gam("value ~ rooms", datasets.boston().data).log_evidence
        True
        """
        return self._model.estimate.log_evidence

    @cached_property
    @numerical
    def aic(self) -> float:
        """The conditional AIC, corrected for the uncertainty of the smoothing parameters.

        Returns
        -------
        float
            NaN for a quasi family.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.aic < gam("value ~ rooms", datasets.boston().data).aic
        True
        """
        from geogam.inference.hypotheses import comparison

        return comparison.aic(self._model, comparison.degrees_of_freedom(self._model)[0])

    @property
    def notes(self) -> list[str]:
        """What was dropped, lowered or assumed while fitting.

        Returns
        -------
        list of str

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.boston().data
        >>> data.loc[0, "rooms"] = None
        >>> gam("value ~ s(rooms)", data).notes
        ['1 of 506 rows were dropped for missing values (rooms: 1).']
        """
        return list(self._model.notes)

    @property
    def trace(self) -> pd.DataFrame:
        """The progress of the search for the smoothing parameters.

        Returns
        -------
        pandas.DataFrame
            The `score` and the largest `gradient` at each step. `attrs["reason"]` says why it
            stopped.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.trace.attrs["reason"]
        'the gradient is zero'
        """
        table = pd.DataFrame(self._model.estimate.trace, columns=["score", "gradient"], copy=True)
        table.attrs["reason"] = self._model.estimate.reason
        return table

    def mesh(self, term: str | None = None) -> Triangulation:
        """The mesh of a surface.

        Parameters
        ----------
        term : str, optional
            By default, the first term that has one.

        Returns
        -------
        Triangulation

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, n_triangles=50)", datasets.wheat().data)
        >>> fit.mesh().contains([30], [40]).tolist()
        [True]
        """
        for own in self._model.terms if term is None else [self._model.term(term)]:
            for _, mesh in own.basis.smooth.meshes():
                return mesh
        raise GeogamError(
            f"{term or 'The model'} has no mesh; only bps() and meshed matern() terms do."
        )

    def _covariance(self, kind: str) -> Covariance:
        return self._posteriors.covariance(kind)

    @numerical
    def vcov(self, covariance: str = "bayesian") -> pd.DataFrame:
        """The covariance of `coef`, for a model of at most 20,000 coefficients.

        Parameters
        ----------
        covariance : str
            As in `predict`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.vcov().shape
        (10, 10)
        """
        model, every = self._model, np.arange(self._model.coordinates.size)
        if len(every) > _MAX_VCOV:
            raise GeogamError(
                f"vcov() is limited to {_MAX_VCOV:,} coefficients, and this model has "
                f"{len(every):,}. predict(se=True), effect() and scb() do not need it."
            )
        matrix = model.reported(self._covariance(covariance).block(every, every))
        names = model.coefficient_names
        return pd.DataFrame(model.reported(matrix.T), names, names, copy=False)
