"""A hypothesis in the names of a model's columns, as a matrix.

formulaic has a parser for these, but it reads neither `a = -1` nor `1e-3`, and takes `a = b = 0` for one restriction.
"""

import ast
import contextlib
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from residax.formulas.dialect import normal
from residax.formulas.expressions import Expression
from residax.frames.naming import Names, suggestion
from residax.frames.wording import listing

_EXAMPLE = 'such as "a = 0, b = 0" or "a - 2 * b = 1"'
_MOST_PARTS = 5  # of an interaction that is looked for in every order


class Hypothesis(NamedTuple):
    matrix: np.ndarray  # (k, p)
    value: np.ndarray  # (k)
    labels: list[str]  # each row less its value, in the names of the columns


def read_hypothesis(
    text: str, names: Names, variables: Sequence[str], testable: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Hypothesis:
    """A name alone is tested against 0, and a term stands for each of its columns.

    `variables` are the data's columns. `testable` may replace the rows which say that a whole term is 0.
    """
    if isinstance(text, list | tuple) and all(isinstance(part, str) for part in text):
        text = ", ".join(text)
    if not isinstance(text, str):
        raise TypeError(f"A hypothesis is text, {_EXAMPLE}. For a matrix, use `rx.wald_test`.")
    known = {name: names.columns_of(k) for k, name in enumerate(names.term_names, 1)}
    known |= {name: [j] for j, name in enumerate(names.columns)}
    if absorbed := [term.name for term in names.absorbed if term.name == text.partition("=")[0].strip()]:
        raise ValueError(f"{absorbed[0]} is absorbed, so it has no coefficients. To test them, fit C({absorbed[0]}).")
    reader, rows = _Reader(text, known, len(names.columns), variables), []
    for block in (block for clause in reader.clauses() for block in reader.restrictions(clause)):
        whole_term = len(block) > 1 and not block[:, -1].any()
        rows += list(np.pad(testable(block[:, :-1]), ((0, 0), (0, 1))) if whole_term else block)
    if not rows:
        raise ValueError(f"The hypothesis is empty. Write one or more equations, {_EXAMPLE}.")
    return Hypothesis(np.array(rows)[:, :-1], -np.array(rows)[:, -1], [_label(row, names.columns) for row in rows])


def _label(row: np.ndarray, columns: Sequence[str]) -> str:
    parts = []
    for j in sorted(np.flatnonzero(row).tolist(), key=lambda j: (j == len(columns), row[j] < 0)):
        size = f"{abs(row[j]):g}"
        term = size if j == len(columns) else columns[j] if size == "1" else f"{size} * {columns[j]}"
        parts.append(f"{'-' if row[j] < 0 else '+'} {term}")
    return " ".join(parts).removeprefix("+ ")


def _pieces(text: str, cuts: str) -> list[str]:
    """The text, cut after each of these signs that is outside all brackets, or that closes them."""
    pieces, depth = [""], 0
    for sign in text:
        depth += (sign in "([") - (sign in ")]")
        pieces[-1] += sign
        pieces += [""] if sign in cuts and not depth else []
    return pieces


def _as_named(text: str, known: Collection[str], variables: Sequence[str]) -> str:
    """With each call as the model's names have it, such as I(x ** 2) for the formula's I(x^2)."""

    def named(call: re.Match[str]) -> str:
        with contextlib.suppress(SyntaxError, NameError):
            label = Expression.read(normal(call[0]), variables).label
            if any(label in name for name in known) and not any(call[0] in name for name in known):
                return label
        return f"{call[1]}({_as_named(call[2], known, variables)})"

    return "".join(re.sub(r"([\w.]*)\((.*)\)$", named, piece) for piece in _pieces(text, ")"))


def _reorderings(known: dict[str, list[int]], text: str) -> dict[str, list[int]]:
    """The interactions that the text may have with their parts in another order."""
    found, bare = dict[str, list[int]](), "".join(text.split())
    for name, columns in known.items():
        parts = [part.removesuffix(":") for part in _pieces(name, ":")] if ":" in name else []
        if 1 < len(parts) <= _MOST_PARTS and all("".join(part.split()) in bare for part in parts):
            found |= dict.fromkeys(map(":".join, itertools.permutations(parts)), columns)
    return found


class _Reader:
    """An expression's value is a row for each column that it stands for: the coefficients, and then a constant."""

    def __init__(self, text: str, known: dict[str, list[int]], p: int, variables: Sequence[str]) -> None:
        self.text, self.named, self.shown = text, _as_named(text, known, variables), list(known)
        self.known, self.identity = _reorderings(known, self.named) | known, np.eye(p + 1)
        self.stand_ins = {f"_c{place}_": name for place, name in enumerate(self.known)}

    def clauses(self) -> list[str]:
        """With a stand-in for each name, which may hold any sign. The longest is tried first, and spaces are free."""

        def spelling(name: str) -> str:
            loose = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name)))
            ticked = f"`{re.escape(name)}`"
            return ticked if re.fullmatch(r"[\d.\s]*", name) else rf"{ticked}|(?<![\w.]){loose}(?![\w.])"

        longest = sorted(self.stand_ins.items(), key=lambda item: -len(item[1]))
        pattern = "|".join(f"(?P<{code}>{spelling(name)})" for code, name in longest)
        coded = re.sub(pattern, lambda match: f" {match.lastgroup} ", self.named)
        return [clause for clause in re.split(r"[,;&]|\band\b", coded) if clause.strip()]

    def restrictions(self, clause: str) -> Iterator[np.ndarray]:
        if re.search(r"[<>!]", clause):
            raise ValueError(f"A hypothesis is made of equations, {_EXAMPLE}; got {self.text!r}.")
        try:
            sides = [
                self.value(ast.parse(" ".join(side.split()), mode="eval").body) for side in re.split("==?", clause)
            ]
        except SyntaxError:
            raise self.error("cannot be read") from None
        for left, right in itertools.pairwise(sides if len(sides) > 1 else [*sides, np.zeros((1, 1))]):
            if not (rows := self.combined(left, -right))[:, :-1].any():
                raise self.error("has an equation with no coefficient in it")
            yield rows

    def combined(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if len(left) != len(right) and (left if len(left) < len(right) else right)[:, :-1].any():
            raise self.error("joins terms that have different numbers of columns")
        return np.asarray(left + right)

    def value(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.Constant(int(number) | float(number)) if np.isfinite(float(number)):
                return self.identity[-1:] * number
            case ast.Name(id=code) if code in self.stand_ins:
                return self.identity[self.known[self.stand_ins[code]]]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self.value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                return self.combined(self.value(left), self.value(right) * (-1 if isinstance(sign, ast.Sub) else 1))
            case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right):
                a, b = self.value(left), self.value(right)
                a, b = (b, a) if isinstance(sign, ast.Mult) and b[:, :-1].any() else (a, b)
                if not b[:, :-1].any() and (b[0, -1] or isinstance(sign, ast.Mult)):
                    return np.asarray(a * b[0, -1] if isinstance(sign, ast.Mult) else a / b[0, -1])
            case ast.Name() | ast.Call() | ast.Subscript() | ast.Attribute():
                name = re.sub(r"_c\d+_", lambda match: self.stand_ins.get(match[0], match[0]), ast.unparse(node))
                raise self.error(f"names {name!r}, which has no coefficient", suggestion(name, self.known))
        raise self.error("is not linear in the coefficients")

    def error(self, fault: str, hint: str = "") -> ValueError:
        names = listing([repr(name) for name in self.shown], most=12)
        return ValueError(f"The hypothesis {self.text!r} {fault}.{hint} The model's names are {names}.")
