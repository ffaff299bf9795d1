"""One chunk of each stack, from wherever that lies to where the chunk runs."""

import math
import threading
from typing import Any

import jax
import numpy as np
from jax import Array

from residax.numerics import library
from residax.runtime.arrays import allocate, cast, fresh, is_shareable
from residax.runtime.running.batching import Chunk
from residax.runtime.running.programs import Bound, once
from residax.runtime.running.results import Rows

Source = tuple[Any, jax.ShapeDtypeStruct]  # a stack, and the type in which a model's part of it is sent


def picked(stack: Any, rows: Rows, dtype: Any = None) -> Any:
    """Some models of a stack. Those of one on a device stay there."""
    dtype = stack.dtype if dtype is None else dtype
    if not isinstance(stack, jax.Array):
        return cast(stack[rows], dtype)
    numbers = np.arange(len(stack), dtype=np.int32)[rows]
    if stack.dtype == dtype and np.array_equal(numbers, np.arange(len(stack))):
        return stack
    with jax.enable_x64(True):  # another library's tensor may be wider than JAX's mode
        return once(Bound(_gathered, (dtype,)), stack, numbers)


def _gathered(stack: Array, rows: Array, dtype: Any) -> Array:
    part = stack.at[rows].get(mode="promise_in_bounds")
    return part if part.dtype == dtype else part.astype(dtype)


class Reader:
    """With `reusing`, nothing refers to a chunk's input once its results have been put away."""

    def __init__(self, sources: list[Source], chunk: Chunk, *, reusing: bool) -> None:
        self._sources, self._chunk, self._reusing = sources, chunk, reusing
        self._buffers = threading.local()  # a thread's last chunk is finished before it reads the next

    def read(self, rows: Rows, length: int) -> list[Any]:
        """The last model is repeated to fill its tile, so that the program's shape never changes."""
        parts = [self._part(str(number), *source, rows, length) for number, source in enumerate(self._sources)]
        return [*parts, np.int32(math.ceil(length / self._chunk.tile))] if self._chunk.tiles > 1 else parts

    def _part(self, name: str, stack: Any, one: jax.ShapeDtypeStruct, rows: Rows, length: int) -> Any:
        place, size = self._chunk.place, self._chunk.size
        on_cpu = library.is_cpu(place.device.platform)
        if on_cpu and place.whole.mesh.size == 1 and not isinstance(stack, jax.Array):
            return self._on_host(name, stack, one, rows, length)
        rows = np.pad(np.r_[rows], (0, size - length), mode="edge") if length < size else rows
        if place.whole.mesh.size > 1:
            numbers = np.r_[rows]  # a process reads only what its own devices need
            return place.sharded((size, *one.shape), lambda at: picked(stack, numbers[at], one.dtype))
        # This returns at once, while an earlier chunk still runs.
        return jax.device_put(fresh(picked(stack, rows, one.dtype)), place.split)

    def _on_host(self, name: str, stack: Any, one: jax.ShapeDtypeStruct, rows: Rows, length: int) -> np.ndarray:
        """The tiles that are not filled may hold anything."""
        size, padding = self._chunk.size, -length % self._chunk.tile
        if isinstance(rows, slice) and isinstance(stack, np.ndarray) and not (padding or np.ma.isMaskedArray(stack)):
            view = stack[rows.start : rows.start + size]
            if len(view) == size and view.dtype == one.dtype and is_shareable(view):
                return view
        # XLA would copy the part into new memory each time, and fault that in page by page.
        buffers = vars(self._buffers) if self._reusing else {}
        if name not in buffers:
            buffers[name] = allocate((size, *one.shape), one.dtype)
        buffer: np.ndarray = buffers[name]
        buffer[:length] = picked(stack, rows, one.dtype)
        if padding:
            buffer[length : length + padding] = buffer[length - 1]
        return buffer.view()
