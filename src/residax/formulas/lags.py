"""Evaluate a formula's expressions along a timeline. A step that reads other rows sees only its own unit's series."""

import ast
import contextlib
from typing import Any

import numpy as np
import pandas as pd

from residax.formulas import rows
from residax.formulas.evaluation import Steps
from residax.formulas.vocabulary import VOCABULARY, as_number
from residax.frames.timeline import NEW_SERIES, Timeline
from residax.runtime import hardware

_METHODS = {"shift": "lag", "diff": "diff"}


class InTime(Steps):
    """Lags and differences are looked up. Any other step that the order of the rows matters to goes unit by unit."""

    kinds = (*Steps.kinds, ast.IfExp, ast.BoolOp)  # which may hide a lag

    def __init__(self, names: dict[str, Any], index: pd.Index, timeline: Timeline) -> None:
        super().__init__(names, index)
        self.timeline = timeline

    def step(self, node: ast.expr) -> Any:
        operands = self.operands(node)
        if (shifted := self._shifted(node, operands)) is not None:
            return shifted
        value = super().step(node)
        if not (operands and self.is_by_row(value) and self._follows_the_order(node, operands, value)):
            return value
        self.timeline.require_order("it needs")
        within = self._unit_by_unit(node, operands)
        with contextlib.suppress(Exception):  # the rule for missing values may have blanked some rows
            return rows.blanked(within, rows.missing(value) & ~rows.missing(self.run(node, operands)), self.index)
        return within

    def _shifted(self, node: ast.expr, operands: dict[str, Any]) -> Any:
        match node:
            case ast.Call(ast.Attribute(ast.Name(id=name), method), arguments) if method in _METHODS:
                kind = _METHODS[method]
            case ast.Call(ast.Name(id=function), [ast.Name(id=name), *arguments]):
                kind = next((kind for kind in _METHODS.values() if self.names.get(function) is VOCABULARY[kind]), "")
            case _:
                return None
        plain = all(keyword.arg in ("periods", "offset") for keyword in node.keywords)
        arguments = [*arguments, *(keyword.value for keyword in node.keywords)]
        if not (kind and plain and operands.keys() == {name} and len(arguments) <= 1):
            return None
        lag = self.run(arguments[0], {}) if arguments else 1
        if not isinstance(lag, int | np.integer):
            return None
        self.timeline.require_order("it needs")
        earlier, series = self.timeline.earlier(int(lag)), pd.Series(operands[name], self.index)
        before = rows.spread(rows.take(series, earlier[earlier >= 0]), earlier >= 0, self.index)
        return before if kind == "lag" else as_number(series) - as_number(before)

    def _follows_the_order(self, node: ast.expr, operands: dict[str, Any], value: Any) -> bool:
        order = np.random.default_rng(0).permutation(len(self.index))
        shuffled = {name: rows.take(operand, order) for name, operand in operands.items()}
        with contextlib.suppress(Exception):  # it is the user's code, on rows in an order that is new to it
            again = Steps(self.names | shuffled, self.index[order]).step(node)
            return not rows.are_same(rows.table(again), rows.table(value)[order]).all()
        return True

    def _unit_by_unit(self, node: ast.expr, operands: dict[str, Any]) -> pd.Series | pd.DataFrame:
        """Each series gets an empty row for each period that it lacks. Labels to group by go on through those."""
        steps, order = self.timeline.steps, self.timeline.order
        places = np.cumsum(np.where(steps == NEW_SERIES, 1, steps)) - 1
        length, starts = int(places[-1]) + 1, places[steps == NEW_SERIES]
        advice = "Look for a mistyped time, or write the term with lag()."
        hardware.require_memory(32 * length * len(operands), f"a row for each of {length:,} periods", advice)
        present, calendar = np.zeros(length, bool), pd.RangeIndex(length)
        present[places] = True
        whole = {name: _laid_out(operand, order, present, calendar) for name, operand in operands.items()}
        whole |= {name: whole[name].ffill() for name in _grouped_by(node) & whole.keys()}
        parts = []
        for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), length], strict=True):
            own = {name: values.iloc[start:stop] for name, values in whole.items()}
            own = {name: part if hasattr(operands[name], "iloc") else part.to_numpy() for name, part in own.items()}
            if not rows.has_rows(part := _as_pandas(self.run(node, own)), stop - start):
                raise ValueError("it follows the order of the rows, and must give a value for each row of a series")
            parts.append(part)
        return pd.concat(parts, ignore_index=True).iloc[places[np.argsort(order)]].set_axis(self.index)


def _as_pandas(value: Any) -> Any:
    value = rows.bare(value)
    return value if hasattr(value, "iloc") else (pd.DataFrame if np.ndim(value) == 2 else pd.Series)(value)


def _laid_out(operand: Any, order: np.ndarray, present: np.ndarray, calendar: pd.Index) -> Any:
    ordered = _as_pandas(rows.take(rows.bare(operand), order))
    return ordered.set_axis(calendar) if present.all() else rows.spread(ordered, present, calendar)


def _grouped_by(node: ast.expr) -> set[str]:
    calls = (call for call in ast.walk(node) if isinstance(call, ast.Call))
    keys = (key for call in calls if getattr(call.func, "attr", "") == "groupby" for key in call.args)
    return {name.id for key in keys for name in ast.walk(key) if isinstance(name, ast.Name)}
