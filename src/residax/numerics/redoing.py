"""Compute the few hard models of a batch again, at the cost of those alone.

`control.rarely` runs its branch for the whole batch, and XLA sets that memory aside even if the branch is not taken.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from residax.numerics.control import anywhere, cond, while_loop

T = TypeVar("T")
U = TypeVar("U")

SMALL_BATCH = 2**20  # entries, of the largest argument over all models, that are not worth taking apart
_PIECES = 16


def redone(
    needed: Array, careful: Callable[..., T], arguments: Sequence[Array], quick: Callable[[U], T], parts: U
) -> T:
    """`careful(*arguments)` for the models that need it, and `quick(parts)` for the rest. It has no derivative.

    XLA copies whatever a branch only hands on, so `quick` should form the large results itself.
    """

    def whole(needed: Array, arguments: Sequence[Array], parts: U) -> T:
        def mixed() -> T:
            return jax.tree.map(functools.partial(jnp.where, needed), careful(*arguments), quick(parts))

        return cond(anywhere(needed), mixed, lambda: quick(parts))

    def in_batch(size: int, batched: list[Any], *given: Any) -> tuple[T, Any]:
        axes, entries = jax.tree.map(lambda has: 0 if has else None, batched), max(a.size for a in arguments)
        is_plain = not (jax.export.is_symbolic_dim(size * entries) or any(map(_is_sharded, jax.tree.leaves(given))))
        if is_plain and batched[0] and any(batched[1]) and size > 1 and size * entries > SMALL_BATCH:
            full = functools.partial(jax.vmap(quick, (axes[2],), axis_size=size), given[2])
            piece = max(-(-size // _PIECES), SMALL_BATCH // entries)
            pieces = functools.partial(
                _in_pieces, jax.vmap(careful, tuple(axes[1])), piece, batched[1], given[0], given[1]
            )
            result = cond(anywhere(given[0]), lambda: pieces(full()), full)
        else:
            result = jax.vmap(whole, tuple(axes))(*given)
        return result, jax.tree.map(lambda _: True, result)

    quick, function = jax.jit(quick), jax.custom_batching.custom_vmap(whole)
    function.def_vmap(in_batch)
    result: T = function(needed, tuple(arguments), parts)
    return result


def _is_sharded(array: Array) -> bool:
    """Picking out models would move them between devices."""
    return bool(jax.typeof(array).sharding.mesh.explicit_axes)


def _in_pieces(
    careful: Callable[..., T], size: int, batched: Sequence[bool], needed: Array, arguments: Sequence[Array], quick: T
) -> T:
    """A place past the end pads the last piece. It reads the last model, and its results are dropped."""

    def mend(state: tuple[Array, T]) -> tuple[Array, T]:
        pending, results = state
        (places,) = jnp.nonzero(pending, size=size, fill_value=len(pending))
        own = (a.at[places].get(mode="clip") if has else a for a, has in zip(arguments, batched, strict=True))
        new = careful(*own)
        put = jax.tree.map(lambda old, part: old.at[places].set(part, mode="drop"), (pending, results), (False, new))
        return put[0], put[1]

    return while_loop(lambda state: anywhere(state[0]), mend, (needed, quick))[1]
