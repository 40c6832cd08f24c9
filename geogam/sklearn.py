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
from geogam.families.exponential import Binomial
from geogam.families.latent import OrderedCategorical
from geogam.families.multinomial import Multinomial
from geogam.families.names import as_family
from geogam.formula.syntax import quoted, split_at, tokenize
from geogam.interface.hints import FamilyLike
from geogam.tables.columns import kind_of
from geogam.tables.sources import is_table
from geogam.tables.table import Table
from geogam.utils.arrays import Array

__all__ = ["GAMClassifier", "GAMRegressor"]
_RESPONSE = "(response)"
_RESERVED = (_RESPONSE, "(weights)", "(offset)")
"""The names under which a fit holds what is not in X."""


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
            if len({type(name) is str for name in frame.columns}) > 1:  # scikit-learn refuses a mix
                frame = frame.set_axis(list(map(str, frame.columns)), axis=1)
            validate_data(self, frame, reset=reset, skip_check_array=True)
        else:
            values = np.array(X, dtype=object) if isinstance(X, list) else X
            checked = validate_data(self, values, reset=reset, dtype=None, ensure_all_finite=False)
            frame = pd.DataFrame(checked)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(frame.shape[1])])
        usable = _usable_names(list(names), " ".join(self._given_terms()))
        return frame.set_axis(usable, axis=1).reset_index(drop=True)

    def _given_terms(self) -> list[str]:
        terms = [self.terms] if self.terms and isinstance(self.terms, str) else self.terms or []
        if any(not isinstance(own, str) or len(split_at(tokenize(own), "~")) > 1 for own in terms):
            raise GeogamError(
                f"terms={self.terms!r} must be only the right-hand side, such as 's(x0) + x1'."
            )
        return list(terms)

    def _fit(
        self,
        X: object,
        y: Array | pd.Categorical,
        sample_weight: ArrayLike | None,
        family: FamilyLike,
        predictors: int = 1,
    ) -> Self:
        """A single right-hand side is used for each of that many `predictors`."""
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
        terms = self._given_terms() or [_default_terms(Table(frame))]
        first, *later = terms * predictors if len(terms) == 1 else terms
        formula = f"`{_RESPONSE}` ~ {first}"
        self.gam_ = gam(
            [formula, *(f"~ {own}" for own in later)] if later else formula,
            frame.assign(**{_RESPONSE: y}),
            family,
            self.method,
            weights,
            select=self.select,
            gamma=self.gamma,
            scope=self.scope or {},
        )
        return self

    def _predicted(self, X: object) -> pd.Series | pd.DataFrame:
        check_is_fitted(self)
        return self.gam_.predict(self._table(X, reset=False))


def _usable_names(names: list[str], terms: str) -> list[str]:
    """A column that a formula cannot name is called by its place, as an array's are. One that the
    terms reach by Q("a`b") keeps its name.
    """
    usable = list(names)
    for place, name in enumerate(names):
        is_text_in_terms = any(mark + name + mark in terms for mark in "'\"")
        if name in _RESERVED or ((not name or "`" in name) and not is_text_in_terms):
            stand_in = f"x{place}"
            while stand_in in usable:
                stand_in += "_"
            usable[place] = stand_in
    return usable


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
        if isinstance(family := as_family(self.family), Multinomial | OrderedCategorical):
            raise GeogamError(
                f"{type(family).__name__}() predicts classes, and GAMRegressor one number a row. "
                "Use GAMClassifier with this family."
            )
        return self._fit(X, _target(y), sample_weight, self.family)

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
        return self._predicted(X).to_numpy(copy=True)


class GAMClassifier(ClassifierMixin, _Estimator):
    """`gam` as a scikit-learn classifier.

    Parameters
    ----------
    terms : str or list of str, optional
        A formula's right-hand side, or one for each class but the first;
        by default, a smooth of each numeric column. An array's columns
        are x0, x1, ...
    family : str or family
        "binomial" becomes `Multinomial` for three classes or more.
        `OrderedCategorical` takes the classes in the order of a pandas
        categorical, or else sorted.
    method, select, gamma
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
        order = getattr(getattr(y, "dtype", None), "categories", pd.Index([]))
        check_classification_targets(y := _target(y))
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        is_weighted = weights.shape == codes.shape and weights.any()
        fitted = self.classes_[np.unique(codes[weights != 0] if is_weighted else codes)]
        if len(fitted) == 1:
            raise GeogamError("The rows with any weight have one class only. Add some of another.")
        family = self._family_for(len(fitted))
        is_ordered = isinstance(family, OrderedCategorical)
        has_order = is_ordered and len(order) > 0
        self._fitted_classes = order[order.isin(fitted)] if has_order else pd.Index(fitted)
        places = self._fitted_classes.get_indexer(y)
        if not (is_ordered or isinstance(family, Multinomial)):
            return self._fit(X, np.where(places < 0, np.nan, places), sample_weight, family)
        classes = pd.Categorical.from_codes(places, self._fitted_classes, ordered=has_order)
        return self._fit(X, classes, sample_weight, family, 1 if is_ordered else len(fitted) - 1)

    def _family_for(self, classes: int) -> FamilyLike:
        """The logistic model is one model, whichever of its two names it is asked for by."""
        family = as_family(self.family)
        if isinstance(family, Multinomial) or (type(family) is Binomial and family.link == "logit"):
            return Multinomial() if classes > 2 else Binomial()
        if classes > 2 and not isinstance(family, OrderedCategorical):
            raise GeogamError(
                f"y has {classes} classes, and family={self.family!r} takes two. Use "
                "'multinomial', OrderedCategorical() or OneVsRestClassifier."
            )
        return family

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
        shares = self._predicted(X)
        if isinstance(shares, pd.Series):
            shares = pd.DataFrame(np.column_stack([1 - shares, shares]), None, self._fitted_classes)
        # A class that had no usable row has no column, and no chance.
        every = shares.reindex(columns=self.classes_, fill_value=0.0).to_numpy(float)
        return np.where(np.isnan(every).any(axis=1, keepdims=True), np.nan, every)

    def predict(self, X: object) -> Array:
        """The likeliest class of each row.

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
        shares = self.predict_proba(X)
        if np.isnan(shares).any():
            raise GeogamError(
                "Some rows are incomplete or outside the mesh, and have no class. Drop them."
            )
        return self.classes_[shares.argmax(axis=1)]
