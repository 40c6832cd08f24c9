"""The internal protocol of a smooth, and the registry of built-in ones. Users see `public`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, TypeVar

import numpy as np
import shapely
from scipy import linalg, sparse

from geogam.kernels.periods import Periods
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.forms import BENDING, SELECT, Energy, PenaltyForm, Weighting
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix, dense

_signature = lru_cache(maxsize=256)(inspect.signature)

REGISTRY: dict[str, type[Smoother]] = {}
Logs = Mapping[str, Iterator[float]]
"""A term's parameters ρ by their roles."""
Options = dict[str, object]
"""A smooth's options as the formula gave them, not yet checked."""
_SmoothClass = TypeVar("_SmoothClass", bound="type[Smoother]")


@dataclass(frozen=True)
class Trial:
    """How well the whole model did with one choice of a smooth's options."""

    score: float
    gcv: float


class Smoother:
    """A basis and its penalties. Centring, `by` and identifiability are applied elsewhere.

    A subclass is a dataclass that is made from data by the classmethod `build(*columns,
    **options)`, or from other smooths by `of(parts, *columns, **options)`. Those get factors as
    `pandas.Categorical`; other methods get their codes.
    """

    build: ClassVar[Callable[..., Smoother]]
    of: ClassVar[Callable[..., Smoother]]
    nests_in: ClassVar[tuple[str, ...]] = ("te", "ti", "t2", "st")
    """The terms that may hold it."""
    centred: ClassVar[bool] = True
    """Whether to constrain the term to sum to zero over the data."""
    penalised: ClassVar[bool] = True
    """False makes `fx=True` the default."""
    natural_penalty: ClassVar[bool] = False
    """True leaves the penalty in its own units; otherwise it is scaled to the basis, as in mgcv."""
    random: ClassVar[bool] = False
    """Whether the term is a random effect, which tests of other terms integrate over."""
    spatial: ClassVar[bool] = False
    is_meshed: ClassVar[bool] = False
    """Whether `build` is to be given a mesh, as `tri`."""
    on_sphere: ClassVar[bool] = False
    """Whether the variables are a latitude and a longitude, in that order."""
    per_level: ClassVar[bool] = False
    """Whether the term is a curve for each level of a factor."""
    has_fixed_levels: ClassVar[bool] = False
    """Whether its options give its factor's levels, and not the data."""
    has_curves: ClassVar[bool] = True
    """Whether a numeric variable beside factors gives a curve for each level, worth drawing."""
    is_isotropic: ClassVar[bool] = True
    """Whether the variables are taken to share their units."""
    one_variable: ClassVar[bool] = False
    thins_knots: ClassVar[bool] = False
    """Whether the knots are the data's distinct values, up to a limit."""
    ignored: ClassVar[tuple[str, ...]] = ()
    """Options that mgcv accepts for this basis and that have no effect."""
    outlier_limit: ClassVar[float] = np.inf
    """How many times the others' range a value may lie from them before rounding spoils the fit."""

    def basis(self, *columns: Array) -> Array:
        """(rows, size)."""
        assert self.table is not None, "a smooth needs a basis or local functions"
        cells = self.locate(*columns)
        values = self.values(cells, *(column[:, None] for column in columns))[..., 0]
        starts = np.arange(len(cells) + 1) * values.shape[1]
        shape = (len(cells), self.table.max() + 1)
        local = sparse.csr_array((values.ravel(), self.table[cells].ravel(), starts), shape)
        return local.toarray() if self.mix is None else local @ self.mix

    def penalties(self) -> list[Matrix]:
        """Positive semi-definite (size, size) matrices, each with a smoothing parameter."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return int(self.penalties()[0].shape[0])

    def null_space(self) -> Array:
        """Columns that span the unpenalised coefficients."""
        return null_space_of(self.penalties())

    def local_penalty(self) -> tuple[Matrix, Array] | None:
        """(R, B) for a penalty R' diag(exp(B ρ)) R that replaces the single one of `penalties`."""
        return None

    @property
    def needs_form(self) -> bool:
        """Whether the penalty has more to it than `penalties` says."""
        return False

    def penalty_form(self) -> PenaltyForm:
        """The whole penalty, as sparse matrices."""
        parts, null_space = [sparse.csr_array(part) for part in self.penalties()], self.null_space()
        weighting = Weighting(np.eye(len(parts)), [BENDING] * len(parts))
        return PenaltyForm(
            Energy(parts, weighting, np.full(len(parts), -1.0)),
            null_space,
            np.ones(null_space.shape[1], dtype=bool),
            self._ridge,
        )

    def _ridge(self) -> Energy:
        return Energy.single(sparse.eye_array(self.size, format="csr"), SELECT)

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        """What the penalty's parameters mean in the data's units. Takes its own from `logs`."""
        next(logs[BENDING], None)
        return {}

    def derivative(self, order: int, x: Array, span: float) -> Array:
        """The basis of a one-variable smooth, differentiated."""
        if order == 0:
            return self.basis(x)
        step = 1e-4 * span
        above, below = (self.derivative(order - 1, x + shift, span) for shift in (step, -step))
        return (above - below) / (2 * step)

    # A smooth whose functions have small supports can describe them cell by cell instead of
    # giving `basis`; the design then never forms its dense matrix.

    @property
    def table(self) -> Array | None:
        """(cells, q): which local functions are non-zero on each cell."""
        return None

    @property
    def mix(self) -> Array | None:
        """(local functions, size), where the basis is not the local functions themselves."""
        return None

    def locate(self, *columns: Array) -> Array:
        """The cell of each row."""
        raise NotImplementedError

    def values(self, cells: Array, *columns: Array) -> Array:
        """The (t, q, B) local functions at (t, B) points that lie in t cells."""
        raise NotImplementedError

    @property
    def vanishes_for_new_levels(self) -> bool:
        """Whether zero is the best guess at a level that was not fitted."""
        return self.random or self.per_level

    def periodic(self) -> list[bool]:
        """Whether the smooth repeats itself in each variable; those left out do not."""
        return []

    @property
    def has_levels(self) -> bool:
        """Whether its size is set by a factor's levels, and not by a choice of `k`."""
        return self.random or self.per_level

    def time_axis(self) -> Periods | None:
        """The periods of its last variable, if it has coefficients of their own in each.

        If it has other variables too, its coefficients run through the periods fastest,
        `penalty_form` is that of one period, and the precision is that times the periods' own.
        """
        return None

    def with_time_axis(self, periods: Periods) -> Smoother:
        """The same smooth in other periods."""
        raise NotImplementedError

    def polygons(self) -> list[shapely.Geometry]:
        """The shape of each level, if the levels are regions."""
        return []

    @property
    def polygons_crs(self) -> str | None:
        return None

    def neighbouring_levels(self) -> Matrix | None:
        """Ones between levels that are neighbours, if the levels are regions."""
        return None

    @property
    def uses_great_circles(self) -> bool:
        return self.on_sphere

    def local_log_penalty(self, rho: Array) -> tuple[Array, Array] | None:
        """Some places, and log λ at each, if there is a `local_penalty`."""
        return None

    def local_weights(self) -> tuple[int, float | None]:
        """How many of its first parameters are local values of one log λ, and their prior
        standard deviation about their mean, if they are shrunk.
        """
        return 0, None

    def meshes(self) -> list[tuple[int, Triangulation]]:
        """Each mesh that bounds the smooth, with the position of its first coordinate."""
        return []

    # What is asked of the class, before there is a smooth

    @classmethod
    def parameters(cls) -> list[inspect.Parameter]:
        """The variables and options that it takes."""
        return list(_signature(cls.build).parameters.values())

    @classmethod
    def fixed_levels(cls, options: Options) -> list[Hashable]:
        """The levels of its one factor, if it `has_fixed_levels`."""
        raise NotImplementedError

    @classmethod
    def roles(cls, count: int) -> list[str]:
        """What each of `count` variables must be: "number", "factor", or either of those, as
        "labels" or as a "period".
        """
        return ["number"] * count

    @classmethod
    def tune(
        cls, columns: Sequence[Array], options: Options, fit: Callable[[Options], Trial]
    ) -> Options | None:
        """Settle options that need whole fits to compare; None if there are none."""
        return None


def built_in(name: str) -> Callable[[_SmoothClass], _SmoothClass]:
    """Make a smooth available as `s(x, bs=name)`, and in saved models."""

    def register(cls: _SmoothClass) -> _SmoothClass:
        REGISTRY[name] = cls
        return stored(f"smooth {name}")(cls)

    return register


def null_space_of(penalties: list[Matrix]) -> Array:
    """The eigenvectors that no penalty touches, as far as rounding lets one tell."""
    total = sum(dense(penalty) / abs(penalty).max() for penalty in penalties)
    values, vectors = linalg.eigh(total)
    return vectors[:, values < 1e-11 * values[-1]]
