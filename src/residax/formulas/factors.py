"""The value of one expression of a formula, in every row of the frame."""

import ast
import contextlib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor

from residax.formulas import rows
from residax.formulas.evaluation import Steps
from residax.formulas.expressions import Expression, in_users_words
from residax.formulas.lags import InTime
from residax.formulas.operators import Vector
from residax.formulas.vocabulary import resolve
from residax.frames.columns import Frame, NotUsable, refuse_accidental_factor
from residax.frames.integers import is_long
from residax.frames.timeline import Timeline


def value_of(
    expression: Expression, frame: Frame, scope: Mapping[str, Any], index: pd.Index, timeline: Timeline | None = None
) -> Any:
    columns = {stand_in: as_series(frame, name, index) for stand_in, name in expression.columns.items()}
    meanings = resolve(expression, scope)
    whole = {name: column for name, column in columns.items() if column.dtype.kind == "i" and column.abs().max() > 1}
    if any(map(rows.has_long_integers, columns.values())):
        whole = {}

    def attempt(changed: dict[str, Any]) -> Any:
        names = meanings | {name: c.copy(deep=not expression.is_column) for name, c in columns.items()} | changed
        return (InTime(names, index, timeline) if timeline else Steps(names, index)).value_of(expression.tree)

    # Integers overflow inside a function without a word, but a level or a comparison of text needs them as they are.
    floats, value = {name: column.astype(float) for name, column in whole.items()}, None
    try:
        with contextlib.suppress(Exception) if whole else contextlib.nullcontext():
            value = attempt({})
        if value is None or (whole and not is_categorical(value) and rows.table(value).dtype != bool):
            with contextlib.nullcontext() if value is None else contextlib.suppress(Exception):
                value = attempt(floats)
    except (NameError, RecursionError):
        raise
    except Exception as error:
        _check_columns(expression, frame)
        raise ValueError(f"{expression.typed} cannot be evaluated: {_reason(error, expression)}") from error

    if not rows.has_rows(value, len(index)):
        if isinstance(expression.tree, ast.Name):
            raise NameError(name=expression.code)
        raise ValueError(f"{expression.typed} must have a value for each of the {len(index)} rows.")
    kind, converted = rows.table(value).dtype.kind, any(isinstance(n, ast.Attribute) for n in ast.walk(expression.tree))
    if kind == "c":
        raise ValueError(f"{expression.typed} must be real, but has complex values.")
    if kind == "O" and not all(issubclass(t, Hashable) for t in set(map(type, rows.table(value).ravel()))):
        raise ValueError(f"{expression.typed} must give one number or level in each row, and not a list of them.")
    if not _is_declared(value) and (kind in "mM" or (kind == "O" and not converted and expression.columns)):
        if expression.is_column or kind in "mM" or _keeps_text(value, columns):
            _check_columns(expression, frame)
        if kind in "mM":
            raise NotUsable(expression.label, "date or time")
    return value


def _reason(error: Exception, expression: Expression) -> str:
    if isinstance(error, KeyError):  # whose text is only the key
        return f"there is no {in_users_words(str(error), expression.names)}"
    text = error.msg if isinstance(error, SyntaxError) else str(error)
    # Python names the function that got the wrong arguments, and its name in a formula is often another.
    text = re.sub(r"^[\w.<>]+\(\) (?=got|takes)", "the call ", text)
    text = re.sub(r"^[\w.<>]+\(\) (?=missing)", "the call is ", text)
    text = re.sub(r"^[\w.<>]+\(\) (?=argument)", "the ", text)
    text = re.sub(r"<class '(?:\w+\.)*(\w+)'>", r"\1", text).replace(repr(Vector.__name__), "'list'")
    return in_users_words(text, expression.names) or "a step in it failed without saying why"


def _keeps_text(value: Any, columns: dict[str, Any]) -> bool:
    """Whether it only repeats or joins text, as arithmetic on numbers that are stored as text does."""
    first = np.argmin(rows.missing(value))
    result = rows.table(value)[first, 0]
    return isinstance(result, str) and any(
        isinstance(c.iloc[first], str) and c.iloc[first] in result for c in columns.values()
    )


def _check_columns(expression: Expression, frame: Frame) -> None:
    for name in expression.columns.values():
        refuse_accidental_factor(frame.column(name), name)


def as_series(frame: Frame, name: str, index: pd.Index) -> pd.Series:
    try:
        column = frame.column(name)
    except NotUsable:  # dates and the like can still be levels, or be converted in the formula
        raw = frame.raw(name)
        series = pd.Series(raw if hasattr(raw, "iloc") or not hasattr(raw, "to_list") else raw.to_list())
        dated = pd.api.types.infer_dtype(series) in ("date", "datetime")
        return (pd.to_datetime(series) if dated else series).set_axis(index)
    values, missing = column.values, column.missing
    if column.levels is not None:
        return pd.Series(pd.Categorical(np.where(missing, np.array(None), values), column.levels, ordered=True), index)
    if column.is_text:
        return pd.Series(np.where(missing, np.array(None), values.astype(str)), index, object)
    if is_long(values):  # with pandas' own kind of missing value, so that no step makes floats of them
        return pd.Series(pd.arrays.IntegerArray(values, missing), index)
    return rows.blanked(pd.Series(values.astype(bool) if column.flags else values, index), missing, index)


def _is_declared(value: object) -> bool:
    if isinstance(value, FactorValues) and value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL:
        return True
    return getattr(rows.bare(value), "dtype", None) == "category"


def is_categorical(value: object) -> bool:
    if _is_declared(value):
        return True
    if not rows.has_rows(value, np.size(rows.bare(value))) or getattr(value, "dtype", None) == "boolean":
        return False
    return pd.api.types.infer_dtype(rows.table(value).ravel()) in ("string", "mixed", "mixed-integer")


def for_encoding(value: Any, used: np.ndarray, whole: bool) -> Any:
    """The rows that are used, in a form that formulaic encodes. `whole` says that it came from integers."""
    categorical = is_categorical(value)

    def convert(array: Any) -> Any:
        if not categorical:
            return array.astype(float).reset_index(drop=True) if hasattr(array, "iloc") else np.asarray(array, float)
        series = pd.Series(array).reset_index(drop=True)
        if series.dtype == "category":
            return series.cat.remove_unused_categories()
        if series.dtype.kind in "iu":
            return series.astype(series.dtype.type)
        if whole and series.dtype.kind == "f" and rows.fits_integers(series):  # their missing values made them floats
            return series.astype(np.int64)
        return series.astype(object) if series.dtype.kind in "OU" else series

    return rows.mapped(rows.take(value, slice(None) if used.all() else used), convert)
