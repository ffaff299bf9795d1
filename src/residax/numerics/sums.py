"""Many sums in one pass, as a primitive, since how they can be taken depends on the platform.

On a card, one reduction of many operands compiles only if the axis that it sums is the last in memory. XLA would put
the models last wherever a loop has made the terms, and then run out of shared memory.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_sums = Primitive("residax_sums")
_sums.multiple_results = True


def sums(terms: Sequence[Array]) -> list[Array]:
    """Of each of some arrays of one shape, along its last axis. It has no derivative."""
    return list(_sums.bind(*terms))


def _apart(*terms: Array) -> list[Array]:
    return [term.sum(axis=-1) for term in terms]


def _at_once(*terms: Array) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(list(terms), zeros, lambda a, b: list(map(lax.add, a, b)), (terms[0].ndim - 1,)))


def _by_rows(*terms: Array) -> list[Array]:
    return _at_once(*with_layout_constraint(terms, Layout(tuple(range(terms[0].ndim)))))


def _lower(function: Any, context: mlir.LoweringRuleContext, *terms: Any) -> Any:
    """An exported program may not hold a layout."""
    return mlir.lower_fun(_apart if context.module_context.lowering_parameters.for_export else function)(
        context, *terms
    )


def _in_batch(terms: Sequence[Array], places: Sequence[int | None]) -> tuple[list[Array], list[int]]:
    fronted = (a[None] if at is None else jnp.moveaxis(a, at, 0) for a, at in zip(terms, places, strict=True))
    return sums(jnp.broadcast_arrays(*fronted)), [0] * len(terms)


_sums.def_impl(_apart)
_sums.def_abstract_eval(lambda *terms: jax.make_jaxpr(_apart)(*terms).out_avals)
batching.primitive_batchers[_sums] = _in_batch
mlir.register_lowering(_sums, mlir.lower_fun(_apart))
mlir.register_lowering(_sums, functools.partial(_lower, _at_once), platform="cpu")
mlir.register_lowering(_sums, functools.partial(_lower, _by_rows), platform="cuda")
