"""Users' arrays in, and the same kind of array out.

Inside the library an array is a NumPy array, if it lives in host memory, or a JAX array.
"""

import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Hashable, Iterable
from types import SimpleNamespace
from typing import Any

import array_api_compat as compat
import jax
import numpy as np
from jax.typing import DTypeLike

from residax.runtime.precision import tracing
from residax.runtime.stored import OnDisk

_ALIGNMENT = 64  # XLA shares host memory that is aligned to this many bytes, and copies any other
_DLPACK_CPU = 1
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
                placed = not isinstance(value, jax.core.Tracer) and value.committed and len(value.devices()) == 1
                return Kind(jax.numpy, value.device if placed else None)
            if is_foreign(value):
                return Kind(compat.array_namespace(value), compat.device(value))
        return Kind()

    def wrap(self, tree: Any) -> Any:
        """Hand fresh results over as arrays of this kind, sharing their memory where possible."""
        return jax.tree.map(_writable if self.namespace is np else self._wrap, tree)

    def _wrap(self, array: Any) -> Any:
        if self.namespace is jax.numpy:
            return array if isinstance(array, jax.Array) else jax.device_put(fresh(array), self.device)
        if "cuda" in str(self.device).lower() and not _on_host(array):
            return self.namespace.from_dlpack(array)
        host = np.require(_writable(array), requirements="W")
        return self.namespace.asarray(host, device=self.device)


def is_foreign(value: object) -> bool:
    return not isinstance(value, (*_NUMPY, jax.Array)) and compat.is_array_api_obj(value)


def _on_host(array: Any) -> bool:
    return isinstance(array, _NUMPY) or array.__dlpack_device__()[0] == _DLPACK_CPU


def in_host_memory(array: Any) -> bool:
    """Whether NumPy can view a NumPy or JAX array without a copy."""
    if not isinstance(array, jax.Array):
        return True
    plain = not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return plain and [device.platform for device in array.devices()] == ["cpu"]


def finished(result: Any) -> np.ndarray:
    """A program's result, on the host. NumPy alone would abort Python if XLA had found no memory for it."""
    return np.asarray(result.block_until_ready() if isinstance(result, jax.Array) else result)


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
    """A new view of a NumPy array. JAX remembers how it converted an array by identity, whatever the x64 mode."""
    return array.view() if isinstance(array, np.ndarray) else array


def accept(value: Any, name: str) -> Any:
    """Any array-like as a NumPy or JAX array. Memory maps are not read, and DLPack spares a copy."""
    if isinstance(value, jax.Array | OnDisk):
        return value
    if is_foreign(value):
        return _from_foreign(value)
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


def _from_foreign(value: Any) -> Any:
    if compat.is_torch_array(value):
        value = value.detach()
        if value.is_floating_point() and value.element_size() < 4:
            value = value.float()  # NumPy has no bfloat16
    return np.from_dlpack(value) if _on_host(value) else _from_device(value)


def _from_device(value: Any) -> jax.Array:
    """JAX takes only arrays without gaps between their entries, and cuts them to 32 bits unless x64 is on."""
    with contextlib.nullcontext() if tracing() else jax.enable_x64(True):
        try:
            return jax.dlpack.from_dlpack(value)
        except (jax.errors.JaxRuntimeError, BufferError):
            xp = compat.array_namespace(value)
            compact = xp.asarray(xp.reshape(value, (-1,)), copy=True)
            return jax.dlpack.from_dlpack(xp.reshape(compact, value.shape))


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
    return np.asarray(accept(value, "value"))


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
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def is_shareable(array: np.ndarray) -> bool:
    """Whether XLA can read it where it is."""
    return array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0


def snapshot(array: np.ndarray) -> np.ndarray:
    """A private copy that XLA can read without making another."""
    copy = allocate(array.shape, array.dtype)
    copy[...] = array
    return copy
