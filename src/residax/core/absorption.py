"""Factorise the dummies of absorbed effects, from their labels.

This is the repeated Cholesky QR of `span.py`, on columns that exist only a block at a time. So the rank and the
leverages are exact, and nothing is iterated to a tolerance. For n rows and m levels outside the largest factor, a pass
takes time n m + m^3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from residax.core.absorbed import Absorbed, Factor, Factors
from residax.core.shapes import PerCase
from residax.core.span import MAX_INFLATION, sweep
from residax.numerics.control import anywhere, cond, while_loop
from residax.numerics.guards import count, fixed_semantics, only, positive, sqrt, sum_squares, tolerances

_MAX_PASSES = 6
_LARGEST_SWEEP = 320  # columns. A larger matrix is halved, so that products do most of the work


def absorb(factors: Factors, root: PerCase) -> Absorbed:
    """`root` has the roots of the weights, and 0 in rows not in use."""
    first, weights, m = factors[0], root**2, sum(factor.size for factor in factors[1:])
    totals, one = first.totals(weights), jnp.ones((), root.dtype)
    rank, slack = count(first.counts(root > 0) > 0), _slack_of_means(first, weights, totals)
    share = weights / positive(totals)[first.codes]
    absorbed = Absorbed(factors, root, totals, jnp.zeros((m, m), root.dtype), rank, share, slack, one)
    if not m:
        return absorbed

    inverse, condition = _orthonormalize(absorbed)
    more = weights * absorbed.replace(inverse=inverse).reach_of_others(factors)
    # A row that alone joins two sets of levels has leverage 1. Any other is far from it, unless weights are extreme.
    tol = tolerances(root)
    alone = slack - more <= slack * jnp.fmax(tol.eps**0.6, 16 * tol.noise * condition)
    return absorbed.replace(
        inverse=inverse,
        rank=rank + count(jnp.diagonal(inverse) != 0),
        leverage=jnp.where(alone, 1, share + more),
        slack=jnp.where(alone, 0, slack - more),
        condition=condition,
    )


def _slack_of_means(factor: Factor, weights: PerCase, totals: Array) -> PerCase:
    """The share of its level's weight that the other rows have. For a row that dominates, it is summed afresh."""
    whole = positive(totals)[factor.codes]
    dominant = weights > 0.75 * whole
    return jnp.where(dominant, factor.totals(jnp.where(dominant, 0, weights))[factor.codes], whole - weights) / whole


def _gram(absorbed: Absorbed) -> Array:
    """The products of each dummy with each column that `inverse` makes of the dummies, less the first factor."""
    m = len(absorbed.inverse)
    products = lax.map(lambda block: absorbed.products(absorbed.within(absorbed.basis(block))), absorbed.blocks())
    return products.swapaxes(0, 1).reshape(m, -1)[:, :m]


def _sweep(gram: Array, floor: Array) -> tuple[Array, Array]:
    """`sweep`'s unit triangle, and the factor that normalises each of its columns, which is 0 for one not kept."""
    if len(gram) <= _LARGEST_SWEEP:
        swept = sweep(gram, floor)
        return swept.unit, jnp.diagonal(swept.inverse)
    half = len(gram) // 2
    upper, scales = _sweep(gram[:half, :half], floor[:half])
    shared = (upper * scales).T @ gram[:half, half:]
    lower, later = _sweep(gram[half:, half:] - shared.T @ shared, floor[half:])
    corner = -(upper * scales) @ (shared @ lower)
    return jnp.block([[upper, corner], [jnp.zeros_like(corner.T), lower]]), jnp.append(scales, later)


class _Passes(NamedTuple):
    inverse: Array
    converged: Array
    number: Array


@jax.custom_jvp
@fixed_semantics
def _orthonormalize(absorbed: Absorbed) -> tuple[Array, Array]:
    """The coefficients of the basis, and its condition number, which is NaN if the passes did not settle."""
    tol, weights = tolerances(absorbed.root), [factor.totals(absorbed.root**2) for factor in absorbed.factors[1:]]
    # A factor's dummies add up to the constant. Without its heaviest one, the rest are nearly orthogonal.
    wanted = jnp.concatenate([(w > 0) & (jnp.arange(len(w)) != jnp.argmax(w)) for w in weights])
    norms = sqrt(jnp.concatenate(weights))

    def one_pass(state: _Passes) -> _Passes:
        old, first = state.inverse, state.number == 0
        products = _gram(absorbed.replace(inverse=old))
        gram = cond(first, lambda: products * wanted[:, None], lambda: old.T @ products)
        diagonal = jnp.maximum(jnp.diagonal(gram), 0)
        noise, resolution = jnp.maximum(tol.alias * norms, tol.noise * (norms @ jnp.abs(old))), diagonal * tol.eps**0.5
        unit, scales = _sweep(gram, jnp.maximum(noise, jnp.sqrt(resolution)))
        decided = (scales > 0) | (diagonal <= noise**2)
        accurate = jnp.all(decided & (diagonal * sum_squares(unit * scales, 1) < MAX_INFLATION))
        step = jnp.where(accurate | (state.number == _MAX_PASSES - 1), unit * scales, unit)
        new = cond(first, lambda: step * wanted[:, None], lambda: old @ step)
        return _Passes(jnp.where(state.converged, old, new), state.converged | accurate, state.number + 1)

    inverse, converged, _ = while_loop(
        lambda state: anywhere(~state.converged) & (state.number < _MAX_PASSES),
        one_pass,
        _Passes(jnp.diag(wanted).astype(norms.dtype), jnp.zeros_like(wanted[0]), jnp.int32(0)),
    )
    return inverse, only(converged, 1 + jnp.linalg.norm(norms[:, None] * inverse))


@_orthonormalize.defjvp
@fixed_semantics
def _orthonormalize_jvp(primals: tuple[Absorbed], tangents: tuple[Absorbed]) -> tuple[PyTree, PyTree]:
    """Any change that keeps the basis orthonormal will do, since only its span is ever used."""
    inverse, condition = _orthonormalize(*primals)
    moved = jax.jvp(lambda absorbed: _gram(absorbed.replace(inverse=inverse)), primals, tangents)[1]
    return (inverse, condition), (-inverse @ (inverse.T @ moved) / 2, jnp.zeros_like(condition))
