"""Read R-style expressions into Python syntax trees, without running anything."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType

from geogam.errors import GeogamError
from geogam.formula.precedence import IN_PYTHON, OPENERS, bracketed

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<quoted>`[^`]+`)
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?![\w.]))
      | (?P<name>(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)
      | (?P<operator>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|[-+*/^%&|!<>=~:,()\[\]{}])""",
    re.VERBOSE,
)
_PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")
_KEYWORDS = ("and", "or", "not", "in")
_DEPTH_CHANGE = dict.fromkeys(OPENERS, 1) | dict.fromkeys(OPENERS.values(), -1)
MAX_DEPTH = 30


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


def pointing(source: str, start: int, stop: int, message: str) -> GeogamError:
    """An error that underlines the culprit."""
    line = re.sub(r"\s", " ", source)
    return GeogamError(f"{message}\n    {line}\n    {' ' * start}{'^' * max(1, stop - start)}")


def tokenize(source: str) -> list[Token]:
    """Split into tokens and check that the brackets match."""
    return list(_tokens(source))


@lru_cache(maxsize=256)  # each part of a formula is read several times over
def _tokens(source: str) -> tuple[Token, ...]:
    tokens, unclosed, at = [], [], 0
    while at < len(source):
        match = _TOKEN.match(source, at)
        if match is None:
            message = "This cannot be read. Close quotes, and put unusual names in `backticks`."
            raise pointing(source, at, at + 1, message)
        token, at = Token(str(match.lastgroup), match.group(), at), match.end()
        if token.text in OPENERS:
            unclosed.append(token)
            if len(unclosed) > MAX_DEPTH:
                raise pointing(source, token.start, at, f"Brackets may nest {MAX_DEPTH} deep.")
        elif token.text in OPENERS.values() and (
            not unclosed or OPENERS[unclosed.pop().text] != token.text
        ):
            raise pointing(source, token.start, at, "This bracket closes nothing.")
        if token.kind != "space":
            tokens.append(token)
    if unclosed:
        raise pointing(source, unclosed[-1].start, unclosed[-1].stop, "This bracket is not closed.")
    return tuple(tokens)


def closing(tokens: list[Token], opener: int) -> int:
    """The position of the bracket that closes `tokens[opener]`."""
    depth = 0
    for place in range(opener, len(tokens)):
        depth += _DEPTH_CHANGE.get(tokens[place].text, 0)
        if depth == 0:
            break
    return place


def split_at(tokens: list[Token], separator: str) -> list[list[Token]]:
    """Split at a separator that stands outside all brackets."""
    parts: list[list[Token]] = [[]]
    place = 0
    while place < len(tokens):
        stop = (closing(tokens, place) if tokens[place].text in OPENERS else place) + 1
        if tokens[place].text == separator:
            parts.append([])
        else:
            parts[-1] += tokens[place:stop]
        place = stop
    return parts


def quoted(name: str) -> str:
    """A column name as a formula would spell it."""
    return name if _PLAIN_NAME.fullmatch(name) and name not in _KEYWORDS else f"`{name}`"


def spelled(tokens: list[Token]) -> str:
    """The tokens without needless spaces or backticks: one spelling for each expression."""
    text, previous = "", None
    for token in tokens:
        word = quoted(token.text[1:-1]) if token.kind == "quoted" else token.text
        if previous is not None and (previous.kind == "operator") == (token.kind == "operator"):
            joins = token.kind != "operator" or len(_TOKEN.findall(previous.text + word)) != 2
            text += " " * joins
        text, previous = text + word, token
    return text


@dataclass(frozen=True)
class Call:
    """`name(arguments, options)`, with each part still as text."""

    name: str
    arguments: tuple[str, ...]
    options: Mapping[str, str]


@lru_cache(maxsize=256)
def as_call(text: str) -> Call | None:
    """Take apart an expression that is one call, and nothing else."""
    tokens = tokenize(text)
    is_call = len(tokens) > 2 and tokens[0].kind == "name" and tokens[1].text == "("
    if not is_call or closing(tokens, 1) != len(tokens) - 1:
        return None
    arguments, options = [], {}
    for part in filter(None, split_at(tokens[2:-1], ",")):
        if len(part) < 2 or part[1].text != "=":
            arguments.append(spelled(part))
        elif len(part) == 2 or part[0].text in options:
            raise pointing(text, part[0].start, part[1].stop, "Give this option one value, once.")
        else:
            options[part[0].text] = spelled(part[2:])
    return Call(tokens[0].text, tuple(arguments), MappingProxyType(options))


@dataclass(frozen=True)
class Parsed:
    """A syntax tree whose identifiers are stand-ins for the names in `names`."""

    tree: ast.expr
    names: dict[str, str]


@lru_cache(maxsize=1024)
def parse_expression(source: str, legacy: bool = False) -> Parsed:
    """With `legacy`, operators bind as in Python, as they did for files before format 3."""
    names: dict[str, str] = {}
    words: list[str] = []
    for token in tokenize(source):
        if token.kind in ("name", "quoted") and token.text not in _KEYWORDS:
            name = token.text.strip("`")
            # After a bracket or a quoted name, a leading dot is an attribute: f(x).sum().
            is_attribute = token.text[0] == "." and bool(words) and words[-1][-1] in ")]}_"
            stand_in = f"n{len(names)}_"
            names[stand_in] = name[is_attribute:]
            words.append("." * is_attribute + stand_in)
        elif token.kind == "number":
            digits = token.text.rstrip("L")
            digits = digits.lstrip("0") or "0" if digits.isdigit() else digits
            words.append("0" * (digits[0] == "." and not legacy) + digits)
        else:
            words.append(token.text.replace("\\", "\\\\"))
    try:
        python = " ".join(IN_PYTHON.get(w, w) for w in words) if legacy else bracketed(words)
        return Parsed(ast.parse(python, mode="eval").body, names)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        message = "This is not a valid expression. Put names that hold spaces in `backticks`."
        raise pointing(source, 0, len(source), message) from None
