"""A smooth term's coefficients: centred, and split into unpenalised and penalised parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from geogam.arrays import Array, Matrix, dense
from geogam.design.layout import Basis
from geogam.design.penalties import DiagonalPenalty, LocalPenalty, MatrixPenalty, Penalty
from geogam.design.specs import TermSpec
from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.parallel import large_algebra
from geogam.smooths.base import typical_rows
from geogam.storage import stored

_ZERO_SP = 1e-25


@stored("term")
@dataclass(eq=False)
class Term:
    """Raw coefficients are `flat` a + `wiggly` b, and the term's own are (a, b).

    `wiggly` is dense, or for a large local basis a sparse choice of its functions. Such a term is
    fitted uncentred, which keeps it sparse: `means` · (a, b) is then its mean over the data, and
    the parametric coefficients `absorber` times that mean reproduce it.
    """

    label: str
    names: list[str]
    basis: Basis
    flat: Array
    wiggly: Matrix
    penalty: Penalty | None
    flat_penalty: Penalty | None
    penalty_scales: Array
    sp: Array
    """One for each smoothing parameter; negative where it is to be estimated."""
    df: float | None
    has_constant: bool
    """Whether the first column of `flat` is the constant function."""
    means: Array | None = None
    absorber: Array | None = None

    @property
    def size(self) -> int:
        return self.flat.shape[1] + self.wiggly.shape[1]

    @property
    def unpenalised(self) -> Array:
        free = [self.flat_penalty is None, self.penalty is None]
        return np.repeat(free, [self.flat.shape[1], self.wiggly.shape[1]])

    @property
    def sp_labels(self) -> list[str]:
        count = len(self.sp)
        return [self.label] if count == 1 else [f"{self.label}{j + 1}" for j in range(count)]

    def keeping(self, keep: Array) -> Term:
        """The term with only some of its columns; a penalised part stays or goes whole."""
        flat, wiggly = np.split(keep, [self.flat.shape[1]])
        penalty = self.penalty if wiggly.any() else None
        flat_penalty = None
        if isinstance(self.flat_penalty, DiagonalPenalty) and flat.any():
            flat_penalty = DiagonalPenalty(self.flat_penalty.parts[:, flat])
        counts = [0 if part is None else part.count for part in (self.penalty, self.flat_penalty)]
        live = np.repeat([penalty is not None, flat_penalty is not None], counts)
        return replace(
            self,
            flat=self.flat[:, flat],
            wiggly=self.wiggly[:, np.flatnonzero(wiggly)],
            penalty=penalty,
            flat_penalty=flat_penalty,
            penalty_scales=self.penalty_scales[live],
            sp=self.sp[live],
            df=self.df if penalty else None,
            has_constant=bool(self.has_constant and flat[0]),
            means=None if self.means is None else self.means[keep],
        )


def make_term(
    spec: TermSpec,
    label: str,
    basis: Basis,
    frame: Frame,
    means: Array | None,
    select: bool,
    stay_sparse: bool,
    splits: dict[object, tuple[Array, Matrix, Penalty | None, Array, bool]],
) -> Term:
    """Parametrise a basis, centred if given its column `means`. Likes share through `splits`."""
    key = (basis.source, means is None, stay_sparse)
    if key not in splits:
        splits[key] = _split(basis, frame, means, stay_sparse)
    flat, wiggly, penalty, scales, has_constant = splits[key]
    flat_penalty = None
    if spec.unpenalised or penalty is None:
        penalty, scales = None, scales[:0]
    elif select and flat.shape[1]:
        flat_penalty, scales = DiagonalPenalty(np.ones((1, flat.shape[1]))), np.r_[scales, 1]
    sp = np.full(len(scales), -1.0)
    if spec.sp is not None and penalty is not None:
        if len(spec.sp) not in (1, penalty.count, len(sp)):
            raise GeogamError(f"sp= needs one value or {len(sp)}, not {len(spec.sp)}.")
        sp[: max(len(spec.sp), penalty.count)] = np.where(spec.sp == 0, _ZERO_SP, spec.sp)
    if spec.df is not None and penalty is None:
        raise GeogamError("df= needs a penalty to adjust, and this term has none.")
    names = [name.replace("`", "") for name in spec.smooth.names]
    return Term(
        label, names, basis, flat, wiggly, penalty, flat_penalty, scales, sp, spec.df, has_constant
    )


def _split(
    basis: Basis, frame: Frame, means: Array | None, stay_sparse: bool
) -> tuple[Array, Matrix, Penalty | None, Array, bool]:
    smooth = basis.smooth
    mix = smooth.mix if basis.is_local else None
    sample = smooth.basis(*typical_rows(basis.columns(frame), min(4000, 1_000_000 // smooth.size)))
    penalties, flat = smooth.penalties(), smooth.null_space()
    if not np.isfinite(sample).all() or any(p.shape != (sample.shape[1],) * 2 for p in penalties):
        raise GeogamError("The basis must be finite, and each penalty square and of its size.")
    flat, has_constant = _constant_first(flat, sample @ flat)
    scales = np.ones(len(penalties))
    if not smooth.natural_penalty and flat.shape[1] < smooth.size:
        scales *= [
            np.abs(sample).sum(axis=1).max() ** 2 / abs(p).sum(axis=0).max() for p in penalties
        ]
    penalties = [scale * penalty for scale, penalty in zip(scales, penalties)]
    local = smooth.local_penalty()
    penalty: Penalty | None
    if stay_sparse:
        wiggly, penalty = _by_leaving_out(flat, penalties)
    else:
        if means is not None:
            means = means if mix is None else means @ mix
            flat, has_constant = _centred(flat, means, has_constant), False
        with large_algebra(smooth.size):
            flat, wiggly, penalty = _by_rotating(flat, means, penalties)
    if mix is not None:
        flat, wiggly = mix @ flat, mix @ wiggly
    if local is not None and penalty is not None:
        penalty = LocalPenalty(np.sqrt(scales[0]) * local[0] @ wiggly, local[1])
        scales = np.full(penalty.count, scales[0])
    return flat, wiggly, penalty, scales, has_constant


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


def can_stay_sparse(spec: TermSpec, basis: Basis) -> bool:
    if spec.unpenalised or not basis.is_local or basis.smooth.mix is not None:
        return False
    penalties = basis.smooth.penalties()
    simple = len(penalties) == 1 or all(map(_is_diagonal, penalties))
    mostly_penalised = 2 * basis.smooth.null_space().shape[1] < basis.width
    return simple and mostly_penalised and all(map(sparse.issparse, penalties))


def _by_leaving_out(flat: Array, penalties: list[Matrix]) -> tuple[Matrix, Penalty]:
    """Leave out one local function for each unpenalised one; the rest are then all penalised."""
    kept = np.arange(len(flat))
    if flat.shape[1]:
        # The slight tilt settles ties between equally good functions the same way in any units.
        tilted = flat.T * (1 + 1e-6 * np.cos(kept))
        kept = np.sort(linalg.qr(tilted, mode="r", pivoting=True)[1][flat.shape[1] :])
    choice = sparse.eye_array(len(flat), format="csr")[:, kept]
    if all(map(_is_diagonal, penalties)):
        return choice, DiagonalPenalty(np.array([part.diagonal()[kept] for part in penalties]))
    return choice, MatrixPenalty(penalties[0][kept][:, kept])


def _by_rotating(
    flat: Array, means: Array | None, penalties: list[Matrix]
) -> tuple[Array, Array, Penalty | None]:
    """Orthonormal unpenalised columns, and the rest turned so that the penalties are diagonal."""
    fixed = flat if means is None else np.column_stack([means, flat])
    whole = linalg.qr(fixed)[0] if fixed.shape[1] else np.eye(len(fixed))
    flat, rest = (
        whole[:, fixed.shape[1] - flat.shape[1] : fixed.shape[1]],
        whole[:, fixed.shape[1] :],
    )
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
    roots = []
    for part in reduced:
        values, vectors = linalg.eigh(part)
        roots.append((vectors * np.sqrt(np.abs(values))).T[values > 1e-12 * values[-1]])
    loadings = np.eye(len(roots)).repeat([len(root) for root in roots], axis=0)
    return flat, rest, LocalPenalty(np.vstack(roots), loadings)
