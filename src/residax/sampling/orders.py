"""Random orders. `src/cpu/sampling.h` has the twin."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.numerics.native import with_twin
from residax.sampling.uniforms import Purpose, Uniforms


def _order(key: Array, positions: Array) -> Array:
    """The positions, sorted by 64 random bits each. Two of a million tie once in 4e7 orders, and keep their places."""
    with jax.enable_x64(True):
        high, low = (word.astype(jnp.uint64) for word in Uniforms(key, positions, Purpose.ORDER).words(0))
        return lax.sort_key_val(high << 32 | low, positions)[1]


order = with_twin("residax_order", _order, lambda key, positions: positions, wide=True)
