"""Trace a user's function afresh, and tell whether two traces compute the same thing.

A function can read anything: a dict, a module, an array that was changed in place. Only running it shows what it does
now. So an engine traces it on every call, looks the program up by that trace, and passes its constants as arguments.
"""

import dataclasses
import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, subjaxprs
from jax.interpreters import partial_eval as pe
from jaxtyping import PyTree

from residax.runtime import addresses
from residax.runtime.arrays import digest, snapshot
from residax.runtime.cache.shelves import shelf
from residax.runtime.cache.spelling import spell
from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.deferral import noting
from residax.runtime.tracing.draws import with_its_twin
from residax.runtime.tracing.narrowing import stage, stage_as_is
from residax.runtime.tracing.randomness import Watch

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# Each trace makes these anew. They matter only to derivatives, and a finished trace is never differentiated.
DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# For a program that calls back into Python, or that has a user's array inside it. This cannot be spelt.
_NOT_FOR_THE_DISK = object()


class Fingerprint:
    """Equal for two jaxprs that do the same arithmetic."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fingerprint) and self._parts == other._parts)

    @functools.cached_property
    def spelling(self) -> str:
        return hashlib.sha256(spell(self._parts).encode(errors="replace")).hexdigest()


class Needs(NamedTuple):
    read: tuple[bool, ...]  # for each leaf of the constants and the arguments
    addressable: tuple[int, ...]  # the places among those of the ones that only the CPU kernel reads
    made: int  # the entries of the largest array that is made and read
    largest: int  # and of any array
    lapack: bool  # a step waits for XLA's own threads, and so can deadlock beside another such step


@dataclasses.dataclass(frozen=True)
class Trace:
    """What a function did with arguments of some shapes."""

    jaxpr: Jaxpr
    constants: list[Any]  # the arrays that it closed over
    shapes: PyTree  # of its result
    fingerprint: Fingerprint

    def __call__(self, constants: Sequence[Any], *arguments: Any, by_address: Sequence[int] = ()) -> list[Any]:
        """The leaves of the result. `by_address` has some of the places in `needs.addressable`."""
        jaxpr = jaxprs.rewritten(self._live, with_its_twin)
        for place in by_address:
            jaxpr = _by_address(jaxpr, place) or jaxpr
        function = jaxpr_as_fun(ClosedJaxpr(jaxpr, self.whole.consts))
        leaves: list[Any] = function(*constants, *jax.tree.leaves(arguments))
        return leaves

    @functools.cached_property
    def whole(self) -> ClosedJaxpr:
        """With our own calls traced, and the constants as its first arguments."""
        count, jaxpr = len(self.jaxpr.constvars), jaxprs.rewritten(self.jaxpr, _detached)
        kinds = (variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars))
        return stage_as_is(lambda *a: jaxpr_as_fun(ClosedJaxpr(jaxpr, a[:count]))(*a[count:]), *kinds)[0]

    @functools.cached_property
    def _live(self) -> Jaxpr:
        """The same without what no result needs, which then costs no time to batch either."""
        whole = self.whole.jaxpr
        return pe.dce_jaxpr(whole, [True] * len(whole.outvars), instantiate=True)[0]

    @functools.cached_property
    def needs(self) -> Needs:
        def find() -> Needs:
            whole, live = self.whole.jaxpr, self._live
            used = {id(atom) for atom in (*live.outvars, *(a for step in live.eqns for a in step.invars))}
            read = tuple(id(variable) in used for variable in live.invars)
            addressable = tuple(k for k, wanted in enumerate(read) if wanted and _by_address(live, k))
            largest = max([_largest_made(whole), *map(_size, whole.invars)])
            return Needs(read, addressable, _largest_made(live), largest, jaxprs.calls_lapack(live))

        return shelf().fact(self.fingerprint, find)

    def own_bytes(self, stacks: int) -> int:
        """Of the largest array that depends on the last `stacks` arguments, and so is one model's alone."""

        def find() -> int:
            live = self._live
            return jaxprs.largest_dependent(live, set(live.invars[len(live.invars) - stacks :]))

        return shelf().fact(("own bytes", self.fingerprint, stacks), find)

    def extended(self, function: Callable[..., Any], variables: Sequence[Var]) -> "Trace":
        """Its result is a pair: this one's, and `function` of some values that were made on the way."""
        closed, shapes = stage_as_is(jax.jit(function), *(variable.aval for variable in variables))
        step = closed.eqns[0].replace(invars=list(variables))
        jaxpr = self.jaxpr.replace(eqns=[*self.jaxpr.eqns, step], outvars=[*self.jaxpr.outvars, *step.outvars])
        return Trace(jaxpr, self.constants, (self.shapes, shapes), Fingerprint((self.fingerprint, _fingerprint(jaxpr))))

    def unflatten(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)


def _by_address(jaxpr: Jaxpr, place: int) -> Jaxpr | None:
    return jaxprs.retyped(jaxpr, place, addresses.ADDRESS, addresses.takes_one)


def _detached(equation: JaxprEqn) -> JaxprEqn:
    """With copies of the arrays that a user's jitted helper closes over. Newer JAX keeps those in the program."""
    called = jaxprs.callee(equation)
    if called is None or jaxprs.is_ours(equation) or not called.consts:
        return equation
    return jaxprs.calling(equation, ClosedJaxpr(called.jaxpr, _copied(called.consts)))


def _copied(constants: Sequence[Any]) -> list[Any]:
    return [snapshot(constant) if isinstance(constant, np.ndarray) else constant for constant in constants]


def _largest_made(jaxpr: Jaxpr) -> int:
    made = (variable for step in jaxpr.eqns for variable in step.outvars)
    return max([1, *map(_size, made), *map(_largest_made, subjaxprs(jaxpr))])


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Run `function` on the shapes of `arguments`. Our own calls are only noted, so this takes a millisecond."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
    watch = Watch(function)
    try:
        closed, result = stage(noting(function), *shapes)
    except _UNTRACEABLE as error:
        raise TypeError(
            "The function cannot be traced by JAX. It runs on many models at once, so use jax.numpy instead of NumPy "
            "or SciPy, `jnp.where` instead of `if` or boolean indexing, and no float(), int() or shape that depends "
            "on its arguments. The error above shows the line."
        ) from error
    watch.check(lambda: (closed, stage_as_is(noting(function), *shapes)[0]))
    # While JAX's own form of a NumPy array is alive, the user's later calls would get it too. So it is not passed on.
    constants, fixed = _copied(closed.consts), list(jaxprs.fixed(closed.jaxpr))
    # A helper's fingerprint is remembered, while an array deep inside it can still be changed in place.
    fingerprint = Fingerprint((_fingerprint(closed.jaxpr), *(digest(a) for a in fixed if isinstance(a, np.ndarray))))
    if closed.effects or any(np.size(constant) > 1 for constant in fixed):
        fingerprint = Fingerprint((fingerprint, _NOT_FOR_THE_DISK))
    return Trace(closed.jaxpr, constants, result, fingerprint)


_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def _fingerprint(jaxpr: Jaxpr) -> Fingerprint:
    if jaxpr in _known:
        return _known[jaxpr]
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    variables = [*jaxpr.constvars, *jaxpr.invars, *made]
    numbers = {variable: number for number, variable in enumerate(variables)}

    def operands(atoms: Any) -> Hashable:
        return tuple((a.aval, digest(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms)

    def step(equation: JaxprEqn) -> Hashable:
        settings = tuple((k, _setting(v)) for k, v in equation.params.items() if k not in DERIVATIVE_RULES)
        return equation.primitive, operands(equation.invars), settings, equation.ctx

    types = tuple(variable.aval for variable in variables)
    parts = len(jaxpr.constvars), types, tuple(map(step, jaxpr.eqns)), operands(jaxpr.outvars)
    return _known.setdefault(jaxpr, Fingerprint(parts))


def _setting(value: Any) -> Any:
    """A parameter of a primitive, by value where it has one. Whatever we cannot compare equals nothing."""
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(digest, value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        distinct = {id(item): item for item in value}  # a call has one equal setting for each of many arguments
        found = {identity: _setting(item) for identity, item in distinct.items()}
        return tuple(found[id(item)] for item in value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        return digest(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value
