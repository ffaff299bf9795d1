"""Which device a call runs on: the one that it names, or else where its input lies, or else JAX's default."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from residax.numerics import library
from residax.runtime import meshes
from residax.runtime.arrays import in_host_memory, is_committed
from residax.runtime.precision import tracing


def default_device() -> jax.Device:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def default_devices() -> tuple[jax.Device, ...]:
    """For an engine. Processes that share a run must agree on them, so there a default device counts for nothing."""
    chosen = jax.default_device.value
    if chosen is None or jax.process_count() > 1:
        return tuple(jax.devices())
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str) else (chosen,)


def home_of(arrays: Iterable[Any]) -> jax.Device | None:
    """The device of the first array that is committed to one."""
    return next((next(iter(array.devices())) for array in arrays if is_committed(array)), None)


def device_for(arrays: Sequence[Any]) -> jax.Device:
    """Where JAX runs a program of these arguments; of several devices, one."""
    sharded = (next(iter(array.devices())) for array in arrays if meshes.is_sharded(array))
    return home_of(arrays) or next(sharded, None) or default_device()


def has_kernel() -> bool:
    """Whether the CPU kernel does the work of an engine that is run `apart`."""
    return library.runs_on(default_device().platform)


def on_host() -> contextlib.AbstractContextManager[Any]:
    """A scope for small programs, each of which would cost a card more to compile and reach than a CPU to run."""
    if jax.default_device.value is None and not library.is_cpu(jax.default_backend()):
        with contextlib.suppress(RuntimeError):  # JAX may have been started without its CPU
            return jax.default_device(jax.local_devices(backend="cpu")[-1])
    return contextlib.nullcontext()


def apart(devices: Sequence[jax.Device] | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run an engine, which shares out the models itself: apart from the user's mesh, and from one device."""
    if tracing():
        return meshes.on_any_mesh(function, *arguments)
    arguments = jax.tree.map(meshes.gather, arguments)
    own = [device for device in devices or () if device.process_index == jax.process_index()]
    home = own[0] if own else home_of(jax.tree.leaves(arguments))
    # Another default would have JAX trace everything again, so it is set only where it changes something.
    settled = home is None or (home == default_device() if own else default_devices() == (home,))
    with meshes.outside(), contextlib.nullcontext() if settled else jax.default_device(home):
        return function(*jax.tree.map(lambda array: within_reach(array, home), arguments))


def within_reach(array: Any, device: jax.Device | None) -> Any:
    """An array that a program on `device` can take. One in host memory may be too large to move whole."""
    if not is_committed(array) or array.devices() == {device}:
        return array
    return np.asarray(array) if in_host_memory(array) else jax.device_put(array, device)
