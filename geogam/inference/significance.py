"""Wald tests of parametric coefficients, and Wood's (2013a, b) tests that a smooth is zero."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import linalg, stats

from geogam.arrays import Array, covariance_root, dense
from geogam.design.terms import Term
from geogam.inference.quadratic_forms import upper_tail
from geogam.model.fitted import FittedModel

_EXACT_SIZE = 2000
_LARGEST_RANK = 500


def parametric_table(model: FittedModel) -> pd.DataFrame:
    mapping, estimate = model.parametric_map, model.estimate
    coef = mapping @ estimate.coef
    se = np.sqrt(np.einsum("ij,ij->i", mapping @ estimate.covariance, mapping))
    law = stats.t(model.residual_df) if estimate.scale_estimated else stats.norm
    columns = {
        "estimate": coef,
        "se": se,
        "statistic": coef / se,
        "p_value": 2 * law.sf(np.abs(coef / se)),
    }
    return pd.DataFrame(columns, model.parametric_names)


def reference_df(model: FittedModel) -> Array:
    """Each term's share of tr(2F - F²), where F = I - V S maps unpenalised to penalised fits."""
    estimate = model.estimate
    shrinkage = model.penalty.times(estimate.covariance)
    shrinkage /= estimate.scale
    squares = np.einsum("ij,ji->i", shrinkage, shrinkage)
    return np.array(
        [own.stop - own.start - squares[own].sum() for own in model.coordinates.columns]
    )


def smooth_table(model: FittedModel, ref_df: Array) -> pd.DataFrame:
    """`statistic` is chi-squared, or F where the scale is estimated."""
    rows = []
    for term, edf, rank in zip(model.terms, model.estimate.term_edf, ref_df):
        if term.size == 0:
            statistic, rank, p_value = np.nan, 0, np.nan
        elif term.size > _EXACT_SIZE and rank > _LARGEST_RANK:
            statistic, rank, p_value = _moment_matched(model, term)
        elif term.unpenalised.any() or model.coordinates.size > _EXACT_SIZE:
            statistic, rank, p_value = _wald(model, term, rank)
        else:
            statistic, rank, p_value = _variance_component(model, term)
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


def _leading_root(gram: Array, covariance: Array, count: int) -> Array:
    """`_root` within the span of the term's least-shrunk directions, by subspace iteration."""
    block = np.random.default_rng(0).standard_normal(
        (len(gram), min(len(gram), int(1.3 * count) + 40))
    )
    for _ in range(3):
        block = linalg.qr(covariance @ (gram @ block), mode="economic")[0]
    image = gram @ block
    values, vectors = linalg.eigh(block.T @ image)
    kept = values > 1e-13 * values[-1]
    return (image @ (vectors[:, kept] / np.sqrt(values[kept]))).T


def _wald(model: FittedModel, term: Term, rank: float) -> tuple[float, float, float]:
    """f' V_f^(r-) f, with a pseudo-inverse of fractional rank r."""
    estimate, own = model.estimate, model.coordinates.of(term)
    gram, covariance = model.term_gram(term), estimate.covariance[own, own]
    root = _root(gram) if term.size <= _EXACT_SIZE else _leading_root(gram, covariance, int(rank))
    rank = min(rank, len(root))
    if not len(root):
        return np.nan, 0, np.nan
    whole, part = int(rank + 1e-7), max(rank - int(rank + 1e-7), 0)
    count = min(max(whole + (part > 1e-7), 1), len(root))
    values, vectors = linalg.eigh(
        root @ covariance @ root.T, subset_by_index=[len(root) - count, len(root) - 1]
    )
    scores = (root @ estimate.coef[own] @ vectors / np.sqrt(np.maximum(values, 1e-300)))[::-1]
    residual_df = model.residual_df if estimate.scale_estimated else None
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

    The two traces are estimated from random probes, since the term is too large to decompose.
    """
    estimate, own = model.estimate, model.coordinates.of(term)
    gram, rows = model.term_gram(term), estimate.covariance[own]
    probes = images = np.random.default_rng(0).choice([-1.0, 1.0], (term.size, 200))
    traces = []
    for _ in range(2):
        images = gram @ (rows @ (estimate.gram @ (rows.T @ images))) / estimate.scale
        traces.append((probes * images).sum() / 200)
    df = traces[0] ** 2 / traces[1]
    statistic = float(estimate.coef[own] @ gram @ estimate.coef[own]) * traces[0] / traces[1]
    residual_df = model.residual_df if estimate.scale_estimated else None
    return statistic, df, upper_tail(statistic, 1, df, residual_df)


def _variance_component(model: FittedModel, term: Term) -> tuple[float, float, float]:
    """b' V⁻¹ b, for a term that can shrink to nothing, with other random effects integrated out."""
    estimate, own = model.estimate, model.coordinates.of(term)
    gram, inverse = dense(estimate.gram), estimate.covariance / estimate.scale
    root = linalg.inv(covariance_root(inverse[own, own]))
    image = root @ inverse[own] @ gram
    sampling = image @ (root @ inverse[own]).T
    for other, columns in zip(model.terms, model.coordinates.columns):
        for at, part in (
            model.penalty.blocks if other is not term and other.basis.smooth.random else []
        ):
            if columns.start <= at.start < columns.stop:
                prior = np.diag(part) if part.ndim == 1 else dense(part)
                sampling += image[:, at] @ linalg.solve(prior, image[:, at].T)
    weights = linalg.eigvalsh(sampling).clip(0)
    statistic = float(np.sum((root @ estimate.coef[own]) ** 2) / estimate.scale)
    residual_df = model.residual_df if estimate.scale_estimated else None
    rank = int((weights > 3e-13 * weights.max()).sum())
    return statistic, rank, upper_tail(statistic, weights, 1, residual_df)
