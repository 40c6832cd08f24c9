"""The protocol that every smooth follows, and the registry of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.forms import BENDING, SELECT, Energy, PenaltyForm, Weighting
from geogam.storage.registry import stored
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import Array, Matrix, dense
from geogam.utils.notes import warn

MAX_BASIS = 2000
REGISTRY: dict[str, type[Smooth]] = {}
Logs = Mapping[str, Iterator[float]]
"""A term's parameters ρ by their roles."""
Options = dict[str, object]
"""A smooth's options as the formula gave them, not yet checked."""
_SmoothClass = TypeVar("_SmoothClass", bound="type[Smooth]")


@dataclass(frozen=True)
class Trial:
    """How well the whole model did with one choice of a smooth's options."""

    score: float
    gcv: float


class Smooth:
    """The base class of a basis and its penalties, from which to derive your own.

    A subclass is a dataclass with a classmethod `build(cls, *columns, **options)`, which learns
    from the data, and with `basis` and `penalties`. `build` gets factors as `pandas.Categorical`;
    other methods get their codes. Centring, `by` and identifiability are applied elsewhere.

    Attributes
    ----------
    centred : bool
        Whether to constrain the term to sum to zero over the data; by default it is.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from geogam import Smooth, datasets, gam, register_smooth
    >>> @register_smooth("waves")
    ... @dataclass
    ... class Waves(Smooth):
    ...     k: int
    ...
    ...     @classmethod
    ...     def build(cls, x, *, k=15):
    ...         return cls(k)
    ...
    ...     def basis(self, x):
    ...         return np.cos(np.pi * np.outer(x, np.arange(self.k)))
    ...
    ...     def penalties(self):
    ...         return [np.diag(np.arange(self.k) ** 4.0)]
    >>> gam("y ~ s(x, bs='waves', k=30)", datasets.bump()).converged
    True
    """

    build: ClassVar[Callable[..., Smooth]]
    centred: ClassVar[bool] = True
    penalised: ClassVar[bool] = True
    """False makes `fx=True` the default."""
    natural_penalty: ClassVar[bool] = False
    """True leaves the penalty in its own units; otherwise it is scaled to the basis, as in mgcv."""
    random: ClassVar[bool] = False
    """Whether the term is a random effect, which tests of other terms integrate over."""
    spatial: ClassVar[bool] = False
    on_sphere: ClassVar[bool] = False
    """Whether the variables are a latitude and a longitude, in that order."""
    per_level: ClassVar[bool] = False
    """Whether the term is a curve for each level of a factor."""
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
        """The basis at some rows. It must work row by row.

        Parameters
        ----------
        *columns : numpy.ndarray
            One for each of the term's variables.

        Returns
        -------
        numpy.ndarray
            (rows, size).

        Examples
        --------
        >>> import numpy as np
        >>> from geogam import Smooth
        >>> class Parabola(Smooth):
        ...     def basis(self, x):
        ...         return np.vander(x, 3, increasing=True)
        >>> Parabola().basis(np.array([2.0]))
        array([[1., 2., 4.]])
        """
        assert self.table is not None, "a smooth needs a basis or local functions"
        cells = self.locate(*columns)
        values = self.values(cells, *(column[:, None] for column in columns))[..., 0]
        starts = np.arange(len(cells) + 1) * values.shape[1]
        shape = (len(cells), self.table.max() + 1)
        local = sparse.csr_array((values.ravel(), self.table[cells].ravel(), starts), shape)
        return local.toarray() if self.mix is None else local @ self.mix

    def penalties(self) -> list[Matrix]:
        """The penalties, each of which gets a smoothing parameter.

        Returns
        -------
        list of numpy.ndarray
            Positive semi-definite, and (size, size).

        Examples
        --------
        >>> import numpy as np
        >>> from geogam import Smooth
        >>> class Parabola(Smooth):
        ...     def penalties(self):
        ...         return [np.diag([0.0, 0.0, 4.0])]
        >>> Parabola().size
        3
        """
        raise NotImplementedError

    @property
    def size(self) -> int:
        return int(self.penalties()[0].shape[0])

    def null_space(self) -> Array:
        """The unpenalised coefficients. Override this where rounding could hide them.

        Returns
        -------
        numpy.ndarray
            Columns that span them.

        Examples
        --------
        >>> import numpy as np
        >>> from geogam import Smooth
        >>> class Parabola(Smooth):
        ...     def penalties(self):
        ...         return [np.diag([0.0, 0.0, 4.0])]
        >>> Parabola().null_space().shape
        (3, 2)
        """
        total = sum(dense(penalty) / abs(penalty).max() for penalty in self.penalties())
        values, vectors = linalg.eigh(total)
        return vectors[:, values < 1e-11 * values[-1]]

    def local_penalty(self) -> tuple[Matrix, Array] | None:
        """(R, B) for a penalty R' diag(exp(B ρ)) R that replaces the single one of `penalties`."""
        return None

    @property
    def needs_form(self) -> bool:
        """Whether the penalty has more to it than `penalties` says."""
        return False

    def penalty_form(self) -> PenaltyForm:
        """The whole penalty, as sparse matrices."""
        parts, unbent = [sparse.csr_array(part) for part in self.penalties()], self.null_space()
        weighting = Weighting(np.eye(len(parts)), [BENDING] * len(parts))
        return PenaltyForm(
            Energy(parts, weighting, np.full(len(parts), -1.0)),
            unbent,
            np.ones(unbent.shape[1], dtype=bool),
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

    def grid_values(self, place: int) -> Array | None:
        """The values at which to show a variable, if not at even steps."""
        return None

    @property
    def period_count(self) -> int:
        """How many periods have a surface of their own. Coefficients run through them fastest."""
        return 0

    def period_of(self, *columns: Array) -> Array:
        """Each row's period, if there are any."""
        raise NotImplementedError

    def polygons(self) -> list[shapely.Geometry]:
        """The shape of each level, if the levels are regions."""
        return []

    def neighbouring_levels(self) -> Matrix | None:
        """Ones between levels that are neighbours, if the levels are regions."""
        return None

    @property
    def uses_great_circles(self) -> bool:
        return self.on_sphere

    def local_log_penalty(self, rho: Array) -> tuple[Array, Array] | None:
        """Some places, and log λ at each, if there is a `local_penalty`."""
        return None

    def meshes(self) -> list[tuple[int, Triangulation]]:
        """Each mesh that bounds the smooth, with the position of its first coordinate."""
        return []

    @classmethod
    def roles(cls, count: int) -> list[str]:
        """What each of `count` variables must be: "number", "factor", or either ("labels")."""
        return ["number"] * count

    @classmethod
    def tune(
        cls, columns: Sequence[Array], options: Options, fit: Callable[[Options], Trial]
    ) -> Options | None:
        """Settle options that need whole fits to compare; None if there are none."""
        return None


def register_smooth(name: str) -> Callable[[_SmoothClass], _SmoothClass]:
    """Make a `Smooth` dataclass available as `s(x, bs=name)`, and in saved models.

    Parameters
    ----------
    name : str
        It must not be that of a built-in basis.

    Returns
    -------
    callable
        A decorator for the class. `Smooth` shows it in use.

    Examples
    --------
    >>> from geogam import Smooth, register_smooth
    >>> register_smooth("mine")(Smooth)
    Traceback (most recent call last):
    geogam.errors.GeogamError: Smooth must be a dataclass that derives from Smooth.
    """

    def register(cls: _SmoothClass) -> _SmoothClass:
        if not (issubclass(cls, Smooth) and dataclasses.is_dataclass(cls)):
            raise GeogamError(f"{cls.__name__} must be a dataclass that derives from Smooth.")
        if name in REGISTRY and REGISTRY[name].__module__.startswith("geogam."):
            raise GeogamError(f"bs={name!r} is built in. Choose another name.")
        REGISTRY[name] = cls
        return stored(f"smooth {name}")(cls)

    return register


def plain(column: Array | pd.Categorical) -> Array:
    """Numbers as they are, and a factor as its codes."""
    return column.codes.astype(np.int64) if isinstance(column, pd.Categorical) else column


def typical_rows(columns: Sequence[Array], limit: int = 4000) -> list[Array]:
    """All rows, or an even spread of them together with the extremes."""
    if len(columns[0]) <= limit:
        return list(columns)
    ends = [end(column) for column in columns for end in (np.argmin, np.argmax)]
    rows = np.r_[np.linspace(0, len(columns[0]) - 1, limit).astype(int), ends]
    return [column[rows] for column in columns]


def penalty_scale(basis: Array, penalty: Matrix) -> float:
    """‖X‖²_∞ / ‖S‖₁, by which mgcv multiplies a penalty."""
    return float(np.abs(basis).sum(axis=1).max() ** 2 / abs(penalty).sum(axis=0).max())


def refuse_far_outlier(column: Array, name: str, limit: float) -> None:
    """Refuse a variable whose few extreme values are over `limit` times the others' range away."""
    if limit == np.inf or len(values := np.unique(column)) < 20:
        return
    few = min(3, len(values) // 20)
    low, high = values[few], values[-few - 1]
    if values[-1] - values[0] > limit * (high - low):
        far = values[-1] if values[-1] - high > low - values[0] else values[0]
        raise GeogamError(
            f"{name} has the value {far:.7g}, while nearly all the others are from {low:.7g} to "
            f"{high:.7g}. Rounding error would spoil this smooth. Correct the value, or transform "
            "the variable."
        )


def basis_size(k: object, default: int, least: int, distinct: int, strict: bool = True) -> int:
    """Check k. Too large a default is lowered; if `strict`, such a k is refused."""
    if distinct < min(least, 3) or (strict and distinct < least):
        raise GeogamError(
            f"There are only {distinct} distinct values, too few for this smooth. Use a parametric "
            "term or factor()."
        )
    if k is None:
        if max(distinct, least) < default:
            warn(
                f"k was lowered from {default} to {max(distinct, least)}: there are only "
                f"{distinct} distinct values."
            )
        return max(min(default, distinct), least)
    k = whole_number("k", k, least, MAX_BASIS)
    if strict and k > distinct:
        raise GeogamError(f"k={k}, but there are only {distinct} distinct values. Lower k.")
    return k


def knot_points(knots: ArrayLike, dimension: int) -> Array:
    try:
        points = np.asarray(knots, dtype=float).reshape(np.shape(knots)[0], dimension)
    except (TypeError, ValueError, IndexError):
        points = np.array([np.nan])
    if not np.isfinite(points).all():
        raise GeogamError(f"knots= must be finite numbers with {dimension} column(s).")
    return points
