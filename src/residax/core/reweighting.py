"""A weighted fit on a design that is factorised already. It takes one pass over the rows, and is for IRLS."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from residax.core.fitting import factorise
from residax.core.model import Data, root_weights, used
from residax.core.shapes import PerCase, Square
from residax.core.span import Span, Sweep, sweep, thresholds
from residax.numerics.control import rarely
from residax.numerics.guards import nonzero, tolerances
from residax.numerics.native import with_twin


class _Step(NamedTuple):
    fitted: Any
    kept: Any


def sweep_weighted(gram: Square) -> Sweep:
    """For a basis under new weights. A vector that they all but erase is mostly rounding error, and is dropped."""
    floor = jnp.sqrt(tolerances(gram).cancellation * jnp.max(jnp.diagonal(gram)))
    return sweep(gram, jnp.full(len(gram), floor))


def _by_normal_equations(basis: Array, roots: PerCase, values: PerCase) -> _Step:
    scaled = basis * roots
    swept = sweep_weighted(scaled @ scaled.T)
    return _Step(swept.inverse @ (scaled @ (roots * values) @ swept.inverse) @ basis, swept.kept)


def _shapes(basis: Array, roots: PerCase, _: PerCase) -> Any:
    return _Step(roots, jax.ShapeDtypeStruct(basis.shape[:1], bool))


# The weighted fit of some values on the rows of a basis, given the roots of the weights.
weighted_step = with_twin("residax_reweight", _by_normal_equations, _shapes, thresholds)


def attempt_reweighted(span: Span, data: Data) -> tuple[PerCase, Array]:
    """`reweighted` with no branch, and whether that can be trusted."""
    fitted, kept = weighted_step(span.basis, root_weights(data), used(data, data.y))
    return used(data, fitted), jnp.all(kept == span.kept)


def reweighted(span: Span, data: Data, wanted: Array) -> PerCase:
    """The fitted values of `data`, whose columns have this `span` when they are not weighted.

    Weights that all but erase a direction need a factorisation of their own, which is made if the result is `wanted`.
    """
    fitted, trusted = attempt_reweighted(span, data)
    return rarely(
        wanted & ~trusted, lambda: used(data, factorise(data)[1].fitted / nonzero(root_weights(data))), fitted
    )
