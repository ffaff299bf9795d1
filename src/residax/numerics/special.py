"""Special functions in the forms that do not cancel."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, log_ndtr, ndtri

from residax.numerics.guards import tolerances


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule, from the highest power down. `jnp.polyval` makes a program that takes longer to compile."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


@jax.jit
def logistic_chances(log_odds: Array) -> tuple[Array, Array]:
    """Of a success and of a failure, both to full relative accuracy."""
    up = log_odds > 0
    odds = jnp.exp(jnp.where(up, -log_odds, log_odds))  # of the less likely outcome. One exponential serves both
    more = 1 / (1 + odds)
    return jnp.where(up, more, odds * more), jnp.where(up, odds * more, more)


def log_bend(r: Array, log_ratio: Array) -> Array:
    """(r - log(1 + r)) / r^2, which is 1/2 at 0. `log_ratio` is that logarithm, known well even where r is near -1."""
    small, terms = jnp.abs(r) < 0.1, math.ceil(-math.log10(tolerances(r).eps))
    near, far = jnp.where(small, r, 0), jnp.where(small, 1, r)
    series = _polynomial([1 / k for k in range(terms + 1, 1, -1)], -near)
    return jnp.where(small, series, (1 - log_ratio / far) / far)


def digamma_remainder(a: Array) -> Array:
    """(digamma(1/a) + log(a) + a/2) / a^2, which is -1/12 at 0."""
    small = a < (0.1 if a.dtype == jnp.float64 else 0.4)
    near, far = jnp.where(small, a, 0), jnp.where(small, 1, a)
    series = _polynomial([691 / 32760, -1 / 132, 1 / 240, -1 / 252, 1 / 120, -1 / 12], near**2)
    return jnp.where(small, series, (digamma(1 / far) + jnp.log(far) + far / 2) / far**2)


def normal_hazard(x: Array) -> Array:
    """The normal density over its upper tail."""
    limit = tolerances(x).eps ** -0.125  # from here on the two logarithms cancel more than the series errs
    near, far = jnp.minimum(x, limit), jnp.maximum(x, limit)
    series = far + (1 - (2 - 10 / far**2) / far**2) / far
    return jnp.where(x < limit, jnp.exp(-(near**2 + math.log(2 * math.pi)) / 2 - log_ndtr(-near)), series)


def normal_score(log_below: Array, log_above: Array) -> Array:
    """The normal quantile that has these two tails, however small one of them is."""
    log_p = jnp.minimum(log_below, log_above)
    limit = math.log(jnp.finfo(log_p.dtype).tiny) / 2
    far = jnp.minimum(log_p, limit)
    x = jnp.sqrt(-2 * far - jnp.log(-4 * math.pi * far))
    x += (log_ndtr(-x) - far) / normal_hazard(x)
    size = jnp.where(log_p > limit, -ndtri(jnp.exp(jnp.maximum(log_p, limit))), x)
    return jnp.where(log_below < log_above, -size, size)
