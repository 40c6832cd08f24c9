"""The methods that draw. Matplotlib is imported only when one is called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from geogam.errors import GeogamError
from geogam.interface.attributes import numerical
from geogam.interface.check_methods import CheckMethods
from geogam.interface.hints import AxesLike, Data
from geogam.utils.notes import collecting_notes, warn

if TYPE_CHECKING:
    from matplotlib.colors import Colormap, Normalize
    from matplotlib.figure import Figure


class PlotMethods(CheckMethods):
    @numerical
    def plot(
        self,
        term: str | Sequence[str] | None = None,
        *,
        ax: AxesLike | None = None,
        show: str = "fit",
        band: str | None = "pointwise",
        level: float = 0.95,
        deriv: int = 0,
        minus: str | None = None,
        null: str | float = "zero",
        at: Mapping[str, object] | None = None,
        rug: bool = True,
        covariance: str | None = None,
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
        from geogam.plot.panels import draw_panels
        from geogam.views.residuals import correlogram_panel, variogram_panel
        from geogam.views.terms import TermViews

        if isinstance(term, str) and term == "variogram":
            return draw_panels([variogram_panel(self.variogram())], ax)
        if isinstance(term, str) and term == "correlogram":
            return draw_panels([correlogram_panel(self.correlogram())], ax)
        views = TermViews(
            model=self._model,
            posteriors=self._posteriors,
            covariance_kind=covariance,
            show=show,
            band=band,
            level=level,
            deriv=deriv,
            minus=minus,
            null=null,
            at=_held_values(at),
            rug=rug,
            residuals=residuals,
            type=type,
            intercept=intercept,
            too_far=too_far,
            one_slice=ax is not None and np.asarray(ax, dtype=object).size == 1,
        )
        return draw_panels(views.panels(term, parametric), ax)

    @numerical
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
        covariance: str | None = None,
        ax: AxesLike | None = None,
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
            Several parameters, classes or quantiles get a curve or a panel each.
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
        from geogam.plot.panels import draw_panels
        from geogam.prediction.predict import Prediction
        from geogam.views.prediction import PredictionViews

        wanted = Prediction(type, self._posteriors.of("mode", covariance), True, level=level, q=q)
        views = PredictionViews(self._model, wanted, exclude, _held_values(at), rug)
        panels = views.panels(x, y, by, kind, too_far)
        return draw_panels(panels, ax, "3d" if kind == "perspective" else None)

    @numerical
    def map(
        self,
        new: Data | None = None,
        show: str | Sequence[str] | None = None,
        *,
        above: float | str | None = None,
        by: str | Sequence[str] | None = None,
        ax: AxesLike | None = None,
        at: Mapping[str, object] | None = None,
        type: str = "response",
        level: float = 0.95,
        estimate: str = "mean",
        covariance: str | None = None,
        exclude: str | Sequence[str] = (),
        outside: str | None = None,
        rate: bool | None = None,
        kriging: bool | None = None,
        rug: bool = False,
        cmap: str | Colormap | None = None,
        norm: Normalize | None = None,
        note: bool = True,
        times: float | None = None,
    ) -> Figure:
        """Draw the whole model on a grid, on regions or at sites.

        Parameters
        ----------
        new : raster or table, optional
            A table may be cells with gaps, polygons or sites. By default the map is on the model's
            own grid, regions or mesh, and variables that those lack are at typical values.
        show : str or list of str, optional
            "mean", "se", "lower", "upper", "exceedance", "residuals", "survival", or a parameter's
            or a class's name. The default is the mean, or with `above` the exceedance.
        above : number or str, optional
            The value to be exceeded, or the column or layer that holds it.
        by : str or list of str, optional
            Columns whose values get a panel each, on one colour scale. By default these are the
            periods. A grid that lacks one is repeated for each fitted value.
        ax : matplotlib axes, or several, optional
        at : dict, optional
            Values of columns, such as `{"year": [2003, 2017], "gear": "trawl"}`.
        type : {"response", "link"}, or a parameter's or a class's name
            What the mean, its error and its limits are of.
        level, estimate, covariance, exclude, outside
            As in `predict`, but the default estimate is the posterior mean. Random effects whose
            groups the map does not have are excluded.
        rate : bool, optional
            Whether to leave out the offset. By default it is left out if the map lacks its columns,
            and on regions under a log link, which gives rates or relative risks.
        kriging : bool, optional
            As in `predict`. By default, any spatial errors are included.
        rug : bool
            Whether to mark the data's sites.
        cmap, norm : optional
            Matplotlib's colour map and its scale, in place of those that suit the values.
        note : bool
            Whether to say beneath the map what was left out or held fixed.
        times : float, optional
            Makes the maps those of survival to this time, and not of the mean or the hazard ratio.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, n_triangles=50)", datasets.wheat().data)
        >>> len(fit.map(show=["mean", "exceedance"], above=4).axes)
        2
        """
        from geogam.plot.atlas import draw_atlas
        from geogam.prediction.new_rows import Request
        from geogam.views.maps.contents import ModelMaps

        maps = ModelMaps(
            model=self._model,
            posteriors=self._posteriors,
            new=new,
            above=above,
            by=[by] if isinstance(by, str) else by,
            at=_held_values(at),
            type="survival" if type == "response" and times is not None else type,
            times=times,
            level=level,
            estimate=estimate,
            covariance=covariance,
            request=Request(exclude=exclude, outside=outside),
            rate=rate,
            kriging=kriging,
            rug=rug,
        )
        show = ("mean" if above is None else "exceedance") if show is None else show
        with collecting_notes() as notes:
            sets = maps.sets(show if isinstance(show, list | tuple) else [show], cmap, norm)
        for message in dict.fromkeys(message for message, is_warning in notes if is_warning):
            warn(message)
        remarks = dict.fromkeys(message for message, is_warning in notes if not is_warning)
        return draw_atlas(sets, " ".join(remarks) if note else "", ax)

    @numerical
    def check(self) -> Figure:
        """Print whether the fit converged, the basis check and concurvity, and draw the residuals.

        Returns
        -------
        matplotlib.figure.Figure
            Their quantiles, their spread against the fit, a histogram, and a map if there are
            sites.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> figure = fit.check()  # doctest: +ELLIPSIS
        Converged: ...
        """
        from geogam.inference.diagnostics import checks
        from geogam.plot.panels import draw_panels
        from geogam.views.residuals import check_panels

        verdict = "Converged" if self.converged else "NOT CONVERGED"
        print(f"{verdict}: {self._model.estimate.reason}.")
        if self._model.terms:
            table = self.basis_check().dropna(axis=1, how="all")
            if checks.has_concurvity(self._model):
                table.insert(table.shape[1] - 1, "concurvity", self.concurvity()["observed"])
            print(table.round(3).to_string(na_rep="-"))
        return draw_panels(check_panels(self._model), None)


def _held_values(at: object) -> Mapping[str, object]:
    if not isinstance(at, Mapping | None):
        raise GeogamError(f"at={at!r} must be a dict from columns to values, as in {{'x': 2}}.")
    return at or {}
