"""scikit-learn estimators. They need the [sklearn] extra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from geogam.api import gam
from geogam.arrays import Array
from geogam.errors import GeogamError
from geogam.formula.syntax import quoted

__all__ = ["GAMClassifier", "GAMRegressor"]
_RESPONSE = "(response)"


class _Estimator(BaseEstimator):
    def __init__(
        self,
        terms: str | None = None,
        family: Any = "gaussian",
        method: str = "REML",
        select: bool = False,
        gamma: float = 1.0,
        scope: Mapping[str, Any] | None = None,
    ) -> None:
        self.terms, self.family, self.method = terms, family, method
        self.select, self.gamma, self.scope = select, gamma, scope

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        table = pd.DataFrame(X.to_dict(as_series=False) if hasattr(X, "get_column") else X)
        validate_data(
            self,
            table if hasattr(X, "columns") else table.to_numpy(),
            reset=reset,
            skip_check_array=True,
        )
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(table.shape[1])])
        return table.set_axis(names, axis=1).infer_objects().reset_index(drop=True)

    def _fit(self, X: Any, y: Array, sample_weight: Any) -> Self:
        table = self._table(X, reset=True)
        terms = self.terms or " + ".join(
            f"s({quoted(name)})"
            if column.dtype.kind in "iuf" and column.nunique() > 10
            else quoted(name)
            for name, column in table.items()
        )
        if "~" in terms:
            raise GeogamError(
                f"terms={terms!r} must be only the right-hand side, such as 's(x0) + x1'."
            )
        if len(y) != len(table):
            raise GeogamError(
                f"X has {len(table):,} rows but y has {len(y):,}. Give one value a row."
            )
        self.gam_ = gam(
            f"`{_RESPONSE}` ~ {terms}",
            table.assign(**{_RESPONSE: y}),
            self.family,
            self.method,
            None if sample_weight is None else np.asarray(sample_weight),
            select=self.select,
            gamma=self.gamma,
            scope=self.scope or {},
        )
        return self

    def _mean(self, X: Any) -> Array:
        check_is_fitted(self)
        return self.gam_.predict(self._table(X, reset=False)).to_numpy(copy=True)


class GAMRegressor(RegressorMixin, _Estimator):
    """`gam` as a regressor; the fit itself is `gam_`.

    `terms` is a formula's right-hand side, by default a smooth of each numeric column. An array's
    columns are x0, x1, ... `scope` holds the values that options name, such as a mesh.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit(X, column_or_1d(y), sample_weight)

    def predict(self, X: Any) -> Array:
        return self._mean(X)


class GAMClassifier(ClassifierMixin, _Estimator):
    """`gam` as a classifier of two classes, with the parameters of `GAMRegressor`."""

    def __init__(
        self,
        terms: str | None = None,
        family: Any = "binomial",
        method: str = "REML",
        select: bool = False,
        gamma: float = 1.0,
        scope: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(terms, family, method, select, gamma, scope)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self.classes_, codes = np.unique(column_or_1d(y), return_inverse=True)
        if len(self.classes_) != 2:
            raise GeogamError(
                f"y has {len(self.classes_)} classes. For more than two, use OneVsRestClassifier."
            )
        return self._fit(X, codes, sample_weight)

    def predict_proba(self, X: Any) -> Array:
        second = self._mean(X)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> Array:
        second = self._mean(X)
        if np.isnan(second).any():
            raise GeogamError(
                "Some rows are incomplete or outside the mesh, and have no class. Drop them."
            )
        return self.classes_[(second > 0.5).astype(int)]
