"""The methods that test terms and check the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from geogam.errors import GeogamError
from geogam.families.link_family import LinkFamily
from geogam.interface.attributes import Attributes, numerical
from geogam.interface.hints import Data
from geogam.utils.arguments import whole_number

if TYPE_CHECKING:
    from geogam.inference.diagnostics.moran_statistic import MoranResult
    from geogam.inference.hypotheses.result import TestResult
    from geogam.summary import Summary

_FOR_PATTERNS = "Use k_function() or check()."


class CheckMethods(Attributes):
    @numerical
    def summary(self, *, scb: bool = True, moran: bool = True) -> Summary:
        """Coefficients, tests of the smooths, measures of fit and, if spatial, Moran's I.

        Parameters
        ----------
        scb : bool
            Whether to add each smooth's p-value from a simultaneous band.
        moran : bool
            Whether to test the residuals of a spatial model.

        Returns
        -------
        Summary
            It prints as text, and as HTML in Jupyter.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> list(fit.summary().smooths)
        ['edf', 'ref_df', 'statistic', 'p_value', 'scb_p_value', 'scb_method']
        """
        from geogam.summary import summarise

        return summarise(self._posteriors, lambda: self.aic, scb, moran)

    @numerical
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
        from geogam.inference.hypotheses import significance

        return significance.term_table(self._model)

    @numerical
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
        """Test terms by a likelihood ratio, refitting without them.

        Parameters
        ----------
        term : str or list of str, optional
            By default, all the smooths to which the `null` applies, at once.
        null : {"zero", "linear", "constant"}
            "constant" is for a varying coefficient.
        method : {"parametric", "wild", "mixture"}, optional
            The null distribution: a parametric bootstrap (the default), a wild one (the default for
            quasi families), or Kammann and Wand's chi-squared mixture.
        n_sim : int
            The number of bootstrap samples.
        seed : int or None
        n_jobs : int, optional
            As in joblib: -1 for every core, and None for one or what `parallel_config` set.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.test("s(rooms)", "linear", n_sim=19).p_value
        0.05
        """
        from geogam.inference.hypotheses.ratio_tests import ratio_test

        return ratio_test(self._model, term, null, method, n_sim, seed, n_jobs)

    @numerical
    def moran(
        self,
        weights: object = None,
        *,
        k: int = 8,
        distance: float | None = None,
        polygons: object = None,
        coords: object = None,
        style: str | None = None,
        alternative: str = "greater",
        permutations: int = 0,
        seed: int | None = 0,
        null: str = "independent",
        n_sim: int = 0,
    ) -> MoranResult:
        """Moran's I of the residuals: whether neighbours have similar ones.

        They are deviance residuals; whitened ones for correlated errors, and quantile residuals for
        a family with several linear predictors.

        Parameters
        ----------
        weights : {"knn", "distance", "delaunay", "queen", "rook"}, matrix or libpysal weights,
        optional
            Who is whose neighbour. The default is "knn", or the neighbours of an "mrf" term.
        k : int
            The number of neighbours, for "knn".
        distance : float, optional
            The greatest distance between neighbours, for "distance".
        polygons : geometries, optional
            One for each row, for "queen" and "rook".
        coords : two column names, an (n, 2) array, a table or points, optional
            The sites, if they are not those of the model's spatial term.
        style : {"W", "B"}, optional
            "W" standardises the rows, as the named schemes do by default. "B" makes the weights
            binary.
        alternative : {"greater", "less", "two-sided"}
        permutations, n_sim : int
            Two names for the number of permutations, or against the model of refits. With none the
            test is analytic.
        seed : int or None
        null : {"independent", "model"}
            The first is the textbook test. The second compares I with its distribution under the
            fitted model, whose mean is well below zero after a surface.

        Returns
        -------
        MoranResult

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, n_triangles=50)", datasets.wheat().data)
        >>> result = fit.moran(null="model")
        >>> bool(result.expected < 0)
        True
        """
        from geogam.inference.diagnostics import moran
        from geogam.inference.diagnostics.neighbourhoods import Scheme

        self._model.require_responses("Moran's I", _FOR_PATTERNS)
        if permutations and n_sim:
            raise GeogamError("n_sim= and permutations= are the same thing. Give only one.")
        count = whole_number("n_sim" if n_sim else "permutations", n_sim or permutations, 0, 10**6)
        scheme = Scheme(weights, k, distance, polygons, coords, style)
        return moran.Autocorrelation(self._model, scheme).test(null, alternative, count, seed)

    @numerical
    def correlogram(self, bins: int | ArrayLike = 10, *, coords: object = None) -> pd.DataFrame:
        """Moran's I of the residuals, by class of distance.

        Parameters
        ----------
        bins : int or array-like
            The number of classes, out to half the largest distance, or their edges.
        coords : two column names, an (n, 2) array, a table or points, optional
            The sites, if they are not those of the model's spatial term.

        Returns
        -------
        pandas.DataFrame
            `distance`, `pairs`, `statistic`, and under independence `expected`, `sd` and `p_value`.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, n_triangles=50)", datasets.wheat().data)
        >>> len(fit.correlogram(bins=5))
        5
        """
        from geogam.inference.diagnostics.correlogram import correlogram

        self._model.require_responses("A correlogram", _FOR_PATTERNS)
        return correlogram(self._model, bins, coords)

    @numerical
    def variogram(
        self, bins: int | ArrayLike = 15, *, type: str | None = None, coords: object = None
    ) -> pd.DataFrame:
        """The residuals' semivariance by distance, beside the model's.

        Parameters
        ----------
        bins : int or array-like
            As in `correlogram`.
        type : str, optional
            The kind of `residuals`: "pearson", or "quantile" with several linear predictors.
        coords : two column names, an (n, 2) array, a table or points, optional
            The sites, if they are not those of the model's spatial term.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, n_triangles=50)", datasets.wheat().data)
        >>> list(fit.variogram())
        ['distance', 'semivariance', 'pairs', 'model']
        """
        from geogam.inference.diagnostics import dependence

        self._model.require_responses("A variogram", _FOR_PATTERNS)
        kind = type or ("pearson" if isinstance(self.family, LinkFamily) else "quantile")
        return dependence.variogram(self._model, bins, kind, coords)

    @numerical
    def k_function(
        self, distances: ArrayLike | None = None, *, n_sim: int = 39, seed: int | None = 0
    ) -> pd.DataFrame:
        """A point pattern's inhomogeneous K function, given its fitted intensity.

        Above the envelope, points cluster more than the intensity explains; below it, they avoid
        one another. With smooths, each simulation has its own intensity from the posterior, and `k`
        is the median over those.

        Parameters
        ----------
        distances : array-like, optional
            By default, up to a quarter of the window's shorter side. For degrees they are in km.
        n_sim : int
            The number of Poisson patterns that are drawn for the envelope.
        seed : int or None

        Returns
        -------
        pandas.DataFrame
            `distance`; `k`; its value for a `poisson` process; and the `lower` and `upper` ends of
            a pointwise 95% envelope.

        Examples
        --------
        >>> from geogam import PointProcess, datasets, gam
        >>> boston = datasets.boston()
        >>> table = gam("~ 1", boston.data, PointProcess(boston.boundary)).k_function([2])
        >>> bool((table.k > table.upper).all())
        True
        """
        from geogam.inference.diagnostics import residuals
        from geogam.inference.diagnostics.patterns import FittedPattern

        count, random = whole_number("n_sim", n_sim, 1, 100_000), residuals.jitter_stream(seed)
        return FittedPattern.of(self._model, "k_function()").k_table(distances, count, random)

    @numerical
    def proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Test whether a Cox model's effects change with time, as R's `cox.zph` does.

        A smooth is tested for growing or fading as a whole. Random effects are not tested.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The scale of time on which an effect would change steadily. The first is the share that
            have had the event, by Kaplan and Meier's curve.

        Returns
        -------
        pandas.DataFrame
            A χ² `statistic`, `df` and `p_value` for each term, and in the last row for "all".

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("Surv(time, died) ~ treated + s(age)", datasets.survival(), "cox.ph")
        >>> fit.proportional_hazards().index.tolist()
        ['treated', 's(age)', 'all']
        """
        from geogam.inference.diagnostics.hazards import FittedHazards

        return FittedHazards.of(self._model, "proportional_hazards()").test(transform)

    @numerical
    def concordance(self, new: Data | None = None) -> float:
        """How often a Cox model gives the higher hazard to whichever of two rows fails first.

        Parameters
        ----------
        new : table, optional
            Other rows, with their times. On the fitted ones, the default, it flatters the model.

        Returns
        -------
        float
            Harrell's C, over the pairs within each stratum. Guessing gives a half.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("Surv(time, died) ~ treated + s(age)", datasets.survival(), "cox.ph")
        >>> round(fit.concordance(), 1)
        0.7
        """
        from geogam.inference.diagnostics.hazards import FittedHazards

        return FittedHazards.of(self._model, "concordance()").concordance(new)

    @numerical
    def ljung_box(self, lags: int | None = None, *, by: ArrayLike | None = None) -> TestResult:
        """Test the periods' mean residuals for autocorrelation.

        Parameters
        ----------
        lags : int, optional
            By default a quarter of the periods, up to 10.
        by : array-like, optional
            Each row's period; by default, those of the fit's `Matern` errors.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.matern_errors(sites=30, periods=12)
        >>> gam("y ~ s(east)", data).ljung_box(by=data.year).method
        'chi-squared, 3 df'
        """
        from geogam.inference.diagnostics import dependence

        self._model.require_responses("The Ljung-Box test", _FOR_PATTERNS)
        return dependence.ljung_box(self._model, lags, by)

    @numerical
    def basis_check(self) -> pd.DataFrame:
        """Whether each basis or mesh is large enough.

        Returns
        -------
        pandas.DataFrame
            A row for each smooth. A `k_index` well below 1, with a small `p_value`, means that the
            residuals of neighbours are alike: pattern remains.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("y ~ s(x, k=5)", datasets.bump())
        >>> bool(fit.basis_check().loc["s(x)", "k_index"] < 0.5)
        True
        """
        from geogam.inference.diagnostics import checks

        return checks.basis_check(self._model)

    @numerical
    def concurvity(self, *, pairwise: bool = False) -> pd.DataFrame:
        """How far the other terms could stand in for each smooth, from 0 to 1.

        Parameters
        ----------
        pairwise : bool
            Whether to give a row for each smooth and each single other term.

        Returns
        -------
        pandas.DataFrame
            For any curve at `worst`, and as `observed` for the fitted one.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(nox) + s(distance)", datasets.boston().data)
        >>> bool(fit.concurvity()["worst"].min() > 0.7)
        True
        """
        from geogam.inference.diagnostics import checks

        return checks.concurvity(self._model, pairwise)
