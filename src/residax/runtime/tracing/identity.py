"""A name for what a trace computes, which outlasts a process, a machine and a release.

A program's fingerprint stands for our own calls by name, so it holds for one installation. Here every call is opened,
down to JAX's primitives, and each value is named by the step that made it and the names of its operands. So the result
changes with the arithmetic, ours or the user's, and not with a function's name or a `jit`. Two things can stand in for
those steps, and so count too: the CPU kernel, and a rule for `vmap`, ours or the user's.

Stored work is found by this name. A change to how it is made would have every user compute theirs again.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from residax.core import fitting, ordinary, sharing
from residax.numerics import library, redoing, sums, tall
from residax.numerics.internals import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    is_partitionable,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from residax.runtime.arrays import bytes_of
from residax.runtime.cache import source
from residax.runtime.cache.keys import NoKeyError, cache_key
from residax.runtime.cache.programs import program_cache
from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.draws import twin_of
from residax.runtime.tracing.fingerprints import DERIVATIVE_RULES
from residax.runtime.tracing.narrowing import stage_as_is
from residax.runtime.tracing.traces import Opaque, Trace

_NOT_ARITHMETIC = {"sharding", "out_sharding", "weak_type", "unroll", "linear", "branches_platforms"} | DERIVATIVE_RULES
_NOT_ARITHMETIC |= {"computation"}  # of a reduction, which also has that function's steps
# Under `vmap`, these take the place of the steps that one small fit has.
_BATCHED_FITS = source.of_modules(fitting, ordinary, sharing, redoing, sums, tall)


def identify(traced: Trace, *values: Any) -> str:
    """In hexadecimal, for a trace that is mapped over its last argument, with its constants and some arrays or texts.

    Raises `NoKeyError` if the trace does not show all that it computes, as when it calls back into Python.
    """
    if isinstance(traced, Opaque):
        raise NoKeyError(f"jax {jax.__version__}")
    steps = program_cache().fact(("identity", traced.fingerprint), lambda: _of_steps(traced.whole))
    given = [*traced.constants, *values]
    return _hash(*steps, *(value if isinstance(value, str) else _of_array(value) for value in given))


def differ_only_in_types(first: Trace, second: Trace) -> bool:
    """For two traces of one function: whether they have the same steps and numbers, be those ints or floats."""

    def outline(traced: Trace) -> tuple[list[Any], list[bytes]]:
        steps = [
            (step.primitive, step.params.get("call"), [getattr(result.aval, "shape", ()) for result in step.outvars])
            for step in jaxprs.equations(traced.jaxpr)
            if step.primitive.name != "convert_element_type" or _truncates(step)
        ]
        fixed = (*traced.constants, *jaxprs.fixed(traced.jaxpr))
        return steps, sorted(bytes(bytes_of(_as_floats(values))) for values in fixed)

    return outline(first) == outline(second)


def _truncates(conversion: JaxprEqn) -> bool:
    kinds: list[Any] = [conversion.invars[0].aval, conversion.outvars[0].aval]
    return [jax.dtypes.issubdtype(kind.dtype, np.inexact) for kind in kinds] == [True, False]


def _as_floats(values: Any) -> Any:
    values = values if isinstance(values, jax.Array) else np.asarray(values)
    return np.asarray(values, float) if jax.dtypes.issubdtype(values.dtype, np.number) else values


def _of_steps(closed: ClosedJaxpr) -> list[str]:
    names, steps = [_of_function(closed)], list(jaxprs.equations(closed.jaxpr))
    if library.source() and any(jaxprs.is_ours(step) or twin_of(step) for step in steps):
        names.append(library.source())
    if any(map(jaxprs.is_ours, steps)):
        names.append(_BATCHED_FITS)
    if any(map(jaxprs.has_own_batching, steps)):
        *shared, own = closed.in_avals
        mapped = jax.vmap(jaxpr_as_fun(closed), (*[None] * len(shared), 0))
        names.append(_of_function(stage_as_is(mapped, *shared, own.update(shape=(2, *own.shape)))[0]))
    return names


def _hash(*parts: str) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _of_type(kind: Any) -> str:
    return f"{kind.dtype}{list(kind.shape)}"


def _of_array(array: Any) -> str:
    array = array if isinstance(array, jax.Array) else np.asarray(array)
    return _of_type(array) + hashlib.sha256(bytes_of(array)).hexdigest()


def _of_function(function: Jaxpr | ClosedJaxpr) -> str:
    closed = function if isinstance(function, ClosedJaxpr) else ClosedJaxpr(function, ())
    return _hash(*_of_results(closed, [f"{k}:{_of_type(kind)}" for k, kind in enumerate(closed.in_avals)]))


def _of_results(closed: ClosedJaxpr, arguments: Sequence[str]) -> list[str]:
    jaxpr = closed.jaxpr
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_of_array, closed.consts), *arguments], strict=True))

    def name(atom: Var | Literal) -> str:
        kind: Any = atom.aval
        return _of_array(np.asarray(atom.val, kind.dtype)) if isinstance(atom, Literal) else names[atom]

    for equation in jaxpr.eqns:
        if not equation.primitive.name.startswith("debug_"):
            names.update(zip(equation.outvars, _of_step(equation, list(map(name, equation.invars))), strict=True))
    return list(map(name, jaxpr.outvars))


def _of_step(equation: JaxprEqn, operands: list[str]) -> list[str]:
    primitive, settings = equation.primitive, equation.params
    if (body := jaxprs.body(equation)) is not None:
        return _of_results(body, operands)
    if primitive.name.endswith(("callback", "ffi_call")) or (equation.effects and not any(jaxprs_in_params(settings))):
        raise NoKeyError(primitive.name)
    words = [f"{k}={_of_setting(v)}" for k, v in sorted(settings.items()) if v is not None and k not in _NOT_ARITHMETIC]
    if primitive.name.startswith("random_"):
        words.append(f"partitionable={is_partitionable(equation)}")
    step = _hash(cache_key(primitive), *words, *operands)
    return [f"{step}:{k}:{_of_type(variable.aval)}" for k, variable in enumerate(equation.outvars)]


def _of_setting(value: Any) -> str:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _of_function(value)
    if type(value).__name__ == "PRNGImpl":
        return str(value.name)
    if isinstance(value, tuple | list):
        return f"({','.join(map(_of_setting, value))})"
    return cache_key(value.item() if isinstance(value, np.generic) else value)
