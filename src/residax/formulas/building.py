"""A formula and a data frame, to a design."""

import ast
import dataclasses
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from residax.formulas.expressions import SHOWN, Expression
from residax.formulas.parsing import Parsed, needing_backticks, parse
from residax.frames.columns import Frame, as_numbers
from residax.frames.naming import Names, Term, quoted, shorten
from residax.frames.problem import BINOMIAL, Problem, Source, derived_terms, read_labels, read_weights
from residax.frames.timeline import Timeline, read_timeline
from residax.runtime.extras import require


def callers_names() -> dict[str, Any]:
    """The names that the caller of the calling function can see."""
    caller = sys._getframe(2)
    return {**caller.f_globals, **caller.f_locals}


def from_formula(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    *,
    weights: Any = None,
    labels: Any = None,
    family: str | None = None,
    reserved: tuple[Any, ...] = (),
    response: bool = True,
    usable: np.ndarray | bool = True,
    timeline: Timeline | None = None,
) -> Problem:
    """`scope` holds the caller's own names. Levels come from the rows that are complete, `usable` and weighted."""
    formulaic, frame = require("formulaic", "A formula"), data if isinstance(data, Frame) else Frame(data)
    reserved = tuple(
        name for name in (weights, labels, *reserved, *(timeline.names if timeline else ())) if isinstance(name, str)
    )
    odd = needing_backticks(formula, frame.names)
    hint = f" A name like {odd[0]!r} needs backticks: {quoted(odd[0])}." if odd else ""
    shown = shorten(formula, SHOWN)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):  # log(-1) is a missing row, and log(0) an error
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            warnings.simplefilter("ignore", SyntaxWarning)  # it is about our code, and an error follows
            parsed = parse(formula, frame.names, reserved, response=response)
            problem = build(formula.strip(), parsed, frame, scope, weights, labels, family, usable, timeline)
            return dataclasses.replace(problem, source=problem.origin._replace(reserved=reserved))
    except NameError as error:
        if not hint and f"{error.name}(" in formula:
            raise ValueError(f"The formula {shown!r} calls {error.name}, which is not defined.") from None
        raise ValueError(frame.lacks(str(error.name), hint)) from None
    except SyntaxError as error:
        raise ValueError(f"The formula {shown!r} cannot be evaluated. {error.msg}{hint}") from None
    except RecursionError:
        raise ValueError(f"The formula {shown!r} has an expression with too many steps. Make a column of it.") from None


def with_timeline(data: Any, time: Any, unit: Any, labels: Any) -> tuple[Frame, Timeline | None]:
    frame = data if isinstance(data, Frame) else Frame(data)
    if time is None and unit is None:
        return frame, None
    return read_timeline(frame, time, unit, read_labels(labels, frame.length([]), frame, frame.index), frame.index)


def build(
    title: str,
    parsed: Parsed,
    frame: Frame,
    scope: Mapping[str, Any],
    weights: Any = None,
    labels: Any = None,
    family: str | None = None,
    usable: np.ndarray | bool = True,
    timeline: Timeline | None = None,
) -> Problem:
    """`from_formula`, once the formula is parsed."""
    import pandas as pd

    from residax.formulas import encoding, factors, panels, rows, vocabulary
    from residax.frames import levels

    expressions = parsed.factors | ({"y": parsed.response} if parsed.response else {})
    columns = tuple(dict.fromkeys(name for expression in parsed.expressions for name in expression.columns.values()))
    n = frame.length(list(columns))
    if not n:
        raise ValueError("None of the 0 rows can be used: the data are empty.")
    index = pd.RangeIndex(n) if frame.index is None else frame.index
    weights = read_weights(weights, n, frame, frame.index)
    for expression in parsed.removed:
        if _is_offset(expression, scope):
            raise ValueError(
                f"A minus cannot take out {expression.typed}. Delete it, or write offset(-x) to subtract x."
            )
        if not expression.is_column:  # a misspelt name must not pass for a term that was taken out
            factors.value_of(expression, frame, scope, index)
    # No variable has a name such as "lag(x)", so one that does is an expression whose values are held fixed.
    held = {e.label: scope[e.label] for e in expressions.values() if e.label in scope and not e.label.isidentifier()}
    values = {
        key: held[e.label] if e.label in held else factors.value_of(e, frame, scope, index, timeline)
        for key, e in expressions.items()
    }
    absorbed = [
        [(e, panels.labels_of(e, frame, scope, index, timeline)) for e in product] for product in parsed.absorbed
    ]
    missing = [*map(rows.missing, values.values()), *(found.missing for product in absorbed for _, found in product)]
    used = usable & ~np.isnan(weights) & (weights != 0) & ~np.any([*missing, np.zeros(n, bool)], axis=0)
    if not used.any():
        empty = next((expressions[key] for key, value in values.items() if rows.missing(value).all()), None)
        fault = "each has a missing value or a weight of 0"
        if empty:
            fault = (
                f"column {empty.label!r} is empty" if empty.is_column else f"{empty.label} is undefined in every row"
            )
        raise ValueError(f"None of the {n} rows can be used: {fault}.")
    for key, expression in expressions.items():
        whole = all(frame.is_numeric(name, "iu") for name in expression.columns.values())
        try:
            values[key] = factors.for_encoding(values[key], used, whole)
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{expression.typed} must give numbers or levels: {error}") from error

    def in_all_rows(part: Any) -> np.ndarray:
        if used.all() and np.ndim(part):
            return np.array(part, float, order="C")
        whole = np.full((n, *np.shape(part)[1:]), np.nan)
        whole[used] = part
        return whole

    offsets = [key for key, expression in parsed.factors.items() if _is_offset(expression, scope)]
    terms = [term for term in parsed.terms if set(term).isdisjoint(offsets)]
    if any(len(term) > 1 for term in set(parsed.terms) - set(terms)):
        raise ValueError(f"An offset must be a term of its own, and not part of an interaction; got {title!r}.")
    for key in offsets:
        if factors.is_categorical(values[key]) or rows.table(values[key]).shape[1] != 1:
            raise ValueError(f"{parsed.factors[key].typed} must be one numeric column.")
    matrix = encoding.encode(parsed, terms, values, int(used.sum()))

    spelled = parsed.spelled

    def describe(term: Any) -> Term:
        keys = [factor.expr for factor in term.factors]
        variables = tuple(dict.fromkeys(name for key in keys for name in parsed.factors[key].columns.values()))
        parts = tuple(parsed.factors[key].text for key in keys)
        described = Term(spelled(str(term)), parts, variables or (spelled(str(term)),))
        if len(keys) == 1 and factors.is_categorical(values[keys[0]]):
            coded = pd.Categorical(rows.bare(values[keys[0]]))
            return described._replace(
                values=in_all_rows(coded.codes), levels=tuple(map(str, coded.categories.astype(str)))
            )
        if widths[term] > 1 and len(keys) == len(variables) == 1 and frame.is_numeric(variables[0]):
            behind = as_numbers(frame.column(variables[0]), variables[0])
            return described._replace(values=np.where(used, behind, np.nan))
        return described

    widths = {term: len(columns) for term, columns in matrix.model_spec.term_indices.items()}
    kept = [term for term, width in widths.items() if width and str(term) != "1"]
    y, trials, event = _response(parsed.response, values["y"], frame, family) if parsed.response else (0.0, 1.0, "")
    described, numbers = tuple(map(describe, kept)), {term: number for number, term in enumerate(kept, 1)}
    first = int(bool(absorbed and kept))  # the effects take the place of the constant
    names = Names(
        cases=read_labels(labels, n, frame, frame.index),
        columns=tuple(map(spelled, matrix.model_spec.column_names))[first:],
        response=parsed.response.label if parsed.response else "",
        terms=tuple(numbers.get(term, 0) for term, width in widths.items() for _ in range(width))[first:],
        term_names=tuple(term.name for term in described),
        described=described,
        absorbed=panels.absorbed_terms(absorbed, used),
        event=event,
    )
    labelled = {e.label: values[key] for key, e in expressions.items() if factors.is_categorical(values[key])}
    labelled |= {e.label: own.values[used] for product in absorbed for e, own in product if own.values.dtype == object}
    untidy = (levels.untidy(name, pd.unique(rows.table(value)[:, 0])) for name, value in labelled.items())
    notes = tuple(
        f"The term {spelled(str(term))} has only one level in the rows that are used, so it was left out."
        for term, width in widths.items()
        if not width
    )
    own = {
        name: value
        for found in (vocabulary.resolve(expression, scope) for expression in parsed.expressions)
        for name, value in found.items()
        if name in scope and value is scope[name]
    }
    return Problem(
        X=in_all_rows(matrix.to_numpy(float)[:, first:]),
        y=in_all_rows(y),
        weights=weights * np.where(used, in_all_rows(trials), 1),
        names=names,
        title=title,
        library=frame.library,
        derived=derived_terms([set(term.variables) for term in described]),
        notes=(*notes, *parsed.notes, *encoding.departures(parsed, terms, values)),
        index=frame.index,
        timeline=timeline,
        trials=bool(np.any(trials > 1)),
        untidy=tuple(filter(None, untidy)),
        offset=in_all_rows(sum(rows.table(values[key])[:, 0] for key in offsets)) if offsets else None,
        source=Source(
            frame,
            own | held,
            parsed.response.text if parsed.response else "",
            tuple(parsed.factors[key].text for key in offsets),
            weights,
            columns=columns,
        ),
    )


def _is_offset(expression: Expression, scope: Mapping[str, Any]) -> bool:
    from residax.formulas.vocabulary import offset, resolve

    tree = expression.tree
    return isinstance(tree, ast.Call) and resolve(expression, scope).get(getattr(tree.func, "id", "")) is offset


def _response(expression: Expression, value: Any, frame: Frame, family: str | None) -> tuple[Any, Any, str]:
    """The response in the rows that are used, its numbers of trials, and the level that is the event if it has any."""
    import pandas as pd

    from residax.formulas import factors, rows

    proportion, table = family in BINOMIAL, rows.table(value)
    if factors.is_categorical(value):
        levels = pd.Categorical(rows.bare(value))
        if proportion and len(levels.categories) == 2:  # as in R, the second level is the event
            return levels.codes, 1.0, str(levels.categories[1])
        if expression.is_column:
            as_numbers(frame.column(expression.label), expression.label)
        raise ValueError(f"The response {expression.label} must be one numeric column, but it is a factor.")
    if proportion and table.shape[1] == 2:  # successes and failures
        trials = table.sum(axis=1)
        return np.where(trials == 0, 0, table[:, 0] / trials), trials, ""
    if table.shape[1] != 1:
        raise ValueError(f"The response {expression.label} must be one numeric column, but it has {table.shape[1]}.")
    return table[:, 0], 1.0, ""
