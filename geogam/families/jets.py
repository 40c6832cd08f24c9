"""Exact derivatives of a log density, up to the third, by arithmetic on Taylor polynomials.

A family writes its density once, with `Jet`s for its linear predictors (Griewank & Walther 2008,
ch. 13). Each coefficient is an array with an entry for each row.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, permutations
from math import factorial, perm, prod
from typing import TypeAlias

import numpy as np
import scipy

from geogam.utils.arrays import Array

Constant: TypeAlias = Array | float
Monomial: TypeAlias = tuple[int, ...]
"""The variables that are multiplied, in order: (0, 0, 1) is δ₀² δ₁."""


@dataclass
class Jet:
    """`value` + Σ `terms`[m] δ^m, for small changes δ in the variables, up to a total `order`."""

    value: Array
    terms: dict[Monomial, Constant]
    order: int

    __array_ufunc__ = None  # so that an array on the left leaves the arithmetic to us

    @classmethod
    def variables(cls, values: Array, order: int) -> list[Jet]:
        return [cls(row, {(j,): 1.0} if order else {}, order) for j, row in enumerate(values)]

    def derivatives(self, count: int) -> list[Array]:
        """For `count` variables: the gradient (count, n), the Hessian (count, count, n), ..."""
        found = [np.zeros((*[count] * (k + 1), *self.value.shape)) for k in range(self.order)]
        for monomial, term in self.terms.items():
            repeats = prod(factorial(monomial.count(j)) for j in set(monomial))
            for place in set(permutations(monomial)):
                found[len(monomial) - 1][place] = repeats * term
        return found

    def __add__(self, other: Jet | Constant) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.terms, self.order)
        terms = self.terms | other.terms
        terms |= {m: self.terms[m] + other.terms[m] for m in self.terms.keys() & other.terms}
        return Jet(self.value + other.value, terms, self.order)

    def __mul__(self, other: Jet | Constant) -> Jet:
        if not isinstance(other, Jet):
            return Jet(
                self.value * other, {m: t * other for m, t in self.terms.items()}, self.order
            )
        straight = self * other.value + other._change() * self.value
        return straight + self._change()._times_change(other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Jet | Constant) -> Jet:
        return self + -other

    def __rsub__(self, other: Constant) -> Jet:
        return -self + other

    def __truediv__(self, other: Jet | Constant) -> Jet:
        return self * (other.through(_reciprocal) if isinstance(other, Jet) else 1 / other)

    def _change(self) -> Jet:
        return Jet(np.zeros(()), self.terms, self.order)

    def _times_change(self, other: Jet) -> Jet:
        """The product of the two, each less its value."""
        terms: dict[Monomial, Constant] = {}
        for left, one in self.terms.items():
            for right, another in other.terms.items():
                if len(left) + len(right) <= self.order:
                    monomial, term = tuple(sorted(left + right)), one * another
                    terms[monomial] = terms[monomial] + term if monomial in terms else term
        return Jet(np.zeros(()), terms, self.order)

    def through(self, function: Callable[[Array], Iterator[Array]]) -> Jet:
        """f(a + δ) = Σ f⁽ᵏ⁾(a) δᵏ / k!, for a function that yields f and then its derivatives."""
        value, *slopes = islice(function(self.value), self.order + 1)
        result, power = Jet(value, {}, self.order), self._change()
        for k, slope in enumerate(slopes, 1):
            power = power if k == 1 else power._times_change(self)
            result += Jet(np.zeros(()), (power * (slope / factorial(k))).terms, self.order)
        return result


def where(condition: Array, one: Jet | Constant, other: Jet) -> Jet:
    """Whatever is not chosen may be NaN."""
    one = one if isinstance(one, Jet) else Jet(np.asarray(one), {}, other.order)
    terms: dict[Monomial, Constant] = {
        m: np.where(condition, one.terms.get(m, 0.0), other.terms.get(m, 0.0))
        for m in one.terms | other.terms
    }
    return Jet(np.where(condition, one.value, other.value), terms, other.order)


def _reciprocal(x: Array) -> Iterator[Array]:
    r = 1 / x
    yield from (r, -r * r)
    yield from (2 * r**3, -6 * r**4)


def exp(x: Jet) -> Jet:
    return x.through(lambda a: iter([np.exp(a)] * 4))


def log(x: Jet) -> Jet:
    def series(a: Array) -> Iterator[Array]:
        yield np.log(a)
        yield from _reciprocal(a)

    return x.through(series)


def expit(x: Jet) -> Jet:
    return x.through(_logistic)


def _logistic(a: Array) -> Iterator[Array]:
    share = scipy.special.expit(a)
    yield share
    slope = share * scipy.special.expit(-a)
    yield from (slope, slope * (1 - 2 * share), slope * (1 - 6 * slope))


def softplus(x: Jet) -> Jet:
    """log(1 + eˣ)."""

    def series(a: Array) -> Iterator[Array]:
        yield np.logaddexp(0, a)
        yield from _logistic(a)

    return x.through(series)


def log1mexp(x: Jet) -> Jet:
    """log(1 − eˣ), for x below zero."""

    def series(a: Array) -> Iterator[Array]:
        yield np.log(-np.expm1(a))
        odds = 1 / np.expm1(-a)
        yield from (-odds, -odds * (1 + odds), -odds * (1 + odds) * (1 + 2 * odds))

    return x.through(series)


def gammaln(x: Jet) -> Jet:
    def series(a: Array) -> Iterator[Array]:
        yield scipy.special.gammaln(a)
        yield scipy.special.digamma(a)
        yield scipy.special.zeta(2, a)
        yield -2 * scipy.special.zeta(3, a)

    return x.through(series)


def log1p_ratio(x: Jet) -> Jet:
    """h(x) = log(1 + x) / x, which is smooth through zero.

    Differentiating x h = log(1 + x) gives each derivative from the last. Near zero, where that
    would cancel, they come from the power series.
    """

    def series(a: Array) -> Iterator[Array]:
        is_near = np.abs(a) < 0.05
        far, near, last = np.where(is_near, 1, a), a[is_near], np.zeros(())
        for k, slope in enumerate([np.log1p(far), *islice(_reciprocal(1 + far), x.order)]):
            last = (slope - k * last) / far
            coefficients = [(-1) ** n * perm(n, k) / (n + 1) for n in range(k, k + 13)]
            values = last.copy()
            values[is_near] = np.polynomial.polynomial.polyval(near, coefficients)
            yield values

    return x.through(series)
