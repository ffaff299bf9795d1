"""Other libraries' tensors, such as PyTorch's, in and out by DLPack. What JAX cannot take goes through the host."""

import contextlib
from typing import Any

import array_api_compat as compat
import jax
import numpy as np

from residax.numerics import library
from residax.runtime.precision import tracing

ALIGNMENT = 64  # XLA shares host memory that is aligned to this many bytes. On a card it must not be given any other
_CPU, _PINNED = 1, 3  # DLPack's kinds of device that are the host's own memory
# Each library has its own error for a tensor that it cannot hand over, and JAX for one that it cannot take.
_REFUSALS = AttributeError, BufferError, RuntimeError, TypeError, ValueError


def is_foreign(value: object) -> bool:
    return not isinstance(value, np.ndarray | np.generic | jax.Array) and compat.is_array_api_obj(value)


def _is_on_host(tensor: Any) -> bool:
    kind = tensor.__dlpack_device__()[0]
    return bool(kind == _PINNED or (kind == _CPU and library.is_cpu("cpu")))


def taken(tensor: Any) -> np.ndarray | jax.Array:
    """Without a copy, if that can be done."""
    if compat.is_torch_array(tensor):
        tensor = tensor.detach().resolve_neg()  # DLPack would lose a sign that PyTorch only notes
        if tensor.is_floating_point() and tensor.element_size() < 4:
            tensor = tensor.float()  # NumPy has no bfloat16
    with contextlib.suppress(*_REFUSALS):
        return np.from_dlpack(tensor) if _is_on_host(tensor) else _for_jax(tensor)
    with contextlib.suppress(*_REFUSALS):
        return np.from_dlpack(tensor)  # managed memory, which the host can read too
    return np.asarray(compat.to_device(tensor, "cpu"))


def _for_jax(tensor: Any) -> jax.Array:
    """JAX cuts a tensor to 32 bits unless x64 is on. It refuses one with gaps, but not one that is out of line."""
    with contextlib.nullcontext() if tracing() else jax.enable_x64(True):
        with contextlib.suppress(*_REFUSALS), jax.ensure_compile_time_eval():
            array: jax.Array = jax.dlpack.from_dlpack(tensor)
            if array.unsafe_buffer_pointer() % ALIGNMENT == 0:
                return array
        xp = compat.array_namespace(tensor)
        compact = xp.asarray(xp.reshape(tensor, (-1,)), copy=True)
        return jax.dlpack.from_dlpack(xp.reshape(compact, tensor.shape))


def shared_with(namespace: Any, device: Any, array: jax.Array) -> Any | None:
    """A result on an accelerator as that library's tensor on `device`, or None if it has to go by the host."""
    with contextlib.suppress(*_REFUSALS):
        return compat.to_device(namespace.from_dlpack(array), device)
    return None
