"""Models whose data are made on the device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree

from residax.core.generalized import AnyFit
from residax.diagnostics.summary import summarize
from residax.engines.mapping import Devices, launch, numbered, read_schedule
from residax.engines.routes import Statistic, read_function
from residax.models.least_squares import fit, ordinary_fit
from residax.numerics.internals import TRACES, jaxpr_as_fun
from residax.runtime import placing
from residax.runtime.arrays import Kind, cast, fresh, numeric
from residax.runtime.kernel import deliver
from residax.runtime.precision import FLOAT32, FLOAT64, arithmetic, tracing, warn_float32, working_dtype, x64_is_on
from residax.runtime.reading.arguments import read_key
from residax.runtime.running import processes
from residax.runtime.running.chunks import Route
from residax.runtime.running.programs import keep_order
from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.narrowing import stage
from residax.runtime.tracing.randomness import warn_caller
from residax.runtime.tracing.reuse import warn_of_reuse


def simulate(
    key: Array,
    generate: Callable[..., Any],
    statistic: Statistic = summarize,
    *,
    n_replicates: int,
    args: Sequence[Any] = (),
    dtype: DTypeLike | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """`statistic` of `n_replicates` models whose data exist only a chunk at a time.

    The last three options are `map_models`'s.

    Args:
        key: a `jax.random.key`. Replicate i gets `jax.random.fold_in(key, i)`, whatever the chunks and devices.
        generate: a JAX function from a key, and then `args`, to `(X, y)`; or to the result of `fit` or `glm`, for
            any other model. It is traced as `map_models` describes.
        args: numbers, arrays or pytrees of them. New values compile nothing, so pass an effect size here. A sample
            size decides shapes, so `generate` has to close over it.
        dtype: by default JAX's own, which is float32 with a warning unless x64 is on. "float64" turns x64 on for this
            call alone, and if it is otherwise off the results are NumPy arrays, which can hold them.

    >>> def generate(key):
    ...     return savings.X, jax.random.normal(key, (50,))
    >>> result = rx.simulate(jax.random.key(0), generate, n_replicates=2000, dtype="float64")
    >>> bool(0.03 < np.mean(result["outlier_pvalue"] < 0.05) < 0.07)
    True
    """
    schedule, numbers = read_schedule(chunk_size, devices, progress), numbered(n_replicates, "n_replicates")
    working = working_dtype((), dtype or ("float64" if x64_is_on() else "float32"))
    if dtype is None and working == FLOAT32:
        warn_float32('Pass dtype="float64" or dtype="float32" to `simulate`.')
    kind = Kind() if working == FLOAT64 and not x64_is_on() else Kind(jnp)
    generate, statistic = read_function(generate, "generate"), read_function(statistic, "statistic")
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as `(effect,)`; got {type(args).__name__}.")
    made = functools.partial(_generated, generate)
    general = Route(lambda shared, i: _fitted(made(shared, i), statistic, dtype and working))
    ordinary = Route(lambda shared, i: _attempted(made(shared, i), statistic, dtype and working), shortcut=True)

    def run(*shared: PyTree) -> Any:
        processes.require_same(schedule.devices, "keys or `args`", shared)
        ways = [general] if tracing() or placing.has_kernel() else [ordinary, general]
        return launch(ways, shared, numbers, schedule)

    with arithmetic(working):
        arrays = jax.tree.map(lambda value: _read_argument(value, working), tuple(args))
        return deliver(placing.apart(schedule.devices, run, read_key(key), arrays), kind)


def _read_argument(value: Any, dtype: np.dtype) -> Any:
    array = value if isinstance(value, jax.Array) else numeric(value, "args")
    if jax.dtypes.issubdtype(array.dtype, np.floating):
        return cast(array, dtype)
    return array if isinstance(array, jax.Array) else cast(array, jax.dtypes.canonicalize_dtype(array.dtype))


def _fitted(data: Any, statistic: Statistic, dtype: DTypeLike | None) -> Any:
    return keep_order(statistic(data if isinstance(data, AnyFit) else fit(*data, dtype=dtype)))


def _attempted(data: Any, statistic: Statistic, dtype: DTypeLike | None) -> tuple[Any, Array]:
    model, trusted = (data, True) if isinstance(data, AnyFit) else ordinary_fit(*data, dtype=dtype)
    return keep_order(statistic(model)), jnp.all(trusted)


def _generated(generate: Callable[..., Any], shared: tuple[Array, Any], number: Array) -> Any:
    key, args = shared
    # JAX must see new views of the NumPy arrays that come back, or it may use a float32 copy that it made earlier.
    made, shapes = stage(lambda key: jax.tree.map(fresh, generate(key, *args)), key)
    key = jax.random.fold_in(key, number)
    if TRACES.works():
        if not jaxprs.readers(made.jaxpr, made.jaxpr.invars[0]):
            warn_caller("`generate` ignores its key, so every replicate is the same. Draw with jax.random, not NumPy.")
        warn_of_reuse(made.jaxpr, "generate")
        data = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(made)(key))
    else:
        data = jax.tree.map(fresh, generate(key, *args))
    if not isinstance(data, AnyFit) and not (isinstance(data, tuple | list) and len(data) == 2):
        raise TypeError(f"`generate` must return (X, y), or a Fit; got {jax.tree.structure(data)}.")
    return data
