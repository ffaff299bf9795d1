"""An orthonormal basis for the columns of a design, by repeated Cholesky QR in plain array operations.

One pass is the normal equations, and is accepted only for nearly orthogonal columns. Otherwise the pass serves as a
preconditioner and is repeated. No LAPACK or cuSOLVER routine is called: under `vmap` those deadlock or loop over models.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.numerics import anywhere, count, exact_products, norm, positive, rarely, sum_squares, tolerances
from residax.core.records import Record
from residax.core.shapes import CaseFlags, ColumnFlags, Design, Flag, PerCase, PerColumn, Scalar, Square

_MAX_INFLATION = 16  # a pass magnifies rounding error by about the largest variance inflation of its input
_MAX_PASSES = 8


class Span(Record):
    """The factorisation `basis = Z @ inverse`. Both are zero in the columns that were dropped."""

    basis: Array  # Q, (n, p)
    inverse: Array  # the inverse of R, upper triangular, (p, p)
    norms: Array  # of the columns of Z
    kept: Array  # independent of the earlier columns
    estimable: Array  # in no dependency at all
    converged: Array

    @property
    def rank(self) -> Array:
        return count(self.kept)

    @property
    def condition(self) -> Scalar:
        """The condition number of the kept columns at unit length, within a factor of p."""
        return lax.stop_gradient(jnp.linalg.norm(self.norms[:, None] * self.inverse))

    def project(self, v: Array) -> tuple[Array, Array]:
        """The coordinates of `v` in the basis, and its projection on the span."""
        effects = jnp.tensordot(self.basis, v, (0, 0))
        return effects, self.basis @ effects

    def size_of_terms(self, effects: PerColumn) -> Scalar:
        """The summed norms of the terms that make up a projection. Rounding error is relative to this."""
        return lax.stop_gradient(jnp.sum(jnp.abs(self.inverse @ effects) * self.norms + jnp.abs(effects)))


class Regression(NamedTuple):
    """A vector, or the columns of a matrix, split by a span."""

    effects: Array
    fitted: Array
    residuals: Array


def regress(project: Callable[[Array], tuple[Array, Array]], v: Array, *, refine: bool = True) -> Regression:
    """Split `v`. A second projection removes the first one's rounding error, which matters if little of `v` is left."""
    effects, fitted = project(v)
    if not refine:
        return Regression(effects, fitted, v - fitted)
    more_effects, more_fitted = project(v - fitted)
    return Regression(effects + more_effects, fitted + more_fitted, v - fitted - more_fitted)


def leverage_of(span: Span) -> PerCase:
    return sum_squares(span.basis, axis=1)


class Sweep(NamedTuple):
    """One pass of Gram-Schmidt, done on the Gram matrix."""

    unit: Square  # unit upper triangular; takes from each column its fit on the earlier ones
    inverse: Square  # the same with the kept columns normalised and the others zero
    kept: ColumnFlags
    accurate: Flag  # every column was decided, and they were nearly orthogonal to begin with


def sweep(gram: Square, floor: PerColumn) -> Sweep:
    """Eliminate the columns in order, dropping any with a norm of at most `floor` left.

    A pivot too small to be trusted is skipped, which leaves its column to the next pass.
    """
    index, diagonal = jnp.arange(len(gram)), jnp.diagonal(gram)
    resolution = diagonal * tolerances(gram).eps ** 0.5
    threshold = jnp.maximum(resolution, floor**2)

    def eliminate(k: Array, A: Square) -> Square:
        row, column = A[k], A[:, k]
        usable = row[k] > threshold[k]
        factors = jnp.where(usable & (index > k), row / jnp.where(usable, row[k], 1), 0)
        return jnp.where((index == k)[:, None] & (index > k), factors, A - column[:, None] * factors)

    swept = lax.fori_loop(0, len(gram), eliminate, gram)
    pivots = jnp.diagonal(swept)
    kept = pivots > threshold
    unit = jnp.eye(len(gram), dtype=gram.dtype) - jnp.triu(swept, 1)
    inverse = unit * jnp.where(kept, lax.rsqrt(positive(pivots)), 0)
    decided = kept | (resolution <= floor**2)
    return Sweep(unit, inverse, kept, jnp.all(decided & (diagonal * sum_squares(inverse, 1) < _MAX_INFLATION)))


@jax.custom_jvp
@exact_products
def orthonormalize(Z: Design, floor: PerColumn, rows: CaseFlags | None = None) -> Span:
    """Factorise `Z`. A column is dropped if what the earlier ones leave of it is rounding error, or under `floor`.

    Rows where `rows` is false count as zero. Expecting none of them saves a pass over `Z` and a copy of it.
    """
    gram = Z.T @ Z
    norms = jnp.sqrt(jnp.diagonal(gram))
    first = sweep(gram, floor)
    # Squares can underflow or overflow, so a column that seems to be zero or huge is looked at again after scaling.
    limit = float(jnp.finfo(Z.dtype).max) ** 0.25
    sound = jnp.all((floor == jnp.inf) | ((norms > 1 / limit) & (norms < limit))) & (rows is None or rows.all())
    first = first._replace(accurate=first.accurate & sound)
    return lax.cond(
        anywhere(~first.accurate),
        lambda: _more_passes(_zeroed(Z, rows), floor, norms, first, sound),
        lambda: Span(Z @ first.inverse, first.inverse, norms, first.kept, first.kept, first.accurate),
    )


def _zeroed(Z: Design, rows: CaseFlags | None) -> Design:
    return Z if rows is None else jnp.where(rows[:, None], Z, 0)


def _more_passes(Z: Design, floor: PerColumn, norms: PerColumn, first: Sweep, sound: Flag) -> Span:
    tol, identity = tolerances(Z), jnp.eye(len(norms), dtype=Z.dtype)
    norms = rarely(~sound, lambda: norm(Z), norms)
    # Powers of two and a unit diagonal round nothing, so the large mean of a timestamp comes off exactly.
    scaling = identity * jnp.ldexp(jnp.ones_like(norms), -jnp.frexp(norms)[1])
    first = first._replace(unit=jnp.where(sound, first.unit, scaling))

    def noise(change: Square) -> PerColumn:
        terms = jnp.abs(change) * norms[:, None]
        given = jnp.maximum(floor, tol.alias * norms) * jnp.diagonal(change)
        return jnp.maximum(given, tol.noise * terms.sum(0))

    def another_pass(state: tuple[Square, Sweep, Array]) -> tuple[Square, Sweep, Array]:
        change, last, passes = state
        change = change @ last.unit
        W = Z @ change
        return change, sweep(W.T @ W, noise(change)), passes + 1

    def unfinished(state: tuple[Square, Sweep, Array]) -> Flag:
        return ~state[1].accurate & (state[2] < _MAX_PASSES)

    change, last, _ = lax.while_loop(unfinished, another_pass, (identity, first, jnp.int32(1)))
    inverse = change @ last.inverse
    # A column takes part in a dependency if what is unique to it there exceeds the noise.
    null_vectors = jnp.where(last.kept, 0, change @ last.unit)
    involved = jnp.any(jnp.abs(null_vectors) > norm(inverse, 1)[:, None] * noise(change), axis=1)
    return Span(Z @ change @ last.inverse, inverse, norms, last.kept, last.kept & ~involved, last.accurate)


@orthonormalize.defjvp
@exact_products
def _orthonormalize_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Span, Span]:
    """The derivative of QR with the rank held fixed."""
    span = orthonormalize(*primals)
    moved = _zeroed(tangents[0], primals[2]) @ span.inverse
    M = span.basis.T @ moved
    U = jnp.triu(M) + jnp.triu(M.T, 1)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, span)
    return span, still.replace(basis=moved - span.basis @ U, inverse=-span.inverse @ U)
