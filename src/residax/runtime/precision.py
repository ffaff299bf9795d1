"""Which dtype a call computes in, and when it is safe to turn on JAX's 64-bit mode for it."""

import contextlib
import contextvars
import inspect
import traceback
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from residax.numerics.internals import TRACE_STATE, apart, trace_state

FLOAT32, FLOAT64 = np.dtype("float32"), np.dtype("float64")

_INSIDE_ADVICE = (
    "It cannot be turned on inside a transformation. "
    'Put `with jax.enable_x64(True):` around the outermost call, or pass dtype="float32".'
)

_chosen = contextvars.ContextVar("chosen", default=False)
_warned = False

with TRACE_STATE.trying():
    _EAGER = apart(trace_state)  # residax may be imported inside a transformation


def tracing() -> bool:
    """Whether we are inside jit, vmap, grad or the like, even if no argument is a tracer."""
    return bool(trace_state() != _EAGER) if TRACE_STATE.works() else _is_called_by_jax()


def _is_called_by_jax() -> bool:
    """JAX calls a function only to transform it, or else for the leaves of a pytree."""
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return any(name.startswith("jax.") and "tree" not in name for name in modules)


@TRACE_STATE.check
def _tells_a_transformation() -> bool:
    states = [trace_state()]
    jax.eval_shape(lambda: states.append(trace_state()))
    jax.vmap(lambda _: states.append(trace_state()))(np.zeros(1, np.float32))
    return [state == _EAGER for state in states] == [True, False, False]


def x64_is_on() -> bool:
    return bool(jax.enable_x64.value)


def confined() -> bool:
    """Whether float32 is all that we can have, whatever the arrays are."""
    return not x64_is_on() and tracing()


def working_dtype(arrays: Iterable[Any], requested: DTypeLike | None = None, *, for_jax: bool = True) -> np.dtype:
    """`requested`, or else float32 if every array is float32 or narrower, and float64 if not.

    `for_jax` says that the JAX arrays among them are the caller's own, and not another library's on a device.
    """
    if requested is not None:
        dtype = _parse(requested)
        if dtype == FLOAT64 and confined():
            raise ValueError(
                'dtype="float64" cannot be had inside a JAX transformation while x64 is off. '
                "Put `with jax.enable_x64(True):` around the outermost call."
            )
        return dtype
    if confined():
        return FLOAT32
    return FLOAT64 if any(_is_double(array, for_jax) for array in arrays) else FLOAT32


def _parse(requested: DTypeLike) -> np.dtype:
    with contextlib.suppress(TypeError):
        if np.dtype(requested) in (FLOAT32, FLOAT64):
            return np.dtype(requested)
    raise ValueError(f'dtype must be "float32", "float64" or None; got {requested!r}.')


def _is_double(array: np.ndarray | jax.Array, for_jax: bool) -> bool:
    if jax.dtypes.issubdtype(array.dtype, np.floating):
        return bool(array.dtype.itemsize >= 8)
    # A JAX user with x64 off could do nothing with a float64 result.
    return x64_is_on() or not (for_jax and isinstance(array, jax.Array))


def warn_float32(advice: str = _INSIDE_ADVICE) -> None:
    """Say once that float32 is in use although nobody asked for it."""
    global _warned
    if not _warned and not _chosen.get():
        _warned = True
        warnings.warn(f"residax is computing in float32, because JAX's x64 mode is off. {advice}", stacklevel=4)


def untrapped() -> contextlib.ExitStack:
    """A scope without JAX's traps for NaN and infinity, which are ordinary results here."""
    scope = contextlib.ExitStack()
    for trap in (jax.debug_nans, jax.debug_infs):
        if trap.value:
            scope.enter_context(trap(False))
    return scope


@contextlib.contextmanager
def arithmetic(dtype: np.dtype) -> Iterator[None]:
    """A scope in which `dtype` works. x64 is opened outside transformations only: inside one it gives wrong numbers."""
    with untrapped() as scope:
        scope.callback(_chosen.reset, _chosen.set(True))
        if dtype == FLOAT64 and not x64_is_on() and not tracing():
            scope.enter_context(jax.enable_x64(True))
        yield
