"""A model's sites: which lie in its meshes, which look miscoded, and whether they are degrees."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from geogam.correlated.base import Errors
from geogam.errors import GeogamError, listing
from geogam.formula.variables import Frame
from geogam.mesh.sites import bounding_box, could_be_degrees, stray_sites
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.meshing import DefaultMesh, outside_message, rows_inside
from geogam.specs.spec import TermSpec, system_of_pair
from geogam.tables import crs
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.notes import about, note, warn

_MOST_DISTORTION = 1.5
"""A degree north over a degree east, which is that at 48°. Up to it, little accuracy is lost."""


def settle_meshes(
    specs: list[TermSpec],
    frame: Frame,
    table: Table,
    systems: Mapping[str, str],
    dropped: list[tuple[str, bool]],
) -> Array:
    """Give every surface its mesh, and find the rows that lie in all of them."""
    made: dict[Hashable, Triangulation | DefaultMesh] = {}
    labels: dict[tuple[str, str, Triangulation], str] = {}
    for spec in specs:
        with about(spec.label):
            for keys, mesh in spec.smooth.settle_meshes(frame, systems, made):
                labels.setdefault((keys[0], keys[1], mesh), spec.label)
    inside = np.ones(frame.size, dtype=bool)
    for (x, y, mesh), label in labels.items():
        outside = ~rows_inside(mesh, frame, [x, y])
        # Plain coordinates are likely to be in the CRS of a geometry column beside them.
        system = system_of_pair([x, y], systems) or (table.system if outside.all() else None)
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


def name_strays(specs: list[TermSpec], frame: Frame, index: pd.Index) -> None:
    """Warn of sites far from all the others, which are usually miscoded."""
    spatial = (leaf for spec in specs for leaf in spec.smooth.leaves if leaf.kind.spatial)
    for keys, chart in dict.fromkeys((tuple(leaf.keys), leaf.chart) for leaf in spatial):
        x, y = (frame[key] for key in keys)
        if x.ndim == y.ndim == 1 and len(rows := stray_sites(*chart.flattened(x, y))):
            sites = "; ".join(
                f"index {listing(index[[row]])} at ({x[row]:.7g}, {y[row]:.7g})" for row in rows[:5]
            )
            warn(
                f"{len(rows):,} stray site(s) in {' and '.join(keys)}: {sites}. The others span "
                f"{bounding_box(np.delete(x, rows), np.delete(y, rows))}. They were kept; correct "
                "or drop them if they are miscoded."
            )


class _Pair(NamedTuple):
    """Two variables that may be coordinates."""

    keys: list[str]
    is_spatial: bool
    """Whether their term is one for places."""
    is_planar: bool
    """Whether they are taken as planar without the user having said so."""
    is_isotropic: bool = True


def _pairs(specs: list[TermSpec], errors: Errors, systems: Mapping[str, str]) -> Iterator[_Pair]:
    if errors.keys:
        yield _Pair(errors.keys, True, errors.distance == "planar")
    for leaf in (leaf for spec in specs for leaf in spec.smooth.leaves):
        if leaf.kind.on_sphere:
            yield _Pair(leaf.keys[::-1], True, False)
        elif len(leaf.keys) == 2 and leaf.roles == ["number"] * 2:
            is_planar = leaf.options.get("distance", leaf.chart.distance) == "planar"
            is_isotropic = not (leaf.options.get("anisotropy") or leaf.kind.random)
            yield _Pair(
                leaf.keys, leaf.kind.spatial, is_planar and leaf.degrees is None, is_isotropic
            )
    for smooth in (spec.smooth for spec in specs):
        if len(smooth.parts) == len(smooth.keys) == 2 and named_as_degrees(smooth.keys, systems):
            yield _Pair(smooth.keys, False, True, False)


def spatial_keys(
    specs: list[TermSpec], errors: Errors, frame: Frame, systems: Mapping[str, str]
) -> list[str]:
    """The first pair of spatial coordinates. Remarks on any degrees that are treated as planar."""
    pairs = [
        pair
        for pair in _pairs(specs, errors, systems)
        if all(frame[key].ndim == 1 for key in pair.keys)
    ]
    for pair in pairs:
        for keys in (pair.keys, pair.keys[::-1]) if pair.is_planar else ():
            if named_as_degrees(keys, systems) and could_be_degrees(*(frame[key] for key in keys)):
                _remark_on_degrees(keys, frame[keys[1]], pair.is_isotropic)
    return next((pair.keys for pair in sorted(pairs, key=lambda pair: not pair.is_spatial)), [])


def _remark_on_degrees(keys: list[str], latitudes: Array, is_isotropic: bool) -> None:
    squeeze = np.cos(np.radians(np.abs(latitudes).mean()))
    note(
        f"{' and '.join(keys)} look like degrees and were treated as planar; here a degree east is "
        f"{squeeze:.2f} of a degree north. For true distances, give a surface on a mesh "
        "degrees=True, give matern() or Matern() distance='great_circle', or project them.",
        warning=is_isotropic and squeeze < 1 / _MOST_DISTORTION,
    )


def named_as_degrees(keys: list[str], systems: Mapping[str, str]) -> bool:
    if system := system_of_pair(keys, systems):
        return crs.is_geographic(system)
    return bool(re.search("lon|lng", keys[0], re.I) and re.search("lat", keys[1], re.I))
