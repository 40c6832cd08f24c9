"""Tensor products of smooths, with one smoothing parameter for each margin (Wood 2006)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from typing import ClassVar, Self

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.base import Logs, Smoother
from geogam.smooths.building import typical_rows
from geogam.smooths.forms import STRETCH, Energy, PenaltyForm
from geogam.smooths.splines import CubicRegression, CyclicCubic
from geogam.storage.registry import stored
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array, Matrix, dense
from geogam.utils.caching import cached_property

MAX_SIZE = 6000
MAX_LOCAL_SIZE = 300_000
MAX_LOCAL_FACTOR = 100
"""A product stays sparse if its other margins have at most this many functions together."""


@stored("margin")
@dataclass(eq=False)
class Margin:
    smooth: Smoother
    variables: slice
    transform: Array | None
    spectrum: Array | None = None
    """The penalty, if `transform` makes it diagonal."""

    @classmethod
    def build(
        cls, smooth: Smoother, variables: slice, columns: list[Array], centre: bool, by_values: bool
    ) -> Self:
        if len(smooth.penalties()) > 1:
            raise GeogamError("Each margin must be a smooth with a single penalty.")
        transform = None
        if centre and smooth.centred:
            means = smooth.basis(*typical_rows(columns, 20_000)).mean(axis=0)
            transform = linalg.qr(means[:, None])[0][:, 1:]
        margin = cls(smooth, variables, transform)
        holds_values = isinstance(smooth, CubicRegression | CyclicCubic)
        if by_values and len(columns) == 1 and smooth.table is None and not holds_values:
            # Coefficients that are function values make the margins' penalties comparable.
            values = margin.basis([np.linspace(columns[0].min(), columns[0].max(), margin.size)])
            if np.linalg.cond(values) < 1e10:
                inverse = linalg.inv(values)
                margin.transform = inverse if transform is None else transform @ inverse
        return margin

    @property
    def size(self) -> int:
        return self.smooth.size if self.transform is None else self.transform.shape[1]

    def basis(self, columns: Sequence[Array]) -> Array:
        basis = self.smooth.basis(*columns)
        return basis if self.transform is None else basis @ self.transform

    def penalty(self) -> Matrix:
        if self.spectrum is not None:
            return sparse.diags_array(self.spectrum, format="csr")
        return self._transformed(self.smooth.penalties()[0])

    def _transformed(self, penalty: Matrix) -> Matrix:
        return penalty if self.transform is None else self.transform.T @ (penalty @ self.transform)

    def axes(self) -> tuple[Array, Array]:
        """The penalty's eigenvalues and orthonormal eigenvectors, the null space first."""
        if self.spectrum is not None:
            return self.spectrum, np.eye(self.size)
        flat = self.null_space()
        whole = linalg.qr(flat)[0] if flat.size else np.eye(self.size)
        rest = whole[:, flat.shape[1] :]
        values, vectors = np.linalg.eigh(rest.T @ dense(self.penalty()) @ rest)
        whole[:, flat.shape[1] :] = rest @ vectors
        return np.r_[np.zeros(flat.shape[1]), np.maximum(values, 1e-17 * values[-1:])], whole

    def diagonalised(self) -> Margin:
        """Rotating leaves the product's model as it is, but splits its penalty into one block for
        each of this margin's functions, and makes the null space exact.
        """
        values, vectors = self.axes()
        transform = vectors if self.transform is None else self.transform @ vectors
        return replace(self, transform=transform, spectrum=values)

    def form(self, is_first: bool) -> PenaltyForm:
        """The margin's share of the product's form. Every function of a later, plain margin
        is in the null space, since its product with a plane has no bending across the map.
        """
        if not (is_first or self.smooth.needs_form):
            values, vectors = self.axes()
            energy = Energy.single(sparse.csr_array(self.penalty()))
            return PenaltyForm(energy, vectors, values == 0, None)
        form, null_space = self.smooth.penalty_form(), self.null_space()
        parts = [sparse.csr_array(self._transformed(part)) for part in form.energy.parts]
        free = (
            form.is_fixed
            if self.transform is None
            else np.full(null_space.shape[1], form.is_fixed.all())
        )
        return PenaltyForm(replace(form.energy, parts=parts), null_space, free, None)

    def null_space(self) -> Array:
        if self.spectrum is not None:
            return np.eye(self.size)[:, self.spectrum == 0]
        flat = self.smooth.null_space()
        if self.transform is None or not flat.size:
            return flat[: self.size]
        if self.size < len(flat):
            flat = flat @ linalg.null_space(linalg.null_space(self.transform.T).T @ flat)
        return np.linalg.lstsq(self.transform, flat)[0]


@stored("tensor product")
@dataclass(eq=False)
class Tensor(Smoother):
    """`te`. If a margin is local, such as `bps`, it comes first and the product is local too."""

    margins: list[Margin]
    order: list[int]
    """Where each margin, as written, stands in `margins`."""

    outlier_limit = 800
    is_isotropic = False
    is_interaction: ClassVar[bool] = False

    @classmethod
    def of(cls, parts: list[tuple[Smoother, list[Array]]], **options: ArrayLike) -> Self:
        """The options are mgcv's: `mc` says which margins to centre, and `np` whether to restate
        them by their values.
        """
        centres = np.ravel(options.get("mc", cls.is_interaction)).astype(bool)
        if len(centres) not in (1, len(parts)):
            raise GeogamError(f"mc= needs one value, or one for each of {len(parts)} margins.")
        by_values = one_of("np", options.get("np", True), (True, False))
        size = prod(smooth.size for smooth, _ in parts)
        local = next((smooth for smooth, _ in parts if smooth.table is not None), None)
        stays_sparse = cls is Tensor and local is not None and local.mix is None
        stays_sparse = stays_sparse and local is not None and size <= MAX_LOCAL_FACTOR * local.size
        if size > (limit := MAX_LOCAL_SIZE if stays_sparse else MAX_SIZE):
            raise GeogamError(
                f"The product has {size:,} coefficients; the limit is {limit:,}. Lower k or "
                "n_triangles in the margins."
            )
        margins, first = [], 0
        for (smooth, columns), centre in zip(parts, np.broadcast_to(centres, len(parts))):
            variables = slice(first, first := first + len(columns))
            margins.append(Margin.build(smooth, variables, columns, centre, by_values))
        ordered = sorted(margins, key=lambda margin: margin.smooth.table is None)
        order = [ordered.index(margin) for margin in margins]
        if any(margin.smooth.needs_form for margin in margins):
            ordered[1:] = [m if m.smooth.needs_form else m.diagonalised() for m in ordered[1:]]
        return cls(ordered, order)

    @property
    def centred(self) -> bool:  # type: ignore[override]
        """A product with a random effect is wholly penalised, and needs no constraint."""
        return not (self.is_interaction or self.vanishes_for_new_levels)

    @property
    def size(self) -> int:
        return prod(margin.size for margin in self.margins)

    def _product(self, margins: list[Margin], columns: Sequence[Array]) -> Array:
        return reduce(
            lambda left, right: (left[:, :, None] * right[:, None, :]).reshape(len(left), -1),
            (margin.basis(columns[margin.variables]) for margin in margins),
        )

    def basis(self, *columns: Array) -> Array:
        return self._product(self.margins, columns)

    def _along(self, place: int, penalty: Matrix) -> Matrix:
        factors = [sparse.eye_array(margin.size, format="csr") for margin in self.margins]
        factors[place] = sparse.csr_array(penalty)
        return sparse.csr_array(reduce(partial(sparse.kron, format="csr"), factors))

    def penalties(self) -> list[Matrix]:
        return [self._along(place, self.margins[place].penalty()) for place in self.order]

    @property
    def needs_form(self) -> bool:
        return any(margin.smooth.needs_form for margin in self.margins)

    def penalty_form(self) -> PenaltyForm:
        forms = [margin.form(place == 0) for place, margin in enumerate(self.margins)]
        energies = [
            replace(own, parts=[self._along(place, part) for part in own.parts])
            for place in self.order
            for own in [forms[place].energy]
        ]
        if sum(STRETCH in energy.weighting.roles for energy in energies) > 1:
            raise GeogamError("Only one margin of a product can have anisotropy=True.")
        return PenaltyForm(
            reduce(Energy.plus, energies),
            reduce(np.kron, (form.null_space for form in forms)),
            reduce(np.kron, (form.is_fixed for form in forms)),
            self._ridge,
        )

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        """The margins' own, but for standard deviations, which belong to the whole product."""
        found: dict[str, float] = {}
        for place in self.order:
            for name, value in self.margins[place].smooth.hyperparameters(logs, scale).items():
                if not name.endswith("sd"):
                    found[f"{name}{place + 1}" if name in found else name] = value
        return found

    def null_space(self) -> Array:
        return reduce(np.kron, (margin.null_space() for margin in self.margins))

    @property
    def _others(self) -> int:
        return self.size // self.margins[0].size

    @cached_property
    def table(self) -> Array | None:
        table = self.margins[0].smooth.table
        if table is None or len(self.margins) == 1:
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

    @property
    def vanishes_for_new_levels(self) -> bool:
        return any(margin.smooth.random for margin in self.margins)

    def periodic(self) -> list[bool]:
        margins = (self.margins[place] for place in self.order)
        widths = ((m.smooth.periodic(), m.variables.stop - m.variables.start) for m in margins)
        return [flag for own, width in widths for flag in [*own, *[False] * width][:width]]

    def polygons(self) -> list[shapely.Geometry]:
        return self.margins[0].smooth.polygons()

    def meshes(self) -> list[tuple[int, Triangulation]]:
        return [
            (margin.variables.start + first, mesh)
            for margin in self.margins
            for first, mesh in margin.smooth.meshes()
        ]


@stored("tensor interaction")
class TensorInteraction(Tensor):
    """`ti`: each margin is centred, which leaves out the main effects."""

    is_interaction = True


@stored("split tensor product")
@dataclass(eq=False)
class SplitTensor(Tensor):
    """`t2` (Wood, Scheipl & Faraway 2013). Each margin is split into unpenalised functions and ones
    with a ridge penalty, and each block of their products has a ridge of its own.
    """

    blocks: Array
    """The penalty of each function, or -1."""

    @classmethod
    def of(cls, parts: list[tuple[Smoother, list[Array]]], **options: ArrayLike) -> Self:
        """With `full`, each unpenalised function of a margin makes its own blocks."""
        full = one_of("full", options.get("full", False), (True, False))
        plain, groups = TensorInteraction.of(parts, mc=False, np=False), []
        for place, (_, columns) in zip(plain.order, parts):
            margin = plain.margins[place]
            free = margin.null_space().shape[1]
            if not margin.smooth.random:
                margin.transform = _split_margin(margin, columns)
            own = np.arange(free, 0, -1) if full else np.ones(free, dtype=int)
            groups.append(np.r_[np.zeros(margin.size - free, dtype=int), own])
        grids = np.meshgrid(
            *(groups[plain.order.index(j)] for j in range(len(parts))), indexing="ij"
        )
        labels = np.column_stack([grids[place].ravel() for place in plain.order])
        penalised, blocks = (labels == 0).any(axis=1), np.full(len(labels), -1)
        keys = np.hstack([labels[:, ::-1] > 0, labels])[penalised]  # which sort into mgcv's order
        blocks[penalised] = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return cls(plain.margins, plain.order, blocks)

    @property
    def centred(self) -> bool:  # type: ignore[override]
        return bool((self.blocks < 0).any())

    def penalties(self) -> list[Matrix]:
        blocks = range(self.blocks.max() + 1)
        return [sparse.diags_array(1.0 * (self.blocks == j), format="csr") for j in blocks]

    def penalty_form(self) -> PenaltyForm:
        """Its penalties are not those of its margins."""
        return Smoother.penalty_form(self)

    def null_space(self) -> Array:
        return dense(sparse.eye_array(self.size, format="csr")[:, np.flatnonzero(self.blocks < 0)])


def _split_margin(margin: Margin, columns: list[Array]) -> Array:
    """Functions of one penalty, and then unpenalised ones with the constant last.

    The latter start from the echelon form of the null space, as mgcv's do, and are scaled to one
    size over the data.
    """
    values, vectors = margin.axes()
    wiggly, flat = vectors[:, values > 0] / np.sqrt(values[values > 0]), margin.null_space()
    basis = margin.basis(typical_rows(columns, 20_000))
    wiggly = wiggly / np.sqrt(((basis @ wiggly) ** 2).mean())
    if flat.shape[1]:
        flat = linalg.qr(flat, mode="economic")[0]
        flat = flat @ np.linalg.qr(flat.T * (np.abs(flat.T) > 1e-12))[0]
        flat = flat / np.sqrt(((basis @ flat) ** 2).mean(axis=0))
        centred = basis @ flat - (basis @ flat).mean(axis=0)
        flat = flat @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return np.hstack([wiggly, flat])
