"""Rows with correlated errors, restated so that their errors are independent.

If W^½ e has the covariance φ LL′, then L⁻¹W^½ (y − offset) = L⁻¹W^½ X b + independent errors of
variance φ. The engine, the bootstraps and the tests take that for an ordinary Gaussian model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from geogam.design.blocks import Block, ExplicitDesign, Observations, Sums
from geogam.design.joint import Design
from geogam.design.layout import Layout
from geogam.design.matrix import RawSquare, SparseDesign
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property


class WholeDesign(SparseDesign):
    """One whose rows have no weights."""

    @classmethod
    def weighted(cls, layout: Layout, rows: Observations) -> Self:
        """W^½ X."""
        whole = cls(*ExplicitDesign(layout, rows.frame).whole())
        return whole.after(sparse.diags_array(np.sqrt(rows.weights)))

    def after(self, left: Matrix) -> Self:
        """M X, for a sparse M."""
        return type(self)(left @ self.matrix, None if self.local is None else left @ self.local)

    @cached_property
    def squares(self) -> RawSquare:
        """X′X."""
        square, local = self.matrix.T @ self.matrix, self.local
        if local is None:
            return RawSquare(square, np.zeros((0, len(square))), None)
        if local.nnz > np.prod(local.shape) / 10:  # spatial whitening fills it in
            local = local.toarray()
        return RawSquare(square, local.T @ self.matrix, sparse.csr_array(local.T @ local))

    def gram(self, weights: Array) -> RawSquare:
        assert (weights == 1).all(), "whitened rows have no weights"
        return self.squares

    def pattern(self) -> Matrix:
        return None if self.local is None else abs(self.squares.local)


@dataclass
class WhitenedRows:
    """The engine's rows, as one block."""

    block: Block

    @classmethod
    def of(cls, layout: Layout, rows: Observations, whitening: Matrix) -> Self:
        """`whitening` is L⁻¹."""
        y = whitening @ (np.sqrt(rows.weights) * (rows.y - rows.offset[0]))
        block = Block(layout, rows.frame, y, np.ones(len(y)), np.zeros((1, len(y))), {})
        design = WholeDesign.weighted(layout, rows).after(whitening)
        block.built = Design(design), np.zeros(layout.width)
        return cls(block)

    @property
    def y(self) -> Array:
        return self.block.y

    @property
    def weights(self) -> Array:
        return self.block.weights

    def total(self, function: Callable[[Block], Sums]) -> Sums:
        return function(self.block)

    def predictor(self, raw: Array) -> Array:
        return self.block.predictor(raw)

    def with_response(self, y: Array) -> Self:
        block = replace(self.block, y=y)
        block.built = self.block.built
        return replace(self, block=block)
