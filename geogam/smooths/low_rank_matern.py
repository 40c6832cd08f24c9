"""Low-rank kriging with a Matérn covariance (Kammann & Wand 2003)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import linalg

from geogam.errors import GeogamError
from geogam.kernels.matern import MAX_SMOOTHNESS, matern_correlation
from geogam.mesh import sites as geometry
from geogam.smooths.base import Logs, Options, Smoother, Trial, built_in
from geogam.smooths.building import MAX_BASIS, basis_size, knot_points
from geogam.smooths.forms import BENDING
from geogam.smooths.surface import ESTIMATE
from geogam.utils.arguments import number_between, one_of, whole_number
from geogam.utils.arrays import Array, chunks, evenly_thinned
from geogam.utils.notes import note

_MOST_SPACINGS = 200
"""At a range of more knot spacings than this, rounding hides the differences between neighbours."""


@built_in("matern")
@dataclass(eq=False)
class LowRankKriging(Smoother):
    """A linear trend plus Z Ω^(-1/2) b with b ~ N(0, σ² I): the paper's model (11)."""

    knots: Array
    nu: float
    range: float
    distance: str
    centre: Array
    root: Array

    natural_penalty = True
    spatial = True

    @classmethod
    def build(
        cls,
        x: Array,
        y: Array,
        *,
        k: int | None = None,
        nu: float = 1.5,
        range: float | str | None = None,
        knots: ArrayLike | None = None,
        distance: str = "planar",
    ) -> Self:
        nu = number_between("nu", nu, 0, MAX_SMOOTHNESS)
        one_of("distance", distance, geometry.DISTANCES)
        sites = geometry.distinct_sites(np.column_stack([x, y]))
        embedded = geometry.embed(evenly_thinned(sites, 20_000), distance)
        if distance == "great_circle":
            x = _unwrapped(x, np.degrees(np.arctan2(embedded[:, 1].sum(), embedded[:, 0].sum())))
        geometry.require_planar_spread(x, y)
        if knots is None:
            default = min(len(sites), max(20, min(len(sites) // 4, 150)))
            k = basis_size(k, default, 3, len(sites))
            knots = evenly_thinned(sites, 20_000)[geometry.space_filling(embedded, k)]
        elif k is not None:
            raise GeogamError("Give k or knots, not both.")
        knots = geometry.distinct_sites(knot_points(knots, 2))
        whole_number("the number of knots", len(knots), 2, MAX_BASIS)
        apart = geometry.distances(knots, knots, distance)
        if range is None or isinstance(range, str):
            one_of("range", range, (None, *ESTIMATE))
            range = _default_range(geometry.diameter(sites, distance), apart)
        range = number_between("range", range, 0)
        among_knots = matern_correlation(apart / range, nu)
        values, vectors = linalg.eigh(among_knots)
        kept = values > 1e-12 * values[-1]
        root = vectors[:, kept] / np.sqrt(values[kept])
        return cls(knots, nu, range, distance, np.array([x.mean(), y.mean()]), root)

    def basis(self, *columns: Array) -> Array:
        sites = np.column_stack(columns)
        process = [
            matern_correlation(
                geometry.distances(sites[part], self.knots, self.distance) / self.range, self.nu
            )
            @ self.root
            for part in chunks(len(sites), 2000)
        ]
        if self.distance == "great_circle":
            sites[:, 0] = _unwrapped(sites[:, 0], self.centre[0])
        return np.column_stack([np.ones(len(sites)), sites - self.centre, np.vstack(process)])

    def penalties(self) -> list[Array]:
        return [np.diag(np.r_[np.zeros(3), np.ones(self.root.shape[1])])]

    def null_space(self) -> Array:
        return np.eye(self.root.shape[1] + 3, 3)

    @property
    def uses_great_circles(self) -> bool:
        return self.distance == "great_circle"

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        return {
            "range": self.range,
            "sd": np.sqrt(scale) * np.exp(-next(logs[BENDING], -np.inf) / 2),
        }

    @classmethod
    def tune(
        cls, columns: Sequence[Array], options: Options, fit: Callable[[Options], Trial]
    ) -> Options | None:
        """Profile the fit's criterion over the range, from 1/300 of the diameter to 3 times it."""
        if not isinstance(options.get("range"), str):
            return None
        build: Callable[..., LowRankKriging] = cls.build
        widest = build(*columns, **options).range

        def score(log_share: float) -> float:
            return fit({**options, "range": widest * np.exp(log_share)}).score

        grid = np.linspace(np.log(1 / 300), np.log(3), 8)
        best = int(np.argmin([score(point) for point in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = scipy.optimize.minimize_scalar(score, bounds=bounds, options={"xatol": 1e-3}).x
        at_limit = ", the limit of the search" if np.abs(found - grid[[0, -1]]).min() < 0.01 else ""
        note(f"The range was estimated as {widest * np.exp(found):.5g}{at_limit}.")
        return {**options, "range": widest * np.exp(found)}


def _default_range(diameter: float, apart: Array) -> float:
    """The paper's largest distance, unless the knots lie in clusters far smaller than that."""
    spacing = float(np.median(np.partition(apart, 1, axis=1)[:, 1]))
    if diameter <= _MOST_SPACINGS * spacing:
        return diameter
    longest = 20 * spacing  # about the largest distance among 150 evenly spread knots
    note(
        f"The sites are in clusters far apart, so the default range is {longest:.5g} rather than "
        f"the largest distance, {diameter:.5g}."
    )
    return longest


def _unwrapped(longitude: Array, centre: float) -> Array:
    return centre + (longitude - centre + 180) % 360 - 180
