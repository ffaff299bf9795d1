"""Many sums in one pass, as a primitive, since how they can be taken depends on the platform.

On a card, one reduction of many operands compiles only if the axis that it sums is the last in memory. XLA would put
the models last wherever a loop has made the terms, and then run out of shared memory.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from residax.numerics import internals, primitives
from residax.numerics.internals import LAYOUTS, PRIMITIVES


def sums(terms: Sequence[Array]) -> list[Array]:
    """Of each of some arrays of one shape, along its last axis. It has no derivative."""
    return list(_sums.bind(*terms)) if PRIMITIVES.works() else _apart(*terms)


def _apart(*terms: Array) -> list[Array]:
    return [term.sum(axis=-1) for term in terms]


def _at_once(*terms: Array) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(list(terms), zeros, lambda a, b: list(map(lax.add, a, b)), (terms[0].ndim - 1,)))


def _by_rows(*terms: Array) -> list[Array]:
    if not LAYOUTS.works():
        return _apart(*terms)
    return _at_once(*internals.with_layout_constraint(terms, internals.Layout(tuple(range(terms[0].ndim)))))


@LAYOUTS.check
def _can_be_asked_for() -> bool:
    layout, kind = internals.Layout((1, 0)), jax.ShapeDtypeStruct((2, 3), np.float32)
    jax.eval_shape(lambda x: internals.with_layout_constraint(x, layout), kind)
    home = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.local_devices()[:1]), ("any",)), jax.P())
    asked = internals.Format(layout, home).layout
    return bool(tuple(asked.major_to_minor) == (1, 0) and not asked.tiling)


def _in_batch(terms: Sequence[Array], places: Sequence[int | None]) -> tuple[list[Array], list[int]]:
    return sums(jnp.broadcast_arrays(*primitives.in_front(terms, places))), [0] * len(terms)


_sums = primitives.define(
    "residax_sums",
    types=lambda *terms: jax.make_jaxpr(_apart)(*terms).out_avals,
    eagerly=_apart,
    in_batch=_in_batch,
    portable=_apart,
    special={"cpu": _at_once, "cuda": _by_rows},
)
