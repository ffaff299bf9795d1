"""Pad a model's rows and columns to one of a few sizes, so that different data sets share compiled programs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from residax.core.generalized import AnyFit
from residax.core.records import Record

F = TypeVar("F", bound=AnyFit)

# By the names of the fields, in a fit and in the records that it holds.
_PER_CASE = {
    **dict.fromkeys(("X", "y", "fitted", "residuals", "linear_predictor"), np.nan),
    **dict.fromkeys(("weights", "_slack", "slack"), 1),
    **dict.fromkeys(("mask", "offset", "_leverage", "_pearson", "_deleted_sse", "root", "leverage"), 0),
    "codes": -1,
}
_PER_COLUMN = "X", "coef", "stderr", "aliased", "estimable", "_columns", "_effects", "_constant", "norms", "kept"


def padded_length(n: int) -> int:
    """Coarse steps while compiling costs more than computing, and fine ones beyond."""
    if n <= 4096:
        return next(length for length in (256, 1024, 4096) if n <= length)
    step = 1 << max((n - 1).bit_length() - (1 if n <= 65536 else 3), 0)
    return -(-n // step) * step


def padded_width(n: int, p: int) -> int:
    """A small model gets room for a few more columns, so that its remedies compile nothing."""
    return -(-(p + 3) // 8) * 8 if n <= 32_768 and p < 62 else p


def pad_columns(array: np.ndarray, width: int) -> np.ndarray:
    extra = width - array.shape[-1]
    return np.concatenate([array, np.zeros((*array.shape[:-1], extra), array.dtype)], axis=-1) if extra else array


def pad(array: np.ndarray, fill: float = 0) -> np.ndarray:
    """Extend the first axis to its padded length."""
    extra = np.full((padded_length(len(array)) - len(array), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, extra])


def _changed(record: Any, changes: Mapping[str, Callable[[Any], Any]]) -> Any:
    def inside(value: Any) -> Any:
        if isinstance(value, Record):
            return _changed(value, changes)
        return tuple(map(inside, value)) if isinstance(value, tuple) else value

    present = ((name, value) for name, value in vars(record).items() if value is not None)
    return record.replace(**{name: changes.get(name, inside)(value) for name, value in present})


def _map_cases(fit: F, change: Callable[..., np.ndarray]) -> F:
    changes = {name: functools.partial(change, fill=fill) for name, fill in _PER_CASE.items()}
    return _changed(fit, {**changes, "basis": lambda basis: np.ascontiguousarray(change(basis.T, 0).T)})


def pad_fit(fit: F) -> F:
    """The same fit of NumPy arrays, followed by rows that are not in use."""
    return _map_cases(fit, pad)


def take_rows(fit: F, rows: np.ndarray | slice) -> F:
    """Some rows of a fit of NumPy arrays. Nothing is refitted."""
    return _map_cases(fit, lambda array, fill: array[rows])


def take_columns(fit: Any, p: int) -> Any:
    """A fit of NumPy arrays without the columns from `p` on, which must be switched off."""
    span = {"basis": lambda Q: Q[:p], "inverse": lambda R: R[:p, :p], "absorbed": lambda effects: effects}
    return _changed(fit, dict.fromkeys(_PER_COLUMN, lambda values: values[..., :p]) | span)
