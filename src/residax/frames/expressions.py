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
_R_OPERATORS = {"^": "**", "%in%": f"% {IN} %", "%%": "%", "%/%": "//"}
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
        if any(isinstance(node, ast.Compare) and len(node.ops) > 1 for node in ast.walk(tree)):
            # Python reads `x > 1 & z < 2` as one chain, which no column can be in. `and` binds as R's `&` does.
            tree = _Elementwise().visit(
                ast.parse(" ".join({"&": "and", "|": "or"}.get(w, w) for w in words), mode="eval")
            )
        return Expression(ast.unparse(tree), names)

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


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joined, *others = map(self.visit, node.values)
        for other in others:
            joined = ast.BinOp(joined, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), other)
        return joined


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
