"""A smooth term in mixed-model form: its fixed effects, its random effects and their penalties."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geogam.design.layout import Basis
from geogam.design.penalties import DiagonalPenalty, Penalty
from geogam.design.splitting import Split
from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.smooths.forms import BENDING, ROLES, SELECT
from geogam.specs.spec import TermSpec
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix, dense


@stored("term")
@dataclass(eq=False)
class Term:
    """The basis has the raw coefficients β = N a + R b, and the term's own are (a, b).

    N spans the null space of the roughness penalty, and R completes it; see `splitting`. The first
    `n_fixed` coefficients are fixed effects, and the others are random effects under `penalty`.

    A dense R has absorbed the sum-to-zero constraint. That would fill in a sparse R, so such a term
    is fitted unconstrained and centred afterwards: its mean over the data, `column_means` · (a, b),
    is subtracted from it and added to the parametric terms, along `mean_direction`.
    """

    label: str
    names: list[str]
    basis: Basis
    null_space: Array
    """N."""
    range_space: Matrix
    """R."""
    penalty: Penalty | None
    null_space_penalty: Penalty | None
    """The second penalty of `select=True`, on the fixed effects (Marra & Wood 2011)."""
    penalty_scales: Array
    """By how much each penalty was multiplied, to suit the size of the basis."""
    sp: Array
    """One for each of the penalties' parameters; negative where it is to be estimated."""
    df: float | None
    has_constant: bool
    """Whether the first column of N is the constant function."""
    column_means: Array | None = None
    """Present if it is centred afterwards; with a row for each period if that is by period."""
    mean_direction: Array | None = None
    """The parametric coefficients that reproduce a mean of one; or a column for each period."""
    n_random_null: int = 0
    """How many of the last columns of N are random effects, as planes are under tension."""
    n_duplicated: int = 0
    """How many of the first of those are also fixed effects, or the intercept."""
    link: str | None = None
    """Terms with the same `id=` have the same smoothing parameters."""

    @classmethod
    def of(cls, spec: TermSpec, label: str, basis: Basis, split: Split, select: bool) -> Self:
        """Apply the options `df=`, `fx=` and `select=` to a split basis."""
        penalty, scales, null_space_penalty = split.penalty, split.penalty_scales, None
        if spec.unpenalised or penalty is None:
            penalty, scales = None, scales[:0]
        elif select and split.sp is None and split.null_space.shape[1]:
            null_space_penalty = DiagonalPenalty(np.ones((1, split.null_space.shape[1])))
            scales = np.r_[scales, 1]
        if spec.df is not None and penalty is None:
            raise GeogamError("df= needs a penalty to adjust, and this term has none.")
        return cls(
            label=label,
            names=[name.replace("`", "") for name in spec.smooth.names],
            basis=basis,
            null_space=split.null_space,
            range_space=split.range_space,
            penalty=penalty,
            null_space_penalty=null_space_penalty,
            penalty_scales=scales,
            sp=np.full(len(scales), -1.0) if split.sp is None else split.sp.copy(),
            df=spec.df,
            has_constant=split.has_constant,
            n_random_null=split.n_random_null,
            n_duplicated=split.n_duplicated,
            link=spec.link,
        )

    @property
    def size(self) -> int:
        return self.null_space.shape[1] + self.range_space.shape[1]

    @property
    def n_fixed(self) -> int:
        """The number of coefficients before those that `penalty` acts on."""
        return self.null_space.shape[1] - self.n_random_null

    @property
    def unpenalised(self) -> Array:
        """Marks the coefficients that neither penalty acts on."""
        is_free = [self.null_space_penalty is None, self.penalty is None]
        return np.array(is_free).repeat([self.n_fixed, self.size - self.n_fixed])

    @property
    def roles(self) -> list[str]:
        """What each of the penalties' parameters does."""
        return (self.penalty.roles if self.penalty else []) + [SELECT] * bool(
            self.null_space_penalty
        )

    @property
    def sp_labels(self) -> list[str]:
        """The bending and selection weights are numbered if there are several; others are named."""
        kinds = ["" if role in (BENDING, ROLES, SELECT) else f".{role}" for role in self.roles]
        return [
            self.label + kind + str(kinds[: j + 1].count(kind)) * (kinds.count(kind) > 1)
            for j, kind in enumerate(kinds)
        ]

    def hyperparameters(self, rho: Array, scale: float) -> dict[str, float]:
        """What the penalties' parameters, in their own units, mean in those of the data."""
        logs = {role: iter(rho[np.array(self.roles, str) == role]) for role in ROLES}
        named = self.basis.smooth.hyperparameters(logs, scale)
        if self.is_centred_by_period:  # the period effects hold the levels
            named.pop("level_sd", None)
        return named

    # Centring after the fit

    @property
    def is_centred_by_period(self) -> bool:
        return self.column_means is not None and self.column_means.ndim == 2

    @property
    def centring(self) -> Array:
        """(m, size): gives the m means that are taken out of what is reported; m may be zero."""
        means = self.column_means
        return np.zeros((0, self.size)) if means is None else np.atleast_2d(means)

    def centring_shares(self, frame: Frame) -> Array:
        """(rows, m): ones where a mean is taken out of a row."""
        periods = self.basis.smooth.time_axis()
        if periods is None or not self.is_centred_by_period:
            return np.ones((frame.size, len(self.centring)))
        return np.eye(periods.size)[periods.locate(self.basis.columns(frame)[-1])]

    def mean_directions(self, count: int) -> Array:
        """(count, m): the `count` parametric coefficients that reproduce one unit of each mean."""
        direction = self.mean_direction
        return np.zeros((count, 0)) if direction is None else direction.reshape(count, -1)

    # Related terms, for identifiability and for null hypotheses

    def restricted_to(self, kept: Array) -> Term:
        """The term with all but the marked coefficients fixed at zero.

        `penalty` stays or goes whole, with the columns of R. Random effects in N that outlast it
        become fixed ones.
        """
        in_null, in_range = kept[: self.null_space.shape[1]], kept[self.null_space.shape[1] :]
        penalty = self.penalty if in_range.any() else None
        second = None
        if isinstance(self.null_space_penalty, DiagonalPenalty) and in_null.any():
            second = DiagonalPenalty(self.null_space_penalty.parts[:, in_null])
        counts = [own.count if own else 0 for own in (self.penalty, self.null_space_penalty)]
        remains = np.array([penalty is not None, second is not None]).repeat(counts)
        return replace(
            self,
            null_space=self.null_space[:, in_null],
            range_space=self.range_space[:, in_range.nonzero()[0]],
            penalty=penalty,
            null_space_penalty=second,
            penalty_scales=self.penalty_scales[remains],
            sp=self.sp[remains],
            df=self.df if penalty else None,
            has_constant=bool(self.has_constant and in_null[0]),
            column_means=None if self.column_means is None else self.column_means[..., kept],
            n_random_null=self.n_random_null if penalty else 0,
            n_duplicated=self.n_duplicated if penalty else 0,
        )

    def without_constant(self) -> Term:
        return self.restricted_to(np.arange(self.size) > 0)

    def with_fixed_null_space(self) -> Term:
        """The term under its roughness penalty alone, so that all of N are fixed effects."""
        if not self.n_random_null or self.penalty is None:
            return self
        penalty, used = self.penalty.beyond(self.n_random_null)
        among_random = np.arange(self.size) - self.n_fixed
        is_duplicate = (among_random >= 0) & (among_random < self.n_duplicated)
        return replace(
            self.restricted_to(~is_duplicate),
            penalty=penalty,
            penalty_scales=self.penalty_scales[used],
            sp=self.sp[used],
            n_random_null=0,
            n_duplicated=0,
        )

    def summing_to_zero(self, raw_means: Array) -> Term:
        """Absorb the constraint: subtract from each column its mean, and drop the constant."""
        constant = self.null_space[:, 0] / (raw_means @ self.null_space[:, 0])
        null_space, range_space = (
            dense(part) - np.outer(constant, raw_means @ part)
            for part in (self.null_space, self.range_space)
        )
        return replace(self, null_space=null_space, range_space=range_space).without_constant()
