"""Check a point pattern against its fitted intensity, and draw new patterns from that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy
import shapely
from numpy.typing import ArrayLike

from geogam.design.blocks import ExplicitDesign
from geogam.errors import GeogamError
from geogam.model.state import FittedModel
from geogam.patterns import second_order
from geogam.patterns.pattern import PointPattern
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.progress import progress

_PIXELS = 256
_USUAL_PAIRS, _MOST_PAIRS = 500_000, 50_000_000
_MOST_POINTS = 50_000_000


@dataclass
class FittedPattern:
    model: FittedModel
    pattern: PointPattern

    @classmethod
    def of(cls, model: FittedModel, purpose: str) -> FittedPattern:
        if model.pattern is None:
            raise GeogamError(f"{purpose} is for a PointProcess fit. Use moran() or variogram().")
        return cls(model, model.pattern)

    @cached_property
    def nodes(self) -> Array:
        return np.column_stack([self.model.index.get_level_values(axis) for axis in (0, 1)])

    @cached_property
    def expected(self) -> Array:
        """Each row's expected count."""
        return self.model.observations.weights * self.model.means

    def _intensities(self, count: int, random: np.random.Generator) -> Iterator[Array]:
        """Each row's, from the posterior if the model has smooths, and otherwise as fitted.

        A fitted surface is too high at its own points, which would make them look evenly spaced.
        Given a draw from the posterior they are a Poisson pattern, if the model is right.
        """
        model, estimate = self.model, self.model.estimate
        if not model.terms or estimate.mean_shift is None or not estimate.converged:
            yield from [model.means] * count
            return
        design = ExplicitDesign(model.layout, model.observations.frame)
        for _ in range(count):
            move = estimate.mean_shift + model.covariance.draw(random, 1)[:, 0]
            yield model.means * np.exp(design.times(model.coordinates.to_raw(move))[0])

    def simulated(self, count: int, random: np.random.Generator) -> pd.DataFrame:
        if count * self.expected.sum() > _MOST_POINTS:
            raise GeogamError(f"That would be over {_MOST_POINTS:,} points. Lower n_sim.")
        drawn = [self.pattern.drawn(self.expected, self.nodes, random) for _ in range(count)]
        points, rows = (np.concatenate(own) for own in zip(*drawn))
        index, numbers = (
            self.model.index,
            np.repeat(range(1, count + 1), [len(own) for own, _ in drawn]),
        )
        marks = {name: index.get_level_values(name)[rows] for name in index.names[2:]}
        return pd.DataFrame({"sim": numbers} | self.pattern.as_given(points) | marks)

    @cached_property
    def pixels(self) -> tuple[Array, Array, Array]:
        """The edges of an image of the window, and which of its (x, y) pixels were searched."""
        low, high = np.reshape(self.pattern.window.bounds, (2, 2))
        counts = np.ceil(_PIXELS * np.sqrt((high - low) / (high - low)[::-1])).clip(8, 4000)
        x, y = (np.linspace(a, b, int(count) + 1) for a, b, count in zip(low, high, counts))
        centres = np.stack(np.meshgrid(x[1:] + x[:-1], y[1:] + y[:-1], indexing="ij"), axis=-1) / 2
        boxes = self.pattern.boxes[self.model.observations.weights > 0]
        sides = (boxes[:, 2:] - boxes[:, :2]).max(axis=0)
        gaps = scipy.spatial.KDTree((boxes[:, 2:] + boxes[:, :2]) / 2 / sides).query(
            centres / sides, p=np.inf
        )[0]
        inside = shapely.contains_xy(self.pattern.window, centres[..., 0], centres[..., 1])
        return x, y, inside & (gaps <= 0.5 + 1e-6)

    def smoothed_residuals(self) -> Array:
        """On the `pixels`: the points less their expectation, under a Gaussian kernel, over the
        standard deviation that this has in a Poisson process (Baddeley et al. 2005).
        """
        (x, y, inside), rows = self.pixels, self.model.observations
        excess, expected = (
            np.histogramdd(self.nodes, [x, y], weights=own)[0]
            for own in (rows.y * rows.weights - self.expected, self.expected)
        )
        # The kernel is a twentieth of the window, or as wide as holds about 20 points.
        sd = np.sqrt(inside.sum() * max(1 / 400, 20 / (4 * np.pi * len(self.pattern.points))))
        smoothed = scipy.ndimage.gaussian_filter(excess, sd, mode="constant")
        variance = scipy.ndimage.gaussian_filter(expected, sd / np.sqrt(2), mode="constant")
        variance = np.maximum(variance / (4 * np.pi * sd**2), 1e-300)
        return np.where(inside, smoothed / np.sqrt(variance), np.nan)

    @cached_property
    def _overlap(self) -> second_order.Overlap:
        x, y, inside = self.pixels
        middle = np.array([x.mean(), y.mean()])
        around = self.pattern.on_the_ground(
            middle + np.array([[0, 0], [x[1] - x[0], 0], [0, y[1] - y[0]]])
        )
        area = self.model.observations.weights.sum() * self.pattern.cells / len(self.nodes)
        return second_order.Overlap.of(inside, np.hypot(*(around[1:] - around[0]).T), area)

    def _distances(self, given: ArrayLike | None) -> Array:
        """By default, up to a quarter of the shorter side, or as far as gives enough pairs."""
        overlap, count = self._overlap, len(self.pattern.points)

        def reach(pairs: int) -> float:
            return float(np.sqrt(2 * pairs * overlap.areas.max() / np.pi) / count)

        if given is None:
            sides = overlap.steps * (np.array(overlap.areas.shape) + 1) / 2
            return np.linspace(0, min(sides.min() / 4, reach(_USUAL_PAIRS)), 51)[1:]
        distances = np.unique(np.asarray(given, dtype=float))
        if not len(distances) or not 0 <= distances[0] <= distances[-1] <= reach(_MOST_PAIRS):
            raise GeogamError(
                f"distances= must be from 0 to {reach(_MOST_PAIRS):.4g}. Change them."
            )
        return distances

    def k_table(
        self, distances: ArrayLike | None, count: int, random: np.random.Generator
    ) -> pd.DataFrame:
        r, pattern = self._distances(distances), self.pattern
        cell, areas = pd.factorize(self.nodes @ [1, 1j])[0], self.model.observations.weights

        def k(points: Array, rows: Array, intensities: Array) -> Array:
            of_all_marks = np.bincount(cell, intensities)[cell[rows]]
            flat = pattern.on_the_ground(points)
            return second_order.k_function(flat, of_all_marks, self._overlap, r)

        seen, drawn = list[Array](), list[Array]()
        with progress("Simulating", count) as bar:
            for own in self._intensities(count, random):
                if not seen or own is not self.model.means:
                    seen.append(k(pattern.points, pattern.rows, own))
                drawn.append(k(*pattern.drawn(areas * own, self.nodes, random), own))
                bar.update()
        rank = max((count + 1) // 40, 1)
        ranks = np.sort(drawn, axis=0)[[rank - 1, -rank]]
        columns = {"distance": r, "k": np.median(seen, axis=0), "poisson": np.pi * r**2}
        return pd.DataFrame(columns | {"lower": ranks[0], "upper": ranks[1]})
