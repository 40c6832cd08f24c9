"""Split a basis into the null space of its penalty and the rest: its mixed-model form.

With raw coefficients β = N a + R b, where the columns of N span the penalty's null space, a are
fixed effects and b are random effects whose precision R′SR is positive definite. R is chosen in one
of three ways.

`by_eigenvectors`
    R diagonalises the penalties: the natural parametrisation. It is dense, so it suits small bases.
`by_corner_constraints`
    R picks all but dim N of the basis functions, as treatment contrasts do for a factor. It keeps
    a local basis and its penalty sparse.
`from_penalty_form`
    The same choice, for a sum of sparse penalties of which some, such as a surface's tension, also
    act on the null space of the others.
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
    WeightedPenalty,
)
from geogam.design.separable import SeparablePenalty
from geogam.design.serial import SerialPenalty
from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.kernels.periods import Periods
from geogam.smooths.base import Smoother
from geogam.smooths.building import penalty_scale, typical_rows
from geogam.smooths.forms import BENDING, Energy
from geogam.utils.arrays import Array, Matrix, dense
from geogam.utils.parallel import large_algebra


@dataclass
class Split:
    """N, R and the penalty on them: the fields of a `Term` that depend only on its basis."""

    null_space: Array
    range_space: Matrix
    penalty: Penalty | None
    penalty_scales: Array
    has_constant: bool
    sp: Array | None = None
    """Present if the basis fixes some of its own smoothing parameters."""
    n_random_null: int = 0
    n_duplicated: int = 0
    has_period_levels: bool = False
    """Whether the first columns of N are each period's constant."""


def by_eigenvectors(basis: Basis, frame: Frame, column_means: Array | None) -> Split:
    """Given the raw columns' means m, N and R also absorb the sum-to-zero constraint m′β = 0."""
    smooth, mix = basis.smooth, _mix(basis)
    sample = _model_matrix_sample(basis, frame)
    scales = _penalty_scales(smooth, sample)
    null_space, has_constant = _constant_first(smooth.null_space(), sample)
    if column_means is not None:
        column_means = column_means if mix is None else column_means @ mix
        null_space, has_constant = _summing_to_zero(null_space, column_means, has_constant), False
    with large_algebra(smooth.size):
        penalties = [scale * penalty for scale, penalty in zip(scales, smooth.penalties())]
        null_space, complement = _orthonormal_split(null_space, column_means)
        range_space, penalty = _diagonalised(complement, penalties)
    if mix is not None:
        null_space, range_space = mix @ null_space, mix @ range_space
    split = Split(null_space, range_space, penalty, scales, has_constant)
    return _with_adaptive_penalty(smooth, split)


def suits_corner_constraints(basis: Basis) -> bool:
    """Whether its penalties are sparse, and either single or all diagonal."""
    penalties = basis.smooth.penalties()
    is_simple = len(penalties) == 1 or all(map(_is_diagonal, penalties))
    return is_simple and all(map(sparse.issparse, penalties))


def by_corner_constraints(basis: Basis, frame: Frame) -> Split:
    """Deleting a row and column of S for each function in N leaves it positive definite."""
    smooth, sample = basis.smooth, _model_matrix_sample(basis, frame)
    scales = _penalty_scales(smooth, sample)
    null_space, has_constant = _constant_first(smooth.null_space(), sample)
    penalties = [scale * penalty for scale, penalty in zip(scales, smooth.penalties())]
    kept = _all_but_pivots(null_space)
    penalty: Penalty = MatrixPenalty(penalties[0][kept][:, kept])
    if all(map(_is_diagonal, penalties)):
        penalty = DiagonalPenalty(np.array([part.diagonal()[kept] for part in penalties]))
    split = Split(null_space, _selection(len(null_space), kept), penalty, scales, has_constant)
    return _with_adaptive_penalty(smooth, split)


def from_penalty_form(basis: Basis, frame: Frame, centre: bool, select: bool) -> Split:
    """N is the fixed effects, and then the null-space functions that are random effects.

    The columns are not centred; `centre` only says that the constant will be dropped.
    """
    form, sample = basis.smooth.penalty_form(), _model_matrix_sample(basis, frame)
    fixed, has_constant = _constant_first(form.null_space[:, form.is_fixed], sample)
    energy, only_random = form.energy, form.null_space[:, ~form.is_fixed]
    if select and form.ridge and form.null_space.shape[1] > (centre and has_constant):
        energy = energy.plus(form.ridge())

    # A fixed effect that some penalty touches is entered a second time, as a random effect.
    is_penalised = np.any([_times(part, fixed).any(axis=0) for part in energy.parts], axis=0)
    random = np.hstack([fixed[:, is_penalised], only_random])
    kept = _all_but_pivots(np.hstack([fixed, only_random]) * _pivot_weights(energy)[:, None])
    if select:
        fixed = fixed[:, : int(centre and has_constant)]

    scales = np.ones(len(energy.sp))
    if not basis.smooth.natural_penalty:
        scales[np.array(energy.weighting.roles) == BENDING] = _penalty_scales(basis.smooth, sample)
    null_space, range_space = np.hstack([fixed, random]), _selection(len(random), kept)
    if (mix := _mix(basis)) is not None:
        null_space, range_space = mix @ null_space, mix[:, kept]
    return Split(
        null_space=null_space,
        range_space=range_space if basis.is_local else dense(range_space),
        penalty=_reparametrised(energy, scales, random, kept),
        penalty_scales=scales,
        has_constant=has_constant,
        sp=energy.sp,
        n_random_null=random.shape[1],
        n_duplicated=int(is_penalised[: fixed.shape[1]].sum()),
    )


def for_each_period(basis: Basis, frame: Frame, periods: Periods) -> Split:
    """One period's split, in which every function is a random effect, repeated for them all."""
    form, sample = basis.smooth.penalty_form(), _model_matrix_sample(basis, frame)
    one_period = sample.reshape(len(sample), -1, periods.size).sum(axis=2)
    null_space, has_constant = _constant_first(form.null_space, one_period)
    energy = form.energy
    kept = _all_but_pivots(null_space * _pivot_weights(energy)[:, None])
    penalty = _reparametrised(energy, np.ones(len(energy.sp)), null_space, kept)
    null_space, range_space = in_every_period(
        null_space, _selection(len(null_space), kept), periods.size
    )
    sp = np.r_[energy.sp, [-1.0] * periods.parameters]
    return Split(
        null_space=null_space,
        range_space=range_space if basis.is_local else dense(range_space),
        penalty=SeparablePenalty(penalty, periods),
        penalty_scales=np.ones(len(sp)),
        has_constant=False,
        sp=sp,
        n_random_null=null_space.shape[1],
        has_period_levels=has_constant,
    )


def as_autoregression(basis: Basis, periods: Periods) -> Split:
    """Every period's effect is a random one."""
    each, count = sparse.eye_array(periods.size, format="csr"), 1 + periods.parameters
    return Split(
        null_space=np.zeros((periods.size, 0)),
        range_space=each if basis.is_local else dense(each),
        penalty=SerialPenalty(periods),
        penalty_scales=np.ones(count),
        has_constant=False,
    )


def in_every_period(null_space: Array, range_space: Matrix, count: int) -> tuple[Array, Matrix]:
    """N ⊗ I and R ⊗ I."""
    repeated = sparse.csr_array(
        sparse.kron(sparse.csr_array(range_space), sparse.eye_array(count), "csr")
    )
    repeated.eliminate_zeros()
    return np.kron(null_space, np.eye(count)), repeated


def _reparametrised(energy: Energy, scales: Array, random: Array, kept: Array) -> WeightedPenalty:
    """T′ST for T = [`random` null-space columns, `kept` basis functions], with λ rescaled."""
    weighting = energy.weighting
    sizes = np.exp(weighting.loadings @ np.log(scales))
    if energy.as_roots:
        roots = [sparse.hstack([_times(root, random), root[:, kept]]) for root in energy.parts]
        root = sparse.csr_array(sparse.diags_array(np.sqrt(sizes)) @ sparse.vstack(roots))
        named = [role for role in weighting.roles if role != BENDING]
        return LocalPenalty(root, weighting.loadings, named)
    parts = []
    for size, part in zip(sizes, energy.parts):
        product = _times(part, random)
        corner = random.T @ product * np.outer(product.any(axis=0), product.any(axis=0))
        blocks = [[(corner + corner.T) / 2, product[kept].T], [product[kept], part[kept][:, kept]]]
        rows = [[sparse.csr_array(block) for block in row] for row in blocks]
        parts.append(size * sparse.block_array(rows, format="csr"))
    return SumPenalty(parts, weighting)


def _times(part: Matrix, functions: Array) -> Array:
    """S f for each column f, and exactly zero for those on which it is only rounding error."""
    product, bound = part @ functions, abs(part) @ np.abs(functions)
    floor = 1e-7 * bound + 1e-11 * bound.max(axis=0, initial=0)
    return product * (np.abs(product) > floor).any(axis=0)


def _pivot_weights(energy: Energy) -> Array:
    """The root of each basis function's own roughness. Pivots belong among the roughest, on the
    smallest triangles, where rounding in the penalty is worst.
    """
    first = energy.parts[0]
    diagonal = (first**2).sum(axis=0) if energy.as_roots else np.abs(first.diagonal())
    return np.sqrt(np.maximum(diagonal, np.median(diagonal)) + 1e-300)


def _all_but_pivots(null_space: Array) -> Array:
    """The basis functions that complete a null space to a basis, by pivoted QR of its transpose."""
    every = np.arange(len(null_space))
    if not null_space.shape[1]:
        return every
    # The slight tilt settles ties between equally good pivots the same way in any units.
    tilted = null_space.T * (1 + 1e-6 * np.cos(every))
    return np.sort(linalg.qr(tilted, mode="r", pivoting=True)[1][null_space.shape[1] :])


def _selection(size: int, kept: Array) -> Matrix:
    """Some columns of the identity."""
    return sparse.eye_array(size, format="csr")[:, kept]


def _mix(basis: Basis) -> Array | None:
    """The smooth's own basis on the raw columns, if they differ."""
    return basis.smooth.mix if basis.is_local else None


def _model_matrix_sample(basis: Basis, frame: Frame) -> Array:
    """The basis at some typical rows."""
    smooth = basis.smooth
    sample = smooth.basis(*typical_rows(basis.columns(frame), min(4000, 1_000_000 // smooth.size)))
    square = (sample.shape[1],) * 2
    if not np.isfinite(sample).all() or any(p.shape != square for p in smooth.penalties()):
        raise GeogamError("The basis must be finite, and each penalty square and of its size.")
    return sample


def _penalty_scales(smooth: Smoother, sample: Array) -> Array:
    """What each penalty is multiplied by: as in mgcv, unless it has units of its own."""
    penalties = smooth.penalties()
    if smooth.natural_penalty or smooth.null_space().shape[1] == smooth.size:
        return np.ones(len(penalties))
    return np.array([penalty_scale(sample, penalty) for penalty in penalties])


def _with_adaptive_penalty(smooth: Smoother, split: Split) -> Split:
    """Put an adaptive smooth's local penalty in place of its single one."""
    local = smooth.local_penalty()
    if local is None or split.penalty is None:
        return split
    (root, loadings), scale = local, split.penalty_scales[0]
    penalty = LocalPenalty(np.sqrt(scale) * root @ split.range_space, loadings)
    return replace(split, penalty=penalty, penalty_scales=np.full(penalty.count, scale))


def _constant_first(null_space: Array, sample: Array) -> tuple[Array, bool]:
    """Make the constant function the first column of a null space, if that holds it."""
    if not null_space.shape[1]:
        return null_space, False
    values = sample @ null_space
    if np.ptp(values[:, 0]) <= 1e-9 * abs(values[0, 0]):
        return null_space, True
    mixture = np.linalg.lstsq(values, np.ones(len(values)))[0]
    if np.abs(values @ mixture - 1).max() > 1e-7:
        return null_space, False
    others = np.delete(null_space, np.abs(mixture).argmax(), 1)
    return np.column_stack([null_space @ mixture, others]), True


def _summing_to_zero(null_space: Array, column_means: Array, has_constant: bool) -> Array:
    """The part of a null space that meets the constraint m′β = 0."""
    means = column_means @ null_space
    if has_constant:
        return null_space[:, 1:] - np.outer(null_space[:, 0], means[1:] / means[0])
    return null_space @ linalg.null_space(means[None, :]) if null_space.shape[1] else null_space


def _is_diagonal(matrix: Matrix) -> bool:
    count = matrix.count_nonzero() if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return bool(count == np.count_nonzero(matrix.diagonal()))


def _orthonormal_split(null_space: Array, column_means: Array | None) -> tuple[Array, Array]:
    """Orthonormal bases of a null space and of its complement, both within any constraint."""
    known = null_space if column_means is None else np.column_stack([column_means, null_space])
    whole = np.linalg.qr(known, "complete")[0] if known.shape[1] else np.eye(len(known))
    stop = known.shape[1]
    return whole[:, stop - null_space.shape[1] : stop], whole[:, stop:]


def _diagonalised(complement: Array, penalties: list[Matrix]) -> tuple[Array, Penalty | None]:
    """R = CU for the `complement` C, with U chosen to make each R′SR diagonal if any U can."""
    if not complement.shape[1]:
        return complement, None
    reduced = [complement.T @ dense(penalty @ complement) for penalty in penalties]
    if len(reduced) == 1:
        values, vectors = np.linalg.eigh(reduced[0])
        return complement @ vectors, DiagonalPenalty(np.maximum(values, 1e-17 * values[-1])[None])

    # A tensor product's penalties have common generalised eigenvectors; any mixture finds them.
    traces = np.array([np.trace(part) for part in reduced])
    unit = [part / trace for part, trace in zip(reduced, traces)]
    mixture = sum(np.sqrt(j + 0.3 * j * j) * part for j, part in enumerate(unit))
    vectors = linalg.eigh(mixture, sum(unit))[1]
    rotated = [vectors.T @ part @ vectors for part in unit]
    if all(np.abs(part - np.diag(np.diag(part))).max() < 1e-6 for part in rotated):
        diagonals = np.array([np.diag(part) for part in rotated])
        diagonals = np.where(diagonals > 1e-11, diagonals, 0) * traces[:, None]
        return complement @ vectors, DiagonalPenalty(diagonals)

    # Otherwise at least their sum is made diagonal, which the search's start relies on.
    rotation, roots = linalg.eigh(sum(unit))[1], []
    for part in (rotation.T @ part @ rotation for part in reduced):
        values, vectors = linalg.eigh(part)
        roots.append((vectors * np.sqrt(np.abs(values))).T[values > 1e-12 * values[-1]])
    loadings = np.eye(len(roots)).repeat([len(root) for root in roots], axis=0)
    return complement @ rotation, LocalPenalty(np.vstack(roots), loadings)
