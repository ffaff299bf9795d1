"""A formula's response, its terms, and the expressions that they are made of."""

import ast
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from residax.formulas.algebra import Product, expand
from residax.formulas.dialect import normal
from residax.formulas.expressions import Expression
from residax.formulas.tokens import CLOSERS, Kind, Token, tokens
from residax.frames.naming import quoted


class Parsed(NamedTuple):
    response: Expression | None
    intercept: bool
    terms: tuple[Product, ...]  # of the keys of `factors`
    factors: dict[str, Expression]
    removed: tuple[Expression, ...]  # that the formula names, and no term uses
    notes: tuple[str, ...]
    absorbed: tuple[tuple[Expression, ...], ...] = ()  # each is a factor, or several that are crossed

    @property
    def expressions(self) -> list[Expression]:
        """All that the model uses."""
        absorbed = (expression for product in self.absorbed for expression in product)
        return [*self.factors.values(), *filter(None, [self.response]), *absorbed]

    def spelled(self, text: str) -> str:
        """A name of formulaic's, with the factors as the user knows them."""
        return re.sub(r"_f\d+_", lambda key: self.factors[key[0]].label if key[0] in self.factors else key[0], text)


def parse(formula: str, names: Sequence[str], reserved: Collection[str], *, response: bool) -> Parsed:
    """`names` are the frame's columns. A dot stands for those that are not in the response or `reserved`."""
    places = {name: place for place, name in reversed(list(enumerate(names)))}
    text, columns = normal(formula), {normal(name): place for name, place in places.items()}
    found = tokens(text, columns)
    tildes = [place for place, token in enumerate(found) if token[:2] == (Kind.SIGN, "~")]
    left, right = (found[: tildes[0]], found[tildes[0] + 1 :]) if tildes else ([], found)
    right, after_bar = _at_the_bar(right)
    if len(tildes) > 1 or bool(left) != response or not right:
        form = "response ~ predictors" if response else "~ predictors"
        raise ValueError(f"The formula must have the form '{form}'; got {formula!r}.")

    def read(token: Token) -> Expression:
        if token.kind is Kind.CODE:
            return Expression.read(token.text, names)
        if token.text in columns:
            return Expression.of_column(columns[token.text], names)
        return Expression.of_variable(token.text, names)

    outcome = None
    if left:  # it is arithmetic, as in R, and not terms
        whole = Token(Kind.CODE, text[: left[-1].end].strip(), 0, left[-1].end)
        outcome = read(left[0] if len(left) == 1 and left[0].kind is not Kind.SIGN else whole)
    absorbed = () if after_bar is None else _absorbed(text, after_bar, read)
    named = (expression for product in (*absorbed, [outcome] if outcome else []) for expression in product)
    taken = {*reserved, *(name for expression in named for name in expression.columns.values())}
    rest = [Expression.of_column(places[name], names) for name in names if name not in taken]
    factors, by_code = dict[str, Expression](), dict[str, str]()

    def keys(token: Token) -> list[str]:
        dot = token.text == "." and "." not in columns
        meant = rest if dot else [read(token)]
        for expression in meant:
            factors.setdefault(by_code.setdefault(expression.code, f"_f{len(by_code)}_"), expression)
        return [by_code[expression.code] for expression in meant]

    intercept, terms, notes = expand(text, right, keys)
    if outcome and (itself := (by_code.get(outcome.code),)) in terms:
        terms = tuple(term for term in terms if term != itself)
        notes += (f"The response {outcome.label} was also among the predictors, so it was left out of them.",)
    notes += _misreadings(formula, names, [*factors.values(), *filter(None, [outcome])])
    wanted = {key for term in terms for key in term}
    removed = tuple(factor for key, factor in factors.items() if key not in wanted)
    kept = {key: factor for key, factor in factors.items() if key in wanted}
    return Parsed(outcome, intercept or bool(absorbed), terms, kept, removed, notes, absorbed)


def _at_the_bar(found: list[Token]) -> tuple[list[Token], list[Token] | None]:
    """What stands before and after the first bar that is outside all brackets."""
    depth = 0
    for place, token in enumerate(found):
        if token.kind is Kind.SIGN:
            depth += (token.text in CLOSERS) - (token.text in CLOSERS.values())
            if token.text == "|" and not depth:
                return found[:place], found[place + 1 :]
    return found, None


def _absorbed(text: str, found: list[Token], read: Callable[[Token], Expression]) -> tuple[tuple[Expression, ...], ...]:
    """As in fixest, a^b crosses two factors too."""
    expressions: dict[str, Expression] = {}

    def keys(token: Token) -> list[str]:
        if token.text == "." or isinstance((expression := read(token)).tree, ast.Subscript):
            raise SyntaxError(
                f"Only factors can follow '|', and not {token.text}. Slopes that vary go before it: x:C(g)."
            )
        return [expressions.setdefault(expression.code, expression).code]

    crossing = [token._replace(text=":") if token[:2] == (Kind.SIGN, "^") else token for token in found]
    return tuple(tuple(expressions[key] for key in term) for term in expand(text, crossing, keys).terms)


def needing_backticks(formula: str, names: Sequence[str]) -> list[str]:
    """The columns whose names stand in the formula as they are, although it cannot read them so."""
    present = (name for name in names if name.strip() and name in formula)
    odd = (name for name in present if quoted(name) != name and name not in ("0", "1"))
    return [name for name in odd if re.search(rf"(?<![\w.`'\"]){re.escape(name)}(?![\w.`'\"])", formula)]


def _misreadings(formula: str, names: Sequence[str], expressions: list[Expression]) -> tuple[str, ...]:
    """Notes on what can be read in two ways."""
    used = {name for expression in expressions for name in expression.columns.values()}
    notes = [
        f"The formula reads {name} as an expression. If you meant the column of that name, write {quoted(name)}."
        for name in needing_backticks(formula, names)
        if name not in used and not re.fullmatch(r"[\w. ]+", name)
    ]
    notes += [note for e in expressions if not e.is_column for note in _pythons_readings(e)]
    return tuple(dict.fromkeys(notes))


def _pythons_readings(expression: Expression) -> Iterator[str]:
    """Notes on code that is valid in both languages, and keeps Python's meaning."""
    nodes = list(ast.walk(expression.tree))
    tested = [node.left for node in nodes if isinstance(node, ast.Compare) and _is_integer(node.comparators[0])]
    for node in nodes:
        match node:
            case ast.Subscript(ast.Name(id=code), ast.Constant(int(row))) if row and code in expression.columns:
                name = quoted(expression.columns[code])
                yield (
                    f"The formula reads {name}[{row}] as Python does, as the row with the label {row}. "
                    f"For the row that R means, write {name}.iloc[{row - 1}]."
                )
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right) if node not in tested:
                if _is_integer(left) or _is_integer(right):
                    yield (
                        f"In {expression.typed}, & and | between a whole number and a constant work on their bits, as "
                        "in Python. For R's logic, write comparisons, such as k != 0."
                    )


def _is_integer(node: ast.expr) -> bool:
    literal = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(literal, ast.Constant) and type(literal.value) is int
