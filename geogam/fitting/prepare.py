"""Everything before the fit: read the formula, evaluate it, and choose the rows to use."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from geogam.correlated.base import INDEPENDENT, Errors
from geogam.design.blocks import Observations
from geogam.errors import GeogamError, listing
from geogam.families.abilities import HasClasses
from geogam.families.base import Family
from geogam.families.censored import Censored
from geogam.fitting.inputs import Inputs
from geogam.fitting.problem import Prepared
from geogam.fitting.reading import Origin
from geogam.fitting.recipe import (
    OFFSET,
    WEIGHTS,
    Recipe,
    column_argument,
    drop_unused_levels,
    learn_variables,
)
from geogam.fitting.settings import Settings
from geogam.fitting.site_checks import name_strays, settle_meshes, spatial_keys
from geogam.fitting.strata import with_strata_apart
from geogam.formula.evaluate import Evaluator, Memory
from geogam.formula.parametric import JointParametric, Parametric
from geogam.formula.parse import Formula, parse_formulas
from geogam.formula.variables import Frame, gaps
from geogam.specs.knots import share_out_knots
from geogam.specs.reading import SMOOTH_NAMES, read_terms
from geogam.specs.spec import TermSpec
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.notes import about, note


def prepare(
    formula: str | Sequence[str],
    table: Table,
    scope: Mapping[str, object],
    settings: Settings,
    weights: object,
    offset: object,
    errors: Errors = INDEPENDENT,
    is_sample: bool = False,
    knots: Mapping[str, object] | None = None,
    origin: Origin | None = None,
) -> Prepared:
    """If the data are only a sample of the rows, dropped rows are left for the caller to count."""
    formulas = _parsed(formula, table, scope, settings.family, weights, offset)
    evaluate = Evaluator(table, Memory(), scope)
    specs = _smooth_terms(formulas, evaluate, settings.select, knots)
    origin, systems = origin or Origin(), evaluate.memory.systems
    for leaf in (leaf for spec in specs for leaf in spec.smooth.surfaces):
        if leaf.options.get("tri") is None and leaf.options.get("boundary") is None:
            leaf.options["boundary"] = origin.boundary
    recipe, frame, levels = _learn(
        formula, formulas, specs, evaluate, weights, offset, errors, origin.is_of_cells
    )
    errors, frame = errors.placed(frame, recipe.variables)
    if origin.is_own_crs:
        systems |= origin.systems(table, [])
    if not settings.family.has_plain_response:
        _refuse_half_bounds(frame, recipe.response, table.labels)
    frame, positions = _usable_rows(frame, specs, evaluate, is_sample)
    for spec in specs:
        with about(spec.label):
            spec.smooth.settle_periods(recipe.variables, frame)
    drop_unused_levels(
        frame, recipe.variables, [*levels, *(spec.smooth.period_key for spec in specs)]
    )
    # Copies, so that later edits to the user's data cannot reach the fit.
    frame = replace(frame, columns={key: column.copy() for key, column in frame.columns.items()})

    if isinstance(settings.family, HasClasses):
        classes = _classes(recipe, frame, settings.family)
        settings.family = settings.family.for_classes(classes, len(formulas))
    index = table.labels if len(positions) == len(table.labels) else table.labels[positions]
    observations = recipe.observations(frame, settings.family, index)
    _require_variation(observations, recipe.response, origin.is_of_cells)
    if isinstance(settings.family, Censored) and not specs:
        settings.method = "ML"  # as in R's survreg

    prefixes = ["", *(f"{name}:" for name in settings.family.predictor_names[1:])]
    for spec in specs:
        spec.label = prefixes[spec.predictor] + spec.label
    parts = [
        Parametric.build(own.intercept, own.parametric, frame, evaluate.memory) for own in formulas
    ]
    name_strays(specs, frame, index)
    recipe.inputs = Inputs.sample(evaluate.inputs(), positions)
    sites = spatial_keys(specs, errors, frame, systems | origin.systems(table, []))
    systems |= origin.systems(table, sites) | systems
    origin.record(recipe, sites)
    return Prepared(
        recipe=recipe,
        specs=specs,
        parametric=JointParametric(parts, prefixes) if len(parts) > 1 else parts[0],
        observations=observations,
        index=index,
        positions=positions,
        given_rows=len(table.labels),
        errors=errors,
        sites=sites,
    )


def _parsed(
    formula: str | Sequence[str],
    table: Table,
    scope: Mapping[str, object],
    family: Family,
    weights: object,
    offset: object,
) -> list[Formula]:
    """One for each linear predictor. A `.` leaves out the columns of weights and offsets."""
    named = [value for value in (weights, offset) if isinstance(value, str)]
    columns = [name for name in table.names if name not in named]
    given = list(formula) if isinstance(formula, list | tuple) else [formula]
    texts = family.formulas(given)  # type: ignore[arg-type]  # parse_formulas checks each
    formulas = parse_formulas(texts, SMOOTH_NAMES, columns, family.predictor_names, scope)
    return [with_strata_apart(own, family, weights is not None, scope) for own in formulas]


def _smooth_terms(
    formulas: list[Formula], evaluate: Evaluator, select: bool, knots: Mapping[str, object] | None
) -> list[TermSpec]:
    """Those of all the predictors. An `id=` links terms only within one."""
    specs = [
        replace(spec, predictor=place, link=spec.link and f"{place}:{spec.link}")
        for place, own in enumerate(formulas)
        for spec in read_terms(own.smooths, evaluate, select)
    ]
    share_out_knots(specs, knots)
    return specs


def _learn(
    formula: str | Sequence[str],
    formulas: list[Formula],
    specs: list[TermSpec],
    evaluate: Evaluator,
    weights: object,
    offset: object,
    errors: Errors,
    is_of_cells: bool,
) -> tuple[Recipe, Frame, dict[str, list[Hashable]]]:
    """Evaluate every variable on every row. Also returns the levels that options have fixed."""
    response = formulas[0].response
    terms = [term for own in formulas for term in own.parametric]
    if (response,) in terms or any(response in spec.smooth.keys for spec in specs):
        raise GeogamError(f"The response {response} is also a predictor. Remove that term.")
    weight_key = column_argument(weights, WEIGHTS, evaluate)
    offset_key = column_argument(offset, OFFSET, evaluate)
    numeric = [*chain(*(own.offsets for own in formulas)), *filter(None, [weight_key, offset_key])]
    roles, levels = _roles([response, *chain(*terms), *formulas[0].strata], specs, errors, numeric)
    floored = [*formulas[0].offsets, *filter(None, [offset_key])] if is_of_cells else []
    variables, frame, unrepeatable = learn_variables(roles, levels, evaluate, floored, response)
    system = next(iter(evaluate.memory.systems.values()), None)
    for spec in specs:
        with about(spec.label):
            spec.smooth.place_knots(variables, system)
    recipe = Recipe(
        formula=formula if isinstance(formula, str) else list(formula),
        memory=evaluate.memory,
        variables=variables,
        response=response,
        weights=weight_key,
        formula_offsets=formulas[0].offsets,
        offset_argument=offset_key,
        unrepeatable=unrepeatable,
        crs=system,
        later_offsets=[own.offsets for own in formulas[1:]],
        floored=floored,
        strata=formulas[0].strata,
    )
    return recipe, frame, levels


def _usable_rows(
    frame: Frame, specs: list[TermSpec], evaluate: Evaluator, quietly: bool
) -> tuple[Frame, Array]:
    """The rows that are complete and inside every mesh, and their positions in the data."""
    dropped: list[tuple[str, bool]] = []
    positions = _complete_rows(frame, evaluate, dropped)
    frame = frame if len(positions) == frame.size else frame.take(positions)
    inside = settle_meshes(specs, frame, evaluate.table, evaluate.memory.systems, dropped)
    for message, warning in [] if quietly else dropped:
        note(message, warning)
    return (frame, positions) if inside.all() else (frame.take(inside), positions[inside])


def _refuse_half_bounds(frame: Frame, response: str, index: pd.Index) -> None:
    """Dropping such rows as incomplete would drop just the censored ones."""
    bounds = frame[response]
    if bounds.shape[1:] == (2,) and (bad := np.isnan(bounds).sum(axis=1) == 1).any():
        raise GeogamError(
            f"{response} lacks one of its two columns in {bad.sum():,} row(s), at index "
            f"{listing(index[bad])}. Give an open bound as -Inf or Inf, or write Surv(lower, "
            "upper, type='interval2'). For a row that is missing, leave out both."
        )


def _classes(recipe: Recipe, frame: Frame, family: HasClasses) -> list[Hashable]:
    """A response's labels, or its numbers from the family's first."""
    levels, y = recipe.variables[recipe.response].levels, frame[recipe.response]
    if levels is None:
        return list(range(family.first_number, int(min(y.max(), 100)) + 1))
    if family.is_ordered:
        is_alphabetical = levels.inferred_type == "string" and levels.is_monotonic_increasing
        is_guessed = is_alphabetical and not recipe.variables[recipe.response].ordered
        note(
            f"The classes of {recipe.response} are taken in the order {listing(levels, 30)}."
            + " To choose it, use an ordered categorical or ordered(y, c(...))." * is_guessed,
            warning=is_guessed,
        )
    return levels.tolist()


def _roles(
    plain: list[str], specs: list[TermSpec], errors: Errors, numeric: list[str]
) -> tuple[dict[str, str], dict[str, list[Hashable]]]:
    """What type each expression must have, and the levels of factors whose options fix them."""
    roles = dict.fromkeys(plain, "any")
    roles |= {spec.by: "any" for spec in specs if spec.by}
    roles |= errors.roles()
    levels: dict[str, list[Hashable]] = {}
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


def _require_variation(observations: Observations, name: str, is_of_cells: bool) -> None:
    y = observations.y[observations.weights > 0]
    if not len(y):
        raise GeogamError("Every weight is zero. Give some rows a positive weight.")
    if (
        y.dtype.names is None
        and np.ptp(y) == 0
        and (y[0] == 0 or not (is_of_cells or np.ptp(observations.offset)))
    ):
        value = "zero" if y[0] == 0 else f"{y[0]:g}"
        raise GeogamError(
            f"The response {name} is {value} in every row, so there is nothing to model. Check "
            "the data."
        )
