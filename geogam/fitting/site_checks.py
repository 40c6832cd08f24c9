"""A model's sites: which lie in its meshes, which look miscoded, and whether they are degrees."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from geogam.correlated.base import Errors
from geogam.errors import GeogamError, listing
from geogam.formula.variables import Frame
from geogam.mesh.sites import bounding_box, could_be_degrees, stray_sites
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.meshing import DefaultMesh, outside_message, rows_inside
from geogam.specs.spec import TermSpec
from geogam.tables import crs
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.notes import about, note, warn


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


def name_strays(specs: list[TermSpec], frame: Frame, index: pd.Index) -> None:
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


def spatial_keys(
    specs: list[TermSpec], errors: Errors, frame: Frame, systems: Mapping[str, str]
) -> list[str]:
    """The first pair of spatial coordinates. Notes any degrees that are treated as planar."""
    pairs = [(errors.keys, errors.distance, True)] if errors.keys else []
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
