"""scikit-learn estimators. They need the [sklearn] extra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from geogam.api import gam
from geogam.errors import GeogamError
from geogam.formula.syntax import quoted
from geogam.interface.hints import FamilyLike
from geogam.tables.columns import kind_of
from geogam.tables.sources import is_table
from geogam.tables.table import Table
from geogam.utils.arrays import Array

__all__ = ["GAMClassifier", "GAMRegressor"]
_RESPONSE = "(response)"


class _Estimator(BaseEstimator):
    def __init__(
        self,
        terms: str | Sequence[str] | None = None,
        family: FamilyLike = "gaussian",
        method: str = "REML",
        select: bool = False,
        gamma: float = 1.0,
        scope: Mapping[str, object] | None = None,
    ) -> None:
        self.terms, self.family, self.method = terms, family, method
        self.select, self.gamma, self.scope = select, gamma, scope

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _table(self, X: object, reset: bool) -> pd.DataFrame:
        """X's columns under the names that the formula uses."""
        if is_table(X) and not sparse.issparse(X):
            frame = X if isinstance(X, pd.DataFrame) else Table.read(X).as_frame()
            validate_data(self, frame, reset=reset, skip_check_array=True)
        else:
            values = np.array(X, dtype=object) if isinstance(X, list) else X
            checked = validate_data(self, values, reset=reset, dtype=None, ensure_all_finite=False)
            frame = pd.DataFrame(checked)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(frame.shape[1])])
        return frame.set_axis(names, axis=1).reset_index(drop=True)

    def _fit(self, X: object, y: Array, sample_weight: ArrayLike | None) -> Self:
        frame = self._table(X, reset=True)
        if len(y) != len(frame):
            raise GeogamError(
                f"X has {len(frame):,} rows but y has {len(y):,}. Give one value a row."
            )
        if len(frame) < 2:
            raise GeogamError(f"X has {len(frame)} sample(s), and a fit needs more. Add rows.")
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if weights is not None and weights.ndim and not weights.any():
            raise GeogamError("The sample weights are all zero. Give some rows a positive weight.")
        terms = self.terms or _default_terms(Table(frame))
        first, *later = [terms] if isinstance(terms, str) else terms
        if any("~" in own for own in (first, *later)):
            raise GeogamError(
                f"terms={terms!r} must be only the right-hand side, such as 's(x0) + x1'."
            )
        formula = f"`{_RESPONSE}` ~ {first}"
        self.gam_ = gam(
            [formula, *(f"~ {own}" for own in later)] if later else formula,
            frame.assign(**{_RESPONSE: y}),
            self.family,
            self.method,
            weights,
            select=self.select,
            gamma=self.gamma,
            scope=self.scope or {},
        )
        return self

    def _mean(self, X: object) -> Array:
        check_is_fitted(self)
        return self.gam_.predict(self._table(X, reset=False)).to_numpy(copy=True)


def _default_terms(table: Table) -> str:
    """A smooth of each column of numbers or times with enough values, and a surface of points."""

    def term(name: str) -> str:
        kind = kind_of(table[name])
        if kind == "geometry":
            return f"bps({quoted(name)})"
        is_smooth = kind in ("number", "time", "duration") and table[name].nunique() > 10
        return f"s({quoted(name)})" if is_smooth else quoted(name)

    return " + ".join(map(term, table.names))


def _target(y: ArrayLike) -> Array:
    if y is None:
        raise GeogamError("fit() requires y to be passed, but the target y is None.")
    return column_or_1d(y, warn=True)


class GAMRegressor(RegressorMixin, _Estimator):
    """`gam` as a scikit-learn regressor.

    Parameters
    ----------
    terms : str or list of str, optional
        A formula's right-hand side, or one for each linear predictor;
        by default, a smooth of each numeric column. An array's columns
        are x0, x1, ...
    family, method, select, gamma
        As in `gam`.
    scope : dict, optional
        The values that options name, such as a mesh.

    Attributes
    ----------
    gam_ : GAM
        The fit.

    Examples
    --------
    >>> from geogam import datasets
    >>> from geogam.sklearn import GAMRegressor
    >>> data = datasets.boston().data
    >>> X, y = data[["rooms", "crime"]], data["value"]
    >>> model = GAMRegressor("s(rooms) + log(crime)").fit(X, y)
    >>> round(model.score(X, y), 1)
    0.7
    """

    def fit(self, X: object, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table or array
        y : array-like
        sample_weight : array-like, optional
            The `weights` of `gam`.

        Returns
        -------
        self

        Examples
        --------
        >>> from geogam import datasets
        >>> from geogam.sklearn import GAMRegressor
        >>> data = datasets.boston().data
        >>> X, y = data[["rooms", "crime"]], data["value"]
        >>> model = GAMRegressor("s(rooms) + log(crime)").fit(X, y)
        >>> model.gam_.nobs
        506
        """
        return self._fit(X, _target(y), sample_weight)

    def predict(self, X: object) -> Array:
        """The mean of each row; NaN for one that is incomplete.

        Parameters
        ----------
        X : table or array

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from geogam import datasets
        >>> from geogam.sklearn import GAMRegressor
        >>> data = datasets.boston().data
        >>> X, y = data[["rooms", "crime"]], data["value"]
        >>> model = GAMRegressor("s(rooms) + log(crime)").fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
        """
        return self._mean(X)


class GAMClassifier(ClassifierMixin, _Estimator):
    """`gam` as a scikit-learn classifier of two classes.

    Parameters
    ----------
    terms : str or list of str, optional
        A formula's right-hand side, or one for each linear predictor;
        by default, a smooth of each numeric column. An array's columns
        are x0, x1, ...
    family, method, select, gamma
        As in `gam`.
    scope : dict, optional
        The values that options name, such as a mesh.

    Attributes
    ----------
    gam_ : GAM
        The fit.
    classes_ : numpy.ndarray

    Examples
    --------
    >>> from geogam import datasets
    >>> from geogam.sklearn import GAMClassifier
    >>> data = datasets.boston().data
    >>> X, y = data[["rooms", "crime"]], data["value"] > 25
    >>> model = GAMClassifier("s(rooms) + log(crime)").fit(X, y)
    >>> round(model.score(X, y), 1)
    0.9
    """

    def __init__(
        self,
        terms: str | Sequence[str] | None = None,
        family: FamilyLike = "binomial",
        method: str = "REML",
        select: bool = False,
        gamma: float = 1.0,
        scope: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(terms, family, method, select, gamma, scope)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: object, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table or array
        y : array-like
        sample_weight : array-like, optional
            The `weights` of `gam`.

        Returns
        -------
        self

        Examples
        --------
        >>> from geogam import datasets
        >>> from geogam.sklearn import GAMClassifier
        >>> data = datasets.boston().data
        >>> X, y = data[["rooms", "crime"]], data["value"] > 25
        >>> model = GAMClassifier("s(rooms) + log(crime)").fit(X, y)
        >>> model.classes_.tolist()
        [False, True]
        """
        check_classification_targets(y := _target(y))
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        used = codes[weights != 0] if weights.shape == codes.shape else codes
        if len(self.classes_) > 2:
            raise GeogamError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes; "
                "use OneVsRestClassifier."
            )
        if len(np.unique(used)) == 1:
            raise GeogamError("The rows with any weight have one class only. Add some of another.")
        return self._fit(X, codes, sample_weight)

    def predict_proba(self, X: object) -> Array:
        """The probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X : table or array

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from geogam import datasets
        >>> from geogam.sklearn import GAMClassifier
        >>> data = datasets.boston().data
        >>> X, y = data[["rooms", "crime"]], data["value"] > 25
        >>> model = GAMClassifier("s(rooms) + log(crime)").fit(X, y)
        >>> model.predict_proba(X[:3]).sum(axis=1)
        array([1., 1., 1.])
        """
        second = self._mean(X)
        return np.column_stack([1 - second, second])

    def predict(self, X: object) -> Array:
        """The likelier class of each row.

        Parameters
        ----------
        X : table or array

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from geogam import datasets
        >>> from geogam.sklearn import GAMClassifier
        >>> data = datasets.boston().data
        >>> X, y = data[["rooms", "crime"]], data["value"] > 25
        >>> model = GAMClassifier("s(rooms) + log(crime)").fit(X, y)
        >>> model.predict(X[:3]).dtype
        dtype('bool')
        """
        second = self._mean(X)
        if np.isnan(second).any():
            raise GeogamError(
                "Some rows are incomplete or outside the mesh, and have no class. Drop them."
            )
        return self.classes_[(second > 0.5).astype(int)]
