"""Which linear functions of the coefficients the data decide, when some columns depend on the others."""

import jax.numpy as jnp
from jax import Array

from residax.core.extension import resolution
from residax.core.generalized import AnyFit, working
from residax.core.model import Fit, used, weighted
from residax.core.shapes import Design, Square
from residax.numerics.control import rarely
from residax.numerics.guards import count, tolerances


def keeps_dependencies(fit: Fit, rows: Array, X: Design, reach: Array) -> Array:
    """(m) the rows in which each dropped column follows from the others as it does in `X`. `reach` is their size."""
    slack = tolerances(reach).eps ** 0.25 * resolution(fit) ** 0.5 * reach[:, None] * fit._span.norms
    return ~jnp.any(jnp.abs(fit._span.unexplained(rows, weighted(fit, X))) > slack, axis=1)


def _columns(fit: AnyFit) -> Design:
    """As they were factorised: without any absorbed effects."""
    last = working(fit)
    return last._span.fixed.without(used(last, jnp.where(fit._columns, fit.X, 0)))


def are_estimable(fit: AnyFit, contrasts: Array) -> Array:
    """(k) for (k, p) finite contrasts. Those that are have one value, whichever columns were dropped."""
    last, touched = working(fit), contrasts != 0
    involved = count(touched & ~fit.estimable, 1)

    def balanced() -> Array:
        finite = ~jnp.any(touched & ~last._span.kept & ~fit.aliased, axis=1)
        kept = keeps_dependencies(last, contrasts, _columns(fit), last._span.reach(contrasts))
        return (involved == 0) | ((involved > 1) & finite & kept)

    return rarely(jnp.any(involved > 1), balanced, involved == 0)


def dependencies(fit: AnyFit) -> tuple[Square, Array]:
    """For each dropped column, a column of coefficients that give no fit at all; and the lengths of the columns."""
    last = working(fit)
    null = last._span.unexplained(jnp.eye(len(fit.coef), dtype=fit.y.dtype), weighted(last, _columns(fit)))
    return jnp.where(fit.estimable[:, None], 0, null), last._span.norms
