"""The user's data, read by column name and never changed."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geogam.errors import PACKAGE_FOLDER, GeogamError


def caller_scope() -> Mapping[str, Any]:
    """The variables of the nearest calling code outside geogam."""
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame = frame.f_back
    scopes = [dict(frame.f_locals)]
    # A comprehension has a frame of its own, and cannot see names that only the formula uses.
    while frame.f_back is not None and frame.f_code.co_name.endswith(("comp>", "<genexpr>")):
        frame = frame.f_back
        scopes.append(dict(frame.f_locals))
    return ChainMap(*scopes, frame.f_globals)


class Table:
    """A pandas or polars frame, a mapping of columns, a record array, or nothing."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, pd.Series):
            data = data.to_frame().T.infer_objects()
        if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
            try:
                scalars = isinstance(data, Mapping) and not any(map(np.ndim, data.values()))
                data = pd.DataFrame([data] if scalars else data)
            except ValueError as error:
                raise GeogamError(f"The data do not form a table: {error}.") from None
        self.data = data
        self.index: pd.Index | None = None
        self.names: dict[str, Any] = {}
        if data is None:
            return
        if hasattr(data, "to_delayed"):
            raise GeogamError("Fit a Dask DataFrame with bam(); for other uses, .compute() it.")
        if not (isinstance(data, pd.DataFrame) or hasattr(data, "get_column")):
            raise GeogamError(
                f"The data must be a pandas or polars DataFrame or a dict of columns, not "
                f"{type(data).__name__}. To fit from a file, use bam()."
            )
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        self.names = {str(name): name for name in data.columns}

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Any:
        column = self.data[self.names[name]]
        if isinstance(column, pd.DataFrame):
            raise GeogamError(f"The data have more than one column named {name!r}. Rename one.")
        if isinstance(column, pd.Series):
            return column.reset_index(drop=True)
        if type(column.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
        return pd.Series(column.to_numpy())

    def aligned(self, values: Any, name: str) -> pd.Series:
        """A vector from outside the data as a column. A shuffled Series is matched by its index."""
        if self.index is None:
            self.index = (
                values.index if isinstance(values, pd.Series) else pd.RangeIndex(len(values))
            )
        if len(values) != len(self.index):
            raise GeogamError(
                f"{name} has {len(values):,} values, but there are {len(self.index):,} rows. "
                "Give one value for each row."
            )
        if not isinstance(values, pd.Series):
            return pd.Series(values if isinstance(values, pd.Categorical) else np.asarray(values))
        if not values.index.equals(self.index) and values.index.is_unique and self.index.is_unique:
            positions = values.index.get_indexer(self.index)
            if positions.min() >= 0:
                values = values.iloc[positions]
        return values.reset_index(drop=True)

    def is_geometry(self, name: str) -> bool:
        return name in self and str(self.data[self.names[name]].dtype) == "geometry"

    def has_crs(self, crs: str) -> bool:
        """False only if the data declare a coordinate reference system and it is another one."""
        own = self.data.crs if any(map(self.is_geometry, self.names)) else None
        return own is None or own.equals(crs, ignore_axis_order=True)
