"""Random draws for simulation studies, with the leading arguments of `jax.random`'s and many times their speed.

A key gives the same numbers in every release and on every device, to rounding. They are not `jax.random`'s numbers.
Parameters may be arrays or traced. An invalid one gives NaN, so counts are floats too. An entry depends only on the
key, its parameters and its place in the flattened array, so a shorter draw is the start of a longer one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from residax.numerics.guards import fixed_semantics
from residax.runtime.arrays import fresh, numeric
from residax.runtime.precision import FLOAT32, FLOAT64, x64_is_on
from residax.runtime.reading.arguments import any_key, whole
from residax.sampling import continuous, counts, orders
from residax.sampling.uniforms import words_of

__all__ = ["beta", "binomial", "chisquare", "gamma", "permutation", "poisson", "t"]

_Shape = int | Sequence[int] | None
_MOST_DRAWS = 2**31 - 1


def t(key: Array, df: ArrayLike, shape: _Shape = None, dtype: DTypeLike | None = None) -> Array:
    """Student's t with `df` > 0 degrees of freedom. Infinitely many give the standard normal. R: `rt`.

    Args:
        key: a `jax.random.key`. Use each key for one draw only.
        shape: by default the parameters' own. They must broadcast to it.
        dtype: by default JAX's own. With x64 off, the parameters are rounded to float32 too.

    >>> errors = rx.random.t(jax.random.key(0), 3, (100,))
    >>> errors.shape
    (100,)
    """
    return _draw(continuous.t, key, shape, dtype, df=df)


def chisquare(key: Array, df: ArrayLike, shape: _Shape = None, dtype: DTypeLike | None = None) -> Array:
    """Chi-squared with `df` > 0 degrees of freedom. The other arguments are `t`'s. R: `rchisq`."""
    return _draw(_chisquare, key, shape, dtype, df=df)


def gamma(key: Array, a: ArrayLike, shape: _Shape = None, dtype: DTypeLike | None = None) -> Array:
    """Gamma with the shape parameter `a` > 0 and a scale of 1. The other arguments are `t`'s. R: `rgamma`."""
    return _draw(continuous.gamma, key, shape, dtype, a=a)


def beta(key: Array, a: ArrayLike, b: ArrayLike, shape: _Shape = None, dtype: DTypeLike | None = None) -> Array:
    """Beta with the shape parameters `a` > 0 and `b` > 0. The other arguments are `t`'s. R: `rbeta`."""
    return _draw(continuous.beta, key, shape, dtype, a=a, b=b)


def poisson(key: Array, lam: ArrayLike, shape: _Shape = None, dtype: DTypeLike | None = None) -> Array:
    """Poisson counts with the mean `lam` >= 0, as floats. The other arguments are `t`'s. R: `rpois`."""
    return _draw(counts.poisson, key, shape, dtype, lam=lam)


def binomial(key: Array, n: ArrayLike, p: ArrayLike, shape: _Shape = None, dtype: DTypeLike | None = None) -> Array:
    """Successes in a whole number `n` of trials with the chance `p`. The other arguments are `t`'s. R: `rbinom`."""
    return _draw(counts.binomial, key, shape, dtype, n=n, p=p)


def permutation(key: Array, x: int | ArrayLike, axis: int = 0, independent: bool = False) -> Array:
    """An array in random order along `axis`, or for a whole number the positions from 0 to x - 1. R: `sample`.

    With `independent`, each vector along that axis gets an order of its own.
    """
    if np.ndim(x) == 0:
        x = jnp.arange(whole(x, "x", 0, _MOST_DRAWS))
    x = x if isinstance(x, Array) else _read_entries(x)
    axis = whole(axis, "axis", -x.ndim, x.ndim - 1) % x.ndim
    _require_few_enough(x.shape if independent else x.shape[axis : axis + 1])
    return residax_permutation(any_key(key), x, axis, bool(independent))


def _read_entries(x: Any) -> Array:
    values = np.asarray(numeric(x, "x"))
    if values.dtype.kind in "iu" and np.any(values.astype(jax.dtypes.canonicalize_dtype(values.dtype)) != values):
        raise ValueError("`x` has whole numbers that need JAX's x64 mode. Index it by `permutation(key, len(x))`.")
    return jnp.asarray(fresh(values))


def _chisquare(key: Array, df: Array, positions: Array) -> Array:
    return 2 * continuous.gamma(key, df / 2, positions)


def _is_positive(values: Array) -> Array:
    return (values > 0) & (values < jnp.inf)


_VALID: dict[Callable[..., Array], Callable[..., Array]] = {
    continuous.t: lambda df: df > 0,
    _chisquare: _is_positive,
    continuous.gamma: _is_positive,
    continuous.beta: lambda a, b: _is_positive(a) & _is_positive(b),
    counts.poisson: lambda lam: (lam >= 0) & (lam < jnp.inf),
    counts.binomial: lambda n, p: (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1),
}


def _draw(sampler: Callable[..., Array], key: Array, shape: _Shape, dtype: DTypeLike | None, **given: Any) -> Array:
    widest = FLOAT64 if x64_is_on() else FLOAT32
    parameters = [_read_parameter(value, name, widest) for name, value in given.items()]
    shape = _read_shape(shape, {name: values.shape for name, values in zip(given, parameters, strict=True)})
    _require_few_enough(shape)
    draws: Array = residax_draw(any_key(key), parameters, sampler, shape, _read_dtype(dtype, widest))
    return draws


def _read_parameter(value: Any, name: str, dtype: np.dtype) -> Any:
    if isinstance(value, list | tuple) and any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value)):
        value = jnp.asarray(value)
    if isinstance(value, Array) and not jax.dtypes.issubdtype(value.dtype, np.complexfloating):
        return value.astype(dtype)
    return np.array(np.ma.filled(numeric(value, name).astype(dtype), np.nan))


def _read_shape(shape: _Shape, own: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    described = " and ".join(f"`{name}` has the shape {each}" for name, each in own.items())
    try:
        common = np.broadcast_shapes(*own.values())
    except ValueError:
        raise ValueError(f"{described}, which do not broadcast together.") from None
    if shape is None:
        return common
    lengths = shape if isinstance(shape, Sequence | np.ndarray) else [shape]
    wanted = tuple(whole(length, "shape", 0, _MOST_DRAWS) for length in lengths)
    if len(common) > len(wanted) or any(a not in (1, b) for a, b in zip(common[::-1], wanted[::-1], strict=False)):
        raise ValueError(f"{described}, which does not broadcast to `shape`, {wanted}.")
    return wanted


def _require_few_enough(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > _MOST_DRAWS:
        raise ValueError(f"One key gives at most {_MOST_DRAWS:,} draws, and {shape} has more. Split the key.")


def _read_dtype(dtype: DTypeLike | None, widest: np.dtype) -> np.dtype:
    if dtype is None or dtype is float:
        return widest
    if not jax.dtypes.issubdtype(np.dtype(dtype), np.floating):
        raise TypeError(
            f"`dtype` must be a float, which can be NaN; got {np.dtype(dtype)}. Use `.astype` on the draws."
        )
    if np.dtype(dtype).itemsize > widest.itemsize:
        raise ValueError(
            "float64 draws need JAX's x64 mode. Put `with jax.enable_x64(True):` around the outermost call."
        )
    return np.dtype(dtype)


# The tracer knows a call of ours by the start of its name.
@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@fixed_semantics
def residax_draw(
    key: Array, parameters: list[Array], sampler: Callable[..., Array], shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    flat = [(values if values.size == 1 else jnp.broadcast_to(values, shape)).ravel() for values in parameters]
    valid, positions = _VALID[sampler](*flat), jnp.arange(math.prod(shape), dtype=jnp.uint32)
    draws = sampler(words_of(key), *(jnp.where(valid, values, 1) for values in flat), positions)
    return jnp.where(valid, draws, jnp.nan).reshape(shape).astype(dtype)


@functools.partial(jax.jit, static_argnums=(2, 3))
@fixed_semantics
def residax_permutation(key: Array, x: Array, axis: int, independent: bool) -> Array:
    order, n = functools.partial(orders.order, words_of(key)), x.shape[axis]
    if not x.size:
        return x
    if not independent:
        return jnp.take(x, order(jnp.arange(n, dtype=jnp.uint32)), axis, mode="clip")
    rows = jnp.moveaxis(x, axis, -1)
    places = jax.vmap(order)(jnp.arange(x.size, dtype=jnp.uint32).reshape(-1, n))
    return jnp.moveaxis(rows.ravel().at[places].get(mode="clip").reshape(rows.shape), -1, axis)
