"""Random formulas and expressions whose meaning is known, and damaged copies of them."""

import ast
import operator
import random
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError
from geogam.formula.evaluate import Evaluator, Memory
from geogam.formula.parse import parse_formula
from geogam.formula.syntax import parse_expression, tokenize
from geogam.specs.reading import SMOOTH_NAMES
from geogam.tables.table import Table

VARIABLES = [["x"], ["z.1"], ["`a + b`"], ["é"], ["s"], ["log", "(", "x", "+", "1", ")"]]
VARIABLES += [["I", "(", "g", "==", "'~ ) +'", ")"], ["`s(x)`"], ["d", "[", "'u'", "]"]]
SMOOTHS = [["s", "(", "x", ")"], ["te", "(", "x", ",", "é", ",", "k", "=", "c", "(", "3", ")", ")"]]
STRAYS = [*"()[]{}+-*/:^~,=|!$'`.012", "%in%", "%%", "x", "s(", "offset(", "2.5", "'a'", "\0", "in"]


@dataclass
class Piece:
    """Some words, what they mean, and how tightly their outermost operator binds."""

    words: list
    meaning: object
    level: int = 9

    def within(self, level):
        """With brackets only if an operator of that level would pull the words apart."""
        return self.words if self.level >= level else ["(", *self.words, ")"]


def crossed(left, right):
    return {one | other for one in left for other in right}


ALGEBRA = {
    "+": (0, operator.or_),
    "-": (0, operator.sub),
    "*": (1, lambda a, b: a | b | crossed(a, b)),
    "/": (1, lambda a, b: a | crossed({frozenset().union(*a)}, b)),
    "%in%": (2, lambda a, b: crossed(a, {frozenset().union(*b)})),
    ":": (3, crossed),
}


def random_terms(draw, depth):
    """The meaning is a set of terms, each a set of variables. It is never empty."""
    if depth == 0 or draw.random() < 0.2:
        words = draw.choice(VARIABLES)
        return Piece(words, {frozenset(["".join(words)])})
    left, right = random_terms(draw, depth - 1), random_terms(draw, depth - 1)
    if draw.random() < 0.1:
        return Piece([*left.within(9), "^", "2"], crossed(left.meaning, left.meaning), 4)
    sign = draw.choice(list(ALGEBRA))
    level, combine = ALGEBRA[sign]
    meaning = combine(left.meaning, right.meaning)
    words = [*left.within(level), sign, *right.within(level + 1)]
    return Piece(words, meaning, level) if meaning else left


def random_formula(draw):
    terms, smooths = random_terms(draw, 3), draw.sample(SMOOTHS, draw.randrange(3))
    has_offset, ending = draw.random() < 0.3, draw.choice([[], ["-", "1"], ["+", "0"], ["+", "1"]])
    words = ["y", "~", *terms.words, *(word for own in smooths for word in ["+", *own])]
    words += ["+", "offset", "(", "w", "*", "2", ")"] * has_offset + ending
    has_intercept = ending in ([], ["+", "1"])
    smooths = {"".join(own) for own in smooths}
    return Piece(words, ("y", has_intercept, terms.meaning, smooths, ["w*2"] * has_offset))


def spaced(draw, words):
    return "".join(word + draw.choice(["", "", " ", "\n\t"]) for word in words)


def meaning_of(text):
    parsed = parse_formula(text, SMOOTH_NAMES, ["other"])
    terms = set(map(frozenset, parsed.parametric))
    assert len(terms) == len(parsed.parametric), text
    assert sorted(parsed.parametric, key=len) == parsed.parametric, text
    return parsed.response, parsed.intercept, terms, set(parsed.smooths), parsed.offsets


def written_out(response, intercept, terms, smooths, offsets):
    parts = [*map(":".join, terms), *smooths, *(f"offset({own})" for own in offsets)]
    return f"{response} ~ " + " + ".join([str(int(intercept)), *parts])


def damaged(draw, words):
    words, place = list(words), draw.randrange(len(words))
    stray, here = draw.choice(STRAYS), words[place]
    words[place : place + 1] = draw.choice([[], [stray], [stray, here], [here, here]])
    return words


def test_a_formula_means_what_it_was_built_to_mean():
    draw = random.Random(1)
    for _ in range(400):
        formula = random_formula(draw)
        text = spaced(draw, formula.words)
        assert meaning_of(text) == formula.meaning, text


def test_a_damaged_formula_is_refused_or_fully_understood():
    """What is accepted can be written out and read again, and has lost and gained no variable."""
    draw, accepted = random.Random(2), 0
    for _ in range(2000):
        text = " ".join(damaged(draw, random_formula(draw).words))
        try:
            meaning = meaning_of(text)
        except GeogamError:
            continue
        accepted += 1
        again = written_out(*meaning)
        assert meaning_of(again) == meaning, text
        before, after = (
            {t.text.strip("`") for t in tokenize(own) if t.kind in ("name", "quoted")}
            for own in (text, again)
        )
        assert after <= before | {"other"}, text
        assert "-" in text or before - {"."} <= after, text
    assert 100 < accepted < 1000


def test_a_lost_bracket_or_operator_is_always_refused():
    draw = random.Random(3)
    for _ in range(300):
        words = random_formula(draw).words
        bracket = draw.choice([n for n, word in enumerate(words) if word in ("(", ")", "~")])
        for broken in (
            words[:bracket] + words[bracket + 1 :],
            [*words, "x"],
            [*words, draw.choice(list(ALGEBRA))],
            [*words, "~", "x"],
            [*words, "+", "x", "^", "2", "^", "é"],
        ):
            with pytest.raises(GeogamError):
                meaning_of(" ".join(broken))


COLUMNS = {"x": np.array([0.5, 2.0, 3.25]), "z.1": np.array([4.0, 1.5, 2.0])}
OPERATORS = {
    "|": (0, np.logical_or),
    "&": (1, np.logical_and),
    ">": (3, np.greater),
    "==": (3, np.equal),
    "+": (4, np.add),
    "-": (4, np.subtract),
    "*": (5, np.multiply),
    "/": (5, np.divide),
    "%%": (6, np.mod),
    "^": (8, np.power),
}
"""With their precedence in R, where ! has 2 and a sign 7."""


def random_expression(draw, depth):
    """The meaning is three finite values."""
    if depth == 0:
        name = draw.choice(list(COLUMNS))
        return Piece([name], COLUMNS[name])
    left, right = (random_expression(draw, draw.randrange(depth)) for _ in range(2))
    sign = draw.choice([*OPERATORS, "^", "^", "!", "negative", "abs"])
    if sign == "!":
        return Piece(["!", *left.within(2)], 1.0 * (left.meaning == 0), 2)
    if sign == "negative":
        return Piece(["-", *left.within(7)], -left.meaning, 7)
    if sign == "abs":
        return Piece(["abs", "(", *left.words, ")"], np.abs(left.meaning))
    level, function = OPERATORS[sign]
    with np.errstate(all="ignore"):
        meaning = 1.0 * function(left.meaning, right.meaning)
    words = [*left.within(level + (level in (3, 8))), sign, *right.within(level + (level != 8))]
    return Piece(words, meaning, level) if (np.abs(meaning) < 1e6).all() else left


def test_an_expression_has_the_value_of_its_tree():
    draw, evaluate = random.Random(4), Evaluator(Table.read(COLUMNS), Memory(), {})
    for _ in range(500):
        expression = random_expression(draw, draw.choice([2, 5]))
        text = spaced(draw, expression.words)
        assert_allclose(np.asarray(evaluate(text), float), expression.meaning, err_msg=text)


def test_a_damaged_expression_is_refused_or_keeps_every_name():
    draw, accepted = random.Random(5), 0
    for _ in range(1500):
        text = " ".join(damaged(draw, random_expression(draw, 4).words))
        try:
            parsed = parse_expression(text)
        except GeogamError:
            continue
        accepted += 1
        used = {
            getattr(node, field, None)
            for node in ast.walk(parsed.tree)
            for field in ("id", "attr", "arg")
        }
        assert used - {None} == set(parsed.names), text
    assert 100 < accepted < 750


def test_any_text_is_parsed_or_refused_cleanly():
    draw = random.Random(6)
    for _ in range(1000):
        pieces = [*STRAYS, chr(draw.randrange(0x3000)), chr(draw.randrange(128))]
        text = "".join(draw.choices(pieces, k=draw.randrange(9)))
        for parse in (parse_expression, lambda terms: meaning_of("y ~ " + terms)):
            try:
                parse(text)
            except GeogamError as error:
                assert str(error).splitlines()[0].endswith("."), text
