"""A stack of layers on one grid."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from geogam.errors import GeogamError, listing, suggestion
from geogam.rasters.lattice import Lattice
from geogam.rasters.layers import Layer, Window
from geogam.rasters.places import Place
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property

if TYPE_CHECKING:
    from xarray import Variable


@dataclass
class Raster:
    layers: dict[str, Layer]
    """Its variables and its coordinates."""
    coords: dict[Hashable, Variable]
    """Those that a result keeps."""
    sizes: dict[Hashable, int]
    """Every dimension, in the order that a result has them."""
    axes: tuple[str, str] | None
    """The layers that hold the cells' x and y."""
    crs: str | None

    @property
    def plane(self) -> list[Hashable]:
        """The dimensions of space. The others are times, scenarios and the like."""
        if self.axes is None:
            return list(self.sizes)[-2:]
        own = {dim for name in self.axes for dim in self.layers[name].stored.dims}
        return [dim for dim in self.sizes if dim in own]

    @property
    def covariates(self) -> list[str]:
        """The layers that are not coordinates."""
        return [n for n in self.layers if n not in self.coords and n not in (self.axes or ())]

    @cached_property
    def centres(self) -> tuple[Array, Array]:
        """The cells' x and y: a vector each if the grid is upright, and otherwise a matrix."""
        if self.axes is None:
            raise GeogamError(
                f"The raster has no coordinates among {listing(self.layers)}. Name them x and y, "
                "or lon and lat."
            )
        x, y = (self.layers[name] for name in self.axes)
        if x.stored.ndim == y.stored.ndim == 1 and x.stored.dims != y.stored.dims:
            return x.column().to_numpy(float), y.column().to_numpy(float)
        sizes = {dim: self.sizes[dim] for dim in self.plane}
        first, second = (own.column(sizes).to_numpy(float) for own in (x, y))
        return first.reshape(*sizes.values()), second.reshape(*sizes.values())

    @property
    def lattice(self) -> Lattice | None:
        """None if the grid is turned or curved."""
        x, y = self.centres
        return Lattice(x, y) if x.ndim == 1 and len(self.plane) == 2 else None

    @property
    def cell_dims(self) -> list[Hashable]:
        """`plane`, in the order in which cells are numbered: that of y first, on a lattice."""
        if self.axes is None or self.lattice is None:
            return self.plane
        return [self.layers[name].stored.dims[0] for name in self.axes[::-1]]

    @cached_property
    def place(self) -> Place:
        centres = self.centres
        assert self.axes is not None
        return Place(self.axes, self.crs).seen_at(*centres)

    def within(self, window: Window) -> Self:
        """Some of its cells. No dimension is dropped."""
        taken = {dim: np.arange(self.sizes[dim])[own] for dim, own in window.items()}
        return replace(
            self,
            layers={name: layer.within(window) for name, layer in self.layers.items()},
            coords={k: own.isel(window, missing_dims="ignore") for k, own in self.coords.items()},
            sizes=self.sizes | {dim: len(own) for dim, own in taken.items()},
        )

    def lacking(self, name: str) -> GeogamError:
        return GeogamError(
            f"The raster has no layer {name!r}; it has {listing(self.layers, 12)}."
            f"{suggestion(name, self.covariates)} Add it, or name one by a dict, as in "
            f"{{{name!r}: 'file.tif'}}."
        )
