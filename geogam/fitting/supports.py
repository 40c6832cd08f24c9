"""Read and prepare the data of a fit, whether they are sites, regions of cells or a pattern."""

from __future__ import annotations

from collections.abc import Sequence

from geogam.errors import GeogamError
from geogam.families.point_process import PointProcess
from geogam.fitting.call import Call
from geogam.fitting.problem import Prepared
from geogam.fitting.reading import Reader
from geogam.tables.table import Table


def read_and_prepare(
    call: Call, data: object, grid: object, within: object, also: Sequence[object] = ()
) -> tuple[Prepared, Table]:
    """Also returns the data, with any columns that `also` names."""
    if isinstance(family := call.settings.family, PointProcess):
        if within is not None:
            raise GeogamError("within= is for counts in regions, and not for points. Leave it out.")
        from geogam.fitting.points import prepare_points

        return prepare_points(call, family, data, grid)
    if within is not None:
        from geogam.fitting.areas import prepare_areas

        return prepare_areas(call, data, grid, within)
    named = [call.weights, call.offset, *also, *call.errors.roles()]
    table, origin = Reader(call.formula, named, call.scope, grid).table(data)
    return call.prepared(table, origin), table
