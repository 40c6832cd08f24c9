"""The methods that predict, and draw from the fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geogam.inference.diagnostics import residuals
from geogam.interface.attributes import Attributes, numerical
from geogam.interface.hints import Data, Values
from geogam.prediction import totals
from geogam.prediction.new_rows import Request
from geogam.prediction.predict import Prediction, fitted_values
from geogam.utils.arguments import one_of, seed_sequence, whole_number

if TYPE_CHECKING:
    pass


class PredictionMethods(Attributes):
    @numerical
    def predict(
        self,
        new: Data | None = None,
        type: str = "response",
        *,
        se: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Values | None = None,
        weights: Values | None = None,
        exclude: str | Sequence[str] = (),
        kriging: bool = False,
        covariance: str = "bayesian",
        outside: str | None = None,
        new_levels: str | None = None,
        q: float | Sequence[float] | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict each row of a table.

        Parameters
        ----------
        new : table, optional
            The rows to predict; by default, the fitted ones.
        type : {"response", "link", "parameters", "quantile", "terms", "lpmatrix"}
            "response" is the mean, or each class's probability. "parameters" are those of the
            distribution, and "quantile" is of the response, at `q`. "terms" are the parts of the
            linear predictor, and "lpmatrix" is the matrix that gives it from `coef`.
        se : bool
            Whether to add standard errors and confidence limits.
        interval : {"confidence", "prediction"}, optional
            Limits for the mean, or for a new response.
        level : float
            The confidence of the limits.
        offset : str or array-like, optional
            Replaces the fit's `offset=` argument.
        weights : str or array-like, optional
            The new rows' weights or numbers of trials, for a prediction interval or a quantile.
        exclude : str or list of str
            Smooths to set to zero.
        kriging : bool
            Whether to add the predicted spatial error, for a fit with `Matern` errors.
        covariance : {"bayesian", "corrected", "frequentist", "kass-steffey", "conservative"}
            "corrected" and "kass-steffey" allow for the uncertainty of the smoothing parameters, by
            the score's curvature or by a bootstrap. "conservative" is for `ad` terms.
        outside : {"nearest"}, optional
            Gives a row outside a mesh the surface's value at the nearest point of it, in place of
            NaN and a warning.
        new_levels : {"zero"}, optional
            Sets a random effect to zero at a level that was not fitted, which is otherwise an
            error.
        q : float or list of float, optional
            The probabilities of the quantiles.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of `new`, and NaN where there can be no prediction. With `se` or an
            `interval` the columns are `fit`, `se`, `lower` and `upper`, each with a second level of
            columns if there are several terms, parameters, classes or quantiles.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.predict({"rooms": [6, 8]}, se=True).round(1)
            fit   se  lower  upper
        0  19.4  0.5   18.5   20.2
        1  46.0  1.3   43.4   48.5
        """
        matrix = self._covariance(covariance) if se or interval else None
        request = Request(offset, exclude, outside, new_levels, kriging=kriging)
        return Prediction(type, matrix, interval, level, weights, q).run(self._model, new, request)

    @numerical
    def draws(
        self,
        new: Data | None = None,
        n: int = 1000,
        *,
        type: str = "response",
        seed: int | None = 0,
        offset: Values | None = None,
        exclude: str | Sequence[str] = (),
        covariance: str = "bayesian",
        outside: str | None = None,
        new_levels: str | None = None,
    ) -> pd.DataFrame:
        """Draws of the prediction from its posterior, for the uncertainty of anything made from it.

        Parameters
        ----------
        new : table, optional
            The rows to predict; by default, the fitted ones.
        n : int
            The number of draws.
        type : {"response", "link"}, or a parameter's or a class's name
        seed : int or None
            The same seed gives the same coefficients, so draws for two tables belong together.
        offset, exclude, covariance, outside, new_levels
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each of `new`'s and a column for each draw. They are draws of the mean; for
            new responses see `simulate`. Unordered classes have rows for each one's probability.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.draws({"rooms": [5, 6, 7]}, 200).shape
        (3, 200)
        """
        request = Request(offset, exclude, outside, new_levels)
        return totals.draws(self._model, new, n, type, self._covariance(covariance), seed, request)

    @numerical
    def total(
        self,
        new: Data | None = None,
        area: Values | None = None,
        by: Values | None = None,
        *,
        level: float = 0.95,
        offset: Values | None = None,
        exclude: str | Sequence[str] = (),
        covariance: str = "bayesian",
        outside: str | None = None,
        new_levels: str | None = None,
    ) -> pd.DataFrame:
        """The sum of predictions over some rows, such as the abundance over a grid.

        Parameters
        ----------
        new : table, optional
            The rows to sum; by default, the fitted ones.
        area : number, column name, expression or values, optional
            What each prediction is multiplied by.
        by : column name, list of them, or values, optional
            Gives one sum for each group, such as each year.
        level : float
            The confidence of the limits.
        offset, exclude, covariance, outside, new_levels
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            `fit`, `se` by the delta method, and `lower` and `upper`, which for a positive response
            are symmetric in the logarithm. For classes, there is a sum of each one's probabilities.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.nc_sids().data
        >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
        >>> round(fit.total(data)["fit"].item()) == int(data.sids79.sum())
        True
        """
        request = Request(offset, exclude, outside, new_levels)
        return totals.total(
            self._model, new, area, by, level, self._covariance(covariance), request
        )

    @numerical
    def simulate(self, n_sim: int = 1, *, seed: int | None = 0) -> pd.DataFrame:
        """New responses for the fitted rows, at the estimates.

        Parameters
        ----------
        n_sim : int
            The number of draws.
        seed : int or None

        Returns
        -------
        pandas.DataFrame
            A column for each draw.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.nc_sids().data
        >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
        >>> fit.simulate(3).shape
        (100, 3)
        """
        n_sim = whole_number("n_sim", n_sim, 1, max(1, 500_000_000 // self.nobs))
        random = np.random.default_rng(seed_sequence(seed))
        names = [f"sim_{j + 1}" for j in range(n_sim)]
        return self._model.by_row(
            lambda part: pd.DataFrame(residuals.simulate(part, n_sim, random), part.index, names)
        )

    @property
    @numerical
    def fitted(self) -> pd.Series | pd.DataFrame:
        """The fitted means of the rows that were used, with the data's index.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            For `Multinomial`, each class's probability; for `OrderedCategorical`, the latent mean.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> round(float(fit.fitted.mean()), 1)
        22.5
        """
        return self._model.by_row(fitted_values)

    @numerical
    def residuals(self, type: str = "deviance", *, seed: int | None = 0) -> pd.Series:
        """Residuals of the rows that were used, with the data's index.

        Parameters
        ----------
        type : {"deviance", "pearson", "response", "working", "whitened", "quantile"}
            "whitened" ones have unit variance and no correlation if the model is right, and
            "quantile" ones are then standard normal, even for counts.
        seed : int or None
            Quantile residuals of a discrete response are partly random.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.nc_sids().data
        >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
        >>> round(fit.residuals("quantile").std())
        1
        """
        one_of("type", type, residuals.KINDS)
        random = residuals.jitter_stream(seed)
        return self._model.by_row(
            lambda part: pd.Series(
                residuals.residuals(part, type, random), part.index, name="residual"
            )
        )
