"""Check that the parts of a loaded model belong together.

Each record's fields have had their types checked. This compares records with one another, so that a
damaged file is refused as it is opened, and not by whichever later call trips over it.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from geogam.design.terms import Term
from geogam.families.point_process import PointProcess
from geogam.formula.variables import Frame, Variable
from geogam.mesh.triangulation import require_whole as require_whole_mesh
from geogam.model.moments import moments
from geogam.model.state import FittedModel
from geogam.utils.arrays import evenly_thinned


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def require_whole(model: FittedModel) -> None:
    """Raise an error, of any kind, unless the model can be used."""
    model.require_plain()
    _check_rows(model)
    _check_cells(model)
    _check_family(model)
    for term in model.terms:
        _check_term(model, term)
    _check_estimates(model)
    _try_some_rows(model)


def _check_columns(frame: Frame, variables: dict[str, Variable]) -> None:
    for key, column in frame.columns.items():
        _require(len(column) == frame.size, "its columns differ in length")
        if variable := variables.get(key):
            is_factor = isinstance(column, pd.Categorical)
            _require(is_factor == (variable.levels is not None), f"{key} is of two kinds")
            _require(is_factor == (variable.kind == "factor"), f"{key} is of two kinds")
            if variable.levels is not None:
                _require(len(column.categories) == len(variable.levels), f"{key} has other levels")


def _check_rows(model: FittedModel) -> None:
    rows, recipe, inputs = model.observations, model.recipe, model.recipe.inputs
    sizes = {len(rows.y), len(model.index), len(model.positions), rows.frame.size}
    _require(len(sizes) == 1, "its columns differ in length")
    _require((rows.weights >= 0).all() and rows.weights.any(), "its weights are not positive")
    _require(0 <= model.positions.min() <= model.positions.max() < model.given_rows, "rows stray")
    _check_columns(rows.frame, recipe.variables)
    for part in model.parametric.parts:
        _check_columns(part.example, recipe.variables)
        _require(part.example.size == 1, "its example is not one row")
    needed = {
        recipe.response,
        *filter(None, [recipe.weights]),
        *recipe.offsets,
        *(key for keys in recipe.later_offsets for key in keys),
        *model.parametric.example.columns,
        *recipe.strata,
        *model.sites,
        *model.errors.roles(),
        *(key for term in model.terms for key in [*term.basis.keys, term.basis.by] if key),
    }
    _require(needed <= recipe.variables.keys() & rows.frame.columns.keys(), "it lacks a variable")
    _require(not any(recipe.variables[key].levels is not None for key in model.sites), "bad sites")
    if inputs is not None:
        _check_columns(inputs.frame, inputs.variables)
        _require(inputs.variables.keys() == inputs.frame.columns.keys(), "it lacks an input")
        _require(len(rows.y[inputs.rows]) == inputs.frame.size, "its inputs are of other rows")


def _check_cells(model: FittedModel) -> None:
    frame, membership, pattern = model.observations.frame, model.recipe.membership, model.pattern
    fault, areas = "its cells do not fit it", frame.as_areas
    _require((areas is None) == (membership is None), fault)
    if areas is not None and membership is not None:
        count = areas.cells.size
        _check_columns(areas.cells, model.recipe.variables)
        _check_columns(membership.regions.frame, membership.regions.variables)
        _require(areas.cells.columns.keys() == frame.columns.keys(), fault)
        _require(len(areas.owners) == len(areas.shares) == len(membership.labels) == count, fault)
        _require(np.array_equal(np.sort(membership.order), np.arange(count)), fault)
    _require((pattern is None) != isinstance(model.estimate.family, PointProcess), fault)
    if pattern is not None:
        _require(
            len(pattern.boxes) == frame.size > pattern.rows.max() and pattern.window.area, fault
        )
        _require(len(pattern.labels) == len(pattern.rows) and model.index.nlevels > 1, fault)


def _check_family(model: FittedModel) -> None:
    family, recipe = model.estimate.family, model.recipe
    counts = {
        family.predictors,
        model.layout.predictors,
        len(model.parametric.parts),
        len(model.observations.offset),
        1 + len(recipe.later_offsets),
        len(family.constant_predictor(1.0)),
    }
    _require(len(counts) == 1, "its numbers of linear predictors differ")
    _require(model.observations.y.dtype.names == family.fields, "its response is not its family's")
    _require(type(family) is type(model.settings.family), "it has two families")
    texts = [recipe.formula] if isinstance(recipe.formula, str) else recipe.formula
    _require(texts and all("~" in text for text in texts), "its formula is not one")
    _require(model.estimate.scale_estimated == (not family.known_scale), "its scale is not its own")


def _check_term(model: FittedModel, term: Term) -> None:
    basis, fault = term.basis, f"the parts of {term.label} do not fit together"
    _require(len(term.names) == len(basis.keys) > 0 and len(term.null_space) == basis.width, fault)
    _require(term.n_duplicated <= term.n_random_null <= term.null_space.shape[1], fault)
    _require(len(term.roles) == len(term.sp) and basis.predictor < model.layout.predictors, fault)
    _require((term.column_means is None) == (term.mean_direction is None), fault)
    directions = term.mean_directions(len(model.layout.kept))
    _require(term.centring.shape == (directions.shape[1], term.size), fault)
    levels = None if basis.by is None else model.recipe.variables[basis.by].levels
    _require(basis.level is None if levels is None else basis.level in range(len(levels)), fault)
    for _, mesh in basis.smooth.meshes():
        require_whole_mesh(mesh)


def _check_estimates(model: FittedModel) -> None:
    estimate, coordinates, fault = model.estimate, model.coordinates, "its estimates do not fit it"
    _require([term.basis for term in model.terms] == model.layout.bases, fault)
    _require(len(estimate.coef) == coordinates.size, fault)
    _require(len(estimate.rho) == len(coordinates.roles), fault)
    _require(len(estimate.term_edf) == len(model.terms), fault)
    _require(estimate.coef_slopes.shape[1] == estimate.free.sum() <= len(estimate.hessian), fault)
    _require(len(estimate.hessian) <= estimate.free.sum() + len(estimate.family.shapes), fault)
    _require((estimate.covariance is None) != isinstance(estimate.gram, np.ndarray), fault)
    is_sound = np.isfinite([estimate.scale, estimate.edf]).all() and estimate.scale > 0
    _require(is_sound or not estimate.converged, fault)
    used = np.count_nonzero(model.observations.weights)
    _require(estimate.count >= used if model.sampled else estimate.count == used, fault)
    relations = model.layout.parametric_relations
    _require(relations is None or relations.shape[1] == len(model.parametric.names), fault)
    _require(all(len(own) == model.layout.width for own in model.layout.smooth_relations), fault)
    _require(sum(penalty.count for _, penalty in coordinates.penalties) == len(estimate.rho), fault)
    for own, penalty in coordinates.penalties:
        _require(penalty.diagonals().shape == (penalty.count, own.stop - own.start), fault)


def _try_some_rows(model: FittedModel) -> None:
    """Evaluating the model brings out whatever does not fit within a smooth or a family."""
    rows = model.observations.take(evenly_thinned(np.arange(len(model.index)), 20))
    eta = moments(model.coordinates, rows.frame, model.estimate.coef)[0] + rows.offset
    model.estimate.family.loss_at(rows.y, eta)
    model.estimate.family.description()
    for term in model.terms:
        term.basis.smooth.polygons()
        term.hyperparameters(np.zeros(len(term.sp)), 1.0)
