"""Evaluate a formula's expressions on every row, under one rule for gaps.

A gap in what goes into a step is a gap in what comes out, unless the step shows that it deals with gaps itself: it
passes them on, as a lag does; it only fills them; or it only marks them. A step that a gap would ruin in every row is
done on the other rows.
"""

import ast
import contextlib
import numbers
from typing import Any

import numpy as np
import pandas as pd

from residax.frames import rows
from residax.frames.expressions import IN
from residax.frames.vocabulary import is_in

_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub
_STEPS = ast.Call, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Attribute, ast.Subscript
_WHOLE = ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.DictComp, ast.SetComp, ast.IfExp, ast.BoolOp


def evaluate(tree: ast.expr, names: dict[str, Any], index: Any) -> Any:
    """`names` has the columns, as series with this `index`, and whatever else the expression uses."""
    steps = _Steps(names, index)
    value = steps.run(steps.visit(tree), {})
    if isinstance(value, list | tuple | range) or (hasattr(value, "to_list") and not hasattr(value, "iloc")):
        value = pd.Series(value if isinstance(value, pd.Index | list | tuple | range) else value.to_list())
        value = value.set_axis(index) if len(value) == len(index) else value
    return rows.mapped(value, lambda array: _aligned(array, index))


def _aligned(value: Any, index: Any) -> Any:
    """pandas sorts the rows when it pairs two indexes, and rows from outside may be in any order."""
    if not hasattr(value, "iloc") or value.index.equals(index):
        return value
    if value.index.is_unique and index.isin(value.index).all():
        return value.reindex(index)
    unlabelled = any(labels.equals(pd.RangeIndex(len(index))) for labels in (index, value.index))
    if unlabelled and len(value) == len(index) and not index.isin(value.index).any():
        return value.set_axis(index)
    raise ValueError("a series in it has other row labels than the data. Align it with `.loc`, or use `.to_numpy()`")


class _Steps(ast.NodeTransformer):
    """Replaces each step by a name for its value, from the innermost outwards."""

    def __init__(self, names: dict[str, Any], index: Any) -> None:
        self.names, self.index = {**names, IN: is_in}, index
        # A frame from outside is something to pick from, whose other columns' gaps do not matter.
        self.by_row = {
            name for name, value in names.items() if rows.has_rows(value, len(index)) and np.ndim(value) == 1
        }

    def run(self, node: Any, changed: dict[str, Any]) -> Any:
        return eval(compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval"), self.names | changed)

    def visit(self, node: Any) -> Any:
        match node:
            case ast.BinOp(ast.BinOp(left, ast.Mod(), ast.Name(id=name)), ast.Mod(), right) if name == IN:
                node = ast.Call(ast.Name(IN, ast.Load()), [left, right], [])
        if not isinstance(node, _WHOLE):
            node = self.generic_visit(node)
        if not isinstance(node, (*_STEPS, ast.ListComp)):
            return node
        value = self._step(node)
        by_row = rows.has_rows(value, len(self.index))
        if not (by_row or isinstance(value, numbers.Number | str | np.ndarray | np.generic)):
            return node  # such as a method or a grouping, which is redone with the step that uses it
        name = f"_step{len(self.names)}_"
        self.names[name] = rows.mapped(value, _plain) if by_row else value
        self.by_row |= {name} if by_row else set()
        return ast.Name(name, ast.Load())

    def _operands(self, node: Any) -> dict[str, Any]:
        used = {
            inner.id: self.names[inner.id]
            for inner in ast.walk(node)
            if isinstance(inner, ast.Name) and inner.id in self.names
        }
        series = {name: value for name, value in used.items() if type(value) is pd.Series}
        ours = any(value.index.equals(self.index) for value in series.values())
        for name, value in series.items() if ours else ():
            shuffled = len(value) == len(self.index) and value.index.is_unique and self.index.isin(value.index).all()
            if shuffled or isinstance(node, ast.BinOp | ast.Compare):  # in a call, another series may be a lookup table
                used[name] = _aligned(value, self.index)
                self.by_row.add(name)
        operands = {name: value for name, value in used.items() if name in self.by_row}
        if isinstance(getattr(node, "op", None), _ARITHMETIC):  # NumPy's sum of two flags is their `or`
            flags = (
                name for name, value in operands.items() if getattr(getattr(value, "dtype", None), "kind", "") == "b"
            )
            operands |= {name: operands[name].astype(float) for name in flags}
        return operands

    def _step(self, node: Any) -> Any:
        operands = self._operands(node)
        holes = {name: found for name, value in operands.items() if (found := rows.gaps(value)).any()}
        if not holes:
            return self.run(node, operands)
        known = ~np.any(list(holes.values()), axis=0)
        try:
            value = self.run(node, operands)
        except Exception:
            if not known.any():
                raise
            value = np.nan
        by_row = rows.has_rows(value, len(known))
        if known.any() and (rows.gaps(value).all() if by_row else _is_undefined(value)):
            value = self.run(node, {name: rows.take(operand, known) for name, operand in operands.items()})
            return rows.spread(value, known, self.index) if rows.has_rows(value, known.sum()) else value
        for name, hole in holes.items() if by_row else ():
            if not rows.gaps(value)[hole].all() and not self._deals_with_gaps(node, operands, name, value):
                value = rows.blanked(value, hole, self.index)
        return value

    def _deals_with_gaps(self, node: Any, operands: dict[str, Any], name: str, value: Any) -> bool:
        if isinstance(node, ast.Compare):
            return False
        given, result, hole = rows.table(operands[name]), rows.table(value), rows.gaps(operands[name])
        more = hole | (np.arange(len(hole)) % 3 > 0)
        with contextlib.suppress(Exception):
            probed = self.run(node, operands | {name: rows.blanked(operands[name], more, self.index)})
            pairs = (result, hole), (rows.table(probed), more)
            passes = rows.gaps(probed).sum() > rows.gaps(value).sum()
            fills = all(np.array_equal(found[~absent], given[~absent]) for found, absent in pairs)
            marks = all(
                len(set(f[a].ravel())) == 1 == len(set(f[~a].ravel())) and f[a][0] != f[~a][0] for f, a in pairs
            )
            return bool(passes or fills or marks)
        return False


def _is_undefined(value: Any) -> bool:
    return isinstance(value, float | np.floating | np.ndarray) and np.size(value) > 0 and bool(np.all(pd.isna(value)))


def _plain(array: Any) -> Any:
    """NumPy's functions do not know pandas' own kind of gap."""
    masked = isinstance(array, pd.Series) and not isinstance(array.dtype, np.dtype) and array.dtype.kind in "iuf"
    return array.astype(float) if masked else array
