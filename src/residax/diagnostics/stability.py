"""Whether the coefficients stay the same from the first row to the last. Rows not in use are closed up."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from residax.core.model import Fit
from residax.core.recursion import innovations
from residax.core.shapes import AnyArray, AnyPerCase, Count, PerCase
from residax.inference.hypothesis import HypothesisTest, f_ratio, result
from residax.models.estimators import Needs
from residax.numerics.control import bisect
from residax.numerics.guards import argmax, largest, only, positive, tolerances
from residax.numerics.suprema import sup_chi2_log_sf
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Option

NEEDS_SERIES = Needs(
    linear="`diagnose` with `time`, which looks for a break in any model",
    columns="its rows are not one series. `diagnose` with `time` looks for a break in a panel",
    series=True,
)


class BreakTest(HypothesisTest):
    """A `HypothesisTest` that also has `case`: the position of the first row after the break, or -1 with no test."""

    case: AnyArray


def _read_trim(value: Any, name: str, _: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 0.5:
        raise ValueError(f"`{name}` must be a Python number between 0 and 0.5, such as 0.15; got {value!r}.")
    return float(value)


@kernel(NEEDS_SERIES)
def recursive_residuals(fit: Fit) -> AnyPerCase:
    """(n) each case's error of prediction from the cases before it, over its standard deviation in units of sigma.

    They are independent if the model holds throughout, and their squares add up to the residual sum of squares. A case
    that the earlier ones cannot predict, such as the first of a level, has NaN. The rows must be in order of time.
    R: `strucchange::recresid`.

    >>> rx.recursive_residuals(rx.fit(np.ones((3, 1)), np.array([1.0, 3.0, 5.0]))).round(3)
    array([  nan, 1.414, 2.449])
    """
    left, fresh = innovations(fit)
    return only(fit.mask & ~fresh, left)


@kernel(NEEDS_SERIES, trim=Option(_read_trim))
def break_test(fit: Fit, trim: float = 0.15) -> BreakTest:
    """The largest Chow statistic for a structural break in all the coefficients, over the splits of the rows.

    The rows must be in order of time. Those of a report's `fit` are in the order of its data, so sort that first.

    Each side keeps at least `trim` of the cases, and more than the rank. The statistic is the F times the rank, which
    is its `df`. The p-value is Andrews's, for a long series with independent errors of one variance. Serial correlation
    makes it far too small, which `diagnose` with `time` allows for. NaN in a perfect fit, or if no split is left.
    R: `strucchange::sctest(Fstats(...))`, whose breakpoint is the last row before the break, counted from 1.

    >>> nile = rx.datasets.load("nile")
    >>> print(nile["year"][rx.break_test(rx.fit(rx.add_intercept(nile["year"]), nile["flow"])).case])
    1899.0
    """
    statistics = _chow_statistics(fit, trim)
    statistic = largest(statistics)
    log_pvalue = sup_chi2_log_sf(statistic, fit.rank, _search_length(fit, trim))
    return BreakTest(**vars(result(statistic, fit.rank, log_pvalue)), case=argmax(statistics))


@kernel(NEEDS_SERIES, trim=Option(_read_trim))
def break_path(fit: Fit, trim: float) -> tuple[PerCase, PerCase, BreakTest, Array]:
    """For a plot: the recursive residuals, each split's statistic, the test, and the statistic that it needs at 5%."""
    length, df = _search_length(fit, trim), fit.rank.astype(fit.y.dtype)
    ends = jnp.stack([df, 3 * df + 30])
    critical = bisect(16, lambda level: sup_chi2_log_sf(level, df, length) > math.log(0.05), ends)
    return recursive_residuals(fit), _chow_statistics(fit, trim), break_test(fit, trim), critical


def _chow_statistics(fit: Fit, trim: float) -> PerCase:
    """Of a break just before each case, and NaN where that is not tried."""
    forwards, backwards = (innovations(fit, backwards=flag)[0] ** 2 for flag in (False, True))
    apart = jnp.cumsum(jnp.pad(forwards, (1, 0)))[:-1] + jnp.cumsum(backwards[::-1])[::-1]
    before, fewest = jnp.cumsum(fit.mask) - 1, _fewest(fit, trim)
    tried = fit.mask & (before >= fewest) & (before <= fit.nobs - fewest) & (fit._sse > 0) & (fit.rank > 0)
    return f_ratio(tried, jnp.maximum(fit._sse - apart, 0), jnp.int32(1), apart, fit.nobs - 2 * fit.rank)


def _search_length(fit: Fit, trim: float) -> Array:
    """The logit of the last split less that of the first."""
    fewest = _fewest(fit, trim)
    return 2 * jnp.log(positive(fit.nobs - fewest).astype(fit.y.dtype) / fewest.astype(fit.y.dtype))


def _fewest(fit: Fit, trim: float) -> Count:
    """Rounding must not make 28 of 0.29 times 100."""
    share = trim * (1 + 2 * tolerances(fit.y).eps) * fit.nobs.astype(fit.y.dtype)
    return jnp.maximum(jnp.floor(share).astype(jnp.int32), fit.rank + 1)
