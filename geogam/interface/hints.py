"""The types of the arguments that many public functions share."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike

from geogam.families.base import Family

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from narwhals.typing import IntoFrame

Data: TypeAlias = "IntoFrame | Mapping[str, ArrayLike] | str | os.PathLike[str]"
Values: TypeAlias = str | ArrayLike
"""A column's name, an expression, or a value for each row."""
FamilyLike: TypeAlias = Family | type[Family] | str
AxesLike: TypeAlias = "Axes | Sequence[Axes]"
