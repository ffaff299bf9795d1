"""Values with an entry for each row, in the many forms that a formula's functions give them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from residax.frames.integers import is_long


def bare(value: object) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """`change` of each array in `value`, which keeps what formulaic knows about it."""
    if isinstance(value, FactorValues):
        return FactorValues(mapped(bare(value), change), metadata=value.__formulaic_metadata__)
    return {key: mapped(part, change) for key, part in value.items()} if isinstance(value, dict) else change(value)


def has_rows(value: object, n: int) -> bool:
    value = bare(value)
    if isinstance(value, dict):
        return bool(value) and all(has_rows(part, n) for part in value.values())
    arrays = np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray
    return isinstance(value, arrays) and value.ndim in (1, 2) and len(value) == n


def table(value: Any) -> np.ndarray:
    """(n, k), with NaN or None for missing values."""
    value = bare(value)
    if isinstance(value, dict):
        return np.column_stack(list(map(table, value.values())))
    plain = np.asarray(value)
    plain = np.where(pd.isna(plain), np.array(None), plain) if plain.dtype == object else plain
    return plain.reshape(len(plain), -1)


def missing(value: Any) -> np.ndarray:
    return np.asarray(pd.isna(table(value)).any(axis=1))


def has_long_integers(value: Any) -> bool:
    integers = isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in "iu"
    return integers and is_long(np.asarray(value.dropna() if isinstance(value, pd.Series) else value))


def fits_integers(floats: pd.Series) -> bool:
    return bool(((floats % 1 == 0) & (floats.abs() < np.iinfo(np.int64).max)).all())


def take(value: Any, rows: np.ndarray | slice) -> Any:
    def of_array(array: Any) -> Any:
        part = array.iloc[rows] if hasattr(array, "iloc") else array[rows]
        return part.astype(bool) if getattr(part, "dtype", None) == "boolean" and not part.isna().any() else part

    return mapped(value, of_array)


def spread(value: Any, rows: np.ndarray, index: pd.Index) -> Any:
    """The values of these rows, with missing values in the others."""

    def of_array(array: Any) -> Any:
        whole = (pd.DataFrame if array.ndim == 2 else pd.Series)(array).set_axis(np.flatnonzero(rows))
        whole = whole.astype("boolean") if array.ndim == 1 and array.dtype.kind == "b" else whole
        whole = whole.convert_dtypes() if array.ndim == 1 and has_long_integers(whole) else whole
        whole = whole.reindex(range(len(rows))).set_axis(index)
        plain = isinstance(array, np.ndarray) and (array.ndim == 2 or array.dtype.kind == "f")
        return whole.to_numpy() if plain else whole

    return mapped(value, of_array)


def blanked(value: Any, rows: np.ndarray, index: pd.Index) -> Any:
    return spread(take(value, ~rows), ~rows, index) if rows.any() else value


def are_same(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Entry by entry, but for the rounding that sums in another order bring."""
    if other.dtype.kind != "f":
        return np.asarray(one == other)
    return np.isclose(one, other, 0, 1e-8 * np.abs(other[np.isfinite(other)]).max(initial=0), equal_nan=True)
