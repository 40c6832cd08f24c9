"""Tensor products of smooths, with one smoothing parameter for each margin (Wood 2006)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from geogam.arrays import Array, Matrix
from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.base import Smooth, typical_rows
from geogam.smooths.splines import CubicRegression, CyclicCubic
from geogam.storage import stored

MAX_SIZE = 6000


@stored("margin")
@dataclass(eq=False)
class Margin:
    smooth: Smooth
    variables: slice
    transform: Array | None

    @classmethod
    def build(cls, smooth: Smooth, variables: slice, columns: list[Array], centre: bool) -> Self:
        if len(smooth.penalties()) > 1 or smooth.local_penalty() is not None:
            raise GeogamError("Each margin must be a smooth with a single penalty.")
        transform = None
        if centre and smooth.centred:
            means = smooth.basis(*typical_rows(columns, 20_000)).mean(axis=0)
            transform = linalg.qr(means[:, None])[0][:, 1:]
        margin = cls(smooth, variables, transform)
        holds_values = isinstance(smooth, CubicRegression | CyclicCubic)
        if len(columns) == 1 and smooth.table is None and not holds_values:
            # Coefficients that are function values make the margins' penalties comparable.
            values = margin.basis([np.linspace(columns[0].min(), columns[0].max(), margin.size)])
            if np.linalg.cond(values) < 1e10:
                inverse = linalg.inv(values)
                margin.transform = inverse if transform is None else transform @ inverse
        return margin

    @property
    def size(self) -> int:
        return self.smooth.size if self.transform is None else self.transform.shape[1]

    def basis(self, columns: Any) -> Array:
        basis = self.smooth.basis(*columns)
        return basis if self.transform is None else basis @ self.transform

    def penalty(self) -> Matrix:
        (penalty,) = self.smooth.penalties()
        return penalty if self.transform is None else self.transform.T @ (penalty @ self.transform)

    def null_space(self) -> Array:
        flat = self.smooth.null_space()
        if self.transform is None or not flat.size:
            return flat[: self.size]
        if self.size < len(flat):
            flat = flat @ linalg.null_space(linalg.null_space(self.transform.T).T @ flat)
        return np.linalg.lstsq(self.transform, flat)[0]


@stored("tensor product")
@dataclass(eq=False)
class Tensor(Smooth):
    """`te`. If a margin is local, such as `bps`, it comes first and the product is local too."""

    margins: list[Margin]
    order: list[int]
    """Where each margin, as written, stands in `margins`."""

    @classmethod
    def of(cls, parts: list[tuple[Smooth, list[Array]]]) -> Self:
        size = prod(smooth.size for smooth, _ in parts)
        if size > MAX_SIZE:
            raise GeogamError(
                f"The product has {size:,} coefficients; the limit is {MAX_SIZE:,}. Lower k or "
                "n_triangles in the margins."
            )
        margins, first = [], 0
        for smooth, columns in parts:
            variables = slice(first, first := first + len(columns))
            margins.append(Margin.build(smooth, variables, columns, not cls.centred))
        ordered = sorted(margins, key=lambda margin: margin.smooth.table is None)
        return cls(ordered, [ordered.index(margin) for margin in margins])

    @property
    def size(self) -> int:
        return prod(margin.size for margin in self.margins)

    def _product(self, margins: list[Margin], columns: Any) -> Array:
        return reduce(
            lambda left, right: (left[:, :, None] * right[:, None, :]).reshape(len(left), -1),
            (margin.basis(columns[margin.variables]) for margin in margins),
        )

    def basis(self, *columns: Array) -> Array:
        return self._product(self.margins, columns)

    def penalties(self) -> list[Matrix]:
        def along(place: int) -> Matrix:
            factors = [sparse.eye_array(margin.size) for margin in self.margins]
            factors[place] = sparse.csr_array(self.margins[place].penalty())
            return sparse.csr_array(reduce(sparse.kron, factors))

        return [along(place) for place in self.order]

    def null_space(self) -> Array:
        return reduce(np.kron, (margin.null_space() for margin in self.margins))

    @property
    def _others(self) -> int:
        return self.size // self.margins[0].size

    @cached_property
    def table(self) -> Array | None:
        table = self.margins[0].smooth.table
        if table is None:
            return None
        return (table[:, :, None] * self._others + np.arange(self._others)).reshape(len(table), -1)

    @cached_property
    def mix(self) -> Array | None:
        steps = [
            m for m in (self.margins[0].smooth.mix, self.margins[0].transform) if m is not None
        ]
        return np.kron(reduce(np.matmul, steps), np.eye(self._others)) if steps else None

    def locate(self, *columns: Array) -> Array:
        return self.margins[0].smooth.locate(*columns[self.margins[0].variables])

    def values(self, cells: Array, *columns: Array) -> Array:
        local = self.margins[0].smooth.values(cells, *columns[self.margins[0].variables])
        tiles, _, width = local.shape
        others = self._product(self.margins[1:], [column.ravel() for column in columns])
        others = others.reshape(tiles, width, -1).transpose(0, 2, 1)
        return (local[:, :, None, :] * others[:, None, :, :]).reshape(tiles, -1, width)

    def meshes(self) -> list[tuple[int, Triangulation]]:
        return [
            (margin.variables.start + first, mesh)
            for margin in self.margins
            for first, mesh in margin.smooth.meshes()
        ]


@stored("tensor interaction")
class TensorInteraction(Tensor):
    """`ti`: each margin is centred, which leaves out the main effects."""

    centred = False
