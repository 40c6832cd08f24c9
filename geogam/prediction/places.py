"""Which of a model's inputs are coordinates, as far as can be told."""

from __future__ import annotations

from geogam.fitting.inputs import Inputs
from geogam.mesh.charts import FLAT
from geogam.model.state import FittedModel
from geogam.rasters.places import AXIS_WORDS, Place
from geogam.tables.coordinates import named_order, usual_pairs
from geogam.tables.crs import LONGITUDE_LATITUDE


def places_of(model: FittedModel) -> list[Place]:
    """Those of its spatial term, any points, those that were placed on a grid, and any two inputs
    that have the usual names.
    """
    recipe, inputs = model.recipe, model.inputs
    responses = model.columns_behind([recipe.response])
    names = [name for name in inputs.variables if name not in responses]
    found = [
        _sites(model),
        *([name] for name in names if inputs.variables[name].kind == "points"),
        recipe.located_by,
    ]
    if not any(found):
        found = usual_pairs([name for name in names if name.casefold() in AXIS_WORDS])
    places = [Place.named(own) for own in found if own]
    return list({place.names: _described(model, inputs, place) for place in places}.values())


def _sites(model: FittedModel) -> list[str]:
    """The inputs behind `model.sites`, unless those are just two variables that share a smooth."""
    behind = [model.columns_behind([key]) for key in model.sites]
    if not behind or any(len(own) != 1 for own in behind):
        return []
    names = list(dict.fromkeys(own[0] for own in behind))
    is_spatial = any(
        (term.basis.smooth.spatial or term.basis.smooth.on_sphere)
        and set(model.sites) <= set(term.basis.keys)
        for term in model.terms
    )
    is_spatial |= model.errors.keys == model.sites or model.mesh_over(model.sites) is not None
    is_pair = len(names) == 2 and (is_spatial or named_order(names) is not None)
    return names if is_pair and set(names) <= set(model.inputs.variables) else []


def _described(model: FittedModel, inputs: Inputs, place: Place) -> Place:
    system, mesh = model.recipe.memory.systems.get(place.names[0]), model.mesh_over(place.names)
    if mesh is not None:
        system = system or mesh.crs or (None if model.chart is FLAT else LONGITUDE_LATITUDE)
    place = Place(place.names, system or (model.recipe.crs if len(place.names) == 1 else None))
    if not set(place.names) <= set(inputs.variables):
        return place
    columns = [inputs.frame[name] for name in place.names]
    return place.seen_at(*(columns if len(columns) == 2 else columns[0].T))
