"""Branches and loops that stay cheap under `vmap`, and that work inside `jax.shard_map`.

There an array's type says over which devices it varies, and a loop's state or a branch's result must keep one type.
Ours often start from a constant, so these wrappers give them the type that they will have.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.numerics import library

T = TypeVar("T")

STEPS_IN_A_ROUND = 4  # of an open loop on a card, whose host waits after each round. The last may waste three


def _varying_as(example: Callable[[], Any]) -> Callable[[T], T]:
    """A function that marks a pytree as varying over every mesh axis that any result of `example` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = set().union(*(kind.manual_axis_type.varying for kind in jax.make_jaxpr(example)().out_avals))

    def mark(leaf: Any) -> Array:
        return lax.pcast(leaf, tuple(sorted(axes - jax.typeof(leaf).manual_axis_type.varying)), to="varying")

    return lambda tree: jax.tree.map(mark, tree)


def cond(flag: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    mark = _varying_as(lambda: (flag, yes(), no()))
    return lax.cond(flag, lambda: mark(yes()), lambda: mark(no()))


def while_loop(proceed: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    mark = _varying_as(lambda: (start, proceed(start), step(start)))
    return lax.while_loop(proceed, lambda state: mark(step(state)), mark(start))


def repeat(times: int, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0."""
    mark = _varying_as(lambda: (start, step(jnp.int32(0), start)))
    return lax.fori_loop(0, times, lambda i, state: mark(step(i, state)), mark(start))


def scan(step: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any) -> Any:
    """The stacked outputs of `lax.scan`."""
    mark = _varying_as(lambda: (start, step(start, jax.tree.map(lambda stack: stack[0], inputs))))
    return lax.scan(lambda state, given: mark(step(state, given)), mark(start), inputs)[1]


def unfold(times: int, step: Callable[[T], tuple[T, Any]], start: T) -> Any:
    """The stacked outputs of `lax.scan`, with no inputs."""
    mark = _varying_as(lambda: (start, step(start)))
    return lax.scan(lambda state, _: mark(step(state)), mark(start), length=times)[1]


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any flag is set, in any model of the batch.

    The answer has no batch axis, so a `cond` on it stays a branch under `vmap`, where it would otherwise run both
    sides.
    """
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def rarely(needed: Array, careful: Callable[[], T], quick: T) -> T:
    """`careful()` for the models that need it and `quick` for the rest. A batch where none does pays nothing."""

    def choose() -> T:
        return jax.tree.map(lambda a, b: jnp.where(needed, a, b), careful(), quick)

    return cond(anywhere(needed), choose, lambda: quick)


def by_platform(cpu: Callable[[], T], other: Callable[[], T]) -> T:
    """Two ways to the same result. A branch costs a CPU nothing, while a card's host must wait for its flag."""
    mark = _varying_as(lambda: (cpu(), other()))
    return lax.platform_dependent(
        cpu=lambda: mark((cpu if library.is_cpu("cpu") else other)()), default=lambda: mark(other())
    )


def in_rounds(proceed: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`while_loop`, with several steps for each time that a card's host waits. A step should have no branch."""
    step = jax.jit(step)

    def checked(_: Array, old: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, proceed(old)), step(old), old)

    several = functools.partial(repeat, STEPS_IN_A_ROUND, checked)
    return by_platform(lambda: while_loop(proceed, step, start), lambda: while_loop(proceed, several, start))


def until_done(most: int, step: Callable[[Array, T], T], start: T) -> T:
    """Take up to `most` numbered steps. A state that is `done` stays as it is while the rest of its batch goes on."""

    def advance(carry: tuple[Array, Any]) -> tuple[Array, T]:
        number, old = carry
        return number + 1, jax.tree.map(functools.partial(jnp.where, old.done), old, step(number, old))

    def proceed(carry: tuple[Array, Any]) -> Array:
        return anywhere(~carry[1].done) & (carry[0] < most)

    return while_loop(proceed, advance, (jnp.int32(0), start))[1]


def bisect(times: int, beyond: Callable[[Array], Array], ends: Array) -> Array:
    """The point between two `ends` at which `beyond` stops holding. It holds on the side of the first."""

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        return jnp.where(beyond(middle), ends.at[0].set(middle), ends.at[1].set(middle))

    return repeat(times, halve, ends).mean()
