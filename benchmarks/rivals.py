"""What a careful person would write in vectorised NumPy, with the same shortcuts where they take a line or two.

It assumes clean data: no weights, missing values, aliasing or gross outliers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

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


def extremes(h: np.ndarray, e: np.ndarray, p: int, n: Any = None) -> Arrays:
    """The largest Cook's distance, the largest studentized residual, and PRESS."""
    df, errors, sse = (e.shape[-1] if n is None else n) - p, e / (1 - h), np.einsum("...n,...n", e, e)
    squares, drop = errors * errors, np.max(e * errors, axis=-1)
    return np.max(squares * h, axis=-1) * df / (p * sse), np.sqrt((df - 1) * drop / (sse - drop)), squares.sum(-1)


def summary_of(X: np.ndarray) -> Callable[[np.ndarray], Arrays]:
    """For responses on this design: Cook's distance, PRESS, and the outlier, variance, Tukey and normality p-values."""
    (n, p), (h, _, Q, _) = X.shape, factorise(X, X[:, 0])
    weights, polynomial = _shapiro_weights(n).astype(X.dtype), np.polynomial.polynomial.polyval
    centre = polynomial(np.log(n), (-1.5861, -0.31082, -0.083751, 0.0038915))
    spread = np.exp(polynomial(np.log(n), (-0.4803, -0.082676, 0.0030302)))

    def summarize(Y: np.ndarray) -> Arrays:
        fitted = Y @ Q @ Q.T
        e = Y - fitted
        fitted -= fitted.mean(axis=1, keepdims=True)
        (cooks, t, press), sse, squares = extremes(h, e, p), np.vecdot(e, e), fitted * fitted
        z_variance = np.vecdot(fitted, e * e) * n / sse / np.sqrt(2 * squares.sum(axis=1))
        inside = squares @ Q
        share = np.vecdot(squares, e) ** 2 / (np.vecdot(squares, squares) - np.vecdot(inside, inside)) / sse
        z_tukey = np.sqrt((n - p - 1) * share / (1 - share))
        z_shape = (np.log1p(-((np.sort(e) @ weights) ** 2) / sse) - centre) / spread
        outlier = np.minimum(2 * n * special.stdtr(n - p - 1, -t), 1)
        return cooks, press, outlier, *(2 * special.ndtr(-np.abs([z_variance, z_tukey]))), special.ndtr(-z_shape)

    return summarize


def _shapiro_weights(n: int) -> np.ndarray:
    """Royston's, for n above 5."""
    scores = special.ndtri((np.arange(n) + 0.625) / (n + 0.25))
    scores /= np.linalg.norm(scores)
    last = (0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056)
    second = (0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633)
    outer = scores[-2:] + [np.polynomial.polynomial.polyval(n**-0.5, c) for c in (second, last)]
    inner = scores[2:-2] * np.sqrt(1 - 2 * outer @ outer) / np.linalg.norm(scores[2:-2])
    return np.r_[-outer[::-1], inner, outer]
