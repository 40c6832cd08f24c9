"""The likelihood of a point pattern, as that of its counts in small cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import shapely

from geogam.errors import GeogamError
from geogam.families.exponential import Poisson
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between
from geogam.utils.arrays import Array

INTENSITY = "(intensity)"
"""The column that is a pattern's response."""


@stored("point process")
@dataclass(init=False, repr=False)
class PointProcess(Poisson):
    """Points that occur with the intensity λ = exp(η), in points per unit of area.

    The formula has no response, and the data have a row for each point. The log-likelihood is
    Σ log λ(s_i) − ∫ λ over the window. With a surface in η this is a log-Gaussian Cox process.

    Parameters
    ----------
    window : polygon, or anything else that `boundary=` takes
        Where points were looked for. It is the boundary of any surface that is given none.
    spacing : float, optional
        The side of the cells over which the intensity is integrated. By default it follows the
        grid, the number of points and the mesh.

    Examples
    --------
    >>> from geogam import PointProcess, datasets, gam
    >>> boston = datasets.boston()
    >>> fit = gam("~ s(lon, lat)", boston.data, PointProcess(boston.boundary))
    >>> round(fit.total(estimate="mode")["fit"].item()) == fit.nobs
    True
    """

    outline: str | None
    """The window as GeoJSON, once it has been read."""
    spacing: float | None

    name = "point process"
    links = ("log",)
    _window = None

    def __init__(self, window: object, spacing: float | None = None) -> None:
        super().__init__()
        if window is None:
            raise GeogamError("PointProcess() needs the window that was searched, as a polygon.")
        self._window, self.outline = window, None
        self.spacing = None if spacing is None else number_between("spacing", spacing, 0)

    def __repr__(self) -> str:
        return "PointProcess(window)"

    @property
    def window(self) -> object:
        """Where points were looked for.

        Returns
        -------
        shapely geometry
            After a fit, in the points' coordinates; before one, as it was given.

        Examples
        --------
        >>> import shapely
        >>> from geogam import PointProcess
        >>> PointProcess(shapely.box(0, 0, 2, 1)).window.area
        2.0
        """
        return self._window if self.outline is None else shapely.from_geojson(self.outline)

    # A row is a cell. Its weight is its area, and its response its count over that.

    def formulas(self, given: Sequence[str]) -> list[str]:
        (text,) = super().formulas(given)
        if not isinstance(text, str) or not text.strip().startswith("~"):
            raise GeogamError(
                f"A point pattern has no response, but the formula is {text!r}. Begin it with ~, "
                "as in '~ s(elev) + bps(x, y)'."
            )
        return [f"`{INTENSITY}` {text.strip()}"]

    def check_response(self, y: Array, name: str) -> None:
        """It is not the user's."""

    @property
    def weights_repeat_rows(self) -> bool:
        return False

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return float(self.saturated_rows(y, weights, scale).sum())

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        return weights * (scipy.special.xlogy(y, y) - y)

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return random.poisson(mu * weights) / weights

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        count = np.round(y * weights)
        return scipy.stats.poisson.cdf(count - 1, mu * weights), scipy.stats.poisson.cdf(
            count, mu * weights
        )

    def _support(self, weights: Array) -> tuple[float, float, Array]:
        return 0, np.inf, weights
