"""The model's parametric columns, coded by formulaic from clean variables."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields, replace
from math import prod
from typing import TypeAlias

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.formula.evaluate import Evaluator, Memory
from geogam.formula.functions import MAX_COLUMNS
from geogam.formula.syntax import as_call
from geogam.formula.variables import Frame
from geogam.storage.registry import stored
from geogam.tables.columns import places_among
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.lazy import formulaic

MAX_COLUMNS_IN_ALL = 8000


def _least_columns(term: tuple[str, ...], frame: Frame) -> int:
    """A term's columns if every factor in it loses a level. Refuses a term that is too wide."""
    columns = [frame[key] for key in term]
    levels = [len(c.categories) for c in columns if isinstance(c, pd.Categorical)]
    width = prod(column.shape[1] for column in columns if column.ndim == 2)
    if 1 in levels:
        raise GeogamError(f"{':'.join(term)} has a factor with one level only. Drop it.")
    if width * prod(levels) > MAX_COLUMNS:
        raise GeogamError(
            f"{':'.join(term)} has {width * prod(levels):,} levels or columns; the limit for a "
            f"parametric term is {MAX_COLUMNS:,}. Use s(), with bs='re' for a factor."
        )
    return width * prod(count - 1 for count in levels)


def _for_levels(coding: object, levels: pd.Index) -> object:
    """A coding whose baseline is spelled as the level is: a date for '2020-01-31'."""
    coding = coding() if isinstance(coding, type) else coding
    if (
        isinstance(coding, formulaic.transforms.contrasts.TreatmentContrasts)
        and (at := places_among([coding.base], levels)[0]) >= 0
    ):
        return replace(coding, base=levels[at])
    return coding


@stored("parametric terms")
@dataclass(eq=False)
class Parametric:
    intercept: bool
    terms: list[tuple[str, ...]]
    example: Frame
    """One row, which fixes each variable's type and levels."""
    memory: Memory

    @classmethod
    def build(
        cls, intercept: bool, terms: list[tuple[str, ...]], frame: Frame, memory: Memory
    ) -> Parametric:
        keys = dict.fromkeys(key for term in terms for key in term)
        example = Frame({key: frame[key][:1].copy() for key in keys}, 1)
        least = sum(_least_columns(term, frame) for term in terms)
        if least > MAX_COLUMNS_IN_ALL:
            raise GeogamError(
                f"The parametric terms have {least:,} or more columns; the limit is "
                f"{MAX_COLUMNS_IN_ALL:,}. Use s(..., bs='re') for factors with many levels."
            )
        return cls(intercept, terms, example, memory)

    def __getstate__(self) -> dict[str, object]:
        """The fields alone. What formulaic made of them is made again when it is needed."""
        return {field.name: vars(self)[field.name] for field in fields(self)}

    @cached_property
    def _stand_ins(self) -> dict[str, str]:
        return {key: f"v{place}_" for place, key in enumerate(self.example.columns)}

    @cached_property
    def _contrasts(self) -> dict[str, object]:
        """The coding that each C(x, contrasts) asks for."""
        chosen = {}
        for key, name in self._stand_ins.items():
            call = as_call(key)
            if call and call.name == "C":
                for text in filter(None, [*call.arguments[1:2], call.options.get("contrasts")]):
                    coding = Evaluator(Table(None), self.memory, None)(text)
                    chosen[f"coding_{name}"] = _for_levels(coding, self.example[key].categories)
        return chosen

    def _inputs(self, frame: Frame) -> tuple[pd.DataFrame, dict[str, object]]:
        columns = {name: frame[key] for key, name in self._stand_ins.items()}
        wide = {name: column for name, column in columns.items() if column.ndim == 2}
        narrow = {name: column for name, column in columns.items() if name not in wide}
        return pd.DataFrame(narrow, index=pd.RangeIndex(frame.size)), wide | self._contrasts

    def _factor(self, key: str) -> str:
        name = self._stand_ins[key]
        return f"C({name}, coding_{name})" if f"coding_{name}" in self._contrasts else name

    @cached_property
    def _spec(self) -> formulaic.ModelSpec:
        terms = [":".join(map(self._factor, term)) for term in self.terms]
        data, context = self._inputs(self.example)
        formula = " + ".join([str(int(self.intercept)), *terms])
        try:
            return formulaic.model_matrix(
                formula, data, context=context, output="numpy", na_action="ignore"
            ).model_spec
        except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
            raise GeogamError(f"The parametric terms could not be coded: {error}") from None

    def _restored(self, name: str) -> str:
        keys = {self._factor(key): key.strip("`") for key in self._stand_ins}
        return re.sub(r"(?:^|(?<=:))(C\(v\d+_, \w+\)|v\d+_)", lambda m: keys.get(m[0], m[0]), name)

    @cached_property
    def names(self) -> list[str]:
        if not self.terms:
            return ["Intercept"] * self.intercept
        return [self._restored(name) for name in self._spec.column_names]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The columns of each term but the intercept."""
        slices = self._spec.term_slices.items() if self.terms else []
        return {self._restored(str(term)): columns for term, columns in slices if str(term) != "1"}

    @property
    def parts(self) -> list[Parametric]:
        """One for each linear predictor."""
        return [self]

    def keys_of(self, label: str) -> tuple[str, ...]:
        """The variables of one of the terms in `slices`."""
        return next(
            term for term in self.terms if ":".join(key.strip("`") for key in term) == label
        )

    def matrix(self, frame: Frame) -> Array:
        if not self.terms:
            return np.ones((frame.size, int(self.intercept)))
        factors = [
            own
            for own in map(frame.__getitem__, self._stand_ins)
            if isinstance(own, pd.Categorical)
        ]
        if self._codings is None or any(own.codes.min(initial=0) < 0 for own in factors):
            return self._by_formulaic(frame)
        matrix = np.ones((frame.size, len(self.names)), order="F")
        for columns, keys, coding in self._codings:
            block = matrix[:, columns]
            for column in map(frame.__getitem__, keys):
                block *= (
                    coding[column.codes] if isinstance(column, pd.Categorical) else column[:, None]
                )
        return matrix

    def _by_formulaic(self, frame: Frame) -> Array:
        data, context = self._inputs(frame)
        return np.asarray(self._spec.get_model_matrix(data, context=context), dtype=float)

    @cached_property
    def _codings(self) -> list[tuple[slice, list[str], Array]] | None:
        """Each term's columns, its variables, and its row for each level of its factor.

        Looking those up is far quicker than formulaic. None unless every term is a product of
        numbers and at most one modest factor.
        """
        example = self.example.columns
        levels = {
            k: len(own.categories) for k, own in example.items() if isinstance(own, pd.Categorical)
        }
        count = max(levels.values(), default=1)
        has_crossed = any(sum(key in levels for key in term) > 1 for term in self.terms)
        if has_crossed or count > 300 or any(own.ndim > 1 for own in example.values()):
            return None
        columns = {
            key: pd.Categorical.from_codes(np.arange(count) % levels[key], dtype=own.dtype)
            if key in levels
            else np.ones(count)
            for key, own in example.items()
        }
        table = self._by_formulaic(Frame(columns, count))
        keys = {self._factor(key): key for key in example}
        return [
            (own, [keys[factor.expr] for factor in term.factors], table[:, own])
            for term, own in self._spec.term_slices.items()
            if str(term) != "1"
        ]


@stored("joint parametric terms")
@dataclass(eq=False)
class JointParametric:
    """The parametric columns of several linear predictors, side by side, with prefixed names."""

    parts: list[Parametric]
    prefixes: list[str]

    @property
    def terms(self) -> list[tuple[str, ...]]:
        return [term for part in self.parts for term in part.terms]

    @property
    def example(self) -> Frame:
        return Frame(
            {key: own for part in self.parts for key, own in part.example.columns.items()}, 1
        )

    @cached_property
    def names(self) -> list[str]:
        return [
            prefix + name for prefix, part in zip(self.prefixes, self.parts) for name in part.names
        ]

    @cached_property
    def slices(self) -> dict[str, slice]:
        firsts = np.cumsum([0, *(len(part.names) for part in self.parts)])
        return {
            prefix + label: slice(first + own.start, first + own.stop)
            for prefix, part, first in zip(self.prefixes, self.parts, firsts)
            for label, own in part.slices.items()
        }

    def keys_of(self, label: str) -> tuple[str, ...]:
        pairs = zip(self.prefixes, self.parts)
        return next(
            part.keys_of(own)
            for prefix, part in pairs
            for own in part.slices
            if prefix + own == label
        )

    def matrix(self, frame: Frame) -> Array:
        return np.hstack([part.matrix(frame) for part in self.parts])


AnyParametric: TypeAlias = Parametric | JointParametric
