"""Trace a function with every digit of the NumPy arrays that it closes over.

JAX remembers its form of a NumPy array for as long as any trace holds it. So after a function has used an array with
x64 off, JAX hands out that 32-bit copy in either mode, and only `jax.clear_caches()` makes it forget.
The x64 scope has long been at odds with such constants: github.com/jax-ml/jax/issues/6407.
"""

import re
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from residax.numerics.guards import fixed_semantics
from residax.numerics.internals import COPIES, TRACES, ClosedJaxpr, check_jaxpr
from residax.runtime.precision import x64_is_on
from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.reach import Reach

Staged = tuple[ClosedJaxpr, Any]  # a jaxpr, and the shapes of its result

_SINGLE = (np.dtype("float32"), np.dtype("complex64"))
_NARROW = (*_SINGLE, np.dtype("int32"), np.dtype("uint32"))
_NAMES_A_NARROW_TYPE = re.compile(r"(float|int|\b[fiu])32|complex64")
_SMALL_INTEGER = 2**15  # the product of two still fits in 32 bits

_CAUSE = (
    "Your function computes with a NumPy array of shape {}, of which JAX kept only 32 bits when another function used "
    "it with x64 off."
)
_ADVICE = "To avoid this, give one of the two functions a `.copy()` of the array, or turn x64 on for both."


def stage_as_is(function: Callable[..., Any], *arguments: Any) -> Staged:
    """The wrapper is a new function each time, so JAX finds no earlier trace and keeps none."""
    return jax.make_jaxpr(fixed_semantics(function), return_shape=True)(*arguments)


def stage(function: Callable[..., Any], *arguments: Any) -> Staged:
    """`stage_as_is`, but if a 32-bit copy has harmed the trace, clear JAX's caches, trace again and say so."""
    if not x64_is_on():
        return stage_as_is(function, *arguments)
    if not COPIES.works():
        return _stage_warily(function, arguments)
    try:
        staged = stage_as_is(function, *arguments)
    except (TypeError, ValueError) as error:  # JAX's own functions trip over the copy's type
        shapes = [source.shape for source, _ in _narrowed(function)] if _is_about_types(error) else []
        if not shapes:
            raise
    else:
        if not (shapes := _harmed(staged[0], function)):
            return staged
        del staged  # it holds the copies
    jax.clear_caches()
    return _stage_again(function, arguments, shapes[0])


def _stage_warily(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Staged:
    """Where a copy cannot be told from the user's own 32-bit array, any such array clears the caches."""
    if not _come_narrower(function):
        staged = stage_as_is(function, *arguments)
        given = jaxprs.constants(staged[0]) if TRACES.works() else ()
        if not any(getattr(c, "dtype", None) in (_NARROW if np.ndim(c) else _SINGLE) for c in given):
            return staged
        del staged, given
    jax.clear_caches()
    if lost := _come_narrower(function):
        warnings.warn(f"{_CAUSE.format(lost[0].shape)} The results rest on those alone. {_ADVICE}", stacklevel=2)
    return stage_as_is(function, *arguments)


def _come_narrower(function: Callable[..., Any]) -> list[np.ndarray]:
    """The arrays within the function's reach that lose bits on their way into a trace."""
    arrays = (a for a in Reach(function).instances(np.ndarray) if a.dtype.kind in "fciu" and a.dtype.isnative)
    wide = (array for array in arrays if array.itemsize in (8, 16) and not np.ma.isMaskedArray(array))
    return [a for a in wide if stage_as_is(lambda a=a: jax.lax.reshape(a, [a.size]))[1].dtype.itemsize < a.itemsize]


def _stage_again(function: Callable[..., Any], arguments: tuple[Any, ...], shape: tuple[int, ...]) -> Staged:
    cause = _CAUSE.format(shape)
    try:
        staged = stage_as_is(function, *arguments)
    except (TypeError, ValueError) as error:
        if _is_about_types(error) and _narrowed(function):
            raise TypeError(f"{cause} That led to the error above. {_ADVICE}") from error
        raise
    lost = _harmed(staged[0], function)
    outcome = "The results rest on those alone" if lost else "JAX's caches were cleared to get the rest back"
    warnings.warn(f"{cause} {outcome}. {_ADVICE}", stacklevel=2)
    return staged


def _is_about_types(error: Exception) -> bool:
    return not isinstance(error, jax.errors.JAXTypeError) and bool(_NAMES_A_NARROW_TYPE.search(str(error)))


def copies(closed: ClosedJaxpr) -> list[np.ndarray]:
    """The constants that are JAX's 32-bit copies of wider arrays.

    JAX remembers by weak references, to the user's array and to its own form of it. That form is a view, either of the
    user's array or of a copy to which nothing else refers.
    """
    views = (c for c in jaxprs.constants(closed) if isinstance(c, np.ndarray) and c.dtype in _NARROW)
    return [view for view in views if weakref.getweakrefcount(view) and _is_private(view.base)]


@COPIES.check
def _are_recognised() -> bool:
    """If this JAX hands out any copy, that is. An array that was 32 bits all along must not pass for one."""
    double, single = np.ones(2), np.ones(2, np.float32)

    def staged(x64: bool) -> ClosedJaxpr:
        with jax.enable_x64(x64):
            return jax.make_jaxpr(lambda: (jax.lax.neg(double), jax.lax.neg(single)))()

    _holder, closed = staged(False), staged(True)
    narrow = sum(constant.dtype in _NARROW for constant in jaxprs.constants(closed))
    return len(copies(closed)) == narrow - 1 and not _computes_in_double(closed)


def _is_private(base: object) -> bool:
    return type(base) is np.ndarray and base.flags.owndata and not weakref.getweakrefcount(base)


def _narrowed(function: Callable[..., Any]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The arrays within the function's reach for which JAX hands out a copy, each with that copy."""
    known = filter(weakref.getweakrefcount, Reach(function).instances(np.ndarray))
    wide = (array for array in known if array.dtype.kind in "fciu" and not np.ma.isMaskedArray(array))
    return [(array, copy) for array in wide for copy in copies(jax.make_jaxpr(lambda a=array: a)())]


def _harmed(closed: ClosedJaxpr, function: Callable[..., Any]) -> list[tuple[int, ...]]:
    """The shapes of the copies in a trace, but for those that hold their arrays exactly and lose nothing later."""
    found = copies(closed)
    if found and _computes_in_double(closed):
        exact = {id(copy) for array, copy in _narrowed(function) if _is_exact(array, copy)}
        found = [copy for copy in found if id(copy) not in exact]
    return [copy.shape for copy in found]


def _is_exact(array: np.ndarray, copy: np.ndarray) -> bool:
    roomy = array.dtype.kind in "fc" or np.all((array > -_SMALL_INTEGER) & (array < _SMALL_INTEGER))
    return bool(roomy) and np.array_equal(array, copy, equal_nan=True)


def _computes_in_double(closed: ClosedJaxpr) -> bool:
    try:
        check_jaxpr(closed.jaxpr)  # some of JAX's functions go by the array's type, and then get the copy
    except TypeError:
        return False
    made = [variable for equation in jaxprs.equations(closed.jaxpr) for variable in equation.outvars]
    return not any(str(getattr(v.aval, "dtype", "")) in map(str, _SINGLE) for v in (*made, *closed.jaxpr.outvars))
