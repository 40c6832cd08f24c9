"""The algebra of terms (Wilkinson & Rogers 1973): + - : * / ^ and %in%.

Terms come out in formulaic's order. Its own expansion is not used because it multiplies out a
power in full, in exponential time, and cannot be stopped at a limit.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain

from geogam.errors import GeogamError

MAX_TERMS = 3000
_MAX_PRODUCTS = 1_000_000
INTERCEPT = "1"
Term = tuple[str, ...]


class Unreadable(Exception):
    """The words do not form a sum of terms."""


def expand(words: Sequence[str]) -> list[Term]:
    """The distinct terms that some names and operators stand for, lowest order first."""
    words = ["1", "+", *chain.from_iterable(["-", "1"] if w == "0" else [w] for w in words)]
    reader = _Reader(words[::-1])
    terms = reader.sum()
    if reader.ahead:
        raise Unreadable
    return sorted(terms, key=lambda term: sum(name != INTERCEPT for name in term))


def _too_many() -> GeogamError:
    return GeogamError(
        f"The formula expands to more than {MAX_TERMS:,} terms, which is the limit. Lower its "
        "powers, or list the interactions that you need."
    )


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """a:b and b:a are one term, and so are a:a and a."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        if (names := frozenset(term)) not in found:
            found[names] = tuple(dict.fromkeys(term))
            if len(found) > MAX_TERMS + 1:
                raise _too_many()
    return list(found.values())


def _interactions(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > _MAX_PRODUCTS:
        raise _too_many()
    return _distinct(one + other for one in left for other in right)


def _nested(outer: list[Term], inner: list[Term]) -> list[Term]:
    """(a + b) / c is a + b + a:b:c."""
    if not outer:
        raise Unreadable
    return _distinct([*outer, *_interactions([tuple(chain(*outer))], inner)])


class _Reader:
    """Recursive descent, with a method for each level of precedence, loosest first."""

    def __init__(self, ahead: list[str]) -> None:
        self.ahead = ahead
        """The words still to read, the next one last."""

    def _take(self, *wanted: str) -> str | None:
        return self.ahead.pop() if self.ahead and self.ahead[-1] in wanted else None

    def sum(self) -> list[Term]:
        terms: list[Term] = []
        while True:
            removes = list(iter(lambda: self._take("+", "-"), None)).count("-") % 2
            more = self._product()
            unwanted = set(map(frozenset, more))
            kept = (term for term in terms if frozenset(term) not in unwanted)
            terms = list(kept) if removes else _distinct([*terms, *more])
            if self.ahead[-1:] not in (["+"], ["-"]):
                return terms

    def _product(self) -> list[Term]:
        terms = self._within()
        while operator := self._take("*", "/"):
            more = self._within()
            if operator == "*":
                terms = _distinct([*terms, *more, *_interactions(terms, more)])
            else:
                terms = _nested(terms, more)
        return terms

    def _within(self) -> list[Term]:
        """As in R, c %in% (a + b) is a:b:c alone."""
        terms = self._interaction()
        while self._take("%in%"):
            terms = _interactions([tuple(chain(*self._interaction()))], terms)
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._power()
        while self._take(":"):
            terms = _interactions(terms, self._power())
        return terms

    def _power(self) -> list[Term]:
        terms = base = self._operand()
        if self._take("^", "**"):
            if not (self.ahead and (exponent := self.ahead.pop()).isdecimal()):
                raise Unreadable
            for _ in range(min(int(exponent), len(base)) - 1):
                terms = _interactions(terms, base)
        return terms

    def _operand(self) -> list[Term]:
        if self._take("("):
            terms = self.sum()
            if not self._take(")"):
                raise Unreadable
            return terms
        if not self.ahead or not self.ahead[-1].isalnum():
            raise Unreadable
        return [(self.ahead.pop(),)]
