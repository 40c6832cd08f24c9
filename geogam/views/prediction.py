"""The whole model's prediction along one column or two: a curve, a map or a perspective view."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.fitting.recipe import OFFSET
from geogam.formula.variables import Frame
from geogam.inference.effects import grids, profiles
from geogam.mesh.triangulation import Triangulation
from geogam.model.state import FittedModel
from geogam.plot import canvas
from geogam.plot.maps import Map, Palette
from geogam.plot.panels import Contours, Curves, Panel
from geogam.prediction.new_rows import Request
from geogam.prediction.predict import KINDS, Prediction
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array
from geogam.views.aspect import aspect_of


@dataclass
class PredictionViews:
    """The kind of `wanted` may also be the name of one parameter or class."""

    model: FittedModel
    wanted: Prediction
    exclude: str | Sequence[str]
    at: Mapping[str, object]
    rug: bool

    def panels(
        self, x: str, y: str | None, by: str | None, kind: str | None, too_far: float | None
    ) -> list[Panel]:
        inputs = self.model.inputs
        names = [profiles.require_column(self.model, name) for name in (x, y) if name is not None]
        is_points = inputs.variables[x].kind == "points"
        if (
            y is not None
            and by is None
            and profiles.is_discrete(self.model, y)
            and kind in (None, "curve")
        ):
            names, by = [x], y
        is_surface = is_points or len(names) == 2
        kinds = ("map", "perspective") if is_surface else ("curve",)
        kind = one_of("kind", kind or kinds[0], kinds)
        groups = Frame({}, 1) if by is None else self._groups(by)
        if not is_surface:
            return [self._curves(x, groups)]
        return self._surfaces(names, groups, too_far, kind == "perspective")

    def _groups(self, by: str) -> Frame:
        """The values given in `at`, or else the column's own."""
        variable = self.model.inputs.variables[profiles.require_column(self.model, by)]
        if by not in self.at:
            return profiles.groups_of(self.model, by)
        values = np.atleast_1d(np.asarray(self.at[by], dtype=object))
        return Frame({by: variable.convert(values, len(values))}, len(values))

    @property
    def quantity(self) -> str:
        family, kind = self.model.estimate.family, self.wanted.kind
        response = "probability" if family.has_classes else self.model.response_name
        if kind == "quantile":
            is_one = isinstance(self.wanted.q, float)
            return f"{self.wanted.q} quantile of {response}" if is_one else response
        return {"response": response, "link": "linear predictor"}.get(kind, str(kind))

    def _table(self, grid: Frame, se: bool) -> pd.DataFrame:
        """`fit` and any limits, with a second level of columns if there are several of each."""
        model, kind = self.model, self.wanted.kind
        held = {name: value for name, value in self.at.items() if name not in grid.columns}
        is_named = kind not in KINDS[:4]
        wanted = replace(self.wanted, kind="parameters" if is_named else kind)
        request = Request(
            0 if model.recipe.offset_argument == OFFSET else None, self.exclude, "nearest"
        )
        rows = profiles.typical_rows(model, grid, held)
        table = (wanted if se else wanted.without_errors()).run(rows, request)
        if isinstance(table, pd.Series) or (se and table.columns.nlevels == 1):
            return pd.DataFrame(table)
        table = table if se else pd.concat({"fit": table}, axis=1)
        names = list(table["fit"].columns)
        if is_named:
            names = [one_of("type", kind, [*KINDS[:4], *names])]
        return table.xs(names[0], axis=1, level=1) if len(names) == 1 else table

    def _shown(self, grid: Frame, name: str) -> pd.Series:
        return pd.Series(self.model.inputs.variables[name].display(grid[name]), name=name)

    def _curves(self, x: str, groups: Frame) -> Panel:
        grid = grids.crossed(profiles.along(self.model, x, 200), groups)
        table, discrete = self._table(grid, True), profiles.is_discrete(self.model, x)
        along = self._shown(grid, x)
        labels = next((self._shown(grid, by) for by in groups.columns), None)
        if table.columns.nlevels > 1:  # a curve for each class, parameter or quantile
            if labels is not None:
                raise GeogamError(
                    "There is already a curve for each column of the prediction. Leave out by=."
                )
            classes = table["fit"].columns
            table = pd.concat([table.xs(k, axis=1, level=1) for k in classes], ignore_index=True)
            along = pd.concat([along] * len(classes), ignore_index=True)
            labels = pd.Series(classes.repeat(grid.size), name="")
        panel = Curves(x, self.quantity, "", along, table, labels, band=True, discrete=discrete)
        if self.rug and not discrete:
            panel.rug = self._shown(self.model.inputs.frame, x)
        return panel

    def _domain(self, keys: list[str], sites: Array) -> tuple[Triangulation, bool]:
        """The mesh of a term in these variables, or else a hull; and whether they share their
        units.
        """
        if mesh := self.model.mesh_over(keys):
            return mesh, True
        are_sites = {key.replace("`", "") for key in self.model.sites} == set(keys)
        return grids.hull_round(sites, True), are_sites

    def _surfaces(
        self, names: list[str], groups: Frame, too_far: float | None, in_3d: bool
    ) -> list[Panel]:
        """A panel for each group and each column of the prediction. A column's share colours."""
        inputs = self.model.inputs
        for name in names if len(names) == 2 else []:
            if profiles.is_discrete(self.model, name) or inputs.frame[name].ndim > 1:
                raise GeogamError(
                    f"A map needs two columns of numbers, and {name} is not one. Give it as by=."
                )
        sites = np.column_stack([inputs.frame[name] for name in names])
        sites = sites[np.isfinite(sites).all(axis=1)]
        keys = names if len(names) == 2 else [f"{names[0]}.x", f"{names[0]}.y"]
        mesh, same_units = self._domain(keys, sites)
        aspect = aspect_of(self.model, keys, mesh.vertices, same_units)
        is_time = [inputs.variables[name].kind == "date" for name in names]
        drawing = Map(mesh, sites, aspect, too_far, is_time)
        points = drawing.points
        grid = Frame(dict(zip(names, points.T if len(names) == 2 else [points])), len(points))
        table = self._table(grids.crossed(grid, groups), False)
        panels: list[Panel] = []
        for title, column in self._by_title(table).items():
            values = drawing.filled(column.to_numpy().reshape(groups.size, -1))
            palette = Palette.spanning(drawing.at_sites(values), diverging=False)
            for place, surface in enumerate(values):
                where = "".join(
                    f"\n{by} = {canvas.as_text(self._shown(groups, by)[place])}"
                    for by in groups.columns
                )
                labels, marked = (keys[0], keys[1], title + where), sites if self.rug else None
                panels.append(Contours(*labels, drawing, surface, palette, marked, in_3d))
        return panels

    def _by_title(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        if table.columns.nlevels == 1:
            return {self.quantity: table["fit"]}
        patterns = {"quantile": "{0} quantile of {1}", "link": "{1} for {0}"}
        is_classified = self.model.estimate.family.has_classes
        pattern = patterns.get(self.wanted.kind, "probability of {0}" if is_classified else "{0}")
        return {pattern.format(name, self.quantity): own for name, own in table["fit"].items()}
