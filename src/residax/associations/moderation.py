"""What many small samples say about each other's variances. It knows nothing of tables or families.

Each true variance is taken to be drawn from one scaled inverse chi-square.
Reference: Smyth (2004), Statistical Applications in Genetics and Molecular Biology 3.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Prior(NamedTuple):
    variance: Any
    df: Any  # infinite if the variances differ by no more than chance
    pooled_df: Any  # of all the samples together, which no test can exceed

    def squeeze(self, sse: Array, df: Array) -> Array:
        """The variance of a sample with this sum of squares, once the others are taken into account."""
        finite = jnp.isfinite(self.df)
        weight = jnp.where(finite, self.df, 1)
        return jnp.where(finite, (weight * self.variance + sse) / (weight + df), self.variance)

    def df_of(self, df: Array) -> Array:
        return jnp.minimum(self.df + df, self.pooled_df)
