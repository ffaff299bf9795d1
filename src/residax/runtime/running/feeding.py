"""One chunk of each stack, from wherever that lies to where the chunk runs."""

import threading
from typing import Any

import jax
import numpy as np
from jax import Array

from residax.numerics import library
from residax.runtime.arrays import allocate, cast, fresh, is_shareable
from residax.runtime.running.batching import Placement
from residax.runtime.running.programs import Bound, once
from residax.runtime.running.results import Rows

_STAGED_BYTES = 2**17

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

    def __init__(self, sources: list[Source], place: Placement, size: int, *, reusing: bool) -> None:
        self._sources, self._place, self._size, self._reusing = sources, place, size, reusing
        self._buffers = threading.local()  # a thread's last chunk is finished before it reads the next

    def read(self, rows: Rows, length: int) -> list[Any]:
        if length < self._size:  # repeat the last model, so that the program's shape never changes
            rows = np.pad(np.r_[rows], (0, self._size - length), mode="edge")
        return [self._part(str(number), *source, rows) for number, source in enumerate(self._sources)]

    def _part(self, name: str, stack: Any, one: jax.ShapeDtypeStruct, rows: Rows) -> Any:
        place = self._place
        if place.whole.mesh.size > 1:
            numbers = np.r_[rows]  # a process reads only what its own devices need
            return place.spread((self._size, *one.shape), lambda at: picked(stack, numbers[at], one.dtype))
        part = picked(stack, rows, one.dtype)
        if not (isinstance(part, np.ndarray) and library.is_cpu(place.device.platform)):
            return jax.device_put(fresh(part), place.split)  # which returns at once, while an earlier chunk still runs
        if is_shareable(part) or part.nbytes < _STAGED_BYTES or not self._reusing:
            return part
        # XLA would copy it into new memory each time, and fault that in page by page.
        buffers = vars(self._buffers)
        if name not in buffers:
            buffers[name] = allocate(part.shape, part.dtype)
        buffers[name][...] = part
        return fresh(buffers[name])
