"""Models whose data are made on the device."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from residax.core.arrays import Kind
from residax.core.fitting import fit
from residax.core.kernel import deliver
from residax.core.model import Fit
from residax.core.precision import FLOAT32, FLOAT64, arithmetic, warn_float32, working_dtype, x64_is_on
from residax.core.programs import traced
from residax.diagnostics.summary import summarize
from residax.engines.functions import reusable
from residax.engines.mapping import Devices, launch, numbered, read_schedule
from residax.engines.routes import Statistic, routes


def simulate(
    key: Array,
    generate: Callable[[Array], Any],
    statistic: Statistic = summarize,
    *,
    n_replicates: int,
    dtype: Any = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """`statistic` of `n_replicates` models whose data exist only a chunk at a time.

    The last three options are `map_models`'s.

    Args:
        key: a `jax.random.key`. Replicate i gets `jax.random.fold_in(key, i)`, whatever the chunks and devices.
        generate: a JAX function from a key to `(X, y)`; or to a `Fit`, if it needs weights or a mask. It is
            traced as `map_models` describes.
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
    ways = routes(statistic, _generated, static=(reusable(generate, "generate"), dtype and working))
    with arithmetic(working):
        return deliver(launch(ways, read_key(key), numbers, schedule), kind)


def _generated(key: Array, number: Array, generate: Callable[[Array], Any], dtype: Any) -> Fit:
    if not _reads_its_argument(traced.trace(generate, key).jaxpr.jaxpr):
        warnings.warn(
            "`generate` ignores its key, so every replicate is the same. Draw with jax.random, not NumPy.", stacklevel=1
        )
    data = traced(generate, jax.random.fold_in(key, number))
    if not isinstance(data, Fit):
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise TypeError(f"`generate` must return (X, y), or a Fit; got {jax.tree.structure(data)}.")
        data = fit(*data, dtype=dtype)
    return data


def _reads_its_argument(jaxpr: Any) -> bool:
    return any(variable is jaxpr.invars[0] for equation in jaxpr.eqns for variable in equation.invars)


def read_key(key: Any) -> Array:
    """A typed Threefry key. JAX's other generators give a key different numbers in different batches."""
    if getattr(key, "dtype", None) == "uint32":
        key = jax.random.wrap_key_data(key)
    if not isinstance(key, jax.Array) or not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"The first argument must be one random key, such as `jax.random.key(0)`; got {key!r:.80}.")
    if "threefry" in str(jax.random.key_impl(key)):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")
