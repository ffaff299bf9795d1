"""Guards and small tools for kernels. The guards make their input safe, so gradients stay finite."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

P = ParamSpec("P")
T = TypeVar("T")


class Tolerances(NamedTuple):
    """Every threshold that depends on the dtype, each relative to the size of the quantity tested."""

    eps: float
    noise: float  # a sum is zero if it is below this share of the sizes of its terms
    alias: float  # a column is dependent if less than this share of its norm is left
    cancellation: float  # a difference is recomputed another way if less than this share of it is left


def tolerances(array: Any) -> Tolerances:
    if array.dtype == jnp.float64:
        return Tolerances(eps=2.0**-52, noise=2.0**-48, alias=1e-12, cancellation=1e-4)
    if array.dtype == jnp.float32:
        return Tolerances(eps=2.0**-23, noise=2.0**-22, alias=2e-6, cancellation=1e-2)
    raise TypeError(f"residax computes in float32 or float64, and has no tolerances for {array.dtype}.")


def fixed_semantics(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with NumPy's promotion and full-precision products, whatever the caller has configured.

    NVIDIA cards otherwise round float32 to TF32. A derivative rule is traced later, so it needs this for itself.
    """

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return traced


def only(condition: ArrayLike, value: ArrayLike) -> Array:
    """`value` where it is defined, and NaN elsewhere."""
    return jnp.where(condition, value, jnp.nan)


def nonzero(x: Array) -> Array:
    """A divisor that is safe where the caller discards the result."""
    return jnp.where(x == 0, 1, x)


def positive(x: Array) -> Array:
    """An argument for a root, logarithm or division that is safe where the caller discards the result."""
    return jnp.where(x > 0, x, 1)


def sqrt(x: Array) -> Array:
    """The square root, with value and gradient 0 where x <= 0."""
    return jnp.where(x > 0, jnp.sqrt(positive(x)), 0)


def inverse_sqrt(x: Array) -> Array:
    """1 / sqrt(x), and 1 where x <= 0. XLA would turn that spelling into its rsqrt, which a CPU does not vectorise."""
    return jnp.sqrt(1 / positive(x))


def bits_of(x: Array) -> Array:
    """A float's bits, as a signed integer."""
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")


def is_subnormal(x: Array) -> Array:
    """Whether `x` is not 0 but below the smallest normal number. Only its bits can tell."""
    bits = bits_of(lax.stop_gradient(x))
    size = bits & jnp.iinfo(bits.dtype).max
    return (size > 0) & (size < 2 ** jnp.finfo(x.dtype).nmant)


def sum_squares(x: Array, axis: int = 0) -> Array:
    return jnp.sum(x * x, axis=axis)


def norm(x: Array, axis: int = 0, *, bound: Array | None = None) -> Array:
    """The Euclidean norm, even where the squares would overflow. A `bound` on it spares a pass over `x`."""
    scale = _scale(x if bound is None else jnp.expand_dims(bound, axis), axis)
    return sqrt(sum_squares(x * (1 / scale), axis)) * jnp.squeeze(scale, axis)


def _scale(x: Array, axis: int) -> Array:
    """The largest absolute value, or a number near it whose reciprocal exists. Products are cheaper than quotients."""
    largest = positive(jnp.max(jnp.abs(lax.stop_gradient(x)), axis=axis, keepdims=True))
    return jnp.minimum(largest, jnp.finfo(x.dtype).max / 16)


def unit_range(x: Array) -> Array:
    """Each column over its largest absolute value, so that its powers cannot overflow."""
    return x * (1 / _scale(x, 0))


def count(flags: Array, axis: int | None = None) -> Array:
    few = not jax.export.is_symbolic_dim(flags.size) and flags.size < 2**16  # XLA stores the terms, so keep them narrow
    return jnp.sum(flags, axis=axis, dtype=jnp.uint16 if few else jnp.int32).astype(jnp.int32)


def largest(values: Array) -> Array:
    """The largest of some values that are never negative, ignoring NaN; NaN if there is no other."""
    top = jnp.max(jnp.where(jnp.isnan(values), -jnp.inf, values))
    return only(top > -jnp.inf, top)


def argmax(values: Array) -> Array:
    """The position of the first largest value that is not NaN, or -1 if there is none."""
    return first(values == jnp.max(jnp.where(jnp.isnan(values), -jnp.inf, values)))


def first(flags: Array) -> Array:
    """The position of the first flag that is set, or -1. Unlike `jnp.argmax`, a CPU does this in vectors."""
    place = jnp.min(jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), len(flags)))
    return jnp.where(place < len(flags), place, -1)


def integer_power(x: Array, exponent: Array, most: int) -> Array:
    """x ** exponent for a traced exponent up to `most`, by squaring: many times faster than `pow`."""
    result = jnp.ones_like(x)
    for bit in range(most.bit_length()):
        result = jnp.where(exponent >> bit & 1, result * x, result)
        x = jnp.where(exponent >> bit > 1, x * x, x)
    return result
