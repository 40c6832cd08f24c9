"""What the other layers ask of a model of the errors, independent or correlated."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.random import Generator

from geogam.correlated.whitened import WhitenedRows
from geogam.design.blocks import HeldRows, Observations, RowsInMemory
from geogam.design.layout import Layout
from geogam.engine.estimate import Estimate, finish
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.formula.variables import Frame, Variable
from geogam.utils.arrays import Array, Matrix

MAX_MATRIX_ENTRIES = 100_000_000
_PRIOR_SD = 2.0


class Errors:
    """Independent errors, and what is asked of any."""

    is_spatial: ClassVar[bool] = False
    """Whether the errors have sites, and can be kriged."""
    distance: str = "planar"

    def roles(self) -> dict[str, str]:
        """The variables that it reads, and their types."""
        return {}

    def placed(self, frame: Frame, variables: Mapping[str, Variable]) -> tuple[Self, Frame]:
        """Itself and the frame, with each row's place marked before any row is dropped."""
        return self, frame

    @property
    def keys(self) -> list[str]:
        """The two coordinates, if it has any."""
        return []

    @property
    def period_key(self) -> str | None:
        """The factor between whose levels a spatial error is independent."""
        return None

    def periods(self, frame: Frame) -> Array:
        key = self.period_key
        return np.zeros(frame.size, dtype=int) if key is None else frame[key].codes

    def check(self, observations: Observations, family: Family) -> None:
        """Refuse data that the errors cannot describe."""

    def require_room(self, rows: int, columns: int, dense_columns: int) -> None:
        """Refuse a model matrix that they cannot whiten."""

    def fit(
        self, search: Search, independent: Outcome, rows: Observations
    ) -> tuple[Estimate, Self]:
        """Continue from a fit with independent errors. The copy holds the estimates."""
        return finish(search, independent), self

    def independent_rows(self, layout: Layout, rows: Observations) -> HeldRows:
        """The rows, restated if need be so that their errors are independent."""
        return RowsInMemory(layout, rows)

    def whiten(self, frame: Frame, residuals: Array, scale: float) -> Array:
        """Weighted residuals, made uncorrelated and of unit variance."""
        return residuals / np.sqrt(scale)

    def simulate(
        self, estimate: Estimate, rows: Observations, eta: Array, count: int, random: Generator
    ) -> Array:
        """(rows, count) new responses; NaN for rows of weight zero."""
        draws, used = np.full((len(rows.y), count), np.nan), rows.weights > 0
        repeated = eta[:, used, None].repeat(count, axis=-1)
        law = estimate.family.law_at(repeated, rows.weights[used, None], estimate.scale)
        draws[used] = law.sample(random)
        return draws

    def shared_variance(self, distances: Array) -> Array:
        """The covariance of two errors so far apart."""
        return np.zeros(len(distances))


INDEPENDENT = Errors()


class Correlation(Errors):
    """Gaussian errors with covariance LL′, after each is multiplied by the root of its weight."""

    name: ClassVar[str]

    @property
    def params(self) -> pd.Series:
        raise NotImplementedError

    @property
    def se(self) -> pd.Series:
        raise NotImplementedError

    @property
    def _instead(self) -> str:
        """A term that could take the errors' place."""
        raise NotImplementedError

    def check(self, observations: Observations, family: Family) -> None:
        if not family.is_linear or family.given_scale or not family.has_likelihood:
            raise GeogamError(
                f"{self.name} errors need the Gaussian family with the identity link and no "
                f"scale=, not {family!r}. Put the term {self._instead} in the formula instead."
            )
        if observations.weights.min() == 0:
            raise GeogamError(
                f"{self.name} errors need positive weights. Drop the rows of weight zero."
            )

    def require_room(self, rows: int, columns: int, dense_columns: int) -> None:
        held = columns if self.is_spatial else dense_columns
        if rows * held > MAX_MATRIX_ENTRIES:
            raise GeogamError(
                f"{self.name} errors need the whole {rows:,} x {held:,} model matrix; the limit is "
                f"{MAX_MATRIX_ENTRIES:,} entries. Use the term {self._instead} instead."
            )

    @property
    def total_variance(self) -> float:
        """That of one error of weight one."""
        raise NotImplementedError

    def unfitted(self) -> Self:
        """A copy without the estimates."""
        raise NotImplementedError

    def whitening(self, frame: Frame) -> Matrix:
        """L⁻¹, as a sparse matrix."""
        raise NotImplementedError

    def draw(self, frame: Frame, count: int, random: Generator) -> Array:
        """(rows, count) errors."""
        raise NotImplementedError

    def independent_rows(self, layout: Layout, rows: Observations) -> HeldRows:
        whitening = np.sqrt(self.total_variance) * self.whitening(rows.frame)
        return WhitenedRows.of(layout, rows, whitening)

    def whiten(self, frame: Frame, residuals: Array, scale: float) -> Array:
        return self.whitening(frame) @ residuals

    def simulate(
        self, estimate: Estimate, rows: Observations, eta: Array, count: int, random: Generator
    ) -> Array:
        errors = self.draw(rows.frame, count, random) / np.sqrt(rows.weights)[:, None]
        return eta[0, :, None] + errors


def occam_factor(information: Array, scale_direction: Array) -> float:
    """The log of what Laplace's method charges for the covariance parameters.

    On their working scales they have normal priors of standard deviation 2 about the estimate, so
    the charge has no units. The overall scale is free in an independent fit too, and is not
    charged.
    """
    if scale_direction.any():
        along = information @ scale_direction
        information = information - np.outer(along, along) / (along @ scale_direction)
    return -float(np.log1p(_PRIOR_SD**2 * np.linalg.eigvalsh(information).clip(0)).sum()) / 2
