"""A block of a sparse table gets its zeros only on the device that works on it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.numerics import library
from residax.runtime import placing
from residax.runtime.arrays import numeric
from residax.runtime.running.programs import Bound, once


def filled_in(block: Any, name: str) -> Any:
    """(models, rows), in the block's own type."""
    if library.is_cpu(placing.default_device().platform) or jax.process_count() > 1:
        return numeric(block.toarray(), name).T
    block = block.tocsc()
    padding = (0, (1 << int(block.nnz).bit_length()) - block.nnz)  # so that a few programs serve
    values, rows = (np.pad(part[: block.nnz], padding) for part in (numeric(block.data, name), block.indices))
    with jax.enable_x64(True):
        return once(Bound(_scattered, (block.shape[0],)), (values, rows), block.indptr)


def _scattered(entries: tuple[Array, Array], starts: Array, length: int) -> Array:
    values, rows = entries
    values = values.astype(jnp.int8) if values.dtype == bool else values  # which cannot be added
    models = jnp.repeat(jnp.arange(len(starts) - 1), jnp.diff(starts), total_repeat_length=len(values))
    return jnp.zeros((len(starts) - 1, length), values.dtype).at[models, rows].add(values)
