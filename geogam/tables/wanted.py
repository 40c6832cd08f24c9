"""Which columns a reader must fetch. The others are never typed, so they can cause no error."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

OTHERS = "(others)"
"""Stands for the columns that a formula's `.` brings in."""


def words_in(name: str) -> set[str]:
    return set(re.split(r"[\W_]+", name.casefold()))


@dataclass(frozen=True)
class Wanted:
    names: frozenset[str] = frozenset()
    """Every name that may stand for a column."""
    needed: frozenset[str] = frozenset()
    """Those of them that can stand for nothing else."""
    everything: bool = False
    alone: frozenset[str] = frozenset()
    """Those whose type decides what a term is, as in `y ~ v`. It may hold `OTHERS`."""
    words: frozenset[str] = frozenset()
    """A column is also wanted if its name has one of these."""

    def __or__(self, other: Wanted) -> Wanted:
        either = self.everything or other.everything
        return Wanted(
            self.names | other.names,
            self.needed | other.needed,
            either,
            self.alone | other.alone,
            self.words | other.words,
        )

    @classmethod
    def exactly(cls, names: Sequence[str]) -> Wanted:
        return cls(frozenset(names), frozenset(names))

    def stands_alone(self, name: str) -> bool:
        return name in self.alone or (OTHERS in self.alone and name not in self.names)

    def among(self, columns: Sequence[str]) -> list[str]:
        return [
            name
            for name in dict.fromkeys(columns)
            if self.everything or name in self.names or (self.words and self.words & words_in(name))
        ]


EVERYTHING, NOTHING = Wanted(everything=True), Wanted()
