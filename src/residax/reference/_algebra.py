"""Least squares by Householder QR, and the other small tools that the reference is written in."""

from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Array: TypeAlias = NDArray[Any]
Result: TypeAlias = SimpleNamespace

DEPENDENT = 1e-12  # a column is dependent if the others leave less than this share of it
ROUNDING = 4e-15  # a sum is zero if it is below this share of its terms


class Solution(NamedTuple):
    """A least-squares solution. A column that depends on earlier ones is not `kept`, and has zeros."""

    kept: Array
    coef: Array
    residuals: Array
    root: Array  # the inverse of R, so that (Z'Z)^-1 = root @ root.T

    @property
    def rank(self) -> int:
        return int(self.kept.sum())

    @property
    def df(self) -> int:
        return len(self.residuals) - self.rank

    @property
    def sse(self) -> float:
        return np.sum(self.residuals**2)

    @property
    def variance(self) -> float:
        return self.sse / self.df if self.df else np.nan


def lengths(Z: Array) -> Array:
    """The norm of each column, without overflow."""
    return np.hypot.reduce(Z, axis=0, initial=0.0)


def least_squares(Z: Array, y: Array) -> Solution:
    """Regress `y` on the columns of `Z`. Residuals that are only rounding error are zero."""
    scale, p = lengths(Z), Z.shape[1]
    unit, kept = Z / np.where(scale > 0, scale, 1), np.zeros(p, bool)
    for j in range(p):
        coef, left, _ = _full_rank(unit[:, kept], unit[:, j])
        kept[j] = lengths(left) > max(DEPENDENT, ROUNDING * np.abs(coef).sum())
    b, residuals, inverse = _full_rank(unit[:, kept], y)
    if lengths(residuals) <= ROUNDING * (lengths(y) + np.abs(b).sum()):
        residuals = np.zeros_like(residuals)
    coef, root = np.zeros(p), np.zeros((p, p))
    coef[kept], root[np.ix_(kept, kept)] = b / scale[kept], inverse / scale[kept, None]
    return Solution(kept, coef, residuals, root)


def _full_rank(Z: Array, y: Array) -> tuple[Array, Array, Array]:
    Q, R = np.linalg.qr(Z)
    # SciPy's triangular solver starts threads, which makes thousands of tiny refits crawl on a busy machine.
    inverse, left = np.linalg.inv(R), y - Q @ (Q.T @ y)
    return inverse @ (Q.T @ y), left - Q @ (Q.T @ left), inverse


def rank_of(Z: Array) -> int:
    return least_squares(Z, np.zeros(len(Z))).rank


def in_span(Z: Array, v: Array) -> bool:
    return not least_squares(np.column_stack([Z, v]), v).kept[-1]


def projection(Z: Array) -> Array:
    """The n by n projection on independent columns."""
    Q = np.linalg.qr(Z)[0]
    return Q @ Q.T


def centre(values: Array, weights: Array) -> Array:
    """A vector or columns less their weighted mean. What is constant to rounding becomes zero."""
    if not len(values):
        return values
    deviations = values - np.average(values, axis=0, weights=weights)
    deviations = deviations - np.average(deviations, axis=0, weights=weights)
    return np.where(lengths(deviations) <= ROUNDING * lengths(values), 0, deviations)


def to_unit(values: Array) -> Array:
    return values / np.where(lengths(values) > 0, lengths(values), 1)


def divide(top: Any, bottom: Any) -> Any:
    """A quotient that may be infinite or NaN without a warning."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(top, bottom)


def or_nan(value: Any) -> Any:
    """A divisor that makes the quotient NaN unless it is positive."""
    return np.where(value > 0, value, np.nan)[()]


def outcome(statistic: Any, df: Any, log_pvalue: Any, **more: Any) -> Result:
    log_pvalue = np.minimum(log_pvalue, 0)
    return Result(statistic=statistic, df=df, pvalue=np.exp(log_pvalue), log_pvalue=log_pvalue, **more)


def chi2_test(statistic: float, df: int) -> Result:
    return outcome(statistic, df, stats.chi2.logsf(statistic, df))


def f_test(top: float, df: int, bottom: float, df_bottom: int) -> Result:
    statistic = divide(top / or_nan(df), bottom / or_nan(df_bottom))
    return outcome(statistic, df, stats.f.logsf(statistic, df, df_bottom), df_denominator=df_bottom)


def nested_test(small: Solution, large: Solution) -> Result:
    return f_test(max(small.sse - large.sse, 0), small.df - large.df, large.sse, large.df)


def choose(options: dict[Any, Any], value: Any, name: str) -> Any:
    if value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return options[value]
