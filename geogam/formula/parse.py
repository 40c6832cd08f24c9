"""Split a formula into its response, parametric terms, smooths and offsets.

The term algebra sees only stand-ins, so no spelling can confuse it.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from geogam.errors import GeogamError
from geogam.formula.own_functions import is_term
from geogam.formula.syntax import Call as Call
from geogam.formula.syntax import Token, closing, pointing, quoted, spelled, split_at, tokenize
from geogam.formula.syntax import as_call as as_call
from geogam.formula.term_algebra import INTERCEPT, Unreadable, expand

_ALGEBRA = {"+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")"}


@dataclass(frozen=True)
class Formula:
    response: str
    intercept: bool
    parametric: list[tuple[str, ...]]
    smooths: list[str]
    offsets: list[str]
    strata: list[str] = field(default_factory=list)


def parse_formulas(
    sources: Sequence[str],
    smooth_names: Collection[str],
    columns: Sequence[str],
    names: Sequence[str],
    scope: Mapping[str, object] | None = None,
) -> list[Formula]:
    """The first has the response. A later one starts with ~, or with its predictor's name."""
    formulas = [parse_formula(sources[0], smooth_names, columns, scope)]
    for place, source in enumerate(sources[1:], 1):
        name = names[place] if place < len(names) else f"predictor {place + 1}"
        left, tilde, right = source.partition("~") if isinstance(source, str) else ("", "", "")
        if not tilde or left.strip(" `") not in ("", name):
            raise GeogamError(
                f"The formula for {name!r} is {source!r}. Only the first has a response; write "
                "the others as '~ s(x)'."
            )
        formulas.append(
            parse_formula(f"{formulas[0].response} ~{right}", smooth_names, columns, scope)
        )
    for place, (source, own) in enumerate(zip(sources, formulas)):
        if not (own.smooths or own.parametric or own.intercept):
            whose = f", the formula for {names[place]!r}," if 1 < len(names) > place else ""
            raise GeogamError(f"{source!r}{whose} has no terms. Keep at least the intercept.")
    return formulas


def parse_formula(
    source: str,
    smooth_names: Collection[str],
    columns: Sequence[str] = (),
    scope: Mapping[str, object] | None = None,
) -> Formula:
    """`columns` are what a lone `.` stands for, less those the formula already uses. A function
    in the `scope` may take a term's name, as `is_term` says.
    """
    if not isinstance(source, str):
        raise GeogamError(
            f"The formula must be text such as 'y ~ s(x)', not {type(source).__name__}."
        )
    tokens = tokenize(source)
    sides = split_at(tokens, "~")
    if len(sides) != 2 or not all(sides):
        message = "A formula needs a response, one ~ and terms, as in 'y ~ s(x)'."
        raise pointing(source, 0, len(source), message)
    named = {token.text.strip("`") for token in tokens}
    others = [quoted(name) for name in columns if name not in named]
    atoms: dict[str, str] = {}
    algebra = _with_stand_ins(source, sides[1], atoms, others)
    try:
        terms = expand(algebra)
    except Unreadable:
        message = "These terms cannot be read. Look for a stray operator; put arithmetic in I()."
        raise pointing(source, sides[1][0].start, len(source), message) from None

    built_in = (*smooth_names, "offset")
    texts = {stand_in: text for text, stand_in in atoms.items()}
    intercept, parametric, smooths, offsets = False, [], [], []
    for names in terms:
        if names == (INTERCEPT,):
            intercept = True
            continue
        if not all(name in texts for name in names):
            raise GeogamError(f"A number cannot be a term of {source!r}. Put arithmetic in I().")
        factors = tuple(texts[name] for name in names)
        special = [c for c in map(as_call, factors) if c and is_term(c, built_in, scope)]
        if not special:
            parametric.append(factors)
        elif len(factors) > 1:
            raise GeogamError(
                f"{':'.join(factors)}: smooths and offsets cannot be in an interaction. Use "
                "s(x, by=z), vc(z, ...) or te(x, z)."
            )
        elif special[0].name != "offset":
            smooths.append(factors[0])
        elif len(special[0].arguments) == 1 and not special[0].options:
            offsets.append(special[0].arguments[0])
        else:
            raise GeogamError(f"{factors[0]}: offset() takes exactly one expression.")
    return Formula(spelled(sides[0]), intercept, parametric, smooths, offsets)


def _with_stand_ins(
    source: str, tokens: list[Token], atoms: dict[str, str], others: list[str]
) -> list[str]:
    def stand_in(text: str) -> str:
        return atoms.setdefault(text, f"v{len(atoms)}")

    words: list[str] = []
    place = 0
    while place < len(tokens):
        token, stop = tokens[place], place + 1
        is_operator = token.text in _ALGEBRA and token.text != "("
        if token.text == "|":
            raise pointing(
                source, token.start, token.stop, "Write a random effect as s(g, bs='re')."
            )
        if words and not is_operator and re.search(r"[\w)]$", words[-1]):
            message = "An operator is missing here. Put names that hold spaces in `backticks`."
            raise pointing(source, token.start, token.stop, message)
        if token.text == ".":
            if not others:
                raise pointing(source, token.start, token.stop, "No columns are left for the dot.")
            words += ["(", *(word for name in others for word in ("+", stand_in(name))), ")"]
        elif token.kind in ("name", "quoted") or token.text == "{":
            stop = closing(tokens, place) + 1
            while stop < len(tokens) and tokens[stop].text[0] in "([." and tokens[stop].text != ".":
                stop = closing(tokens, stop) + 1
            words.append(stand_in(spelled(tokens[place:stop])))
        elif token.text in _ALGEBRA or re.fullmatch(r"[0-9]{1,9}", token.text):
            if (
                token.text.isdigit()
                and token.text not in ("0", "1")
                and words[-1:] not in (["^"], ["**"])
            ):
                raise pointing(source, token.start, token.stop, "Put arithmetic inside I().")
            words.append(token.text)
        else:
            message = "This cannot stand among the terms. Put arithmetic inside I()."
            raise pointing(source, token.start, token.stop, message)
        place = stop
    return words
