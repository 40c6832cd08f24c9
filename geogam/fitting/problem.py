"""A model that is ready to fit: its rows, and the terms from which its bases are built."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from geogam.correlated.base import Errors
from geogam.design.blocks import Observations
from geogam.design.layout import Basis
from geogam.design.limits import require_solvable
from geogam.errors import GeogamError, listing
from geogam.fitting.recipe import Recipe
from geogam.formula.parametric import AnyParametric
from geogam.formula.variables import Frame
from geogam.mesh.charts import FLAT, Chart
from geogam.patterns.pattern import PointPattern
from geogam.smooths.base import Smoother
from geogam.smooths.meshing import DefaultMesh
from geogam.specs.spec import SmoothSpec, TermSpec
from geogam.utils.arrays import Array
from geogam.utils.notes import about


@dataclass
class Prepared:
    recipe: Recipe
    specs: list[TermSpec]
    parametric: AnyParametric
    observations: Observations
    index: pd.Index
    positions: Array
    """The row numbers, in the user's data, of the observations."""
    given_rows: int
    errors: Errors
    sites: list[str]
    """The keys of the model's spatial coordinates, if it has any."""
    pattern: PointPattern | None = None
    """Present if the rows are the cells of a point pattern's window."""

    @property
    def chart(self) -> Chart:
        """What takes the `sites` to a plane."""
        own = (leaf for spec in self.specs for leaf in spec.smooth.surfaces)
        return next((leaf.chart for leaf in own if leaf.keys == self.sites), FLAT)

    def bases(self) -> list[tuple[Basis, TermSpec, str]]:
        """Build each term's basis and label; a factor `by` gives one for each level."""
        frame = self.observations.frame
        self.require_room([])
        made: dict[Hashable, Smoother] = {}
        found: list[tuple[Basis, TermSpec, str]] = []
        for spec in self.specs:
            with about(spec.label):
                smooth, keys = (
                    self._smooth(spec, made),
                    [*spec.smooth.keys, *filter(None, [spec.by])],
                )
                summed = frame.as_areas is None and frame.points(keys).size > frame.size
                for level, suffix in self._levels(spec):
                    label = spec.label + suffix
                    taken = sum(
                        re.fullmatch(re.escape(label) + r"(\.\d+)?", other) is not None
                        for *_, other in found
                    )
                    found.append(
                        (
                            Basis(smooth, spec.smooth.keys, spec.by, level, summed, spec.predictor),
                            spec,
                            label + f".{taken}" * (taken > 0),
                        )
                    )
            self.require_room([basis for basis, *_ in found])
        return found

    def require_room(self, bases: list[Basis]) -> None:
        """Refuse a model too large to solve, counting every predictor's columns together."""
        # Centring may take one coefficient from each smooth.
        local = sum(basis.smooth.size - 1 for basis in bases if basis.is_local)
        dense = sum(basis.smooth.size - 1 for basis in bases if not basis.is_local)
        dense += len(self.parametric.names)
        require_solvable(dense + local, dense)
        self.errors.require_room(len(self.index), dense + local, dense)

    def _smooth(self, spec: TermSpec, made: dict[Hashable, Smoother]) -> Smoother:
        """As in mgcv, terms with one `id=` get the first one's basis, on their pooled values."""
        frame = self.observations.frame
        linked = [own.smooth for own in self.specs if spec.link and own.link == spec.link]
        if len({tuple(own.keys) for own in linked}) < 2 or spec.smooth.surfaces:
            return (linked[0] if linked and not spec.smooth.surfaces else spec.smooth).build(
                frame, made
            )
        if ("id", spec.link) not in made:
            columns = [list(frame.points(own.keys).columns.values()) for own in linked]
            if any(len(own) != len(columns[0]) for own in columns) or any(
                isinstance(column, pd.Categorical) for column in chain(*columns)
            ):
                return spec.smooth.build(frame, made)
            pooled = dict(zip(linked[0].keys, map(np.concatenate, zip(*columns))))
            size = sum(len(own[0]) for own in columns)
            made["id", spec.link] = linked[0].build(Frame(pooled, size), {})
        return made["id", spec.link]

    def default_meshes(self) -> dict[DefaultMesh, list[tuple[TermSpec, SmoothSpec]]]:
        """Each mesh that is fitted to the data, with the terms and the surfaces that use it."""
        users: dict[DefaultMesh, list[tuple[TermSpec, SmoothSpec]]] = {}
        for spec in self.specs:
            for leaf in spec.smooth.surfaces:
                if leaf.default_mesh is not None:
                    users.setdefault(leaf.default_mesh, []).append((spec, leaf))
        return users

    def swap_meshes(self, replacements: Mapping[DefaultMesh, DefaultMesh]) -> None:
        for old, users in self.default_meshes().items():
            for _, leaf in users:
                leaf.use_mesh(replacements.get(old, old))

    def _levels(self, spec: TermSpec) -> Sequence[tuple[int | None, str]]:
        if spec.by is None:
            return [(None, "")]
        variable, name = self.recipe.variables[spec.by], spec.by.replace("`", "")
        if variable.levels is None:
            return [(None, "" if spec.varying else f":{name}")]
        if spec.varying:
            raise GeogamError(
                f"{name} is a factor. Use by={name} for one smooth a level, or an indicator such "
                f"as I({name} == {listing(variable.levels[-1:])})."
            )
        if len(variable.levels) > 200:
            raise GeogamError(
                f"by= has {len(variable.levels):,} levels; the limit is 200. Use bs='fs'."
            )
        return [(code, f":{name}{level}") for code, level in enumerate(variable.levels)][
            variable.ordered :
        ]
