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
from jax.extend.core import JaxprEqn

from residax.numerics.native import with_twin


@functools.cache
def _starts_from_a_square(dtype: np.dtype) -> bool:
    """Whether XLA's `erf_inv` rounds x^2 on its way to 1 - x^2. That depends on the release, so we ask it."""
    gap = 2.0 ** -(np.finfo(dtype).nmant // 2 + 2)  # the square of 1 - gap rounds to 1 - 2 gap
    with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        answer = float(lax.erf_inv(np.asarray(1 - gap, dtype)))
    distance = math.erfc(answer)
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
    if name == "random_bits" and str(equation.invars[0].aval.dtype) == "key<fry>":
        with equation.ctx.manager:  # the settings under which it was traced
            usual = jax.threefry_partitionable.value
        if usual and settings["bit_width"] in (32, 64) and math.prod(settings["shape"]) < 2**32:
            return _bits(tuple(settings["shape"]), settings["bit_width"])
    return None


def with_its_twin(equation: JaxprEqn) -> JaxprEqn:
    """A rule for `jaxprs.rewritten`."""
    twin = twin_of(equation)
    given: Any = twin and equation.invars[0].aval
    if twin and given.sharding.mesh.empty:
        (call,) = jax.make_jaxpr(jax.jit(twin))(jax.ShapeDtypeStruct(given.shape, given.dtype)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    return equation
