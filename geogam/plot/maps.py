"""Draw a surface over a domain, as a map or in perspective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import scipy
from matplotlib import colormaps, colors, ticker, tri
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation, chart_of, drawable
from geogam.plot import canvas
from geogam.rasters.lattice import Lattice
from geogam.utils.arguments import number_between
from geogam.utils.arrays import Array, evenly_thinned
from geogam.utils.caching import cached_property

SIGNS = colors.ListedColormap(["#2166ac", "#e8e8e8", "#b2182b"])
_MOST_SITES, _MOST_ON_A_GRID = 3000, 200


def mark_sites(ax: Axes, sites: Array, boldly: bool = False) -> None:
    """Many that fill a grid are left out: they would hide the map, and tell nothing."""
    sites = np.unique(sites, axis=0)
    if len(sites) > _MOST_ON_A_GRID and Lattice.under(sites):
        return
    x, y = evenly_thinned(sites, _MOST_SITES).T
    size = float(np.clip(1500 / max(len(x), 1), 1.2, 7))
    size, alpha = (1.7 * size, 1.0) if boldly else (size, 0.7)
    ax.scatter(x, y, s=size, color="0.1", alpha=alpha, edgecolors="white", linewidths=size / 20)


@dataclass
class Palette:
    colours: colors.Colormap
    norm: colors.Normalize
    levels: Array

    @classmethod
    def of_signs(cls) -> Palette:
        return cls(SIGNS, colors.Normalize(-1.5, 1.5), np.array([-1.5, -0.5, 0.5, 1.5]))

    @classmethod
    def spanning(cls, values: Array, diverging: bool) -> Palette:
        """What lies beyond the range of the `values` gets the colour at that end of it."""
        low, high = np.nanmin(values), np.nanmax(values)
        if high - low <= 1e-9 * max(-low, high):  # a constant
            low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
        levels = np.asarray(ticker.MaxNLocator(24).tick_values(low, high))
        name, norm = (
            canvas.diverging(values) if diverging else ("viridis", colors.Normalize(low, high))
        )
        under, over = colormaps[name](norm(levels[[0, -1]]))
        return cls(colormaps[name].with_extremes(under=under, over=over), norm, levels)

    def add_bar(self, ax: Axes, mappable: ScalarMappable) -> None:
        bar = canvas.colour_bar(ax, mappable)
        if self.colours is SIGNS:
            bar.set_ticks([-1, 0, 1], labels=["below", "unclear", "above"])


@dataclass
class Map:
    """A domain and the data's sites in it. `too_far` hides places further than that from every
    site, with the domain's sides counted as one, as in mgcv.
    """

    mesh: Triangulation
    sites: Array
    aspect: float | None
    too_far: float | None = None
    is_time: Sequence[bool] = (False, False)
    """Whether each axis counts days since 1970."""

    def __post_init__(self) -> None:
        self.unbroken = chart_of(self.mesh).unbroken
        self.mesh, self.sites = drawable(self.mesh), self.unbroken(self.sites)

    @cached_property
    def fine(self) -> tri.Triangulation:
        """The mesh, subdivided until a smooth surface looks smooth on it."""
        x, y = self.mesh.vertices.T
        coarse = tri.Triangulation(x, y, self.mesh.triangles.copy())
        times = int(np.clip(np.log(16_000 / len(self.mesh.triangles)) / np.log(4), 0, 5))
        fine = tri.UniformTriRefiner(coarse).refine_triangulation(subdiv=times)
        if self.too_far is not None:
            gaps = scipy.spatial.KDTree(self._scaled(self.sites)).query(
                self._scaled(np.column_stack([fine.x, fine.y]))
            )[0]
            hidden = gaps[fine.triangles].mean(axis=1) > number_between("too_far", self.too_far, 0)
            if hidden.all():
                raise GeogamError(f"too_far={self.too_far:g} hides the whole map. Raise it.")
            fine.set_mask(hidden)
        return fine

    @property
    def points(self) -> Array:
        return np.column_stack([self.fine.x, self.fine.y])

    def _scaled(self, points: Array) -> Array:
        return points / np.ptp(self.mesh.vertices, axis=0)

    def filled(self, values: Array) -> Array:
        """Carry each row of values to the vertices beyond the coast, which clipping hides."""
        known = np.isfinite(values).all(axis=0)
        if not known.any():
            raise GeogamError("There is no value anywhere on this map. Check at=.")
        return (
            values
            if known.all()
            else values[:, known][:, scipy.spatial.KDTree(self.points[known]).query(self.points)[1]]
        )

    def at_sites(self, values: Array) -> Array:
        """Each row's values where the data are. Far from them a surface can be anything."""
        return values[
            :,
            np.unique(
                scipy.spatial.KDTree(self._scaled(self.points)).query(self._scaled(self.sites))[1]
            ),
        ]

    def draw(self, ax: Axes, values: Array, palette: Palette, sites: Array | None) -> None:
        shown = values[np.unique(self.fine.get_masked_triangles())]
        beyond = bool(shown.min() < palette.levels[0]), bool(shown.max() > palette.levels[-1])
        extend = [["neither", "max"], ["min", "both"]][beyond[0]][beyond[1]]
        filled = ax.tricontourf(
            self.fine,
            values,
            levels=palette.levels,
            cmap=palette.colours,
            norm=palette.norm,
            extend=extend,
        )
        canvas.coast(ax, filled, self.mesh)
        if sites is not None and len(sites):
            mark_sites(ax, self.unbroken(sites))
        canvas.map_axes(ax, self.aspect)
        self._date_axes(ax)
        palette.add_bar(ax, filled)

    def _date_axes(self, ax: Axes) -> None:
        for axis in compress([ax.xaxis, ax.yaxis], self.is_time):
            canvas.show_dates(axis)

    def draw_in_perspective(self, ax: Axes, values: Array, palette: Palette) -> None:
        if ax.name != "3d":
            raise GeogamError("A perspective view needs axes made with projection='3d'.")
        triangles = self.fine.get_masked_triangles()
        triangles = triangles[self.mesh.contains(*self.points[triangles].mean(axis=1).T)]
        ax.plot_trisurf(  # type: ignore[attr-defined]
            *self.points.T,
            values,
            triangles=triangles,
            cmap=palette.colours,
            norm=palette.norm,
            linewidth=0,
            antialiased=False,
        )
        ax.locator_params(nbins=4)
        self._date_axes(ax)
