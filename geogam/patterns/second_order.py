"""The inhomogeneous K function (Baddeley, Møller & Waagepetersen 2000)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from geogam.utils.arrays import Array


@dataclass
class Overlap:
    """The area that a window shares with itself when it is shifted, from its image in pixels."""

    areas: Array
    steps: Array

    @classmethod
    def of(cls, inside: Array, steps: Array, area: float) -> Self:
        """`inside` has an axis for each coordinate, and the pixels have the sides `steps`."""
        shared = scipy.signal.correlate(inside * 1.0, inside * 1.0, method="fft")
        return cls(shared * area / inside.sum(), steps)

    def __call__(self, shifts: Array) -> Array:
        places = shifts / self.steps + np.array(self.areas.shape) // 2
        return scipy.ndimage.map_coordinates(self.areas, places.T, order=1)


def k_function(points: Array, intensities: Array, overlap: Overlap, distances: Array) -> Array:
    """K(r) = Σ 1 / (λ_i λ_j |W ∩ (W + s_i − s_j)|), over the ordered pairs that are within r."""
    left, right = scipy.spatial.KDTree(points).query_pairs(distances.max(), output_type="ndarray").T
    shifts = points[left] - points[right]
    shared = np.maximum(overlap(shifts), overlap.areas.max() / 100)
    bins = np.searchsorted(distances, np.hypot(*shifts.T) * (1 - 1e-12))
    weights = 2 / (intensities[left] * intensities[right] * shared)
    return np.bincount(bins, weights, len(distances)).cumsum()
