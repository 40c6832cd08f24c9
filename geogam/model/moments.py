"""The mean and variance of X b on any rows, a block at a time and without forming X."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from geogam.design.blocks import partition
from geogam.design.coordinates import Coordinates
from geogam.design.raw_covariance import RawCovariance
from geogam.formula.variables import Frame
from geogam.model.covariances import Covariance
from geogam.utils.arrays import Array
from geogam.utils.parallel import in_threads


def moments(
    coordinates: Coordinates,
    frame: Frame,
    coef: Array,
    covariance: Covariance | None = None,
    numbers: Array | None = None,
) -> tuple[Array, Array]:
    """X b and diag(X V X') for rows inside every mesh, a block at a time.

    They are (K, n) and (K, K, n), for K predictors. If `coordinates` has only some of a model's
    coefficients, `numbers` says which.
    """
    (values,), variances = _for_each(coordinates, frame, [coef], covariance, numbers)
    return values, variances


def _for_each(
    coordinates: Coordinates,
    frame: Frame,
    coefs: list[Array],
    covariance: Covariance | None,
    numbers: Array | None,
) -> tuple[list[Array], Array]:
    """`moments`, with X b for each of several b from one building of X."""
    count = coordinates.layout.predictors
    values = [np.zeros((count, frame.size)) for _ in coefs]
    variances = np.zeros((count, count, frame.size))
    at = np.arange(coordinates.size) if numbers is None else numbers
    raws = [coordinates.to_raw(coef[at]) for coef in coefs]
    edge = None if covariance is None else covariance.block(at, at[coordinates.border])

    def fill(part: tuple[Array, dict[Hashable, Array]]) -> None:
        rows, cells = part
        design = coordinates.layout.design(frame.take(rows), cells)[0]
        for own, raw in zip(values, raws):
            own[..., rows] = design.times(raw)
        if covariance is not None and edge is not None:
            restate = RawCovariance(coordinates, design.pattern())
            inner = restate(edge, covariance.entries(*at[restate.pairs]))
            variances[..., rows] = design.leverages(inner)

    if frame.size:
        list(in_threads(fill, partition(coordinates.layout, frame)))
    return values, _without_negatives(variances)


def _without_negatives(variances: Array) -> Array:
    """Rounding can leave a variance just below zero."""
    own = np.einsum("kkn->kn", variances)
    np.maximum(own, 0, out=own)
    return variances


def partial_moments(
    coordinates: Coordinates,
    numbers: Array,
    frame: Frame,
    coef: Array,
    covariance: Covariance | None,
    extras: list[tuple[Array, Array]],
) -> tuple[Array, Array]:
    """`moments` of X b + Σ w (m·b), where each extra pair (w, m) has weights shaped as X b.

    This is how a sparse term's mean, which involves all its coefficients, is added or removed.
    """
    images = [] if covariance is None else [covariance.times(m) for _, m in extras]
    (values, *at_rows), variances = _for_each(
        coordinates, frame, [coef, *images], covariance, numbers
    )
    for weights, functional in extras:
        values += weights * (functional @ coef)
    for (weights, _), image, own in zip(extras, images, at_rows):
        across = 2 * own + sum(w * (m @ image) for w, m in extras)
        variances += (weights[:, None] * across + across[:, None] * weights) / 2
    return values, _without_negatives(variances)
