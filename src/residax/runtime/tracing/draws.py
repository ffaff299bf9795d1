"""Give the random draws in a trace to the CPU kernel, which makes the same numbers in a fifth of the time.

A user's function calls `jax.random`, so its two costly primitives are swapped for their twins after tracing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from residax.numerics import library
from residax.numerics.internals import DRAWS, JaxprEqn, apart, is_partitionable, jaxpr_as_fun
from residax.numerics.native import with_twin
from residax.runtime.running import tuning
from residax.runtime.tracing import jaxprs


def _on_cpu(function: Callable[..., Any], *arguments: np.ndarray, settings: tuning.Settings = ()) -> Any:
    with jax.enable_x64(True), jax.disable_jit(False):
        given = jax.device_put(arguments, jax.local_devices(backend="cpu")[0])
        options = tuning.options("cpu", *tuning.GENERAL, *settings)
        return jax.device_get(jax.jit(function).lower(*given).compile(options)(*given))


@functools.cache
def _starts_from_a_square(dtype: np.dtype) -> bool:
    """Whether XLA's `erf_inv` rounds x^2 on its way to 1 - x^2. That depends on the release, so we ask it."""
    gap = 2.0 ** -(np.finfo(dtype).nmant // 2 + 2)  # the square of 1 - gap rounds to 1 - 2 gap
    distance = math.erfc(apart(lambda: _on_cpu(lax.erf_inv, np.asarray(1 - gap, dtype))))
    return abs(distance - 2 * gap / (2 - gap)) < abs(distance - gap)


_erf_inv = with_twin(
    "residax_erf_inv", lax.erf_inv, lambda x: x, lambda dtype: {"from_square": np.bool_(_starts_from_a_square(dtype))}
)


@functools.cache
def _bits(shape: tuple[int, ...], width: int) -> Callable[[Array], Array]:
    result = jax.ShapeDtypeStruct(shape, f"uint{width}")

    def definition(words: Array) -> Array:
        return jax.random.bits(jax.random.wrap_key_data(words, impl="threefry2x32"), shape, result.dtype)

    twin = with_twin("residax_bits", definition, lambda _: result)

    def of_keys(keys: Array) -> Array:
        return jax.vmap(of_keys)(keys) if keys.ndim else twin(jax.random.key_data(keys))

    return of_keys


def twin_of(equation: Any) -> Callable[[Array], Array] | None:
    name, settings = equation.primitive.name, equation.params
    if name == "erf_inv" and equation.invars[0].aval.dtype in ("float32", "float64"):
        return _erf_inv
    if name == "random_bits" and str(equation.invars[0].aval.dtype) == "key<fry>" and is_partitionable(equation):
        shape, width = tuple(settings["shape"]), settings["bit_width"]
        return _bits(shape, width) if width in (32, 64) and math.prod(shape) < 2**32 else None
    return None


def with_its_twin(equation: JaxprEqn) -> JaxprEqn:
    """A rule for `jaxprs.rewritten`."""
    return _swapped(equation) if twin_of(equation) and library.runs_on("cpu") and DRAWS.works() else equation


def _swapped(equation: JaxprEqn) -> JaxprEqn:
    twin = twin_of(equation)
    given: Any = twin and equation.invars[0].aval
    if twin and given.sharding.mesh.empty:
        (call,) = jax.make_jaxpr(jax.jit(twin))(jax.ShapeDtypeStruct(given.shape, given.dtype)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    return equation


@DRAWS.slow_check
def _are_jaxs_own() -> bool:
    """Bit for bit, and the quantiles to rounding. One program has JAX's steps, and each again as its twin."""

    def draw(words: Array, *shares: Array) -> list[Array]:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return [*(jax.random.bits(key, (3, 7), dtype) for dtype in ("uint32", "uint64")), *map(lax.erf_inv, shares)]

    def both(*given: Array) -> Any:
        closed = jax.make_jaxpr(draw)(*given)
        return draw(*given), jaxpr_as_fun(closed.replace(jaxpr=jaxprs.rewritten(closed.jaxpr, _swapped)))(*given)

    wide, narrow = (1 - 0.5 ** np.arange(np.finfo(t).nmant // 2 + 1, dtype=t) for t in "df")  # their squares are exact
    found = _on_cpu(both, np.array([2**32 - 3, 12345], np.uint32), wide, -narrow, settings=tuning.BRIEF)
    return all(
        np.allclose(a, b, 64 * np.finfo(a.dtype).eps, 0) if a.dtype.kind == "f" else np.array_equal(a, b)
        for a, b in zip(*found, strict=True)
    )
