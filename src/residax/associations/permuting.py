"""Freedman and Lane's permutations of the residuals of the model without the tested term, as matrix products.

The statistic is the share of those residuals that the term explains, which orders the columns as their F does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.associations.classical import classical_f, term_of
from residax.core.model import Fit
from residax.core.shapes import PerCase, Scalar
from residax.numerics.guards import inverse_sqrt, only, positive, sum_squares, tolerances
from residax.numerics.ordering import sort

_PLACES = 2**21  # that fit into a float64 beside 32 random bits
_UNROLLED = 4


class Column(NamedTuple):
    """One of the wide table. If it has no test, it has NaN and zeros."""

    share: Scalar
    residuals: PerCase  # on the columns that are not tested, at unit length

    @staticmethod
    def of(fit: Fit, k: int, is_response: bool) -> "Column":
        (q, effects, _), defined = term_of(fit, k), ~jnp.isnan(classical_f(fit, k))
        total = fit._sse + sum_squares(effects)
        unit = (fit._pearson + effects @ q) * inverse_sqrt(total) if is_response else q[0]
        return Column(only(defined, sum_squares(effects) / positive(total)), jnp.where(defined, unit, 0))


def shuffled(key: Array, rows: Array, n: int) -> Array:
    """For each of n rows, the row whose residual it gets. The `rows` in use are put in the order of random words."""
    words, places = jax.random.bits(key, rows.shape, "uint32"), jnp.arange(len(rows), dtype=float)
    if len(rows) <= _PLACES:  # a CPU sorts values many times as fast as it finds their order
        order = sort(words.astype(float) * _PLACES + places).astype(jnp.int64) % _PLACES
    else:
        order = jnp.argsort(words, stable=True)
    return jnp.arange(n, dtype=rows.dtype).at[rows].set(rows[order], unique_indices=True)


class Basis(NamedTuple):
    """Of what the models share."""

    vectors: Array
    varies: Array  # residuals that sum to 0 do so in any order, so a constant vector can be left out
    constant: Array  # the share of the constant along each
    residuals: PerCase  # at unit length

    @staticmethod
    def of(fit: Fit) -> "Basis":
        vectors, squares = fit._span.basis, fit._constant**2 * fit.has_intercept
        varies = jnp.any(fit.mask & (vectors != vectors[:, jnp.argmax(fit.mask), None]), axis=1)
        return Basis(vectors, varies, squares / positive(squares.sum()), fit._pearson * inverse_sqrt(fit._sse))


def against_responses(order: Array, basis: Array, k: int) -> tuple[Array, Array]:
    """The vectors of the other columns and of the term. Moving them back is the same as moving every response."""
    back = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)
    moved = basis[:, back]
    return moved[:-k], moved[-k:]


def against_candidates(order: Array, basis: Array, residuals: PerCase) -> tuple[Array, Array]:
    """The candidates are clear of the design already, so one vector serves."""
    rest = residuals[order] - (residuals[order] @ basis.T) @ basis
    left = sum_squares(rest)
    return basis[:0], (rest * jnp.where(left > tolerances(left).eps ** 0.5, inverse_sqrt(left), 0))[None]


def largest_share(others: Array, term: Array, columns: Array, width: int) -> Scalar:
    """Among the (models, n) residuals, which are taken `width` at a time so that their products stay in cache."""
    width = min(width, len(columns))

    def of_some(start: Array) -> Scalar:
        some = lax.dynamic_slice_in_dim(columns, start, width)

        def share(vectors: Array) -> Array:
            """One at a time, since XLA fails to compile a batch of such matrix products for a card."""
            zeros = jnp.zeros(width, some.dtype)
            return lax.scan(lambda total, v: (total + (v @ some.T) ** 2, None), zeros, vectors, unroll=_UNROLLED)[0]

        left = 1 - share(others)
        return jnp.max(jnp.where(left > tolerances(left).eps ** 0.5, share(term) / left, 0))

    return lax.map(of_some, jnp.arange(0, len(columns), width)).max()
