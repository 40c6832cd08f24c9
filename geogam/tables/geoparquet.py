"""The columns of geometries in a Parquet file, as its GeoParquet metadata describe them."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import shapely

from geogam.errors import GeogamError
from geogam.tables.crs import conflict
from geogam.tables.geofiles import import_geopandas
from geogam.utils.caching import cached_property

if TYPE_CHECKING:
    import pyarrow
    import pyproj


@dataclass(frozen=True)
class GeometryColumn:
    name: str
    path: Path
    encoding: str
    """Either wkb, or the name of a GeoArrow type, such as point."""
    crs: str | None
    """As the file has it, which is usually PROJJSON."""

    @cached_property
    def _parsed_crs(self) -> pyproj.CRS | None:
        import pyproj

        return None if self.crs is None else pyproj.CRS(self.crs)

    def decode(self, values: pyarrow.Array) -> pd.api.extensions.ExtensionArray:
        """The geometries, with their CRS."""
        import pyarrow

        geopandas = import_geopandas(f"the geometries in the GeoParquet file {self.path.name}")
        kind = {"ARROW:extension:name": f"geoarrow.{self.encoding}"}
        schema = pyarrow.schema([pyarrow.field(self.name, values.type, metadata=kind)])
        try:
            table = geopandas.GeoDataFrame.from_arrow(pyarrow.table([values], schema=schema))
            geometries = table[self.name].array
            geometries[values.is_null().to_numpy(zero_copy_only=False)] = None
            geometries.crs = self._parsed_crs
        except (TypeError, ValueError, RuntimeError, shapely.errors.ShapelyError) as error:
            raise GeogamError(
                f"The column {self.name} of the GeoParquet file {self.path} could not be read "
                f"({error}). Write it again, with its geometries as WKB."
            ) from None
        return geometries


def geometry_columns(path: Path, schema: pyarrow.Schema) -> dict[str, GeometryColumn]:
    """Those of one file, the primary column first; none if it is plain Parquet."""
    if b"geo" not in (schema.metadata or {}):
        return {}
    try:
        metadata = json.loads(schema.metadata[b"geo"])
        described = metadata["columns"]
        names = sorted(described, key=lambda name: name != metadata.get("primary_column"))
        return {
            name: GeometryColumn(
                name,
                path,
                described[name]["encoding"].lower(),
                # The specification makes longitude and latitude the default, and null unknown.
                _as_text(described[name].get("crs", "OGC:CRS84")),
            )
            for name in names
            if name in schema.names
        }
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise GeogamError(
            f"{path} has faulty GeoParquet metadata ({error!r}). Write it again."
        ) from None


def _as_text(crs: object) -> str | None:
    return crs if crs is None or isinstance(crs, str) else json.dumps(crs)


def common_column(columns: Sequence[GeometryColumn]) -> GeometryColumn:
    """The one description of a column that several files share."""
    known = [column for column in columns if column.crs is not None] or columns
    for other in {column.crs: column for column in known}.values():
        if conflict(known[0].crs, other.crs):
            raise GeogamError(
                f"The GeoParquet files {known[0].path.name} and {other.path.name} have "
                f"{other.name} in different CRSs. Convert one with .to_crs(), and write it again."
            )
    return known[0]
