"""Python with R's operators in it, as plain Python. Each column gets a stand-in, so that any name works."""

import ast
import io
import keyword
import re
import tokenize
import unicodedata
from collections.abc import Sequence

from residax.formulas.tokens import CLOSERS, QUOTED

# Python has no operators of these meanings, so `a %in% b` is read as `a % _in_ % b`, and then rearranged.
IN, RANGE = "_in_", "_range_"
_DIVISIONS = {"_mod_": ast.Mod(), "_div_": ast.FloorDiv()}
_PERCENTS = IN, *_DIVISIONS
_R_OPERATORS = {"^": "**", "%in%": f"% {IN} %", "%%": "% _mod_ %", "%/%": "% _div_ %"}
R_NAMES = {
    "as.factor": "as_factor",
    "as.numeric": "as_numeric",
    "is.na": "is_na",
    "Boundary.knots": "Boundary_knots",
    "na.rm": "na__rm",
}
STAND_IN = re.compile(r"_rx(\d+)_")
RESERVED = re.compile(r"_(?:rx\d+|step\d+|in|range|mod|div)_")

_SUMMARY = re.compile(r"(nan)?(mean|median|sd|std|var|min|max|sum|prod|quantile|percentile|any|all)|IQR|mad")
_LOOSER_THAN_NOT = "&", "|", "and", "or", ",", ":", "if", "else", "for", *CLOSERS.values()
_COMPARISONS = "==", "!=", "<", "<=", ">", ">="
_PRODUCTS = ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.MatMult
_LONGEST_NAME = 24  # tokens


def normal(text: str) -> str:
    """An accent can be stored in two ways that look the same."""
    return unicodedata.normalize("NFC", text)


def stand_in(place: int) -> str:
    return f"_rx{place}_"


def translated(text: str, names: Sequence[str]) -> str:
    """The Python that means what `text` does. `names` are the frame's columns."""
    words = _with_logic(_with_negations(_with_ranges(_words(text, names))))
    tree = ast.parse(" ".join(words), mode="eval")
    return ast.unparse(_AsInR().visit(_Ranges().visit(tree)))


def _words(text: str, names: Sequence[str]) -> list[str]:
    stand_ins = {normal(name): stand_in(place) for place, name in reversed(list(enumerate(names)))}
    if own := [name for name in RESERVED.findall(text) if not any(name in column for column in stand_ins)]:
        raise NameError(name=own[0])

    def unquoted(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        if (name := match[0][1:-1]) not in stand_ins and not name.isidentifier():
            raise NameError(name=name)
        return f" {name if name.isidentifier() else stand_ins[name]} "

    text = f"({' '.join(re.sub(QUOTED, unquoted, text).splitlines())})"
    tokens = [token for token in tokenize.generate_tokens(io.StringIO(text).readline) if token.string.strip()]

    def replacement(start: int, end: int) -> str | None:
        phrase, after = text[tokens[start].start[1] : tokens[end - 1].end[1]], tokens[end].string
        if phrase in _R_OPERATORS:
            return _R_OPERATORS[phrase]
        if re.fullmatch(r"\d+L", phrase):
            return phrase.removesuffix("L")
        if tokens[start].type != tokenize.NAME or tokens[start - 1].string == ".":
            return None
        if after in ("(", "="):
            if phrase not in R_NAMES and re.fullmatch(r"(as|is)\.[\w.]+", phrase):
                raise NameError(name=phrase)
            return R_NAMES.get(phrase)
        if end == start + 4 and re.fullmatch(r"Q\(.*\)", phrase) and tokens[start + 2].type == tokenize.STRING:
            if (name := ast.literal_eval(tokens[start + 2].string)) not in stand_ins:
                raise NameError(name=name)
            return stand_ins[name]
        between_values = keyword.iskeyword(phrase) and (words[-1][-1].isalnum() or words[-1][-1] in "_)]'\"")
        return stand_ins.get(phrase) if re.fullmatch(r"[\w. ]+", phrase) and not between_values else None

    words, start = ["("], 1
    while start < len(tokens):
        ends = range(min(start + _LONGEST_NAME, len(tokens) - 1), start, -1)
        replaced = ((new, end) for end in ends if (new := replacement(start, end)))
        word, start = next(replaced, (tokens[start].string, start + 1))
        words.append(word)
    return words


def _with_ranges(words: list[str]) -> list[str]:
    """A colon is R's range, unless it is Python's: that of a slice, a dict or a lambda."""
    result, opened = [], list[str]()
    for word in words:
        if word in CLOSERS or word == "lambda":
            opened.append(word)
        elif opened and (word in CLOSERS.values() or (word, opened[-1]) == (":", "lambda")):
            opened.pop()
        elif word == ":" and opened[-1:] == ["("]:
            word = f"% {RANGE} %"
        result.append(word)
    return result


def _with_negations(words: list[str]) -> list[str]:
    """R's `!` may follow any operator, and reaches as far as the next `&` or `|`. Python's `not` needs brackets."""
    result, pending = list[str](), [0]
    for word in words:
        if word in _LOOSER_THAN_NOT:
            result += [")"] * pending[-1]
            pending[-1] = 0
        if word in CLOSERS:
            pending.append(0)
        elif word in CLOSERS.values():
            pending = pending[:-1] or [0]
        elif word == "!":
            if result[-1][-1] in "_)]'\"" or (result[-1][-1].isalnum() and not keyword.iskeyword(result[-1])):
                raise SyntaxError("'!' must stand before a value")  # the bracket would make a call of it
            pending[-1] += 1
        result += ["(", "not"] if word == "!" else [word]
    return result


def _with_logic(words: list[str]) -> list[str]:
    """Python's `&` binds more tightly than a comparison. Its `and` binds as R's `&` does."""
    logic = {"&": "and", "|": "or"}
    return [
        word if word == "&" and _tests_bits(words[place + 1 :]) else logic.get(word, word)
        for place, word in enumerate(words)
    ]


def _tests_bits(rest: list[str]) -> bool:
    """Whether these words end a test such as `k & 1 == 0`, in which R would compare two constants."""
    match rest:
        case [mask, comparison, other, after, *_] if _is_integer(mask) and comparison in _COMPARISONS:
            variable = other.isidentifier() and not STAND_IN.fullmatch(other) and comparison in ("==", "!=")
            return after in _LOOSER_THAN_NOT and (_is_integer(other) or variable)
    return False


def _is_integer(word: str) -> bool:
    return bool(re.fullmatch(r"[\d_]+|0[xob]\w+", word, re.IGNORECASE))


def _is_bare(operand: ast.expr, whole: ast.expr) -> bool:
    """Whether the left operand has no brackets around it."""
    return operand.col_offset == whole.col_offset


class _Ranges(ast.NodeTransformer):
    """A range binds more tightly than any product."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match node:
            case ast.BinOp(ast.BinOp(left, ast.Mod(), ast.Name(id=name)), ast.Mod(), right) if name == RANGE:
                bare, left, right = _is_bare(left, node), self.visit(left), self.visit(right)
                if bare and isinstance(left, ast.BinOp) and isinstance(left.op, _PRODUCTS):
                    left.right = ast.Call(ast.Name(RANGE), [left.right, right], [])
                    return left
                return ast.copy_location(ast.Call(ast.Name(RANGE), [left, right], []), node)
        return self.generic_visit(node)


class _AsInR(ast.NodeTransformer):
    """Logic goes row by row, and an operator between percent signs binds more tightly than a product."""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return ast.Compare(self.visit(node.operand), [ast.Eq()], [ast.Constant(False)])
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match node:
            case ast.BinOp(ast.BinOp(left, ast.Mod(), ast.Name(id=name)), ast.Mod(), right) if name in _PERCENTS:
                bare, left, right = _is_bare(left, node), self.visit(left), self.visit(right)
                if bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
                    return ast.BinOp(left.left, left.op, _applied(name, left.right, right))
                return _applied(name, left, right)
        return self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joined, *others = map(self.visit, node.values)
        for other in others:
            joined = ast.BinOp(joined, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), other)
        return joined

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _SUMMARY.fullmatch(getattr(node.func, "id", None) or getattr(node.func, "attr", "")):
            idle = {
                f"{R_NAMES['na.rm']}={true}" for true in ("TRUE", "T", "True")
            }  # a missing value never spoils a summary here
            node.keywords = [argument for argument in node.keywords if ast.unparse(argument) not in idle]
        return self.generic_visit(node)


def _applied(name: str, left: ast.expr, right: ast.expr) -> ast.expr:
    if name in _DIVISIONS:
        return ast.BinOp(left, _DIVISIONS[name], right)
    return ast.Call(ast.Name(name), [left, right], [])
