"""Sorting and grouping with the rows in use first, so that shapes never depend on how many there are."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from residax.numerics.guards import bits_of
from residax.numerics.native import with_twin


def rows_in_use(mask: Bool[Array, " n"]) -> Array:
    """The positions of the rows in use, in order, and then zeros."""
    return jnp.nonzero(mask, size=len(mask))[0]


def _as_integers(bits: Array) -> Array:
    """Maps a float's bits to an integer of the same order, and back. XLA sorts integers four times as fast."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _keys(values: Float[Array, " n"]) -> Array:
    values = jnp.where(jnp.isnan(values), jnp.nan, values)  # a NaN's sign bit is arbitrary
    return _as_integers(bits_of(values))


def order(values: Float[Array, " n"]) -> Array:
    """The positions that sort `values`, with NaN last and ties in row order."""
    values = lax.stop_gradient(jnp.where(values == 0, 0, values))  # -0.0 ties with 0.0
    return jnp.argsort(_keys(values), stable=True).astype(jnp.int32)


@jax.custom_jvp
def _sort(values: Float[Array, " n"]) -> Float[Array, " n"]:
    return lax.bitcast_convert_type(_as_integers(lax.sort(_keys(values), is_stable=False)), values.dtype)


@_sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    positions = order(primals[0])
    return primals[0][positions], tangents[0][positions]


# Ascending, with NaN last. XLA sorts one model at a time, with a call for each comparison.
sort = with_twin("residax_sort", _sort, lambda values: values)


def _tally(positions: Array) -> Array:
    return jnp.zeros_like(positions).at[positions].add(1, mode="promise_in_bounds")


# How often each of 0 to n - 1 occurs among n int32 positions. XLA's scatter costs more than the rest of a resample.
tally = with_twin("residax_tally", _tally, lambda positions: positions)


def group_numbers(labels: Array) -> Array:
    """A number from 0 to n - 1 for each row, equal where the labels are. Each NaN is a group of its own."""
    return _numbered(jnp.argsort(labels), labels)


def pair_numbers(first: Array, second: Array) -> Array:
    """The same for the pairs of two labels."""
    return _numbered(jnp.lexsort((second, first)), first, second)


def _numbered(positions: Array, *labels: Array) -> Array:
    starts = jnp.any(jnp.stack([values[positions][1:] != values[positions][:-1] for values in labels]), axis=0)
    numbers = jnp.concatenate([jnp.zeros(1, jnp.int32), jnp.cumsum(starts, dtype=jnp.int32)])
    return jnp.zeros_like(numbers).at[positions].set(numbers)


def group_sums(values: Array, groups: Array) -> Array:
    """For each row, the sum over its group."""
    return jax.ops.segment_sum(values, groups, len(groups))[groups]
