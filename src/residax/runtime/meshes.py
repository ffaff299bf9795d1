"""Calls on arrays that the user has sharded, under `jax.set_mesh`, or inside `jax.shard_map`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from residax.numerics.internals import is_tracer


def is_sharded(array: object) -> bool:
    """Whether an array belongs to a mesh or lies on several devices."""
    if not isinstance(array, jax.Array) or is_tracer(array):
        return False
    return len(array.sharding.device_set) > 1 or bool(jax.typeof(array).sharding.mesh.explicit_axes)


def gather(array: Any) -> Any:
    """An array off the user's mesh, and whole."""
    if not is_sharded(array):
        return array
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with outside():
            return jax.random.wrap_key_data(gather(jax.random.key_data(array)), impl=jax.random.key_impl(array))
    if not (array.is_fully_addressable or array.is_fully_replicated):
        array = jax.device_put(array, NamedSharding(array.sharding.mesh, PartitionSpec()))
    return np.asarray(array)


@contextlib.contextmanager
def outside() -> Iterator[None]:
    """A scope without the user's mesh."""
    with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
        yield


def on_any_mesh(function: Callable[..., Any], *arguments: Any, models: Any = None, batch_axes: int = 0) -> Any:
    """Call `function`, which knows nothing of meshes, while tracing.

    Explicit axes are left to the compiler. The result is sharded as the first `batch_axes` of the array `models` are.
    """
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in jax.tree.leaves(arguments))]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    spec = PartitionSpec(*tuple(jax.typeof(models).sharding.spec)[:batch_axes]) if batch_axes else PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=spec)(*arguments)
