"""Users' arrays in, and the same kind of array out.

Inside the library an array is a NumPy array, if it lives in host memory, or a JAX array.
"""

import dataclasses
import hashlib
import math
from collections.abc import Hashable, Iterable
from types import SimpleNamespace
from typing import Any, TypeGuard

import array_api_compat as compat
import jax
import numpy as np
from jax.typing import DTypeLike

from residax.numerics import library
from residax.numerics.internals import LAYOUTS, Format, Layout, is_tracer
from residax.runtime import hardware
from residax.runtime.foreign import ALIGNMENT, is_foreign, shared_with, taken
from residax.runtime.stored import OnDisk

_NUMPY = (np.ndarray, np.generic)


@dataclasses.dataclass(frozen=True)
class Kind:
    """An array library and device. The default is NumPy."""

    namespace: Any = np
    device: Any = None

    @staticmethod
    def of(values: Iterable[Any]) -> "Kind":
        """The kind of the first value that is an array of a library other than NumPy."""
        for value in values:
            if isinstance(value, jax.Array):
                return Kind(jax.numpy, next(iter(value.devices())) if is_committed(value) else None)
            if is_foreign(value):
                return Kind(compat.array_namespace(value), compat.device(value))
        return Kind()

    def wrap(self, tree: Any) -> Any:
        """Hand fresh results over as arrays of this kind, sharing their memory where possible."""
        if self.namespace is not np:
            return jax.tree.map(self._wrap, tree)
        leaves, structure = jax.tree.flatten(tree)
        size = sum(leaf.nbytes for leaf in leaves if not isinstance(leaf, _NUMPY))
        hardware.require_memory(size, "The results", "Ask for fewer, or pass JAX arrays to leave them on their device.")
        return jax.tree.unflatten(structure, map(_writable, leaves))

    def _wrap(self, array: Any) -> Any:
        if self.namespace is jax.numpy:
            there = isinstance(array, jax.Array) and (self.device is None or array.devices() == {self.device})
            return array if there else jax.device_put(fresh(array), self.device)
        if not in_host_memory(array) and (tensor := shared_with(self.namespace, self.device, array)) is not None:
            return tensor
        host = np.require(_writable(array), requirements="W")
        return self.namespace.asarray(host, device=self.device)


def is_committed(value: object) -> TypeGuard[jax.Array]:
    """Whether it is a JAX array that its owner has put on one device."""
    return _is_concrete(value) and value.committed and len(value.sharding.device_set) == 1


def _is_concrete(value: object) -> TypeGuard[jax.Array]:
    return isinstance(value, jax.Array) and not is_tracer(value)


def in_host_memory(array: Any) -> bool:
    """Whether NumPy can view a NumPy or JAX array without a copy."""
    if not isinstance(array, jax.Array):
        return True
    plain = not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return plain and [library.is_cpu(device.platform) for device in array.devices()] == [True]


def finished(result: Any) -> np.ndarray:
    """A program's result, on the host. NumPy alone would abort Python if XLA had found no memory for it."""
    if not isinstance(result, jax.Array):
        return np.asarray(result)
    with jax.transfer_guard_device_to_host("allow"):  # this transfer is meant
        return np.asarray(result.block_until_ready())


def _writable(array: Any) -> np.ndarray:
    """A NumPy view that may be written to. Safe for a fresh result, which nothing else in JAX refers to."""
    if isinstance(array, np.ndarray):
        return array
    view = finished(array)
    if view.nbytes < 2**16:
        return view.copy()
    interface = {**view.__array_interface__, "data": (view.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=view))


def fresh(array: Any) -> Any:
    """An array as a program can take it.

    JAX remembers how it converted a NumPy array by identity, whatever the x64 mode, so that gets a new view. And a
    program is compiled for one order of the axes in memory, which DLPack may give a JAX array another of.
    """
    if isinstance(array, np.ndarray):
        return array.view()
    if _is_concrete(array) and array.ndim > 1 and _may_be_permuted(array):
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            if not LAYOUTS.works():
                return jax.device_put(np.ascontiguousarray(array), array.sharding if array.committed else None)
            return jax.device_put(array, Format(Layout(tuple(range(array.ndim))), array.sharding))
    return array


def _may_be_permuted(array: Any) -> bool:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended) or array.sharding.num_devices > 1:
        return False
    if LAYOUTS.fault():  # DLPack gives a committed array
        return bool(array.committed)
    layout = array.format.layout
    return bool(layout and not layout.tiling and list(layout.major_to_minor) != sorted(layout.major_to_minor))


def accept(value: Any, name: str) -> Any:
    """Any array-like as a NumPy or JAX array. Memory maps are not read, and DLPack spares a copy."""
    if isinstance(value, jax.Array | OnDisk):
        return value
    if is_foreign(value):
        return fresh(taken(value))
    if has_128_bits(value):
        return np.array(value.rows() if hasattr(value, "rows") else value.to_list(), object)
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):  # pandas, whose nullable types hold pd.NA
        plain = value.to_numpy()
        return value.to_numpy(dtype=object, na_value=np.nan) if plain.dtype == object else fresh(plain)
    try:
        return np.asanyarray(value) if np.ma.isMaskedArray(value) else fresh(np.asarray(value))
    except jax.errors.TracerArrayConversionError:
        return jax.numpy.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is not a rectangular array: {error}") from None


def has_128_bits(value: Any) -> bool:
    """Whether it is a polars series or frame with such integers, which polars cannot hand to NumPy."""
    if not type(value).__module__.startswith("polars"):
        return False
    return any(str(kind).endswith("Int128") for kind in getattr(value, "dtypes", None) or [getattr(value, "dtype", "")])


def numeric(value: Any, name: str) -> Any:
    """`accept`, for an argument that must hold real numbers. None, pd.NA and masked entries are missing."""
    array = accept(value, name)
    if array.dtype == object:
        text = next((item for item in array.flat if isinstance(item, str | bytes)), None)
        if text is not None:
            raise TypeError(f"`{name}` must hold numbers, but holds the text {text!r}. Convert or encode it first.")
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be an array of numbers: {error}") from None
    if not any(jax.dtypes.issubdtype(array.dtype, t) for t in (np.floating, np.integer, np.bool_)):
        raise TypeError(f"`{name}` must hold real numbers, but has dtype {array.dtype}. Convert or encode it first.")
    return array


def to_numpy(value: Any) -> np.ndarray:
    """Any array-like, on the host."""
    return finished(accept(value, "value"))


def cast(array: Any, dtype: DTypeLike) -> Any:
    """`array` in `dtype` and native byte order. A masked entry becomes NaN, or false."""
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(dtype), np.nan if np.dtype(dtype).kind == "f" else 0)
    if array.dtype == dtype:
        return array
    try:
        with np.errstate(under="raise"):
            return array.astype(dtype)
    except FloatingPointError:  # a weight that became 0 would delete its row without a word
        least = np.finfo(dtype).smallest_subnormal
        return (np.sign(array) * np.maximum(np.abs(array), least)).astype(dtype)


def is_narrow(array: Any) -> bool:
    """Whether it has whole numbers of one or two bytes, which are worth keeping so, and no masked entries."""
    return array.dtype.kind in "biu" and array.itemsize <= 2 and array.dtype.isnative and not np.ma.isMaskedArray(array)


def bytes_of(array: Any) -> Any:
    """The contents of an array of numbers or keys, for a hash."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def digest(array: Any) -> Hashable:
    """Stands for an array without keeping it alive."""
    return np.shape(array), getattr(array, "dtype", None), hashlib.sha256(bytes_of(array)).digest()


def allocate(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Uninitialised host memory that XLA can share. NumPy asks for huge pages, which fault in far faster than XLA's."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not size:  # the gradient of a whole number has no bytes to view
        return np.empty(shape, dtype)
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def is_shareable(array: np.ndarray) -> bool:
    """Whether XLA can read it where it is."""
    return array.flags.c_contiguous and array.ctypes.data % ALIGNMENT == 0


def snapshot(array: np.ndarray) -> np.ndarray:
    """A private copy that XLA can read without making another."""
    copy = allocate(array.shape, array.dtype)
    copy[...] = array
    return copy
