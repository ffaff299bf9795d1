"""Moments and quantiles of bootstrap replicates, which lie along the first axis. NaN is left out."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from residax.numerics.guards import count, only, positive, tolerances
from residax.numerics.ordering import sort


def mean_and_deviations(values: Array) -> tuple[Array, Array, Array]:
    """The mean, the deviations from it with 0 for NaN, and the number of values."""
    valid = ~jnp.isnan(values)
    number = count(valid, 0)
    mean = only(number > 0, jnp.where(valid, values, 0).sum(0) / positive(number))
    return mean, jnp.where(valid, values - mean, 0), number


def standard_error(replicates: Array) -> Array:
    _, deviations, number = mean_and_deviations(replicates)
    return only(number > 1, jnp.sqrt(jnp.sum(deviations**2, 0) / positive(number - 1)))


def acceleration(jackknife: Array) -> Array:
    """A sixth of the skewness of the empirical influence values."""
    influence = -mean_and_deviations(jackknife)[1]
    influence /= positive(jnp.abs(influence).max(0))
    return jnp.sum(influence**3, 0) / (6 * positive(jnp.sum(influence**2, 0)) ** 1.5)


def quantiles(values: Array, shares: Array) -> Array:
    """Linear between order statistics. `shares` has a first axis of its own, and may differ between entries."""
    ascending = jax.vmap(sort, 1, 1)(values.reshape(len(values), -1)).reshape(values.shape)
    number = count(~jnp.isnan(values), 0)
    shares = shares.reshape(shares.shape + (1,) * (values.ndim - shares.ndim))
    place = jnp.nan_to_num(shares) * jnp.maximum(number - 1, 0)
    below, above = (jnp.take_along_axis(ascending, f(place).astype(jnp.int32), 0) for f in (jnp.floor, jnp.ceil))
    return only(~jnp.isnan(shares), jnp.where(below == above, below, below + (above - below) * (place % 1)))


def limits(estimate: Array, replicates: Array, skew: Array, level: Array, method: str) -> Array:
    """The lower and upper limits, stacked."""
    shares = jnp.stack([1 - level, 1 + level]).astype(replicates.dtype) / 2
    if method == "percentile":
        return quantiles(replicates, shares)
    if method == "basic":
        return 2 * estimate - quantiles(replicates, shares)[::-1]
    # A tie counts half. Equal values come by different sums, so whatever is within rounding of the estimate is one.
    eps, spread = tolerances(estimate).eps, jnp.ptp(quantiles(replicates, jnp.array([0.05, 0.95], shares.dtype)), 0)
    margin = jnp.nan_to_num(16 * eps * jnp.abs(estimate) + eps**0.5 * spread, posinf=0)
    below = (count(replicates < estimate - margin, 0) + count(replicates <= estimate + margin, 0)).astype(shares.dtype)
    bias = ndtri(below / (2 * count(~jnp.isnan(replicates), 0)))
    z = bias + ndtri(shares).reshape(2, *(1,) * estimate.ndim)
    return quantiles(replicates, only(jnp.isfinite(bias) & (skew * z < 1), ndtr(bias + z / (1 - skew * z))))
