"""Pad a model's rows and columns to one of a few sizes, so that different data sets share compiled programs."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from residax.core.generalized import AnyFit, GLMFit

F = TypeVar("F", bound=AnyFit)

_PER_CASE = {
    **dict.fromkeys(("X", "y", "fitted", "residuals", "linear_predictor"), np.nan),
    **dict.fromkeys(("weights", "_slack"), 1),
    **dict.fromkeys(("mask", "offset", "_leverage", "_pearson", "_deleted_sse"), 0),
}
_PER_ABSORBED_CASE = {"root": 0, "leverage": 0, "slack": 1}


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


def _map_cases(fit: Any, change: Callable[[Any, Any], np.ndarray]) -> Any:
    present = {name: fill for name, fill in _PER_CASE.items() if getattr(fit, name, None) is not None}
    changes: dict[str, Any] = {name: change(getattr(fit, name), fill) for name, fill in present.items()}
    if isinstance(fit, GLMFit):
        return fit.replace(**changes, _working=_map_cases(fit._working, change))
    if absorbed := fit._span.absorbed:
        absorbed = absorbed.replace(
            factors=tuple(factor.replace(codes=change(factor.codes, -1)) for factor in absorbed.factors),
            **{name: change(getattr(absorbed, name), fill) for name, fill in _PER_ABSORBED_CASE.items()},
        )
    basis = np.ascontiguousarray(change(fit._span.basis.T, 0).T)
    return fit.replace(**changes, _span=fit._span.replace(basis=basis, absorbed=absorbed))


def pad_fit(fit: F) -> F:
    """The same fit of NumPy arrays, followed by rows that are not in use."""
    return _map_cases(fit, pad)


def take_rows(fit: F, rows: np.ndarray | slice) -> F:
    """Some rows of a fit of NumPy arrays. Nothing is refitted."""
    return _map_cases(fit, lambda array, _: array[rows])


def take_columns(fit: Any, p: int) -> Any:
    """A fit of NumPy arrays without the columns from `p` on, which must be switched off."""
    names = "X", "coef", "stderr", "aliased", "estimable", "_columns", "_effects", "_constant"
    changes = {name: value[..., :p] for name in names if (value := getattr(fit, name, None)) is not None}
    if isinstance(fit, GLMFit):
        return fit.replace(**changes, _working=take_columns(fit._working, p))
    span = {name: value[:p] for name, value in vars(fit._span).items() if getattr(value, "ndim", 0)}
    return fit.replace(**changes, _span=fit._span.replace(**span | {"inverse": span["inverse"][:, :p]}))
