"""Evaluate a formula's expressions on every row, under one rule for missing values.

What is missing in a step's input is missing in its result, unless the step shows that it handles missing values
itself: it passes them on, as a lag does; it only fills them; or it only marks them. A step that one would ruin in every
row is done on the other rows. R's own operators need none of these tests, since `operators.py` knows their rules.
"""

import ast
import contextlib
import itertools
import numbers
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from residax.formulas import operators, rows
from residax.formulas.dialect import IN, RANGE
from residax.frames.columns import read_column
from residax.frames.integers import is_long

_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub
_VALUES = numbers.Number, str, np.ndarray, np.generic, pd.Series, operators.Vector
_LOOKUPS = "map", "replace", "isin"
_STEPS = ast.Call, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Attribute, ast.Subscript, ast.ListComp
_WHOLE = ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.DictComp, ast.SetComp, ast.IfExp, ast.BoolOp


def _as_array(value: Any) -> Any:
    foreign = type(value).__module__.startswith(("polars", "pyarrow")) and hasattr(value, "is_null")
    if foreign and np.asarray(value).dtype.kind == "f" and is_long((column := read_column(value, "")).values):
        return pd.Series(pd.arrays.IntegerArray(column.values, column.missing))
    return np.asarray(value) if foreign else value


def _as_column(value: Any, index: pd.Index) -> Any:
    listed = isinstance(value, list | tuple | range | pd.Index) and len(value) == len(index)
    return pd.Series(value, index) if listed else value


def _covers(series: pd.Series, index: pd.Index) -> bool:
    return bool(series.index.is_unique and index.isin(series.index).all())


def _aligned(value: Any, index: pd.Index) -> Any:
    """pandas sorts the rows when it pairs two indexes, and rows from outside may be in any order."""
    if not hasattr(value, "iloc") or value.index.equals(index):
        return value
    if _covers(value, index):
        return value.reindex(index)
    unlabelled = any(labels.equals(pd.RangeIndex(len(index))) for labels in (index, value.index))
    if unlabelled and len(value) == len(index) and not index.isin(value.index).any():
        return value.set_axis(index)
    raise ValueError("a series in it has other row labels than the data. Align it with `.loc`, or use `.to_numpy()`")


class Steps(ast.NodeTransformer):
    """Replaces each step by a name for its value, from the innermost outwards.

    `names` has the columns, as series with this `index`, and whatever else the expression uses.
    """

    kinds: tuple[type[ast.expr], ...] = _STEPS

    def __init__(self, names: dict[str, Any], index: pd.Index) -> None:
        names = {name: _as_array(value) for name, value in names.items()}
        self.names, self.index = {**names, IN: operators.is_in, RANGE: operators.sequence}, index
        # A frame from outside is something to pick from, whose other columns' missing values do not matter.
        self.by_row = {name for name, value in names.items() if self.is_by_row(value) and np.ndim(value) == 1}

    def is_by_row(self, value: Any) -> bool:
        ours = type(value) is not pd.Series or value.index.equals(self.index)
        return ours and rows.has_rows(value, len(self.index))

    def value_of(self, tree: ast.expr) -> Any:
        value = _as_column(self.run(self.visit(tree), {}), self.index)
        return rows.mapped(value, lambda array: _aligned(array, self.index))

    def run(self, node: ast.expr, changed: dict[str, Any]) -> Any:
        return eval(compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval"), self.names | changed)

    def visit(self, node: Any) -> Any:
        if not isinstance(node, _WHOLE):
            node = self.generic_visit(node)
        if not isinstance(node, self.kinds):
            return node
        value = self._as_in_r(node)
        value = self.step(node) if value is None else value
        if not (self.is_by_row(value) or isinstance(value, _VALUES)):
            return node  # such as a method or a grouping, which is redone with the step that uses it
        name = f"_step{len(self.names)}_"
        self.names[name] = rows.mapped(value, _plain)
        self.by_row |= {name} if self.is_by_row(value) else set()
        return ast.Name(name, ast.Load())

    def _as_in_r(self, node: ast.expr) -> Any:
        """The value of one of R's operators or functions on plain vectors, or None for any other step."""
        match node:
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                sides = [left, right]
            case ast.UnaryOp(sign, operand):
                sides = [operand]
            case ast.Call(ast.Name(id=name)) if any(self.names.get(name) is f for f in operators.EXACT_ON_MISSING):
                return self._exact_call(node)
            case _:
                return None
        if not all(isinstance(side, ast.Name | ast.Constant) for side in sides):
            return None
        aligned = self._from_outside(node)
        values = [self.run(side, aligned) for side in sides]
        series = [value for value in values if isinstance(value, pd.Series)]
        if not all(other.index.equals(series[0].index) for other in series):
            return None
        return self._labelled(operators.operate(sign, values), series)

    def _exact_call(self, node: ast.Call) -> Any:
        aligned = self._from_outside(node)
        arguments = node.args[:1] if getattr(node.func, "id", None) == IN else [*node.args, *node.keywords]
        names = [getattr(a.value if isinstance(a, ast.keyword) else a, "id", "") for a in arguments]
        given = {name: aligned.get(name, self.names.get(name)) for name in names}
        series = {name: value for name, value in given.items() if isinstance(value, pd.Series)}
        if not all(other.index.equals(first.index) for first, other in itertools.pairwise(series.values())):
            series = {name: _aligned(value, self.index) for name, value in series.items()}
        return self._labelled(self.run(node, aligned | series), list(series.values()))

    def _labelled(self, value: Any, series: list[pd.Series]) -> Any:
        """With the row labels of the series that it came from."""
        if np.ndim(value) == 1 and series:
            return pd.Series(value, series[0].index, object if value.dtype == object else None)
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return pd.Series(value, self.index if len(value) == len(self.index) else None)
        return value

    def _from_outside(self, node: ast.expr) -> dict[str, Any]:
        """The series with other rows that go into this step, put in the data's order."""
        arguments = list(ast.iter_child_nodes(node)) if isinstance(node, ast.BinOp | ast.Compare | ast.UnaryOp) else []
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) not in _LOOKUPS:
            arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
            arguments = arguments[:1] if getattr(node.func, "id", None) == IN else arguments
        given = {a.id: self.names[a.id] for a in arguments if isinstance(a, ast.Name) and a.id in self.names}
        series = {name: value for name, value in given.items() if type(value) is pd.Series and name not in self.by_row}
        if not series or not (given.keys() & self.by_row or any(_covers(s, self.index) for s in series.values())):
            return {}
        if isinstance(node, ast.Call):
            series = {name: value for name, value in series.items() if _covers(value, self.index)}
            if not given.keys() & self.by_row:
                with contextlib.suppress(Exception):  # a summary, such as a mean, is of all the series' own rows
                    series = series if np.ndim(self.run(node, {})) else {}
        return {name: _aligned(value, self.index) for name, value in series.items()}

    def operands(self, node: ast.expr) -> dict[str, Any]:
        used = {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}
        operands = {name: self.names[name] for name in used & self.by_row} | self._from_outside(node)
        if isinstance(getattr(node, "op", None), _ARITHMETIC):  # NumPy's sum of two flags is their `or`
            flags = (
                name for name, value in operands.items() if getattr(getattr(value, "dtype", None), "kind", "") == "b"
            )
            operands |= {name: operands[name].astype(float) for name in flags}
        return operands

    def _without_overflow(self, node: ast.expr, operands: dict[str, Any]) -> Any:
        """A function's integers wrap around without a word, as those of np.power(k, 30) do."""
        value = self.run(node, operands)
        floats = {name: operand.astype(float) for name, operand in operands.items() if _has_kind(operand, "iu")}
        long = any(map(rows.has_long_integers, operands.values()))  # which have no second attempt as floats
        if floats and _has_kind(value, "iuf" if long else "iu"):
            with contextlib.suppress(Exception):
                estimate = self.run(node, operands | floats)
                largest = np.iinfo(np.int64 if value.dtype.kind == "f" else value.dtype.type).max
                if np.abs(estimate).max() > float(largest):
                    return estimate
        return value

    def _on_all(self, node: ast.expr, operands: dict[str, Any]) -> Any:
        value = self._without_overflow(node, operands)
        value = _as_column(value, self.index) if operands else value
        fresh = type(value) is pd.Series and value.index.equals(pd.RangeIndex(len(self.index)))
        if fresh and operands and not value.index.equals(self.index):
            # Rows that go by their labels come out the same in whatever order they go in.
            backwards = {name: rows.take(operand, np.arange(len(value))[::-1]) for name, operand in operands.items()}
            with contextlib.suppress(Exception):
                again = self.run(node, backwards)
                return value if again.equals(value) else value.set_axis(self.index)
        return value

    def _on_some(self, node: ast.expr, operands: dict[str, Any], known: np.ndarray) -> Any:
        value = self.run(node, {name: rows.take(operand, known) for name, operand in operands.items()})
        value = _as_column(value, self.index[known])
        return rows.spread(value, known, self.index) if rows.has_rows(value, known.sum()) else value

    def step(self, node: ast.expr) -> Any:
        operands = self.operands(node)
        holes = {name: found for name, value in operands.items() if (found := rows.missing(value)).any()}
        if not holes:
            return self._on_all(node, operands)
        known = ~np.any(list(holes.values()), axis=0)
        try:
            value = self._on_all(node, operands)
        except Exception:
            if not known.any():
                raise
            value = np.nan
        if not rows.has_rows(value, len(known)):
            return self._on_some(node, operands, known) if known.any() and _is_undefined(value) else value
        value = rows.mapped(value, lambda array: _aligned(array, self.index))
        if known.any() and rows.missing(value).all():
            return self._on_some(node, operands, known)
        blind = [name for name, hole in holes.items() if not rows.missing(value)[hole].all()]
        blind = [name for name in blind if not self._handles_missing(node, operands, name, value)]
        if isinstance(node, ast.Call) and known.any() and _is_idle(value, operands, known, bool(blind)):
            with contextlib.suppress(Exception):
                return self._on_some(node, operands, known)
        return rows.blanked(value, np.any([holes[name] for name in blind], axis=0), self.index) if blind else value

    def _handles_missing(self, node: ast.expr, operands: dict[str, Any], name: str, value: Any) -> bool:
        if isinstance(node, ast.Compare):
            return False
        hole, operand = rows.missing(operands[name]), operands[name]
        more = hole | (np.arange(len(hole)) % 3 > 0)
        with contextlib.suppress(Exception):
            probed = self.run(node, operands | {name: rows.blanked(operand, more, self.index)})
            if rows.missing(_as_column(probed, self.index)).sum() > rows.missing(value).sum():
                return True
        with contextlib.suppress(Exception):
            # Values of every sign and size, so that no test or rounding passes for leaving them as they are.
            if getattr(operand, "dtype", np.dtype(object)).kind in "fb" and operand.ndim == 1:
                varied = np.where(hole, np.nan, np.resize([-1e6 - 0.5, 0, 0.375, 1e6 + 0.5], len(hole)))
                operand = pd.Series(varied, self.index, object if operand.dtype.kind == "b" else float)
            result = rows.table(_as_column(self.run(node, operands | {name: operand}), self.index))
            fills = np.array_equal(result[~hole], rows.table(operand)[~hole])
            absent, present = (set(result[part].ravel()) for part in (hole, ~hole))
            return fills or (len(absent) == len(present) == 1 and absent != present)
        return False


def _has_kind(value: Any, kinds: str) -> bool:
    return type(value) in (pd.Series, np.ndarray) and value.dtype.kind in kinds


def _is_idle(value: object, operands: dict[str, Any], known: np.ndarray, blind: bool) -> bool:
    """Whether a step did what one does that compares with an undefined quantile: the same to all, or nothing."""
    result = rows.table(value)
    if blind:
        return bool(np.all(result[known] == result[known][0]))
    kept = np.array_equal(rows.missing(value), ~known) and not isinstance(value, FactorValues)
    return kept and any(np.array_equal(result[known], rows.table(operand)[known]) for operand in operands.values())


def _is_undefined(value: object) -> bool:
    return isinstance(value, float | np.floating | np.ndarray) and np.size(value) > 0 and bool(np.all(pd.isna(value)))


def _plain(array: Any) -> Any:
    """NumPy's functions do not know pandas' own kind of missing value, but only that kind keeps long integers apart."""
    masked = isinstance(array, pd.Series) and not isinstance(array.dtype, np.dtype) and array.dtype.kind in "iuf"
    return array.astype(float) if masked and not rows.has_long_integers(array) else array
