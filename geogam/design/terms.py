"""A smooth term's coefficients: centred, and split into unpenalised and penalised parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geogam.design.layout import Basis
from geogam.design.penalties import DiagonalPenalty, Penalty
from geogam.design.specs import TermSpec
from geogam.design.splitting import Split
from geogam.errors import GeogamError, listing
from geogam.formula.variables import Frame
from geogam.smooths.forms import BENDING, SELECT, UNSCALED
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix, dense

_ZERO_SP = 1e-25


@stored("term")
@dataclass(eq=False)
class Term:
    """Raw coefficients are `flat` a + `wiggly` b, and the term's own are (a, b).

    `wiggly` is dense, or for a large local basis a sparse choice of its functions. Such a term is
    fitted uncentred, which keeps it sparse: `means` · (a, b) is then its mean over the data, and
    the parametric coefficients `absorber` times that mean reproduce it. A space-time field beside
    period effects has a row of `means` and a column of `absorber` for each period.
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
    """One for each of the penalties' parameters; negative where it is to be estimated."""
    df: float | None
    has_constant: bool
    """Whether the first column of `flat` is the constant function."""
    means: Array | None = None
    absorber: Array | None = None
    held: int = 0
    """How many of the last columns of `flat` come under `penalty`, as planes do under tension."""
    repeats: int = 0
    """How many of the first of those repeat a free function, or the intercept."""
    link: str | None = None
    """Terms with the same `id=` have the same smoothing parameters."""

    @property
    def size(self) -> int:
        return self.flat.shape[1] + self.wiggly.shape[1]

    @property
    def free_size(self) -> int:
        """The number of columns before those that `penalty` acts on."""
        return self.flat.shape[1] - self.held

    @property
    def is_centred_by_period(self) -> bool:
        return self.means is not None and self.means.ndim == 2

    @property
    def centring(self) -> Array:
        """(m, size): the m means that are taken out of what is reported; there may be none."""
        return np.zeros((0, self.size)) if self.means is None else np.atleast_2d(self.means)

    def centring_shares(self, frame: Frame) -> Array:
        """(rows, m): ones where a mean is taken out of a row."""
        if not self.is_centred_by_period:
            return np.ones((frame.size, len(self.centring)))
        return np.eye(len(self.centring))[self.basis.smooth.period_of(*self.basis.columns(frame))]

    def absorbers(self, count: int) -> Array:
        """(count, m): the parametric coefficients that reproduce one unit of each mean."""
        return np.zeros((count, 0)) if self.absorber is None else self.absorber.reshape(count, -1)

    @property
    def unpenalised(self) -> Array:
        free = [self.flat_penalty is None, self.penalty is None]
        return np.repeat(free, [self.free_size, self.size - self.free_size])

    @property
    def roles(self) -> list[str]:
        """What each of the penalties' parameters does."""
        return (self.penalty.roles if self.penalty else []) + [SELECT] * bool(self.flat_penalty)

    @property
    def sp_labels(self) -> list[str]:
        """The bending and selection weights are numbered if there are several; others are named."""
        kinds = ["" if role in (BENDING, SELECT) else f".{role}" for role in self.roles]
        return [
            self.label + kind + str(kinds[: j + 1].count(kind)) * (kinds.count(kind) > 1)
            for j, kind in enumerate(kinds)
        ]

    def keeping(self, keep: Array) -> Term:
        """The term with only some of its columns.

        A penalty stays or goes whole, with the columns of `wiggly`. Held columns that outlast it
        are free.
        """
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
            means=None if self.means is None else self.means[..., keep],
            held=self.held if penalty else 0,
            repeats=self.repeats if penalty else 0,
        )

    def released(self) -> Term:
        """The term under its bending penalty alone, which leaves all of `flat` free."""
        if not self.held or self.penalty is None:
            return self
        penalty, used = self.penalty.beyond(self.held)
        place = np.arange(self.size) - self.free_size
        term = self.keeping((place < 0) | (place >= self.repeats))
        return replace(
            term,
            penalty=penalty,
            penalty_scales=self.penalty_scales[used],
            sp=self.sp[used],
            held=0,
            repeats=0,
        )

    def centred(self, means: Array) -> Term:
        """Subtract from each column its mean, and drop the constant. The result is dense."""
        constant = self.flat[:, 0] / (means @ self.flat[:, 0])
        flat, wiggly = (
            dense(part) - np.outer(constant, means @ part) for part in (self.flat, self.wiggly)
        )
        return replace(self, flat=flat, wiggly=wiggly).keeping(np.arange(self.size) > 0)


def make_term(spec: TermSpec, label: str, basis: Basis, split: Split, select: bool) -> Term:
    """Apply the options `sp=`, `df=`, `fx=` and `select=` to a split basis."""
    penalty, scales, flat_penalty = split.penalty, split.scales, None
    if spec.unpenalised or penalty is None:
        penalty, scales = None, scales[:0]
    elif select and split.sp is None and split.flat.shape[1]:
        flat_penalty, scales = DiagonalPenalty(np.ones((1, split.flat.shape[1]))), np.r_[scales, 1]
    if spec.df is not None and penalty is None:
        raise GeogamError("df= needs a penalty to adjust, and this term has none.")
    term = Term(
        label=label,
        names=[name.replace("`", "") for name in spec.smooth.names],
        basis=basis,
        flat=split.flat,
        wiggly=split.wiggly,
        penalty=penalty,
        flat_penalty=flat_penalty,
        penalty_scales=scales,
        sp=np.full(len(scales), -1.0) if split.sp is None else split.sp.copy(),
        df=spec.df,
        has_constant=split.has_constant,
        held=split.held,
        repeats=split.repeats,
        link=spec.link,
    )
    if spec.sp is not None and penalty is not None:
        _fix_smoothing_parameters(term, spec.sp)
    return term


def require_alike(terms: list[Term]) -> None:
    """Linked terms need penalties of the same kinds. They take the first one's fixed values."""
    firsts: dict[str, Term] = {}
    for term in terms:
        if term.link is not None and len(term.sp):
            first = firsts.setdefault(term.link, term)
            if term.roles != first.roles:
                raise GeogamError(
                    f"{term.label} and {first.label} share an id=, but their penalties differ. "
                    "Give them the same kind of basis."
                )
            term.sp = first.sp


def give_smoothing_parameters(terms: list[Term], given: Array) -> None:
    """Apply `gam(sp=)`, which has a value for each entry of `fit.sp`."""
    leaders = {term.link or term: term for term in terms[::-1] if len(term.sp)}
    terms = [term for term in terms if term in leaders.values()]
    places = [
        (term, j) for term in terms for j, role in enumerate(term.roles) if role not in UNSCALED
    ]
    if len(given) != len(places):
        labels = listing((term.sp_labels[j] for term, j in places), 20) or "none"
        raise GeogamError(
            f"sp= has {len(given)} values, but the model's smoothing parameters are {labels}. Give "
            "one for each; a negative one is estimated."
        )
    for (term, j), value in zip(places, given):
        if value >= 0 and term.sp[j] < 0 and term.df is None:
            term.sp[j] = value or _ZERO_SP


def _fix_smoothing_parameters(term: Term, given: Array) -> None:
    """One value is for every bending weight; more are in the order of the term's labels."""
    bending, most = term.roles.count(BENDING), sum(r not in UNSCALED for r in term.roles)
    if len(given) > 1 and not bending <= len(given) <= most:
        raise GeogamError(f"sp= needs one value or {most}, not {len(given)}.")
    own = slice(max(len(given), bending))
    if ((term.sp[own] >= 0) & (given >= 0)).any():
        raise GeogamError("The tension is given in both sp= and tension=. Give it once.")
    term.sp[own] = np.where(given < 0, term.sp[own], np.where(given == 0, _ZERO_SP, given))
