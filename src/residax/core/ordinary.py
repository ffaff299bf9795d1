"""An ordinary model's solution, from two passes over its rows and with no loop whose length the data decide.

The first pass sums the Gram matrix of the roughly centred columns and response. The effects come from that matrix,
which magnifies their rounding error by the columns' inflation and by the response's. So the product of the two must
pass the test that the general path sets the columns alone. The second pass forms each row's leverage and residual.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.deletion import cancels, downdate
from residax.core.model import Data, Solution
from residax.core.shapes import ColumnFlags, Flag, PerCase, PerColumn, Scalar, Square
from residax.core.span import MAX_INFLATION, Span, sweep
from residax.numerics import tall
from residax.numerics.guards import is_subnormal, nonzero, positive, sqrt, sum_squares, tolerances

_SPARE_ROWS = 8  # in the sample whose means are the shifts, beyond one for each column
_MARGIN = 4  # by which a model must clear a threshold of the general path, which rounds in another way


class Verdict(NamedTuple):
    """Whether the solution holds. The design's half of it is right whatever the response's verdict."""

    design: Flag
    response: Flag


class Draft(NamedTuple):
    """What the two passes find. The other arrays of a solution are formed only where they are read."""

    data: Data  # with the rows in use
    roots: PerCase
    shifts: Array  # of the columns, and last of the response
    step: Square  # takes the shifted columns to the basis
    span: Span  # with a basis only if that had to be stored
    effects: PerColumn
    constant: PerColumn
    constant_sse: Scalar
    cases: Array  # the leverages and residuals, `together`
    sse: Scalar

    def solution(self) -> Solution:
        span, effects, leverage, residuals = self.span, self.effects, self.cases.real, self.cases.imag
        if span.basis is None:
            span = span.replace(basis=_vectors(self.data, self.roots, self.shifts).times(self.step).transposed())
            coef = _times(effects, span.inverse.T)
        else:  # long sums lose more, and coefficients magnify that. So they get what the residuals have in the span
            coef = span.inverse @ (effects + span.basis @ residuals)
        fitted = _scaled(self.data, self.roots, self.data.y) - residuals
        deletion = downdate(leverage, residuals, self.sse)
        return Solution(span, leverage, coef, effects, fitted, self.sse, self.constant, self.constant_sse, deletion)


def draft(data: Data) -> tuple[Draft, Verdict]:
    """The rows need not be read. A missing or invalid value shows in the sums, and fails the verdict."""
    roots = jnp.where(data.mask, jnp.where(is_subnormal(data.weights), jnp.nan, jnp.sqrt(data.weights)), 0)
    data = data._replace(mask=roots != 0)
    level, shifts = _level_and_shifts(data)
    vectors = _vectors(data, roots, shifts)
    small = _eliminate(vectors.gram(), data.columns, level, shifts)

    if isinstance(vectors, tall.Unrolled):  # XLA would store them, if it saw that both passes form the same
        X, y, shifts, _ = lax.optimization_barrier((data.X, data.y, shifts, small.step))
        data = data._replace(X=X, y=y)
        vectors = _vectors(data, roots, shifts)
    basis = vectors.times(small.step)
    leverage, fitted = basis.squares_and_combined(small.effects)
    varies = data.mask & (level != 0) & (data.X[:, 0] != level)  # such a row fails as one of leverage 1 does
    cases = tall.together(jnp.where(varies, 1, leverage), _scaled(data, roots, data.y - shifts[-1]) - fitted)

    span = small.span.replace(basis=basis.transposed()) if isinstance(basis, tall.Whole) else small.span
    effects, sse = small.effects + shifts[-1] * small.constant, sum_squares(cases.imag)
    exact = sqrt(small.left) <= _MARGIN * tolerances(sse).noise * span.size_of_terms(effects, fitted)
    verdict = Verdict(span.converged & ~cancels(cases.real, cases.imag, small.left).any(), small.is_loose & ~exact)
    return Draft(data, roots, shifts, small.step, span, effects, small.constant, small.gap, cases, sse), verdict


class _Eliminated(NamedTuple):
    step: Square
    span: Span  # with no basis. It has `converged` if the columns are ordinary
    effects: PerColumn  # of the shifted response
    left: Scalar  # the sum of squares that they leave, as a difference
    is_loose: Flag  # the fit leaves enough for that
    constant: PerColumn
    gap: Scalar  # what its effects leave of the constant


def _eliminate(gram: Square, columns: ColumnFlags, level: Scalar, shifts: Array) -> _Eliminated:
    tol, p = tolerances(gram), len(columns)
    swept = sweep(gram[:p, :p], jnp.where(columns, 0, jnp.inf).astype(gram.dtype))
    step, squares, (whole, ones) = swept.inverse, jnp.diagonal(gram)[:p], jnp.diagonal(gram)[p:]
    effects, constant = _times(gram[:p, p], step), _times(gram[:p, p + 1], step)
    left, gap = whole - sum_squares(effects), ones - sum_squares(constant)

    # Each shift is a multiple of the first column, so undoing it changes only the first row of the inverse.
    first, multiples = jnp.arange(p) == 0, shifts[:-1] / nonzero(level)
    norms = jnp.sqrt(squares + multiples * (2 * gram[0, :p] + multiples * squares[0]))
    inverse = step - jnp.where(first[:, None], _times(multiples, step), 0)
    constant = jnp.where(level == 0, constant, jnp.where(first, norms[0] / nonzero(level), 0))

    scaled = jnp.abs(norms[:, None] * inverse)  # each diagonal entry is a column's length over what is new in it
    independent = _MARGIN * jnp.maximum(tol.alias * jnp.diagonal(scaled), tol.noise * jnp.sum(scaled, axis=0)) < 1
    sound = swept.accurate & jnp.all(~columns | (swept.kept & _in_range(norms) & independent))
    sound &= _in_range(jnp.sqrt(ones)) & ((level != 0) | (gap > tol.cancellation * ones))
    inflation = jnp.max(squares * sum_squares(step, 1), initial=1)
    is_loose = (whole * inflation < MAX_INFLATION * left) & _in_range(jnp.sqrt(whole))
    no_basis: Any = None
    span = Span(no_basis, inverse, norms, swept.kept, swept.kept, sound)
    return _Eliminated(step, span, effects, left, is_loose, constant, jnp.where(level == 0, gap, 0))


def _level_and_shifts(data: Data) -> tuple[Array, Array]:
    """The first column's value and the others' rough means, if a sample of rows has it constant. Otherwise zeros."""
    n, p = data.X.shape
    stride = 1 if any(map(jax.export.is_symbolic_dim, (n, p))) else max(1, n // (p + _SPARE_ROWS))
    X, y, used = (lax.slice_in_dim(values, 0, n, stride) for values in (data.X, data.y, data.mask))
    first = lax.slice(data.X, (0, 0), (n, 1), (stride, 1))[:, 0]
    level = jnp.max(jnp.where(used, first, -jnp.inf))
    is_level = data.columns[0] & jnp.all(~used | (first == level)) & (level != 0) & used.any()
    wanted = jnp.append(data.columns & (jnp.arange(p) > 0), True) & is_level
    sums = jnp.sum(jnp.where(used[:, None], jnp.concatenate([X, y[:, None]], axis=1), 0), axis=0)
    return jnp.where(is_level, level, 0), jnp.where(wanted, sums / positive(used.sum(dtype=sums.dtype)), 0)


def _scaled(data: Data, roots: PerCase, values: PerCase) -> PerCase:
    return jnp.where(data.mask, values * roots, 0)


def _vectors(data: Data, roots: PerCase, shifts: Array) -> tall.Whole | tall.Unrolled:
    """The weighted columns and response less their shifts, and the constant."""
    X, on, more = data.X, data.columns, (_scaled(data, roots, data.y - shifts[-1]), roots)
    if not tall.is_narrow(X.shape[0], X.shape[1] + len(more)):
        return tall.beside(jnp.where(data.mask[:, None] & on, (X - shifts[:-1]) * roots[:, None], 0), *more)
    columns = (_scaled(data, roots, jnp.where(on[j], X[:, j] - shifts[j], 0)) for j in range(len(on)))
    return tall.Unrolled([*columns, *more])


def _times(v: PerColumn, square: Square) -> PerColumn:
    """As a sum, a small product fuses with its neighbours."""
    return jnp.sum(v[:, None] * square, axis=0)


def _in_range(lengths: Array) -> Array:
    """Whether their squares are far from overflow and underflow. NaN is not."""
    limit = 2.0 ** (jnp.finfo(lengths.dtype).maxexp // 4)
    return (lengths > 1 / limit) & (lengths < limit)
