"""Pad a model's rows to one of a few lengths, so that data sets of different sizes share compiled programs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from residax.core.model import Fit

_PER_CASE = {
    **dict.fromkeys(("X", "y", "fitted", "residuals"), np.nan),
    **dict.fromkeys(("weights", "_slack"), 1),
    **dict.fromkeys(("mask", "_leverage", "_pearson", "_deleted_sse"), 0),
}


def padded_length(n: int) -> int:
    """Coarse steps while compiling costs more than computing, and fine ones beyond."""
    if n <= 4096:
        return next(length for length in (256, 1024, 4096) if n <= length)
    step = 1 << max((n - 1).bit_length() - (1 if n <= 65536 else 3), 0)
    return -(-n // step) * step


def pad(array: np.ndarray, fill: Any = 0) -> np.ndarray:
    """Extend the first axis to its padded length."""
    extra = np.full((padded_length(len(array)) - len(array), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, extra])


def _map_cases(fit: Fit, change: Callable[[Any, Any], np.ndarray]) -> Fit:
    changes = {name: change(getattr(fit, name), fill) for name, fill in _PER_CASE.items()}
    return fit.replace(**changes, _span=fit._span.replace(basis=np.ascontiguousarray(change(fit._span.basis.T, 0).T)))


def pad_fit(fit: Fit) -> Fit:
    """The same fit of NumPy arrays, followed by rows that are not in use."""
    return _map_cases(fit, pad)


def take_rows(fit: Fit, rows: Any) -> Fit:
    """Some rows of a fit of NumPy arrays. Nothing is refitted."""
    return _map_cases(fit, lambda array, _: array[rows])
