"""The fit of a model with absorbed effects: least squares on what the effects leave of the columns."""

import jax.numpy as jnp
from jax import Array, lax

from residax.core.absorbed import Factors
from residax.core.absorption import absorb
from residax.core.deletion import Deletion, most_repairs, repair
from residax.core.model import Data, Solution, root_weights, used, weighted
from residax.core.shapes import ColumnFlags, Design, PerColumn
from residax.core.span import Span, leverage_of, orthonormalize
from residax.numerics.control import anywhere, rarely, while_loop
from residax.numerics.guards import count, norm, positive, sqrt, sum_squares, tolerances


def solve_within(data: Data, factors: Factors) -> Solution:
    """For data whose rows have been read."""
    root, tol, y = root_weights(data), tolerances(data.y), weighted(data, data.y)
    absorbed = absorb(factors, root)
    raw = used(data, jnp.concatenate([jnp.where(data.columns, data.X, 0), data.y[:, None]], axis=1))
    left, norms = absorbed.without(raw) * root[:, None], lax.stop_gradient(norm(raw * root[:, None]))
    own = _span_of(left[:, :-1], norms[:-1], data.columns)
    effects, _, residuals = own.regress(left[:, -1])
    span = own.replace(absorbed=absorbed, converged=own.converged & ~jnp.isnan(absorbed.condition))

    perfect = sqrt(sum_squares(residuals)) <= tol.noise * span.size_of_terms(effects, y)
    residuals = jnp.where(perfect, 0, residuals)
    sse, h = sum_squares(residuals), leverage_of(own)
    slack = absorbed.slack - h
    deletion = Deletion(residuals, slack, sse - residuals**2 * (1 / positive(slack)))
    # The effects' own part of 1 - h is accurate, however small it is. Only what the columns take from it can cancel.
    pending = (absorbed.slack > 0) & (h + residuals**2 * (1 / positive(sse)) > (1 - tol.cancellation) * absorbed.slack)
    repaired = (count(pending) <= most_repairs(span)) | (count(data.mask) - span.rank < 2)
    return Solution(
        span=span.replace(converged=span.converged & repaired),
        leverage=absorbed.leverage + h,
        coef=span.inverse @ effects,
        effects=effects,
        fitted=y - residuals,
        sse=sse,
        constant=jnp.zeros_like(effects),
        constant_sse=jnp.zeros_like(sse),
        deletion=deletion,
    ).repaired(repair(span, y, deletion, pending))


def _span_of(Z: Design, norms: PerColumn, columns: ColumnFlags) -> Span:
    """What is left of a column is rounding error or not by the `norms` that the columns had with their effects."""
    tol = tolerances(Z)

    def doubts(span: Span) -> tuple[ColumnFlags, PerColumn]:
        """The first column whose rest could be the rounding error of earlier, larger ones; and that error's size."""
        errors = tol.noise * (norms @ jnp.abs(lax.stop_gradient(span.inverse)))
        first = (errors > 1) & (jnp.cumsum(errors > 1) == 1)
        return first, errors / positive(lax.stop_gradient(jnp.diagonal(span.inverse)))

    def raise_floor(state: tuple[PerColumn, ColumnFlags, Array]) -> tuple[PerColumn, ColumnFlags, Array]:
        doubted, errors = doubts(orthonormalize(lax.stop_gradient(Z), state[0]))
        return jnp.where(doubted, 2 * errors, state[0]), doubted, state[2] + 1

    def carefully() -> Span:
        start = floor, doubts(span)[0], jnp.int32(0)
        return orthonormalize(Z, while_loop(lambda s: anywhere(s[1]) & (s[2] < len(norms)), raise_floor, start)[0])

    floor = jnp.where(columns, tol.alias * norms, jnp.inf)
    span = orthonormalize(Z, floor)
    return rarely(doubts(span)[0].any(), carefully, span).replace(norms=norms)
