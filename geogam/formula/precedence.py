"""Respell an R expression in Python, with brackets wherever R binds differently.

The table is that of R's help page `?Syntax`. Python's own `%`, `//`, `~`, `in`, `not`, `and` and
`or` are accepted too, and bind as they do in Python.
"""

from __future__ import annotations

from collections.abc import Sequence

OPENERS = {"(": ")", "[": "]", "{": "}"}
IN_PYTHON = {
    **{"^": "**", "%%": "%", "%/%": "//", "%in%": "in", ":": "@", "!": "not", "{": "(", "}": ")"},
    **{"&": "and", "&&": "and", "|": "or", "||": "or"},
}
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _SEQUENCE, _SIGN, _POWER = range(10)
_PREFIX = {"!": _NOT, "not": _NOT, "-": _SIGN, "+": _SIGN, "~": _SIGN}
_INFIX = {
    operator: level
    for level, operators in {
        _OR: "| || or",
        _AND: "& && and",
        _COMPARISON: "< <= > >= == != in",
        _SUM: "+ -",
        _PRODUCT: "* / % //",
        _SPECIAL: "%% %/% %in%",
        _SEQUENCE: ":",
        _POWER: "^ **",
    }.items()
    for operator in operators.split()
}


def bracketed(words: Sequence[str]) -> str:
    """Python source for R's operators and Python's operands; a SyntaxError if there is none."""
    ahead = list(words)[::-1]
    source = _expression(ahead, _OR)
    if ahead:
        raise SyntaxError(ahead[-1])
    return source


def _expression(ahead: list[str], loosest: int) -> str:
    """Precedence climbing. `ahead` holds the unread words, the next one last."""
    left, previous = _operand(ahead), None
    while ahead and (level := _INFIX.get(ahead[-1], -1)) >= loosest:
        operator = ahead.pop()
        if level == previous == _COMPARISON:
            raise SyntaxError("comparisons cannot be chained")
        right = _expression(ahead, level if level == _POWER else level + 1)
        # A long sum needs no brackets, and Python allows only 200 of them.
        left = left if level == previous != _SPECIAL else f"({left})"
        left, previous = f"{left} {IN_PYTHON.get(operator, operator)} ({right})", level
    return left


def _operand(ahead: list[str]) -> str:
    if not ahead:
        raise SyntaxError("an operand is missing")
    if ahead[-1] in _PREFIX:
        operator = ahead.pop()
        return f"{IN_PYTHON.get(operator, operator)} ({_expression(ahead, _PREFIX[operator])})"
    source = _group(ahead) if ahead[-1] in OPENERS else ahead.pop()
    while ahead and (ahead[-1] in ("(", "[") or ahead[-1].startswith(".")):
        source += " " + (_group(ahead) if ahead[-1] in OPENERS else ahead.pop())
    return source


def _group(ahead: list[str]) -> str:
    """Brackets, with the arguments or items between them."""
    opener = ahead.pop()
    parts = [opener]
    while ahead and ahead[-1] != OPENERS[opener]:
        parts.append(ahead.pop() if ahead[-1] in (",", "=") else _expression(ahead, _OR))
        if parts[-1] not in (",", "=") and ahead[-1:] not in ([","], ["="], [OPENERS[opener]]):
            raise SyntaxError("a comma is missing")
    if not ahead:
        raise SyntaxError("a bracket is not closed")
    return " ".join(IN_PYTHON.get(part, part) for part in [*parts, ahead.pop()])
