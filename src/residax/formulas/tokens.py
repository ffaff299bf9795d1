"""A formula cut into names, calls, numbers and operators. What is inside a call stays whole."""

import enum
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from residax.formulas.limits import DEEPEST_BRACKETS

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
CLOSERS = {"(": ")", "[": "]", "{": "}"}
_PIECE = re.compile(rf"{QUOTED}|(?:\d+\.?\d*|\.\d+)[eE][-+]\d+|[\w.]+|%[^%\s\w]?%|%in%|\*\*|[<>=!]=|\S", re.DOTALL)
_BRACKET = re.compile(rf"""{QUOTED}|[][(){{}}`"']""", re.DOTALL)
_WORD = re.compile(r"[\w.]+")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?L?", re.ASCII)


class Kind(enum.Enum):
    NAME = enum.auto()
    CODE = enum.auto()
    NUMBER = enum.auto()
    SIGN = enum.auto()  # an operator, a bracket, or anything else


class Token(NamedTuple):
    kind: Kind
    text: str  # without the backticks of a name, or the braces of code
    start: int
    end: int


def tokens(formula: str, names: Collection[str]) -> list[Token]:
    """`names` are the columns, which may have spaces in them."""
    return list(_scan(formula, names, _closing_places(formula)))


def _closing_places(formula: str) -> dict[int, int]:
    """For the place of each opening bracket, the place after its partner."""
    places, opened = {}, list[int]()
    for match in _BRACKET.finditer(formula):
        if match[0] in CLOSERS:
            opened.append(match.start())
            if len(opened) > DEEPEST_BRACKETS:
                raise SyntaxError(f"Its brackets are nested more than {DEEPEST_BRACKETS} deep.")
        elif match[0] in CLOSERS.values():
            if not opened or CLOSERS[formula[opened[-1]]] != match[0]:
                raise SyntaxError(f"Its {match[0]!r} closes no bracket of that kind.")
            places[opened.pop()] = match.end()
        elif len(match[0]) == 1:
            raise SyntaxError(f"A {match[0]} is never closed.")
    if opened:
        raise SyntaxError(f"A {formula[opened[-1]]!r} is never closed.")
    return places


def _scan(formula: str, names: Collection[str], closing: dict[int, int]) -> Iterator[Token]:
    end = 0
    while match := _PIECE.search(formula, end):
        text, (start, end) = match[0], match.span()
        if text == "{":
            end = closing[start]
            yield Token(Kind.CODE, formula[start + 1 : end - 1], start, end)
        elif text.startswith("`"):
            yield Token(Kind.NAME, text[1:-1], start, end)
        elif _WORD.fullmatch(text) or _NUMBER.fullmatch(text):
            token = _word(formula, start, end, names, closing)
            end = token.end
            yield token
        else:
            yield Token(Kind.SIGN, text, start, end)


def _word(formula: str, start: int, end: int, names: Collection[str], closing: dict[int, int]) -> Token:
    """A word, with the other words of a column's name or with the brackets of a call."""
    word = formula[start:end]
    more = re.compile(r"(?:\s+[\w.]+)*").match(formula, end)
    if more and more[0] and word + more[0] in names:
        return Token(Kind.NAME, word + more[0], start, more.end())
    if _NUMBER.fullmatch(word) and (word not in names or word.replace(".", "").isdigit()):
        return Token(Kind.NUMBER, word, start, end)
    if word not in names and (spaced := re.compile(r"\s+(?=\()").match(formula, end)):
        end = spaced.end()
    kind = Kind.NAME
    while end in closing and formula[end] != "{" and word != ".":
        kind, end = Kind.CODE, closing[end]
    return Token(kind, word if kind is Kind.NAME else formula[start:end], start, end)
