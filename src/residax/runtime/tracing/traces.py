"""Trace a user's function afresh.

A function can read anything: a dict, a module, an array that was changed in place. Only running it shows what it does
now. So an engine traces it on every call, looks the program up by that trace, and passes its constants as arguments.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from residax.numerics.guards import fixed_semantics
from residax.numerics.internals import (
    PRUNING,
    TRACES,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    ShapedArray,
    Var,
    dce_jaxpr,
    is_partitionable,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from residax.runtime import addresses
from residax.runtime.arrays import snapshot
from residax.runtime.cache.programs import program_cache
from residax.runtime.precision import x64_is_on
from residax.runtime.tracing import fingerprints, jaxprs
from residax.runtime.tracing.deferral import noting
from residax.runtime.tracing.draws import with_its_twin
from residax.runtime.tracing.fingerprints import Fingerprint
from residax.runtime.tracing.narrowing import stage, stage_as_is
from residax.runtime.tracing.randomness import Watch

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Reads(NamedTuple):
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

    @property
    def kinds(self) -> list[Any]:
        """Of the constants, and then of the arguments' leaves."""
        return [variable.aval for variable in (*self.jaxpr.constvars, *self.jaxpr.invars)]

    @functools.cached_property
    def whole(self) -> ClosedJaxpr:
        """With our own calls traced, and the constants as its first arguments."""
        count, jaxpr = len(self.jaxpr.constvars), jaxprs.rewritten(self.jaxpr, _detached)
        return stage_as_is(lambda *a: jaxpr_as_fun(ClosedJaxpr(jaxpr, a[:count]))(*a[count:]), *self.kinds)[0]

    @functools.cached_property
    def _live(self) -> Jaxpr:
        """The same without what no result needs, which then costs no time to batch either."""
        return _pruned(self.whole.jaxpr) if PRUNING.works() else self.whole.jaxpr

    @functools.cached_property
    def needs(self) -> Reads:
        def find() -> Reads:
            whole, live = self.whole.jaxpr, self._live
            used = {id(atom) for atom in (*live.outvars, *(a for step in live.eqns for a in step.invars))}
            read = tuple(id(variable) in used for variable in live.invars)
            addressable = tuple(k for k, wanted in enumerate(read) if wanted and _by_address(live, k))
            largest = max([_largest_made(whole), *map(_size, whole.invars)])
            return Reads(read, addressable, _largest_made(live), largest, jaxprs.calls_lapack(live))

        return program_cache().fact(self.fingerprint, find)

    def own_bytes(self, stacks: int) -> int:
        """Of the largest array that depends on the last `stacks` arguments, and so is one model's alone."""

        def find() -> int:
            live = self._live
            return jaxprs.largest_dependent(live, set(live.invars[len(live.invars) - stacks :]))

        return program_cache().fact(("own bytes", self.fingerprint, stacks), find)

    def extended(self, function: Callable[..., Any], variables: Sequence[Var]) -> "Trace":
        """Its result is a pair: this one's, and `function` of some values that were made on the way."""
        closed, shapes = stage_as_is(jax.jit(function), *(variable.aval for variable in variables))
        step = closed.eqns[0].replace(invars=list(variables))
        jaxpr = self.jaxpr.replace(eqns=[*self.jaxpr.eqns, step], outvars=[*self.jaxpr.outvars, *step.outvars])
        fingerprint = Fingerprint((self.fingerprint, fingerprints.of_jaxpr(jaxpr)))
        return Trace(jaxpr, self.constants, (self.shapes, shapes), fingerprint)

    def unflatten(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)


@dataclasses.dataclass(frozen=True)
class Opaque(Trace):
    """Where this JAX's traces cannot be read. The function is called again for each program, which is never reused."""

    jaxpr: Any
    function: Callable[..., Any]
    arguments: PyTree  # their shapes

    def __call__(self, constants: Sequence[Any], *arguments: Any, by_address: Sequence[int] = ()) -> list[Any]:
        given = jax.tree.unflatten(jax.tree.structure(self.arguments), jax.tree.leaves(arguments))
        return jax.tree.leaves(fixed_semantics(self.function)(*given))

    @property
    def kinds(self) -> list[Any]:
        return jax.tree.leaves(self.arguments)

    @functools.cached_property
    def needs(self) -> Reads:
        """The text of a trace still shows its shapes."""
        shapes = re.findall(r":[a-z]+\d*\[([\d,]+)\]", str(self.jaxpr))
        largest = max([1, *(kind.size for kind in self.kinds), *(math.prod(map(int, s.split(","))) for s in shapes)])
        return Reads((True,) * len(self.kinds), (), largest, largest, lapack=True)

    def own_bytes(self, stacks: int) -> int:
        return 8 * self.needs.largest


def _pruned(jaxpr: Jaxpr) -> Jaxpr:
    live: Jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    return live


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
    inner = (called for step in jaxpr.eqns for called in jaxprs_in_params(step.params))
    return max([1, *map(_size, made), *map(_largest_made, inner)])


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Run `function` on the shapes of `arguments`. Our own calls are only noted, so this takes a millisecond."""
    settings = x64_is_on(), jax.sharding.get_abstract_mesh()
    shapes = jax.tree.map(lambda leaf: _kind(leaf.shape, leaf.dtype, *settings), arguments)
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
    if not TRACES.works():
        return Opaque(closed, [], result, Fingerprint((object(),)), function, shapes)
    # While JAX's own form of a NumPy array is alive, the user's later calls would get it too. So it is not passed on.
    return Trace(closed.jaxpr, _copied(closed.consts), result, fingerprints.of_function(closed))


@functools.lru_cache(4096)
def _kind(shape: tuple[int, ...], dtype: Any, *settings: Hashable) -> Any:
    """JAX would work this out twice for each of a fit's many arrays, in a quarter of the time of a trace."""
    return jax.typeof(jax.ShapeDtypeStruct(shape, dtype))


@TRACES.check
def _can_be_read() -> bool:
    """On a function with an array, a jitted helper, a rule for derivatives and a loop."""

    def staged(number: float) -> ClosedJaxpr:
        inner = jax.jit(lambda x: jax.lax.map(lambda entry: jax.lax.mul(entry, np.float32(number)), x))
        return stage_as_is(lambda x: inner(smooth(jax.lax.add(x, np.ones(2, np.float32)))), kind)[0]

    kind, smooth = jax.ShapeDtypeStruct((2,), np.float32), jax.custom_jvp(jax.lax.neg)
    smooth.defjvps(lambda tangent, *_: -tangent)
    first, same, other = map(staged, (3, 3, 5))
    _, ruled, call = first.jaxpr.eqns
    copy = jaxprs.rewritten(first.jaxpr, lambda equation: equation.replace())
    again = stage_as_is(jaxpr_as_fun(ClosedJaxpr(copy, first.consts)), kind)[0]
    return (
        fingerprints.of_function(first) == fingerprints.of_function(same) != fingerprints.of_function(other)
        and [float(np.max(value)) for value in jaxprs.constants(again)] == [1, 3]
        and isinstance(copy, Jaxpr)
        and isinstance(call, JaxprEqn)
        and isinstance(call.invars[0], Var)
        and isinstance(call.invars[0].aval, ShapedArray)
        and jaxprs.readers(first.jaxpr, ruled.outvars[0]) == [call]
        and None not in (jaxprs.callee(call), jaxprs.body(ruled), is_partitionable(call))
        and not (jaxprs.is_ours(call) or jaxprs.is_jaxs(call))
        and jaxprs.knows_lapack()
    )


@PRUNING.check
def _drops_what_is_unread() -> bool:
    closed = stage_as_is(lambda x: (jax.lax.neg(x), jax.lax.sin(x))[0], np.float32(0))[0]
    return [step.primitive.name for step in _pruned(closed.jaxpr).eqns] == ["neg"]
