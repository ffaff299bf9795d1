"""An orthonormal basis for the columns of a design, by repeated Cholesky QR in plain array operations.

One pass is the normal equations, and is accepted only for nearly orthogonal columns. Otherwise the pass serves as a
preconditioner and is repeated. No LAPACK or cuSOLVER routine is called: under `vmap` those deadlock or loop over
models.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from residax.core.absorbed import Absorbed, NoEffects
from residax.core.projection import Regression, split
from residax.core.records import Record
from residax.core.shapes import ColumnFlags, Design, Flag, PerCase, PerColumn, Scalar, Square
from residax.numerics.control import anywhere, repeat, while_loop
from residax.numerics.guards import count, fixed_semantics, norm, positive, sum_squares, tolerances
from residax.numerics.native import with_twin

MAX_INFLATION = 16  # a pass magnifies rounding error by about the largest variance inflation of its input
_MAX_PASSES = 8


class Span(Record):
    """The factorisation `basis.T = Z @ inverse`. A column that was dropped has zeros in both.

    With `absorbed` effects, `Z` is what they leave of the columns, and the span is theirs and the basis's together.
    """

    basis: Array  # Q', (p, n): with the long axis last, products and sums over p vectorise
    inverse: Array  # the inverse of R, upper triangular, (p, p)
    norms: Array  # of the columns of Z, before any effects were taken out
    kept: Array  # independent of the earlier columns
    estimable: Array  # in no dependency at all
    converged: Array
    absorbed: Absorbed | None = None

    @property
    def fixed(self) -> Absorbed | NoEffects:
        return self.absorbed or NoEffects()

    @property
    def rank(self) -> Array:
        return count(self.kept) + self.fixed.rank

    @property
    def condition(self) -> Scalar:
        """The condition number of the kept columns at unit length, within a factor of p."""
        own = jnp.linalg.norm(self.norms[:, None] * self.inverse)
        return lax.stop_gradient(own + jnp.fmax(self.fixed.condition, 0))

    def regress(self, v: Array, *, refine: bool = True) -> Regression:
        """Split `v` into its projection on the span and the rest."""
        taken, rest = self.fixed.split(v)
        effects, fitted, residuals = split(self.basis, rest, refine)
        return Regression(effects, fitted + taken, residuals)

    def coordinates(self, rows: Array) -> Array:
        """(m, p) new rows of the design, in the basis. The dropped columns are ignored."""
        return jnp.where(jnp.diagonal(self.inverse) != 0, rows, 0) @ self.inverse

    def reach(self, rows: Array) -> Array:
        """(m) the root of x' (Z'Z)^-1 x: the standard error of each row's prediction, in units of sigma."""
        return norm(self.coordinates(rows), 1)

    def unexplained(self, rows: Array, Z: Design) -> Array:
        """(m, p) by how much new rows break the dependencies of `Z`. Where they do, nothing predicts them."""
        return jnp.where(jnp.diagonal(self.inverse) != 0, 0, rows - self.coordinates(rows) @ (self.basis @ Z))

    def is_clear_of_rounding(self, left: Scalar, projection: Array) -> Flag:
        """Whether the sum of squares `left` after a single projection is far above that projection's error."""
        tol = tolerances(left)
        share = jnp.maximum(tol.cancellation, 64 * tol.noise * self.condition)
        return (left > share**2 * sum_squares(projection)) & (left < jnp.inf)

    def size_of_terms(self, effects: PerColumn, v: PerCase) -> Scalar:
        """The summed norms of the terms that make up the projection of `v`. Rounding error is relative to this."""
        size = jnp.sum(jnp.abs(self.inverse @ effects) * self.norms + jnp.abs(effects))
        return lax.stop_gradient(size + self.fixed.size_of_terms(v))


def leverage_of(span: Span) -> PerCase:
    return sum_squares(span.basis)


class Sweep(NamedTuple):
    """One pass of Gram-Schmidt, done on the Gram matrix."""

    unit: Square  # unit upper triangular; takes from each column its fit on the earlier ones
    inverse: Square  # the same with the kept columns normalised and the others zero
    kept: ColumnFlags
    accurate: Flag  # every column was decided, and they were nearly orthogonal to begin with


def eliminate(gram: Square, threshold: PerColumn) -> Square:
    """Gauss-Jordan elimination, skipping any pivot up to `threshold`.

    The diagonal ends as what the earlier columns leave of each column's sum of squares, and above it are their
    coefficients.
    """
    index = jnp.arange(len(gram))

    def step(k: Array, A: Square) -> Square:
        row, column = A[k], A[:, k]
        usable = row[k] > threshold[k]
        factors = jnp.where(usable & (index > k), row / jnp.where(usable, row[k], 1), 0)
        factors, column = lax.optimization_barrier((factors, column))  # or each step would copy A, to read them from
        return jnp.where((index == k)[:, None] & (index > k), factors, A - column[:, None] * factors)

    return repeat(len(gram), step, gram)


def _sweep(gram: Square, floor: PerColumn) -> Sweep:
    diagonal = jnp.diagonal(gram)
    resolution = diagonal * tolerances(gram).eps ** 0.5
    threshold = jnp.maximum(resolution, floor**2)
    swept = eliminate(gram, threshold)
    pivots = jnp.diagonal(swept)
    kept = pivots > threshold
    unit = jnp.eye(len(gram), dtype=gram.dtype) - jnp.triu(swept, 1)
    inverse = unit * jnp.where(kept, lax.rsqrt(positive(pivots)), 0)
    decided = kept | (resolution <= floor**2)
    return Sweep(unit, inverse, kept, jnp.all(decided & (diagonal * sum_squares(inverse, 1) < MAX_INFLATION)))


class _Passes(NamedTuple):
    """The state of the repeated passes. Throughout, `span.basis.T = Z @ span.inverse`."""

    span: Span
    terms: PerColumn  # the summed sizes of the terms that each column was formed from: its rounding error scales so
    untouched: Flag  # the columns have at most been rescaled
    number: Array


@jax.custom_jvp
@fixed_semantics
def _orthonormalize(Z: Design, floor: PerColumn) -> Span:
    zeros, none, false = jnp.zeros_like(Z[0]), jnp.zeros_like(Z[0], bool), jnp.zeros_like(Z[0, 0], bool)
    start = Span(Z.T, jnp.diag(zeros + 1), zeros, none, none, false)
    return while_loop(
        lambda state: anywhere(~state.span.converged) & (state.number < _MAX_PASSES),
        lambda state: _one_pass(state, floor),
        _Passes(start, zeros, ~false, jnp.int32(0)),
    ).span


def _one_pass(state: _Passes, floor: PerColumn) -> _Passes:
    old, tol = state.span, tolerances(floor)
    W = old.basis
    gram = W @ W.T
    lengths, scales = jnp.sqrt(jnp.diagonal(gram)), jnp.diagonal(old.inverse)
    norms = jnp.where(state.untouched, lengths / scales, old.norms)
    terms = jnp.where(state.untouched, lengths, state.terms)
    noise = jnp.maximum(jnp.maximum(floor, tol.alias * norms) * scales, tol.noise * terms)
    swept = _sweep(gram, noise)

    # Until the last pass, only powers of two and a unit diagonal are applied: a timestamp's mean comes off exactly.
    scaling, extreme = _rescaling(jnp.where(floor == jnp.inf, 1, lengths))
    rescale = extreme & (state.number == 0)
    converged = old.converged | (swept.accurate & ~rescale)
    # Slight terms wait for the next pass, since adding them to that mean would round.
    unit = jnp.where(jnp.abs(swept.unit) * lengths[:, None] < tol.eps**0.5 * lengths, 0, swept.unit)
    step = jnp.where(converged | (state.number == _MAX_PASSES - 1), swept.inverse, unit)
    step = jnp.where(old.converged | rescale, jnp.diag(jnp.where(old.converged, 1, scaling)), step)
    inverse, basis = old.inverse @ step, step.T @ W

    # A column takes part in a dependency if what is unique to it there exceeds the noise.
    dependencies = jnp.where(swept.kept, 0, old.inverse @ swept.unit)
    involved = jnp.any(jnp.abs(dependencies) > norm(inverse, 1)[:, None] * noise, axis=1)
    kept = jnp.where(old.converged, old.kept, swept.kept)
    estimable = jnp.where(old.converged, old.estimable, kept & ~involved)
    span = Span(basis, inverse, norms, kept, estimable, converged)
    return _Passes(span, terms @ jnp.abs(step), rescale, state.number + 1)


def _rescaling(lengths: PerColumn) -> tuple[PerColumn, Flag]:
    """Powers of two that bring columns near unit length, and whether squares may have underflowed or overflowed."""
    largest = jnp.finfo(lengths.dtype).maxexp
    exponent = jnp.clip(jnp.round(jnp.log2(lengths)), -0.75 * largest, 0.75 * largest)
    return jnp.ldexp(jnp.ones_like(lengths), -exponent.astype(jnp.int32)), jnp.any(jnp.abs(exponent) > largest / 4)


@_orthonormalize.defjvp
@fixed_semantics
def _orthonormalize_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Span, Span]:
    """The derivative of QR with the rank held fixed."""
    span = _orthonormalize(*primals)
    moved = span.inverse.T @ tangents[0].T
    M = span.basis @ moved.T
    U = jnp.triu(M) + jnp.triu(M.T, 1)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, span)
    return span, still.replace(basis=moved - U.T @ span.basis, inverse=-span.inverse @ U)


def shape_of_span(Z: Design, *_: Array) -> Span:
    (n, p), like = Z.shape, jax.ShapeDtypeStruct
    shapes: list[Any] = [like(shape, Z.dtype) for shape in ((p, n), (p, p), (p,))]
    return Span(*shapes, *(like(shape, bool) for shape in ((p,), (p,), ())))


def thresholds(dtype: DTypeLike) -> dict[str, Any]:
    """What the CPU kernel needs to take the same decisions."""
    tol = tolerances(np.zeros((), dtype))
    limits = {"noise": tol.noise, "alias": tol.alias, "cancellation": tol.cancellation, "inflation": MAX_INFLATION}
    return {name: np.float64(limit) for name, limit in limits.items()} | {"passes": np.int64(_MAX_PASSES)}


_twinned = with_twin("residax_orthonormalize", _orthonormalize, shape_of_span, thresholds)


def orthonormalize(Z: Design, floor: PerColumn) -> Span:
    """Factorise `Z`. A column is dropped if what the earlier ones leave of it is rounding error, or under `floor`."""
    return _twinned(Z, floor)


def _shape_of_sweep(gram: Square, floor: PerColumn) -> Sweep:
    flags: list[Any] = [jax.ShapeDtypeStruct(shape, bool) for shape in (floor.shape, ())]
    return Sweep(gram, gram, *flags)


_twinned_sweep = with_twin("residax_sweep", _sweep, _shape_of_sweep, thresholds)


def sweep(gram: Square, floor: PerColumn) -> Sweep:
    """Orthogonalise the columns in order, dropping any with a norm of at most `floor` left.

    A pivot too small to be trusted is skipped, which leaves its column to the next pass.
    """
    return _twinned_sweep(gram, floor)
