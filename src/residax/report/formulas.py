"""A formula and a data frame, to a design.

Columns reach formulaic under stand-in names, so that any name works anywhere in a formula, and with incomplete rows
already out, so that levels and transformations such as `center` see the data that are really fitted.
"""

import builtins
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from residax.core.extras import require
from residax.core.naming import Names
from residax.report.frames import Column, Frame, as_numbers, refuse_numbers_as_text
from residax.report.problem import Problem, read_labels, read_weights

_STAND_IN = re.compile(r"_rx(\d+)_")
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_TOKENS = (
    r"""Q\(\s*(?P<mark>["'])(?P<q>.*?)(?P=mark)\s*\)|`(?P<ticked>[^`]*)`|"""  # a quoted column
    + _QUOTED  # a string, to be left alone
    + r"|(?<![\w.])(?:(?P<name>{phrases}[^\W\d][\w.]*)|(?P<rest>\.))(?![\w.])"  # a bare name, or "." for all others
)


class _Translation:
    """A formula with stand-ins for its columns."""

    def __init__(self, formula: str, frame: Frame, scope: Mapping[str, Any]) -> None:
        self.frame, self.scope, self.used = frame, scope, list[str]()
        self.spelling = {_normal(name): name for name in frame.names}
        phrases = [name for name in self.spelling if re.fullmatch(r"\w[\w.]*( [\w.]+)+", name)]
        tokens = _TOKENS.format(phrases="".join(f"{re.escape(name)}|" for name in sorted(phrases, key=len)[::-1]))
        if not re.fullmatch(r"[^~]+~[^~]+", re.sub(_QUOTED, "x", formula).strip()):
            raise ValueError(f"The formula must have the form 'response ~ predictors'; got {formula!r}.")
        self.text = re.sub(tokens, self._replace, _normal(formula))

    def _stand_in(self, name: str) -> str:
        name = self.spelling.get(name, name)
        self.frame.raw(name)  # raises, with a suggestion, if there is no such column
        if name not in self.used:
            self.used.append(name)
        return f"_rx{self.used.index(name)}_"

    def _replace(self, match: re.Match[str]) -> str:
        before, after = match.string[: match.start()], match.string[match.end() :].lstrip()
        if match["rest"]:
            response = [
                self.used[int(i)] for i in _STAND_IN.findall(re.sub(match.re, self._replace, before.split("~")[0]))
            ]
            return f"({' + '.join(self._stand_in(name) for name in self.frame.names if name not in response)})"
        if (name := match["name"]) is None:
            quoted = match["ticked"] if match["q"] is None else match["q"]
            return match[0] if quoted is None else self._stand_in(quoted)
        head, dot, attribute = name.partition(".")
        if re.match(r"=(?!=)", after):  # a keyword argument
            return name
        if name in self.spelling and not after.startswith("("):
            return self._stand_in(name)
        if dot and head in self.spelling and after.startswith("("):  # a method of a column
            return f"{self._stand_in(head)}.{attribute}"
        inside_call = re.search(r"(\w\(|\{)", before) and before.count("(") + before.count("{") > before.count(
            ")"
        ) + before.count("}")
        known = head in self.scope or hasattr(builtins, head) or keyword.iskeyword(head)
        return name if after.startswith("(") or (inside_call and known) else self._stand_in(name)

    def restore(self, text: Any) -> str:
        return _STAND_IN.sub(lambda match: self.used[int(match[1])], str(text))


def _normal(text: str) -> str:
    """An accent can be stored in two ways that look the same."""
    return unicodedata.normalize("NFC", text)


def from_formula(formula: str, data: Any, weights: Any, labels: Any, scope: Mapping[str, Any]) -> Problem:
    """`scope` holds the caller's functions and constants, which a formula may use inside a call."""
    formulaic, pandas = require("formulaic", "A formula"), require("pandas", "A formula")
    frame = Frame(data)
    translation = _Translation(formula, frame, {**formulaic.transforms.TRANSFORMS, **scope})
    columns = {name: frame.column(name) for name in translation.used}
    lengths = {name: len(column.values) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"The formula must use columns of equal length; got {lengths}.")
    n = next(iter(lengths.values()))
    weights = read_weights(weights, n, frame, frame.index)
    complete = ~np.any([np.isnan(weights), weights == 0, *(column.missing for column in columns.values())], axis=0)
    if not complete.any():
        empty = next((f"column {name!r} is empty" for name, c in columns.items() if c.missing.all()), None)
        raise ValueError(f"None of the {n} rows can be used: {empty or 'each has a gap or a weight of 0'}.")

    try:
        parsed = formulaic.Formula(translation.text)
        if not isinstance(parsed.rhs, formulaic.SimpleFormula):
            raise ValueError(f"The formula must have one right-hand side, without '|'; got {formula!r}.")
        _check_text(parsed, translation, columns)
        factors = {translation.used[int(i)] for i in re.findall(r"\bC\(\s*_rx(\d+)_", translation.text)}
        series = (_series(column, complete, name in factors, pandas) for name, column in columns.items())
        clean = pandas.DataFrame({f"_rx{i}_": values for i, values in enumerate(series)})
        own = {name: value for name, value in scope.items() if name not in formulaic.transforms.TRANSFORMS}
        with np.errstate(all="ignore"):  # log(-1) becomes a missing row and log(0) an error, each with its name
            left, right = parsed.get_model_matrix(clean, context=own, na_action="ignore", output="numpy")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = translation.restore(str(error).partition("\n")[0])
        raise ValueError(f"The formula {formula!r} cannot be evaluated. {reason}") from error
    if left.shape[1] != 1:
        raise ValueError(
            f"The response must be one numeric column, but {formula.partition('~')[0].strip()!r} is {left.shape[1]}."
        )

    X, y = np.full((n, right.shape[1]), np.nan), np.full(n, np.nan)
    X[complete], y[complete] = right, np.asarray(left)[:, 0]
    spans = {str(term): indices for term, indices in right.model_spec.term_indices.items() if len(indices)}
    term_names = [term for term in spans if term != "1"]
    names = Names(
        cases=read_labels(labels, n, frame, frame.index),
        columns=tuple(map(translation.restore, right.model_spec.column_names)),
        response=translation.restore(left.model_spec.column_names[0]),
        terms=tuple(0 if term == "1" else term_names.index(term) + 1 for term, span in spans.items() for _ in span),
        term_names=tuple(map(translation.restore, term_names)),
    )
    notes = tuple(
        f"The term {translation.restore(term)} has only one level in the rows that are used, so it was left out."
        for term, indices in right.model_spec.term_indices.items()
        if not len(indices)
    )
    related = related_terms([set(_STAND_IN.findall(term)) for term in term_names])
    return Problem(X, y, weights, names, formula.strip(), frame.library, related=related, notes=notes)


def related_terms(variables: list[set[str]]) -> tuple[int, ...]:
    """The terms, from 1, that share a variable with another."""
    uses = Counter(variable for term in variables for variable in term)
    return tuple(number for number, term in enumerate(variables, 1) if any(uses[variable] > 1 for variable in term))


def _check_text(parsed: Any, translation: _Translation, columns: dict[str, Column]) -> None:
    """Only an explicit C(), comparison or conversion may use numbers stored as text. A response is never text."""
    for side in (parsed.lhs, parsed.rhs):
        for expression in {factor.expr for term in side for factor in term.factors}:
            if not re.search(r"\bC\(|['\"]|\.astype\(", expression):
                for name in (translation.used[int(number)] for number in _STAND_IN.findall(expression)):
                    refuse_numbers_as_text(columns[name], name)
                    if side is parsed.lhs:
                        as_numbers(columns[name], name)


def _series(column: Column, rows: np.ndarray, factor: bool, pandas: Any) -> Any:
    values = column.values[rows]
    if column.levels is not None:
        return pandas.Categorical(values, column.levels).remove_unused_categories()
    if column.is_text:
        return pandas.Series(values.astype(str), dtype=object)
    return values if factor else values.astype(float)  # integers would overflow in I(x**4) without a word
