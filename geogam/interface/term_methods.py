"""The methods that describe one term."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from geogam.errors import GeogamError
from geogam.interface.attributes import Attributes, numerical
from geogam.utils.arguments import one_of

if TYPE_CHECKING:
    from geogam.rasters.results import Result


class TermMethods(Attributes):
    @numerical
    def effect(
        self,
        term: str,
        at: object = None,
        deriv: int = 0,
        *,
        level: float = 0.95,
        minus: str | None = None,
        null: str | float | None = None,
        covariance: str | None = None,
        type: str = "link",
        intercept: bool = False,
    ) -> pd.DataFrame | Result:
        """A smooth's values, with pointwise intervals. For `vc` and numeric `by`, the
        coefficient's.

        Parameters
        ----------
        term : str
        at : array-like, table, points or raster, optional
            By default, a grid over the data's range or the mesh.
        deriv : {0, 1, 2}
            The derivative, for a smooth of one variable.
        level : float
            The confidence of the limits.
        minus : str, optional
            Another smooth to subtract, such as another level's.
        null : "zero", "constant" or float, optional
            Makes the limits simultaneous, and adds a column `sign`: 1 or -1 where the term is above
            or below the null, and 0 elsewhere. "constant" is the term's own average, which is
            subtracted.
        covariance : str, optional
            As in `predict`, or with `null` as in `scb`.
        type : {"link", "response"}
            "response" adds the average of the other terms, without offsets, and applies the inverse
            link.
        intercept : bool
            Whether to add that average's uncertainty to pointwise intervals.

        Returns
        -------
        pandas.DataFrame; for a raster, xarray.Dataset
            The term's variables, `fit`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> fit.effect("s(rooms)", at=[7], deriv=1)["fit"].round().tolist()
        [18.0]
        """
        from geogam.inference.bands import simultaneous
        from geogam.inference.effects.contrasts import Contrast
        from geogam.inference.effects.points import at_points

        if null is not None and intercept:
            raise GeogamError("intercept=True is for pointwise intervals. Leave it out, or null=.")
        is_response = one_of("type", type, ("link", "response")) == "response"

        def work(points: object) -> pd.DataFrame:
            contrast = Contrast.read(self._model, term, points, deriv, minus, null == "constant")
            if null is None:
                spread = self._covariance(covariance or "bayesian")
                table = contrast.pointwise(spread, level, intercept)
            else:
                table = simultaneous.regions(contrast, self._posteriors, covariance, level, null)
            return contrast.as_response(table) if is_response else table

        return at_points(self._model, term, at, work, is_pointwise=null is None)

    @numerical
    def scb(
        self,
        term: str,
        level: float = 0.95,
        method: str | None = None,
        *,
        at: object = None,
        deriv: int = 0,
        minus: str | None = None,
        bandwidth: float | None = None,
        n_sim: int = 10_000,
        seed: int | None = 0,
        covariance: str | None = None,
    ) -> pd.DataFrame | Result:
        """A simultaneous confidence band, which holds the whole of a term at once.

        Parameters
        ----------
        term : str
        level : float
            The confidence of the limits.
        method : {"sbl", "asymptotic", "simulation"}, optional
            "sbl" is round the backfitted local-linear estimate of Yu et al., and is the default
            where that applies. "asymptotic" is their own band round it, which takes the other terms
            as known. "simulation" draws from the posterior and suits every term.
        at, deriv, minus
            As in `effect`.
        bandwidth : float, optional
            Of the local-linear estimate, in the variable's units; by default, a plug-in rule's.
        n_sim : int
            The number of draws for the critical value.
        seed : int or None
        covariance : str, optional
            As in `predict`. A curve that rests on a random effect's few groups gets, by default, a
            simulated band with the "integrated" one.

        Returns
        -------
        pandas.DataFrame
            The columns of `effect`. `attrs` holds the `method`, the `critical` multiple of `se`,
            and the `p_value` for the term being zero.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
        >>> band = fit.scb("s(rooms)")
        >>> band.attrs["method"], round(band.attrs["critical"])
        ('sbl', 3)
        """
        from geogam.inference.bands import simultaneous
        from geogam.inference.effects.contrasts import Contrast
        from geogam.inference.effects.points import at_points

        options = simultaneous.BandOptions(level, method, n_sim, seed, bandwidth, 0.0, covariance)

        def work(points: object) -> pd.DataFrame:
            contrast = Contrast.read(self._model, term, points, deriv, minus)
            return simultaneous.band(contrast, self._posteriors, options)

        return at_points(self._model, term, at, work, is_pointwise=False)

    def local_penalty(self, term: str) -> pd.DataFrame:
        """How the penalty of an `ad` term varies from place to place.

        Parameters
        ----------
        term : str

        Returns
        -------
        pandas.DataFrame
            The term's variables at its knots or triangles, and `log_lambda`.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> list(gam("y ~ ad(x)", datasets.bump()).local_penalty("ad(x)"))
        ['x', 'log_lambda']
        """
        from geogam.inference.effects.contrasts import local_penalty

        return local_penalty(self._model, term)

    @numerical
    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Each penalty as the variance of a random effect.

        Parameters
        ----------
        level : float
            The confidence of the limits.

        Returns
        -------
        pandas.DataFrame
            `variance` and `sd`, with `lower` and `upper` limits for the sd.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("log(value) ~ s(town, bs='re')", datasets.boston().data)
        >>> fit.variance_components()["sd"].round(1).to_dict()
        {'s(town)': 0.3, 'residual': 0.2}
        """
        from geogam.inference.uncertainty.variance_components import variance_components

        return variance_components(self._model, level)

    @numerical
    def to_grid(self, term: str, cells: int = 10_000, *, level: float = 0.95) -> pd.DataFrame:
        """A surface on a rectangular grid, for other mapping software.

        Parameters
        ----------
        term : str
        cells : int
            About how many are to lie in the domain, in each period.
        level : float
            The confidence of the limits.

        Returns
        -------
        pandas.DataFrame
            The columns of `effect`, NaN outside the domain. Each reshapes to `attrs["shape"]`,
            which for an `st` term has the periods first.

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, n_triangles=50)", datasets.wheat().data)
        >>> grid = fit.to_grid("bps(x, y)", cells=100)
        >>> grid["fit"].to_numpy().reshape(grid.attrs["shape"]).ndim
        2
        """
        from geogam.inference.effects import export

        return export.surface_grid(self._model, term, cells, self._covariance("bayesian"), level)[0]

    @numerical
    def to_geodataframe(
        self, term: str, cells: int = 10_000, *, level: float = 0.95, crs: object = None
    ) -> pd.DataFrame:
        """A surface as grid cells clipped to the domain. It needs the `geo` extra.

        Parameters
        ----------
        term, cells, level
            As in `to_grid`.
        crs : optional
            By default, the data's or the mesh's.

        Returns
        -------
        geopandas.GeoDataFrame

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> fit = gam("grain ~ bps(x, y, n_triangles=50)", datasets.wheat().data)
        >>> cells = fit.to_geodataframe("bps(x, y)", cells=100)
        >>> set(cells.geom_type)
        {'Polygon'}
        """
        from geogam.inference.effects import export

        table, mesh = export.surface_grid(
            self._model, term, cells, self._covariance("bayesian"), level
        )
        return export.as_geodataframe(table, mesh, crs or self._model.recipe.crs)
