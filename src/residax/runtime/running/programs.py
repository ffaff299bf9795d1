"""Compile a function for one call, and keep the program for the next time."""

import collections
import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from residax.numerics import library
from residax.numerics.guards import fixed_semantics
from residax.runtime import placing
from residax.runtime.arrays import finished, fresh
from residax.runtime.cache.programs import program_cache
from residax.runtime.precision import FLOAT64, arithmetic, tracing
from residax.runtime.running import tuning
from residax.runtime.tracing import deferral
from residax.runtime.tracing.traces import trace

Function = Callable[[Any, Any], Any]  # (what all models share, one model's own arrays) -> its result

_brief = contextvars.ContextVar("brief", default=False)


@dataclasses.dataclass(frozen=True)
class Bound:
    """`function(shared, own, *static)`. Unlike a closure it equals its copies, so its trace is reused."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]

    def __call__(self, shared: PyTree, own: Any) -> Any:
        return self.function(shared, own, *self.static)


def keep_order(result: Any) -> Any:
    """JAX sorts a dict's keys. A table's columns should stay in the order that their author chose."""
    return collections.OrderedDict(result) if type(result) is dict else result


def restore_order(result: Any) -> Any:
    return dict(result) if type(result) is collections.OrderedDict else result


def once(function: Callable[..., Any], *arguments: Any, brief: bool = False) -> Any:
    """`jax.jit(function)(*arguments)`, with fixed semantics and the compiler options that suit the arguments' size.

    The trace is kept, so `function` must be one of ours. A user's goes through `once_afresh`.
    `brief` says that the program will run only a few times, so that a small one is not worth optimising at all.
    """
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(map(fresh, leaves))
    # `jax.disable_jit` is for debugging the user's code. Ours would compile each of its operations separately.
    with jax.disable_jit(False):
        if tracing():
            return deferral.call(function, *jax.tree.unflatten(structure, leaves))

        def flat(*leaves: Any) -> Any:
            return deferral.traced_call(function, *jax.tree.unflatten(structure, leaves))

        return _run((function, structure), flat, leaves, brief or _brief.get())


def for_numpy(function: Callable[..., Any], *arguments: Any) -> Any:
    """A brief call in float64, for code on the host that goes on with NumPy."""
    with arithmetic(FLOAT64), placing.on_host():
        return jax.tree.map(finished, once(function, *arguments, brief=True))


def _run(key: Hashable, function: Callable[..., Any], leaves: list[Any], brief: bool) -> Any:
    """`function` must be new, so that JAX's own caches let go of its program when our cache does."""
    settings = tuning.for_shapes({leaf.shape for leaf in leaves}, brief, brief and _is_double(leaves))

    def build() -> jax.stages.Compiled:
        platform = placing.device_for(leaves).platform
        return jax.jit(function).lower(*leaves).compile(tuning.options(platform, *tuning.GENERAL, *settings))

    program = program_cache().program((key, tuple(map(_kind, leaves)), settings), build)
    if library.is_cpu(jax.default_backend()):
        return program(*leaves)
    with jax.transfer_guard_host_to_device("allow"):  # a `device_put` of each would take longer than a small program
        return program(*leaves)


def _is_double(leaves: list[Any]) -> bool:
    return not any(leaf.dtype == np.float32 for leaf in leaves)


def _kind(leaf: Any) -> Hashable:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    return jax.typeof(leaf), leaf.sharding, leaf.committed


@contextlib.contextmanager
def briefly() -> Iterator[None]:
    """A scope in which every call of `once` is `brief`, and runs on the host unless the user has chosen a device."""
    token = _brief.set(True)
    try:
        with placing.on_host():
            yield
    finally:
        _brief.reset(token)


@jax.disable_jit(False)
def once_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """`once`, for a function that calls the user's."""
    arguments = jax.tree.map(fresh, arguments)
    if tracing():
        return fixed_semantics(function)(*arguments)
    traced = trace(function, *arguments)
    device = placing.device_for(jax.tree.leaves(arguments))
    constants = [fresh(placing.within_reach(constant, device)) for constant in traced.constants]
    count, leaves = len(constants), [*constants, *jax.tree.leaves(arguments)]
    return traced.unflatten(_run(traced.fingerprint, lambda *a: traced(a[:count], a[count:]), leaves, False))
