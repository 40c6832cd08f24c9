"""The methods that predict, and draw from the fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.interface.attributes import Attributes, numerical
from geogam.interface.hints import Data, Values
from geogam.utils.arguments import one_of, seed_sequence, whole_number

if TYPE_CHECKING:
    from geogam.rasters.results import Result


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
        covariance: str | None = None,
        outside: str | None = None,
        new_levels: str | None = None,
        q: float | Sequence[float] | None = None,
        above: Values | None = None,
        estimate: str | None = None,
        grid: Data | None = None,
        times: Values | None = None,
    ) -> pd.Series | pd.DataFrame | Result:
        """Predict each row of a table, or each cell of a raster.

        Parameters
        ----------
        new : table or raster, optional
            The rows to predict; by default, the fitted ones, or their cells.
        type : str
            "response" is the mean, each class's probability, or a Cox model's hazard ratio. "link"
            is the linear predictor, "terms" are its parts, and "lpmatrix" is the matrix that gives
            it from `coef`. "parameters" are those of the distribution, and "quantile" is of the
            response, at `q`. "exceedance" is the probability that the mean is `above` a value, and
            "survival" that of outlasting some `times`.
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
        covariance : str, optional
            "bayesian" takes the smoothing parameters as known, and "integrated" averages over their
            posterior. By default the mode has the first, and the mean of any model but a linear one
            the second. "corrected" and "kass-steffey" add their uncertainty by the score's
            curvature or by a bootstrap, "conservative" is for `ad` terms, and "frequentist" ignores
            smoothing bias. Ordered classes' cut points are known only under the first and the last,
            if those are named.
        outside : {"nearest"}, optional
            Gives a row outside a mesh the surface's value at the nearest point of it, in place of
            NaN and a warning.
        new_levels : {"zero"}, optional
            Sets a random effect to zero at a level that was not fitted, which is otherwise an
            error.
        q : float or list of float, optional
            The probabilities of the quantiles.
        above : number, str or array-like, optional
            The value to be exceeded: one for all the rows, or one for each.
        estimate : {"mode", "mean"}, optional
            The value at the posterior's mode, as in mgcv, or the posterior mean. The mode is the
            default, except for an exceedance. Quantiles are those at the predictors' mean.
        grid : raster or table of cells, optional
            Has the variables that `new` lacks. A table's default is the grid of the fit.
        times : number, list of numbers, or str, optional
            For "survival". A list gives a column for each, and text names a column of times.

        Returns
        -------
        pandas.Series or pandas.DataFrame; for a raster, xarray.DataArray or xarray.Dataset
            With the index of `new`, and NaN where there can be no prediction. With `se` or an
            `interval` the columns are `fit`, `se`, `lower` and `upper`, each with a second level of
            columns if there are several terms, parameters, classes or quantiles. A raster gets
            those four as a Dataset's variables, and the second level as a dimension.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.predict({"rooms": [6, 8]}, se=True).round(1)
            fit   se  lower  upper
        0  19.4  0.5   18.5   20.2
        1  46.0  1.3   43.4   48.5
        """
        from geogam.prediction.new_rows import Request
        from geogam.prediction.predict import Prediction
        from geogam.prediction.routes import predicted

        if (estimate, covariance) == ("mean", "frequentist"):
            raise GeogamError(
                "A frequentist covariance has no posterior mean. Leave one of them out."
            )
        is_chance, se = type == "exceedance", bool(se or interval)
        estimate = ("mean" if is_chance else "mode") if estimate is None else estimate
        posterior = self._posteriors.of(estimate, covariance, se or is_chance)
        request = Request(offset, exclude, outside, new_levels, kriging=kriging)
        return predicted(
            Prediction(type, posterior, se, interval, level, weights, q, above, times),
            new,
            grid,
            request,
        )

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
        covariance: str | None = None,
        outside: str | None = None,
        new_levels: str | None = None,
        estimate: str = "mean",
        grid: Data | None = None,
    ) -> pd.DataFrame | Result:
        """Draws of the prediction from its posterior, for the uncertainty of anything made from it.

        Parameters
        ----------
        new : table or raster, optional
            The rows to predict; by default, the fitted ones.
        n : int
            The number of draws.
        type : {"response", "link"}, or a parameter's or a class's name
        seed : int or None
            The same seed gives the same coefficients, so draws for two tables belong together.
        offset, exclude, covariance, outside, new_levels, grid
            As in `predict`.
        estimate : {"mean", "mode"}
            Where the coefficients' draws are centred. Draws about the mode are too high on average.

        Returns
        -------
        pandas.DataFrame; for a raster, xarray.DataArray
            A row for each of `new`'s and a column for each draw. They are draws of the mean; for
            new responses see `simulate`. Unordered classes have rows for each one's probability.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.draws({"rooms": [5, 6, 7]}, 200).shape
        (3, 200)
        """
        from geogam.prediction.new_rows import Request
        from geogam.prediction.routes import drawn

        request = Request(offset, exclude, outside, new_levels)
        return drawn(self._posteriors.of(estimate, covariance), new, grid, n, type, seed, request)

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
        covariance: str | None = None,
        outside: str | None = None,
        new_levels: str | None = None,
        estimate: str = "mean",
        grid: Data | None = None,
    ) -> pd.DataFrame:
        """The sum of predictions over some rows, such as the abundance over a grid.

        Parameters
        ----------
        new : table or raster, optional
            The rows to sum; by default, the fitted ones.
        area : number, column name, expression or values, optional
            What each prediction is multiplied by. For a raster it is by default the cell's area, in
            the square of a projected CRS's unit, or for degrees in km². So it is for a point
            process's cells, but not under `within=`.
        by : column name, list of them, values, or a GeoDataFrame or dict of polygons
            Gives one sum for each group, such as each year. A raster's periods are the default.
        level : float
            The confidence of the limits.
        offset, exclude, covariance, outside, new_levels, grid
            As in `predict`.
        estimate : {"mean", "mode"}
            The posterior mean of the sum, with limits from its draws. "mode" adds up mgcv's
            predictions, which on a patchy field fall short, and takes limits from the delta method.

        Returns
        -------
        pandas.DataFrame
            `fit`, `se`, `lower` and `upper`. For classes, there is a sum of each one's
            probabilities.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.nc_sids().data
        >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
        >>> round(fit.total(data)["fit"].item(), -1), int(data.sids79.sum())
        (840.0, 836)
        """
        from geogam.prediction.new_rows import Request
        from geogam.prediction.routes import totalled

        request = Request(offset, exclude, outside, new_levels)
        posterior = self._posteriors.of(estimate, covariance)
        return totalled(posterior, new, grid, area, by, None, level, request)

    @numerical
    def average(
        self,
        new: Data | None = None,
        of: Values | None = None,
        area: Values | None = None,
        by: Values | None = None,
        *,
        level: float = 0.95,
        offset: Values | None = None,
        exclude: str | Sequence[str] = (),
        covariance: str | None = None,
        outside: str | None = None,
        new_levels: str | None = None,
        estimate: str = "mean",
        grid: Data | None = None,
    ) -> pd.DataFrame:
        """The mean of a column, weighted by the predictions, such as a centre of gravity.

        Parameters
        ----------
        new : table or raster, optional
            The rows; by default, the fitted ones.
        of : column name, expression, list of those, or values
            What is averaged. A list adds a level `of` to the index.
        area, by, level, offset, exclude, covariance, outside, new_levels, estimate, grid
            As in `total`.

        Returns
        -------
        pandas.DataFrame
            The columns of `total`. `fit` is the total of the column over the total itself.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.nc_sids().data
        >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
        >>> fit.average(data, ["lon", "lat"])["fit"].round().tolist()
        [-80.0, 35.0]
        """
        from geogam.prediction.new_rows import Request
        from geogam.prediction.routes import totalled

        if of is None:
            raise GeogamError("average() needs the column to average, as in of='lat'.")
        request = Request(offset, exclude, outside, new_levels)
        posterior = self._posteriors.of(estimate, covariance)
        return totalled(posterior, new, grid, area, by, of, level, request)

    @numerical
    def loo(self, *, estimate: str = "mode", seed: int | None = 0) -> pd.DataFrame:
        """Predict each row from all the others, without refitting.

        Parameters
        ----------
        estimate : {"mode", "mean"}
            That of the column `fit`, as in `predict`.
        seed : int or None
            The `pit` of a discrete response is partly random.

        Returns
        -------
        pandas.DataFrame
            With the data's index. `fit` is the prediction. `log_score` is minus the log of the
            response's predictive density, so lower is better. `pit` is its predictive cdf, and is
            uniform if the model is right. A quasi family has neither of those.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.boston().data
        >>> line, curve = (gam(f, data).loo() for f in ("value ~ rooms", "value ~ s(rooms)"))
        >>> bool(curve.log_score.mean() < line.log_score.mean())
        True
        """
        from geogam.inference.diagnostics import residuals
        from geogam.prediction.leave_one_out import leave_one_out

        self._model.require_responses("loo()", "Use cross_validate().")
        averages = one_of("estimate", estimate, ("mode", "mean")) == "mean"
        return leave_one_out(self._model, averages, residuals.jitter_stream(seed))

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
            A column for each draw. For a point process, a row for each point: the number `sim` of
            its pattern, its coordinates and its marks. Nothing is censored, but a Cox model's time
            is infinite if it would be after the last event.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.nc_sids().data
        >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
        >>> fit.simulate(3).shape
        (100, 3)
        """
        from geogam.inference.diagnostics import residuals
        from geogam.inference.diagnostics.hazards import FittedHazards
        from geogam.inference.diagnostics.patterns import FittedPattern

        n_sim = whole_number("n_sim", n_sim, 1, max(1, 500_000_000 // self.nobs))
        random = np.random.default_rng(seed_sequence(seed))
        if self._model.pattern is not None:
            return FittedPattern(self._model, self._model.pattern).simulated(n_sim, random)
        names = [f"sim_{j + 1}" for j in range(n_sim)]
        if self.family.is_relative:
            times = FittedHazards.of(self._model, "This").simulated(n_sim, random)
            return pd.DataFrame(times, self._model.index, names)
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
            For `Multinomial`, each class's probability; for `OrderedCategorical`, the latent mean;
            for `CoxPH`, the hazard ratio.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> round(float(fit.fitted.mean()), 1)
        22.5
        """
        from geogam.prediction.predict import fitted_values

        return self._model.by_row(fitted_values)

    @numerical
    def residuals(
        self, type: str = "deviance", *, seed: int | None = 0
    ) -> pd.Series | pd.DataFrame:
        """Residuals of the rows that were used, with the data's index.

        Parameters
        ----------
        type : str
            "deviance", "pearson", "response" or "working"; "whitened" ones, which have unit
            variance and no correlation if the model is right; or "quantile" ones, which are then
            standard normal, even for counts. A Cox model also has "martingale" and "schoenfeld".
        seed : int or None
            Quantile residuals of a discrete or a censored response are partly random.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Schoenfeld's have a row for each event, and a column for each parametric column and for
            each smooth's fitted values.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.nc_sids().data
        >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
        >>> round(fit.residuals("quantile").std())
        1
        """
        from geogam.inference.diagnostics import residuals
        from geogam.inference.diagnostics.hazards import FittedHazards

        if (
            one_of("type", type, [*residuals.KINDS, "martingale", "schoenfeld"])
            not in residuals.KINDS
        ):
            hazards = FittedHazards.of(self._model, f"type={type!r}")
            return hazards.schoenfeld() if type == "schoenfeld" else self.residuals("response")
        random = residuals.jitter_stream(seed)
        return self._model.by_row(
            lambda part: pd.Series(
                residuals.residuals(part, type, random), part.index, name="residual"
            )
        )
