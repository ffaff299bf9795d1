"""A formula and a data frame, to a design."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from residax.frames.columns import Column, Frame, as_numbers, refuse_accidental_factor
from residax.frames.naming import Names
from residax.frames.problem import Problem, derived_terms, read_labels, read_weights
from residax.frames.translation import Translation
from residax.runtime.extras import require

# These look at neighbouring rows, or at the gaps themselves.
_NEEDS_EVERY_ROW = re.compile(r"\b(lag|shift|diff|pct_change|rolling|cum\w+|fillna|[fb]fill|(is|not)(na|nan|null))\(")


def from_formula(formula: str, data: Any, weights: Any, labels: Any, scope: Mapping[str, Any]) -> Problem:
    """`scope` holds the caller's functions and constants, which a formula may use inside a call."""
    formulaic, frame = require("formulaic", "A formula"), Frame(data)
    reserved = [name for name in (weights, labels) if isinstance(name, str)]
    translation = Translation(formula, frame, {**scope, **formulaic.transforms.TRANSFORMS}, reserved)
    try:
        parsed = formulaic.Formula(translation.text)
        if not isinstance(parsed.rhs, formulaic.SimpleFormula):
            raise ValueError(f"The formula must have one right-hand side, without '|'; got {formula!r}.")
        columns = {name: frame.column(name) for name in translation.columns_in([*parsed.lhs, *parsed.rhs])}
        lengths = {name: len(column.values) for name, column in columns.items()}
        if len(set(lengths.values())) != 1:
            raise ValueError(f"The formula must use columns of equal length; got {lengths}.")
        n = next(iter(lengths.values()))
        weights = read_weights(weights, n, frame, frame.index)
        _check_text(parsed, translation, columns)
        with warnings.catch_warnings(), np.errstate(all="ignore"):  # log(-1) is a missing row, and log(0) an error
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            left, right = parsed.get_model_matrix(_clean(translation, columns, weights), context=translation.scope)
    except (formulaic.errors.FormulaicError, formulaic.errors.DataMismatchWarning, SyntaxError) as error:
        reason = translation.restore(str(error).partition("\n")[0])
        raise ValueError(f"The formula {formula!r} cannot be evaluated. {reason}") from error
    if left.shape[1] != 1:
        raise ValueError(f"The response of {formula!r} must be one numeric column, but it has {left.shape[1]}.")
    if not len(left):
        raise ValueError(
            f"{formula!r} is undefined in every row. One undefined value inside center(), scale() or poly() spreads to "
            "all: look for the logarithm or root of a negative number."
        )

    X, y = np.full((n, right.shape[1]), np.nan), np.full(n, np.nan)
    X[left.index], y[left.index] = right.to_numpy(float), left.to_numpy(float)[:, 0]
    widths = {str(term): len(indices) for term, indices in right.model_spec.term_indices.items()}
    terms = [term for term, width in widths.items() if width and term != "1"]
    names = Names(
        cases=read_labels(labels, n, frame, frame.index),
        columns=tuple(map(translation.restore, right.model_spec.column_names)),
        response=translation.restore(left.model_spec.column_names[0]),
        terms=tuple(terms.index(term) + 1 if term in terms else 0 for term in widths for _ in range(widths[term])),
        term_names=tuple(map(translation.restore, terms)),
    )
    notes = tuple(
        f"The term {translation.restore(term)} has only one level in the rows that are used, so it was left out."
        for term, width in widths.items()
        if not width
    )
    notes += tuple(
        f"In a formula, {name}**{power} and {name}^{power} cross {name} with itself, which adds nothing. "
        f"For its power, write I({name}**{power})."
        for name, power in translation.idle_powers()
    )
    derived = derived_terms([set(translation.columns_in(term)) for term in terms])
    return Problem(
        X, y, weights, names, formula.strip(), frame.library, derived=derived, notes=notes, index=frame.index
    )


def _check_text(parsed: Any, translation: Translation, columns: dict[str, Column]) -> None:
    """Only an explicit C(), comparison or conversion may use doubtful text. A response is never text."""
    for side in (parsed.lhs, parsed.rhs):
        for expression in {factor.expr for term in side for factor in term.factors}:
            if not re.search(r"\bC\(|['\"]|\.astype\(", expression):
                for name in translation.columns_in(expression):
                    check = as_numbers if side is parsed.lhs else refuse_accidental_factor
                    check(columns[name], name)


def _clean(translation: Translation, columns: dict[str, Column], weights: np.ndarray) -> Any:
    """A pandas frame indexed by position. Incomplete rows are out, so that levels and `center` see what is fitted."""
    pandas, stand_ins = require("pandas", "A formula"), translation.columns_in(translation.text)
    rows = ~np.any([np.isnan(weights), weights == 0, *(column.missing for column in columns.values())], axis=0)
    if translation.uses_arrays or _NEEDS_EVERY_ROW.search(translation.text):
        rows[:] = True
    if not rows.any():
        empty = next((f"column {name!r} is empty" for name, column in columns.items() if column.missing.all()), None)
        raise ValueError(f"None of the {len(rows)} rows can be used: {empty or 'each has a gap or a weight of 0'}.")

    def series(name: str, column: Column) -> Any:
        values, missing = column.values[rows], column.missing[rows]
        if column.is_text:
            values = np.where(missing, np.array(None), values if column.levels else values.astype(str))
            if not column.levels:
                return pandas.Series(values, np.flatnonzero(rows), object)
            return pandas.Categorical(values, column.levels, ordered=True).remove_unused_categories()
        # Integers would overflow in I(x**4) without a word. They stay as they are only as flags, or as levels.
        codes = re.search(rf"\bC\(\s*{stand_ins[name]}", translation.text) or np.isin(values, (0, 1)).all()
        return values if codes and not missing.any() else np.where(missing, np.nan, values)

    return pandas.DataFrame({stand_ins[name]: series(name, c) for name, c in columns.items()}, np.flatnonzero(rows))
