"""Wald tests of parametric coefficients, and Wood's (2013a) test that a smooth is zero."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import scipy
from scipy import linalg

from geogam.design.terms import Term
from geogam.inference.hypotheses.quadratic_forms import upper_tail
from geogam.inference.hypotheses.random_effects import variance_component_test
from geogam.inference.uncertainty.confounding import (
    AMPLE_DF,
    group_df,
    shifts_from_surfaces,
    smoothing_shifts,
)
from geogam.model.posterior import bayesian_covariance
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array

_EXACT_SIZE = 2000
_LARGEST_RANK = 500
_PROBES = 50


def parametric_table(model: FittedModel) -> pd.DataFrame:
    mapping, estimate = model.parametric_map[model.shown], model.estimate
    coef = mapping @ estimate.coef
    se = np.sqrt(np.einsum("ij,ij->i", bayesian_covariance(model).times(mapping.T).T, mapping))
    below = (
        partial(scipy.special.stdtr, model.residual_df)
        if estimate.scale_estimated
        else scipy.special.ndtr
    )
    columns = {
        "estimate": coef,
        "se": se,
        "statistic": coef / se,
        "p_value": 2 * below(-np.abs(coef / se)),
    }
    return pd.DataFrame(columns, model.parametric_names)


def term_table(model: FittedModel) -> pd.DataFrame:
    """One test a term: b′V⁻¹b for a parametric one, over its df if the scale is estimated."""
    estimate, kept, rows = model.estimate, model.layout.kept, {}
    for label, columns in model.parametric.slices.items():
        mapping = model.parametric_map[(kept >= columns.start) & (kept < columns.stop)]
        df, statistic, p_value = len(mapping), np.nan, np.nan
        if df:
            covariance = mapping @ bayesian_covariance(model).times(mapping.T)
            sizes = np.sqrt(np.diag(covariance))
            scores = mapping @ estimate.coef / sizes
            statistic = scores @ np.linalg.solve(covariance / np.outer(sizes, sizes), scores)
            p_value = upper_tail(
                statistic, 1, df, model.residual_df if estimate.scale_estimated else None
            )
        rows[label] = df, df, statistic / (max(df, 1) if estimate.scale_estimated else 1), p_value
    smooths = smooth_table(model)
    parametric = pd.DataFrame(list(rows.values()), list(rows), smooths.columns, dtype=float)
    return pd.concat([parametric, smooths])


def smooth_table(model: FittedModel) -> pd.DataFrame:
    """`statistic` is chi-squared, or F where the scale is estimated."""
    rows = []
    for term, edf, rank in zip(model.terms, model.estimate.term_edf, model.reference_df):
        if term.size == 0:
            statistic, rank, p_value = np.nan, 0, np.nan
        elif not (term.n_random_null or term.unpenalised.any()):
            statistic, rank, p_value = variance_component_test(model, term)
        elif term.n_random_null or (term.size > _EXACT_SIZE and rank > _LARGEST_RANK):
            statistic, rank, p_value = _moment_matched(model, term)
        else:
            statistic, rank, p_value = _wald(model, term, rank)
        rows.append(
            (
                edf,
                rank,
                statistic / max(rank, 1e-8) if model.estimate.scale_estimated else statistic,
                p_value,
            )
        )
    labels = [term.label for term in model.terms]
    return pd.DataFrame(rows, labels, ["edf", "ref_df", "statistic", "p_value"], dtype=float)


def _root(gram: Array) -> Array:
    """R with R'R = `gram` and as many rows as its rank."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    upper, pivots, rank, _ = linalg.lapack.dpstrf(gram / np.outer(scale, scale), tol=1e-13)
    return np.triu(upper[:rank])[:, np.argsort(pivots)] * scale


def _orthonormal(block: Array) -> Array:
    """The same span. Cholesky's factor is far quicker for long columns, unless they are nearly
    dependent.
    """
    with suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(block.T @ block)
        if np.linalg.cond(lower) < 1e6:
            return block @ np.linalg.inv(lower).T
    return linalg.qr(block, mode="economic", check_finite=False)[0]


def leading_directions(model: FittedModel, term: Term, count: int) -> Array:
    """About `count` of a large term's least-shrunk directions, by subspace iteration.

    They are orthonormal over the data.
    """
    block = np.random.default_rng(0).standard_normal((term.size, min(term.size, count)))
    for _ in range(3):
        image = model.term_gram_times(term, block)
        block = model.covariance.times_within(model.numbers(term), image)
        block = _orthonormal(block)
    values, vectors = linalg.eigh(block.T @ model.term_gram_times(term, block))
    kept = values > 1e-13 * values[-1]
    return block @ (vectors[:, kept] / np.sqrt(values[kept]))


def _standardised_axes(covariance: Array, count: int) -> Array:
    """The leading eigenvectors, in order, each scaled to give a score of variance one."""
    size = len(covariance)
    values, vectors = linalg.eigh(covariance, subset_by_index=[size - count, size - 1])
    return (vectors / np.sqrt(np.maximum(values, 1e-300)))[:, ::-1]


def _wald(model: FittedModel, term: Term, rank: float) -> tuple[float, float, float]:
    """f' V_f^(r-) f, with a pseudo-inverse of fractional rank r.

    Beside a surface under tension or a random effect, it allows for `confounding` with them.
    """
    estimate, own = model.estimate, model.numbers(term)
    if term.size <= _EXACT_SIZE:
        root = _root(model.term_gram_times(term, np.eye(term.size)))
    else:
        root = model.term_gram_times(term, leading_directions(model, term, int(1.3 * rank) + 40)).T
    rank = min(rank, len(root))
    if not len(root):
        return np.nan, 0, np.nan
    whole, part = int(rank + 1e-7), max(rank - int(rank + 1e-7), 0)
    count = min(max(whole + (part > 1e-7), 1), len(root))
    covariance = root @ model.covariance.times_within(own, root.T)
    shifts = root @ shifts_from_surfaces(model, term)[own]
    covariance += shifts @ shifts.T
    axes = _standardised_axes(covariance, count)
    residual_df = model.residual_df if estimate.scale_estimated else None
    groups = group_df(model, term, root.T @ axes)
    if groups < min(AMPLE_DF, model.residual_df):
        # So few groups determine the smoothing parameters loosely too (Kackar and Harville 1984).
        shifts = root @ smoothing_shifts(model, model.terms)[own]
        axes, residual_df = _standardised_axes(covariance + shifts @ shifts.T, count), groups
    scores = root @ estimate.coef[own] @ axes
    if count == whole or whole == 0:
        return scores @ scores, rank, upper_tail(scores @ scores, 1, count, residual_df)
    # The last two directions are blended. Their relative sign is arbitrary, so both are averaged.
    base = scores[:-1] @ scores[:-1] + part * scores[-1] ** 2
    blend = np.sqrt(2 * part * (1 - part)) * scores[-2] * scores[-1]
    larger = (part + 1 + np.sqrt(1 - part**2)) / 2
    weights, df = [1, larger, part + 1 - larger], [whole - 1, 1, 1]
    return (
        base,
        rank,
        float(
            np.mean([upper_tail(base + sign * blend, weights, df, residual_df) for sign in (1, -1)])
        ),
    )


def _moment_matched(model: FittedModel, term: Term) -> tuple[float, float, float]:
    """f'Wf against the scaled chi-squared law that has its null mean and variance.

    This is for terms too large to decompose, and for those under tension: Wald's test has
    almost no power when most of a term's directions are heavily shrunk.
    """
    estimate, own = model.estimate, model.numbers(term)
    traces = _null_traces(model, term)
    df, coef = traces[0] ** 2 / traces[1], estimate.coef[own, None]
    statistic = float(np.vdot(coef, model.term_gram_times(term, coef))) * traces[0] / traces[1]
    residual_df = model.residual_df if estimate.scale_estimated else None
    return statistic, df, upper_tail(statistic, 1, df, residual_df)


def _null_traces(model: FittedModel, term: Term) -> tuple[float, float]:
    """tr(G C) and tr(G C G C), for the term's X'WX and sampling covariance C.

    For a large term they are estimated from random probes, to within about 3%.
    """
    own, sampling = model.numbers(term), model.sampling_covariance
    if model.coordinates.size <= _EXACT_SIZE:
        product = model.term_gram_times(term, sampling.block(own, own))
        return float(np.trace(product)), float(np.vdot(product, product.T))
    random, sums, count = np.random.default_rng(0), np.zeros(2), 0
    while not count or (sums[0] ** 2 < 2000 * sums[1] and count < 1000):
        probes = random.choice([-1.0, 1.0], (term.size, _PROBES))
        both = sampling.times_within(own, np.hstack([probes, model.term_gram_times(term, probes)]))
        images, turned = model.term_gram_times(term, both[:, :_PROBES]), both[:, _PROBES:]
        sums, count = sums + [np.vdot(probes, images), np.vdot(turned, images)], count + _PROBES
    return sums[0] / count, sums[1] / count
