"""The plan of a multifrontal factorisation: each front's coefficients, and where its numbers go.

A front is a dense symmetric matrix on its own coefficients and the later ones that they touch. Its
own columns are its *panel*, which the factor keeps. The square on the later coefficients is its
*update*, which is handed to its parent. Both are stored by columns, so as NumPy arrays they are
transposed, and it is their upper triangles that count.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from geogam.algebra.dissection import dissect
from geogam.algebra.pattern import Pattern
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

_Index = tuple[slice | Array, slice]
Move = tuple[_Index | Array, _Index]
"""Some entries of a parent's panel or update, and the same ones in its child's update. An array
alone has the flat places for whole rows of that.
"""

_SMALL = 110
"""The order up to which an update's entries are moved one by one."""
_LISTED_ENTRIES = 3e6
"""Larger updates are moved so too, until the lists of their places have this many entries in all.
That takes fewer calls, between which threads would wait for each other."""
_RUN_PAIR = 2500
"""The time of moving any block, in that of moving one entry of a strip."""
_FRONT_WORK = 2e6
"""The time of handling any front, in floating-point operations."""


@dataclass
class Front:
    """`own` and `later` number coefficients in the order of elimination."""

    own: slice
    later: Array
    children: list[Front]
    entries: Array
    """The places, on the pattern, of H's entries in the panel's lower triangle."""
    slots: Array
    """Where those go in the panel."""
    panel_start: int
    update_start: int = field(init=False)
    parent_shape: tuple[int, int] = field(init=False)
    in_parent: Array = field(init=False)
    """The positions of `later` in the parent."""
    is_listed: bool = field(init=False)
    """Whether its update's entries are moved one by one."""

    def __post_init__(self) -> None:
        self.width, self.depth = self.own.stop - self.own.start, len(self.later)
        self.height = self.width + self.depth
        self.work = self.width**3 / 3 + self.width * self.depth * self.height
        self.subtree_work: float = (
            self.work + _FRONT_WORK + sum(c.subtree_work for c in self.children)
        )

    @cached_property
    def rows(self) -> Array:
        return np.concatenate([np.arange(self.own.start, self.own.stop), self.later])

    @cached_property
    def moves(self) -> tuple[list[Move], list[Move]]:
        """Those for the parent's panel, and those for its update.

        `in_parent` is mostly a few runs of consecutive positions, and each pair of runs is a block.
        With many runs, each is instead a strip over scattered rows.
        """
        at, (width, height), size = self.in_parent, self.parent_shape, self.depth
        cut = int(at.searchsorted(width))
        found: tuple[list[Move], list[Move]] = [], []
        sides = [(0, cut, at, height), (cut, size, at - width, height - width)]
        for moves, (first, last, places, stride) in zip(found, sides):
            if first == last:
                continue
            if self.is_listed and stride > 1:
                flat = places[first:last, None] * stride + places
                flat[:, :first] = (stride - 1) * stride  # which is in the unused triangle
                moves.append((flat.ravel(), (slice(first, last), slice(None))))
                continue
            edges = sorted(
                {
                    first,
                    last,
                    size,
                    *(first + 1 + np.flatnonzero(np.diff(at[first:]) != 1)).tolist(),
                }
            )
            starts = places[edges[:-1]].tolist()
            runs = [
                (slice(s, s + b - a), slice(a, b)) for s, (a, b) in zip(starts, pairwise(edges))
            ]
            for j, (there, here) in enumerate(runs):
                if len(runs) ** 2 * _RUN_PAIR < 8 * len(runs) * _RUN_PAIR + (size - first) ** 2:
                    moves += [((t, there), (h, here)) for t, h in runs[: j + 1] if h.start < last]
                else:
                    rows = slice(first, min(last, here.stop))
                    moves.append(((places[rows], there), (rows, here)))
        return found


class Plan:
    """`fronts` has children before their parents. `branches` are subtrees that can be worked on at
    once, and the `trunk` is the rest.

    Coefficients of different `groups` are known to have zeros between them, whatever the pattern.
    """

    def __init__(self, pattern: Pattern, groups: Array | None = None) -> None:
        self.groups = groups
        numbers = pattern.matrix(np.arange(1, pattern.count + 1, dtype=pattern.indptr.dtype))
        if groups is not None:
            numbers = numbers.copy()
            numbers.data *= groups.repeat(np.diff(pattern.indptr)) == groups[pattern.indices]
            numbers.eliminate_zeros()
        labels, parents = dissect(pattern if groups is None else Pattern(numbers))
        # Within a front, those that touch one descendant go together, which makes long runs.
        first_touch = np.minimum.reduceat(labels[numbers.indices], numbers.indptr[:-1])
        self.order = np.lexsort((first_touch, labels))
        self.rank = np.argsort(self.order)
        starts = np.searchsorted(labels[self.order], np.arange(len(parents) + 1))
        self._make_fronts(numbers[self.order], starts.tolist(), parents.tolist())
        self._share_out()
        listed = 0
        for front in sorted(self.fronts, key=lambda own: own.depth):
            listed += front.depth**2
            front.is_listed = front.depth <= _SMALL or listed <= _LISTED_ENTRIES

    def _make_fronts(self, numbers: Matrix, starts: list[int], parents: list[int]) -> None:
        columns = np.arange(len(self.order)).repeat(np.diff(numbers.indptr))
        rows = self.rank[numbers.indices]
        kept = np.flatnonzero(rows >= columns)
        rows, columns, entries = rows[kept], columns[kept], numbers.data[kept] - 1
        spans = pairwise(np.searchsorted(columns, starts).tolist())
        children: list[list[Front]] = [[] for _ in parents]
        position, self.size = np.empty(len(self.order), dtype=np.intp), 0
        self.fronts: list[Front] = []
        for (start, stop), (a, b), parent, below in zip(pairwise(starts), spans, parents, children):
            touched = np.concatenate([rows[a:b], *(child.later for child in below)])
            later = _distinct(touched[touched >= stop], position)
            width, height = stop - start, stop - start + len(later)
            position[start:stop], position[later] = np.arange(width), np.arange(width, height)
            for child in below:
                child.in_parent, child.parent_shape = position[child.later], (width, height)
            slots = (columns[a:b] - start) * height + position[rows[a:b]]
            self.fronts.append(
                Front(slice(start, stop), later, below, entries[a:b], slots, self.size)
            )
            self.size += width * height
            if parent >= 0:
                children[parent].append(self.fronts[-1])

    def _share_out(self) -> None:
        """Cut off branches until none has much of their work, and find each update a place."""
        roots, trunk = [self.fronts[-1]], set[int]()
        while (largest := roots[0]).children and largest.subtree_work > 0.3 * sum(
            r.subtree_work for r in roots
        ):
            trunk.add(id(largest))
            roots = sorted([*roots[1:], *largest.children], key=lambda own: -own.subtree_work)
        self.trunk = [front for front in self.fronts if id(front) in trunk]
        self.branches = [_subtree(root) for root in roots]

        # Updates lie on two stacks, by turns down the tree, so that a front never overlies its
        # children. Those of the trunk's children must not overlie each other's descendants.
        sides: dict[int, int] = {}

        def place(front: Front, side: int, free: list[int]) -> list[int]:
            """Returns how far up each stack the subtree reaches."""
            front.update_start, sides[id(front)] = free[side], side
            reach, free = free.copy(), free.copy()
            reach[side] += front.depth**2
            for child in front.children:
                used = place(child, 1 - side, free)
                reach = list(map(max, reach, used))
                if id(front) in trunk:
                    free = used
                else:
                    free[1 - side] += child.depth**2
            return reach

        reach = place(self.fronts[-1], 0, [0, 0])
        self.stack_size = sum(reach) + 1
        for front in self.fronts:
            front.update_start += sides[id(front)] * reach[0]

    @cached_property
    def work(self) -> float:
        """The floating-point operations of one factorisation."""
        return float(sum(front.work for front in self.fronts))


def _distinct(values: Array, scratch: Array) -> Array:
    """Sorted. Only one of each repeated value is left holding its own position."""
    places = np.arange(len(values))
    scratch[values] = places
    return np.sort(values[scratch[values] == places])


def _subtree(root: Front) -> list[Front]:
    return [*(front for child in root.children for front in _subtree(child)), root]
