"""Everything before the fit: read the formula, evaluate it, and choose the rows to use."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from geogam.arrays import Array
from geogam.design.blocks import Observations
from geogam.design.layout import Basis
from geogam.design.reading import SMOOTH_NAMES, read_terms, share_out_knots
from geogam.design.specs import SmoothSpec, TermSpec
from geogam.errors import GeogamError, about, listing, note, warn
from geogam.families.base import Family
from geogam.formula.evaluate import Evaluator, Memory
from geogam.formula.parametric import AnyParametric, JointParametric, Parametric
from geogam.formula.parse import parse_formulas
from geogam.formula.variables import Frame, gaps
from geogam.mesh.sites import bounding_box, could_be_degrees, stray_sites
from geogam.mesh.triangulation import Triangulation
from geogam.model.correlation import Correlation
from geogam.model.inputs import Inputs
from geogam.model.recipe import (
    OFFSET,
    WEIGHTS,
    Recipe,
    column_argument,
    drop_unused_levels,
    learn_variables,
)
from geogam.model.settings import Settings
from geogam.smooths.base import Smooth
from geogam.smooths.meshing import DefaultMesh, outside_message, rows_inside
from geogam.tables import crs
from geogam.tables.table import Table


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
    sites: list[str]
    """The keys of the model's spatial coordinates, if it has any."""

    def bases(self) -> list[tuple[Basis, TermSpec, str]]:
        """Build each term's basis and label; a factor `by` gives one for each level."""
        frame = self.observations.frame
        made: dict[Any, Smooth] = {}
        found: list[tuple[Basis, TermSpec, str]] = []
        for spec in self.specs:
            with about(spec.label):
                smooth, keys = (
                    self._smooth(spec, made),
                    [*spec.smooth.keys, *filter(None, [spec.by])],
                )
                summed = frame.points(keys).size > frame.size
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
        return found

    def _smooth(self, spec: TermSpec, made: dict[Any, Smooth]) -> Smooth:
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


def prepare(
    formula: str | Sequence[str],
    table: Table,
    scope: Mapping[str, Any],
    settings: Settings,
    weights: Any,
    offset: Any,
    correlation: Correlation | None = None,
    is_sample: bool = False,
    knots: Mapping[str, object] | None = None,
) -> Prepared:
    """If the data are only a sample of the rows, dropped rows are left for the caller to count."""
    named = [value for value in (weights, offset) if isinstance(value, str)]
    given = list(formula) if isinstance(formula, list | tuple) else [formula]
    columns = [name for name in table.names if name not in named]
    family = settings.family
    formulas = parse_formulas(family.formulas(given), SMOOTH_NAMES, columns, family.predictor_names)  # type: ignore[arg-type]
    evaluate, parsed = Evaluator(table, Memory(), scope), formulas[0]
    specs = [
        replace(spec, predictor=place)
        for place, own in enumerate(formulas)
        for spec in read_terms(own.smooths, evaluate, settings.select)
    ]
    share_out_knots(specs, knots)
    terms = [term for own in formulas for term in own.parametric]
    if (parsed.response,) in terms or any(parsed.response in s.smooth.keys for s in specs):
        raise GeogamError(f"The response {parsed.response} is also a predictor. Remove that term.")
    weight_key = column_argument(weights, WEIGHTS, evaluate)
    offset_key = column_argument(offset, OFFSET, evaluate)
    numeric = [*chain(*(own.offsets for own in formulas)), *filter(None, [weight_key, offset_key])]
    roles, levels = _roles([parsed.response, *chain(*terms)], specs, correlation, numeric)
    variables, frame, unrepeatable = learn_variables(roles, levels, evaluate)
    system = next(iter(evaluate.memory.systems.values()), None)
    for spec in specs:
        with about(spec.label):
            spec.smooth.place_knots(variables, system)
    recipe = Recipe(
        formula if isinstance(formula, str) else list(formula),
        evaluate.memory,
        variables,
        parsed.response,
        weight_key,
        parsed.offsets,
        offset_key,
        unrepeatable,
        system,
        later_offsets=[own.offsets for own in formulas[1:]],
    )

    dropped: list[tuple[str, bool]] = []
    positions = _complete_rows(frame, evaluate, dropped)
    frame = frame if len(positions) == frame.size else frame.take(positions)
    inside = _settle_meshes(specs, frame, table, evaluate.memory.systems, dropped)
    for message, warning in [] if is_sample else dropped:
        note(message, warning)
    if not inside.all():
        frame, positions = frame.take(inside), positions[inside]
    drop_unused_levels(frame, variables, levels)
    # Copies, so that later edits to the user's data cannot reach the fit.
    frame = replace(frame, columns={k: c.copy() for k, c in frame.columns.items()})
    if family.has_classes:
        settings.family = family.for_classes(_classes(recipe, frame, family), len(formulas))
    observations = recipe.observations(frame, settings.family)
    _require_variation(observations, recipe.response)
    prefixes = ["", *(f"{name}:" for name in settings.family.predictor_names[1:])]
    for spec in specs:
        spec.label = prefixes[spec.predictor] + spec.label
    parts = [
        Parametric.build(own.intercept, own.parametric, frame, evaluate.memory) for own in formulas
    ]
    parametric = JointParametric(parts, prefixes) if len(parts) > 1 else parts[0]
    index = table.labels if len(positions) == len(table.labels) else table.labels[positions]
    _name_strays(specs, frame, index)
    recipe.inputs = Inputs.sample(evaluate.inputs(), positions)
    return Prepared(
        recipe,
        specs,
        parametric,
        observations,
        index,
        positions,
        len(table.labels),
        _sites(specs, correlation, frame, evaluate.memory.systems),
    )


def _classes(recipe: Recipe, frame: Frame, family: Family) -> list[Hashable]:
    """A response's labels, or its numbers from the family's first."""
    levels, y = recipe.variables[recipe.response].levels, frame[recipe.response]
    if levels is None:
        return list(range(family.first_class or 0, int(min(y.max(), 100)) + 1))
    if family.first_class:
        note(f"The classes of {recipe.response} are taken in the order {listing(levels, 30)}.")
    return levels.tolist()


def _roles(
    plain: list[str], specs: list[TermSpec], correlation: Correlation | None, numeric: list[str]
) -> tuple[dict[str, str], dict[str, list[Any]]]:
    """What type each expression must have, and the levels of factors whose options fix them."""
    roles = dict.fromkeys(plain, "any")
    roles |= {spec.by: "any" for spec in specs if spec.by}
    roles |= {} if correlation is None else correlation.roles()
    levels: dict[str, list[Any]] = {}
    for spec in specs:
        for key, role in zip(spec.smooth.keys, spec.smooth.roles):
            roles[key] = "number" if roles.get(key) == "number" else role
        with about(spec.label):
            levels |= spec.smooth.fixed_levels
    return roles | dict.fromkeys(numeric, "number"), levels


def _complete_rows(frame: Frame, evaluate: Evaluator, dropped: list[tuple[str, bool]]) -> Array:
    complete = frame.complete()
    if not complete.all():
        counts = {key: gaps(column).sum() for key, column in frame.columns.items()}
        where = ", ".join(f"{key.strip('`')}: {count:,}" for key, count in counts.items() if count)
        if not complete.any():
            raise GeogamError(
                f"Every row has a missing value ({where}). Drop the emptiest variable."
            )
        share = f"{(~complete).sum():,} of {frame.size:,}"
        dropped.append((f"{share} rows were dropped for missing values ({where}).", False))
        given = np.all([column.notna() for column in evaluate.inputs().values()], axis=0)
        if made := (given & ~complete).sum():
            cause = f"the formula gives NaN for them ({where})"
            dropped.append((f"{made:,} complete rows were dropped because {cause}.", True))
    return np.flatnonzero(complete)


def _settle_meshes(
    specs: list[TermSpec],
    frame: Frame,
    table: Table,
    systems: Mapping[str, str],
    dropped: list[tuple[str, bool]],
) -> Array:
    """Give every surface its mesh, and find the rows that lie in all of them."""
    made: dict[Any, Triangulation | DefaultMesh] = {}
    labels: dict[tuple[str, str, Triangulation], str] = {}
    for spec in specs:
        with about(spec.label):
            for keys, mesh in spec.smooth.settle_meshes(frame, made):
                labels.setdefault((keys[0], keys[1], mesh), spec.label)
    inside = np.ones(frame.size, dtype=bool)
    for (x, y, mesh), label in labels.items():
        outside = ~rows_inside(mesh, frame, [x, y])
        # Plain coordinates are likely to be in the CRS of a geometry column beside them.
        system = _system_of(x, systems) or (table.system if outside.all() else None)
        if crs.conflict(system, mesh.crs):
            raise GeogamError(
                f"{label}: The data's CRS is {system} but the boundary's is {mesh.crs}. Convert "
                "one with .to_crs()."
            )
        if outside.any():
            where = outside_message(mesh, frame[x], frame[y], outside.sum())
            if not (inside := inside & ~outside).any():
                raise GeogamError(f"{label}: No row lies inside the mesh. {where}")
            share = f"{label}: {outside.sum():,} of {frame.size:,}"
            dropped.append((f"{share} rows lie outside the mesh and were dropped. {where}", True))
    return inside


def _name_strays(specs: list[TermSpec], frame: Frame, index: pd.Index) -> None:
    """Warn of sites far from all the others, which are usually miscoded."""
    spatial = (leaf for spec in specs for leaf in spec.smooth.leaves if leaf.kind.spatial)
    for keys in dict.fromkeys(tuple(leaf.keys) for leaf in spatial):
        x, y = (frame[key] for key in keys)
        if x.ndim == y.ndim == 1 and len(rows := stray_sites(x, y)):
            sites = "; ".join(
                f"index {listing(index[[row]])} at ({x[row]:.7g}, {y[row]:.7g})" for row in rows[:5]
            )
            warn(
                f"{len(rows):,} stray site(s) in {' and '.join(keys)}: {sites}. The others span "
                f"{bounding_box(np.delete(x, rows), np.delete(y, rows))}. They were kept; correct "
                "or drop them if they are miscoded."
            )


def _require_variation(observations: Observations, name: str) -> None:
    y = observations.y[observations.weights > 0]
    if not len(y):
        raise GeogamError("Every weight is zero. Give some rows a positive weight.")
    if np.ptp(y) == 0 and (y[0] == 0 or np.ptp(observations.offset) == 0):
        value = "zero" if y[0] == 0 else f"{y[0]:g}"
        raise GeogamError(
            f"The response {name} is {value} in every row, so there is nothing to model. Check "
            "the data."
        )


def _sites(
    specs: list[TermSpec], correlation: Correlation | None, frame: Frame, systems: Mapping[str, str]
) -> list[str]:
    """The first pair of spatial coordinates. Notes any degrees that are treated as planar."""
    pairs = (
        [(correlation.keys, correlation.distance, True)] if correlation and correlation.keys else []
    )
    for leaf in (leaf for spec in specs for leaf in spec.smooth.leaves):
        if leaf.kind.on_sphere:
            pairs.append((leaf.keys[::-1], "great_circle", True))
        elif len(leaf.keys) == 2 and leaf.roles == ["number"] * 2:
            pairs.append((leaf.keys, leaf.options.get("distance", "planar"), leaf.kind.spatial))
    for spec in specs:
        if len(spec.smooth.parts) == len(spec.smooth.keys) == 2 and named_as_degrees(
            spec.smooth.keys, systems
        ):
            pairs.append((spec.smooth.keys, "planar", False))
    pairs = [pair for pair in pairs if all(frame[key].ndim == 1 for key in pair[0])]
    for keys, distance, _ in pairs:
        if (
            distance == "planar"
            and named_as_degrees(keys, systems)
            and could_be_degrees(*(frame[key] for key in keys))
        ):
            squeeze = np.cos(np.radians(frame[keys[1]].mean()))
            note(
                f"{' and '.join(keys)} look like degrees and were treated as planar; here a degree "
                f"east is {squeeze:.2f} of a degree north. For true distances, project them or "
                "give matern() or Matern() distance='great_circle'."
            )
    return next((keys for keys, *_ in sorted(pairs, key=lambda pair: not pair[2])), [])


def _system_of(key: str, systems: Mapping[str, str]) -> str | None:
    """The CRS of a variable such as geometry.x."""
    return systems.get(key.replace("`", "").rpartition(".")[0])


def named_as_degrees(keys: list[str], systems: Mapping[str, str]) -> bool:
    if system := _system_of(keys[0], systems):
        return crs.is_geographic(system)
    return bool(re.search("lon|lng", keys[0], re.I) and re.search("lat", keys[1], re.I))
