"""New rows, through a model's own formula.

They go before the model's rows, and the formula is evaluated on both together, so that every factor has its levels.
What it learnt from the data, such as a mean or the knots of a spline, is held fixed. The model's rows go in backwards,
and must come out as they were. That shows that nothing else depended on the other rows, as a rank or a lag would.
"""

import ast
import contextlib
import copy
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from residax.formulas import building, factors, rows
from residax.formulas.bases import LEARNING, contrasts_from
from residax.formulas.evaluation import Steps
from residax.formulas.expressions import Expression
from residax.formulas.parsing import Parsed, parse
from residax.formulas.vocabulary import resolve
from residax.frames.columns import Column, Frame, NotUsable, as_numbers
from residax.frames.naming import Term
from residax.frames.problem import Problem
from residax.frames.wording import agree, listing

_SUMMARIES = int, float, np.generic, np.ndarray, pd.Series, pd.Timestamp


class NewRows(NamedTuple):
    X: np.ndarray  # NaN in a row with a missing value
    offset: np.ndarray
    levels: list[np.ndarray]  # the code of each row in each absorbed factor, or -1


def new_rows(problem: Problem, new: Frame) -> NewRows:
    source, m = problem.origin, new.length([])
    if source.offset is not None:
        raise ValueError("The model's offset is not in a formula. Use `rx.predict(report.fit, X_new, offset=...)`.")
    if problem.source is None:
        return NewRows(_by_name(problem, new, m), np.zeros(m), [])

    parsed = parse(problem.formula(), source.frame.names, (), response=True)._replace(response=None)
    scope, n = dict(source.scope), len(problem.y)
    parsed = parsed._replace(factors={key: _held(e, source.frame, scope, n) for key, e in parsed.factors.items()})
    expressions = parsed.expressions
    both = _joined(new, source.frame, {name for e in expressions for name in e.columns.values()}, m + n)
    wanted = {node.id for e in expressions for node in ast.walk(e.tree) if isinstance(node, ast.Name)}
    for name in (name for name in wanted & scope.keys() if rows.has_rows(scope[name], n)):
        scope[name] = np.concatenate([np.asarray(new.raw(name)), np.asarray(scope[name])[::-1]])

    def built(missing: int) -> Problem:
        own = scope | {"contr": contrasts_from(m - missing)}
        return building.build("", parsed, both, own, usable=np.append(np.ones(m, bool), problem.complete[::-1]))

    _check_levels(parsed, both, scope, problem.complete[::-1], m)
    joint = built(0)
    if (missing := m - joint.complete[:m].sum()) and "contr" in wanted:
        joint = built(missing)
    _check_unchanged(problem, joint, m)
    levels = [_codes(*terms, m) for terms in zip(problem.names.absorbed, joint.names.absorbed, strict=True)]
    return NewRows(joint.X[:m], np.zeros(m) if joint.offset is None else joint.offset[:m], levels)


def _by_name(problem: Problem, new: Frame, m: int) -> np.ndarray:
    """A constant need not be given."""
    names, first = problem.names, problem.X[problem.complete.argmax()]
    columns = (
        np.full(m, value) if term == 0 and name not in new.names else as_numbers(new.column(name), name)
        for name, term, value in zip(names.columns, names.terms, first, strict=True)
    )
    return np.column_stack(list(columns))


def _held(expression: Expression, frame: Frame, scope: dict[str, Any], n: int) -> Expression:
    """With a name, which is added to `scope`, for each summary of the data and each function that learns from them."""
    index = pd.RangeIndex(n) if frame.index is None else frame.index
    columns = {code: factors.as_series(frame, name, index) for code, name in expression.columns.items()}
    meanings = resolve(expression, scope) | columns

    def value_of(node: ast.expr) -> Any:
        return Steps(meanings, index).value_of(copy.deepcopy(node))

    def named(value: Any) -> ast.Name:
        name = f"_held{len(scope)}_"
        scope[name] = meanings[name] = value
        return ast.Name(name, ast.Load())

    class Holder(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            self.generic_visit(node)
            function: Any = meanings.get(getattr(node.func, "id", ""))
            if node.args and any(function is learner for learner in LEARNING):
                (x, *others), state = map(value_of, node.args), dict[str, Any]()
                options = {str(keyword.arg): value_of(keyword.value) for keyword in node.keywords}
                function(rows.take(x, ~rows.missing(x)), *others, **options, _state=state)
                return ast.Call(named(functools.partial(function, _state=state)), node.args, node.keywords)
            with contextlib.suppress(Exception):  # it may need the names of a lambda around it
                if isinstance(value := value_of(node), _SUMMARIES) and not rows.has_rows(value, n):
                    return named(value)
            return node

    return expression._replace(code=ast.unparse(Holder().visit(expression.tree)))


def _joined(new: Frame, old: Frame, names: set[str], length: int) -> Frame:
    columns: dict[str, Any] = {} if names else {"": (np.zeros(length), None)}
    for name in names:
        try:
            columns[name] = _joined_column(new.column(name), old.column(name), name)
        except NotUsable:  # such as dates
            ours, theirs = (factors.as_series(frame, name, pd.RangeIndex(frame.length([name]))) for frame in (new, old))
            ours = pd.to_datetime(ours) if theirs.dtype.kind == "M" else ours
            columns[name] = pd.concat([ours, theirs[::-1]], ignore_index=True), None
    return Frame.restored(columns, old.library)


def _joined_column(new: Column, old: Column, name: str) -> Column:
    values = new.values
    if new.missing.all():
        values = old.values[np.zeros(len(values), int)]
    elif not old.is_text:
        values = np.where(new.missing, 0, values)
        values = np.array(values.tolist()) if new.levels is not None else values
        if values.dtype.kind not in "iuf":
            raise ValueError(f"Column {name!r} held numbers when the model was fitted, and now holds text.")
        values = values.astype(old.values.dtype) if np.all(values.astype(old.values.dtype) == values) else values
    levels = old.levels and list(dict.fromkeys([*old.levels, *values[~new.missing].tolist()]))
    flags = old.flags and bool(np.isin(values[~new.missing], (0, 1)).all())
    return Column(np.concatenate([values, old.values[::-1]]), np.append(new.missing, old.missing[::-1]), levels, flags)


def _check_levels(parsed: Parsed, both: Frame, scope: dict[str, Any], fitted: np.ndarray, m: int) -> None:
    for expression in parsed.factors.values():
        value = factors.value_of(expression, both, scope, pd.RangeIndex(m + len(fitted)))
        if factors.is_categorical(value):
            labels, present = rows.table(value)[:, 0], ~rows.missing(value)
            seen = set(labels[m:][fitted].tolist())
            _refuse(expression.typed, [x for x in dict.fromkeys(labels[:m][present[:m]].tolist()) if x not in seen])


def _refuse(term: str, unseen: list[Any]) -> None:
    if unseen:
        levels = f"{agree(unseen, 'level', 'levels')} {listing(list(map(repr, unseen)))}"
        raise ValueError(f"The model was not fitted to the {levels} of {term}, so it cannot predict there.")


def _check_unchanged(problem: Problem, joint: Problem, m: int) -> None:
    def table(one: Problem) -> np.ndarray:
        return np.column_stack([one.X, np.zeros(len(one.X)) if one.offset is None else one.offset])

    old, again = table(problem)[problem.complete], table(joint)[m:][::-1][problem.complete]
    same = old.shape == again.shape and np.all(np.abs(old - again) <= 1e-10 * np.abs(old).max(axis=0), axis=0)
    if not np.all(same):
        culprit = [*problem.names.columns, "the offset"][int(np.argmin(same))] if np.ndim(same) else "a term"
        raise ValueError(
            f"In each row, {culprit} depends on the other rows, as a rank or a lag does. "
            "Compute it as a column of both tables, and fit the model to that."
        )


def _codes(old: Term, joint: Term, m: int) -> np.ndarray:
    """Through the model's own rows, which have both codes."""
    again = joint.values[m:][::-1]
    fitted, codes = ~np.isnan(old.values + again), joint.codes[:m]
    renumbered = np.full(joint.size + 1, -1, np.int32)
    renumbered[again[fitted].astype(int)] = old.values[fitted]
    _refuse(old.name, [(joint.levels or ())[code] for code in np.unique(codes[(codes >= 0) & (renumbered[codes] < 0)])])
    return np.asarray(renumbered[codes])
