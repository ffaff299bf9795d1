"""`map_models`, and the launching that every engine shares."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from residax.engines.routes import read_function
from residax.numerics.guards import fixed_semantics
from residax.runtime import hardware, placing
from residax.runtime.arrays import Kind, accept, cast, fresh, numeric
from residax.runtime.kernel import deliver
from residax.runtime.precision import FLOAT32, arithmetic, tracing, working_dtype
from residax.runtime.reading import labels
from residax.runtime.reading.arguments import choose, whole
from residax.runtime.running import chunks
from residax.runtime.running.chunks import Route, Schedule
from residax.runtime.running.programs import keep_order
from residax.runtime.stored import left_on_disk
from residax.runtime.tracing.narrowing import stage_as_is
from residax.runtime.tracing.randomness import Watch

Devices = Sequence[jax.Device] | None


def map_models(
    function: Callable[..., Any],
    *stacks: PyTree,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """`jax.vmap(function)(*stacks)`, in chunks that fit, on every core or device.

    The function is traced on every call, so it sees the present value of whatever it reads. It is compiled again only
    if that changes what it does: new values in an array do not, and a new Python number does.

    Args:
        function: takes one model's slice of each stack, and returns a pytree of arrays.
        stacks: arrays, or pytrees of arrays such as a batched `Fit`, with the models on the first axis.
            Memory maps, and h5py and zarr arrays, are read a chunk at a time.
        chunk_size: models in each chunk. By default, what suits the device.
        devices: the JAX devices to share the models between. By default the one that the stacks were put on, or else
            `jax.default_device`, or else all, in every process of `jax.distributed`.
        progress: whether to show a bar. By default, after two seconds if a terminal or notebook is watching.

    >>> X, Y = np.ones((3, 4, 1)), np.arange(12.0).reshape(3, 4)
    >>> rx.map_models(lambda X, y: rx.fit(X, y).coef[0], X, Y)
    array([1.5, 5.5, 9.5])
    """
    schedule, function = read_schedule(chunk_size, devices, progress), read_function(function, "function")
    arrays = tuple(jax.tree.map(_read_stack, stack, is_leaf=_is_list) for stack in stacks)
    leaves = jax.tree.leaves(arrays)
    count_models({f"stack {i}": leaf.shape for i, leaf in enumerate(leaves, 1)})
    given = jax.tree.leaves(stacks, is_leaf=_is_list)
    labels.check([axis for i, a in enumerate(given, 1) for axis in labels.labels_of(a, f"stack {i}", ["any"], 1)])
    kind = Kind.of(jax.tree.leaves(stacks))
    dtype = FLOAT32 if tracing() else working_dtype(leaves, for_jax=kind.namespace is jnp)
    # With no floating-point stack, float32 would be nobody's choice, and `fit` should still warn of it.
    chosen = not tracing() and (dtype != FLOAT32 or any(leaf.dtype == FLOAT32 for leaf in leaves))
    with arithmetic(dtype) if chosen else contextlib.nullcontext():
        route = Route(lambda _, own: keep_order(function(*own)))
        results = placing.apart(schedule.devices, lambda arrays: launch([route], (), arrays, schedule), arrays)
        return deliver(results, kind)


def _is_list(node: object) -> bool:
    return isinstance(node, list)


def _read_stack(stack: Any) -> Any:
    array = accept(left_on_disk(stack), "stacks")
    return array if isinstance(array, jax.Array) else numeric(array, "stacks")


def read_schedule(chunk_size: int | None, devices: Devices, progress: bool | None) -> Schedule:
    listed = None if devices is None else tuple(devices) if isinstance(devices, Sequence) else (devices,)
    if listed is not None and not (listed and all(isinstance(device, jax.Device) for device in listed)):
        raise TypeError(f"`devices` must be a list of JAX devices, such as `jax.devices()[:2]`; got {devices!r}.")
    size = None if chunk_size is None else whole(chunk_size, "chunk_size")
    return Schedule(size, listed, choose(progress, "progress", (None, True, False)))


def count_models(shapes: dict[str, tuple[int, ...]]) -> int:
    """The length of the first axis, which all the stacks must share."""
    lengths = {shape[:1] for shape in shapes.values()}
    if len(lengths) != 1 or lengths == {()}:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items()) or "there is no stack"
        raise ValueError(
            f"Every stack must have the same length along its first axis, which counts the models, but {found}. "
            "Close over whatever the models share."
        )
    if lengths == {(0,)}:
        raise ValueError("The batch is empty: the first axis has length 0. Pass at least one model.")
    return lengths.pop()[0]


def numbered(count: int, name: str) -> np.ndarray:
    """The stack of an engine whose models differ only in their number."""
    hardware.require_memory(16 * whole(count, name), f"The results of {count:,} models", f"Lower `{name}`.")
    return np.arange(whole(count, name, 1, 2**32 - 1), dtype=np.uint32)


def launch(routes: Sequence[Route], shared: PyTree, stacks: PyTree, schedule: Schedule, dtypes: PyTree = None) -> Any:
    """Run in chunks. Inside a transformation there is no host to steer, so the last, general route does everything."""
    if not tracing():
        return chunks.run(routes, shared, stacks, schedule, dtypes)
    stacks = stacks if dtypes is None else jax.tree.map(cast, stacks, dtypes)
    shared, stacks = jax.tree.map(fresh, (shared, stacks))
    function, watch = routes[-1].function, Watch(routes[-1].function)
    results = _mapped(functools.partial(fixed_semantics(function), shared), shared, stacks, schedule.chunk_size)
    one = jax.tree.map(lambda stack: jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype), stacks)
    watch.check(lambda: (stage_as_is(function, shared, one)[0], stage_as_is(function, shared, one)[0]))
    return results


def _mapped(function: Callable[[Any], Any], shared: PyTree, stacks: PyTree, chunk_size: int | None) -> Any:
    leaves = jax.tree.leaves(stacks)
    entries = sum(math.prod(a.shape[1:]) for a in leaves) + sum(a.size for a in jax.tree.leaves(shared))
    if any(map(jax.export.is_symbolic_dim, (leaves[0].shape[0], entries))):  # an export cannot count its chunks
        return jax.vmap(function)(stacks)
    size = chunk_size or hardware.chunk_size(placing.default_device(), entries, entries)
    return jax.lax.map(function, stacks, batch_size=size)
