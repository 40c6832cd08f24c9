"""What a formula asks of each smooth term, and the building of its smooth."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.formula.evaluate import Value
from geogam.formula.variables import Frame, Variable
from geogam.kernels.time_variable import Time
from geogam.mesh.charts import FLAT, Chart
from geogam.mesh.triangulation import Triangulation, chart_of
from geogam.smooths.base import Smoother
from geogam.smooths.building import plain, refuse_far_outlier
from geogam.smooths.meshing import DefaultMesh, MeshOptions
from geogam.smooths.surface import read_tension
from geogam.tables.coordinates import as_coordinates, named_order
from geogam.utils.arguments import true_or_false
from geogam.utils.arrays import Array

MESH_OPTIONS = ("tri", "boundary", "n_triangles")


@dataclass(eq=False)
class SmoothSpec:
    """A kind of smooth with its options, the smooths it is made of, and its own variables."""

    kind: type[Smoother]
    own_names: list[str]
    """The variables beyond those of its `parts`."""
    options: dict[str, Value]
    parts: list[SmoothSpec] = field(default_factory=list)
    coarser: float = 1.0
    default_mesh: DefaultMesh | None = None
    """Present if the mesh was left to be fitted to the data."""
    period_key: str | None = None
    """Present if the time is a factor, which the frame then holds a second time."""
    degrees: bool | None = None
    """The option of that name, if a surface was given it."""

    @property
    def leaves(self) -> Iterator[SmoothSpec]:
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves

    @property
    def names(self) -> list[str]:
        return [*(name for part in self.parts for name in part.names), *self.own_names]

    @property
    def _own_roles(self) -> list[str]:
        return self.kind.roles(len(self.own_names))

    @property
    def roles(self) -> list[str]:
        return [*(role for part in self.parts for role in part.roles), *self._own_roles]

    @property
    def _own_keys(self) -> list[str]:
        if self.period_key is not None:
            return [self.period_key]
        wrapper = "as.factor" if self.kind.has_fixed_levels else "factor"
        return [
            f"{wrapper}({name})" if role == "factor" else name
            for name, role in zip(self.own_names, self._own_roles)
        ]

    @property
    def keys(self) -> list[str]:
        """The frame columns that the smooth reads."""
        return [*(key for part in self.parts for key in part.keys), *self._own_keys]

    @property
    def axes(self) -> list[str]:
        """The variables' names as a table's columns would have them."""
        return [name.strip("`") for name in self.names]

    def place_knots(self, variables: Mapping[str, Variable], system: str | None) -> None:
        """Read knots as the variables were read: times as days, and points or tables as pairs."""
        for leaf in self.leaves:
            if (knots := leaf.options.get("knots")) is None:
                continue
            numeric = {
                n: variables[k]
                for n, k in zip(leaf.axes, leaf.keys)
                if variables[k].kind != "factor"
            }
            if isinstance(knots, dict) and set(knots) == set(numeric):
                placed = [
                    np.asarray(v.positions(knots[name]), float) for name, v in numeric.items()
                ]
                if len(set(map(len, placed))) > 1:
                    raise GeogamError(f"knots= must be equally many for {listing(numeric)}.")
                leaf.options["knots"] = np.column_stack(placed) if len(placed) > 1 else placed[0]
            elif len(numeric) == 2:
                leaf.options["knots"] = as_coordinates(knots, "knots=", list(numeric), system)
            elif numeric:
                leaf.options["knots"] = next(iter(numeric.values())).positions(knots)

    @property
    def fixed_levels(self) -> dict[str, list[Hashable]]:
        """Factors whose levels come from the options rather than from the data."""
        fixed = (leaf for leaf in self.leaves if leaf.kind.has_fixed_levels)
        return {leaf.keys[0]: leaf.kind.fixed_levels(leaf.options) for leaf in fixed}

    def settle_periods(self, variables: dict[str, Variable], frame: Frame) -> None:
        """Find the steps of its time, if it has one.

        A factor is added to `variables` and `frame` under a key of its own, since as a time it
        keeps its empty levels, and as an effect it must not.
        """
        if self._own_roles != ["period"]:
            return
        (key,) = self._own_keys
        if frame[key].ndim > 1:
            raise GeogamError(f"The time {key} is a matrix. Give one period for each row.")
        order_matters = str(self.options.get("over")).lower() != "iid"
        time = Time.read(variables[key], frame[key], self.options.get("step"), order_matters)
        self.options = self.options | {"step": time.step, "calendar": time.calendar}
        if isinstance(time.column, pd.Categorical):
            self.period_key = f"({key})" if order_matters else f"(({key}))"
            frame.columns[self.period_key] = time.column
            variables[self.period_key] = replace(variables[key], levels=time.column.categories)

    @property
    def surfaces(self) -> list[SmoothSpec]:
        return [leaf for leaf in self.leaves if leaf.kind.is_meshed]

    @property
    def chart(self) -> Chart:
        """That of its mesh, once it has one."""
        return chart_of(self.options["tri"]) if self.kind.is_meshed else FLAT

    def use_mesh(self, mesh: Triangulation | DefaultMesh) -> None:
        self.default_mesh = mesh if isinstance(mesh, DefaultMesh) else None
        self.options["tri"] = mesh.mesh if isinstance(mesh, DefaultMesh) else mesh

    def settle_meshes(
        self,
        frame: Frame,
        systems: Mapping[str, str],
        made: dict[Hashable, Triangulation | DefaultMesh],
    ) -> list[tuple[list[str], Triangulation]]:
        """Replace each surface's mesh options by a mesh, shared with its likes through `made`."""
        for leaf in self.surfaces:
            tri, boundary, count = asked = [leaf.options.pop(name, None) for name in MESH_OPTIONS]
            graded = count is None and read_tension(leaf.options.get("tension")) != 0
            if (degrees := leaf.options.pop("degrees", None)) is not None:
                degrees = leaf.degrees = true_or_false("degrees", degrees)
            key = (*leaf.keys, *map(_identity, asked), leaf.coarser, graded, degrees)
            if key not in made:
                system = system_of_pair(leaf.keys, systems)
                options = MeshOptions(
                    tri, boundary, count, leaf.coarser, graded, degrees, leaf.axes, system
                )
                made[key] = options.mesh(*frame.points(leaf.keys).columns.values())
            leaf.use_mesh(made[key])
        return [(leaf.keys, leaf.options["tri"]) for leaf in self.surfaces]

    def build(self, frame: Frame, made: dict[Hashable, Smoother]) -> Smoother:
        """The smooth; terms that ask for the same one share it through `made`."""
        frame = frame.points(self.keys)
        for leaf in self.leaves:
            for name in leaf.keys if leaf.roles[0] == "number" and not leaf.kind.spatial else []:
                if not isinstance(frame[name], pd.Categorical):
                    refuse_far_outlier(frame[name], name, self.kind.outlier_limit)
        columns = [frame[key] for key in self._own_keys]
        if not self.parts:
            key = (self.kind, *self.keys, *((k, _identity(v)) for k, v in self.options.items()))
            if key not in made:
                made[key] = self.kind.build(*columns, **self.options)
            return made[key]
        parts = [
            (part.build(frame, made), [plain(frame[key]) for key in part.keys])
            for part in self.parts
        ]
        return self.kind.of(parts, *columns, **self.options)


def system_of_pair(keys: Sequence[str], systems: Mapping[str, str]) -> str | None:
    """The CRS of a pair of variables that begins with one such as geometry.x, or with a column."""
    first = keys[0].replace("`", "")
    if named_order(keys) == "y first":
        return None
    return systems.get(first.removesuffix(".x"))


class _Identity:
    """A dictionary key that stands for one object, and keeps it alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _identity(value: object) -> Hashable:
    return value if isinstance(value, str | int | float | None) else _Identity(value)


@dataclass(eq=False)
class TermSpec:
    label: str
    smooth: SmoothSpec
    by: str | None = None
    varying: bool = False
    """Written as vc(): `by` must be numeric."""
    sp: Array | None = None
    df: float | None = None
    fx: bool = False
    link: str | None = None
    """The term's `id=`."""
    predictor: int = 0

    @property
    def unpenalised(self) -> bool:
        given = [leaf.options.get("tension") for leaf in self.smooth.surfaces]
        return self.fx or (self.sp is not None and not self.sp.any() and not any(given))


def smoothing_parameters(value: object) -> Array:
    """The value of an `sp=`, with -1 for each that is to be estimated."""
    try:
        sp = np.asarray(value, dtype=float).ravel()
    except (TypeError, ValueError):
        sp = np.array([np.inf])
    if np.isinf(sp).any():
        raise GeogamError(f"sp={value!r} must be finite numbers; a negative one is estimated.")
    return np.nan_to_num(sp, nan=-1)
