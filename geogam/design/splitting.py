"""Split a basis into unpenalised and penalised functions, and restate its penalty on the latter.

There are three ways. A small basis is rotated until its penalties are diagonal. A large local one
stays sparse by leaving out a local function for each unpenalised one. A `PenaltyForm` does that
too, for penalties that are sums of sparse matrices.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from geogam.design.layout import Basis
from geogam.design.penalties import (
    DiagonalPenalty,
    LocalPenalty,
    MatrixPenalty,
    Penalty,
    SumPenalty,
)
from geogam.design.separable import SeparablePenalty
from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.smooths.base import Smooth, penalty_scale, typical_rows
from geogam.smooths.forms import BENDING, Energy
from geogam.smooths.spacetime import SpaceTime
from geogam.utils.arrays import Array, Matrix, dense
from geogam.utils.parallel import large_algebra


@dataclass
class Split:
    """The fields of a `Term` that depend only on its basis."""

    flat: Array
    wiggly: Matrix
    penalty: Penalty | None
    scales: Array
    has_constant: bool
    sp: Array | None = None
    held: int = 0
    repeats: int = 0


def by_rotating(basis: Basis, frame: Frame, means: Array | None) -> Split:
    """Dense columns, centred if given the raw columns' `means`."""
    smooth, mix = basis.smooth, _mix(basis)
    sample = _sample(basis, frame)
    scales, flat = _scales(smooth, sample), smooth.null_space()
    flat, has_constant = _constant_first(flat, sample @ flat)
    if means is not None:
        means = means if mix is None else means @ mix
        flat, has_constant = _centred(flat, means, has_constant), False
    with large_algebra(smooth.size):
        penalties = [scale * penalty for scale, penalty in zip(scales, smooth.penalties())]
        flat, wiggly, penalty = _diagonalised(flat, means, penalties)
    if mix is not None:
        flat, wiggly = mix @ flat, mix @ wiggly
    return _localised(smooth, Split(flat, wiggly, penalty, scales, has_constant))


def can_leave_out(basis: Basis) -> bool:
    penalties = basis.smooth.penalties()
    simple = len(penalties) == 1 or all(map(_is_diagonal, penalties))
    return simple and all(map(sparse.issparse, penalties))


def by_leaving_out(basis: Basis, frame: Frame) -> Split:
    """Leave out one local function for each unpenalised one; the rest are then all penalised."""
    smooth, sample = basis.smooth, _sample(basis, frame)
    scales, flat = _scales(smooth, sample), smooth.null_space()
    flat, has_constant = _constant_first(flat, sample @ flat)
    penalties = [scale * penalty for scale, penalty in zip(scales, smooth.penalties())]
    kept = _all_but_anchors(flat)
    penalty: Penalty = MatrixPenalty(penalties[0][kept][:, kept])
    if all(map(_is_diagonal, penalties)):
        penalty = DiagonalPenalty(np.array([part.diagonal()[kept] for part in penalties]))
    return _localised(smooth, Split(flat, _choice(len(flat), kept), penalty, scales, has_constant))


def by_form(basis: Basis, frame: Frame, centre: bool, select: bool) -> Split:
    """The columns are the free functions, the unbent ones that are held, then local functions.

    They are not centred; `centre` only says that the constant will be dropped.
    """
    if isinstance(basis.smooth, SpaceTime):
        return _for_each_period(basis, basis.smooth)
    form, sample = basis.smooth.penalty_form(), _sample(basis, frame)
    free, has_constant = _constant_first(
        form.unbent[:, form.free], sample @ form.unbent[:, form.free]
    )
    energy, others = form.energy, form.unbent[:, ~form.free]
    if select and form.ridge and form.unbent.shape[1] > (centre and has_constant):
        energy = energy.plus(form.ridge())
    has_energy = np.any([_image(part, free).any(axis=0) for part in energy.parts], axis=0)
    held = np.hstack([free[:, has_energy], others])
    kept = _all_but_anchors(np.hstack([free, others]) * _stiffness(energy)[:, None])
    if select:
        free = free[:, : int(centre and has_constant)]
    scales = np.ones(len(energy.sp))
    if not basis.smooth.natural_penalty:
        scales[np.array(energy.weighting.roles) == BENDING] = _scales(basis.smooth, sample)
    flat, wiggly = np.hstack([free, held]), _choice(len(held), kept)
    if (mix := _mix(basis)) is not None:
        flat, wiggly = mix @ flat, mix[:, kept]
    return Split(
        flat,
        wiggly if basis.is_local else dense(wiggly),
        _restated(energy, scales, held, kept),
        scales,
        has_constant,
        energy.sp,
        held.shape[1],
        int(has_energy[: free.shape[1]].sum()),
    )


def _for_each_period(basis: Basis, smooth: SpaceTime) -> Split:
    """One period's split, in which every function is penalised, repeated for all the periods."""
    form, periods = smooth.penalty_form(), smooth.periods
    energy, count = form.energy, periods.size
    kept = _all_but_anchors(form.unbent * _stiffness(energy)[:, None])
    space = _restated(energy, np.ones(len(energy.sp)), form.unbent, kept)
    assert isinstance(space, SumPenalty)
    flat, wiggly = in_every_period(form.unbent, _choice(len(form.unbent), kept), count)
    sp = np.r_[energy.sp, [-1.0] * periods.parameters]
    wiggly = wiggly if basis.is_local else dense(wiggly)
    return Split(
        flat, wiggly, SeparablePenalty(space, periods), np.ones(len(sp)), False, sp, flat.shape[1]
    )


def in_every_period(flat: Array, wiggly: Matrix, count: int) -> tuple[Array, Matrix]:
    repeated = sparse.csr_array(
        sparse.kron(sparse.csr_array(wiggly), sparse.eye_array(count), "csr")
    )
    repeated.eliminate_zeros()
    return np.kron(flat, np.eye(count)), repeated


def _restated(energy: Energy, scales: Array, held: Array, kept: Array) -> Penalty:
    """The penalty on the `held` functions and the `kept` local ones, each λ times its scale."""
    weighting = energy.weighting
    sizes = np.exp(weighting.loadings @ np.log(scales))
    if energy.as_roots:
        roots = [sparse.hstack([_image(root, held), root[:, kept]]) for root in energy.parts]
        root = sparse.csr_array(sparse.diags_array(np.sqrt(sizes)) @ sparse.vstack(roots))
        named = [role for role in weighting.roles if role != BENDING]
        return LocalPenalty(root, weighting.loadings, named)
    parts = []
    for size, part in zip(sizes, energy.parts):
        image = _image(part, held)
        corner = held.T @ image * np.outer(image.any(axis=0), image.any(axis=0))
        blocks = [[(corner + corner.T) / 2, image[kept].T], [image[kept], part[kept][:, kept]]]
        rows = [[sparse.csr_array(block) for block in row] for row in blocks]
        parts.append(size * sparse.block_array(rows, format="csr"))
    return SumPenalty(parts, weighting)


def _image(part: Matrix, functions: Array) -> Array:
    """A f for each function, and exactly zero for those on which it is only rounding error."""
    image, bound = part @ functions, abs(part) @ np.abs(functions)
    floor = 1e-7 * bound + 1e-11 * bound.max(axis=0, initial=0)
    return image * (np.abs(image) > floor).any(axis=0)


def _stiffness(energy: Energy) -> Array:
    """How stiff each local function is. Anchors belong among the smallest triangles, where
    rounding in the bending energy is worst.
    """
    first = energy.parts[0]
    diagonal = (first**2).sum(axis=0) if energy.as_roots else np.abs(first.diagonal())
    return np.sqrt(np.maximum(diagonal, np.median(diagonal)) + 1e-300)


def _all_but_anchors(functions: Array) -> Array:
    """The local functions that complete some others to a basis."""
    kept = np.arange(len(functions))
    if not functions.shape[1]:
        return kept
    # The slight tilt settles ties between equally good functions the same way in any units.
    tilted = functions.T * (1 + 1e-6 * np.cos(kept))
    return np.sort(linalg.qr(tilted, mode="r", pivoting=True)[1][functions.shape[1] :])


def _choice(size: int, kept: Array) -> Matrix:
    return sparse.eye_array(size, format="csr")[:, kept]


def _mix(basis: Basis) -> Array | None:
    return basis.smooth.mix if basis.is_local else None


def _sample(basis: Basis, frame: Frame) -> Array:
    """The basis at some typical rows."""
    smooth = basis.smooth
    sample = smooth.basis(*typical_rows(basis.columns(frame), min(4000, 1_000_000 // smooth.size)))
    square = (sample.shape[1],) * 2
    if not np.isfinite(sample).all() or any(p.shape != square for p in smooth.penalties()):
        raise GeogamError("The basis must be finite, and each penalty square and of its size.")
    return sample


def _scales(smooth: Smooth, sample: Array) -> Array:
    """What each penalty is multiplied by: as in mgcv, unless it has units of its own."""
    penalties = smooth.penalties()
    if smooth.natural_penalty or smooth.null_space().shape[1] == smooth.size:
        return np.ones(len(penalties))
    return np.array([penalty_scale(sample, penalty) for penalty in penalties])


def _localised(smooth: Smooth, split: Split) -> Split:
    """Put an adaptive smooth's local penalty in place of its single one."""
    local = smooth.local_penalty()
    if local is None or split.penalty is None:
        return split
    penalty = LocalPenalty(np.sqrt(split.scales[0]) * local[0] @ split.wiggly, local[1])
    return replace(split, penalty=penalty, scales=np.full(penalty.count, split.scales[0]))


def _constant_first(flat: Array, values: Array) -> tuple[Array, bool]:
    """Put the constant function first among the unpenalised ones, if it is one of them."""
    if not flat.shape[1]:
        return flat, False
    if np.ptp(values[:, 0]) <= 1e-9 * abs(values[0, 0]):
        return flat, True
    mixture = np.linalg.lstsq(values, np.ones(len(values)))[0]
    if np.abs(values @ mixture - 1).max() > 1e-7:
        return flat, False
    return np.column_stack([flat @ mixture, np.delete(flat, np.abs(mixture).argmax(), 1)]), True


def _centred(flat: Array, means: Array, has_constant: bool) -> Array:
    totals = means @ flat
    if has_constant:
        return flat[:, 1:] - np.outer(flat[:, 0], totals[1:] / totals[0])
    return flat @ linalg.null_space(totals[None, :]) if flat.shape[1] else flat


def _is_diagonal(matrix: Matrix) -> bool:
    count = matrix.count_nonzero() if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return bool(count == np.count_nonzero(matrix.diagonal()))


def _diagonalised(
    flat: Array, means: Array | None, penalties: list[Matrix]
) -> tuple[Array, Array, Penalty | None]:
    """Orthonormal unpenalised columns, and the rest turned so that the penalties are diagonal."""
    fixed = flat if means is None else np.column_stack([means, flat])
    whole = linalg.qr(fixed)[0] if fixed.shape[1] else np.eye(len(fixed))
    flat = whole[:, fixed.shape[1] - flat.shape[1] : fixed.shape[1]]
    rest = whole[:, fixed.shape[1] :]
    if not rest.shape[1]:
        return flat, rest, None
    reduced = [rest.T @ dense(penalty @ rest) for penalty in penalties]
    if len(reduced) == 1:
        values, vectors = linalg.eigh(reduced[0], driver="evd")
        return flat, rest @ vectors, DiagonalPenalty(np.maximum(values, 1e-17 * values[-1])[None])
    sizes = np.array([np.trace(part) for part in reduced])
    unit = [part / size for part, size in zip(reduced, sizes)]
    # A tensor product's penalties have common generalised eigenvectors; any mixture finds them.
    mixture = sum(np.sqrt(j + 0.3 * j * j) * part for j, part in enumerate(unit))
    vectors = linalg.eigh(mixture, sum(unit))[1]
    turned = [vectors.T @ part @ vectors for part in unit]
    parts = np.array([np.diag(part) for part in turned])
    if all(np.abs(part - np.diag(np.diag(part))).max() < 1e-6 for part in turned):
        return (
            flat,
            rest @ vectors,
            DiagonalPenalty(np.where(parts > 1e-11, parts, 0) * sizes[:, None]),
        )
    # Turned so that at least their sum is diagonal, which the search's start relies on.
    turn, roots = linalg.eigh(sum(unit))[1], []
    rest = rest @ turn
    for part in (turn.T @ part @ turn for part in reduced):
        values, vectors = linalg.eigh(part)
        roots.append((vectors * np.sqrt(np.abs(values))).T[values > 1e-12 * values[-1]])
    loadings = np.eye(len(roots)).repeat([len(root) for root in roots], axis=0)
    return flat, rest, LocalPenalty(np.vstack(roots), loadings)
