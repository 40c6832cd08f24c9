"""Prepare a point pattern: its window's cells become the rows, with their counts of points."""

from __future__ import annotations

import copy
import re
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.families.point_process import INTENSITY, PointProcess
from geogam.fitting.call import Call
from geogam.fitting.problem import Prepared
from geogam.fitting.reading import Origin
from geogam.fitting.recipe import LEAST_OFFSET
from geogam.formula.scope import columns_in, coordinates_in
from geogam.mesh.boundary import boundary_shapes, joined
from geogam.mesh.sites import bounding_box
from geogam.patterns.pattern import PointPattern
from geogam.patterns.quadrature import CELLS_A_TRIANGLE, Quadrature
from geogam.rasters.areas import square_degrees
from geogam.rasters.grids import Grid, open_grid
from geogam.rasters.periods import TIME_WORDS
from geogam.rasters.places import Place, places_in
from geogam.tables import crs
from geogam.tables.columns import kind_of
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.notes import collecting_notes, note, warn

_AREA = "(area)"
_CELLS_A_POINT, _USUAL_CELLS = 20, (20_000, 400_000)
_USUAL_ROWS, _MOST_ROWS = 400_000, 4_000_000
_MOST_MARKS = 400


def prepare_points(
    call: Call, family: PointProcess, data: object, grid: object
) -> tuple[Prepared, Table]:
    """Also returns the data."""
    if data is None or call.weights is not None or call.errors.roles():
        raise GeogamError(
            "A point pattern needs data with a row for each point, and takes no weights= or "
            "correlation=. Give uneven effort as an offset, and dependence as a surface."
        )
    if not isinstance(call.offset, str | float | int | None):
        raise GeogamError("A point pattern's offset= must name a layer, as in 'log(effort)'.")
    counting = _Counting(call, family, Table.read(data), grid)
    cells = counting.usual_cells
    with collecting_notes() as notes:
        prepared = counting.prepared(cells)
    meshes = [leaf.options["tri"] for spec in prepared.specs for leaf in spec.smooth.surfaces]
    needed = CELLS_A_TRIANGLE * max((len(mesh.triangles) for mesh in meshes), default=0)
    if family.spacing is None and prepared.pattern and needed > prepared.pattern.cells:
        return _Counting(call, family, counting.table, grid).prepared(2 * needed), counting.table
    for remark in notes:
        note(*remark)
    return prepared, counting.table


@dataclass
class _Counting:
    call: Call
    family: PointProcess
    table: Table
    source: object

    @cached_property
    def text(self) -> str:
        return self.family.formulas(self.call.formulas)[0]

    @cached_property
    def _likely(self) -> list[Place]:
        return [Place.named(pair) for pair in coordinates_in(self.text)]

    @cached_property
    def grid(self) -> Grid | None:
        return None if self.source is None else open_grid(self.source, self._likely)

    @cached_property
    def places(self) -> list[Place]:
        """Every way in which the data say where the points are. The first one counts."""
        likely = [*self._likely, *([Place(self.grid.place.names)] if self.grid else [])]
        places = places_in(self.table, likely)
        if not places:
            raise GeogamError(
                f"The data do not say where the points are: they have {listing(self.table.names)}. "
                "Give them point geometries, or columns named x and y, or lon and lat."
            )
        named = columns_in(self.text).names
        places.sort(key=lambda place: not named & set(place.names))
        first, others = places[0], places[1:]
        same = (own for own in others if own.crs and _agree(first, own, self.table))
        system = first.crs or next((own.crs for own in same), None)
        if system is None and re.search(r"degrees\s*=\s*(True|TRUE)", self.text):
            system = crs.LONGITUDE_LATITUDE
        return [replace(first, crs=system), *others]

    @cached_property
    def frame_of_reference(self) -> Place:
        """That of the cells: the grid's, if they follow it, and otherwise the points'."""
        given = self.places[0]
        if self.grid is None or (self.grid.lattice is None and given.system):
            return given
        return replace(self.grid.place, crs=self.grid.place.crs or given.crs)

    @cached_property
    def system(self) -> str | None:
        own, given = self.frame_of_reference, self.places[0]
        return own.system or given.system or self._outline[1]

    @cached_property
    def _outline(self) -> tuple[shapely.Geometry, str | None]:
        """The window in the points' terms, and any CRS of its own."""
        given = self.places[0]
        shapes = boundary_shapes(self.family.window, given.names, None)
        if shapes.are_points:
            raise GeogamError("The window must be a polygon: where points were looked for.")
        box = shapely.total_bounds(shapes.geometries).reshape(2, 2).T
        stated = Place(("(window)",), shapes.crs).seen_at(*box).crs
        if stated:
            shapes = boundary_shapes(self.family.window, given.names, self._given_system)
        return joined(shapes), stated

    @property
    def _given_system(self) -> str | None:
        given, own = self.places[0], self.frame_of_reference
        return given.crs or (given.system if own.crs else None) or own.crs

    def _moved(
        self, shape: shapely.Geometry, source: str | None, target: str | None
    ) -> shapely.Geometry:
        if not crs.conflict(source, target):
            return shape
        fine = shapely.segmentize(
            shape, np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max() / 200
        )
        return shapely.transform(fine, lambda xy: crs.transformed(xy, source, target))

    @cached_property
    def window(self) -> shapely.Geometry:
        return self._moved(self._outline[0], self._given_system, self.frame_of_reference.crs)

    @cached_property
    def layers(self) -> list[str]:
        """The formula's variables that are read from the grid."""
        wanted = columns_in(self.text, self.call.offset, scope=self.call.scope)
        if wanted.everything:
            raise GeogamError("A point pattern's formula cannot have a dot. Write out the terms.")
        names = wanted.among(self.grid.names if self.grid else [])
        return [
            name for name in names if name not in self.places[0].names and not self._is_time(name)
        ]

    def _is_time(self, name: str) -> bool:
        return name in self.table and name.casefold() in TIME_WORDS

    @cached_property
    def marks(self) -> dict[str, pd.Series]:
        """The distinct values of the formula's other columns, which only the points have."""
        wanted = columns_in(self.text, self.call.offset, scope=self.call.scope)
        known = {*self.layers, *self.places[0].names, *self._derived}
        found = {}
        for name in (own for own in wanted.among(self.table.names) if own not in known):
            column = self.table[name]
            found[name] = column.dropna().drop_duplicates().sort_values().reset_index(drop=True)
            is_label = kind_of(column) in ("text", "category") or column.dtype.kind == "b"
            is_grouped = re.search(rf"(factor|C|ordered)\(`?{re.escape(name)}`?[,)]", self.text)
            if not (is_label or is_grouped or self._is_time(name) or kind_of(column) == "time"):
                raise GeogamError(
                    f"{name!r} is known only at the points. A covariate must be known everywhere, "
                    f"so give it in grid=; or if it is a kind of point, write factor({name})."
                )
        if (count := prod(map(len, found.values()))) > _MOST_MARKS or not count:
            raise GeogamError(
                f"The marks {listing(found)} have {count:,} combinations; the limit is "
                f"{_MOST_MARKS}. Pool or round them."
            )
        return found

    @cached_property
    def _derived(self) -> dict[str, Place]:
        """The columns of the data's other coordinates, which are worked out for the cells too."""
        first = self.places[0]
        usable = [
            o
            for o in self.places[1:]
            if _agree(first, o, self.table) or (o.system and first.system)
        ]
        return {name: own for own in usable for name in own.names if name not in self.layers}

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """Those that are complete and in the window, and their positions in the data."""
        given, count = self.places[0], len(self.table.labels)
        raw = given.read(self.table)
        points = crs.transformed(raw, self._given_system, self.frame_of_reference.crs)
        is_whole = np.all(
            [np.isfinite(raw).all(axis=1), *(self.table[n].notna() for n in self.marks)], axis=0
        )
        slack = 1e-9 * np.sqrt(self.window.area)
        inside = shapely.intersects_xy(self.window, *points.T)
        near = ~inside & np.isfinite(points).all(axis=1)
        inside[near] = shapely.dwithin(self.window, shapely.points(points[near]), slack)
        if not (kept := is_whole & inside).any():
            where = bounding_box(*raw[is_whole].T) if is_whole.any() else "nothing"
            raise GeogamError(
                f"None of the {count:,} points is in the window. They span {where}; the window, "
                f"{bounding_box(*shapely.get_coordinates(self._outline[0]).T)}. Check the CRS."
            )
        if not is_whole.all():
            warn(
                f"{(~is_whole).sum():,} of {count:,} points have missing values, and were dropped."
            )
        if outside := int((is_whole & ~inside).sum()):
            warn(f"{outside:,} of {count:,} points lie outside the window, and were dropped.")
        columns = pd.DataFrame(raw).assign(**{name: self.table[name] for name in self.marks})
        if repeats := int(columns[kept].duplicated().sum()):
            warn(
                f"{repeats:,} of {count:,} points are duplicates of others. They were kept, and "
                "will look like clustering; drop them if they are one event recorded twice."
            )
        return points[kept], np.flatnonzero(kept)

    @property
    def _kinds(self) -> int:
        return prod(map(len, self.marks.values()))

    @property
    def usual_cells(self) -> int:
        usual = np.clip(_CELLS_A_POINT * len(self.table.labels), *_USUAL_CELLS)
        return int(max(min(usual, _USUAL_ROWS / self._kinds), _USUAL_CELLS[0] / 4))

    def _quadrature(self, cells: int) -> Quadrature:
        side, most = (
            self.family.spacing or np.sqrt(self.window.area / cells),
            _MOST_ROWS // self._kinds,
        )
        if self.window.area / side**2 > 1.01 * most:
            raise GeogamError(
                f"That would take {self.window.area / side**2:,.0f} cells; the limit is {most:,}. "
                "Raise spacing=, or lower n_triangles."
            )
        lattice = None if self.grid is None else self.grid.lattice
        most = max(most // 4, int(self.window.area / side**2))
        found = Quadrature.of(self.window, self.points[0], side, most, lattice, bool(self.layers))
        if crs.is_geographic(self.system):
            found.areas = found.areas * square_degrees(found.nodes[:, 1])
        return found

    def _rows(self, cells: Quadrature) -> tuple[Table, Array]:
        """A row for each cell with each combination of marks, and each point's row."""
        count, own, given = len(cells.areas), self.frame_of_reference, self.places[0]
        kinds, node = np.divmod(np.arange(count * self._kinds), count)
        nodes, columns, kind = cells.nodes[node], {}, np.zeros(len(cells.homes), dtype=int)
        for (name, levels), codes in zip(
            self.marks.items(), np.unravel_index(kinds, list(map(len, self.marks.values())) or [1])
        ):
            columns[name] = levels.array[codes]
            kind = kind * len(levels) + pd.Index(levels).get_indexer(
                self.table[name].iloc[self.points[1]]
            )
        homes = np.where(cells.homes < 0, -1, kind * count + cells.homes)
        as_given = crs.transformed(nodes, own.crs, self._given_system)
        wanted = columns_in(self.text, self.call.offset).names
        for place in {own for name, own in self._derived.items() if name in wanted}:
            is_same = _agree(given, place, self.table)
            columns |= place.columns(
                as_given if is_same else crs.transformed(as_given, given.system, place.system)
            )
        if len(given.names) == 2 or given.names[0] in wanted:
            columns |= given.columns(as_given)
        table = Table(pd.DataFrame(columns, pd.RangeIndex(len(node))))
        if self.grid is not None:
            points = self.grid.place.converted(nodes, replace(own, crs=own.crs or self.system))
            homes_in_grid, exact = self.grid.locate(points), self.grid.place.columns(points)
            table = table.with_columns(
                {
                    name: pd.Series(exact[name])
                    if name in exact
                    else self.grid.values(name, homes_in_grid, table)
                    for name in self.layers
                }
            )
        areas, counts = cells.areas[node], np.bincount(homes[homes >= 0], minlength=len(node))
        return table.with_columns(
            {_AREA: pd.Series(areas), INTENSITY: pd.Series(counts / areas)}
        ), homes

    def prepared(self, count: int) -> Prepared:
        cells = self._quadrature(count)
        table, homes = self._rows(cells)
        covered = np.flatnonzero(table.is_complete())
        if not len(covered) or not np.isin(homes, covered).any():
            raise GeogamError("The grid has no values at any point. Check the units and the CRS.")
        family = self.call.settings.family = copy.copy(self.family)
        family.outline, family._window = shapely.to_geojson(self._outline[0]), None
        call = replace(self.call, weights=_AREA)
        prepared = call.prepared(Table(table.as_frame().iloc[covered]), self._origin(), True)
        rows = covered[prepared.positions]
        self._report(cells, rows, homes, prepared)

        node, kept = rows % len(cells.areas), np.isin(homes, rows)
        given, positions = self.places[0], self.points[1][kept]
        prepared.pattern = PointPattern(
            points=self.points[0][kept],
            rows=np.searchsorted(rows, homes[kept]),
            labels=self.table.labels[positions],
            positions=positions,
            given_rows=len(self.table.labels),
            boxes=cells.boxes[node],
            cells=len(np.unique(node)),
            outline=shapely.to_geojson(self.window),
            system=self.system,
            names=list(given.names),
            given_system=self._given_system if self.frame_of_reference.crs else self.system,
        )
        own = self.frame_of_reference.names
        levels = [*cells.nodes[node].T, *(table[name].array[rows] for name in self.marks)]
        names = [*(own if len(own) == 2 else "xy"), *self.marks]
        prepared.index = pd.MultiIndex.from_arrays(levels, names=names)
        prepared.positions, prepared.given_rows = np.arange(len(rows)), len(rows)
        return prepared

    def _origin(self) -> Origin:
        """A surface in the grid's own coordinates has the window in those."""
        given, own = self.places[0], self.frame_of_reference
        in_grids = own is not given and set(own.names) <= set(self.layers)
        place = own if in_grids else replace(given, crs=self._given_system or self._outline[1])
        boundary = self.window if in_grids else self._outline[0]
        return Origin(place, True, self.grid, self.layers, boundary=boundary)

    def _report(self, cells: Quadrature, rows: Array, homes: Array, prepared: Prepared) -> None:
        """Also gives no weight to cells that had no effort."""
        observations = prepared.observations
        is_void = observations.offset[0] < LEAST_OFFSET / 2
        if count := round((observations.y * observations.weights)[is_void].sum()):
            raise GeogamError(
                f"{count:,} points lie where the offset is the log of zero, so that none could be "
                "found. Correct the effort there, or drop them."
            )
        observations.weights = np.where(is_void, 0, observations.weights)
        node = rows % len(cells.areas)
        scale = square_degrees(cells.nodes[node, 1]) if crs.is_geographic(self.system) else 1
        share = 1 - (cells.areas[node] / scale).sum() / self._kinds / self.window.area
        lost = int((~np.isin(homes, rows)).sum())
        if lost or share > 1e-4:
            warn(
                f"The grid or the mesh does not cover {share:.2%} of the window. That part was "
                f"left out, with {lost:,} of the {len(homes):,} points."
            )
        if self.marks:
            note(f"Taken as marks, with an intensity for each value: {listing(self.marks)}.")
        if self.layers:
            note(f"Read from the grid: {listing(self.layers, 30)}.")


def _agree(one: Place, other: Place, table: Table) -> bool:
    return bool(
        np.allclose(one.read(table)[:100], other.read(table)[:100], 1e-7, 0, equal_nan=True)
    )
