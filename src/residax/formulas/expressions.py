"""One expression of a formula: the Python that gives its value, and how it is spelled for a person."""

import ast
import functools
import re
import tokenize
from collections.abc import Callable, Sequence
from typing import NamedTuple

from residax.formulas.dialect import IN, R_NAMES, RANGE, RESERVED, STAND_IN, stand_in, translated
from residax.frames.naming import quoted, shorten

SHOWN = 200  # characters of a formula, in a message


class Expression(NamedTuple):
    """`code` has a stand-in for each of the frame's `names` that it uses."""

    code: str
    names: Sequence[str]
    typed: str  # in the user's own words, for errors

    @staticmethod
    def of_column(place: int, names: Sequence[str]) -> "Expression":
        return Expression(stand_in(place), names, names[place])

    @staticmethod
    def of_variable(name: str, names: Sequence[str]) -> "Expression":
        """One of the caller's own."""
        if not name.isidentifier() or quoted(name) != name or RESERVED.search(name):
            raise NameError(name=name)
        return Expression(name, names, name)

    @staticmethod
    def read(text: str, names: Sequence[str]) -> "Expression":
        typed = shorten(text, SHOWN)
        try:
            return Expression(translated(text, names), names, typed)
        except (SyntaxError, tokenize.TokenError, ValueError) as error:
            reason = in_users_words(str(error.args[0]), names).partition(". ")[0].rstrip(".")
            raise SyntaxError(f"{typed or '{}'} is not a valid expression: {reason}.") from error

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @property
    def columns(self) -> dict[str, str]:
        """The columns that it uses, by their stand-ins."""
        return {match[0]: self.names[int(match[1])] for match in STAND_IN.finditer(self.code)}

    @property
    def is_column(self) -> bool:
        return self.code in self.columns

    @property
    def label(self) -> str:
        return in_users_words(_written(self.code, _Label), self.names)

    @property
    def text(self) -> str:
        """As a term of a formula, which reads back as the same expression."""
        tree = self.tree
        call = isinstance(tree, ast.Call) and re.fullmatch(r"[\w.]+", function := ast.unparse(tree.func))
        text = in_users_words(_written(self.code, _Text), self.names, quoted)
        return text if (call and not RESERVED.match(function)) or isinstance(tree, ast.Name) else f"I({text})"


def in_users_words(text: str, names: Sequence[str], spell: Callable[[str], str] = str) -> str:
    """Code or a message about it, without our stand-ins."""
    text = text.replace(f"% {IN} %", "%in%").replace(f" % {RANGE} % ", ":")
    for name, own in R_NAMES.items():
        text = re.sub(rf"\b{own}(?=[(=])", name, text)
    text = text.replace(R_NAMES["na.rm"], "na.rm")
    return STAND_IN.sub(lambda match: spell(names[int(match[1])]), text)


@functools.lru_cache  # a factor's label is asked for once for each of its levels
def _written(code: str, style: type[ast.NodeTransformer]) -> str:
    return ast.unparse(style().visit(ast.parse(code, mode="eval")))


def _bracketed(node: ast.expr) -> ast.expr:
    """`ast.unparse` leaves out the brackets that Python's precedence does not need."""
    return ast.Name(f"({ast.unparse(node)})")


def _has_operator(node: ast.expr, *operators: type[ast.operator]) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


class _Infix(ast.NodeTransformer):
    """Writes R's operators between their operands again."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name(id=name), [left, right]) if name in (IN, RANGE):
                looser = (ast.Mult, ast.Div) if name == IN else (ast.Mult, ast.Div, ast.Mod, ast.FloorDiv)
                left = _bracketed(left) if _has_operator(left, *looser) else left
                return ast.BinOp(ast.BinOp(left, ast.Mod(), ast.Name(name)), ast.Mod(), right)
        return node


class _Label(_Infix):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:  # programs look up coefficients under this spelling
            case ast.Call(ast.Name(id=name), [ast.Constant(int(low)), ast.Constant(int(high))]) if name == RANGE:
                if low <= high:
                    return ast.Name(f"c(range({low}, {high + 1}))")
        return super().visit_Call(node)


class _Text(_Infix):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        ranges = getattr(node.func, "id", None) == RANGE
        written = super().visit_Call(node)
        # With its brackets, the colon is no slice, and the operator takes no part of a product around it.
        return _bracketed(written) if ranges and isinstance(written, ast.expr) else written

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        node.left, *node.comparators = (
            _bracketed(side) if _has_operator(side, ast.BitAnd, ast.BitOr) else side
            for side in (node.left, *node.comparators)
        )
        return node
