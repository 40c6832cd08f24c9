"""`Smooth`, from which users derive their own, and the adapter that fits one into the engine.

A user's class shares no namespace with the internal `Smoother`, and its name no registry with the
built-in bases. So nothing that is added to either can collide with it.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.smooths.base import Smoother, null_space_of
from geogam.storage.registry import stored, stored_for_user
from geogam.utils.arrays import Array, Matrix

USERS_SMOOTHS: dict[str, type[UsersSmooth]] = {}
"""By the name that `bs=` gives. They take precedence over the built-in bases."""

_SmoothClass = TypeVar("_SmoothClass", bound="type[Smooth]")


class _Size:
    """The number of basis functions. Unlike a property, it gives way to a field of that name."""

    def __get__(self, smooth: Smooth | None, owner: type) -> int:
        if smooth is None:
            raise AttributeError("size")  # or a dataclass would take this for the field's default
        return int(smooth.penalties()[0].shape[0])


class Smooth:
    """The base class of a basis and its penalties, from which to derive your own.

    A subclass is a dataclass with a classmethod `build(cls, *columns, **options)`, which learns
    from the data, and with `basis` and `penalties`. Its fields may have any other names.
    Centring, `by` and identifiability are applied elsewhere.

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
    size = _Size()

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
        raise NotImplementedError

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
        return null_space_of(self.penalties())


@stored("user's smooth")
@dataclass(eq=False)
class UsersSmooth(Smoother):
    """A `Smooth` as a `Smoother`. Each registered class has a subclass, which builds these."""

    smooth: Smooth

    definition: ClassVar[type[Smooth]]

    @classmethod
    def build(cls, *columns: Array | pd.Categorical, **options: object) -> UsersSmooth:
        smooth = cls.definition.build(*columns, **options)
        if not all(np.isfinite(np.sum(penalty)) for penalty in smooth.penalties()):
            raise GeogamError("Its penalties() have missing or infinite entries. Correct them.")
        return UsersSmooth(smooth)

    @classmethod
    def parameters(cls) -> list[inspect.Parameter]:
        return list(inspect.signature(cls.definition.build).parameters.values())

    @classmethod
    def roles(cls, count: int) -> list[str]:
        own = inspect.getattr_static(cls.definition, "roles", None)
        if isinstance(own, classmethod):
            return list(own.__func__(cls.definition, count))
        return super().roles(count)

    def basis(self, *columns: Array) -> Array:
        return self.smooth.basis(*columns)

    def penalties(self) -> list[Matrix]:
        return self.smooth.penalties()

    def null_space(self) -> Array:
        return self.smooth.null_space()

    @property
    def centred(self) -> bool:  # type: ignore[override]
        return self.smooth.centred

    @property
    def natural_penalty(self) -> bool:  # type: ignore[override]
        return _flag(type(self.smooth), "natural_penalty")

    @property
    def random(self) -> bool:  # type: ignore[override]
        return _flag(type(self.smooth), "random")


def _flag(definition: type[Smooth], name: str) -> bool:
    """A flag that the first release read from a subclass. A field of that name is the user's."""
    own = getattr(definition, name, None)
    is_field = dataclasses.is_dataclass(definition) and any(
        field.name == name for field in dataclasses.fields(definition)
    )
    return own if isinstance(own, bool) and not is_field else getattr(Smoother, name)


def register_smooth(name: str) -> Callable[[_SmoothClass], _SmoothClass]:
    """Make a `Smooth` dataclass available as `s(x, bs=name)`, and in saved models.

    Parameters
    ----------
    name : str
        If a built-in basis has it too, `bs=name` then means yours.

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
        flags = {flag: _flag(cls, flag) for flag in ("penalised", "spatial")}
        USERS_SMOOTHS[name] = type(cls.__name__, (UsersSmooth,), {"definition": cls, **flags})
        stored_for_user(name, cls)
        return cls

    return register
