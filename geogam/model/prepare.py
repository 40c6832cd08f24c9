"""Everything before the fit: read the formula, evaluate it, and choose the rows to use."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from geogam.arrays import Array
from geogam.design.blocks import Observations
from geogam.design.layout import Basis
from geogam.design.specs import SMOOTH_NAMES, SmoothSpec, TermSpec, read_terms
from geogam.errors import GeogamError, about, listing, note, number_between, one_of, warn
from geogam.families import NegBin, as_family
from geogam.families.base import Family
from geogam.formula.evaluate import Evaluator, Memory
from geogam.formula.parametric import Parametric
from geogam.formula.parse import Formula, parse_formula
from geogam.formula.variables import Frame, gaps
from geogam.mesh.sites import bounding_box, could_be_degrees, stray_sites
from geogam.mesh.triangulation import Triangulation
from geogam.model.correlation import Matern
from geogam.model.recipe import (
    OFFSET,
    WEIGHTS,
    Recipe,
    column_argument,
    drop_unused_levels,
    learn_variables,
)
from geogam.smooths.base import Smooth
from geogam.smooths.meshing import DefaultMesh, outside_message
from geogam.storage import stored
from geogam.tables import crs
from geogam.tables.table import Table


@stored("settings")
@dataclass
class Settings:
    family: Family
    method: str
    select: bool
    gamma: float

    @classmethod
    def checked(cls, family: Any, method: Any, select: Any, gamma: Any) -> Settings:
        family, method = as_family(family), str(method).upper()
        method = one_of(
            "method", "GCV" if method in ("GCV.CP", "UBRE") else method, ("REML", "ML", "GCV")
        )
        if method == "GCV" and family.shape is not None and not isinstance(family, NegBin):
            raise GeogamError(
                f"GCV cannot estimate the {family.name} family's parameter. Use method='REML', or "
                "give the parameter."
            )
        return cls(
            family,
            method,
            bool(one_of("select", select, (True, False))),
            number_between("gamma", gamma, 0),
        )


@dataclass
class Prepared:
    recipe: Recipe
    specs: list[TermSpec]
    parametric: Parametric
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
                smooth = spec.smooth.build(frame, made)
                for level, suffix in self._levels(spec):
                    label = spec.label + suffix
                    taken = sum(
                        re.fullmatch(re.escape(label) + r"(\.\d+)?", other) is not None
                        for *_, other in found
                    )
                    found.append(
                        (
                            Basis(smooth, spec.smooth.keys, spec.by, level),
                            spec,
                            label + f".{taken}" * (taken > 0),
                        )
                    )
        return found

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
            if self.observations.frame[spec.by].ndim > 1:
                raise GeogamError(f"{name} must be a single column.")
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
    formula: str,
    table: Table,
    scope: Mapping[str, Any],
    settings: Settings,
    weights: Any,
    offset: Any,
    correlation: Matern | None = None,
    is_sample: bool = False,
) -> Prepared:
    """If the data are only a sample of the rows, dropped rows are left for the caller to count."""
    named = [value for value in (weights, offset) if isinstance(value, str)]
    parsed = parse_formula(formula, SMOOTH_NAMES, [n for n in table.names if n not in named])
    evaluate = Evaluator(table, Memory(), scope)
    specs = read_terms(parsed.smooths, evaluate, settings.select)
    if not (specs or parsed.parametric or parsed.intercept):
        raise GeogamError(f"{formula!r} has no terms. Keep at least the intercept.")
    if (parsed.response,) in parsed.parametric or any(
        parsed.response in s.smooth.keys for s in specs
    ):
        raise GeogamError(f"The response {parsed.response} is also a predictor. Remove that term.")
    weight_key = column_argument(weights, WEIGHTS, evaluate)
    offset_key = column_argument(offset, OFFSET, evaluate)
    numeric = [*parsed.offsets, *filter(None, [weight_key, offset_key])]
    roles, levels = _roles(parsed, specs, correlation, numeric)
    variables, frame, unrepeatable = learn_variables(roles, levels, evaluate)
    system = next(iter(evaluate.memory.systems.values()), None)
    for spec in specs:
        with about(spec.label):
            spec.smooth.place_knots(variables, system)
    recipe = Recipe(
        formula,
        evaluate.memory,
        variables,
        parsed.response,
        weight_key,
        parsed.offsets,
        offset_key,
        unrepeatable,
        system,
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
    observations = recipe.observations(frame, settings.family)
    _require_variation(observations, recipe.response)
    parametric = Parametric.build(parsed.intercept, parsed.parametric, frame, evaluate.memory)
    index = table.labels if len(positions) == len(table.labels) else table.labels[positions]
    _name_strays(specs, frame, index)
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


def _roles(
    parsed: Formula, specs: list[TermSpec], correlation: Matern | None, numeric: list[str]
) -> tuple[dict[str, str], dict[str, list[Any]]]:
    """What type each expression must have, and the levels of factors whose options fix them."""
    roles = dict.fromkeys([parsed.response, *chain(*parsed.parametric)], "any")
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
        outside = ~mesh.contains(frame[x], frame[y])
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
    specs: list[TermSpec], correlation: Matern | None, frame: Frame, systems: Mapping[str, str]
) -> list[str]:
    """The first pair of spatial coordinates. Notes any degrees that are treated as planar."""
    pairs = [] if correlation is None else [(correlation.keys, correlation.distance, True)]
    for leaf in (leaf for spec in specs for leaf in spec.smooth.leaves):
        if len(leaf.keys) == 2 and leaf.roles == ["number"] * 2:
            pairs.append((leaf.keys, leaf.options.get("distance", "planar"), leaf.kind.spatial))
    for spec in specs:
        if len(spec.smooth.parts) == len(spec.smooth.keys) == 2 and _named_as_degrees(
            spec.smooth.keys, systems
        ):
            pairs.append((spec.smooth.keys, "planar", False))
    for keys, distance, _ in pairs:
        if (
            distance == "planar"
            and _named_as_degrees(keys, systems)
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


def _named_as_degrees(keys: list[str], systems: Mapping[str, str]) -> bool:
    if system := _system_of(keys[0], systems):
        return crs.is_geographic(system)
    return bool(re.search("lon|lng", keys[0], re.I) and re.search("lat", keys[1], re.I))
