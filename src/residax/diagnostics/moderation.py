"""Share what many small samples say about their variances. It knows nothing of tables or families.

Each true variance is taken to be drawn from one scaled inverse chi-square, whose scale and df the moments of the
logarithms give. Reference: Smyth (2004), Statistical Applications in Genetics and Molecular Biology 3.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, polygamma

from residax.core.shapes import Scalar
from residax.core.span import orthonormalize
from residax.numerics.control import bisect
from residax.numerics.guards import count, only, positive, sum_squares
from residax.numerics.ordering import sort

_LEAST_SHARE = 1e-5  # of the median variance, as in limma. One that is nearly 0 would decide the spread of the logs
_LOG_RANGE = 40.0  # of half the prior df, either way


class Prior(NamedTuple):
    variance: Array
    df: Scalar  # infinite if the variances differ by no more than chance
    pooled_df: Scalar  # of all the samples together, which no test can exceed

    def squeeze(self, sse: Array, df: Array) -> Array:
        """The variance of a sample with this sum of squares, once the others are taken into account."""
        finite = jnp.isfinite(self.df)
        weight = jnp.where(finite, self.df, 1)
        return jnp.where(finite, (weight * self.variance + sse) / (weight + df), self.variance)

    def df_of(self, df: Array) -> Array:
        return jnp.minimum(self.df + df, self.pooled_df)


def estimate_prior(sse: Array, df: Array, trend: Array) -> Prior:
    """From m sums of squares. The log of the prior variance is linear in `trend` (m, k), which includes a constant.

    Samples with no df or no variance take no part.
    """
    usable = (sse > 0) & (df > 0)
    half = jnp.where(usable, df, 2).astype(sse.dtype) / 2
    variances = only(usable, sse / (2 * half))
    variances = jnp.maximum(variances, _LEAST_SHARE * sort(variances)[(count(usable) - jnp.arange(2)) // 2].mean())
    logs = jnp.where(usable, jnp.log(positive(variances) * half) - digamma(half), 0)
    span = orthonormalize(jnp.where(usable[:, None], trend, 0), jnp.zeros_like(trend[0]))
    effects, _, residuals = span.regress(logs)
    chance = jnp.sum(jnp.where(usable, polygamma(1, half), 0)) / positive(count(usable))
    excess = sum_squares(residuals) / positive(count(usable) - span.rank) - chance

    own = _inverse_trigamma(positive(excess))
    bias = jnp.where(excess > 0, digamma(own) - jnp.log(own), 0)
    variance = jnp.exp(trend @ (span.inverse @ effects) + bias)
    return Prior(variance, jnp.where(excess > 0, 2 * own, jnp.inf), jnp.sum(jnp.where(usable, 2 * half, 0)))


def _inverse_trigamma(y: Scalar) -> Scalar:
    ends = jnp.array([-_LOG_RANGE / 4, _LOG_RANGE], y.dtype)
    return jnp.exp(bisect(60, lambda log_x: polygamma(1, jnp.exp(log_x)) > y, ends))
