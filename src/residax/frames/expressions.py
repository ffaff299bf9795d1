"""The Python inside a formula, with stand-ins for the columns so that any name works, and with R's operators."""

import ast
import io
import keyword
import re
import tokenize
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from residax.frames.naming import quoted

IN = "_in_"
_R_NAMES = {"as.factor": "as_factor", "as.numeric": "as_numeric", "is.na": "is_na", "Boundary.knots": "Boundary_knots"}
_R_OPERATORS = {"^": "**", "%in%": f"% {IN} %", "%%": "% _mod_ %", "%/%": "% _div_ %", "!": "not"}
_DIVISIONS = {"_mod_": ast.Mod(), "_div_": ast.FloorDiv()}
_STAND_IN = re.compile(r"_rx(\d+)_")
_LONGEST_NAME = 24  # tokens


def normal(text: str) -> str:
    """An accent can be stored in two ways that look the same."""
    return unicodedata.normalize("NFC", text)


class Expression(NamedTuple):
    """`code` has a stand-in for each of the frame's `names` that it uses."""

    code: str
    names: Sequence[str]

    @staticmethod
    def of_column(name: str, names: Sequence[str]) -> "Expression":
        return Expression(f"_rx{names.index(name)}_", names)

    @staticmethod
    def read(text: str, names: Sequence[str]) -> "Expression":
        words = _words(text, names)
        tree = ast.parse(" ".join(words), mode="eval")
        match tree.body.args[0] if isinstance(tree.body, ast.Call) and tree.body.args else tree.body:
            case ast.Compare(ast.BinOp(_, ast.BitAnd(), ast.Constant(int())), [_]):
                pass  # a test of bits, such as `k & 1 == 0`
            case _:  # Python's `&` binds more tightly than a comparison. Its `and` binds as R's `&` does
                tree = ast.parse(" ".join({"&": "and", "|": "or"}.get(word, word) for word in words), mode="eval")
        return Expression(ast.unparse(_AsInR().visit(tree)), names)

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @property
    def columns(self) -> dict[str, str]:
        """The columns that it uses, by their stand-ins."""
        return {match[0]: self.names[int(match[1])] for match in _STAND_IN.finditer(self.code)}

    @property
    def is_column(self) -> bool:
        return self.code in self.columns

    @property
    def label(self) -> str:
        return self._spelled(str)

    @property
    def text(self) -> str:
        """As a term of a formula."""
        tree = self.tree
        call = isinstance(tree, ast.Call) and re.fullmatch(r"(?!_rx)[\w.]+", ast.unparse(tree.func))
        return self._spelled(quoted) if call or isinstance(tree, ast.Name) else f"I({self._spelled(quoted)})"

    def _spelled(self, spell: Callable[[str], str]) -> str:
        code = self.code.replace(_R_OPERATORS["%in%"], "%in%")
        for name, stand_in in _R_NAMES.items():
            code = re.sub(rf"\b{stand_in}(?=[(=])", name, code)
        return _STAND_IN.sub(lambda match: spell(self.names[int(match[1])]), code)


class _AsInR(ast.NodeTransformer):
    """Logic goes row by row, and an operator between percent signs binds more tightly than a product."""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return ast.Compare(self.visit(node.operand), [ast.Eq()], [ast.Constant(False)])
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match node:
            case ast.BinOp(ast.BinOp(left, ast.Mod(), ast.Name(id=name)), ast.Mod(), right) if name in (
                IN,
                *_DIVISIONS,
            ):
                bare = left.col_offset == node.col_offset  # not in parentheses
                left, right = self.visit(left), self.visit(right)
                if bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
                    return ast.BinOp(left.left, left.op, _applied(name, left.right, right))
                return _applied(name, left, right)
        return self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joined, *others = map(self.visit, node.values)
        for other in others:
            joined = ast.BinOp(joined, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), other)
        return joined


def _applied(name: str, left: ast.expr, right: ast.expr) -> ast.expr:
    if name in _DIVISIONS:
        return ast.BinOp(left, _DIVISIONS[name], right)
    return ast.BinOp(ast.BinOp(left, ast.Mod(), ast.Name(name)), ast.Mod(), right)


def _words(text: str, names: Sequence[str]) -> list[str]:
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    text = f"({sanitize_variable_names(' '.join(text.splitlines()), {}, aliases, template='_quoted_{}')})"
    tokens = [token for token in tokenize.generate_tokens(io.StringIO(text).readline) if token.string.strip()]
    stand_ins = {normal(name): f"_rx{place}_" for place, name in reversed(list(enumerate(names)))}
    stand_ins |= {alias: stand_ins[name] for alias, name in aliases.items() if name in stand_ins}
    if unknown := [name for alias, name in aliases.items() if alias != name and name not in stand_ins]:
        raise NameError(name=unknown[0])

    def replacement(start: int, end: int) -> str | None:
        phrase, after = text[tokens[start].start[1] : tokens[end - 1].end[1]], tokens[end].string
        if re.fullmatch(r", *na\.rm *= *T(RUE)?", phrase):  # a gap never spoils a summary here
            return " "
        if (ends := re.fullmatch(r"(\d+):(\d+)", phrase)) and not set(text) & set("[{"):
            return f"c(range({ends[1]}, {int(ends[2]) + 1}))"
        if phrase in _R_OPERATORS:
            return _R_OPERATORS[phrase]
        if tokens[start].type != tokenize.NAME or tokens[start - 1].string == ".":
            return None
        if after in ("(", "="):
            return _R_NAMES.get(phrase)
        if end == start + 4 and phrase.startswith("Q(") and tokens[start + 2].type == tokenize.STRING:
            if (name := ast.literal_eval(tokens[start + 2].string)) not in stand_ins:
                raise NameError(name=name)
            return stand_ins[name]
        between_values = keyword.iskeyword(phrase) and (words[-1][-1].isalnum() or words[-1][-1] in "_)]'\"")
        return stand_ins.get(phrase) if re.fullmatch(r"[\w. ]+", phrase) and not between_values else None

    words, start = ["("], 1
    while start < len(tokens):
        ends = range(min(start + _LONGEST_NAME, len(tokens) - 1), start, -1)
        word, start = next(
            ((w, end) for end in ends if (w := replacement(start, end))), (tokens[start].string, start + 1)
        )
        words.append(word)
    return words
