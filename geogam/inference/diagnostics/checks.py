"""Model checks: whether the bases are large enough, concurvity, and residual quantiles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy
from scipy import linalg

from geogam.design.terms import Term
from geogam.errors import GeogamError
from geogam.families.link_family import LinkFamily
from geogam.fitting.resolution import full_share
from geogam.formula.variables import Frame
from geogam.inference.diagnostics.residuals import (
    checking_kind,
    drawable_weights,
    plain_residuals,
    residuals,
    weighted_working_residuals,
)
from geogam.inference.hypotheses.significance import leading_directions
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, evenly_thinned

MOST_ROWS = 5000
MOST_COEFFICIENTS = 3000
_DIRECTIONS = 200


def some_rows(model: FittedModel, limit: int = MOST_ROWS) -> Array:
    """The rows of positive weight, or a seeded sample of them."""
    rows = np.flatnonzero(model.observations.weights > 0)
    return (
        rows
        if len(rows) <= limit
        else np.sort(np.random.default_rng(0).choice(rows, limit, replace=False))
    )


def _neighbour_ratio(
    model: FittedModel, term: Term, rows: Array, values: Array
) -> tuple[float, float]:
    """The variance estimated from neighbouring residuals over their plain variance, and its
    p-value.
    """
    frame = model.observations.frame.take(rows)
    by = term.basis.multiplier(frame)
    if term.basis.summed or any(
        model.recipe.variables[key].kind == "factor" for key in term.basis.keys
    ):
        return np.nan, np.nan
    points = np.column_stack(term.basis.columns(frame))
    if by is not None:  # what the term misses shows in the residuals times its multiplier
        points, values = points[by != 0], (values * by)[by != 0]
    if len(points) < 10 or not np.ptp(values):
        return np.nan, np.nan
    # Tied points must not be paired by the order of the rows, which may be sorted.
    order = np.random.default_rng(1).permutation(len(points))
    if points.shape[1] == 1:
        order = order[np.argsort(points[order, 0], kind="stable")]
        left, right = order[:-1], order[1:]
    else:
        points = points if term.basis.smooth.spatial else points / points.std(axis=0)
        nearest = order[scipy.spatial.KDTree(points[order]).query(points, 4)[1].ravel()]
        left, right = np.arange(len(points)).repeat(4), nearest
        left, right = left[left != right], right[left != right]
    shuffled = np.random.default_rng(0).permuted(np.tile(values, (400, 1)), axis=1)
    shuffled[0] = values
    ratios = ((shuffled[:, left] - shuffled[:, right]) ** 2).mean(axis=1) / 2 / values.var()
    return ratios[0], np.mean(ratios <= ratios[0])


def basis_check(model: FittedModel) -> pd.DataFrame:
    rows, found = some_rows(model), []
    if isinstance(model.estimate.family, LinkFamily):
        by_predictor = residuals(model, checking_kind(model))[None, rows]
    else:
        by_predictor = weighted_working_residuals(model)[:, rows]
    for term, edf in zip(model.terms, model.estimate.term_edf):
        own = by_predictor[term.basis.predictor]
        ratio, p_value = _neighbour_ratio(
            model, term, rows[np.isfinite(own)], own[np.isfinite(own)]
        )
        triangles = sum(len(mesh.triangles) for _, mesh in term.basis.smooth.meshes())
        full = edf / max(term.size, 1) / full_share(term)
        tight = (full > 1 and term.penalty is not None and not np.isnan(ratio)) or (
            full > 0.64 and p_value < 0.05
        )
        advice = ("raise n_triangles" if triangles else "raise k") if tight else ""
        found.append((term.size, edf, ratio, p_value, triangles or np.nan, advice))
    columns = ["size", "edf", "k_index", "p_value", "triangles", "advice"]
    return pd.DataFrame(found, [term.label for term in model.terms], columns)


def has_concurvity(model: FittedModel) -> bool:
    """Whether the model is small enough, once its large terms are cut down."""
    sizes = [min(term.size, _DIRECTIONS) for term in model.terms]
    return len(model.layout.kept) + sum(sizes) <= MOST_COEFFICIENTS


def _columns_to_compare(model: FittedModel, term: Term, frame: Frame) -> tuple[Array, Array]:
    """A term's columns and their coefficients.

    In a large model, a large term is cut down to its estimate and its least-shrunk directions.
    """
    coef = model.estimate.coef[model.coordinates.of(term)]
    if model.coordinates.size <= MOST_COEFFICIENTS or term.size <= _DIRECTIONS:
        return model.term_matrix(term, frame), coef
    directions = np.column_stack([coef, leading_directions(model, term, _DIRECTIONS - 1)])
    columns = model.uncentred_matrix(term, frame) @ directions
    columns -= term.centring_shares(frame) @ (term.centring @ directions)
    return columns, np.eye(directions.shape[1])[0]


def _is_one_large_centred_smooth(model: FittedModel) -> bool:
    """Beside only an intercept, with which it has nothing in common."""
    if len(model.terms) != 1 or len(model.layout.kept) != 1 or model.parametric.terms:
        return False
    return model.terms[0].size > MOST_COEFFICIENTS and model.terms[0].column_means is not None


def concurvity(model: FittedModel, pairwise: bool = False) -> pd.DataFrame:
    """The share of each smooth that the other terms, or each one, could reproduce: at worst, and
    as fitted.
    """
    if not has_concurvity(model):
        raise GeogamError(
            f"Concurvity is limited to {MOST_COEFFICIENTS:,} coefficients, counting at most "
            f"{_DIRECTIONS} for each smooth. Check it on fewer terms."
        )
    if not pairwise and _is_one_large_centred_smooth(model):
        return pd.DataFrame(0.0, [model.terms[0].label], ["worst", "observed"])
    frame = model.observations.frame.take(some_rows(model, 4 * MOST_ROWS)).finest
    frame = frame.take(evenly_thinned(np.arange(frame.size), 4 * MOST_ROWS))
    blocks = [model.parametric.matrix(frame)[:, model.layout.kept] @ model.layout.whitening]
    coefs = []
    for term in model.terms:
        by, (block, coef) = term.basis.multiplier(frame), _columns_to_compare(model, term, frame)
        blocks.append(block * (1 if by is None else by[:, None]))
        coefs.append(coef)
    matrix = np.hstack(blocks)
    owner = np.repeat(np.arange(len(blocks)), [b.shape[1] for b in blocks])
    # Terms of different predictors do not compete.
    sides = np.r_[
        model.layout.owners[: len(model.layout.kept)],
        *([t.basis.predictor] * len(c) for t, c in zip(model.terms, coefs)),
    ]
    gram, found = matrix.T @ matrix * (sides == sides[:, None]), {}
    labels = ["parametric", *(term.label for term in model.terms)]
    for place, coef in enumerate(coefs, 1):
        rivals = {(labels[place], labels[j]): owner == j for j in range(len(labels)) if j != place}
        for key, others in (rivals if pairwise else {labels[place]: owner != place}).items():
            found[key] = _shares(gram, owner == place, others, coef)
    index = pd.Index(list(found)).set_names(["term", "other"] if pairwise and found else None)
    return pd.DataFrame(list(found.values()), index, ["worst", "observed"]).clip(0, 1)


def _shares(gram: Array, own: Array, others: Array, coef: Array) -> tuple[float, float]:
    """The largest squared cosine between two sets of columns, and that of the fitted term."""
    (mine, to_mine), (rest, to_rest) = (
        _orthonormal(gram, np.flatnonzero(k)) for k in (own, others)
    )
    if not (len(mine) and len(rest)):
        return 0.0, 0.0
    shared = linalg.solve_triangular(to_rest, gram[np.ix_(rest, own)], trans="T")
    cosines = linalg.solve_triangular(to_mine, shared[:, mine - own.argmax()].T, trans="T")
    size = max(coef @ gram[np.ix_(own, own)] @ coef, 1e-300)
    return linalg.svdvals(cosines).max() ** 2, np.sum((shared @ coef) ** 2) / size


def _orthonormal(gram: Array, columns: Array) -> tuple[Array, Array]:
    """Independent columns among some, and the Cholesky factor of their Gram matrix."""
    if not len(columns):
        return columns, gram[:0, :0]
    scale = np.sqrt(np.maximum(np.diag(gram)[columns], 1e-300))
    upper, pivots, rank, _ = linalg.lapack.dpstrf(
        gram[np.ix_(columns, columns)] / np.outer(scale, scale), tol=1e-11
    )
    chosen = pivots[:rank] - 1
    return columns[chosen], np.triu(upper[:rank, :rank]) * scale[chosen]


def quantile_table(model: FittedModel) -> pd.DataFrame:
    """Sorted residuals against those of data simulated from the fit, with a 95% envelope."""
    rows, estimate, random = some_rows(model), model.estimate, np.random.default_rng(0)
    observed = np.sort(residuals(model, checking_kind(model))[rows])
    if estimate.family.has_likelihood and checking_kind(model) == "deviance":
        family, data, eta = estimate.family, model.observations.take(rows), model.eta[:, rows]
        sample = family.sampler_at(
            data.y, eta, drawable_weights(family, data.weights), estimate.scale
        )
        responses = (replace(data, y=sample(random)) for _ in range(100))
        drawn = [plain_residuals(family, own, eta, "deviance") for own in responses]
    else:
        spread = 1 if model.correlation else np.sqrt(estimate.scale)
        drawn = list(random.normal(0, spread, (100, len(rows))))
    lower, expected, upper = np.quantile(np.sort(drawn, axis=1), [0.025, 0.5, 0.975], axis=0)
    return pd.DataFrame(
        {"expected": expected, "observed": observed, "lower": lower, "upper": upper}
    )
