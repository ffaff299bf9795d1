"""Let a chunk's program read models and write results where NumPy has them.

XLA copies a NumPy array unless it is aligned to 64 bytes, which large ones never are, and it writes only to memory of
its own. Those copies take as long as the fits. So on one CPU device, the program gets addresses in their place.
An address is two 32-bit words, since JAX has no wider integers unless x64 is on.
"""

import ctypes
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import Array

from residax.numerics.internals import JaxprEqn
from residax.numerics.native import with_twin
from residax.runtime.arrays import snapshot
from residax.runtime.excerpts import Excerpts

ADDRESS, ROW = jax.ShapeDtypeStruct((2,), np.uint32), jax.ShapeDtypeStruct((), np.uint32)
_READERS = "residax_solve", "residax_respond"


def takes_one(equation: JaxprEqn, place: int) -> bool:
    """Whether this operand of a primitive may be an address."""
    return equation.primitive.name in _READERS and place == 0 and equation.params["axes"] == 0


def is_readable(stack: object, dtype: np.dtype) -> bool:
    """Whether each model lies in memory as it would in XLA's."""
    stack = stack.windows if isinstance(stack, Excerpts) else stack
    if not isinstance(stack, np.ndarray) or np.ma.isMaskedArray(stack):
        return False
    return bool(stack.dtype == dtype and stack.flags.aligned and stack[0].flags.c_contiguous)


def is_writable(dtype: Any) -> bool:
    """XLA packs or encodes the types that NumPy does not have itself."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc" and dtype.type.__module__ == "numpy"


def of_models(stack: np.ndarray | Excerpts) -> np.ndarray:
    array, places = (stack.windows, stack.starts) if isinstance(stack, Excerpts) else (stack, np.arange(len(stack)))
    return _words(array.ctypes.data + array.strides[0] * places.astype(np.int64))


def of_results(results: list[np.ndarray], stacks: Any) -> np.ndarray:
    """XLA shares this array, and so keeps the results and the stacks alive if Ctrl-C leaves a chunk running."""
    words = snapshot(_words(np.array([result.ctypes.data for result in results], np.uint64)))
    return np.asarray(SimpleNamespace(__array_interface__=words.__array_interface__, owns=(words, results, stacks)))


def _words(addresses: np.ndarray) -> np.ndarray:
    return addresses.view(np.uint32).reshape(-1, 2)


def _store(row: Array, results: Array, *parts: Array) -> Array:
    def copy(row: Any, results: Any, *parts: Any) -> Any:
        for start, part in zip(np.array(results).view(np.uint64).ravel().tolist(), map(np.asarray, parts), strict=True):
            ctypes.memmove(start + int(row) * part.nbytes, part.tobytes(), part.nbytes)
        return row

    return jax.pure_callback(copy, row, row, results, *parts, vmap_method="sequential")


# Writes one model's `parts` to its `row` of the `results`. It returns the row, which the program must return in turn.
store = with_twin("residax_store", _store, lambda row, *_: row)
