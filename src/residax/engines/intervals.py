"""Moments and quantiles of bootstrap replicates, which lie along the first axis. NaN is left out.

These take NumPy's arrays as well as JAX's, since a program would depend on the number of replicates.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy

from residax.numerics.guards import tolerances
from residax.numerics.ordering import sort
from residax.runtime.arrays import finished, in_host_memory
from residax.runtime.precision import tracing
from residax.runtime.running.programs import once


def where_they_lie(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that is made of these with NumPy, if the arguments are on the host."""
    if tracing() or not all(map(in_host_memory, jax.tree.leaves(arguments))):
        return once(function, *arguments)
    with np.errstate(all="ignore"):
        return jax.tree.map(np.asarray, function(*jax.tree.map(finished, arguments)))


def library_of(values: Any) -> Any:
    return jnp if isinstance(values, jax.Array) else np


def number_of(flags: Any) -> Any:
    return flags.sum(0, dtype=np.int32)


def _total(values: Any) -> Any:
    """NumPy adds rows in sequence, which in float32 would lose digits."""
    return values.sum(0) if isinstance(values, jax.Array) else values.sum(0, dtype=float).astype(values.dtype)


def _over(values: Any, divisor: Any) -> Any:
    """NaN where the divisor is not positive, with finite gradients."""
    xp = library_of(values)
    return xp.where(divisor > 0, values / xp.where(divisor > 0, divisor, 1).astype(values.dtype), np.nan)


def mean_and_deviations(values: Any) -> tuple[Any, Any, Any]:
    """The mean, the deviations from it with 0 for NaN, and the number of values."""
    xp = library_of(values)
    valid = ~xp.isnan(values)
    mean = _over(_total(xp.where(valid, values, 0)), number_of(valid))
    return mean, xp.where(valid, values - mean, 0), number_of(valid)


def standard_error(replicates: Any) -> Any:
    _, deviations, number = mean_and_deviations(replicates)
    return library_of(replicates).sqrt(_over(_total(deviations**2), number - 1))


def acceleration(jackknife: Any) -> Any:
    """A sixth of the skewness of the empirical influence values."""
    xp, influence = library_of(jackknife), -mean_and_deviations(jackknife)[1]
    most = xp.abs(influence).max(0)
    influence = influence / xp.where(most > 0, most, 1)
    squares = influence**2
    return _total(squares * influence) / (6 * xp.where(most > 0, _total(squares), 1) ** 1.5)


def quantiles(values: Any, shares: Any) -> Any:
    """Linear between order statistics. `shares` has a first axis of its own, and may differ between entries."""
    return _of_ascending(_ascending(values), shares)


def _ascending(values: Any) -> Any:
    if not isinstance(values, jax.Array):
        return np.sort(values, axis=0)
    return jax.vmap(sort, 1, 1)(values.reshape(len(values), -1)).reshape(values.shape)


def _of_ascending(values: Any, shares: Any) -> Any:
    xp = library_of(values)
    shares = shares.reshape(shares.shape + (1,) * (values.ndim - shares.ndim))
    place = xp.nan_to_num(shares) * xp.maximum(number_of(~xp.isnan(values)) - 1, 0).astype(shares.dtype)
    below, above = (xp.take_along_axis(values, f(place).astype(np.int32), 0) for f in (xp.floor, xp.ceil))
    return xp.where(xp.isnan(shares), np.nan, xp.where(below == above, below, below + (above - below) * (place % 1)))


def limits(estimate: Any, replicates: Any, skew: Any, level: Any, method: str) -> Any:
    """The lower and upper limits, stacked."""
    xp, ascending = library_of(replicates), _ascending(replicates)
    shares = xp.stack([1 - level, 1 + level]).astype(replicates.dtype) / 2
    if method == "percentile":
        return _of_ascending(ascending, shares)
    if method == "basic":
        return 2 * estimate - _of_ascending(ascending, shares)[::-1]
    # A tie counts half. Equal values come by different sums, so whatever is within rounding of the estimate is one.
    eps, spread = tolerances(estimate).eps, xp.ptp(_of_ascending(ascending, xp.array([0.05, 0.95], shares.dtype)), 0)
    margin = xp.nan_to_num(16 * eps * xp.abs(estimate) + eps**0.5 * spread, posinf=0)
    below = number_of(replicates < estimate - margin) + number_of(replicates <= estimate + margin)
    special = jax.scipy.special if xp is jnp else scipy.special
    bias = special.ndtri(_over(below.astype(shares.dtype), 2 * number_of(~xp.isnan(replicates))))
    z = bias + special.ndtri(shares).reshape(2, *(1,) * estimate.ndim)
    shares = xp.where(xp.isfinite(bias) & (skew * z < 1), special.ndtr(bias + z / (1 - skew * z)), np.nan)
    return _of_ascending(ascending, shares)
