"""`GAM`: the fitted model that users hold."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from geogam.arguments import one_of, seed_sequence, whole_number
from geogam.arrays import Array
from geogam.design.blocks import Observations
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.inference import (
    bands,
    checks,
    comparison,
    dependence,
    export,
    moran,
    residuals,
    significance,
)
from geogam.inference.correlogram import correlogram
from geogam.inference.covariance_choices import covariance_of
from geogam.inference.effects import Contrast, local_penalty
from geogam.inference.moran_statistic import MoranResult
from geogam.inference.neighbourhoods import Scheme
from geogam.inference.ratio_tests import ratio_test
from geogam.inference.test_result import TestResult
from geogam.inference.variance_components import hyperparameters, variance_components
from geogam.mesh.triangulation import Triangulation
from geogam.model import totals
from geogam.model.correlation import Correlation
from geogam.model.estimable import determined_rows
from geogam.model.new_rows import Request
from geogam.model.posterior import Covariance
from geogam.model.predict import Prediction
from geogam.model.state import FittedModel, moments
from geogam.model.streaming import Stream
from geogam.parallel import numerics
from geogam.storage import archive
from geogam.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_VCOV = 20_000
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _numerical(method: _Method) -> _Method:
    @wraps(method)
    def run(self: GAM, *arguments: Any, **options: Any) -> Any:
        with numerics():
            return method(self, *arguments, **options)

    return cast(_Method, run)


class GAM:
    """A fitted model, as `gam`, `bam` and `load` return it.

    Methods that take a `term` accept its label in any spacing. Those that take `covariance`
    accept "bayesian", "corrected" (for smoothing-parameter uncertainty), "frequentist",
    "kass-steffey" and, with `ad` terms, "conservative".
    """

    def __init__(self, model: FittedModel, stream: Stream | None = None) -> None:
        self._model, self._stream = model, stream
        self._covariances: dict[str, Covariance] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self._model, "_stream": None, "_covariances": {}}

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return (
            f"GAM({self.formula!r}, {self.family!r}, n={self.nobs}, "
            f"edf={self.edf_total:.2f}{state})"
        )

    @property
    def formula(self) -> str | list[str]:
        formula = self._model.recipe.formula
        return formula if isinstance(formula, str) else list(formula)

    @property
    def family(self) -> Family:
        """The family, with any estimated `theta` or `power`."""
        return self._model.estimate.family

    @property
    def method(self) -> str:
        return self._model.settings.method

    @property
    def correlation(self) -> Correlation | None:
        return self._model.correlation

    @property
    def coef(self) -> pd.Series:
        return pd.Series(
            self._model.reported(self._model.estimate.coef),
            self._model.coefficient_names,
            name="coef",
        )

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom."""
        return pd.Series(
            self._model.estimate.term_edf,
            [term.label for term in self._model.terms],
            name="edf",
            copy=True,
        )

    @property
    def edf_total(self) -> float:
        return float(self._model.estimate.edf)

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters. A term with several has them numbered, and a surface's
        tension is named, as in "bps(lon,lat).tension".
        """
        labels = [label for term in self._model.terms for label in term.sp_labels]
        values = pd.Series(np.exp(self._model.estimate.rho), labels, name="sp")
        return values[self._model.coordinates.scaling & self._model.coordinates.leads]

    @property
    @_numerical
    def hyperparameters(self) -> pd.DataFrame:
        """What each spatial term's penalty says about its surface, in the data's units.

        Returns
        -------
        pandas.DataFrame
            Indexed by term and parameter: `tension`, `level_sd` (between islands), `range`, `sd`,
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
        return hyperparameters(self._model)

    @property
    def deviance(self) -> float:
        return self._model.estimate.deviance

    @property
    def null_deviance(self) -> float:
        return self._model.estimate.null_deviance

    @property
    def scale(self) -> float:
        return self._model.estimate.scale

    @property
    def nobs(self) -> int:
        """The number of rows used, not counting those of weight zero."""
        return self._model.estimate.count

    @property
    def converged(self) -> bool:
        return self._model.estimate.converged

    @property
    def score(self) -> float:
        """The minimised criterion: GCV, UBRE, or the negative REML or ML log-likelihood."""
        return float(self._model.estimate.score)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, for comparing fits with the same fixed effects."""
        return self._model.estimate.log_evidence

    @cached_property
    @_numerical
    def aic(self) -> float:
        """The conditional AIC, corrected for smoothing-parameter uncertainty; NaN for quasi
        families.
        """
        return comparison.aic(self._model, comparison.degrees_of_freedom(self._model)[0])

    @property
    def notes(self) -> list[str]:
        """What was dropped, lowered or assumed while fitting."""
        return list(self._model.notes)

    @property
    def trace(self) -> pd.DataFrame:
        """The outer iteration's progress; `attrs["reason"]` says why it stopped."""
        table = pd.DataFrame(self._model.estimate.trace, columns=["score", "gradient"], copy=True)
        table.attrs["reason"] = self._model.estimate.reason
        return table

    def mesh(self, term: str | None = None) -> Triangulation:
        """The mesh of a term, or of the first term that has one."""
        for own in self._model.terms if term is None else [self._model.term(term)]:
            for _, mesh in own.basis.smooth.meshes():
                return mesh
        raise GeogamError(
            f"{term or 'The model'} has no mesh; only bps() and meshed matern() terms do."
        )

    def _covariance(self, kind: str) -> Covariance:
        if kind not in self._covariances:
            self._covariances[kind] = covariance_of(self._model, kind)
        return self._covariances[kind]

    @_numerical
    def vcov(self, covariance: str = "bayesian") -> pd.DataFrame:
        """The covariance of `coef`, for a model of at most 20,000 coefficients."""
        model, every = self._model, np.arange(self._model.coordinates.size)
        if len(every) > _MAX_VCOV:
            raise GeogamError(
                f"vcov() is limited to {_MAX_VCOV:,} coefficients, and this model has "
                f"{len(every):,}. predict(se=True), effect() and scb() do not need it."
            )
        matrix = model.reported(self._covariance(covariance).block(every, every))
        names = model.coefficient_names
        return pd.DataFrame(model.reported(matrix.T), names, names, copy=False)

    def _streamed(self, function: Callable[[Any, Array], Array]) -> pd.Series:
        """Apply a function of the rows and their linear predictor to a source too large to keep."""
        model = self._model
        if self._stream is None:
            raise GeogamError(
                "This bam() fit no longer has its data. Use predict() on the rows you need."
            )
        parts = [
            pd.Series(
                function(
                    rows,
                    moments(model.coordinates, rows.frame, model.estimate.coef)[0] + rows.offset,
                ),
                index,
            )
            for rows, index in self._stream.observations()
        ]
        return pd.concat(parts)

    @property
    @_numerical
    def fitted(self) -> pd.Series | pd.DataFrame:
        """The fitted means of the rows that were used, with the data's index. For unordered
        classes, their probabilities.
        """
        family = self.family
        if self._model.sampled and family.first_class != 0:
            mean = family.mean if family.predictors > 1 else family.link_function.inverse
            return self._streamed(lambda rows, eta: mean(eta)).rename("fitted")
        if family.predictors > 1:
            found = self.predict()
            return found if family.has_classes else found.rename("fitted")
        model, unused = self._model, self._model.observations.weights == 0
        mu, frame = model.mu.copy(), model.observations.frame.take(unused)
        mu[unused] = np.where(determined_rows(model, model.terms, frame), mu[unused], np.nan)
        return pd.Series(mu, model.index, name="fitted")

    @_numerical
    def residuals(self, type: str = "deviance", *, seed: int | None = 0) -> pd.Series:
        """Residuals of the rows that were used, with the data's index.

        Parameters
        ----------
        type : {"deviance", "pearson", "response", "working", "whitened", "quantile"}
            "whitened" ones have unit variance and no correlation if the model is right, and
            "quantile" ones are then standard normal, even for counts.
        seed : int or None
            Quantile residuals of a discrete response are partly random.
        """
        one_of("type", type, residuals.KINDS)
        if not self._model.sampled:
            values = residuals.residuals(self._model, type, seed)
            return pd.Series(values, self._model.index, name="residual")
        random, family = residuals.jitter_stream(seed), self.family

        def of_block(rows: Observations, eta: Array) -> Array:
            if type == "quantile":
                return residuals.quantile_residuals(family, rows, eta, self.scale, random)
            unit = np.sqrt(self.scale) if type == "whitened" else 1
            return residuals.plain_residuals(family, rows, eta, type) / unit

        return self._streamed(of_block).rename("residual")

    @_numerical
    def predict(
        self,
        new: Any = None,
        type: str = "response",
        *,
        se: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
        exclude: str | Sequence[str] = (),
        kriging: bool = False,
        covariance: str = "bayesian",
        outside: str | None = None,
        new_levels: str | None = None,
        q: float | Sequence[float] | None = None,
    ) -> Any:
        """One value for each row of `new`, or of the fitted data; NaN where there can be none.

        `type` is "response" (the mean, or each class's probability), "link", "parameters",
        "quantile" (of the response, at the probabilities `q`), "terms" or "lpmatrix". With `se` or
        an `interval` ("confidence" or "prediction") the result has columns fit, se, lower and
        upper. `offset` replaces the fit's `offset=` argument, and `weights` are the new rows' for a
        prediction interval. `exclude` sets smooths to zero. `kriging` adds the predicted spatial
        error. Rows outside a mesh get NaN and a warning, or with `outside="nearest"` the surface's
        value at the nearest point of the mesh. With `new_levels="zero"`, a random effect is zero at
        a level that was not fitted.
        """
        matrix = self._covariance(covariance) if se or interval else None
        request = Request(offset, exclude, outside, new_levels, kriging=kriging)
        return Prediction(type, matrix, interval, level, weights, q).run(self._model, new, request)

    @_numerical
    def draws(
        self,
        new: object = None,
        n: int = 1000,
        *,
        type: str = "response",
        seed: int | None = 0,
        offset: object = None,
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
            new responses see `simulate`.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.draws({"rooms": [5, 6, 7]}, 200).shape
        (3, 200)
        """
        request = Request(offset, exclude, outside, new_levels)
        return totals.draws(self._model, new, n, type, self._covariance(covariance), seed, request)

    @_numerical
    def total(
        self,
        new: object = None,
        area: object = None,
        by: object = None,
        *,
        level: float = 0.95,
        offset: object = None,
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
            are symmetric in the logarithm.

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

    @_numerical
    def anova(self) -> pd.DataFrame:
        """One Wald test for each term, given all the others, with a factor's levels together.

        Returns
        -------
        pandas.DataFrame
            `edf`, `ref_df`, `statistic` (chi-squared, or F if the scale is estimated) and
            `p_value`.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> gam("grain ~ factor(y) + s(x)", datasets.wheat().data).anova().index.tolist()
        ['factor(y)', 's(x)']
        """
        return significance.term_table(self._model)

    @_numerical
    def summary(self, *, scb: bool = True, moran: bool = True) -> Summary:
        """Coefficients, tests of the smooths, measures of fit and, if spatial, Moran's I."""
        return summarise(self._model, self.aic, scb, moran)

    @_numerical
    def effect(
        self,
        term: str,
        at: Any = None,
        deriv: int = 0,
        *,
        level: float = 0.95,
        minus: str | None = None,
        null: str | float | None = None,
        covariance: str = "bayesian",
        type: str = "link",
        intercept: bool = False,
    ) -> pd.DataFrame:
        """A smooth on a grid or `at` given points, with pointwise intervals.

        For `vc` and numeric `by` terms this is the coefficient. `minus` subtracts another smooth,
        such as another level's. With `null` ("zero", a number, or "constant" for the term's own
        average, which is then subtracted) the limits are simultaneous, and a `sign` column is 1
        or -1 where the term is above or below the null, and 0 elsewhere. `type="response"` adds the
        average of the other terms, without offsets, and applies the inverse link. `intercept` adds
        that average's uncertainty to pointwise intervals.
        """
        contrast = Contrast.read(self._model, term, at, deriv, minus, null == "constant")
        if null is None:
            table = contrast.pointwise(self._covariance(covariance), level, intercept)
        elif intercept:
            raise GeogamError("intercept=True is for pointwise intervals. Leave it out, or null=.")
        else:
            table = bands.regions(contrast, self._covariance(covariance), level, null)
        is_response = one_of("type", type, ("link", "response")) == "response"
        return contrast.as_response(table) if is_response else table

    @_numerical
    def scb(
        self,
        term: str,
        level: float = 0.95,
        method: str | None = None,
        *,
        at: Any = None,
        deriv: int = 0,
        minus: str | None = None,
        bandwidth: float | None = None,
        n_sim: int = 10_000,
        seed: int | None = 0,
        covariance: str = "bayesian",
    ) -> pd.DataFrame:
        """A simultaneous confidence band, with the columns of `effect`.

        "sbl" is round the backfitted local-linear estimate of Yu et al., the default where that
        applies; "asymptotic" is their own band round it, which takes the other terms as known;
        "simulation" draws from the posterior and suits every term. `attrs` holds the `method`,
        the `critical` multiple of `se`, and the `p_value` for the term being zero.
        """
        options = bands.BandOptions(level, method, n_sim, seed, bandwidth)
        return bands.band(
            Contrast.read(self._model, term, at, deriv, minus),
            self._covariance(covariance),
            options,
        )

    @_numerical
    def test(
        self,
        term: str | Sequence[str] | None = None,
        null: str = "zero",
        *,
        method: str | None = None,
        n_sim: int = 199,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> TestResult:
        """Test that a term, several, or all at once are "zero", "linear" or "constant".

        The null distribution is by "parametric" bootstrap (the default), "wild" bootstrap (the
        default for quasi families), or Kammann & Wand's chi-squared "mixture". `n_jobs` is
        joblib's: -1 for every core, -2 for all but one, None for one or what `parallel_config` set.
        """
        return ratio_test(self._model, term, null, method, n_sim, seed, n_jobs)

    @_numerical
    def moran(
        self,
        weights: Any = None,
        *,
        k: int = 8,
        distance: float | None = None,
        polygons: Any = None,
        coords: Any = None,
        style: str | None = None,
        alternative: str = "greater",
        permutations: int = 0,
        seed: int | None = 0,
        null: str = "independent",
        n_sim: int = 0,
    ) -> MoranResult:
        """Moran's I of the deviance residuals (whitened ones, for correlated errors).

        `weights` is "knn" (the default), "distance", "delaunay", "queen" or "rook" (with
        `polygons`), a square matrix, or libpysal weights. `style` "W" standardises the rows, the
        default for the named schemes, and "B" makes the weights binary.

        `null="independent"` is the textbook test. `null="model"` compares I with its distribution
        under the fitted model, whose mean, `.expected`, is well below zero after a surface. Either
        is analytic unless `n_sim`, or its other name `permutations`, asks for that many
        permutations or refits.
        """
        if permutations and n_sim:
            raise GeogamError("n_sim= and permutations= are the same thing. Give only one.")
        count = whole_number("n_sim" if n_sim else "permutations", n_sim or permutations, 0, 10**6)
        scheme = Scheme(weights, k, distance, polygons, coords, style)
        return moran.Autocorrelation(self._model, scheme).test(null, alternative, count, seed)

    @_numerical
    def correlogram(self, bins: Any = 10, *, coords: Any = None) -> pd.DataFrame:
        """Moran's I by distance class; `bins` is their number or their edges."""
        return correlogram(self._model, bins, coords)

    @_numerical
    def variogram(
        self, bins: Any = 15, *, type: str = "pearson", coords: Any = None
    ) -> pd.DataFrame:
        """The residuals' semivariance by distance, beside the model's."""
        return dependence.variogram(self._model, bins, type, coords)

    @_numerical
    def ljung_box(self, lags: int | None = None, *, by: Any = None) -> TestResult:
        """Test the periods' mean residuals for autocorrelation."""
        return dependence.ljung_box(self._model, lags, by)

    @_numerical
    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Each penalty as a `variance` and `sd`, with `lower` and `upper` limits for the sd."""
        return variance_components(self._model, level)

    def local_penalty(self, term: str) -> pd.DataFrame:
        """log λ along an `ad` term."""
        return local_penalty(self._model, term)

    @_numerical
    def basis_check(self) -> pd.DataFrame:
        """Whether each basis or mesh is large enough; a low `k_index` means pattern remains."""
        return checks.basis_check(self._model)

    @_numerical
    def concurvity(self, *, pairwise: bool = False) -> pd.DataFrame:
        """From 0 to 1, how far the other terms could stand in for each smooth: at `worst`, and as
        `observed` in the fit. With `pairwise`, there is a row for each smooth and each other term.
        """
        return checks.concurvity(self._model, pairwise)

    @_numerical
    def simulate(self, n_sim: int = 1, *, seed: int | None = 0) -> pd.DataFrame:
        """New responses for the fitted rows, one column for each draw."""
        if self._model.sampled:
            raise GeogamError(
                "simulate() needs every row, and bam() kept only a sample. Use gam()."
            )
        n_sim = whole_number("n_sim", n_sim, 1, max(1, 500_000_000 // self.nobs))
        draws = residuals.simulate(self._model, n_sim, np.random.default_rng(seed_sequence(seed)))
        return pd.DataFrame(draws, self._model.index, [f"sim_{j + 1}" for j in range(n_sim)])

    @_numerical
    def to_grid(self, term: str, cells: int = 10_000, *, level: float = 0.95) -> pd.DataFrame:
        """A surface on a grid, NaN outside the domain; columns reshape to `attrs["shape"]`."""
        return export.surface_grid(self._model, term, cells, self._covariance("bayesian"), level)[0]

    @_numerical
    def to_geodataframe(
        self, term: str, cells: int = 10_000, *, level: float = 0.95, crs: Any = None
    ) -> Any:
        """A surface as grid cells clipped to the domain, in the mesh's or the data's CRS."""
        table, mesh = export.surface_grid(
            self._model, term, cells, self._covariance("bayesian"), level
        )
        return export.as_geodataframe(table, mesh, crs or self._model.recipe.crs)

    @_numerical
    def plot(
        self,
        term: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        show: str = "fit",
        band: str | None = "pointwise",
        level: float = 0.95,
        deriv: int = 0,
        minus: str | None = None,
        null: str | float = "zero",
        at: Mapping[str, Any] | None = None,
        rug: bool = True,
        covariance: str = "bayesian",
        residuals: bool = False,
        parametric: bool = False,
        type: str = "link",
        intercept: bool = False,
        too_far: float | None = None,
    ) -> Figure:
        """Draw terms, the "variogram" or the "correlogram".

        Parameters
        ----------
        term : str or list of str, optional
            By default, every smooth.
        ax : matplotlib axes, or several, optional
        show : {"fit", "se", "regions", "penalty"}
            "regions" marks where a term differs from `null`; "penalty" is for `ad`.
        band : {"pointwise", "scb", None}
        level, deriv, minus, null, covariance, type, intercept
            As in `effect`.
        at : dict, optional
            The slices of a term with more than two variables, such as `{"year": [2003, 2017]}`.
        rug : bool
            Whether to mark the data: along a curve's axis, and as sites on a map.
        residuals : bool
            Whether to add partial residuals to curves.
        parametric : bool
            Whether to draw the parametric terms too.
        too_far : float, optional
            Hides places further than this from every site, as a share of the map's sides.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms) + log(crime)", datasets.boston().data)
        >>> len(fit.plot(residuals=True, parametric=True).axes)
        2
        """
        from geogam.plot import diagnostics
        from geogam.plot.terms import TermPlots

        if isinstance(term, str) and term == "variogram":
            return diagnostics.draw_variogram(self.variogram(), ax)
        if isinstance(term, str) and term == "correlogram":
            return diagnostics.draw_correlogram(self.correlogram(), ax)
        plots = TermPlots(
            self._model,
            self._covariance(covariance),
            show,
            band,
            level,
            deriv,
            minus,
            null,
            at or {},
            rug,
            residuals,
            type,
            intercept,
            too_far,
            one_slice=ax is not None and np.size(ax) == 1,
        )
        return plots.draw(term, parametric, ax)

    @_numerical
    def plot_prediction(
        self,
        x: str,
        y: str | None = None,
        *,
        by: str | None = None,
        at: Mapping[str, object] | None = None,
        kind: str | None = None,
        type: str = "response",
        q: float | Sequence[float] | None = None,
        level: float = 0.95,
        exclude: str | Sequence[str] = (),
        too_far: float | None = None,
        rug: bool = True,
        covariance: str = "bayesian",
        ax: object = None,
    ) -> Figure:
        """Draw the whole model's prediction along one of the data's columns, or over two.

        Parameters
        ----------
        x, y : str
            Columns that the formula uses. A column of points stands for both.
        by : str, optional
            A column that gets a curve or a panel for each of its levels, or of its values in `at`.
        at : dict, optional
            Values of the other columns. By default each is at its median or commonest level.
        kind : {"curve", "map", "perspective"}, optional
            By default a curve for one column and a map for two.
        type : {"response", "link", "parameters", "quantile"}, or a parameter's or a class's name
        q, level, exclude, covariance
            As in `predict`.
        too_far, rug, ax
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms) + s(log(crime))", datasets.boston().data)
        >>> figure = fit.plot_prediction("rooms", "crime", kind="perspective")
        """
        from geogam.plot.prediction import PredictionPlot

        wanted = Prediction(type, self._covariance(covariance), level=level, q=q)
        plot = PredictionPlot(self._model, wanted, exclude, at or {}, rug)
        return plot.draw(x, y, by, kind, too_far, ax)

    @_numerical
    def check(self) -> Any:
        """Print the basis and concurvity checks, and return a figure of the residuals."""
        from geogam.plot.diagnostics import draw_check

        print(
            f"{'Converged' if self.converged else 'NOT CONVERGED'}: {self._model.estimate.reason}."
        )
        if self._model.terms:
            table = self.basis_check().dropna(axis=1, how="all")
            if checks.has_concurvity(self._model):
                table.insert(table.shape[1] - 1, "concurvity", self.concurvity()["observed"])
            print(table.round(3).to_string(na_rep="-"))
        return draw_check(self._model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns it used, to a file that `geogam.load` reads."""
        self._model.require_plain()
        archive.write(self._model, path)
