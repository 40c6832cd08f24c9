"""The design of a block of rows, as the engine sees it: with an axis for the K linear predictors.

With X_k for predictor k's columns, η_k = X_k b_k, and the Gram matrix has the blocks X_j′ W_jk X_k.
It is built a predictor's columns at a time, and costs about what one weighted product would.
"""

from __future__ import annotations

import numpy as np

from geogam.design.matrix import DenseDesign, LocalDesign, RawSquare
from geogam.utils.arrays import Array, Matrix


class Design:
    """The operations, for a single predictor."""

    def __init__(self, design: DenseDesign) -> None:
        self.design = design

    def times(self, coef: Array) -> Array:
        """X b, (K, n)."""
        return self.design.times(coef)[None]

    def transposed_times(self, values: Array) -> Array:
        """X′v, from (K, n)."""
        return self.design.transposed_times(values[0])

    def gram(self, weights: Array) -> RawSquare:
        """X′WX, from (K, K, n) or from just its diagonal, (K, n)."""
        return self.design.gram(weights.reshape(-1))

    def leverages(self, covariance: RawSquare) -> Array:
        """(K, K, n): each row's x_j′ V_jk x_k."""
        return self.design.leverages(covariance)[None, None]

    def pattern(self) -> Matrix:
        return self.design.pattern()

    def explicit(self) -> tuple[Array, Matrix]:
        return self.design.explicit()


def _run(marks: Array) -> Array | slice:
    """The marked places; as a slice if they are together, so that indexing copies nothing."""
    places = np.flatnonzero(marks)
    is_run = len(places) and places[-1] - places[0] < len(places)
    return slice(places[0], places[-1] + 1) if is_run else places


class JointDesign(Design):
    """`design` has all the columns side by side, and `owners` gives each raw column's predictor."""

    def __init__(self, design: DenseDesign, owners: Array, count: int) -> None:
        super().__init__(design)
        self.matrix, self.count = design.matrix, count
        self.masks = owners == np.arange(count)[:, None]
        self.dense_owners = owners[: self.matrix.shape[1]]
        self.local = design if isinstance(design, LocalDesign) else None
        if self.local is not None:
            self.slot_owners = owners[self.matrix.shape[1] + self.local.table[0]]

    def times(self, coef: Array) -> Array:
        return np.stack([self.design.times(coef * mask) for mask in self.masks])

    def transposed_times(self, values: Array) -> Array:
        return np.sum([self.design.transposed_times(v) * m for v, m in zip(values, self.masks)], 0)

    def gram(self, weights: Array) -> RawSquare:
        weights = weights if weights.ndim == 3 else np.eye(self.count)[..., None] * weights
        local, width = self.local, self.matrix.shape[1]
        if local is not None:
            weights = np.array([[local.tiling.pad(own).ravel() for own in row] for row in weights])
        square = np.empty((width, width))
        for k in range(self.count):
            own = self.dense_owners == k
            square[:, own] = (self.matrix.T * weights[self.dense_owners, k]) @ self.matrix[:, own]
        if local is None:
            return RawSquare(square, np.zeros((0, width)), None)
        tiles, slots, rows = local.local.shape
        products, cross = np.empty((tiles, slots, slots)), np.empty((tiles, slots, width))
        for k in range(self.count):
            by_slot = weights[self.slot_owners, k].reshape(slots, tiles, rows).transpose(1, 0, 2)
            weighted = local.local * by_slot
            mine, own = _run(self.slot_owners == k), _run(self.dense_owners == k)
            products[:, :, mine] = weighted @ local.local[:, mine].transpose(0, 2, 1)
            cross[:, :, own] = weighted @ local.tiled[:, :, own]
        return local.assembled(square, cross, products)

    def leverages(self, covariance: RawSquare) -> Array:
        local, found = self.local, np.zeros((self.count, self.count, len(self.matrix)))
        for k in range(self.count):
            own = self.dense_owners == k
            spread = self.matrix[:, own] @ covariance.dense[own]
            found[:, k] = self.masks[:, : len(own)] @ (spread * self.matrix).T
        if local is None:
            return found
        among, across = local.tile_entries(covariance), covariance.cross[local.columns]
        slots = (self.slot_owners == np.arange(self.count)[:, None]).astype(float)

        def by_predictor(spread: Array) -> Array:
            return (slots @ (spread * local.local)).transpose(1, 0, 2).reshape(self.count, -1)

        for k in range(self.count):
            mine, own = _run(self.slot_owners == k), _run(self.dense_owners == k)
            found[:, k] += by_predictor(among[:, :, mine] @ local.local[:, mine])
            mixed = by_predictor(across[:, :, own] @ local.tiled[:, :, own].transpose(0, 2, 1))
            found[:, k] += mixed
            found[k, :] += mixed
        return found[..., local.tiling.slots]
