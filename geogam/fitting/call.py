"""The arguments of a fit that say what the model is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from geogam.correlated.base import Errors
from geogam.fitting.prepare import prepare
from geogam.fitting.problem import Prepared
from geogam.fitting.reading import Origin
from geogam.fitting.settings import Settings
from geogam.tables.table import Table


@dataclass
class Call:
    formula: str | Sequence[str]
    scope: Mapping[str, object]
    settings: Settings
    weights: object
    offset: object
    errors: Errors
    knots: Mapping[str, object] | None

    @property
    def formulas(self) -> list[str]:
        return [self.formula] if not isinstance(self.formula, list | tuple) else list(self.formula)  # type: ignore[list-item]

    def prepared(self, table: Table, origin: Origin, is_of_cells: bool = False) -> Prepared:
        """`is_of_cells` says that the rows are cells, which may have no exposure."""
        origin.is_of_cells = is_of_cells
        arguments = self.scope, self.settings, self.weights, self.offset, self.errors
        return prepare(self.formula, table, *arguments, knots=self.knots, origin=origin)
