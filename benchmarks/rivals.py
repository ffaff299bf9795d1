"""What a careful person would write in vectorised NumPy, with the same shortcuts where they take a line or two.

It assumes clean data: no weights, gaps, aliasing or gross outliers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Arrays = tuple[Any, ...]


def chunked(function: Callable[[slice], Arrays], count: int, size: int) -> Arrays:
    """Chunks that stay in cache are what make NumPy fast here."""
    first = function(slice(size))
    if size >= count:
        return first
    results = tuple(np.empty((count, *part.shape[1:]), part.dtype) for part in first)
    for start in range(0, count, size):
        for result, part in zip(results, function(slice(start, start + size)) if start else first, strict=True):
            result[start : start + size] = part
    return results


def factorise(X: Any, y: Any, xp: Any = np) -> Arrays:
    Q, R = xp.linalg.qr(X)
    residuals = y - (Q @ (Q.mT @ y[..., None]))[..., 0]
    return xp.einsum("...np,...np->...n", Q, Q), residuals, Q, R


def case_statistics(X: Any, y: Any, xp: Any = np) -> Arrays:
    """Leverage, studentized residuals, Cook's distance, DFFITS, COVRATIO and DFBETAS."""
    n, p = X.shape[-2:]
    h, e, Q, R = factorise(X, y, xp)
    errors, sse = e / (1 - h), xp.sum(e * e, axis=-1, keepdims=True)
    variance, deleted = sse / (n - p), (sse - e * errors) / (n - p - 1)
    scaled, inverse = errors / xp.sqrt(deleted), xp.linalg.inv(R)
    directions = inverse / xp.linalg.norm(inverse, axis=-1, keepdims=True)
    return (
        h,
        scaled * xp.sqrt(1 - h),
        errors * errors * h / (p * variance),
        scaled * xp.sqrt(h),
        (deleted / variance) ** p / (1 - h),
        Q @ directions.mT * scaled[..., None],
    )


def extremes(h: np.ndarray, e: np.ndarray, p: int) -> Arrays:
    """The largest Cook's distance, the largest studentized residual, and PRESS."""
    df, errors, sse = e.shape[-1] - p, e / (1 - h), np.einsum("...n,...n", e, e)
    squares, drop = errors * errors, np.max(e * errors, axis=-1)
    return np.max(squares * h, axis=-1) * df / (p * sse), np.sqrt((df - 1) * drop / (sse - drop)), squares.sum(-1)
