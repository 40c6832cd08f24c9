"""The multifrontal Cholesky factor (Duff & Reid 1983), and its selected inverse.

Going up the tree of `geogam.algebra.fronts` factors H. Coming down gives V = H⁻¹ wherever H can be
non-zero, at about twice that cost. A front's own coefficients are numbered 1, and the later ones 2.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable

import numpy as np

from geogam.algebra import in_place
from geogam.algebra.factor import Factor, Factoriser
from geogam.algebra.fronts import Front, Move, Plan
from geogam.algebra.parts import Part, entries_of, times
from geogam.algebra.pattern import Pattern
from geogam.utils.arrays import Array, Matrix, chunks, row_dots
from geogam.utils.caching import cached_property
from geogam.utils.parallel import in_threads, large_algebra
from geogam.utils.scratch import Pool

_WORTH_THREADS = 1e6
"""A front's mean work. With less, threads mostly wait for each other to leave Python."""
_WORTH_FREEING = 3e7
"""Entries. A smaller factor is kept, which saves making it again after a failed step."""
FEW_COLUMNS = 200
"""Up to this many columns of V are quicker to solve for than to find by differences."""


class SparseFactoriser(Factoriser):
    """Factors matrices on one pattern. `groups` are as in `Plan`."""

    pattern: Pattern

    def __init__(self, pattern: Pattern, groups: Array | None = None) -> None:
        self.pattern, self.plan = pattern, Plan(pattern, groups)
        self.panels, self.stacks = Pool(self.plan.size), Pool(self.plan.stack_size)

    @property
    def work(self) -> float:
        return self.plan.work

    def operations(self, size: int) -> float:
        return self.work

    @property
    def entries(self) -> float:
        """How many numbers a factor holds."""
        return self.plan.size

    def solves_in_one_factorisation(self, size: int) -> float:
        """A solve is limited by memory, and a factorisation also by arithmetic. The costs are in
        ns.
        """
        fronts = len(self.plan.fronts)
        return (self.work / 60 + 20 * self.entries) / (1.3 * self.entries + 12_000 * fronts)

    def __call__(self, gram: Matrix, parts: list[Part]) -> SparseFactor:
        return SparseFactor(self, self.pattern.add(gram.data, parts))

    def on_branches(self, work: Callable[[list[Front]], None]) -> None:
        plan = self.plan
        list(in_threads(work, plan.branches, plan.work > _WORTH_THREADS * len(plan.fronts)))

    def on_trunk(self, work: Callable[[list[Front]], None]) -> None:
        with large_algebra((3 * sum(front.work for front in self.plan.trunk)) ** (1 / 3)):
            work(self.plan.trunk)


def _update_of(front: Front, stack: Array) -> Array:
    start, depth = front.update_start, front.depth
    return stack[start : start + depth * depth].reshape(depth, depth)


def _add(target: Array, source: Array, moves: list[Move]) -> None:
    for there, here in moves:
        if isinstance(there, tuple):
            target[there] += source[here]
        else:
            np.add.at(target.ravel(), there, source[here].ravel())


def _copy_back(source: Array, target: Array, moves: list[Move]) -> None:
    for there, here in moves:
        if isinstance(there, tuple):
            target[here] = source[there]
        else:
            source.take(there, out=target[here].ravel(), mode="clip")


class SparseFactor(Factor):
    """Holds the panel [L₁₁⁻¹; −F₂₁F₁₁⁻¹] of each front F, so that solving needs only products."""

    _held: Array | None
    _give_back: Callable[[], object]

    def __init__(self, analysis: SparseFactoriser, values: Array) -> None:
        self.analysis, self.pattern, self.values = analysis, analysis.pattern, values
        self.size = self.pattern.size
        self._factor()

    def is_of(self, analysis: SparseFactoriser, gram: Matrix, parts: list[Part]) -> bool:
        """Whether it is just what `analysis` would make of `gram` plus the parts."""
        return analysis is self.analysis and np.array_equal(
            self.values, self.pattern.add(gram.data, parts)
        )

    def set_aside(self) -> None:
        if self.analysis.entries > _WORTH_FREEING and self._held is not None:
            self._held = None
            for name in ("_steps", "_selected"):
                vars(self).pop(name, None)
            self._give_back()

    @property
    def _numbers(self) -> Array:
        """The panels, which are worked out again if they were set aside."""
        return self._factor() if self._held is None else self._held

    def _factor(self) -> Array:
        analysis = self.analysis
        numbers = analysis.panels.take()
        self._held = numbers
        self._give_back = weakref.finalize(self, analysis.panels.give_back, numbers)
        stack, pivots = analysis.stacks.take(), np.empty(self.size)

        def work(fronts: list[Front]) -> None:
            addresses = numbers.ctypes.data, stack.ctypes.data
            with np.errstate(all="ignore"):  # the unused triangles hold anything
                for front in fronts:
                    pivots[front.own] = self._eliminate(front, stack, *addresses).diagonal()

        analysis.on_branches(work)
        analysis.on_trunk(work)
        analysis.stacks.give_back(stack)
        self.logdet = -2 * float(np.log(pivots).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("not positive definite")
        return numbers

    def __getstate__(self) -> dict[str, object]:
        """The numbers go back to their pool with this factor, so a copy must have its own."""
        return {"analysis": self.analysis, "values": self.values}

    def __setstate__(self, state: dict[str, Array]) -> None:
        SparseFactor.__init__(self, **state)  # type: ignore[arg-type]

    def _panel(self, front: Front) -> Array:
        start = front.panel_start
        return self._numbers[start : start + front.width * front.height].reshape(
            front.width, front.height
        )

    def _eliminate(self, front: Front, stack: Array, panels_at: int, stack_at: int) -> Array:
        """F is H's entries plus the children's updates. Its own is F₂₂ − F₂₁F₁₁⁻¹F₁₂."""
        panel, update, width = self._panel(front), _update_of(front, stack), front.width
        panel.fill(0)
        panel.ravel()[front.slots] = self.values[front.entries]
        children = [(_update_of(child, stack), child.moves) for child in front.children]
        for source, moves in children:
            _add(panel, source, moves[0])
        if width:
            at, rest = (
                panels_at + 8 * front.panel_start,
                (stack_at + 8 * front.update_start, front.depth),
            )
            in_place.eliminate(
                width, front.depth, (at, front.height), (at + 8 * width, front.height), rest
            )
        else:
            update.fill(0)
        for source, moves in children:
            _add(update, source, moves[1])
        return panel

    @cached_property
    def _steps(self) -> list[tuple[slice, int, Array, Array, Array]]:
        fronts = (front for front in self.analysis.plan.fronts if front.width)
        return [(f.own, f.width, f.later, f.rows, self._panel(f)) for f in fronts]

    def _by_columns(self, function: Callable[[Array], Array], values: Array) -> Array:
        """A few columns at a time, which fit in the cache and can be shared among threads."""
        count, plan = values[0].size, self.analysis.plan
        if count < np.clip(2 * _WORTH_THREADS * len(plan.fronts) / plan.size, 48, 256):
            return function(values)
        result = np.empty(values.shape)

        def fill(part: slice) -> None:
            result[:, part] = function(values[:, part])

        list(in_threads(fill, list(chunks(count, min(256, (count + 1) // 2)))))
        return result

    def solve(self, values: Array) -> Array:
        return self._by_columns(
            lambda some: self._backward(self._forward(some)), np.asarray(values, dtype=float)
        )

    def transposed_root_times(self, values: Array) -> Array:
        """R′v for the R of `root_times`. This is the first half of a solve."""
        return self._by_columns(self._forward, values)

    def root_times(self, values: Array) -> Array:
        return self._by_columns(
            lambda some: self._backward(np.array(some, float, order="C")), values
        )

    def _forward(self, values: Array) -> Array:
        result = values[self.analysis.plan.order]
        # Many columns at once are usually local functions, which most fronts never see.
        many = values.size > 20 * self.size
        for own, width, later, _, panel in self._steps:
            if not many or result[own].any():
                product = panel.T.dot(result[own])
                result[own] = product[:width]
                result[later] += product[width:]
        return result

    def _backward(self, result: Array) -> Array:
        for own, _, _, rows, panel in reversed(self._steps):
            result[own] = panel.dot(result.take(rows, axis=0))
        return result[self.analysis.plan.rank]

    @cached_property
    def _selected(self) -> Array:
        """Takahashi's recurrence. Each front's V₂₂ takes the place that its update had."""
        analysis, numbers, values = self.analysis, self._numbers, np.zeros(self.pattern.count)
        stack, mirror = analysis.stacks.take(), self.pattern.mirror

        def work(fronts: list[Front]) -> None:
            scratch = np.empty(max((front.width * front.height for front in fronts), default=0))
            panels_at, stack_at, scratch_at = (a.ctypes.data for a in (numbers, stack, scratch))
            for front in reversed(fronts):
                width, height = front.width, front.height
                if width:
                    panel, rest = (
                        panels_at + 8 * front.panel_start,
                        stack_at + 8 * front.update_start,
                    )
                    in_place.invert(
                        width,
                        front.depth,
                        (panel, height),
                        (rest, front.depth),
                        (scratch_at, height),
                    )
                values[front.entries] = values[mirror[front.entries]] = scratch[front.slots]
                sources = scratch[: width * height].reshape(width, height), _update_of(front, stack)
                for child in front.children:
                    target = _update_of(child, stack)
                    for source, moves in zip(sources, child.moves):
                        _copy_back(source, target, moves)

        analysis.on_trunk(work)
        analysis.on_branches(work)
        analysis.stacks.give_back(stack)
        return values

    def selected(self, downdate: Array | None = None) -> Matrix:
        if downdate is None:
            return self.pattern.matrix(self._selected)
        rows, columns, values = entries_of(self.pattern.matrix(self._selected.copy()))
        for part in chunks(len(values), 200_000 // max(downdate.shape[1], 1)):
            values[part] -= row_dots(downdate[rows[part]], downdate[columns[part]])
        return self.pattern.matrix(values)

    def inverse(self) -> Array:
        inverse = np.empty((self.size, self.size))
        for part in chunks(self.size, 256):
            inverse[part] = self._columns(part).T
        return inverse

    def _columns(self, own: slice) -> Array:
        return self.solve(np.eye(self.size, own.stop - own.start, -own.start))

    def _full_rows(self, own: slice) -> Array:
        """Some rows of V, which a border's coefficients already have in the selected inverse."""
        first, last = self.pattern.indptr[[own.start, own.stop]]
        count, groups = own.stop - own.start, self.analysis.plan.groups
        if last - first == count * self.size:
            return self._selected[first:last].reshape(-1, self.size)
        if groups is not None and last - first == np.bincount(groups)[groups[own]].sum():
            return self.selected()[own].toarray()
        return self._columns(own).T

    def trace(self, part: Part, matrix: Matrix) -> float:
        places, values = self.pattern.locate(part)
        return float(values @ matrix.data[places])

    def sandwich(self, part: Part, is_central: bool = True) -> Matrix:
        """V A V is minus the derivative of (H + t A)⁻¹ in t; A is part of H, so t has no units.

        A difference that is not central takes half the time, and is right to about four digits.
        """
        step = 1e-3 if is_central else 2e-4

        def moved(t: float) -> Array:
            return SparseFactor(self.analysis, self.pattern.add(self.values, [part], t))._selected

        if is_central:
            return self.pattern.matrix((moved(-step) - moved(step)) / (2 * step))
        return self.pattern.matrix((self._selected - moved(step)) / step)

    def is_costly(self, part: Part) -> bool:
        return part[0].stop - part[0].start > FEW_COLUMNS

    def pair_traces(
        self, parts: list[Part], downdate: Array | None = None, skip: Array | None = None
    ) -> Array:
        traces = np.zeros((len(parts), len(parts)))
        order = np.argsort([own.stop - own.start for own, _ in parts], kind="stable")
        for done, j in enumerate(order):
            (own, part), others = parts[j], [parts[k] for k in order[done:]]
            if not self.is_costly(parts[j]):
                columns = self._full_rows(own).T
                weighted = times(part, columns.T).T
                row = [
                    np.vdot(weighted[at], times(other, columns[at])) if columns[at].any() else 0.0
                    for at, other in others
                ]
            elif skip is None or not skip[j]:
                both = self.sandwich(parts[j])
                row = [self.trace(other, both) for other in others]
            else:
                continue
            traces[j, order[done:]] = traces[order[done:], j] = row
        return traces if downdate is None else traces - self._downdate_traces(parts, downdate)

    def _downdate_traces(self, parts: list[Part], downdate: Array) -> Array:
        """What U takes from `pair_traces`: 2 tr(U′A_j V A_k U) − tr(U′A_j U U′A_k U)."""
        products = np.zeros((len(parts), *downdate.shape))
        for product, (own, part) in zip(products, parts):
            product[own] = times(part, downdate[own])
        solved = [
            2 * self.solve(product) - downdate @ (downdate.T @ product) for product in products
        ]
        return np.tensordot(products, np.reshape(solved, products.shape), ((1, 2), (1, 2)))
