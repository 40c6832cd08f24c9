"""Rows in blocks. Every pass of the engine is a sum over blocks, wherever they are held."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from geogam.algebra.parts import entries_of
from geogam.design.joint import Design
from geogam.design.layout import CELLS_AT_ONCE, Cells, Layout, joint_cells
from geogam.formula.variables import Frame
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix, chunks
from geogam.utils.caching import cached_property
from geogam.utils.parallel import in_threads

BLOCK_ROWS = 20_000
"""Very many rows have blocks up to three times as long, so that threads take turns less often."""
BLOCK_ENTRIES = 20_000_000
KEPT_BYTES = 4 << 30
"""The designs of blocks beyond this are built anew for each pass, which is slower."""

Sums = TypeVar("Sums", bound=tuple)
"""What one block gives a pass: a tuple whose items can be added, or are None."""


@stored("observations")
@dataclass(eq=False)
class Observations:
    frame: Frame
    y: Array
    weights: Array
    offset: Array
    """A row for each linear predictor."""

    def take(self, rows: Array | slice) -> Observations:
        return Observations(
            self.frame.take(rows), self.y[rows], self.weights[rows], self.offset[:, rows]
        )


@dataclass(eq=False)
class Block:
    """Rows with positive weight. Their design is built when first needed."""

    layout: Layout
    frame: Frame
    y: Array
    weights: Array
    offset: Array
    cells: Cells

    @cached_property
    def built(self) -> tuple[Design, Array]:
        return self.layout.design(self.frame, self.cells)

    @property
    def design(self) -> Design:
        return self.built[0]

    def predictor(self, raw: Array) -> Array:
        return self.design.times(raw) + self.offset


class Rows(Protocol):
    def total(self, function: Callable[[Block], Sums]) -> Sums:
        """Apply a function to every block and add up its results, item by item."""


class HeldRows(Rows, Protocol):
    """Independent rows that are all in memory, and so can be fitted again to other responses."""

    @property
    def y(self) -> Array: ...

    @property
    def weights(self) -> Array: ...

    def predictor(self, raw: Array) -> Array:
        """η for each row, (K, n)."""

    def with_response(self, y: Array) -> HeldRows: ...


def add_up(results: Iterable[Sums | None]) -> Sums | None:
    """Add tuples item by item. An item that is None stays None, and so does an empty sum."""
    total: Sums | None = None
    for result in results:
        if total is None or result is None:
            total = total or result
        else:
            items = (None if a is None or b is None else a + b for a, b in zip(total, result))
            total = type(result)(items)
    return total


def partition(layout: Layout, frame: Frame) -> list[tuple[Array, Cells]]:
    """Cut rows into blocks that each touch few cells: the row numbers and cells of each."""
    if areas := frame.as_areas:
        cuts = np.flatnonzero(np.diff(areas.starts[:-1] // CELLS_AT_ONCE)) + 1
        return [(rows, {}) for rows in np.split(np.arange(frame.size), cuts)]
    size = min(max(frame.size // 16 + 1, BLOCK_ROWS), 3 * BLOCK_ROWS)
    size = min(size, max(500, BLOCK_ENTRIES // max(layout.dense_width, 1)))
    found = list(
        in_threads(
            lambda part: layout.cells(frame.take(part)),
            list(chunks(frame.size, min(4 * size, 4 * BLOCK_ROWS))),
        )
    )
    cells = {key: np.concatenate([part[key] for part in found]) for key in found[0]}
    order = np.arange(frame.size)
    if cells and frame.size > size:
        order = np.argsort(joint_cells(list(cells.values())), kind="stable")
    parts = [order[part] for part in chunks(frame.size, size)]
    return [(rows, {key: cell[rows] for key, cell in cells.items()}) for rows in parts]


def _kept_blocks(layout: Layout, parts: list[tuple[Array, Cells]]) -> int:
    """How many of the first blocks can keep their designs."""
    local = sum(
        table.shape[1] for b in layout.bases if b.is_local and (table := b.smooth.table) is not None
    )
    sizes = np.cumsum([len(rows) for rows, _ in parts]) * 8 * (layout.dense_width + local)
    return int((sizes <= KEPT_BYTES).sum())


class ExplicitDesign:
    """The raw model matrix with its dense columns in blocks of rows and its local ones sparse."""

    def __init__(self, layout: Layout, frame: Frame) -> None:
        self._layout, self._frame, self._parts = layout, frame, partition(layout, frame)
        self._heads: list[Array] = []
        kept, locals_ = _kept_blocks(layout, self._parts), []
        for head, local in in_threads(self._build, self._parts):
            self._heads += [head] * (len(self._heads) < kept)
            locals_.append(local)
        self._local = None
        if locals_[0] is not None:
            order = np.argsort(np.concatenate([rows for rows, _ in self._parts]))
            self._local = sparse.vstack(locals_, format="csr")[order]

    def __len__(self) -> int:
        return self._frame.size

    def _build(self, part: tuple[Array, Cells]) -> tuple[Array, Matrix]:
        return self._layout.design(self._frame.take(part[0]), part[1])[0].explicit()

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """The rows and the dense columns of each block."""
        for place, part in enumerate(self._parts):
            yield part[0], self._heads[place] if place < len(self._heads) else self._build(part)[0]

    def whole(self) -> tuple[Array, Matrix]:
        """The dense columns, and the local ones or None."""
        head = np.empty((self._frame.size, self._layout.dense_width))
        for rows, block in self.blocks():
            head[rows] = block
        return head, self._local

    def times(self, raw: Array) -> Array:
        """X b for each predictor, (K, n); from columns of coefficients, (K, n, columns)."""
        width, owners = self._layout.dense_width, self._layout.owners
        values = np.empty((self._layout.predictors, self._frame.size, *raw.shape[1:]))
        for own, local in zip(values, self._local_by_predictor):
            own[:] = 0 if local is None else local @ raw[width:]
        for rows, block in self.blocks():
            for k, own in enumerate(values):
                mine = owners[:width] == k
                own[rows] += (block if mine.all() else block[:, mine]) @ raw[:width][mine]
        return values

    @cached_property
    def _local_by_predictor(self) -> list[Matrix]:
        """The local columns with zeros for all but one predictor's, or None if it has none."""
        layout = self._layout
        if layout.predictors == 1 or self._local is None:
            return [self._local] * layout.predictors
        marks = layout.owners[layout.dense_width :] == np.arange(layout.predictors)[:, None]
        return [self._local @ sparse.diags_array(1.0 * own) if own.any() else None for own in marks]

    def transposed_times(self, values: Array) -> Array:
        """X′ times some columns, for one predictor."""
        head = np.sum([block.T @ values[rows] for rows, block in self.blocks()], axis=0)
        return head if self._local is None else np.vstack([head, self._local.T @ values])

    def premultiplied(self, left: Matrix, scaling: Array) -> tuple[Array, Matrix]:
        """M D X for a sparse M: its dense columns, and its local ones or None.

        `scaling` is the diagonal of D, with a row for each predictor's columns.
        """
        left, width = sparse.csc_array(left), self._layout.dense_width
        owners = self._layout.owners
        head = np.zeros((left.shape[0], width))
        for rows, block in self.blocks():
            factors = scaling[:, rows] if len(scaling) == 1 else scaling[:, rows][owners[:width]]
            head += left[:, rows] @ (block * factors.T)
        if self._local is None:
            return head, None
        local = self._local.copy()
        rows, columns, _ = entries_of(local)
        local.data *= scaling[owners[width + columns], rows]
        return head, left.tocsr() @ local


class RowsInMemory:
    def __init__(self, layout: Layout, observations: Observations) -> None:
        self.y, self.weights = observations.y, observations.weights
        used = np.flatnonzero(observations.weights > 0)
        if len(used) < len(observations.y):
            observations = observations.take(used)
        parts = partition(layout, observations.frame)

        def block(part: tuple[Array, Cells]) -> Block:
            rows, cells = part
            is_run = not cells and observations.frame.as_areas is None  # and so needs no copy
            own = observations.take(slice(rows[0], rows[-1] + 1) if is_run else rows)
            return Block(layout, own.frame, own.y, own.weights, own.offset, cells)

        self.blocks = list(in_threads(block, parts))
        self.positions = [used[rows] for rows, _ in parts]
        self.kept = _kept_blocks(layout, parts)

    def _block(self, place: int) -> Block:
        """A kept block itself, or else a copy, so that what a pass builds on it is let go."""
        block = self.blocks[place]
        return block if place < self.kept else replace(block)

    def total(self, function: Callable[[Block], Sums]) -> Sums:
        def work(place: int) -> Sums:
            return function(self._block(place))

        total = add_up(in_threads(work, range(len(self.blocks))))
        assert total is not None  # there is always a block
        return total

    def total_with(self, values: Array, function: Callable[[Block, Array], Sums]) -> Sums:
        """The same, with each block's part of some values that are in the order of the blocks."""
        parts = np.split(values, np.cumsum(list(map(len, self.positions)))[:-1])
        total = add_up(in_threads(lambda j: function(self._block(j), parts[j]), range(len(parts))))
        assert total is not None
        return total

    def joined(self, function: Callable[[Block], Array]) -> Array:
        """Each block's values for its rows, one block after another."""
        places = range(len(self.blocks))
        return np.concatenate(list(in_threads(lambda j: function(self._block(j)), places)))

    def predictor(self, raw: Array) -> Array:
        """A row of weight zero, which no fit sees, is given another row's."""
        eta = np.empty((len(self.blocks[0].offset), len(self.y)))

        def fill(place: int) -> None:
            for whole, own in zip(eta, self._block(place).predictor(raw)):
                whole[self.positions[place]] = own

        list(in_threads(fill, range(len(self.blocks))))
        eta[:, ~(self.weights > 0)] = eta[:, self.positions[0][:1]]
        return eta

    def with_response(self, y: Array) -> RowsInMemory:
        """The same design with another response, given for all the original rows."""
        other = copy.copy(self)
        other.y = y
        other.blocks = [replace(b, y=y[rows]) for b, rows in zip(self.blocks, self.positions)]
        for block, twin in zip(self.blocks[: self.kept], other.blocks):
            twin.built = block.built
        return other
