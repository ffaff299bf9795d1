"""Trace a user's function afresh, and tell whether two traces compute the same thing.

A function can read anything: a dict, a module, an array that was changed in place. Only running it shows what it does
now. So an engine traces it on every call, looks the program up by that trace, and passes its constants as arguments.
"""

import hashlib
import math
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, subjaxprs
from jax.interpreters import partial_eval as pe

from residax.numerics.guards import fixed_semantics
from residax.runtime.arrays import bytes_of, snapshot
from residax.runtime.draws import with_twins
from residax.runtime.precision import x64_is_on

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# Each trace makes these anew. They matter only to derivatives, and a finished trace is never differentiated.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class Fingerprint:
    """Equal for two jaxprs that do the same arithmetic. `largest` counts the entries of their largest array."""

    def __init__(self, parts: tuple[Hashable, ...], largest: int) -> None:
        self._parts, self._hash, self.largest = parts, hash(parts), largest

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts


class Trace(NamedTuple):
    """What a function did with arguments of some shapes."""

    jaxpr: Jaxpr
    constants: list[Any]  # the arrays that it closed over
    shapes: Any  # of its result
    fingerprint: Fingerprint

    def __call__(self, constants: list[Any], *arguments: Any) -> list[Any]:
        """The leaves of the result."""
        closed = ClosedJaxpr(with_twins(_detached(self.jaxpr)), constants)
        leaves: list[Any] = jaxpr_as_fun(closed)(*jax.tree.leaves(arguments))
        return leaves

    def needs(self) -> tuple[list[bool], int]:
        """Which leaves of the arguments are read, and the entries of the largest array that is made and read."""
        live, read = pe.dce_jaxpr(self.jaxpr, [True] * len(self.jaxpr.outvars))
        return read, _largest_made(live)

    def unflatten(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)


def _detached(jaxpr: Jaxpr) -> Jaxpr:
    """With copies of the arrays that the user's jitted helpers close over. Newer JAX keeps those in the program."""

    def detach(equation: Any) -> Any:
        called = equation.params.get("jaxpr") if equation.primitive.name == "jit" else None
        if called is None or equation.params["name"].startswith("residax") or not called.consts:
            return equation
        copies = [snapshot(c) if isinstance(c, np.ndarray) else c for c in called.consts]
        return equation.replace(params={**equation.params, "jaxpr": ClosedJaxpr(called.jaxpr, copies)})

    equations = list(map(detach, jaxpr.eqns))
    return (
        jaxpr
        if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
        else jaxpr.replace(eqns=equations)
    )


def _largest_made(jaxpr: Jaxpr) -> int:
    sizes = (math.prod(getattr(variable.aval, "shape", ())) for step in jaxpr.eqns for variable in step.outvars)
    return max([1, *sizes, *map(_largest_made, subjaxprs(jaxpr))])


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Run `function` on the shapes of `arguments`. Our own kernels keep their traces, so this takes a millisecond."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)

    try:
        closed, result = stage(function, *shapes)
    except _UNTRACEABLE as error:
        raise TypeError(
            "The function cannot be traced by JAX. It runs on many models at once, so use jax.numpy instead of NumPy "
            "or SciPy, `jnp.where` instead of `if` or boolean indexing, and no float(), int() or shape that depends "
            "on its arguments. The error above shows the line."
        ) from error
    # While JAX's own form of a NumPy array is alive, the user's later calls would get it too. So it is not passed on.
    constants = [snapshot(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    return Trace(closed.jaxpr, constants, result, _fingerprint(closed.jaxpr))


def stage(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """The jaxpr of `function` and the shapes of its result, with every digit of the arrays that it closes over.

    While a trace made with x64 off is alive, JAX hands out its 32-bit copy of a NumPy array in either mode.
    """

    def run() -> tuple[ClosedJaxpr, Any]:
        # The wrapper is a new function each time, so JAX finds no earlier trace and keeps none.
        return jax.make_jaxpr(fixed_semantics(function), return_shape=True)(*arguments)

    def narrowed(closed: ClosedJaxpr) -> list[tuple[int, ...]]:
        """A copy that a second trace gets too is JAX's, and not one that the function made."""
        suspects = list(_converted(closed)) if x64_is_on() else []
        again = list(_converted(run()[0])) if suspects else []
        return [suspect.shape for suspect in suspects if any(suspect is other for other in again)]

    staged = run()
    if shapes := narrowed(staged[0]):
        del staged
        jax.clear_caches()
        staged = run()
        outcome = (
            "The results rest on those alone"
            if narrowed(staged[0])
            else "JAX's caches were cleared to get the rest back"
        )
        warnings.warn(
            f"Your function computes with a NumPy array of shape {shapes[0]}, of which JAX kept only 32 bits when "
            f"another function used it with x64 off. {outcome}. To avoid this, give one of the two functions a "
            "`.copy()` of the array, or turn x64 on for both.",
            stacklevel=2,
        )
    return staged


def _converted(closed: ClosedJaxpr) -> Iterator[np.ndarray]:
    """The 32-bit constants that are not simply JAX's view of one of the user's arrays."""
    for constant in closed.consts:
        if isinstance(constant, np.ndarray) and constant.dtype.itemsize == 4 and constant.base is not None:
            found = jax.make_jaxpr(lambda source=constant.base: source)().consts
            if not any(view is constant for view in found):
                yield constant
    for equation in closed.jaxpr.eqns:
        if equation.primitive.name == "jit" and not equation.params["name"].startswith("residax"):
            yield from _converted(equation.params["jaxpr"])


_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def _fingerprint(jaxpr: Jaxpr) -> Fingerprint:
    if jaxpr in _known:
        return _known[jaxpr]
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    variables = [*jaxpr.constvars, *jaxpr.invars, *made]
    numbers = {variable: number for number, variable in enumerate(variables)}

    def operands(atoms: Any) -> Hashable:
        return tuple((a.aval, _digest(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms)

    def step(equation: Any) -> Hashable:
        settings = tuple((k, _setting(v)) for k, v in equation.params.items() if k not in _DERIVATIVE_RULES)
        return equation.primitive, operands(equation.invars), settings, equation.ctx

    types = tuple(variable.aval for variable in variables)
    sizes = [math.prod(getattr(kind, "shape", ())) for kind in types]
    largest = max([1, *sizes, *(_fingerprint(inner).largest for inner in subjaxprs(jaxpr))])
    parts = len(jaxpr.constvars), types, tuple(map(step, jaxpr.eqns)), operands(jaxpr.outvars)
    return _known.setdefault(jaxpr, Fingerprint(parts, largest))


def _setting(value: Any) -> Any:
    """A parameter of a primitive, by value where it has one. Whatever we cannot compare equals nothing."""
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(_digest, value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        distinct = {id(item): item for item in value}  # a call has one equal setting for each of many arguments
        found = {identity: _setting(item) for identity, item in distinct.items()}
        return tuple(found[id(item)] for item in value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        return _digest(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _digest(array: Any) -> Hashable:
    """Stands for an array without keeping it alive."""
    return np.shape(array), getattr(array, "dtype", None), hashlib.sha256(bytes_of(array)).digest()
