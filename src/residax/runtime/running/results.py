"""Where the results of a run are put together, chunk by chunk."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.runtime import hardware
from residax.runtime.arrays import allocate, finished
from residax.runtime.running.programs import once

Rows = slice | np.ndarray  # of the models in a chunk


def size_of(shapes: list[jax.ShapeDtypeStruct], count: int) -> int:
    return count * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in shapes)


def require_room(shapes: list[jax.ShapeDtypeStruct], count: int) -> None:
    advice = "Return less for each model, such as a maximum instead of every case, or run fewer models at a time."
    hardware.require_memory(size_of(shapes, count), f"The results of {count:,} models", advice)


class OnHost:
    """In NumPy's memory, which faults in faster than XLA's."""

    def __init__(self, shapes: list[jax.ShapeDtypeStruct], count: int) -> None:
        require_room(shapes, count)
        self._arrays = [allocate((count, *leaf.shape), leaf.dtype) for leaf in shapes]

    def put(self, rows: Rows, length: int, parts: list[jax.Array]) -> None:
        for array, part in zip(self._arrays, parts, strict=True):
            array[rows] = finished(part)[:length]

    def leaves(self) -> list[Any]:
        return self._arrays


class OnDevice:
    """Where they were computed. A model that is put twice keeps its later result."""

    def __init__(self, count: int) -> None:
        self._chunks: list[tuple[np.ndarray, list[Any]]] = []
        self._count = count

    def put(self, rows: Rows, length: int, parts: list[jax.Array]) -> None:
        # Waiting keeps the host from queueing every chunk at once, and the progress bar true.
        self._chunks.append((np.r_[rows], jax.block_until_ready(parts)))

    def leaves(self) -> list[Any]:
        columns = list(zip(*(parts for _, parts in self._chunks), strict=True))
        if len(self._chunks) == 1 and all(len(part) == self._count for (part,) in columns):
            return [part for (part,) in columns]
        places, start = np.empty(self._count, np.int32), 0
        for rows, parts in self._chunks:
            places[rows], start = start + np.arange(len(rows)), start + (len(parts[0]) if parts else 0)
        return list(once(_in_order, columns, places))


def _in_order(columns: list[tuple[Array, ...]], places: Array) -> list[Array]:
    return [jnp.concatenate(column).at[places].get(mode="promise_in_bounds") for column in columns]
