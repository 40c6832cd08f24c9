"""One variable of a raster: its stored numbers, and how they are to be read."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from geogam.utils.arrays import Array
from geogam.utils.notes import warn

if TYPE_CHECKING:
    from xarray import Variable

Window = Mapping[Hashable, slice | int | Array]
_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")


@dataclass(frozen=True)
class Coding:
    """A value is `scale` times the stored number plus `offset`, unless that is one of `fills`."""

    fills: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    is_whole: bool = False
    """Whether the file holds integers, which masking may have turned into floats."""
    labels: dict[float, str] = field(default_factory=dict)
    """The name of each class, by its code."""

    @classmethod
    def of(cls, variable: Variable, name: str) -> Self:
        """From the CF attributes that are left on a variable, which its reader has not applied."""
        attrs, encoding = variable.attrs, variable.encoding
        if variable.dtype.kind not in "iuf":
            return cls()
        given = [own for key in _FILLS for own in np.ravel(attrs.get(key, []))]
        fills = tuple(own for own in given if pd.api.types.is_number(own))
        scale, offset = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
        stored = np.dtype(encoding.get("rasterio_dtype", encoding.get("dtype", variable.dtype)))
        is_scaled = (scale, offset) != (1, 0)
        if is_scaled and stored.kind == "f" and "source" not in encoding:
            warn(
                f"The layer {name!r} was scaled by its attributes scale_factor={scale:g} and "
                f"add_offset={offset:g}. If you have applied those, delete them from its .attrs."
            )
        is_scaled |= (encoding.get("scale_factor", 1), encoding.get("add_offset", 0)) != (1, 0)
        meanings = attrs.get("flag_meanings", "")
        meanings = meanings.split() if isinstance(meanings, str) else list(meanings)
        codes = attrs.get("flag_values", [])
        codes = codes.strip("{}[]").replace(",", " ").split() if isinstance(codes, str) else codes
        labels = dict(zip(map(float, np.ravel(codes)), meanings))
        return cls(fills, scale, offset, stored.kind in "iu" and not is_scaled, labels)

    def decoded(self, stored: Array) -> pd.Series:
        if stored.dtype.kind in "OSU":
            return _from_objects(stored)
        if stored.dtype.kind not in "iuf":
            return pd.Series(stored)
        # A float32 layer's fill is often written with more digits than it has.
        fills = np.array(self.fills, stored.dtype if stored.dtype.kind == "f" else float)
        missing = np.isin(stored, fills) | np.isnan(stored)
        if self.labels:
            codes = pd.Series(stored).mask(missing)
            unnamed = {own: f"{own:g}" for own in codes.dropna().unique()}
            names = self.labels | {k: v for k, v in unnamed.items() if k not in self.labels}
            return codes.map(names).astype(pd.CategoricalDtype(pd.unique(pd.Series(names))))
        if self.is_whole and not np.any(stored[~missing] % 1):
            whole = np.where(missing, 0, stored).astype(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, missing) if missing.any() else whole)
        return pd.Series(np.where(missing, np.nan, stored.astype(float) * self.scale + self.offset))


def _from_objects(stored: Array) -> pd.Series:
    """Text, or the dates of a climate model's calendar."""
    codes, distinct = pd.factorize(stored.astype(str) if stored.dtype.kind == "S" else stored)
    if len(distinct) and hasattr(distinct[0], "calendar"):
        times = pd.to_datetime([own.isoformat() for own in distinct], errors="coerce")
        return pd.Series(times.take(codes, fill_value=pd.NaT))
    values = pd.Series(np.append(distinct.astype(object), [None])[codes], dtype=object)
    return values.mask(values == "", None)


@dataclass(frozen=True)
class Layer:
    """`stored` may be in memory, in a file or in Dask."""

    stored: Variable
    coding: Coding = field(default_factory=Coding)

    @classmethod
    def of(cls, variable: Variable, name: str) -> Self:
        return cls(variable, Coding.of(variable, name))

    def within(self, window: Window) -> Self:
        return replace(self, stored=self.stored.isel(window, missing_dims="ignore"))

    def as_codes(self) -> Self:
        """The same, with any classes known by their numbers."""
        return replace(self, coding=replace(self.coding, labels={}))

    def column(self, sizes: Mapping[Hashable, int] | None = None) -> pd.Series:
        """Its values in one column; or repeated over the dimensions `sizes`, the last fastest."""
        from xarray import Variable

        values = self.coding.decoded(np.asarray(self.stored.values).ravel())
        if sizes is None or self.stored.dims == tuple(sizes):
            return values
        numbers = Variable(self.stored.dims, np.arange(len(values)).reshape(self.stored.shape))
        return values.take(numbers.set_dims(dict(sizes)).values.ravel()).reset_index(drop=True)
